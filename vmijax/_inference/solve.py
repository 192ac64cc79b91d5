"""The final fit, stage by stage, by each of the three methods."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from vmijax._inference.covariance import fit_weights
from vmijax._inference.cross_validation import choose_strengths
from vmijax._inference.estimate import Estimate, Stage
from vmijax._inference.linear import column_norms, inverse, landweber
from vmijax._inference.objective import Objective, Penalty
from vmijax._inference.optimise import Problem, minimise
from vmijax._inference.start import starting_point
from vmijax._options.regularisers import is_adaptive
from vmijax._options.settings import Settings
from vmijax._setup.preparation import Preparation

_LANDWEBER_STEPS = 60_000
"""The paper's basis needs up to 40,000."""


def solve(preparation: Preparation, settings: Settings) -> Estimate:
    """Fit from the pilots' solution, holding the detector where they found it."""
    estimate = starting_point(preparation, settings)
    equations, (*earlier, last) = preparation.pooled[0].equations, estimate.stages
    penalty = quadratic_penalty(estimate)
    if terms := [term for term in settings.terms if not is_adaptive(term)]:
        free = np.setdiff1d(np.arange(estimate.layout.size), estimate.held)
        penalty, curves = choose_strengths(
            penalty, terms, estimate.vector, free, equations, settings.positivity
        )
        estimate = replace(estimate, strengths=estimate.strengths | curves)
    bounds = sparse.csr_array(estimate.penalty.shape)
    for stage in earlier:
        estimate, bounds = descend(estimate, stage, penalty, Settings(positivity="none"))
    if last.method == "gradient":
        # The pilot's Fisher matrix serves if nothing but C is fitted.
        spare = (0, estimate.layout.size - equations.size)
        fisher = np.pad(equations.normal, spare) if last.blocks == ("coefficients",) else None
        estimate, more = descend(estimate, last, penalty, settings, fisher)
        bounds = bounds + more
    else:
        estimate = _solve_linearly(estimate, settings)
    curvature = sparse.csr_array(penalty.curvature(estimate.vector)) if terms else estimate.penalty
    return replace(estimate, penalty=sparse.csr_array(curvature + bounds))


def quadratic_penalty(estimate: Estimate) -> Penalty:
    return Penalty(estimate.layout, estimate.penalty.toarray(), estimate.scale)


def objective_of(estimate: Estimate, stage: Stage, penalty: Penalty) -> Objective:
    """Any Gaussian variances are taken at the estimate."""
    measurements = tuple(estimate.measurements[image] for image in stage.images)
    likelihoods = tuple(each.likelihood(estimate.mean(each)) for each in measurements)
    return Objective(measurements, likelihoods, penalty, stage.blocks)


def descend(
    estimate: Estimate,
    stage: Stage,
    penalty: Penalty,
    settings: Settings,
    fisher: np.ndarray | None = None,
) -> tuple[Estimate, sparse.csr_array]:
    """The estimate after a stage, and the curvature that stands for its active bounds."""
    layout, objective = estimate.layout, objective_of(estimate, stage, penalty)
    problem = Problem(objective, layout, layout.places(*stage.blocks), settings.positivity)
    optimum = minimise(
        problem, estimate.vector, settings.optimiser, settings.max_steps, fisher=fisher
    )
    converged = estimate.converged and optimum.converged
    estimate = replace(estimate, vector=optimum.vector, steps=optimum.steps, converged=converged)
    return replace(estimate, stalled=estimate.stalled or optimum.stalled), optimum.bounds


def _solve_linearly(estimate: Estimate, settings: Settings) -> Estimate:
    measurement = estimate.measurements[0]
    weights = fit_weights(measurement, estimate.mean(measurement), settings.method)
    jacobian, places = measurement.linearise(estimate.layout, estimate.vector, ())
    normal = jacobian.normal(weights)
    (score,) = jacobian.pull_back((weights * (measurement.data - measurement.background))[None])
    vector, converged, steps = estimate.vector.copy(), True, 0
    if settings.method == "svd":
        vector[places] = inverse(normal, "svd", estimate.cutoff) @ score
    else:
        scale, orders = column_norms(normal), estimate.layout.basis.shape[1]
        values, converged, steps = landweber(
            normal / np.outer(scale, scale),
            score / scale,
            orders,
            settings.positivity == "projected",
            settings.max_steps or _LANDWEBER_STEPS,
        )
        vector[places] = values / scale
    return replace(estimate, vector=vector, converged=estimate.converged and converged, steps=steps)
