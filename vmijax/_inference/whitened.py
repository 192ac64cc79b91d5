"""Any optax optimiser, run in coordinates in which the problem is round and of unit size.

First-order optimisers crawl on the coefficients themselves. Here the curvature is the identity and
the optimum lies about 1 away, so ordinary learning rates work whatever the image.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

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


@functools.partial(jax.jit, static_argnames="optimiser")
def descend(
    optimiser: optax.GradientTransformation,
    objective: Callable[[Array], Array],
    floor: DetectionFloor | None,
    coordinates: Coordinates,
    unit: Array,
    goal: Array,
    steps: Array,
) -> Round:
    """Step until the objective is below `goal`. A step of 1 covers `unit` error bars."""
    optimiser = optax.with_extra_args_support(optimiser)

    def loss(u: Array) -> Array:
        vector = coordinates(unit * u)
        return (objective(vector) + (0.0 if floor is None else floor(vector)) - goal) / unit**2

    def step(carry: tuple) -> tuple:
        u, state, lowest, (best, best_step, count) = carry
        value, gradient = jax.value_and_grad(loss)(u)
        best, best_step = optax.tree.where(value < lowest, (u, count), (best, best_step))
        update, state = optimiser.update(
            gradient, state, u, value=value, grad=gradient, value_fn=loss
        )
        progress = Round(best, best_step, count + 1)
        return optax.apply_updates(u, update), state, jnp.fmin(value, lowest), progress

    def unfinished(carry: tuple) -> Array:
        *_, lowest, progress = carry
        return (progress.steps < steps) & ((lowest > 0) | (progress.steps < 2))

    start = jnp.zeros(coordinates.axes.shape[1])
    first = (start, optimiser.init(start), jnp.inf, Round(start, 0, 0))
    *_, last = jax.lax.while_loop(unfinished, step, first)
    return last._replace(best=coordinates(unit * last.best))
