"""Minus the log-posterior of a list of measurements, as a pure function of the flat parameters.

JAX can trace it, for any optimiser. Newton's steps use its gradient and curvature in NumPy, which
need no compiling; tests tie both to autodiff.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Protocol

import jax
import numpy as np

from vmijax._data.likelihood import Likelihood
from vmijax._data.measurement import Measurement
from vmijax._model.arrays import Array, namespace
from vmijax._model.layout import Layout
from vmijax._model.parameters import Parameters

_TOWARDS_ZERO = np.append(0.3 ** np.arange(6), 0.0)


class Posterior(Protocol):
    """A misfit plus a penalty. As a pytree, its arrays are arguments of a compiled program."""

    @property
    def penalty(self) -> "Penalty": ...

    def __call__(self, vector: Array) -> Array: ...

    def value_and_gradient(self, vector: np.ndarray) -> tuple[float, np.ndarray]: ...

    def misfit_curvature(self, vector: np.ndarray) -> np.ndarray: ...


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
        return 0.5 * vector @ self.precision @ vector + self.regularisers(vector)

    def regularisers(self, vector: Array) -> Array:
        parameters = self.layout.unravel(vector, self.scale)
        values = (self.strengths[i] * f(parameters) for i, f in enumerate(self.functions))
        return sum(values, namespace(vector).zeros(()))

    def value_and_gradient(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        gradient = self.precision @ vector
        value, slope = _value_and_gradient(self._bare, vector) if self.functions else (0.0, 0.0)
        return vector @ gradient / 2 + float(value), gradient + np.asarray(slope)

    def curvature(self, vector: np.ndarray) -> np.ndarray:
        """The Hessian, with any negative curvature of the regularisers left out."""
        if not self.functions:
            return self.precision
        return self.precision + _convex(np.array(_hessian(self._bare, vector)))

    def mean_curvature(self, vector: np.ndarray) -> np.ndarray:
        """That of the regularisers between zero and `vector`.

        A rounded |x| is all but straight at most x, so Newton's step overshoots its bend by far.
        This curvature is 1 / |x|, that of the parabola which lies above it.
        """
        spans = -np.diff(_TOWARDS_ZERO)
        middles = _TOWARDS_ZERO[1:] + 0.35 * spans
        hessians = (np.asarray(_hessian(self._bare, t * vector)) for t in middles)
        return _convex(
            sum(
                w * np.nan_to_num(h, posinf=0, neginf=0)
                for w, h in zip(spans, hessians, strict=True)
            )
        )

    @property
    def _bare(self) -> "Penalty":
        return replace(self, precision=None)


_value_and_gradient = jax.jit(jax.value_and_grad(Penalty.regularisers, 1))
_hessian = jax.jit(jax.hessian(Penalty.regularisers, 1))


def _convex(hessian: Array) -> np.ndarray:
    try:
        np.linalg.cholesky(hessian + (1e-9 * hessian.max() + 1e-300) * np.eye(len(hessian)))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(hessian)
        return (vectors * np.maximum(values, 0.0)) @ vectors.T
    return hessian


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Objective:
    """The misfits and the penalty, with derivatives along the named `blocks`."""

    measurements: tuple[Measurement, ...]
    likelihoods: tuple[Likelihood, ...]
    penalty: Penalty
    blocks: tuple[str, ...] = field(metadata={"static": True})

    def __call__(self, vector: Array) -> Array:
        misfits = (likelihood.misfit(mean) for _, likelihood, mean in self._at(vector))
        return sum(misfits) + self.penalty(vector)

    def value_and_gradient(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self.penalty.value_and_gradient(vector)
        for measurement, likelihood, mean in self._at(vector):
            jacobian, places = measurement.linearise(self.penalty.layout, vector, self.blocks)
            value += likelihood.misfit(mean)
            gradient[places] += jacobian.pull_back(likelihood.slope(mean)[None])[0]
        return value, gradient

    def misfit_curvature(self, vector: np.ndarray) -> np.ndarray:
        curvature = np.zeros((len(vector),) * 2)
        for measurement, likelihood, mean in self._at(vector):
            jacobian, places = measurement.linearise(self.penalty.layout, vector, self.blocks)
            add_at(curvature, places, jacobian.normal(likelihood.curvature(mean)))
        return curvature

    def _at(self, vector: Array) -> Iterator[tuple[Measurement, Likelihood, Array]]:
        parameters = self.penalty.layout.unravel(vector)
        for each, likelihood in zip(self.measurements, self.likelihoods, strict=True):
            yield each, likelihood, each.mean(each.arrangement.cloud(parameters))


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
