"""The strength of any regulariser, by cross-validation.

With known noise, chi^2 plus twice the effective number of parameters is the leave-one-out error to
first order. Unlike the evidence, it needs no normalising constant, which an arbitrary function
does not have.
"""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from vmijax._errors import InputError
from vmijax._inference.estimate import Estimate
from vmijax._inference.laplace import NormalEquations
from vmijax._inference.optimise import minimise
from vmijax._inference.penalty import Penalty
from vmijax._inference.problem import Problem
from vmijax._inference.strength import IDLE, StrengthCurve
from vmijax._options.regularisers import Summand

_RELATIVE_STRENGTHS = np.logspace(-6, 3, 13)


def choose_strengths(
    estimate: Estimate, terms: Sequence[Summand], equations: NormalEquations, positivity: str
) -> tuple[Penalty, dict[str, StrengthCurve]]:
    """The sum of the terms, choosing in turn each strength that is not fixed.

    The `equations` for C stand in for the images, so the trials need no pixels.
    """
    layout, start = estimate.layout, estimate.vector
    strengths = np.array([term.strength or 0.0 for term in terms])
    penalty = Penalty(layout, estimate.scale, strengths, tuple(term.function for term in terms))
    problem = Problem.over(("coefficients",), layout, (), start, estimate.penalty)
    problem = replace(
        problem, summary=equations, positivity=positivity.replace("softplus", "projected")
    )
    free = np.setdiff1d(np.arange(layout.size), estimate.held)
    curves: dict[str, StrengthCurve] = {}
    for index, term in enumerate(terms):
        alone = replace(penalty, strengths=np.eye(len(terms))[index])
        _check(alone, term, start)
        diagonal = np.diag(alone.curvature(start))
        stiffness = diagonal[: len(equations.score)].sum()
        name = term.name if term.name not in curves else f"{term.name} {index + 1}"
        if term.strength is not None:
            acts = diagonal[free].any() or alone.value_and_gradient(start)[1][free].any()
            curves[name] = StrengthCurve.fixed(term.strength, "fixed" if acts else IDLE)
            continue
        if not stiffness > 0:
            raise InputError(
                f"The regulariser {term.name} has no curvature in the coefficients, so its "
                "strength cannot be chosen. Make it smooth and convex (sqrt(x**2 + small) for "
                "abs), or fix its strength: 3.0 * Regulariser(function)."
            )
        trials = _RELATIVE_STRENGTHS * np.trace(equations.fisher) / stiffness
        x, costs = problem.start, []
        for strengths[index] in trials:
            trial = replace(problem, start=x, penalty=replace(penalty, strengths=strengths.copy()))
            optimum = minimise(trial)
            posterior = equations.posterior(optimum.point.prior_curvature() + optimum.bounds)
            freedoms = np.vdot(posterior.covariance(), equations.fisher)
            costs.append(2 * optimum.point.misfit + 2 * freedoms)
            x = optimum.point.x
        curves[name] = StrengthCurve.through("cross-validation", trials, np.array(costs))
        strengths[index] = curves[name].chosen
    return penalty, curves


def _check(penalty: Penalty, term: Summand, vector: np.ndarray) -> None:
    parameters = penalty.layout.unravel(vector, penalty.scale)
    value, slope = jax.jit(jax.value_and_grad(lambda p: term.function(p).sum()))(parameters)
    if np.ndim(jax.eval_shape(term.function, parameters)):
        raise InputError(f"The regulariser {term.name} returns an array. Sum it to one number.")
    if not (
        np.isfinite(value)
        and all(np.isfinite(a).all() for a in (slope.coefficients, slope.probe_beta))
    ):
        raise InputError(
            f"The regulariser {term.name} or its gradient is not finite at the first estimate. "
            "Coefficients can be zero or negative: guard logarithms and roots."
        )
