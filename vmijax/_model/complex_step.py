"""Forward-mode derivatives on NumPy arrays, by the complex step: f'(x) = Im f(x + ih) / h.

Nothing is subtracted, so they are exact to rounding. The built-in results take them from the same
functions that JAX differentiates in an observable, and save a second of tracing and compiling.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

_Tree = TypeVar("_Tree")
_STEP = 1e-100


def values_and_jacobians(
    function: Callable[[np.ndarray], _Tree], rows: np.ndarray
) -> tuple[_Tree, _Tree]:
    """For each of rows [row, n]: a pytree of [row, ...], and one of [row, ..., n].

    The function is given [row, direction, n], and must be analytic: it may not take `abs`.
    """
    with np.errstate(all="ignore"):  # a ratio of nothing is NaN, which its caller masks
        stepped = function(rows[:, None] + 1j * _STEP * np.eye(rows.shape[1]))
        return (
            jax.tree.map(lambda leaf: leaf.real[:, 0].copy(), stepped),
            jax.tree.map(lambda leaf: np.moveaxis(leaf.imag, 1, -1) / _STEP, stepped),
        )
