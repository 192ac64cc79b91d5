"""The solver: Gauss-Newton steps within the bounds, or any optax optimiser, until it is optimal."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import optax

from vmijax._errors import InputError
from vmijax._inference.constraints import Inequalities
from vmijax._inference.local_model import TOLERANCE, LocalModel
from vmijax._inference.newton import NewtonStep, into_the_bounds
from vmijax._inference.optax_driver import STEPS_A_ROUND, OptaxDriver
from vmijax._inference.problem import Point, Problem
from vmijax._model.arrays import Array

_MOST_ROUNDS = 200
_MOST_IDLE = 5
_BRISK = 0.25
"""The Fisher matrix is costly, and is kept while each step leaves less than this of the fall."""
_MISLED = 0.3
"""Along the interior-point path, it is kept while the model errs by less than this of the fall."""
_NEARER = 0.9
"""A gain that is not below this part of the last is no progress."""
_ITERATION = 0.25
"""Of a step. That path takes about four times as many as Gauss and Newton do without bounds."""
_WELL = 0.3
"""A tolerance, for each bound, that is so loose that the start stays well within them."""
_FIRST_DAMPING = 1e-3
"""Marquardt's."""


class Optimum(NamedTuple):
    """Where a solver stopped.

    Attributes:
        local: The quadratic model there.
        stalled: Whether it stopped for lack of progress, which more steps would not mend.
    """

    point: Point
    local: LocalModel
    converged: bool
    steps: int
    stalled: bool


def scale_by_fisher() -> optax.GradientTransformationExtraArgs:
    """Turn the gradient into the Newton step, projected onto the bounds in the Fisher metric.

    The state is that `NewtonStep`.
    """

    def update(gradient: Array, state: Any, params: Array, *, newton: Any, **_: Any) -> Any:
        found = newton(gradient)
        return found.step, found

    return optax.GradientTransformationExtraArgs(optax.init_empty_state, update)


def scale_by_backtracking() -> optax.GradientTransformationExtraArgs:
    """Shorten a step until the value rises by less than `rise` times its length.

    The state is that length. It needs no compiling.
    """

    def update(
        step: Array,
        state: Any,
        params: Array,
        *,
        value: float,
        value_fn: Any,
        rise: float,
        **_: Any,
    ) -> Any:
        for length in 0.4 ** np.arange(16):
            if value_fn(params + length * step) < value + length * rise:
                return length * step, length
        return np.zeros_like(step), 0.0

    return optax.GradientTransformationExtraArgs(lambda params: np.ones(()), update)


_NEWTON = optax.chain(scale_by_fisher(), scale_by_backtracking())
_LBFGS = optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(8, decrease_factor=0.4))


def minimise(
    problem: Problem,
    optimiser: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    tolerance: float = TOLERANCE,
    fisher: np.ndarray | None = None,
) -> Optimum:
    """`fisher` is the misfit's curvature near the start, if that is known."""
    if optimiser is None and problem.positivity == "softplus":
        optimiser = _LBFGS
    if max_steps is None:
        max_steps = _MOST_ROUNDS * (1 if optimiser is None else STEPS_A_ROUND)
    x, multipliers = problem.start, None
    if problem.positivity != "none" or np.any(Inequalities.of(problem).slack(x) <= 0):
        if fisher is None:
            fisher = _unbounded_start(problem).misfit_curvature()
        x, multipliers = well_within(problem, fisher)
    local = LocalModel(problem, x, fisher, multipliers if optimiser is None else None)
    del fisher  # so that it goes when it is renewed
    advance = _GaussNewton(problem) if optimiser is None else OptaxDriver(optimiser)
    steps, idle, least = 0.0, 0.0, math.inf
    while steps < max_steps and idle < _MOST_IDLE:
        value, gain = local.value(local.point.x), local.newton.gain
        # An optimiser that was asked for is tried, although the start may be good enough.
        if gain < tolerance and (steps or optimiser is None):
            break
        x, taken = advance(local, int(max_steps - steps))
        on_the_path = local.multipliers is not None
        misled = on_the_path and local.error_at(x) > _MISLED * local.newton.share * gain
        local.move(x)
        # On the path the gain falls slowly. It rises where a dim pixel has grown much stiffer.
        expected = gain / _BRISK if on_the_path else _BRISK * gain
        stuck = misled and local.newton.gain > _NEARER * gain
        if stuck or ((misled or local.newton.gain > max(expected, tolerance)) and local.is_stale):
            local.refresh()
        steps, least = steps + taken, min(least, gain)
        fell = local.value(x) < value - 1e-3 * min(gain, 1.0)
        nearer = on_the_path and local.newton.gain < _NEARER * least
        idle = 0 if fell or nearer else idle + min(taken, 1)
    converged = bool(local.newton.gain < tolerance)
    stalled = idle >= _MOST_IDLE and not converged
    return Optimum(local.point, local, converged, math.ceil(steps), stalled)


