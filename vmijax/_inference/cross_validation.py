"""The strength of any regulariser, by cross-validation.

With known noise, chi^2 plus twice the effective number of parameters is the leave-one-out error to
first order. Unlike the evidence, it needs no normalising constant, which an arbitrary function
does not have.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np

from vmijax._errors import InputError
from vmijax._inference.objective import Penalty
from vmijax._inference.optimise import Problem, minimise
from vmijax._model.arrays import Array
from vmijax._options.regularisers import Term
from vmijax._setup.equations import NormalEquations
from vmijax._setup.strength import IDLE, StrengthCurve

_RELATIVE_STRENGTHS = np.logspace(-6, 3, 13)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _Quadratic:
    """The objective with the misfit replaced by its parabola in C, which needs no pixels."""

    fisher: Array
    score: Array
    penalty: Penalty

    def misfit(self, vector: Array) -> Array:
        coefficients = vector[: len(self.score)]
        return coefficients @ (self.fisher @ coefficients / 2 - self.score)

    def __call__(self, vector: Array) -> Array:
        return self.misfit(vector) + self.penalty(vector)

    def value_and_gradient(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        (value, gradient), size = self.penalty.value_and_gradient(vector), len(self.score)
        gradient[:size] += self.fisher @ vector[:size] - self.score
        return value + self.misfit(vector), gradient

    def misfit_curvature(self, vector: np.ndarray) -> np.ndarray:
        return np.pad(self.fisher, (0, len(vector) - len(self.score)))


def choose_strengths(
    penalty: Penalty,
    terms: Sequence[Term],
    start: np.ndarray,
    free: np.ndarray,
    equations: NormalEquations,
    positivity: str,
) -> tuple[Penalty, dict[str, StrengthCurve]]:
    """Add the terms to the penalty, choosing in turn each strength that is not fixed."""
    strengths = np.array([term.strength or 0.0 for term in terms])
    penalty = replace(penalty, strengths=strengths, functions=tuple(t.function for t in terms))
    curves: dict[str, StrengthCurve] = {}
    for index, term in enumerate(terms):
        alone = replace(
            penalty, precision=0 * penalty.precision, strengths=np.eye(len(terms))[index]
        )
        _check(alone, term, start)
        diagonal = np.diag(alone.curvature(start))
        stiffness = diagonal[: equations.size].sum()
        name = term.name if term.name not in curves else f"{term.name} {index + 1}"
        if term.strength is not None:
            acts = diagonal[free].any() or alone.value_and_gradient(start)[1][free].any()
            curves[name] = StrengthCurve(
                "fixed" if acts else IDLE, np.zeros(0), np.zeros(0), term.strength
            )
            continue
        if not stiffness > 0:
            raise InputError(
                f"The regulariser {term.name} has no curvature in the coefficients, so its "
                "strength cannot be chosen. Make it smooth and convex (sqrt(x**2 + small) for "
                "abs), or fix its strength: 3.0 * Regulariser(function)."
            )
        trials = _RELATIVE_STRENGTHS * np.trace(equations.normal) / stiffness
        vector, costs = start, []
        for strengths[index] in trials:
            quadratic = _Quadratic(
                equations.normal, equations.score, replace(penalty, strengths=strengths.copy())
            )
            vector, cost = _prediction_error(quadratic, vector, positivity)
            costs.append(cost)
        curves[name] = StrengthCurve.through("cross-validation", trials, np.array(costs))
        strengths[index] = curves[name].chosen
    return penalty, curves


def _check(penalty: Penalty, term: Term, vector: np.ndarray) -> None:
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


def _prediction_error(
    quadratic: _Quadratic, start: np.ndarray, positivity: str
) -> tuple[np.ndarray, float]:
    layout = quadratic.penalty.layout
    free = layout.places("coefficients")
    bounded = "none" if positivity == "none" else "projected"
    optimum = minimise(Problem(quadratic, layout, free, bounded), start)
    penalty = quadratic.penalty.curvature(optimum.vector) + optimum.bounds
    curvature = quadratic.fisher + penalty[np.ix_(free, free)]
    curvature += np.diag(1e-11 * np.diag(curvature) + 1e-300)
    freedom = np.trace(np.linalg.solve(curvature, quadratic.fisher))
    return optimum.vector, float(2 * quadratic.misfit(optimum.vector) + 2 * freedom)
