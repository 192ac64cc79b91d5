"""The solver: Gauss-Newton steps within the bounds, or any optax optimiser, until it is optimal."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import optax

from vmijax._inference.constraints import Inequalities
from vmijax._inference.local_model import TOLERANCE, LocalModel
from vmijax._inference.newton import NewtonStep, newton_step
from vmijax._inference.optax_driver import STEPS_A_ROUND, OptaxDriver
from vmijax._inference.problem import Point, Problem
from vmijax._model.arrays import Array

_MOST_ROUNDS = 200
_MOST_IDLE = 5
_BRISK = 0.25
"""The Fisher matrix is costly, and is kept while each step leaves less than this of the fall."""
_WELL = 20.0
"""The fall of the objective that is left at a start well within the bounds."""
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
    """Turn the gradient into the Newton step, projected onto the bounds in the Fisher metric."""

    def update(gradient: Array, state: Any, params: Array, *, newton: Any, **_: Any) -> Any:
        return newton(gradient).step, state

    return optax.GradientTransformationExtraArgs(optax.init_empty_state, update)


def scale_by_backtracking() -> optax.GradientTransformationExtraArgs:
    """Shorten a step until the value falls; the state is its length. It needs no compiling."""

    def update(
        step: Array, state: Any, params: Array, *, value: float, value_fn: Any, **_: Any
    ) -> Any:
        for length in 0.4 ** np.arange(16):
            if value_fn(params + length * step) < value:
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
    multipliers = None
    if problem.positivity != "none" or np.any(Inequalities.of(problem).slack(problem.start) <= 0):
        if fisher is None:
            fisher = replace(problem, positivity="none").first.misfit_curvature()
        start, _, multipliers = well_within(problem, fisher)
        problem = replace(problem, start=start)
    local = LocalModel(problem, fisher, multipliers)
    advance = _GaussNewton(problem) if optimiser is None else OptaxDriver(optimiser)
    steps, idle = 0, 0
    while steps < max_steps and idle < _MOST_IDLE:
        value, gain = local.value(local.point.x), local.newton.gain
        # An optimiser that was asked for is tried, although the start may be good enough.
        if gain < tolerance and (steps or optimiser is None):
            break
        x, taken = advance(local, max_steps - steps)
        local.move(x)
        if local.newton.gain > max(_BRISK * gain, tolerance) and local.is_stale:
            local.refresh()
        steps += taken
        idle = 0 if local.value(x) < value - 1e-3 * min(gain, 1.0) else idle + 1
    converged = bool(local.newton.gain < tolerance)
    return Optimum(local.point, local, converged, steps, idle == _MOST_IDLE and not converged)


def well_within(problem: Problem, fisher: np.ndarray) -> NewtonStep:
    """The linear solution, well within the bounds, as a step from zero.

    Beyond them Poisson's law is no guide.
    """
    point = replace(problem, positivity="none").first
    curvature = fisher + point.prior_curvature()
    newton = newton_step(curvature, Inequalities.of(problem), point.x, point.gradient, _WELL)
    return newton._replace(step=point.x + newton.step)


class _GaussNewton:
    """Steps that overshoot are shortened, and the next is damped as Levenberg and Marquardt do."""

    def __init__(self, problem: Problem) -> None:
        self._damping = _FIRST_DAMPING if problem.model_values else 0.0
        self._scale = np.zeros(len(problem.start))

    def __call__(self, local: LocalModel, most: int) -> tuple[np.ndarray, int]:
        x, problem = local.point.x, local.problem

        def newton(gradient: np.ndarray) -> NewtonStep:
            if not self._damping:
                return local.newton
            return local.step(local.curvature + self._damping * self._damper(local), gradient)

        extra = {"newton": newton, "value": local.value(x)}
        gradient = local.point.gradient
        update: Any = _NEWTON.update(gradient, _NEWTON.init(x), x, value_fn=local.value, **extra)
        step, (_, length) = update
        if problem.model_values:
            self._damping *= 0.2 if length == 1 else 5 / max(length, 1e-3)
        elif problem.penalty is not None and length < 1:
            self._damping = min(4 * self._damping, 4.0) or 1.0
        else:
            self._damping = self._damping / 4 * (self._damping > 1e-3)
        return x + step, 1

    def _damper(self, local: LocalModel) -> np.ndarray:
        problem = local.problem
        if problem.penalty is not None:
            return problem.reduced(problem.penalty.mean_curvature(local.point.vector))
        # A value that has ceased to matter keeps the scale it had, and so cannot run away.
        first = len(problem.start) - problem.model_values
        own = np.diag(local.laplace.curvature(first))
        self._scale[first:] = np.maximum(self._scale[first:] / 2, own)
        return np.diag(self._scale)
