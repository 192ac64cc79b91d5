"""Minimising a profile with a user's optax optimiser.

As in the free fit, it runs in rounds, in coordinates that the curvature has made round, and a step
of 1 covers about the distance to the minimum. So a learning rate needs no units.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

from vmijax._inference.optimise import TOLERANCE
from vmijax._model.arrays import Array
from vmijax._parametric.descent import Solution, gain
from vmijax._parametric.profile import Point, Profile, round_axes

_MOST_ROUNDS = 60
_STEPS_A_ROUND = 15
_MOST_IDLE_ROUNDS = 6


def descend_with(
    optimiser: optax.GradientTransformation, profile: Profile, values: np.ndarray
) -> Solution:
    point, stride, idle = profile.at(values), 1.0, 0
    for done in range(_MOST_ROUNDS + 1):
        expansion = profile.expand(point)
        fall = gain(expansion)
        if fall < TOLERANCE or done == _MOST_ROUNDS or idle == _MOST_IDLE_ROUNDS:
            break
        unit = stride * np.sqrt(2 * fall)
        axes = unit * round_axes(expansion.curvature)
        trail = _round(optimiser, profile, point, axes, unit, goal=point.cost - 0.9 * fall)
        best = int(np.argmin([each.cost for each in trail]))
        if trail[best].cost > point.cost - fall / 2:
            # Suit the scale to the learning rate: longer if it crawls, shorter if it rattles.
            stride *= 3.0 if best == _STEPS_A_ROUND else 0.2
        point, idle = trail[best], 0 if best else idle + 1
    return Solution(profile, point, expansion, fall < TOLERANCE)


def _round(
    optimiser: optax.GradientTransformation,
    profile: Profile,
    start: Point,
    axes: np.ndarray,
    unit: float,
    goal: float,
) -> list[Point]:
    """The points that the optimiser visits, until one is below the `goal`."""
    optimiser, visited = optax.with_extra_args_support(optimiser), {}

    def at(u: Array) -> tuple[Point, float, np.ndarray]:
        if (key := np.asarray(u).tobytes()) not in visited:
            with jax.disable_jit(False):
                point = profile.at(start.values + axes @ np.asarray(u))
                finite = np.isfinite(point.cost)
                gradient = profile.expand(point).gradient if finite else np.zeros(len(axes))
            visited[key] = point, (point.cost - goal) / unit**2, gradient @ axes / unit**2
        return visited[key]

    loss, u = _differentiable(lambda u: at(u)[1:]), jnp.zeros(len(axes))
    trail, state = [start], optimiser.init(u)
    # The profile is computed in NumPy, so a line search must call it with numbers, not tracers.
    with jax.disable_jit():
        while len(trail) <= _STEPS_A_ROUND and goal < trail[-1].cost < np.inf:
            value, gradient = map(jnp.asarray, at(u)[1:])
            extra = {"value": value, "grad": gradient, "value_fn": loss}
            update, state = optimiser.update(gradient, state, u, **extra)
            u = optax.apply_updates(u, update)
            trail.append(at(u)[0])
    return trail


def _differentiable(value_and_gradient: Callable[[Array], tuple]) -> Callable[[Array], Array]:
    @jax.custom_jvp
    def function(u: Array) -> Array:
        return jnp.asarray(value_and_gradient(u)[0])

    @function.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = value_and_gradient(primals[0])
        return jnp.asarray(value), tangents[0] @ gradient

    return function
