"""The gradient fit: optax steps, preconditioned by the Fisher matrix, until a test of optimality.

The test is how far the local quadratic model can still fall within the bounds. A fall of f leaves
every result within sqrt(2 f) error bars of its value at the optimum.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from vmijax._inference.constraints import Inequalities, NewtonStep, Wall, newton_step
from vmijax._inference.whitened import STEPS_A_ROUND, descend, whiten
from vmijax._model.arrays import Array
from vmijax._model.parameters import Layout

TOLERANCE = 5e-3
_MOST_ROUNDS = 100


@dataclass(frozen=True, eq=False)
class Problem:
    objective: Callable[[Array], Array]
    """A pytree."""
    curvature: Callable[[np.ndarray], np.ndarray]
    layout: Layout
    free: np.ndarray
    positivity: str = "none"

    @property
    def wall(self) -> Wall | None:
        fits_probe = np.isin(self.layout.probe_beta, self.free).any()
        return Wall(self.layout) if fits_probe else None


class Optimum(NamedTuple):
    vector: np.ndarray
    converged: bool
    steps: int
    bounds: Any
    """A sparse matrix: the curvature that stands for the active bounds."""


@jax.jit
def _value_and_gradient(objective: Callable[[Array], Array], vector: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(objective)(vector)


def scale_by_fisher() -> optax.GradientTransformationExtraArgs:
    """Turn the gradient into the Newton step, projected onto the bounds in the Fisher metric."""

    def update(gradient: Array, state: Any, params: Array, *, solve: Any, **_: Any) -> Any:
        return solve(gradient).step, state

    return optax.GradientTransformationExtraArgs(optax.init_empty_state, update)


def scale_by_backtracking() -> optax.GradientTransformationExtraArgs:
    """Shorten a step until the value falls. Unlike optax's own, it compiles no second program."""

    def update(
        step: Array, state: Any, params: Array, *, value: float, value_fn: Any, **_: Any
    ) -> Any:
        for length in 0.4 ** np.arange(16):
            if value_fn(params + length * step) < value:
                return length * step, state
        return np.zeros_like(step), state

    return optax.GradientTransformationExtraArgs(optax.init_empty_state, update)


_NEWTON = optax.chain(scale_by_fisher(), scale_by_backtracking())
_LBFGS = optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(8, decrease_factor=0.4))


def minimise(
    problem: Problem,
    start: np.ndarray,
    optimiser: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
) -> Optimum:
    """Newton steps by default; any other `optimiser` runs in rounds, in whitened coordinates."""
    if optimiser is None and problem.positivity == "softplus":
        optimiser = _LBFGS
    if max_steps is None:
        max_steps = _MOST_ROUNDS * (1 if optimiser is None else STEPS_A_ROUND)
    inequalities = Inequalities.of(problem.layout, problem.positivity != "none", problem.wall)
    local = _LocalModel(replace(problem, objective=jax.device_put(problem.objective)), inequalities)

    vector, steps, stalled, stride = start, 0, 0, 1.0
    if problem.positivity != "none":
        # The linear solution within the bounds.
        vector = vector + local.at(vector).solve(local.gradient).step
    while True:
        value = local.at(vector).value(vector)
        newton = local.solve(local.gradient)
        converged = bool(steps > 0 and newton.gain < TOLERANCE)
        if converged or steps >= max_steps or stalled >= 5:
            break
        if optimiser is None:
            extra = {"solve": local.solve, "value": value, "value_fn": local.value}
            step, _ = _NEWTON.update(local.gradient, _NEWTON.init(vector), vector, **extra)
            vector, steps = vector + step, steps + 1
        else:
            space = problem.layout, problem.free, problem.positivity
            chart = whiten(*space, vector, local.curvature, inequalities, newton)
            unit = stride * np.sqrt(2 * max(newton.gain, TOLERANCE))
            goal = value - 0.95 * newton.gain + TOLERANCE / 2
            count = min(STEPS_A_ROUND, max_steps - steps)
            outcome = descend(
                optimiser, local.problem.objective, problem.wall, chart, unit, goal, count
            )
            vector, steps = np.asarray(outcome.best), steps + int(outcome.steps)
            if local.value(vector) > value - newton.gain / 2:
                # Suit the scale to the learning rate: longer if it crawls, shorter if it rattles.
                stride *= 3.0 if outcome.best_step >= count - 2 else 0.2
        stalled = stalled + 1 if local.value(vector) > value - 1e-3 * newton.gain else 0
    # A value pressed on a bound by the force f is spread exponentially, with a variance of 1 / f^2.
    return Optimum(vector, converged, steps, inequalities.stiffness(newton.forces**2))


class _LocalModel:
    """The objective's value, gradient and curvature, each computed once at each point."""

    def __init__(self, problem: Problem, inequalities: Inequalities) -> None:
        self.problem, self._inequalities = problem, inequalities
        self._evaluated: np.ndarray | None = None
        self._newton: NewtonStep | None = None

    def value(self, vector: np.ndarray) -> float:
        if self._evaluated is None or not np.array_equal(vector, self._evaluated):
            value, gradient = _value_and_gradient(self.problem.objective, vector)
            self._evaluated, self._gradient = vector, np.asarray(gradient)
            self._value = float(value) + self._inequalities.cost(vector)
        return self._value

    def at(self, vector: np.ndarray) -> "_LocalModel":
        self.value(vector)
        self._vector, self.gradient, self._newton = vector, self._gradient, None
        self.curvature = self.problem.curvature(vector)
        return self

    def solve(self, gradient: np.ndarray) -> NewtonStep:
        if self._newton is None or gradient is not self.gradient:
            free = self.problem.free
            self._newton = newton_step(
                self._vector, gradient, self.curvature, free, self._inequalities
            )
        return self._newton
