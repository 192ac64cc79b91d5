"""Newton's step within linear inequalities, by Mehrotra's interior-point method.

Thousands of bounds are active in the dark parts of an image, and active-set methods cycle on those.
Each bound has a slack s and a multiplier m. The duality gap, s . m, is the most that the objective
can gain from nearing the walls, and each iteration narrows it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vmijax._inference.constraints import Inequalities
from vmijax._inference.laplace import RIDGE, Laplace
from vmijax._model.arrays import Array, namespace

_MOST_ITERATIONS = 60
_FIRST_GAP = 0.1
"""Each slack times its multiplier, at a start from nothing."""
_LEAST_GAP = 0.1
"""Of the tolerance, or of the Newton decrement. A point that hugs its walls can hardly move."""
_TO_THE_WALL = 0.95
_JAMMED = 0.1
"""The share of a step below which a path from outside the bounds hardly comes nearer."""
_CORRECTORS, _SPREAD = 2, 10.0
"""Gondzio's, and the factor by which they let the products s m differ from their mean."""
_PRECISION = 0.05
"""The part of its fall that a step may leave. The quadratic model is seldom better than that."""


class NewtonStep(NamedTuple):
    """A step on the local quadratic model.

    Attributes:
        gain: How far the model can fall within the bounds. It is zero only at the optimum.
        multipliers, slack: At the end of the step; None if it did not meet any bound.
        gap: The duality gap at its start. A step may rise by this much, to leave the walls.
        share: The part of Newton's whole step that the walls allow.
    """

    step: Array
    gain: Array
    multipliers: Array = None
    slack: Array = None
    gap: Array = 0.0
    share: Array = 1.0


def newton_step(
    curvature: np.ndarray,
    inequalities: Inequalities,
    x: np.ndarray,
    gradient: np.ndarray,
    tolerance: float,
) -> NewtonStep:
    """To the minimum of the quadratic model, at a point strictly within the inequalities."""
    free = -Laplace(curvature.copy()).solve(gradient)
    if np.all(inequalities.slack(x + free) > 0):
        return NewtonStep(free, -gradient @ free / 2)

    def fall(step: np.ndarray) -> float:
        return -step @ (gradient + curvature @ step / 2)

    def suffices(step: np.ndarray, left: float) -> bool:
        return left <= max(_PRECISION * fall(free + step), tolerance / 2)

    model = curvature, inequalities, x + free, 0 * x
    last = into_the_bounds(*model, tolerance, suffices, hold=0.0)
    step = free + last.step
    return NewtonStep(step, max(fall(step), 0.0) + last.gain, last.multipliers)


def into_the_bounds(
    curvature: np.ndarray,
    inequalities: Inequalities,
    x: np.ndarray,
    gradient: np.ndarray,
    tolerance: float,
    suffices: Callable[[np.ndarray, float], bool],
    hold: float = _SPREAD,
) -> NewtonStep:
    """From any x, along the quadratic model, until the step is clear of the walls and `suffices`.

    Its `gain` is what is left at its end. A factor is held back up to a gap of `hold` times the
    first; a path that goes all the way needs none of that.
    """
    step, slack = 0 * x, np.maximum(np.abs(inequalities.slack(x)), inequalities.errors(curvature))
    multipliers = _FIRST_GAP / slack
    # A factor that is outside widens the gap. Held back ever harder, it could never come in.
    hold *= slack @ multipliers
    for _ in range(_MOST_ITERATIONS):
        here = x + step, gradient + curvature @ step, slack, multipliers
        last = interior_step(curvature, inequalities, *here, tolerance, hold)
        step, slack, multipliers = step + last.step, last.slack, last.multipliers
        left = (1 - last.share) ** 2 * (last.gain - last.gap) + slack @ multipliers
        within = np.all(inequalities.slack(x + step) > slack / _SPREAD)
        if within and suffices(step, left):
            break
        if not within and last.share < _JAMMED:
            # Data that lie far beyond the walls need more force than the walls started with.
            multipliers = _SPREAD * multipliers
    return NewtonStep(step, left, multipliers)


def interior_step(
    curvature: Array,
    inequalities: Inequalities,
    x: Array,
    gradient: Array,
    slack: Array,
    multipliers: Array,
    tolerance: Array,
    hold: float = np.inf,
) -> NewtonStep:
    """One iteration, with one factorisation; on NumPy or JAX arrays.

    `slack` is positive, and differs from that of x if x is outside the bounds. A factor is held
    back in proportion to the gap, up to a gap of `hold`.
    """
    xp, infeasible, gap = namespace(x, slack), inequalities.slack(x) - slack, slack @ multipliers
    # While the gap is wide, the walls would push a factor far along directions that the data leave
    # free. The proximal term holds it back, and vanishes with the gap.
    weights = multipliers / slack + xp.minimum(gap, hold) * inequalities.proximal
    solve = solver(inequalities.added_to(curvature, weights))
    residual = inequalities.pull_back(multipliers, len(x)) - gradient
    decrement = xp.abs(residual @ solve(residual)) / 2

    def towards(target: Array) -> tuple[Array, ...]:
        """The step at whose end s m is the target, with how far s and m may go along it."""
        force = inequalities.pull_back((target - multipliers * infeasible) / slack, len(x))
        change = solve(force - gradient)
        dslack = inequalities.rows(change) + infeasible
        dmultipliers = (target - multipliers * dslack) / slack - multipliers
        rates = xp.stack([xp.max(-dslack / slack), xp.max(-dmultipliers / multipliers)])
        return _TO_THE_WALL / xp.maximum(rates, _TO_THE_WALL), change, dslack, dmultipliers

    def products(lengths: Array, dslack: Array, dmultipliers: Array) -> Array:
        return (slack + lengths[0] * dslack) * (multipliers + lengths[1] * dmultipliers)

    lengths, _, dslack, dmultipliers = towards(0.0)
    wanted = (products(lengths, dslack, dmultipliers).sum() / gap) ** 3 * gap
    wanted = xp.maximum(wanted, _LEAST_GAP * xp.maximum(tolerance, decrement)) / len(slack)
    best = towards(target := wanted - lengths.prod() * dslack * dmultipliers)
    for _ in range(_CORRECTORS):  # each mends the few products that would block a longer step
        further = products(xp.minimum(1.5 * best[0] + 0.1, 1.0), *best[2:])
        mending = xp.clip(further, wanted / _SPREAD, wanted * _SPREAD) - further
        rival = towards(target := target + xp.maximum(mending, -wanted * _SPREAD))
        longer = rival[0].sum() > best[0].sum()
        best = tuple(xp.where(longer, *pair) for pair in zip(rival, best, strict=True))
    (primal, dual), change, dslack, dmultipliers = best
    ends = multipliers + dual * dmultipliers, slack + primal * dslack
    return NewtonStep(primal * change, decrement + gap, *ends, gap, primal)


def solver(curvature: Array) -> Callable[[Array], Array]:
    """Its inverse, as a function. A NumPy array is overwritten."""
    if isinstance(curvature, np.ndarray):
        return Laplace(curvature).solve
    ridged = curvature * (1 + RIDGE * jnp.eye(len(curvature)))
    root = jax.lax.linalg.cholesky(ridged, symmetrize_input=False)
    return functools.partial(jax.scipy.linalg.cho_solve, (root, True))
