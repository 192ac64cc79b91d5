"""The Gaussian that a quadratic objective stands for: its mean, its covariance and its evidence."""

import copy
import functools
from typing import NamedTuple

import numpy as np
from scipy import linalg

from vmijax._model.fisher import mirrored
from vmijax._threads import LARGE, blas_threads_for

RIDGE = 1e-11
"""The part of a curvature that its sums may have lost to rounding."""


class Laplace:
    """The density exp(score . x - x . H x / 2), held as the factor L of H = L L^T.

    H is the `curvature`: the Fisher matrix plus the prior's precision. It is overwritten.
    """

    def __init__(self, curvature: np.ndarray, score: np.ndarray | None = None) -> None:
        diagonal = np.einsum("ii->i", curvature)
        diagonal += RIDGE * np.where(diagonal > 0, diagonal, 1.0)
        self._root = _cholesky(curvature)
        self._score = np.zeros(len(curvature)) if score is None else score

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """L^-1 values, for a vector or for columns."""
        return self._substituted(values, transposed=False)

    def unwhiten(self, values: np.ndarray) -> np.ndarray:
        """L^-T values: from independent standard normal amplitudes to the parameters."""
        return self._substituted(values, transposed=True)

    def _substituted(self, values: np.ndarray, transposed: bool) -> np.ndarray:
        if not values.size:
            return np.zeros(values.shape)
        many = values[0].size > np.sqrt(len(values))  # a few columns wait for memory, not for cores
        with blas_threads_for(len(values) * many):
            return linalg.lapack.dtrtrs(self._root, values, lower=True, trans=transposed)[0]

    def solve(self, values: np.ndarray) -> np.ndarray:
        return self.unwhiten(self.whiten(values))

    @functools.cached_property
    def mean(self) -> np.ndarray:
        return self.solve(self._score)

    @property
    def gains(self) -> np.ndarray:
        """The chi^2 that each parameter takes away, beyond those before it."""
        return self.whiten(self._score) ** 2

    @property
    def cost(self) -> float:
        """Minus twice the logarithm of the evidence, but for the prior's own log det."""
        return 2 * np.log(np.diag(self._root)).sum() - self.gains.sum()

    def covariance(self, first: int = 0) -> np.ndarray:
        """H^-1, from the parameter `first` on."""
        if first == len(self._root):
            return np.zeros((0, 0))
        with blas_threads_for(len(self._root) - first):
            return mirrored(linalg.lapack.dpotri(self._root[first:, first:], lower=True)[0].T)

    def curvature(self, first: int) -> np.ndarray:
        """Of the parameters from `first` on, with those before them at their best."""
        root = np.tril(self._root[first:, first:])
        return root @ root.T

    def leading(self, count: int) -> "Laplace":
        """Of the first `count` parameters, with the others held at zero."""
        other = copy.copy(self)
        vars(other).pop("mean", None)
        other._root, other._score = (
            np.asfortranarray(self._root[:count, :count]),
            self._score[:count],
        )
        return other


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower factor, in Fortran's order. Its upper triangle may hold anything."""
    if len(matrix) < LARGE:  # NumPy's lets other threads run meanwhile, but makes two copies
        return np.linalg.cholesky(matrix.T, upper=True).T
    with blas_threads_for(len(matrix)):
        return linalg.cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)[0]


class NormalEquations(NamedTuple):
    """A misfit to second order: x . fisher x / 2 - score . x."""

    fisher: np.ndarray
    score: np.ndarray

    def posterior(self, precision: np.ndarray) -> Laplace:
        return Laplace(self.fisher + precision, self.score)

    def marginal(self, places: np.ndarray) -> "NormalEquations":
        """For the parameters at these places, with all the others at their best."""
        rest = np.setdiff1d(np.arange(len(self.score)), places)
        others = Laplace(self.fisher[np.ix_(rest, rest)])
        cross = others.whiten(self.fisher[np.ix_(rest, places)])
        return NormalEquations(
            self.fisher[np.ix_(places, places)] - cross.T @ cross,
            self.score[places] - others.whiten(self.score[rest]) @ cross,
        )

    def along(self, directions: np.ndarray) -> "NormalEquations":
        """For the amplitudes u of x = directions @ u."""
        return NormalEquations(directions.T @ self.fisher @ directions, self.score @ directions)
