"""The misfit as a function of a model's values alone, with the nuisance at its best for each."""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from vmijax._inference.covariance import Covariance
from vmijax._inference.estimate import OF_THE_PROBE
from vmijax._inference.linear import column_norms, inverse
from vmijax._parametric.linearised import Linearised, Metric, Model
from vmijax._parametric.nuisance import Nuisance

SINGULAR = 3e-5
"""Singular values this far below 1, with each value scaled to 1, are lost in rounding."""
_ROUNDING = 1e-11
"""The part of a curvature that its sums may have lost."""


class Point(NamedTuple):
    """Attributes:
    cost: Minus the log-posterior, less the misfit at the point of linearisation.
    vector: The layout's, at its best.
    score: What is left of the data's pull on the vector.
    """

    values: np.ndarray
    cost: float
    vector: np.ndarray
    score: np.ndarray
    changes: list[np.ndarray]


class Expansion(NamedTuple):
    """Attributes:
    cross: The products of the vector's slopes with the values'.
    response: How the nuisance gives way to each value.
    """

    gradient: np.ndarray
    curvature: np.ndarray
    slopes: list[np.ndarray]
    cross: np.ndarray
    response: np.ndarray


class Excess(NamedTuple):
    """The chi^2 that more freedom would gain, beside what noise alone would give."""

    chi2: float
    expected: float
    scatter: float

    @property
    def significant(self) -> bool:
        """Five standard deviations, by Wilson and Hilferty's cube root of a chi^2."""
        spread = self.scatter / (3 * self.expected)
        return bool(self.ratio ** (1 / 3) > 1 - spread**2 + 5 * spread)

    @property
    def ratio(self) -> float:
        return self.chi2 / self.expected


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

    def covariance(self, expansion: Expansion, cutoff: float = 0.0) -> Covariance:
        """Of the values, from the pixels' own variances. As in the free fit, priors count as data.

        With a `cutoff`, the singular values that lie so far below the largest are left out.
        """
        about, nuisance, response = self.linearised, self.nuisance, expansion.response
        moves = linalg.cho_solve(self._factor, nuisance.directions.T @ expansion.cross)
        of_probe = abs(nuisance.directions[about.estimate.layout.places(*OF_THE_PROBE)]).sum(0) > 0
        scatters = [
            each.T @ (nuisance.precision @ each)
            for each in (moves * ~of_probe[:, None], moves * of_probe[:, None])
        ]
        scatters[0] += np.diag(self.model.prior[1])
        for image, slopes in zip(about.images, expansion.slopes, strict=True):
            measurement = image.grid.measurement
            weights = image.weights**2 * measurement.variance(image.mean)
            noise = Metric([image], [weights], len(about.vector))
            own, cross = noise.products([slopes])
            scatter = own + response.T @ (cross + noise.normal @ response) + cross.T @ response
            scatters[measurement.arrangement.isotropic] += scatter
        answer = inverse(expansion.curvature, "svd" if cutoff else "gradient", cutoff)
        sample, probe = (answer @ scatter @ answer for scatter in scatters)
        return Covariance(sample + probe, probe)

    def leftover(
        self, point: Point, expansion: Expansion, places: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The data's pull on these places of the vector that nothing can meet, and its variance."""
        normal = self.linearised.metric.normal[places]
        axes = round_axes(expansion.curvature)
        cross = (expansion.cross[places] + normal @ expansion.response) @ axes
        coupled = self.nuisance.directions.T @ normal.T
        root = linalg.solve_triangular(self._factor[0], coupled, lower=True, check_finite=False)
        fisher = normal[:, places] - root.T @ root - cross @ cross.T
        return point.score[places] + cross @ (expansion.gradient @ axes), fisher

    def _solve(self, score: np.ndarray) -> np.ndarray:
        """The move of the vector by which the nuisance answers a pull."""
        directions = self.nuisance.directions
        return directions @ linalg.cho_solve(self._factor, directions.T @ score, check_finite=False)


def round_axes(curvature: np.ndarray) -> np.ndarray:
    """Columns along which a step of 1 is one error bar; none where there is no curvature."""
    scale = column_norms(curvature)
    squares, vectors = np.linalg.eigh(curvature / np.outer(scale, scale))
    return vectors * (squares > SINGULAR**2) / np.sqrt(np.abs(squares) + 1e-300) / scale[:, None]


def excess(score: np.ndarray, fisher: np.ndarray, room: np.ndarray) -> Excess:
    """The score test for freeing some coefficients, each within a prior of width `room`."""
    scaled = fisher * np.outer(room, room)
    np.einsum("ii->i", scaled)[:] += 1 + 1e3 * _ROUNDING * np.abs(scaled).max()
    posterior = inverse(scaled, "gradient")
    seen = np.eye(len(room)) - posterior
    chi2 = (score * room) @ posterior @ (score * room)
    return Excess(float(chi2), max(np.trace(seen), 1.0), math.sqrt(2 * max(np.sum(seen**2), 1.0)))
