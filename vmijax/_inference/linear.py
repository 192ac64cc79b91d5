"""The linear solvers: a truncated singular value decomposition, and Landweber iteration."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

_CHECK_EVERY = 50
_STALLED = 1e-8
SINGULAR = 3e-5
"""Singular values this far below 1, with each column scaled to 1, are lost in rounding."""


class LinearMethod(NamedTuple):
    """The SVD, which drops singular values below `cutoff` times the largest, or so many `steps` of
    Landweber's iteration."""

    name: str
    cutoff: float = 0.0
    steps: int = 0

    def inverse(self, normal: np.ndarray, kept: np.ndarray | None = None) -> np.ndarray:
        """What it makes of the inverse of A^T A. The iteration holds what is not `kept` at zero."""
        if self.name == "plain":  # whose cut-off acts on the columns as they are
            return np.linalg.pinv(normal, self.cutoff**2, hermitian=True)
        if self.name == "svd":
            return pseudo_inverse(normal, self.cutoff)
        scale = np.outer(*[column_norms(normal)] * 2)
        return _landweber_inverse(normal / scale, kept, self.steps) / scale


def pseudo_inverse(normal: np.ndarray, cutoff: float = SINGULAR) -> np.ndarray:
    axes = principal_axes(normal, cutoff)
    return axes @ axes.T


def principal_axes(normal: np.ndarray, cutoff: float = SINGULAR) -> np.ndarray:
    """Columns along which a step of 1 is one error bar; none for a small singular value."""
    # Basis images of unit length, so that a cut-off treats every radius alike.
    scale = column_norms(normal)
    squares, vectors = np.linalg.eigh(normal / np.outer(scale, scale))
    large = squares > cutoff**2 * squares[-1]
    return vectors[:, large] / np.sqrt(squares[large]) / scale[:, None]


def column_norms(normal: np.ndarray) -> np.ndarray:
    """The length of each basis image, with a floor for those that no pixel sees."""
    squares = np.diag(normal)
    return np.sqrt(np.where(squares > 0, squares, 1.0))


def landweber(
    normal: np.ndarray, projected_data: np.ndarray, orders: int, project: bool, iterations: int
) -> tuple[np.ndarray, bool, int]:
    """Iterate x += A^T (data - A x) / |A|^2 from zero, for x = C[k, l] with `orders` columns.

    With `project`, each step ends as in the paper: C[k, :] = 0 wherever C[k, 0] < 0. The iteration
    has converged, and stops, once the misfit has ceased to fall. Returns x, whether it converged,
    and the number of steps.
    """
    rate = _rate(normal)
    values, explained, converged, done = np.zeros_like(projected_data), 0.0, False, 0
    while done < iterations and not converged:
        values += rate * (projected_data - normal @ values)
        if project:
            rows = values.reshape(-1, orders)
            rows[rows[:, 0] < 0] = 0.0
        done += 1
        if done % _CHECK_EVERY == 0:
            before, explained = explained, values @ (2 * projected_data - normal @ values)
            converged = explained - before <= _STALLED * abs(explained)
    return values, bool(converged), done


def _landweber_inverse(normal: np.ndarray, kept: Any, steps: int) -> np.ndarray:
    rate = _rate(normal)
    squares, within = np.linalg.eigh(normal[np.ix_(kept, kept)])
    vectors = np.zeros((len(normal), len(squares)))
    vectors[kept] = within
    relative = np.clip(rate * squares, 1e-300, 1 - 1e-16)
    return (vectors * (-np.expm1(steps * np.log1p(-relative)) * rate / relative)) @ vectors.T


def _rate(normal: np.ndarray) -> float:
    return 1 / linalg.eigvalsh(normal, subset_by_index=[len(normal) - 1] * 2)[0]
