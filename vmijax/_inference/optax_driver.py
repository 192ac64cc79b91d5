"""Any optax optimiser, run in coordinates in which the problem is round and of unit size.

First-order optimisers crawl on the parameters themselves. Here the curvature is the identity and
the optimum lies about 1 away, so ordinary learning rates work whatever the image. No loop is
compiled: that would take longer than running it, and keep a program for each optimiser.
"""

import functools
import math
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
_STIFFNESS = 10.0


class OptaxDriver:
    """Takes one round of steps at each call, in coordinates that are made afresh."""

    def __init__(self, optimiser: optax.GradientTransformation) -> None:
        self._optimiser = optax.with_extra_args_support(optimiser)
        self._stride, self._state = 1.0, None

    def __call__(self, local: LocalModel, most: int) -> tuple[np.ndarray, int]:
        """The best x of at most so many steps, projected onto the bounds; and their number."""
        gain, coordinates = local.newton.gain, _Whitening(local)
        value = local.value(local.point.x)
        unit = self._stride * np.sqrt(2 * max(gain, TOLERANCE))  # error bars in a step of 1
        goal = value + coordinates.walls(local.point.x)[0] - 0.95 * coordinates.fall + TOLERANCE / 2
        count = min(STEPS_A_ROUND, most)

        @functools.lru_cache(maxsize=2)
        def loss(key: bytes) -> tuple[float, np.ndarray]:
            x, pull_back = coordinates(unit * np.frombuffer(key))
            with jax.disable_jit(False), np.errstate(all="ignore"):  # a step may go anywhere
                cost, slope = coordinates.walls(x)
                if not np.isfinite(excess := local.value(x) + cost - goal):
                    return np.inf, np.zeros_like(x)
                return excess / unit**2, pull_back(local.at(x).gradient + slope) / unit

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
        if np.any(local.inequalities.slack(x) <= 0):
            x = local.point.x + local.step(local.curvature, coordinates.projecting(x)).step
            if local.value(x) > value - gain / 2:  # the quadratic model may have overshot
                shorter = local.point.x + np.outer(0.5 ** np.arange(4), x - local.point.x)
                x = min(shorter, key=local.value)
        if trail[best][0] >= 0 and local.value(x) > value - gain / 2:
            # Suit the scale to the learning rate: longer if it crawls, shorter if it rattles.
            self._stride *= 3.0 if best >= count - 2 else 0.2
        return x if local.value(x) < value else local.point.x, len(trail)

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
    """Maps u to x, with unit curvature. Under softplus, it passes through g at its nodes.

    An optimiser cannot follow thousands of walls. It is given their augmented Lagrangian instead,
    which is smooth, and is least where Newton's step ends.
    """

    def __init__(self, local: LocalModel) -> None:
        self._local, inequalities = local, local.inequalities
        step, gain, multipliers = local.newton[:3]
        x, basis = local.point.x, local.problem.layout.basis
        self._end, self._ahead = x + step, inequalities.slack(x + step)
        self._multipliers = 0 * self._ahead if multipliers is None else multipliers
        # As stiff as the data are, and no more, or the walls would be all that it sees.
        stiffest = _STIFFNESS / inequalities.errors(local.curvature) ** 2
        self._weights = np.minimum(self._multipliers / np.maximum(self._ahead, 1e-150), stiffest)
        curvature = inequalities.added_to(local.curvature, self._weights)
        self.fall = min(step @ curvature @ step / 2, _STIFFNESS * gain)
        self._bounded = size = math.prod(basis.shape) * (local.problem.positivity == "softplus")
        blocks = [np.linalg.inv(node_values(basis))] * (size // basis.shape[1])
        self._from_nodes = sparse.block_diag([*blocks, sparse.eye_array(len(x) - size)])
        curvature = congruence(self._from_nodes.T.tocsr(), curvature)
        nodes = inequalities.slack(x)[:size]
        # A value far down the softplus's tail would have no gradient with which to come back.
        self._bend = np.minimum(_BEND / np.sqrt(np.diag(curvature)[:size]), nodes)
        self._origin = np.append(
            nodes + self._bend * np.log(-np.expm1(-nodes / self._bend)), x[size:]
        )
        self._laplace, self._first_slope = Laplace(curvature), self._positive(self._origin)[1]

    def __call__(self, u: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """x, and the function that takes a gradient along x to one along u."""
        values, slope = self._positive(self._origin + self._laplace.unwhiten(u) / self._first_slope)
        slope /= self._first_slope
        return self._from_nodes @ values, lambda g: self._laplace.whiten(
            g @ self._from_nodes * slope
        )

    def walls(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """What the bounds add to the objective, and its gradient."""
        inequalities = self._local.inequalities
        beyond = inequalities.rows(x - self._end)
        force = self._weights * beyond - self._multipliers
        return beyond @ (force - self._multipliers) / 2, inequalities.pull_back(force, len(x))

    def projecting(self, x: np.ndarray) -> np.ndarray:
        """The gradient at the present point of a model whose least within the bounds is nearest x.

        The walls' forces are in it, so that what they hold stays on them.
        """
        local = self._local
        pressed = local.inequalities.pull_back(self._multipliers, len(x))
        return local.curvature @ (local.point.x - x) + pressed

    def _positive(self, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With the bounded values made positive, and the derivative of each."""
        values, slope, bounded = raw.copy(), np.ones_like(raw), slice(self._bounded)
        scaled = raw[bounded] / self._bend
        values[bounded], slope[bounded] = (
            self._bend * np.logaddexp(scaled, 0),
            special.expit(scaled),
        )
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
