"""The misfit of a model image: minus the log-likelihood, up to a constant."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from vmijax._model.arrays import Array, namespace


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

    def weights(self, mean: np.ndarray) -> np.ndarray:
        """The expected curvature of the misfit in each pixel."""
        return self.weight

    def curvature(self, mean: np.ndarray) -> np.ndarray:
        """The curvature for these very data."""
        return self.weight


@dataclass(frozen=True, eq=False)
class Poisson:
    """Counts, times a unit of 1 / `weight`.

    Below a mean of `floor` the misfit continues as a parabola. The score stays unbiased, a stray
    count in an empty region has a finite gradient, and a mean below zero is defined.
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
        return self.weights(mean) * (mean - self.data)

    def weights(self, mean: np.ndarray) -> np.ndarray:
        return self.weight / np.maximum(mean, self.floor)

    def curvature(self, mean: np.ndarray) -> np.ndarray:
        ratio = np.where(mean > self.floor, self.data / np.maximum(mean, self.floor), 1.0)
        # A little of the expectation keeps it positive where there are no counts.
        return self.weights(mean) * (0.85 * ratio + 0.15)


Likelihood: TypeAlias = Gaussian | Poisson
