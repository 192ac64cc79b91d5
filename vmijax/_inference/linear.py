"""The linear solvers: a truncated singular value decomposition, and Landweber iteration."""

import numpy as np
from scipy import linalg

_CHECK_EVERY = 50
_STALLED = 1e-8


def truncated_inverse(normal: np.ndarray, cutoff: float) -> np.ndarray:
    """The inverse of A^T A over the singular values of A above `cutoff` times the largest."""
    squares, vectors = np.linalg.eigh(normal)
    kept = squares > cutoff**2 * squares[-1]
    return (vectors[:, kept] / squares[kept]) @ vectors[:, kept].T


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


def landweber_inverse(normal: np.ndarray, kept: np.ndarray, steps: int) -> np.ndarray:
    """What that many steps make of the inverse of A^T A, for the values not `kept` at zero."""
    rate = _rate(normal)
    squares, within = np.linalg.eigh(normal[np.ix_(kept, kept)])
    vectors = np.zeros((len(normal), len(squares)))
    vectors[kept] = within
    relative = np.clip(rate * squares, 1e-300, 1 - 1e-16)
    return (vectors * (-np.expm1(steps * np.log1p(-relative)) * rate / relative)) @ vectors.T


def _rate(normal: np.ndarray) -> float:
    return 1 / linalg.eigvalsh(normal, subset_by_index=[len(normal) - 1] * 2)[0]
