"""A sum of regularisers, each any JAX function of the parameters, with derivatives by autodiff."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from vmijax._model.arrays import Array
from vmijax._model.layout import Layout
from vmijax._model.parameters import Parameters

_Functions = tuple[Callable[[Parameters], Array], ...]
_KEPT = 8
"""Compiled penalties. Each holds a hundred of the memory maps that a process may have."""
_TOWARDS_ZERO = np.append(0.3 ** np.arange(6), 0.0)


@dataclass(frozen=True, eq=False)
class Penalty:
    layout: Layout
    scale: Array
    strengths: Array
    functions: _Functions

    def __call__(self, vector: Array) -> Array:
        return _weighted(self.layout, self.functions, vector, self.scale, self.strengths)

    def value_and_gradient(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self._programs[0](vector, self.scale, self.strengths)
        return float(value), np.asarray(gradient)

    def curvature(self, vector: np.ndarray) -> np.ndarray:
        """The Hessian, without any negative curvature."""
        return _convex(self._hessian(vector))

    def mean_curvature(self, vector: np.ndarray) -> np.ndarray:
        """That between zero and `vector`.

        A rounded |x| is all but straight at most x, so Newton's step overshoots its bend by far.
        This curvature is 1 / |x|, that of the parabola which lies above it.
        """
        spans = -np.diff(_TOWARDS_ZERO)
        middles = _TOWARDS_ZERO[1:] + 0.35 * spans
        hessians = (np.nan_to_num(self._hessian(t * vector), posinf=0, neginf=0) for t in middles)
        return _convex(sum(span * each for span, each in zip(spans, hessians, strict=True)))

    @property
    def _programs(self) -> tuple[Any, Any]:
        return _programs_of(self.layout, self.functions)

    def _hessian(self, vector: np.ndarray) -> np.ndarray:
        return np.array(self._programs[1](vector, self.scale, self.strengths))


def _weighted(
    layout: Layout, functions: _Functions, vector: Array, scale: Array, strengths: Array
) -> Array:
    parameters = layout.unravel(vector, scale)
    return sum(strengths[i] * function(parameters) for i, function in enumerate(functions))


@dataclass(frozen=True)
class _Program:
    """A function, known by the text of what it computes."""

    text: str
    function: Callable[..., Array] = field(compare=False)


@functools.lru_cache(maxsize=_KEPT)
def _derivatives(program: _Program) -> tuple[Any, Any]:
    """JAX frees what it compiled when these are dropped."""
    return jax.jit(jax.value_and_grad(program.function)), jax.jit(jax.hessian(program.function))


@functools.lru_cache(maxsize=_KEPT)
def _programs_of(layout: Layout, functions: _Functions) -> tuple[Any, Any]:
    """A loop of fits makes new functions that do the same, and must not compile each."""
    function = functools.partial(_weighted, layout, functions)
    lowered = jax.jit(function).lower(np.zeros(layout.size), 1.0, np.zeros(len(functions)))
    return _derivatives(_Program(lowered.as_text(), function))


def _convex(hessian: Array) -> np.ndarray:
    try:
        np.linalg.cholesky(hessian + (1e-9 * hessian.max() + 1e-300) * np.eye(len(hessian)))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(hessian)
        return (vectors * np.maximum(values, 0.0)) @ vectors.T
    return hessian
