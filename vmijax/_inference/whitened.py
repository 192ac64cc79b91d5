"""Any optax optimiser, run in coordinates in which the problem is round and of unit size.

First-order optimisers crawl on the coefficients themselves. Here the curvature is the identity and
the optimum lies about 1 away, so ordinary learning rates work whatever the image.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import linalg, sparse, special

from vmijax._inference.constraints import DetectionFloor, Inequalities, NewtonStep, node_values
from vmijax._model.arrays import Array
from vmijax._model.layout import Layout

STEPS_A_ROUND = 60
_SOFTNESS = 0.01
"""The width of the softplus's bend, in error bars."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Coordinates:
    """Maps u to the flat parameters. With positivity, it passes through g at its nodes."""

    origin: Array
    axes: Array
    softness: Array
    layout: Layout
    positivity: str = field(metadata={"static": True})

    def __call__(self, u: Array) -> Array:
        vector = self.origin + self.axes @ u
        if self.positivity == "none":
            return vector
        raw, rest = jnp.split(vector, [len(self.layout.places("coefficients"))])
        if self.positivity == "softplus":
            nodes = self.softness * jax.nn.softplus(raw / self.softness)
        else:
            nodes = jnp.where(raw >= 0, raw, 0.0)
        to_coefficients = np.linalg.inv(node_values(self.layout.basis)).T
        return jnp.append(nodes.reshape(self.layout.basis.shape) @ to_coefficients, rest)


def whiten(
    layout: Layout,
    free: np.ndarray,
    positivity: str,
    vector: np.ndarray,
    curvature: np.ndarray,
    inequalities: Inequalities,
    newton: NewtonStep,
) -> Coordinates:
    """The coordinates about `vector` in which the curvature is the identity."""
    size = len(layout.places("coefficients")) if positivity != "none" else 0
    pressed = newton.forces > 0
    springs = np.where(
        pressed & (inequalities.give > 0), 1 / np.maximum(inequalities.give, 1e-300), 0
    )
    curvature = curvature + inequalities.stiffness(springs)
    origin, slope, softness = vector.copy(), np.ones_like(vector), np.ones(size)
    if size:
        inverse = np.linalg.inv(node_values(layout.basis))
        blocks = [inverse] * layout.basis.shape[0] + [sparse.eye_array(layout.size - size)]
        from_nodes = sparse.block_diag(blocks, format="csr")
        curvature = from_nodes.T @ curvature @ from_nodes
        error = 1 / np.sqrt(np.diag(curvature)[:size])
        softness = _SOFTNESS * error
        nodes = np.maximum(inequalities.slack(vector)[:size], 1e-12 * error)
        if positivity == "softplus":
            # A value far down the softplus's tail has no gradient with which to come back.
            nodes = np.where(pressed[:size], nodes, np.maximum(nodes, softness / 10))
            origin[:size] = nodes + softness * np.log(-np.expm1(-nodes / softness))
            slope[:size] = special.expit(origin[:size] / softness)
        else:
            origin[:size] = nodes
        # This spring brings a pressed value to its bound in one unit step, and no further.
        curvature[range(size), range(size)] += newton.forces[:size] / nodes

    scale = np.sqrt(np.diag(curvature)[free])
    correlation = curvature[np.ix_(free, free)] / np.outer(scale, scale) + 1e-11 * np.eye(len(free))
    root = linalg.solve_triangular(linalg.cholesky(correlation), np.eye(len(free)))
    axes = np.zeros((len(vector), len(free)))
    axes[free] = root / (scale * slope[free])[:, None]
    return Coordinates(origin, axes, softness, layout, positivity)


class Round(NamedTuple):
    best: Array
    best_step: Array
    steps: Array
    state: Any


@functools.partial(jax.jit, static_argnames="optimiser")
def descend(
    optimiser: optax.GradientTransformationExtraArgs,
    objective: Callable[[Array], Array],
    floor: DetectionFloor | None,
    coordinates: Coordinates,
    unit: Array,
    goal: Array,
    steps: Array,
    earlier: Any,
) -> Round:
    """Step until the objective is below `goal`. A step of 1 covers `unit` error bars.

    `earlier` is the optimiser's state after the round before.
    """

    def loss(u: Array, obj_fn: Any = None) -> Array:
        """Line searches hand on to it every extra argument that they do not know."""
        vector = coordinates(unit * u)
        return (objective(vector) + (0.0 if floor is None else floor(vector)) - goal) / unit**2

    def step(carry: tuple) -> tuple:
        u, lowest, (best, best_step, count, state) = carry
        value, gradient = jax.value_and_grad(loss)(u)
        best, best_step = optax.tree.where(value < lowest, (u, count), (best, best_step))
        extra = {"value": value, "grad": gradient, "value_fn": loss, "obj_fn": loss}
        update, state = optimiser.update(gradient, state, u, **extra)
        progress = Round(best, best_step, count + 1, state)
        return optax.apply_updates(u, update), jnp.fmin(value, lowest), progress

    def unfinished(carry: tuple) -> Array:
        _, lowest, progress = carry
        return (progress.steps < steps) & ((lowest > 0) | (progress.steps < 2))

    start = jnp.zeros(coordinates.axes.shape[1])
    state = _keeping_time(optimiser.init(start), earlier)
    *_, last = jax.lax.while_loop(unfinished, step, (start, jnp.inf, Round(start, 0, 0, state)))
    return last._replace(best=coordinates(unit * last.best))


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
