"""A measurement's pixels in finer annuli or with more harmonics than its basis needs."""

import math
from dataclasses import dataclass

import numpy as np

from vmijax._data.measurement import Measurement
from vmijax._model.annuli import POWERS, Annuli
from vmijax._model.harmonics import Harmonics

PIXEL_VARIANCE = 1 / 12
"""Of a hit's place within its pixel, along each side. The forward model is taken at the pixels'
middles, so a density must be blurred by this much before it is rendered."""


@dataclass(frozen=True, eq=False)
class Grid:
    """Each annulus of the measurement is `split` into several.

    Images come and go in the measurement's own tiles. Cubics and sums have the shape
    [annulus, power x h, ...].
    """

    measurement: Measurement
    annuli: Annuli
    split: int
    slots: np.ndarray
    """Where each slot's pixel lies in the measurement's tiles."""
    gain: np.ndarray

    @classmethod
    def of(cls, measurement: Measurement, split: int, harmonics: Harmonics) -> "Grid":
        coarse, annuli = measurement.annuli, measurement.annuli
        places = np.arange(coarse.pixel.size).reshape(coarse.pixel.shape)
        image = coarse.scatter(places, measurement.view.frame.values.shape, -1)
        if split > 1 or harmonics != coarse.harmonics:
            extent = coarse.count * coarse.width, coarse.width / split
            annuli = Annuli.sort(*measurement.view.coordinates, image >= 0, *extent, harmonics)
        slots = annuli.gather(image).astype(int)
        gain = measurement.renderer.gain.ravel()[slots] * (annuli.pixel >= 0)
        return cls(measurement, annuli, split, slots, gain)

    @property
    def shape(self) -> tuple[int, int]:
        return self.annuli.count, POWERS * self.annuli.harmonics.count

    def signal(self, cubics: np.ndarray) -> np.ndarray:
        values = self.gain * self.annuli.evaluate(cubics.reshape(len(cubics), POWERS, -1))
        tiles = self.measurement.live
        return np.bincount(self.slots.ravel(), values.ravel(), tiles.size).reshape(tiles.shape)

    def sums(self, image: np.ndarray) -> np.ndarray:
        """The adjoint of `signal`."""
        return self.annuli.sums(self.gain * image.ravel()[self.slots]).reshape(self.shape)

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """The matrices that take cubics to sums(weights x signal(cubics))."""
        return self.annuli.gram(self.gain**2 * weights.ravel()[self.slots])

    def coarsened(self, sums: np.ndarray) -> np.ndarray:
        """The same sums in the measurement's annuli: [image, annulus, power, h]."""
        fine, coarse = self.annuli.harmonics, self.measurement.annuli.harmonics
        waves = coarse.orders // fine.step
        waves = np.r_[waves, len(fine.orders) - 1 + waves[1:]][: coarse.count]
        parts = sums.reshape(-1, self.split * POWERS, fine.count, sums.shape[-1])[:, :, waves]
        joined = _shifted_powers(self.split) @ parts.reshape(*parts.shape[:2], -1)
        return np.moveaxis(joined.reshape(len(parts), POWERS, len(waves), -1), -1, 0)


def _shifted_powers(split: int) -> np.ndarray:
    """Powers of the offset across an annulus, in those across its parts: [power, part x power]."""
    middles = (2 * np.arange(split) + 1) / split - 1
    table = np.zeros((POWERS, split, POWERS))
    for p, q in zip(*np.tril_indices(POWERS), strict=True):
        table[p, :, q] = math.comb(p, q) * middles ** (p - q) / split**q
    return table.reshape(POWERS, -1)
