"""Minus the log-posterior of a list of measurements, as a pure function of the flat parameters.

JAX can trace it, for any optimiser. Newton's steps use its gradient and curvature in NumPy, which
need no compiling; tests tie both to autodiff.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import jax
import numpy as np

from vmijax._data.likelihood import Likelihood
from vmijax._data.measurement import Measurement
from vmijax._model.arrays import Array, namespace
from vmijax._model.layout import Layout
from vmijax._model.parameters import Parameters


class Smooth(Protocol):
    """A pytree, so that its arrays are arguments of a compiled program and not constants in it."""

    def __call__(self, vector: Array) -> Array: ...

    def expand(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, and a curvature that is nowhere negative."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Penalty:
    """A quadratic form, plus any regularisers times their strengths."""

    layout: Layout
    precision: Array
    scale: Array
    strengths: Array = field(default_factory=lambda: np.zeros(0))
    functions: tuple[Callable[[Parameters], Array], ...] = field(
        default=(), metadata={"static": True}
    )

    def __call__(self, vector: Array) -> Array:
        quadratic = 0.5 * vector @ self.precision @ vector
        return quadratic + _value(self, vector) if self.functions else quadratic

    def regularisers(self, vector: Array) -> Array:
        parameters = self.layout.unravel(vector, self.scale)
        values = (self.strengths[i] * f(parameters) for i, f in enumerate(self.functions))
        return sum(values, namespace(vector).zeros(()))

    def expand(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not self.functions:
            return self.precision @ vector, self.precision.copy()
        gradient, hessian = map(np.array, _derivatives(self, vector))
        try:
            np.linalg.cholesky(hessian + (1e-9 * hessian.max() + 1e-300) * np.eye(len(vector)))
        except np.linalg.LinAlgError:
            values, vectors = np.linalg.eigh(hessian)
            hessian = (vectors * np.maximum(values, 0.0)) @ vectors.T
        return self.precision @ vector + gradient, self.precision + hessian


_value = jax.jit(Penalty.regularisers)


@jax.jit
def _derivatives(penalty: Penalty, vector: Array) -> tuple[Array, Array]:
    return jax.grad(penalty.regularisers)(vector), jax.hessian(penalty.regularisers)(vector)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Objective:
    """The misfits and the penalty, with derivatives along the named `blocks`."""

    measurements: tuple[Measurement, ...]
    likelihoods: tuple[Likelihood, ...]
    penalty: Penalty
    blocks: tuple[str, ...] = field(metadata={"static": True})

    def __call__(self, vector: Array) -> Array:
        pairs = zip(self.likelihoods, self._means(vector), strict=True)
        return sum(likelihood.misfit(mean) for likelihood, mean in pairs) + self.penalty(vector)

    def expand(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gradient, curvature = self.penalty.expand(vector)
        for measurement, likelihood, mean in zip(
            self.measurements, self.likelihoods, self._means(vector), strict=True
        ):
            jacobian, places = measurement.linearise(self.penalty.layout, vector, self.blocks)
            gradient[places] += jacobian.pull_back(likelihood.slope(mean)[None])[0]
            add_at(curvature, places, jacobian.normal(likelihood.curvature(mean)))
        return gradient, curvature

    def _means(self, vector: Array) -> list[Array]:
        parameters = self.penalty.layout.unravel(vector)
        return [each.mean(each.arrangement.cloud(parameters)) for each in self.measurements]


def add_at(whole: np.ndarray, places: np.ndarray, part: np.ndarray) -> None:
    """whole[places, places] += part, by runs of neighbouring places, which is far quicker."""
    edges = [0, *(np.flatnonzero(np.diff(places) != 1) + 1), len(places)]
    runs = [
        (slice(start, stop), slice(places[start], places[stop - 1] + 1))
        for start, stop in itertools.pairwise(edges)
    ]
    for rows, whole_rows in runs:
        for columns, whole_columns in runs:
            whole[whole_rows, whole_columns] += part[rows, columns]
