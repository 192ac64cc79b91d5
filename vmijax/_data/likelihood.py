"""The misfit of a model image: minus the log-likelihood, up to a constant."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from vmijax._model.arrays import Array, namespace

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
    """Counts, times a unit of 1 / `weight`.

    Poisson's law ends at a mean of zero, which a model's ripples pass. So below a mean of `floor`
    the misfit goes on as a parabola. The score stays unbiased, and pushes no mean below zero.
    """

    data: Array
    weight: Array
    floor: Array

    def misfit(self, mean: Array) -> Array:
        xp = namespace(mean, self.data)
        above = xp.where(mean > self.floor, mean, self.floor)
        saturated = xp.maximum(self.data, self.floor)
        poisson = above - saturated - self.data * xp.log(above / saturated)
        parabola = (mean - above) * (mean + above - 2 * self.data) / (2 * self.floor)
        return (self.weight * (poisson + parabola)).sum()

    def slope(self, mean: np.ndarray) -> np.ndarray:
        return self.weight / np.maximum(mean, self.floor) * (mean - self.data)

    def curvature(self, mean: Array) -> Array:
        xp = namespace(mean)
        above = xp.maximum(mean, self.floor)
        ratio = xp.where(mean > self.floor, self.data / above, 1.0)
        return self.weight / above * ((1 - _EXPECTED) * ratio + _EXPECTED)


Likelihood: TypeAlias = Gaussian | Poisson
