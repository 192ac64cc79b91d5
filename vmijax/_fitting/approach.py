"""A sound start where no single image shows the probe or the recoil.

The pilots, and the prior that they learn, need both. So a rough joint fit finds them, from uniform
detection and axial recoil, and the pilots are made again under what it found.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from vmijax._data.probe import UnknownProbe
from vmijax._fitting.equations import search_strengths
from vmijax._fitting.pilot import LENIENT
from vmijax._fitting.preparation import Preparation, prepared_again
from vmijax._fitting.prior import AdaptivePrior
from vmijax._fitting.start import starting_point
from vmijax._inference.laplace import NormalEquations
from vmijax._inference.optimise import minimise
from vmijax._model.recoil import LARGEST, ByChannel, Window
from vmijax._options.regularisers import adaptive
from vmijax._options.settings import Settings

_ROUGHLY = 0.5
"""A fall of the objective that leaves every result within an error bar."""
_MOST_STEPS = 25
_ROUNDS_WITH_GLOW = 3
"""Stray light takes up some of the misfit of a wrong probe. Each round about halves that."""


def approached(
    preparation: Preparation,
    settings: Settings,
    channels: Callable[[Preparation], Sequence[Window]],
) -> Preparation:
    """`channels` gives those in which a recoil is to be fitted."""
    if not (settings.fits_recoil or isinstance(preparation.probe, UnknownProbe)):
        return preparation
    if settings.fits_recoil and not preparation.recoil.channels:
        windows = tuple(channels(preparation))
        preparation = replace(preparation, recoil=ByChannel(windows, np.zeros(len(windows))))
    glows = any(pilot.measurement.view.detector.glow for pilot in preparation.samples)
    for _ in range(_ROUNDS_WITH_GLOW if glows else 1):
        preparation = _nearer(preparation, settings)
    if isinstance(preparation.probe, UnknownProbe):
        probe = _with_smoothing(preparation.probe, preparation, settings)
        preparation = replace(preparation, probe=probe)
    return preparation


def _nearer(preparation: Preparation, settings: Settings) -> Preparation:
    # The first prior was learnt under a wrong probe or recoil, so it is given little weight.
    weak = replace(settings, regulariser=LENIENT * adaptive())
    estimate = starting_point(replace(preparation, strength=weak.adaptive_strength), weak)
    problem = estimate.problem(estimate.stages[0])
    vector = minimise(problem, max_steps=_MOST_STEPS, tolerance=_ROUGHLY).point.vector
    squares = np.clip(estimate.layout.split(vector)["recoil_squared"], 0, LARGEST**2)
    recoil = preparation.recoil._replace(squares=squares)
    beta = estimate.layout.unravel(vector).probe_beta
    return prepared_again(preparation, beta, recoil, settings)


def _with_smoothing(
    probe: UnknownProbe, preparation: Preparation, settings: Settings
) -> UnknownProbe:
    """The prior on beta' of the greatest evidence, all else being free to make up for it."""
    estimate = starting_point(preparation, settings)
    point = estimate.problem(estimate.stages[0]).first
    places = point.problem.directions[estimate.layout.places("probe_beta")].indices
    precision = point.prior_curvature()
    precision[np.ix_(places, places)] = 0.0
    fisher = point.misfit_curvature()
    score = fisher @ point.x - point.misfit_gradient @ point.problem.directions
    equations = NormalEquations(fisher + precision, score).marginal(places)

    def cost(prior: AdaptivePrior) -> float:
        precision = prior.beta_precision(probe.orders).toarray()
        return equations.posterior(precision).cost - np.linalg.slogdet(precision)[1]

    sample = preparation.pooled[0]
    prior = sample.prior.for_shape(sample.cloud.beta, probe.orders)
    prior, _ = search_strengths(cost, prior, settings.probe_smoothness)
    names = ("activity", "strength", "persistence", "loosest")
    return replace(probe, smoothing={name: getattr(prior, name) for name in names})
