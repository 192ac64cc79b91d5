"""What an image's symmetry says of the detector: contrasts between cells that should be alike.

A cell and its mirror images are twins. The fit can follow whatever twins share, be it the sample's
or the detector's, so only their differences are kept.
"""

from dataclasses import dataclass, replace

import numpy as np

from vmijax._data.measurement import Measurement


@dataclass(frozen=True, eq=False)
class Cells:
    """Polar cells of one image, in each of which the data exceed the signal by some fraction.

    Attributes:
        index: The cell of each slot. Cell 4 q + i is the mirror image of cell 4 q in quadrant i.
        weights: Turn an image in tiles, summed over a cell, into a fraction of the signal there.
        variance: Of that fraction, by the noise model; infinite in a cell that tells nothing.
        signal: In tiles.
        odd, sines: As the image's harmonics; they decide which cells are twins.
        ignored: Patterns [cell, pattern] of which the contrasts say nothing.
    """

    index: np.ndarray
    weights: np.ndarray
    variance: np.ndarray
    signal: np.ndarray
    odd: bool
    sines: bool
    ignored: np.ndarray

    @classmethod
    def of(cls, measurement: Measurement, mean: np.ndarray, size: float) -> "Cells":
        """Cells about `size` pixels on a side, for a fit whose image is `mean`."""
        (y, z), signal = measurement.coordinates, mean - measurement.background
        band = (measurement.annuli.radius / size).astype(int)
        sectors = np.rint(np.pi / 2 * (np.arange(band.max() + 1) + 0.5)).astype(int)
        turn = np.arctan2(np.abs(y), np.abs(z)) * (2 / np.pi - 1e-12)
        within = (np.cumsum(sectors) - sectors)[band] + (turn * sectors[band]).astype(int)
        index, count = 4 * within + 2 * (z < 0) + (y < 0), 4 * sectors.sum()
        # A central spot is narrower than its pixels, and so lopsided on any detector.
        weights = measurement.likelihood(mean).weights(mean) * np.maximum(signal, 0.0) * (band > 0)
        information, scatter = (
            np.bincount(index.ravel(), values.ravel(), count)
            for values in (weights * signal, weights**2 * measurement.variance(mean))
        )
        # With under a few counts, a cell's noise is far from normal.
        telling = (information > 4) & (scatter > 0)
        scale = telling / np.where(telling, information, 1.0)
        variance = np.where(telling, scatter * scale**2, np.inf)
        harmonics, weights = measurement.annuli.harmonics, weights * scale[index]
        return cls(
            index, weights, variance, signal, harmonics.odd, harmonics.sines, np.zeros((count, 0))
        )

    def sums(self, image: np.ndarray) -> np.ndarray:
        return np.bincount(self.index.ravel(), image.ravel(), len(self.variance))

    def fractions(self, image: np.ndarray) -> np.ndarray:
        """An image in tiles, as a fraction of the signal in each cell."""
        return self.sums(self.weights * image)

    def ignoring(self, patterns: np.ndarray) -> "Cells":
        return replace(self, ignored=np.hstack([self.ignored, patterns]))

    @property
    def twins(self) -> np.ndarray:
        """The cells that the model cannot make unequal: [family, member]."""
        cells = np.arange(len(self.variance)).reshape(-1, 4)
        if self.sines:
            return cells.reshape(-1, 1) if self.odd else cells[:, [0, 3, 1, 2]].reshape(-1, 2)
        return cells.reshape(-1, 2 if self.odd else 4)

    def contrasts(self, values: np.ndarray, grain: float = 0.0) -> np.ndarray:
        """Independent differences of unit variance between twins, from values [cell, column].

        Each cell has the variance `grain` beside its noise.
        """
        weight = 1 / (self.variance + grain)[self.twins]
        members = np.hstack([self.ignored, values])[self.twins]
        total, sums, found = weight[:, 0], weight[:, :1] * members[:, 0], [members[:0, 0]]
        # Each member is set against the weighted mean of those before it.
        for own, member in zip(weight.T[1:], members.swapaxes(0, 1)[1:], strict=True):
            live = (total > 0) & (own > 0)
            spread = np.sqrt(1 / total[live] + 1 / own[live])
            found.append((member[live] - sums[live] / total[live, None]) / spread[:, None])
            total, sums = total + own, sums + own[:, None] * member
        ignored, contrasts = np.hsplit(np.vstack(found), [self.ignored.shape[1]])
        if not ignored.size:
            return contrasts
        directions = np.linalg.qr(ignored)[0]
        return contrasts - directions @ (directions.T @ contrasts)

    def shared(self, values: np.ndarray) -> np.ndarray:
        """What twins share of values [cell, column], for each family that tells anything."""
        weight = 1 / self.variance[self.twins]
        live = weight.any(axis=1)
        shares = weight[live] / weight[live].sum(axis=1, keepdims=True)
        return np.einsum("fm,fmc->fc", shares, values[self.twins[live]])
