"""Newton's step within linear inequalities, by Mehrotra's interior-point method.

Thousands of bounds are active in the dark parts of an image, and active-set methods cycle on those.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vmijax._inference.constraints import Inequalities
from vmijax._inference.laplace import RIDGE, Laplace
from vmijax._model.arrays import Array, namespace, repeat

_MOST_ITERATIONS = 60
_FIRST_GAP = 0.03
"""Each slack times its multiplier, at a start from nothing."""
_TO_THE_WALL = 0.99
_PRECISION = 0.05
"""The part of its fall that a step may leave. The quadratic model is seldom better than that."""


class NewtonStep(NamedTuple):
    step: np.ndarray
    gain: float
    """How far the local model can fall within the bounds. It is zero only at the optimum."""
    multipliers: np.ndarray | None = None
    """Lagrange's, of each inequality; None if the step did not meet any."""


def newton_step(
    curvature: np.ndarray,
    inequalities: Inequalities,
    x: np.ndarray,
    gradient: np.ndarray,
    tolerance: float,
    multipliers: np.ndarray | None = None,
) -> NewtonStep:
    """Towards the minimum of the quadratic model, to a point strictly within the inequalities.

    `multipliers` are those of an earlier step, which has led to x.
    """
    slack, step = inequalities.slack(x), np.zeros_like(x)
    if multipliers is None or slack.min() <= 0:
        free = -Laplace(curvature.copy()).solve(gradient)
        if np.all((slack := inequalities.slack(x + free)) > 0):
            return NewtonStep(free, -gradient @ free / 2)
        step, slack = free, np.maximum(np.abs(slack), inequalities.errors(curvature))
        multipliers = _FIRST_GAP / slack
    start = step, slack, multipliers
    return interior_point(curvature, inequalities, x, gradient, tolerance, start)


def interior_point(
    curvature: Array,
    inequalities: Inequalities,
    x: Array,
    gradient: Array,
    tolerance: Array,
    start: tuple[Array, Array, Array],
) -> NewtonStep:
    """From a first step, slack and multipliers; on NumPy or JAX arrays."""
    xp = namespace(x, gradient)

    def fall(step: Array) -> Array:
        return -step @ (gradient + curvature @ step / 2)

    def unfinished(state: tuple[Array, ...]) -> Array:
        step, _, _, left, count = state
        wanted = xp.maximum(_PRECISION * fall(step), tolerance / 2)
        outside = inequalities.slack(x + step).min() <= 0
        return ((left > wanted) | outside) & (count < _MOST_ITERATIONS)

    def iterate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        step, slack, multipliers, _, count = state
        solve = solver(inequalities.added_to(curvature, multipliers / slack))
        here = x + step, gradient + curvature @ step, slack, multipliers
        change, slack, multipliers, left = interior_step(solve, inequalities, *here)
        return step + change, slack, multipliers, left + slack @ multipliers, count + 1

    step, _, multipliers, left, _ = repeat(unfinished, iterate, (*start, xp.inf, 0))
    return NewtonStep(step, xp.maximum(fall(step), 0.0) + left, multipliers)


def solver(curvature: Array) -> Callable[[Array], Array]:
    """Its inverse, as a function. A NumPy array is overwritten."""
    if isinstance(curvature, np.ndarray):
        return Laplace(curvature).solve
    ridged = curvature * (1 + RIDGE * jnp.eye(len(curvature)))
    root = jax.lax.linalg.cholesky(ridged, symmetrize_input=False)
    return functools.partial(jax.scipy.linalg.cho_solve, (root, True))


def interior_step(
    solve: Callable[[Array], Array],
    inequalities: Inequalities,
    x: Array,
    gradient: Array,
    slack: Array,
    multipliers: Array,
) -> tuple[Array, Array, Array, Array]:
    """One iteration.

    `solve` inverts the curvature plus A^T diag(multipliers / slack) A. Returns the change of x, the
    new slack and multipliers, and how far the model falls along the rest of the step.
    """
    xp, target = namespace(x, slack), 0.0 * slack
    infeasible, gap = inequalities.slack(x) - slack, slack @ multipliers
    for _ in ("predictor", "corrector"):
        force = inequalities.pull_back((target - multipliers * infeasible) / slack, len(x))
        change = solve(force - gradient)
        dslack = inequalities.rows(change) + infeasible
        dmultipliers = (target - multipliers * dslack) / slack - multipliers
        fastest = xp.maximum(xp.max(-dslack / slack), xp.max(-dmultipliers / multipliers))
        length = _TO_THE_WALL / xp.maximum(fastest, _TO_THE_WALL)
        reached = (slack + length * dslack) @ (multipliers + length * dmultipliers)
        target = (reached / gap) ** 3 * gap / len(slack) - length**2 * dslack * dmultipliers
    residual = inequalities.pull_back(multipliers, len(x)) - gradient
    left = (1 - length) ** 2 * xp.abs(residual @ solve(residual)) / 2
    return length * change, slack + length * dslack, multipliers + length * dmultipliers, left
