"""The gradient fit: optax steps, preconditioned by the Fisher matrix, until a test of optimality.

The test is how far the local quadratic model can still fall within the bounds. A fall of f leaves
every result within sqrt(2 f) error bars of its value at the optimum.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import optax

from vmijax._inference.constraints import DetectionFloor, Inequalities, NewtonStep, newton_step
from vmijax._inference.objective import Smooth
from vmijax._inference.whitened import STEPS_A_ROUND, descend, whiten
from vmijax._model.arrays import Array
from vmijax._model.layout import Layout

TOLERANCE = 5e-3
_MOST_ROUNDS = 100


@dataclass(frozen=True, eq=False)
class Problem:
    objective: Smooth
    layout: Layout
    free: np.ndarray
    positivity: str = "none"

    @property
    def floor(self) -> DetectionFloor | None:
        fits_probe = np.isin(self.layout.places("probe_beta"), self.free).any()
        return DetectionFloor(self.layout) if fits_probe else None


class Optimum(NamedTuple):
    vector: np.ndarray
    converged: bool
    steps: int
    bounds: Any
    """A sparse matrix: the curvature that stands for the active bounds."""


def scale_by_fisher() -> optax.GradientTransformationExtraArgs:
    """Turn the gradient into the Newton step, projected onto the bounds in the Fisher metric."""

    def update(gradient: Array, state: Any, params: Array, *, newton: Any, **_: Any) -> Any:
        return newton.step, state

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
    tolerance: float = TOLERANCE,
) -> Optimum:
    """Newton steps by default; any other `optimiser` runs in rounds, in whitened coordinates."""
    if optimiser is None and problem.positivity == "softplus":
        optimiser = _LBFGS
    if max_steps is None:
        max_steps = _MOST_ROUNDS * (1 if optimiser is None else STEPS_A_ROUND)
    inequalities = Inequalities.of(problem.layout, problem.positivity != "none", problem.floor)

    def value_at(vector: np.ndarray) -> float:
        key = vector.tobytes()
        if key not in values:
            values[key] = float(problem.objective(vector)) + inequalities.cost(vector)
        return values[key]

    def local_model(vector: np.ndarray) -> tuple[np.ndarray, np.ndarray, NewtonStep]:
        gradient, curvature = problem.objective.expand(vector)
        newton = newton_step(vector, gradient, curvature, problem.free, inequalities)
        return gradient, curvature, newton

    values: dict[bytes, float] = {}
    vector, steps, stalled, stride = start, 0, 0, 1.0
    if problem.positivity != "none":
        vector = vector + local_model(vector)[-1].step  # the linear solution within the bounds
    while True:
        value, (gradient, curvature, newton) = value_at(vector), local_model(vector)
        converged = bool(steps > 0 and newton.gain < tolerance)
        if converged or steps >= max_steps or stalled >= 5:
            break
        if optimiser is None:
            extra = {"newton": newton, "value": value, "value_fn": value_at}
            step, _ = _NEWTON.update(gradient, _NEWTON.init(vector), vector, **extra)
            vector, steps = vector + step, steps + 1
        else:
            space = problem.layout, problem.free, problem.positivity
            coordinates = whiten(*space, vector, curvature, inequalities, newton)
            unit = stride * np.sqrt(2 * max(newton.gain, TOLERANCE))
            goal = value - 0.95 * newton.gain + TOLERANCE / 2
            count = min(STEPS_A_ROUND, max_steps - steps)
            outcome = descend(
                optimiser, problem.objective, problem.floor, coordinates, unit, goal, count
            )
            vector, steps = np.asarray(outcome.best), steps + int(outcome.steps)
            if value_at(vector) > value - newton.gain / 2:
                # Suit the scale to the learning rate: longer if it crawls, shorter if it rattles.
                stride *= 3.0 if outcome.best_step >= count - 2 else 0.2
        stalled = stalled + 1 if value_at(vector) > value - 1e-3 * newton.gain else 0
    # A value pressed on a bound by the force f is spread exponentially, with a variance of 1 / f^2.
    return Optimum(vector, converged, steps, inequalities.stiffness(newton.forces**2))
