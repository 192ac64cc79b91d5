"""The misfit as a function of a model's values alone, with the nuisance at its best for each."""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from vmijax._inference.linear import column_norms
from vmijax._parametric.linearised import Linearised, Model
from vmijax._parametric.nuisance import Nuisance

SINGULAR = 3e-5
"""Singular values this far below 1, with each value scaled to 1, are lost in rounding."""
_ROUNDING = 1e-11
"""The part of a curvature that its sums may have lost."""


class Point(NamedTuple):
    """The profile at some values.

    Attributes:
        cost: Minus the log-posterior, less the misfit at the point of linearisation.
        vector: The layout's, at its best.
        score: What is left of the data's pull on the vector.
        changes: Of each image's cubics, since that point.
    """

    values: np.ndarray
    cost: float
    vector: np.ndarray
    score: np.ndarray
    changes: list[np.ndarray]


class Expansion(NamedTuple):
    """Its derivatives there.

    Attributes:
        slopes: Of each image's cubics.
        cross: The products of the vector's slopes with the values'.
        response: How the vector gives way to each value.
    """

    gradient: np.ndarray
    curvature: np.ndarray
    slopes: list[np.ndarray]
    cross: np.ndarray
    response: np.ndarray


class Profile:
    def __init__(self, linearised: Linearised, model: Model, nuisance: Nuisance) -> None:
        self.linearised, self.model, self.nuisance = linearised, model, nuisance
        normal, directions = linearised.metric.normal, nuisance.directions
        matrix = directions.T @ (directions.T @ normal).T + nuisance.precision.toarray()
        np.einsum("ii->i", matrix)[:] = (1 + _ROUNDING) * column_norms(matrix) ** 2
        self._factor = linalg.cho_factor(matrix.T, lower=True, check_finite=False)
        self._shift = nuisance.base - linearised.vector
        self._score = linearised.score - normal @ self._shift
        self._offset = -self._shift @ (linearised.score + self._score) / 2

    @property
    def cost_of_nothing(self) -> float:
        """The cost without the model, if the images were linearised without it."""
        return float(self._offset - self._score @ self._solve(self._score) / 2)

    def at(self, values: np.ndarray) -> Point:
        about, (centre, precision) = self.linearised, self.model.prior
        if not self.model.allows(values):
            return Point(values, math.inf, about.vector, about.score, [])
        changes = [
            self.model.cubics(values, image.grid, about.apparatus) - image.cubics
            for image in about.images
        ]
        own, cross = about.metric.products([change[..., None] for change in changes])
        score = self._score - cross[:, 0]
        move = self._solve(score)
        explained = sum(np.vdot(a, b) for a, b in zip(about.sums, changes, strict=True))
        cost = (own.item() - score @ move + precision @ (values - centre) ** 2) / 2
        cost += cross[:, 0] @ self._shift - explained + self._offset
        left = score - about.metric.normal @ move
        return Point(values, cost, self.nuisance.base + move, left, changes)

    def expand(self, point: Point) -> Expansion:
        about, (centre, precision) = self.linearised, self.model.prior
        slopes = [self.model.slopes(point.values, i.grid, about.apparatus) for i in about.images]
        both = [np.dstack(pair) for pair in zip(slopes, point.changes, strict=True)]
        own, cross = about.metric.products(both)
        cross, response = cross[:, :-1], -self._solve(cross[:, :-1])
        gradient = own[-1, :-1] + (point.vector - about.vector) @ cross
        gradient -= sum(np.tensordot(a, b, 2) for a, b in zip(about.sums, slopes, strict=True))
        gradient += precision * (point.values - centre)
        curvature = own[:-1, :-1] + cross.T @ response + np.diag(precision)
        curvature += _ROUNDING * np.diag(np.diag(own)[:-1])
        return Expansion(gradient, (curvature + curvature.T) / 2, slopes, cross, response)

    def nuisance_for(self, score: np.ndarray) -> np.ndarray:
        """The nuisance that answers a pull on the vector."""
        pull = self.nuisance.directions.T @ score
        return linalg.cho_solve(self._factor, pull, check_finite=False)

    def whitened(self, score: np.ndarray) -> np.ndarray:
        """A pull on the vector, as one on a nuisance of unit variance."""
        pull = self.nuisance.directions.T @ score
        return linalg.solve_triangular(self._factor[0], pull, lower=True, check_finite=False)

    def _solve(self, score: np.ndarray) -> np.ndarray:
        return self.nuisance.directions @ self.nuisance_for(score)


def round_axes(curvature: np.ndarray) -> np.ndarray:
    """Columns along which a step of 1 is one error bar; none where there is no curvature."""
    scale = column_norms(curvature)
    squares, vectors = np.linalg.eigh(curvature / np.outer(scale, scale))
    return vectors * (squares > SINGULAR**2) / np.sqrt(np.abs(squares) + 1e-300) / scale[:, None]
