"""The final fit, stage by stage, by each of the three methods."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from vmijax._fitting.plain import plain_coefficients
from vmijax._fitting.preparation import Preparation
from vmijax._fitting.start import starting_point
from vmijax._inference.estimate import Estimate
from vmijax._inference.laplace import NormalEquations
from vmijax._inference.linear import column_norms, landweber, pseudo_inverse
from vmijax._inference.mallows import choose_strengths
from vmijax._inference.optimise import minimise
from vmijax._inference.problem import Point
from vmijax._options.regularisers import is_adaptive
from vmijax._options.settings import Settings

_LANDWEBER_STEPS = 60_000
"""The paper's basis needs up to 40,000."""


def solve(preparation: Preparation, settings: Settings) -> Estimate:
    """Fit from the pilots' solution, holding the detector where they found it."""
    equations = preparation.pooled[0].equations.data
    return solve_from(starting_point(preparation, settings), equations, settings)


def solve_from(estimate: Estimate, equations: NormalEquations, settings: Settings) -> Estimate:
    """`equations` are the pilot's, for C."""
    penalty = None
    if terms := [term for term in settings.terms if not is_adaptive(term)]:
        penalty, curves = choose_strengths(estimate, terms, equations)
        estimate = replace(estimate, strengths=estimate.strengths | curves)
    for stage in estimate.stages:
        if stage.method != "gradient":
            estimate = _solve_linearly(estimate, settings)
            continue
        options = settings if "coefficients" in stage.blocks else settings.for_the_probe
        problem = replace(estimate.problem(stage), penalty=penalty, positivity=options.bound)
        # The pilot's Fisher matrix serves if nothing but C is fitted.
        fisher = equations.fisher if stage.blocks == ("coefficients",) else None
        optimum = minimise(problem, options.optimiser, options.max_steps, fisher=fisher)
        estimate = replace(estimate, vector=optimum.point.vector)
        if "coefficients" in stage.blocks:
            lenient = replace(estimate.problem(stage, lenient=True), penalty=penalty)
            restraint = lenient.directions @ Point(lenient, lenient.start).gradient
            estimate = replace(estimate, restraint=restraint)
        estimate = replace(
            estimate,
            steps=optimum.steps,
            converged=estimate.converged and optimum.converged,
            stalled=estimate.stalled or optimum.stalled,
        )
    if penalty is None:
        return estimate
    curvature = sparse.csr_array(penalty.curvature(estimate.vector))
    return replace(estimate, penalty=estimate.penalty + curvature)


def _solve_linearly(estimate: Estimate, settings: Settings) -> Estimate:
    measurement = estimate.measurements[0]
    weights = measurement.weights(estimate.mean(measurement), settings.method)
    jacobian = measurement.linearise(estimate.layout, estimate.vector, ())
    normal, places = jacobian.normal(weights), jacobian.places
    (score,) = jacobian.pull_back((weights * (measurement.data - measurement.background))[None])
    vector, converged, steps = estimate.vector.copy(), True, 0
    if settings.plain:
        model = estimate.layout.basis, estimate.parameters.detection, estimate.cutoff
        vector[places] = plain_coefficients(measurement.view, *model).ravel()
    elif settings.method == "svd":
        vector[places] = pseudo_inverse(normal, estimate.cutoff) @ score
    else:
        scale, orders = column_norms(normal), estimate.layout.basis.shape[1]
        values, converged, steps = landweber(
            normal / np.outer(scale, scale),
            score / scale,
            orders,
            settings.bound == "projected",
            settings.max_steps or _LANDWEBER_STEPS,
        )
        vector[places] = values / scale
    return replace(estimate, vector=vector, converged=estimate.converged and converged, steps=steps)
