"""Sums over the cells of a polar grid. No value is resampled, so the noise stays independent."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from vmijax._model.annuli import POWERS


class PolarBins(NamedTuple):
    """The bin of each point, numbered by ring and then by sector."""

    bin: np.ndarray
    shape: tuple[int, int]
    rings: np.ndarray
    """Each point's radius, in rings."""

    @classmethod
    def of(
        cls, rings: np.ndarray, turns: np.ndarray, sectors: int, count: int | None = None
    ) -> "PolarBins":
        """For radii in rings and angles in whole turns. By default, the last ring has a point."""
        sector = np.floor(turns * sectors).astype(np.intp)
        sector -= sector // sectors * sectors  # four times as quick as NumPy's remainder
        return cls.of_sectors(rings, sector, sectors, count)

    @classmethod
    def of_sectors(
        cls, rings: np.ndarray, sector: np.ndarray, sectors: int, count: int | None = None
    ) -> "PolarBins":
        shape = int(rings.max()) + 1 if count is None else count, sectors
        return cls((rings.astype(np.intp) * sectors + sector).ravel(), shape, rings)

    def sums(self, values: np.ndarray | None = None) -> np.ndarray:
        """[ring, sector]. Without values, the number of points."""
        flat = None if values is None else values.ravel()
        return np.bincount(self.bin, flat, self.shape[0] * self.shape[1]).reshape(self.shape)

    def shared_sums(self, values: np.ndarray | None = None) -> np.ndarray:
        """With each point shared between two rings, which hides the lattice of the pixels."""
        share = self.rings - np.floor(self.rings)
        outer = self.sums(share if values is None else values * share)
        sums = np.vstack([self.sums(values) - outer, np.zeros(self.shape[1])])
        sums[1:] += outer
        return sums

    def weighted(self, weights: np.ndarray) -> sparse.csc_array:
        """The matrix [bin, point] that takes weighted sums."""
        shape = self.shape[0] * self.shape[1], len(self.bin)
        return sparse.csc_array((weights.ravel(), self.bin, np.arange(len(self.bin) + 1)), shape)

    def moments(
        self, values: np.ndarray, offset: np.ndarray, waves: np.ndarray, annuli: int
    ) -> np.ndarray:
        """`Annuli.sums` for each bin of each of so many annuli: [annulus, power x h, bin]."""
        waves, by_power = waves.swapaxes(1, 2).reshape(len(self.bin), -1), []
        for _ in range(POWERS):
            by_power.append(self.weighted(values) @ waves)
            values = values * offset
        return np.hstack(by_power).reshape(annuli, -1, POWERS * waves.shape[1]).mT


def turns(y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The angle from the axis, in whole turns."""
    return np.arctan2(y, z) / (2 * np.pi)
