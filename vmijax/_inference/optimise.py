"""The gradient fit: optax steps, preconditioned by the Fisher matrix, until a test of optimality.

The test is how far the local quadratic model can still fall within the bounds. A fall of f leaves
every result within sqrt(2 f) error bars of its value at the optimum.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax

from vmijax._errors import InputError
from vmijax._inference.constraints import DetectionFloor, Inequalities, Metric, NewtonStep
from vmijax._inference.objective import Posterior
from vmijax._inference.whitened import STEPS_A_ROUND, descend, whiten
from vmijax._model.arrays import Array
from vmijax._model.layout import Layout

TOLERANCE = 5e-3
_MOST_ROUNDS = 200
_MOST_IDLE = 5
_BRISK = 0.25
"""The Fisher matrix is costly, and is kept while each step leaves less than this of the fall."""


@dataclass(frozen=True, eq=False)
class Problem:
    objective: Posterior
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
    stalled: bool
    """Whether it stopped for lack of progress, which more steps would not mend."""


def scale_by_fisher() -> optax.GradientTransformationExtraArgs:
    """Turn the gradient into the Newton step, projected onto the bounds in the Fisher metric."""

    def update(gradient: Array, state: Any, params: Array, *, metric: Metric, **_: Any) -> Any:
        return metric.step(params, gradient).step, state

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
    start: np.ndarray,
    optimiser: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    tolerance: float = TOLERANCE,
    fisher: np.ndarray | None = None,
) -> Optimum:
    """Newton steps by default; any other `optimiser` runs in rounds, in whitened coordinates.

    `fisher` is the misfit's curvature near the start, if that is known.
    """
    if optimiser is None and problem.positivity == "softplus":
        optimiser = _LBFGS
    if max_steps is None:
        max_steps = _MOST_ROUNDS * (1 if optimiser is None else STEPS_A_ROUND)
    local = _LocalModel(problem, start, fisher)
    advance = _Newton() if optimiser is None else _Rounds(optimiser)
    if problem.positivity != "none":
        local.move(start + local.newton.step)  # the linear solution within the bounds
    steps, idle = 0, 0
    while steps < max_steps and idle < _MOST_IDLE:
        value, gain = local.value(local.vector), local.newton.gain
        # An optimiser that was asked for is tried, although the start may be good enough.
        if gain < tolerance and (steps or optimiser is None):
            break
        vector, taken = advance(local, max_steps - steps)
        local.move(vector)
        if local.newton.gain > max(_BRISK * gain, tolerance) and local.is_stale:
            local.refresh()
        steps += taken
        idle = 0 if local.value(vector) < value - 1e-3 * min(gain, 1.0) else idle + 1
    converged = bool(local.newton.gain < tolerance)
    # A value pressed on a bound by the force f is spread exponentially, with a variance of 1 / f^2.
    bounds = local.inequalities.stiffness(local.newton.forces**2)
    return Optimum(local.vector, converged, steps, bounds, idle == _MOST_IDLE and not converged)


class _LocalModel:
    """The objective about one point, with each costly part computed as seldom as may be."""

    newton: NewtonStep

    def __init__(self, problem: Problem, vector: np.ndarray, fisher: np.ndarray | None) -> None:
        self.problem, self.vector, self.penalty = problem, vector, problem.objective.penalty
        self.inequalities = Inequalities.of(
            problem.layout, problem.positivity != "none", problem.floor
        )
        self._evaluate = functools.lru_cache(maxsize=3)(
            lambda key: problem.objective.value_and_gradient(np.frombuffer(key))
        )
        self.refresh(fisher)

    def value(self, vector: np.ndarray) -> float:
        return self._evaluate(vector.tobytes())[0] + self.inequalities.cost(vector)

    @property
    def gradient(self) -> np.ndarray:
        return self._evaluate(self.vector.tobytes())[1]

    @property
    def is_stale(self) -> bool:
        """Whether the point has moved by more than about an error bar since the last refresh."""
        shift = self.vector - self._taken_at
        return bool(self._borrowed or shift @ self._fisher @ shift > 1)

    def refresh(self, fisher: np.ndarray | None = None) -> None:
        self._taken_at, self._borrowed = self.vector, fisher is not None
        self._fisher = (
            self.problem.objective.misfit_curvature(self.vector) if fisher is None else fisher
        )
        self._factorise()

    def move(self, vector: np.ndarray) -> None:
        self.vector = vector
        if self.penalty.functions:
            self._factorise()
        else:
            self.newton = self.metric.step(vector, self.gradient)

    def _factorise(self) -> None:
        self.curvature = self._fisher + self.penalty.curvature(self.vector)
        self.metric = Metric(self.curvature, self.problem.free, self.inequalities)
        self.newton = self.metric.step(self.vector, self.gradient)


class _Newton:
    """Where a regulariser makes the steps overshoot, they are damped by its mean curvature."""

    def __init__(self) -> None:
        self._damping = 0.0

    def __call__(self, local: _LocalModel, most: int) -> tuple[np.ndarray, int]:
        vector, metric = local.vector, local.metric
        if self._damping:
            damped = local.curvature + self._damping * local.penalty.mean_curvature(vector)
            metric = Metric(damped, local.problem.free, local.inequalities)
        extra = {"metric": metric, "value": local.value(vector), "value_fn": local.value}
        update: Any = _NEWTON.update(local.gradient, _NEWTON.init(vector), vector, **extra)
        step, (_, length) = update
        if local.penalty.functions and length < 1:
            self._damping = min(4 * self._damping, 4.0) or 1.0
        else:
            self._damping = self._damping / 4 * (self._damping > 1e-3)
        return vector + step, 1


class _Rounds:
    def __init__(self, optimiser: optax.GradientTransformation) -> None:
        # JAX knows a compiled function by its identity, and a user's may read what has changed.
        fresh = optax.GradientTransformationExtraArgs(
            optimiser.init, functools.partial(optax.with_extra_args_support(optimiser).update)
        )
        self._optimiser = optimiser if optimiser is _LBFGS else fresh
        self._stride, self._state = 1.0, None

    def __call__(self, local: _LocalModel, most: int) -> tuple[np.ndarray, int]:
        problem, gain, value = local.problem, local.newton.gain, local.value(local.vector)
        space = problem.layout, problem.free, problem.positivity
        coordinates = whiten(
            *space, local.vector, local.curvature, local.inequalities, local.newton
        )
        unit = self._stride * np.sqrt(2 * max(gain, TOLERANCE))
        goal, count = value - 0.95 * gain + TOLERANCE / 2, min(STEPS_A_ROUND, most)
        try:
            if self._state is None:
                self._state = self._optimiser.init(jnp.zeros(len(problem.free)))
            arguments = (
                problem.objective,
                problem.floor,
                coordinates,
                unit,
                goal,
                count,
                self._state,
            )
            outcome = descend(self._optimiser, *arguments)
        except InputError:
            raise
        except (AttributeError, TypeError, ValueError) as error:
            raise InputError(
                f"The optimiser cannot run on one flat array of parameters ({error}). Give one "
                "that needs only the gradient, the value or the function, such as optax.adam(0.05)."
            ) from error
        vector, self._state = np.asarray(outcome.best), outcome.state
        if local.value(vector) > value - gain / 2:
            # Suit the scale to the learning rate: longer if it crawls, shorter if it rattles.
            self._stride *= 3.0 if outcome.best_step >= count - 2 else 0.2
        return vector, int(outcome.steps)
