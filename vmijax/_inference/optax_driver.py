"""Any optax optimiser, run in coordinates in which the problem is round and of unit size.

First-order optimisers crawl on the parameters themselves. Here the curvature is the identity and
the optimum lies about 1 away, so ordinary learning rates work whatever the image. No loop is
compiled: that would take longer than running it, and keep a program for each optimiser.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import sparse, special

from vmijax._errors import InputError
from vmijax._inference.constraints import node_values
from vmijax._inference.laplace import Laplace
from vmijax._inference.local_model import TOLERANCE, LocalModel
from vmijax._inference.problem import congruence
from vmijax._model.arrays import Array

STEPS_A_ROUND = 60
_BEND = 0.01
"""The width of the softplus's bend, in error bars."""


class OptaxDriver:
    """Takes one round of steps at each call, in coordinates that are made afresh."""

    def __init__(self, optimiser: optax.GradientTransformation) -> None:
        self._optimiser = optax.with_extra_args_support(optimiser)
        self._stride, self._state = 1.0, None

    def __call__(self, local: LocalModel, most: int) -> tuple[np.ndarray, int]:
        """The best x of at most so many steps, and their number."""
        gain, value, coordinates = local.newton.gain, local.value(local.point.x), _Whitening(local)
        unit = self._stride * np.sqrt(2 * max(gain, TOLERANCE))  # error bars in a step of 1
        goal, count = value - 0.95 * gain + TOLERANCE / 2, min(STEPS_A_ROUND, most)

        @functools.lru_cache(maxsize=2)
        def loss(key: bytes) -> tuple[float, np.ndarray]:
            x, pull_back = coordinates(unit * np.frombuffer(key))
            with jax.disable_jit(False), np.errstate(all="ignore"):  # a step may go anywhere
                if not np.isfinite(excess := local.value(x) - goal):
                    return np.inf, np.zeros_like(x)
                gradient = local.at(x).gradient + local.inequalities.cost_gradient(x)
                return excess / unit**2, pull_back(gradient) / unit

        try:
            trail = self._descend(
                lambda u: loss(np.asarray(u).tobytes()), len(local.point.x), count
            )
        except InputError:
            raise
        except (AttributeError, TypeError, ValueError) as error:
            raise InputError(
                f"The optimiser cannot run on one flat array of parameters ({error}). Give one "
                "that needs only the gradient, the value or the function, such as optax.adam(0.05)."
            ) from error
        best = int(np.argmin([lost for lost, _ in trail]))
        x, _ = coordinates(unit * np.asarray(trail[best][1]))
        if local.value(x) > value - gain / 2:
            # Suit the scale to the learning rate: longer if it crawls, shorter if it rattles.
            self._stride *= 3.0 if best >= count - 2 else 0.2
        return x, len(trail)

    def _descend(
        self, loss: Callable[[Array], tuple[float, np.ndarray]], size: int, count: int
    ) -> list[tuple[float, Array]]:
        """The losses and the points that it visits, until one is below zero."""
        u, trail, function = jnp.zeros(size), [], _differentiable(loss)
        state = self._optimiser.init(u)
        state = state if self._state is None else _keeping_time(state, self._state)
        # The loss is computed in NumPy, so a line search must call it with numbers, not tracers.
        with jax.disable_jit():
            for done in range(count):
                value, gradient = loss(u)
                trail.append((value, u))
                if value == np.inf or (done and value < 0):
                    break
                extra: dict[str, Any] = {"value": jnp.asarray(value), "grad": jnp.asarray(gradient)}
                extra |= {"value_fn": function, "obj_fn": _bowl}
                step, state = self._optimiser.update(extra["grad"], state, u, **extra)
                u = optax.apply_updates(u, step)
        self._state = state
        return trail


class _Whitening:
    """Maps u to x, with unit curvature. With positivity, it passes through g at its nodes."""

    def __init__(self, local: LocalModel) -> None:
        problem, inequalities, newton = local.problem, local.inequalities, local.newton
        active, basis = newton.multipliers > 0, problem.layout.basis
        curvature = local.curvature() + inequalities.curvature(active * inequalities.weights)
        self._softplus = problem.positivity == "softplus"
        self._bounded = size = int(np.sum(inequalities.softness == 0))
        blocks = [np.linalg.inv(node_values(basis))] * (size // basis.shape[1])
        self._from_nodes = sparse.block_diag([*blocks, sparse.eye_array(len(curvature) - size)])
        curvature = congruence(self._from_nodes.T.tocsr(), curvature)
        error = 1 / np.sqrt(np.diag(curvature)[:size])
        self._origin, self._bend = local.point.x.copy(), _BEND * error
        nodes = np.maximum(inequalities.slack(local.point.x)[:size], 1e-12 * error)
        self._origin[:size] = nodes
        if self._softplus:
            # A value far down the softplus's tail has no gradient with which to come back.
            nodes = np.where(active[:size], nodes, np.maximum(nodes, self._bend / 10))
            self._origin[:size] = nodes + self._bend * np.log(-np.expm1(-nodes / self._bend))
        # This term brings a value to its active bound in one unit step, and no further.
        curvature[range(size), range(size)] += newton.multipliers[:size] / nodes
        self._laplace, self._first_slope = Laplace(curvature), self._positive(self._origin)[1]

    def __call__(self, u: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """x, and the function that takes a gradient along x to one along u."""
        values, slope = self._positive(self._origin + self._laplace.unwhiten(u) / self._first_slope)
        slope /= self._first_slope
        return self._from_nodes @ values, lambda g: self._laplace.whiten(
            g @ self._from_nodes * slope
        )

    def _positive(self, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With the bounded values made non-negative, and the derivative of each."""
        values, slope, bounded = raw.copy(), np.ones_like(raw), slice(self._bounded)
        if self._softplus:
            scaled = raw[bounded] / self._bend
            values[bounded] = self._bend * np.logaddexp(scaled, 0.0)
            slope[bounded] = special.expit(scaled)
        else:
            values[bounded], slope[bounded] = np.maximum(raw[bounded], 0.0), raw[bounded] >= 0
        return values, slope


def _differentiable(loss: Callable[[Array], tuple[float, np.ndarray]]) -> Callable[..., Array]:
    """As a function that JAX can differentiate once. Line searches hand it all extra arguments."""

    @jax.custom_jvp
    def function(u: Array) -> Array:
        return jnp.asarray(loss(u)[0])

    @function.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = loss(primals[0])
        return jnp.asarray(value), tangents[0] @ gradient

    return lambda u, obj_fn=None: function(u)


def _bowl(u: Array) -> Array:
    """For an optimiser that asks for the Hessian, which is the identity here."""
    return u @ u / 2


def _keeping_time(fresh: Any, earlier: Any) -> Any:
    """A state for new coordinates, in which schedules go on counting.

    Moments and memories start afresh, and so does a count that belongs with them.
    """

    def has_count(node: Any) -> bool:
        return "count" in getattr(node, "_fields", ())

    def merged(new: Any, old: Any) -> Any:
        if not has_count(new) or any(getattr(field, "ndim", 0) for field in new):
            return new
        return type(new)(*map(_keeping_time, new, old))._replace(count=old.count)

    return jax.tree.map(merged, fresh, earlier, is_leaf=has_count)
