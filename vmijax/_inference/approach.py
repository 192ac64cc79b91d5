"""A sound start where no single image shows the probe or the recoil.

The pilots, and the prior that they learn, need both. So a rough joint fit finds them, from uniform
detection and axial recoil, and the pilots are made again under what it found.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from vmijax._data.probe import UnknownProbe
from vmijax._inference.estimate import Estimate
from vmijax._inference.optimise import Problem, minimise
from vmijax._inference.solve import objective_of, quadratic_penalty
from vmijax._inference.start import starting_point
from vmijax._model.recoil import LARGEST, ByChannel, Window
from vmijax._options.regularisers import adaptive
from vmijax._options.settings import Settings
from vmijax._setup.equations import search_strengths
from vmijax._setup.preparation import Preparation, prepared_again
from vmijax._setup.prior import AdaptivePrior

_ROUGHLY = 0.5
"""A fall of the objective that leaves every result within an error bar."""
_MOST_STEPS = 25


def approached(
    preparation: Preparation, settings: Settings, channels: Callable[[], Sequence[Window]]
) -> Preparation:
    """`channels` gives those in which a recoil is to be fitted."""
    if not (settings.fits_recoil or isinstance(preparation.probe, UnknownProbe)):
        return preparation
    if settings.fits_recoil and not preparation.recoil.channels:
        windows = tuple(channels())
        preparation = replace(preparation, recoil=ByChannel(windows, np.zeros(len(windows))))
    # The first prior was learnt under a wrong probe or recoil, so it is given little weight.
    weak = replace(settings, regulariser=1e-2 * adaptive())
    estimate = starting_point(replace(preparation, strength=weak.adaptive_strength), weak)
    objective = objective_of(estimate, estimate.stages[0], quadratic_penalty(estimate))
    problem = Problem(objective, estimate.layout, estimate.layout.places(*objective.blocks))
    vector = minimise(problem, estimate.vector, max_steps=_MOST_STEPS, tolerance=_ROUGHLY).vector

    squares = np.clip(estimate.layout.split(vector)["recoil_squared"], 0, LARGEST**2)
    recoil = preparation.recoil._replace(squares=squares)
    beta = estimate.layout.unravel(vector).probe_beta
    preparation = prepared_again(preparation, beta, recoil, settings)
    if isinstance(preparation.probe, UnknownProbe):
        probe = _with_smoothing(preparation.probe, preparation, settings)
        preparation = replace(preparation, probe=probe)
    return preparation


def _with_smoothing(
    probe: UnknownProbe, preparation: Preparation, settings: Settings
) -> UnknownProbe:
    """The prior on beta' of the greatest evidence, all else being free to make up for it."""
    estimate: Estimate = starting_point(preparation, settings)
    layout, penalty = estimate.layout, quadratic_penalty(estimate)
    places = layout.places("probe_beta")
    penalty.precision[np.ix_(places, places)] = 0.0
    objective = objective_of(estimate, estimate.stages[0], penalty)
    _, gradient = objective.value_and_gradient(estimate.vector)
    curvature = objective.misfit_curvature(estimate.vector) + penalty.precision
    others = np.setdiff1d(layout.places(*objective.blocks), places)
    coupling, rest = curvature[np.ix_(others, places)], curvature[np.ix_(others, others)]
    rest += np.diag(1e-10 * np.diag(rest) + 1e-300)
    answers = linalg.cho_solve(linalg.cho_factor(rest), np.c_[coupling, gradient[others]])
    normal = curvature[np.ix_(places, places)] - coupling.T @ answers[:, :-1]
    score = normal @ estimate.vector[places] - gradient[places] + coupling.T @ answers[:, -1]

    def cost(prior: AdaptivePrior) -> float:
        precision = prior.beta_precision(probe.orders).toarray()
        explained = score @ np.linalg.solve(normal + precision, score)
        logs = [np.linalg.slogdet(matrix)[1] for matrix in (normal + precision, precision)]
        return logs[0] - logs[1] - explained

    sample = preparation.pooled[0]
    prior = sample.prior.for_shape(sample.cloud.beta, probe.orders)
    prior, _ = search_strengths(cost, prior, settings.probe_smoothness)
    names = ("activity", "strength", "persistence", "loosest")
    return replace(probe, smoothing={name: getattr(prior, name) for name in names})
