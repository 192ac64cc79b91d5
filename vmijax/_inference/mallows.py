"""The strength of any regulariser, by Mallows' Cp: chi^2 plus twice the effective parameters.

That estimates the error with which a fit would predict a new image. Unlike the evidence, it needs
no normalising constant, which an arbitrary function does not have.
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
from vmijax._inference.strength import IDLE, LEARNT, MALLOWS, StrengthCurve
from vmijax._options.regularisers import Summand

_RELATIVE_STRENGTHS = np.logspace(-6, 3, 13)


def choose_strengths(
    estimate: Estimate, terms: Sequence[Summand], equations: NormalEquations
) -> tuple[Penalty, dict[str, StrengthCurve]]:
    """The sum of the terms, with a strength for each that has none.

    Each is first tried alone. The best is kept, and each of the others is then chosen beside those
    that did better, so the order of the sum does not matter. The `equations` for C stand in for the
    images, so the trials need no pixels.
    """
    layout, start = estimate.layout, estimate.vector
    for term in terms:
        if np.ndim(jax.eval_shape(term.function, estimate.parameters)):
            raise InputError(f"The regulariser {term.name} returns an array. Sum it to one number.")
    strengths = np.array([term.strength or 0.0 for term in terms])
    penalty = Penalty(layout, estimate.scale, strengths, tuple(term.function for term in terms))
    problem = Problem.over(("coefficients",), layout, (), start, estimate.prior)
    problem = replace(problem, summary=equations, penalty=penalty)
    free = np.setdiff1d(np.arange(layout.size), estimate.held)
    curves, trials = {}, {}
    for index, term in enumerate(terms):
        alone = Penalty(layout, estimate.scale, np.ones(1), (term.function,))
        _check(alone, term, start)
        diagonal = np.diag(alone.curvature(start))
        stiffness = diagonal[: len(equations.score)].sum()
        if term.strength is not None:
            acts = diagonal[free].any() or alone.value_and_gradient(start)[1][free].any()
            curves[index] = StrengthCurve.fixed(term.strength, "fixed" if acts else IDLE)
        elif stiffness > 0:
            trials[index] = _RELATIVE_STRENGTHS * np.trace(equations.fisher) / stiffness
            curves[index] = _curve(problem, index, trials[index])
        else:
            raise InputError(
                f"The regulariser {term.name} has no curvature in the coefficients, so its "
                "strength cannot be chosen. Make it smooth and convex (sqrt(x**2 + small) for "
                "abs), or fix its strength: 3.0 * Regulariser(function)."
            )
    for rank, index in enumerate(sorted(trials, key=lambda index: curves[index].costs.min())):
        curves[index] = _curve(problem, index, trials[index]) if rank else curves[index]
        strengths[index] = curves[index].chosen
    return penalty, {name: curves[index] for index, name in enumerate(names_of(terms))}


def names_of(terms: Sequence[Summand]) -> list[str]:
    """As `fit.strengths` has them: a name that is taken gets its place in the sum."""
    names = [term.name for term in terms]
    return [f"{n} {i + 1}" if n in (*LEARNT, *names[:i]) else n for i, n in enumerate(names)]


def _curve(problem: Problem, index: int, trials: np.ndarray) -> StrengthCurve:
    """For one term, with the others at their present strengths."""
    penalty, equations, costs = problem.penalty, problem.summary, []
    assert penalty is not None and equations is not None
    for trial in trials:
        strengths = np.where(np.arange(len(penalty.strengths)) == index, trial, penalty.strengths)
        point = minimise(replace(problem, penalty=replace(penalty, strengths=strengths))).point
        covariance = equations.posterior(point.prior_curvature()).covariance()
        costs.append(2 * point.misfit + 2 * np.vdot(covariance, equations.fisher))
        problem = replace(problem, start=point.x)
    return StrengthCurve.through(MALLOWS, trials, np.array(costs))


def _check(penalty: Penalty, term: Summand, vector: np.ndarray) -> None:
    value, slope = penalty.value_and_gradient(vector)
    if not np.isfinite(
        np.append(slope[penalty.layout.places("coefficients", "probe_beta")], value)
    ).all():
        raise InputError(
            f"The regulariser {term.name} or its gradient is not finite at the first estimate. "
            "Coefficients can be zero or negative: guard logarithms and roots."
        )
