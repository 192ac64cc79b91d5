"""The misfit of a model image: minus the log-likelihood, up to a constant."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from vmijax._model.arrays import Array, namespace

_NEXT_TO_NOTHING = 1e-3
"""Of the floor. No fit leaves a count on so low a mean."""
_EXPECTED = 0.15
"""The share of the expected curvature, which keeps it positive where there are no counts."""


@dataclass(frozen=True, eq=False)
class Gaussian:
    """Fixed variances. `weight` is zero in spare slots."""

    data: Array
    weight: Array

    def misfit(self, mean: Array) -> Array:
        return 0.5 * (self.weight * (mean - self.data) ** 2).sum()

    def slope(self, mean: np.ndarray) -> np.ndarray:
        """The misfit's derivative in each pixel."""
        return self.weight * (mean - self.data)

    def curvature(self, mean: np.ndarray) -> np.ndarray:
        """The curvature for these very data."""
        return self.weight


@dataclass(frozen=True, eq=False)
class Poisson:
    """Counts, times a unit of 1 / `weight`, for a model that is kept from being negative.

    Poisson's law ends at a mean of zero, which rounding and a solver's trials do pass. There the
    misfit goes on smoothly, as a parabola with the curvature that a mean of `floor` has.
    """

    data: Array
    weight: Array
    floor: Array

    def misfit(self, mean: Array) -> Array:
        xp, least = namespace(mean, self.data), _NEXT_TO_NOTHING * self.floor
        above = xp.where(mean > least, mean, least)
        below = (mean - above) / least
        logarithm = xp.log(above / xp.maximum(self.data, least)) + below - below**2 / 2
        negative = xp.where(mean < 0, mean, 0.0) ** 2 / (2 * self.floor)
        return (self.weight * (mean - self.data - self.data * logarithm + negative)).sum()

    def slope(self, mean: np.ndarray) -> np.ndarray:
        above = np.maximum(mean, _NEXT_TO_NOTHING * self.floor)
        ratio = self.data / above * (2 - mean / above)
        return self.weight * (1 - ratio + np.minimum(mean, 0.0) / self.floor)

    def curvature(self, mean: np.ndarray) -> np.ndarray:
        xp = namespace(mean)
        observed = self.data / xp.maximum(mean, _NEXT_TO_NOTHING * self.floor) ** 2
        return self.weight * ((1 - _EXPECTED) * observed + _EXPECTED / xp.maximum(mean, self.floor))


@dataclass(frozen=True, eq=False)
class QuasiPoisson(Poisson):
    """The same for a model that may be negative, as one without bounds is in any dark place.

    Poisson's law would push it down there, and so all below a mean of `floor` is the parabola of
    a fixed variance. Its score is unbiased.
    """

    def misfit(self, mean: Array) -> Array:
        xp = namespace(mean, self.data)
        above = xp.where(mean > self.floor, mean, self.floor)
        saturated = xp.maximum(self.data, self.floor)
        poisson = above - saturated - self.data * xp.log(above / saturated)
        parabola = (mean - above) * (mean + above - 2 * self.data) / (2 * self.floor)
        return (self.weight * (poisson + parabola)).sum()

    def slope(self, mean: np.ndarray) -> np.ndarray:
        return self.weight / np.maximum(mean, self.floor) * (mean - self.data)

    def curvature(self, mean: np.ndarray) -> np.ndarray:
        xp = namespace(mean)
        above = xp.maximum(mean, self.floor)
        ratio = xp.where(mean > self.floor, self.data / above, 1.0)
        return self.weight / above * ((1 - _EXPECTED) * ratio + _EXPECTED)


Likelihood: TypeAlias = Gaussian | Poisson
