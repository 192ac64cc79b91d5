"""What an image's symmetry says of the detector: contrasts between cells that should be alike.

A cell and its mirror images are twins. The fit can follow whatever twins share, be it the sample's
or the detector's, so only their differences are kept.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from vmijax._data.measurement import Measurement
from vmijax._model.renderer import Cloud
from vmijax._model.terms import HIGHEST_RIPPLE

_STRIPS = 16
"""The most annuli of one cell that are told apart."""
_FEW = 4
"""Counts, with fewer of which a cell's noise is far from normal."""
_MOST_DISTORTION = 0.01
"""Of the radius. A larger one is no longer linear."""
FAINT = 0.2
"""Of the level at which the typical ion lands."""


@dataclass(frozen=True, eq=False)
class MirrorCells:
    """Polar cells of one image, in each of which the data exceed the signal by some fraction.

    Attributes:
        index: The cell of each slot. Cell 4 q + i is the mirror image of cell 4 q in quadrant i.
        weights: Turn an image in tiles, summed over a cell, into a fraction of the signal there.
        variance: Of that fraction; infinite in a cell that tells nothing.
        pixels: How many it holds.
        information: The cell's own chi^2 for a fraction of 1.
        signal: In tiles.
        odd, sines: As the image's harmonics; they decide which cells are twins.
        nuisances: Patterns [cell, pattern] that may be there too, with standard normal amplitudes.
    """

    index: np.ndarray
    weights: np.ndarray
    variance: np.ndarray
    pixels: np.ndarray
    information: np.ndarray
    signal: np.ndarray
    odd: bool
    sines: bool
    nuisances: np.ndarray

    @classmethod
    def of(
        cls, measurement: Measurement, mean: np.ndarray, size: float, signal: np.ndarray
    ) -> "MirrorCells":
        """Cells about `size` pixels on a side, for a fit whose image is `mean`."""
        y, z = measurement.coordinates
        band = (measurement.annuli.radius / size).astype(int)
        sectors = np.rint(np.pi / 2 * (np.arange(band.max() + 1) + 0.5)).astype(int)
        turn = np.arctan2(np.abs(y), np.abs(z)) * (2 / np.pi - 1e-12)
        within = (np.cumsum(sectors) - sectors)[band] + (turn * sectors[band]).astype(int)
        index, count = 4 * within + 2 * (z < 0) + (y < 0), 4 * sectors.sum()
        # A central spot is narrower than its pixels, and so lopsided on any detector.
        weights = measurement.weights(mean) * np.maximum(signal, 0.0) * (band > 0)
        pixels, information, scatter = (
            np.bincount(index.ravel(), values.ravel(), count)
            for values in (
                measurement.live,
                weights * signal,
                weights**2 * measurement.variance(mean),
            )
        )
        telling = (information > _FEW) & (scatter > 0)
        scale = telling / np.where(telling, information, 1.0)
        variance = np.where(telling, scatter * scale**2, np.inf)
        symmetry = measurement.annuli.harmonics.odd, measurement.annuli.harmonics.sines
        nothing = np.zeros((count, 0))
        return cls(
            index, weights * scale[index], variance, pixels, information, signal, *symmetry, nothing
        )

    def beside_distortion(self, measurement: Measurement, cloud: Cloud) -> "MirrorCells":
        """Allow for ions that a distortion moves from cell to cell.

        Unlike a smooth efficiency, it shows in the radial profile within a cell.
        """
        mean, magnified = (
            self.signal + measurement.background,
            measurement.magnification_slope(cloud),
        )
        strip = (self.index * _STRIPS + measurement.annuli.annulus[:, None] % _STRIPS).ravel()

        def profiles(image: np.ndarray) -> np.ndarray:
            sums = np.bincount(strip, image.ravel(), _STRIPS * len(self.variance))
            return sums.reshape(-1, _STRIPS)

        weights = measurement.weights(mean)
        spread = np.sqrt(profiles(measurement.live / np.maximum(weights, 1e-300))) + 1e-150
        level, excess, moved = (
            profiles(self.signal),
            measurement.data - mean,
            self.fractions(magnified),
        )
        left = (profiles(excess) - level * self.fractions(excess)[:, None]) / spread
        slope = (profiles(magnified) - level * moved[:, None]) / spread
        live = np.isfinite(self.variance)

        score, information = (np.sum(slope * each, axis=1) * live for each in (left, slope))
        square = np.sum(score**2 - information) / (np.sum(information**2) + 1e-300)
        distortion = min(np.sqrt(max(square, 0.0)), _MOST_DISTORTION)
        y, z = (self.fractions(self.signal * line) for line in measurement.coordinates)
        orders = np.arange(1, HIGHEST_RIPPLE + 1)
        phases = np.outer(np.arctan2(y, z), orders)
        ripples = distortion * moved[:, None] * np.hstack([np.cos(phases), np.sin(phases)])

        # A shift as large as a ring's width is no longer linear, and blurs the cell's own level.
        freedom = np.count_nonzero(left, axis=1)
        chi2 = np.sum(left**2, axis=1) - score**2 / (information + 1e-300)
        misfit = np.maximum(chi2 - freedom - 4 * np.sqrt(2 * freedom), 0.0)
        blurred = misfit / np.maximum(self.information, _FEW)
        variance = self.variance + blurred + (distortion * moved / 2) ** 2
        return replace(self.beside(ripples), variance=variance)

    def sums(self, image: np.ndarray) -> np.ndarray:
        return np.bincount(self.index.ravel(), image.ravel(), len(self.variance))

    def fractions(self, image: np.ndarray) -> np.ndarray:
        """An image in tiles, as a fraction of the signal in each cell."""
        return self.sums(self.weights * image)

    def beside(self, patterns: np.ndarray) -> "MirrorCells":
        return replace(self, nuisances=np.hstack([self.nuisances, patterns]))

    def without(self, cells: np.ndarray) -> "MirrorCells":
        return replace(self, variance=np.where(cells, np.inf, self.variance))

    @functools.cached_property
    def ions(self) -> np.ndarray:
        """The signal in each cell that tells anything."""
        return np.isfinite(self.variance) * np.maximum(self.sums(self.signal), 0.0)

    @property
    def faint(self) -> np.ndarray:
        """The cells that tell something, though they and their mirror images have little signal."""
        ions, pixels = (
            a.reshape(-1, 4).sum(axis=1) for a in (self.ions, self.pixels * (self.ions > 0))
        )
        level = ions / np.maximum(pixels, 1)
        typical = level @ ions / max(ions.sum(), 1e-300)
        return np.repeat(level < FAINT * typical, 4) & (self.ions > 0)

    def twins(self, values: np.ndarray) -> np.ndarray:
        """From [cell, ...] to [family, member, ...]. The model cannot make members unequal."""
        members = (1 if self.sines else 2) * (1 if self.odd else 2)
        if self.sines and not self.odd:
            values = values[np.arange(len(values)).reshape(-1, 4)[:, [0, 3, 1, 2]].ravel()]
        return values.reshape(len(values) // members, members, *values.shape[1:])

    def contrasts(self, values: np.ndarray, grain: float = 0.0) -> np.ndarray:
        """Independent differences of unit variance between twins, from values [cell, column].

        Each cell has the variance `grain` beside its noise.
        """
        weight = 1 / self.twins(self.variance + grain)
        # Each member is set against the weighted mean of those before it.
        own, total = weight[:, 1:], np.cumsum(weight, axis=1)[:, :-1]
        live, size = (total > 0) & (own > 0), weight.shape[1]
        total = np.where(live, total, 1.0)
        before = np.tri(size - 1, size) * weight[:, None] / total[..., None]
        steps = np.sqrt(own * total / (own + total))[..., None] * (np.eye(size)[1:] - before)
        nuisances, contrasts = ((steps @ self.twins(a))[live] for a in (self.nuisances, values))
        if not nuisances.size:
            return contrasts
        # Whiten by (1 + N N^T)^(-1/2), for the nuisances N.
        squares, axes = np.linalg.eigh(nuisances.T @ nuisances)
        directions, spread = nuisances @ axes, np.sqrt(1 + np.abs(squares))
        contrasts -= directions / (spread * (1 + spread)) @ (directions.T @ contrasts)
        return contrasts

    def shared(self, values: np.ndarray) -> np.ndarray:
        """What twins share of values [cell, column], for each family that tells anything."""
        weight = 1 / self.twins(self.variance)
        live = weight.any(axis=1)
        shares = weight[live] / weight[live].sum(axis=1, keepdims=True)
        return np.einsum("fm,fmc->fc", shares, self.twins(values)[live])
