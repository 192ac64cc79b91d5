"""A sum of regularisers, each any JAX function of the parameters, with derivatives by autodiff."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import numpy as np

from vmijax._model.arrays import Array
from vmijax._model.layout import Layout
from vmijax._model.parameters import Parameters

_TOWARDS_ZERO = np.append(0.3 ** np.arange(6), 0.0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Penalty:
    layout: Layout
    scale: Array
    strengths: Array
    functions: tuple[Callable[[Parameters], Array], ...] = field(metadata={"static": True})

    def __call__(self, vector: Array) -> Array:
        parameters = self.layout.unravel(vector, self.scale)
        return sum(self.strengths[i] * f(parameters) for i, f in enumerate(self.functions))

    def value_and_gradient(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _value_and_gradient(self, vector)
        return float(value), np.asarray(gradient)

    def curvature(self, vector: np.ndarray) -> np.ndarray:
        """The Hessian, without any negative curvature."""
        return _convex(np.array(_hessian(self, vector)))

    def mean_curvature(self, vector: np.ndarray) -> np.ndarray:
        """That between zero and `vector`.

        A rounded |x| is all but straight at most x, so Newton's step overshoots its bend by far.
        This curvature is 1 / |x|, that of the parabola which lies above it.
        """
        spans = -np.diff(_TOWARDS_ZERO)
        middles = _TOWARDS_ZERO[1:] + 0.35 * spans
        hessians = (np.nan_to_num(_hessian(self, t * vector), posinf=0, neginf=0) for t in middles)
        return _convex(sum(span * each for span, each in zip(spans, hessians, strict=True)))


_value_and_gradient = jax.jit(jax.value_and_grad(Penalty.__call__, 1))
_hessian = jax.jit(jax.hessian(Penalty.__call__, 1))


def _convex(hessian: Array) -> np.ndarray:
    try:
        np.linalg.cholesky(hessian + (1e-9 * hessian.max() + 1e-300) * np.eye(len(hessian)))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(hessian)
        return (vectors * np.maximum(values, 0.0)) @ vectors.T
    return hessian
