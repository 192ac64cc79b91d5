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
_FIRST_GAP = 0.1
"""Each slack times its multiplier, at a start from nothing."""
_LEAST_GAP = 0.01
"""Of the tolerance. Step after step would otherwise press a slack down to its rounding error."""
_TO_THE_WALL = 0.95
_SPREAD = 10.0
"""The factor by which Gondzio's corrector lets those products differ from their mean."""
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
    return interior_point(
        curvature, inequalities, x, gradient, tolerance, (step, slack, multipliers)
    )


def interior_point(
    curvature: Array,
    inequalities: Inequalities,
    x: Array,
    gradient: Array,
    tolerance: Array,
    start: tuple[Array, Array, Array],
) -> NewtonStep:
    """From a first step, slack and multipliers; on NumPy or JAX arrays."""
    xp, least = namespace(x, gradient), _LEAST_GAP * tolerance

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
        change, slack, multipliers, left = interior_step(solve, inequalities, *here, least)
        return step + change, slack, multipliers, left + slack @ multipliers, count + 1

    # A point that hugs its walls can move only in tiny steps, so it backs off as far as it must go.
    (step, slack, multipliers), diagonal = start, xp.diag(curvature) + 1e-300
    residual = inequalities.pull_back(multipliers, len(x)) - gradient - curvature @ step
    each = xp.minimum(residual @ (residual / diagonal), len(slack)) / len(slack)
    each = each * (each * len(slack) > slack @ multipliers)
    slack = xp.maximum(
        slack, each / xp.maximum(multipliers, each**0.5 / inequalities.errors(curvature))
    )
    start = step, slack, xp.maximum(multipliers, each / slack)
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
    least_gap: Array,
) -> tuple[Array, Array, Array, Array]:
    """One iteration.

    `solve` inverts the curvature plus A^T diag(multipliers / slack) A. Returns the change of x, the
    new slack and multipliers, and how far the model falls along the rest of the step.
    """
    xp, infeasible, gap = namespace(x, slack), inequalities.slack(x) - slack, slack @ multipliers

    def towards(target: Array) -> tuple[Array, ...]:
        """The step at whose end slack x multiplier is the target, and its length to the walls."""
        force = inequalities.pull_back((target - multipliers * infeasible) / slack, len(x))
        change = solve(force - gradient)
        dslack = inequalities.rows(change) + infeasible
        dmultipliers = (target - multipliers * dslack) / slack - multipliers
        fastest = xp.maximum(xp.max(-dslack / slack), xp.max(-dmultipliers / multipliers))
        return _TO_THE_WALL / xp.maximum(fastest, _TO_THE_WALL), change, dslack, dmultipliers

    def products(length: Array, dslack: Array, dmultipliers: Array) -> Array:
        return (slack + length * dslack) * (multipliers + length * dmultipliers)

    length, _, dslack, dmultipliers = towards(0.0)
    wanted = (products(length, dslack, dmultipliers).sum() / gap) ** 3 * gap
    wanted = xp.maximum(wanted, least_gap) / len(slack)
    first = towards(target := wanted - length**2 * dslack * dmultipliers)
    # Gondzio's corrector mends the few products that would block a longer step.
    further = products(xp.minimum(1.5 * first[0] + 0.1, 1.0), *first[2:])
    mending = xp.clip(further, wanted / _SPREAD, wanted * _SPREAD) - further
    second = towards(target + xp.maximum(mending, -wanted * _SPREAD))
    length, change, dslack, dmultipliers = (
        xp.where(second[0] > first[0], better, plain)
        for better, plain in zip(second, first, strict=True)
    )
    residual = inequalities.pull_back(multipliers, len(x)) - gradient
    left = (1 - length) ** 2 * xp.abs(residual @ solve(residual)) / 2
    return length * change, slack + length * dslack, multipliers + length * dmultipliers, left
