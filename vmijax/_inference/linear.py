"""The linear solvers: a truncated singular value decomposition, and Landweber iteration."""

from typing import NamedTuple

import numpy as np

_CHECK_EVERY = 50
_STALLED = 1e-8
MAX_ITERATIONS = 20_000


class LinearSolution(NamedTuple):
    values: np.ndarray
    inverse: np.ndarray
    """The regularised inverse of the normal matrix: how `values` answer a change of A^T data."""
    converged: bool
    iterations: int


def truncated_inverse(normal: np.ndarray, cutoff: float) -> np.ndarray:
    """The inverse of A^T A over the singular values of A above `cutoff` times the largest."""
    squares, vectors = np.linalg.eigh(normal)
    kept = squares > cutoff**2 * squares[-1]
    return (vectors[:, kept] / squares[kept]) @ vectors[:, kept].T


def landweber(
    normal: np.ndarray, projected_data: np.ndarray, orders: int, project: bool, iterations: int
) -> LinearSolution:
    """Iterate x += A^T (data - A x) / |A|^2 from zero, for x = C[k, l] with `orders` columns.

    With `project`, each step ends as in the paper: C[k, :] = 0 wherever C[k, 0] < 0. The iteration
    has converged, and stops, once the misfit has ceased to fall.
    """
    squares, vectors = np.linalg.eigh(normal)
    rate = 1 / squares[-1]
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

    kept = values != 0
    if not kept.all():
        squares, within = np.linalg.eigh(normal[np.ix_(kept, kept)])
        vectors = np.zeros((len(values), len(squares)))
        vectors[kept] = within
    relative = np.clip(rate * squares, 1e-300, 1 - 1e-16)
    filtered = -np.expm1(done * np.log1p(-relative)) * rate / relative
    return LinearSolution(values, (vectors * filtered) @ vectors.T, bool(converged), done)
