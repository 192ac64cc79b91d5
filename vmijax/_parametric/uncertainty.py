"""How far a parametric fit may be off: the covariance of its values, and the test of its model."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from vmijax._inference.covariance import Covariance
from vmijax._inference.estimate import OF_THE_PROBE
from vmijax._inference.hidden_modes import pull_back_modes
from vmijax._inference.linear import inverse
from vmijax._parametric.descent import Solution
from vmijax._parametric.linearised import Metric
from vmijax._parametric.profile import round_axes


class Excess(NamedTuple):
    """The chi^2 that more freedom would gain, beside what noise alone would give."""

    chi2: float
    expected: float
    scatter: float

    @classmethod
    def of(cls, score: np.ndarray, variance: np.ndarray, room: np.ndarray) -> "Excess":
        """The score test for freeing some coefficients, each within a prior of width `room`."""
        scaled = variance * np.outer(room, room)
        # The variance is a difference of large sums, and rounding may have left it negative.
        np.einsum("ii->i", scaled)[:] += 1 + 1e-8 * np.abs(scaled).max()
        posterior = inverse(scaled, "gradient")
        seen = np.eye(len(room)) - posterior
        chi2 = (score * room) @ posterior @ (score * room)
        return cls(float(chi2), max(np.trace(seen), 1.0), math.sqrt(2 * max(np.sum(seen**2), 1.0)))

    @property
    def ratio(self) -> float:
        return self.chi2 / self.expected

    @property
    def significant(self) -> bool:
        """Five standard deviations, by Wilson and Hilferty's cube root of a chi^2."""
        spread = self.scatter / (3 * self.expected)
        return bool(self.ratio ** (1 / 3) > 1 - spread**2 + 5 * spread)


class Uncertainty:
    """Of a solution. A `rough` one leaves out the detector's uneven efficiency."""

    def __init__(self, solution: Solution, rough: bool = False) -> None:
        self._profile, self._point, self._expansion, _ = solution
        self._about = self._profile.linearised
        self._efficiency = None if rough else self._about.estimate.efficiency

    def covariance(self, answer: np.ndarray) -> Covariance:
        """Of the values, given the inverse of their curvature.

        It comes from the pixels' own variances. As in the free fit, priors count as data.
        """
        about, nuisance, expansion = self._about, self._profile.nuisance, self._expansion
        moves, response = self._profile.nuisance_for(expansion.cross), expansion.response
        of_probe = abs(nuisance.directions[about.estimate.layout.places(*OF_THE_PROBE)]).sum(0) > 0
        scatters = [
            each.T @ (nuisance.precision @ each)
            for each in (moves * ~of_probe[:, None], moves * of_probe[:, None])
        ]
        scatters[0] += np.diag(self._profile.model.prior[1])
        for image, slopes in zip(about.images, expansion.slopes, strict=True):
            measurement = image.grid.measurement
            weights = image.weights**2 * measurement.variance(image.mean)
            noise = Metric([image], [weights], len(about.vector))
            own, cross = noise.products([slopes])
            scatter = own + response.T @ (cross + noise.normal @ response) + cross.T @ response
            scatters[measurement.arrangement.isotropic] += scatter
        sample, probe = (answer @ scatter @ answer for scatter in scatters)
        detector = answer @ self._hidden_pulls[1]
        return Covariance(sample + probe + detector @ detector.T, probe, detector)

    def leftover(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The data's pull on these places of the vector that nothing can meet, and its variance."""
        expansion, normal = self._expansion, self._about.metric.normal[places]
        axes = round_axes(expansion.curvature)
        cross = (expansion.cross[places] + normal @ expansion.response) @ axes
        root = self._profile.whitened(normal.T)
        on_vector, on_values = self._hidden_pulls
        hidden = on_vector[places] - root.T @ self._profile.whitened(on_vector)
        hidden -= cross @ (axes.T @ on_values)
        variance = normal[:, places] - root.T @ root - cross @ cross.T + hidden @ hidden.T
        return self._point.score[places] + cross @ (expansion.gradient @ axes), variance

    @functools.cached_property
    def _hidden_pulls(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each hidden mode of the efficiency: on the vector, and in all on the values."""
        size, count = self._expansion.cross.shape
        if self._efficiency is None:
            return np.zeros((size, 0)), np.zeros((count, 0))
        pulls = np.zeros((size + count, len(self._efficiency.hidden)))
        for image, slopes in zip(self._about.images, self._expansion.slopes, strict=True):
            measurement = image.grid.measurement
            # One image at a time, since there may be hundreds.
            changes = map(image.grid.signal, np.moveaxis(slopes, -1, 0))
            columns: Any = itertools.chain(image.jacobian.columns, changes)
            jacobian = image.jacobian._replace(columns=columns)
            weighted = image.weights * (image.mean - measurement.background)
            places = np.r_[image.places, size : size + count]
            pulls[places] += pull_back_modes(self._efficiency, measurement, jacobian, weighted).T
        return pulls[:size], pulls[size:] + self._expansion.response.T @ pulls[:size]
