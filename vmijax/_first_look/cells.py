"""An image summed over the cells of a polar grid about its centre."""

import math
from dataclasses import dataclass

import numpy as np

from vmijax._data.bins import PolarBins, turns
from vmijax._data.view import View
from vmijax._first_look.blocks import FINE, Blocks

SECTORS = 64


@dataclass(frozen=True, eq=False)
class Cells:
    """Sums over the used pixels: [ring, sector]. Sectors start at the axis and turn as it does.

    The signal is less the view's background.
    """

    signal: np.ndarray
    variance: np.ndarray
    pixels: np.ndarray
    width: float
    """Of a ring."""

    @classmethod
    def of(cls, view: View, sectors: int = SECTORS, blocks: Blocks | None = None) -> "Cells":
        """Rings are as wide as the blocks, which by default are few enough to be quick."""
        frame = view.frame
        if blocks is None:
            blocks = Blocks.of(frame, view.noise).at_most(FINE)
        rows, columns = (
            start + frame.pitch * line
            for start, line in zip(frame.origin, blocks.grid, strict=True)
        )
        used, width = blocks.pixels > 0, blocks.size * frame.pitch
        y, z = (axis[used] for axis in view.detector.coordinates(rows, columns))
        bins = PolarBins.of(np.sqrt(y**2 + z**2) / width, turns(y, z), sectors)
        offset = view.noise.base - view.detector.stray(rows, columns) * frame.pitch**2
        sums = blocks.signal + offset * blocks.pixels, blocks.variance, blocks.pixels
        signal, variance, pixels = (bins.sums(a[used]) for a in sums)
        return cls(signal, variance, pixels, width)

    @property
    def radii(self) -> np.ndarray:
        return (np.arange(len(self.signal)) + 0.5) * self.width

    @property
    def angles(self) -> np.ndarray:
        sectors = self.signal.shape[1]
        return (np.arange(sectors) + 0.5) * (2 * math.pi / sectors)