def well_within(problem: Problem, fisher: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An x near the linear solution but well within the bounds, and its multipliers.

    Beyond them Poisson's law is no guide, so the way there follows the quadratic model.
    """
    point = _unbounded_start(problem)
    curvature = point.prior_curvature()
    curvature += fisher
    tolerance = _WELL * len((inequalities := Inequalities.of(problem)).slack(point.x))
    model = curvature, inequalities, point.x, point.gradient
    found = into_the_bounds(*model, tolerance, lambda step, left: left <= tolerance)
    x = point.x + found.step
    if not np.all(inequalities.slack(x) > 0):
        raise InputError(
            "The fit found no start at which the density and the detection function are positive. "
            'Check the centre, the axis and the geometry, or try method="svd", which has no bounds.'
        )
    return x, found.multipliers


def _unbounded_start(problem: Problem) -> Point:
    """Unlike `Problem.first`, it is freed with its Jacobians as soon as it is dropped."""
    return Point(replace(problem, positivity="none"), problem.start)


class _GaussNewton:
    """Steps that overshoot are shortened, and the next is damped as Levenberg and Marquardt do."""

    def __init__(self, problem: Problem) -> None:
        self._damping = _FIRST_DAMPING if problem.model_values else 0.0
        self._scale = np.zeros(len(problem.start))

    def __call__(self, local: LocalModel, most: int) -> tuple[np.ndarray, float]:
        x, gradient, problem = local.point.x, local.point.gradient, local.problem

        def newton(gradient: np.ndarray) -> NewtonStep:
            if not self._damping:
                return local.newton
            return local.step(local.curvature + self._damping * self._damper(local), gradient)

        rise = local.newton.share * local.newton.gap
        extra = {"newton": newton, "value": local.value(x), "rise": rise}
        update: Any = _NEWTON.update(gradient, _NEWTON.init(x), x, value_fn=local.value, **extra)
        step, (taken, length) = update
        if problem.model_values:
            self._damping *= 0.2 if length == 1 else 5 / max(length, 1e-3)
        elif problem.penalty is not None and length < 1:
            self._damping = min(4 * self._damping, 4.0) or 1.0
        else:
            self._damping = self._damping / 4 * (self._damping > 1e-3)
        if local.multipliers is None:
            return x + step, 1
        local.multipliers += length * (taken.multipliers - local.multipliers)
        return x + step, _ITERATION

    def _damper(self, local: LocalModel) -> np.ndarray:
        problem = local.problem
        if problem.penalty is not None:
            return problem.reduced(problem.penalty.mean_curvature(local.point.vector))
        # A value that has ceased to matter keeps the scale it had, and so cannot run away.
        first = len(problem.start) - problem.model_values
        own = np.diag(local.laplace.curvature(first))
        self._scale[first:] = np.maximum(self._scale[first:] / 2, own)
        return np.diag(self._scale)
