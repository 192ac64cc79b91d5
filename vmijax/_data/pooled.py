"""A frame's pixels pooled into polar cells, as a measurement of its own.

Mirror images and near neighbours tell the same about the model, so their sum tells nearly as much.
A cell's model is the exact sum of its pixels' models, so pooling adds no bias. A sum of counts is a
count, so the likelihood stays what it was. After one pass over a frame, its fit sees a few thousand
cells, however many pixels it has and however many of them are lit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np
from scipy import ndimage, sparse

from vmijax._data.bins import PolarBins, turns
from vmijax._data.measurement import Measurement
from vmijax._data.view import View
from vmijax._model.annuli import POWERS, Annuli
from vmijax._model.arrays import Array
from vmijax._model.efficiency import Efficiency, waves
from vmijax._model.harmonics import Harmonics
from vmijax._model.renderer import Cloud, Derivatives

_BANDS = POWERS
"""Cells across an annulus. The finest ripple that the basis holds loses 2.5% of its precision."""
_SECTORS_AN_ORDER = 2
"""In a quadrant, for each order of the image. That costs the highest order the same 2.5%."""
_FEWEST_SECTORS = 24


@dataclass(frozen=True, eq=False)
class Cells:
    """What a `Renderer` needs of `Annuli`. Per-cell arrays have the shape (annulus, cell)."""

    table: np.ndarray
    """The mean of offset^power x harmonic in each cell, by gain: [annulus, power x h, cell]."""
    harmonics: Harmonics
    width: float

    @property
    def count(self) -> int:
        return len(self.table)

    @property
    def annulus(self) -> np.ndarray:
        return np.arange(self.count)

    def evaluate(self, cubics: np.ndarray) -> np.ndarray:
        """From [..., annulus, power, h]."""
        flat = cubics.reshape(-1, *self.table.shape[:2]).swapaxes(0, 1)
        return (flat @ self.table).swapaxes(0, 1).reshape(*cubics.shape[:-2], -1)

    def sums_of_many(self, images: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """The adjoint of `evaluate`."""
        sums = (gain * images).swapaxes(0, 1) @ self.table.mT
        return sums.swapaxes(0, 1).reshape(len(images), self.count, POWERS, -1)

    def gram(self, weights: np.ndarray) -> np.ndarray:
        return (self.table * weights[:, None]) @ self.table.mT


@dataclass(frozen=True, eq=False)
class Pooled(Measurement):
    """A measurement whose values are sums over cells. Of its view's frame, only the maps count.

    Attributes:
        pooling: From a flattened image to the cells.
        live: The number of pixels in each cell.
        fine: The same cells as parts of narrower annuli, or with more harmonics, for a model
            that is finer than the basis.
        shared: The derivatives along C, if they are the same for every cloud that it will meet.
    """

    pixels: Measurement = field(kw_only=True)
    pooling: sparse.csr_array = field(kw_only=True)
    data: np.ndarray = field(kw_only=True)
    live: np.ndarray = field(kw_only=True)
    given_variance: np.ndarray | None = field(kw_only=True)
    fine: Cells = field(kw_only=True)
    shared: Derivatives | None = field(default=None, kw_only=True)
    _modes: dict[Efficiency, np.ndarray] = field(default_factory=dict, kw_only=True)

    @classmethod
    def from_pixels(
        cls, pixels: Measurement, split: int = 1, harmonics: Harmonics | None = None
    ) -> "Pooled":
        """With cells that suit annuli `split` times narrower, and these `harmonics`."""
        annuli, frame, live = pixels.annuli, pixels.view.frame, pixels.live
        harmonics = harmonics or annuli.harmonics
        band = np.clip((annuli.offset + 1) / 2 * _BANDS * split, 0, _BANDS * split - 1).astype(int)
        rings = annuli.annulus[:, None] * _BANDS * split + band
        bins = PolarBins.of(rings, *_folded(pixels, harmonics), annuli.count * _BANDS * split)

        def sums(tiles: np.ndarray) -> np.ndarray:
            return bins.sums(tiles).reshape(annuli.count, -1)

        def over_its_sum(tiles: np.ndarray) -> np.ndarray:
            return tiles / np.maximum(sums(tiles).take(bins.bin), 1e-300).reshape(tiles.shape)

        share, variance = live, pixels.given_variance
        if variance is not None:  # the mean that loses least is then the weighted one
            share = over_its_sum(live / np.where(live, variance, 1.0))
            share *= sums(live).take(bins.bin).reshape(live.shape)
        by_gain = over_its_sum(share * pixels.renderer.gain)
        table = bins.moments(by_gain, annuli.offset, annuli.waves, annuli.count)
        fine = cells = Cells(table, annuli.harmonics, annuli.width)
        if split > 1 or harmonics != annuli.harmonics:
            offset = (annuli.offset + 1) * split - 2 * (band // _BANDS) - 1
            waves = harmonics.at(*pixels.coordinates)
            table = bins.moments(by_gain, offset, waves, annuli.count * split)
            fine = Cells(table, harmonics, annuli.width / split)
        used, gain = live > 0, sums(share * pixels.renderer.gain)
        places = bins.bin[used.ravel()], annuli.pixel[used]
        return cls(
            replace(pixels.renderer, annuli=cast(Annuli, cells), gain=gain),
            sums(share * pixels.background),
            pixels.arrangement,
            pixels.view,
            pixels=pixels,
            pooling=sparse.csr_array((share[used], places), (gain.size, frame.values.size)),
            data=sums(share * pixels.data),
            live=sums(live),
            given_variance=None if variance is None else sums(share**2 * variance),
            fine=fine,
        )

    def gather(self, image: Array) -> np.ndarray:
        """The sum of an image in each cell."""
        return (self.pooling @ image.astype(float, copy=False).ravel()).reshape(self.live.shape)

    def seeing(self, view: View) -> "Pooled":
        """The same sums under another noise or flat background."""
        step = (view.detector.background - self.view.detector.background) * view.frame.pitch**2
        return replace(self, view=view, background=self.background + step * self.live)

    def modes(self, efficiency: Efficiency) -> np.ndarray:
        """The mean of each hidden mode in each cell, by gain: [cell, mode]."""
        if efficiency not in self._modes:
            down, across = (waves(efficiency.frequencies, i.ravel()) for i in self.view.frame.grid)
            gain = self.pixels.image(self.pixels.renderer.gain)
            sums = [self.gather(gain * (down @ mode @ across.T)) for mode in efficiency.hidden]
            means = sums / np.maximum(self.renderer.gain, 1e-300)
            self._modes[efficiency] = means.reshape(len(means), -1).T
        return self._modes[efficiency]

    def smoothed(self) -> np.ndarray:
        polar = (a.reshape(len(a) * _BANDS, -1) for a in (self.data, self.live))
        width = (_BANDS, self.live.shape[1] / _BANDS / 16)
        sums, pixels = (ndimage.gaussian_filter(a, width, truncate=2.5) for a in polar)
        return self.live * (sums / np.maximum(pixels, 1e-300)).reshape(self.live.shape)

    @property
    def _pixels(self) -> np.ndarray:
        return np.maximum(self.live, 1.0)

    def derivatives(self, cloud: Cloud, with_probe: bool = False) -> Derivatives:
        if self.shared is None or with_probe:
            return super().derivatives(cloud, with_probe)
        return self.shared

    def detector_slopes(self, names: Sequence[str], cloud: Cloud) -> np.ndarray:
        """Any field but the flat background has to go by way of the pixels."""
        others = [name for name in names if name != "background"]
        images = map(
            self.pixels.image, self.pixels.detector_slopes(others, cloud) if others else ()
        )
        slopes = dict(zip(others, map(self.gather, images), strict=True))
        slopes["background"] = self.live * self.view.frame.pitch**2
        return np.reshape([slopes[name] for name in names], (-1, *self.live.shape))


def _folded(pixels: Measurement, harmonics: Harmonics) -> tuple[np.ndarray, int]:
    """Each slot's place from 0 to 1 among the angles that the model tells apart, and sectors."""
    y, z = pixels.coordinates
    if harmonics.sines:
        span = 1 / harmonics.step
        angle = turns(y, z) % span
    else:
        span = 0.5 / harmonics.step
        angle = turns(np.abs(y), z if harmonics.odd else np.abs(z))
    in_a_quadrant = max(_SECTORS_AN_ORDER * harmonics.degree, _FEWEST_SECTORS)
    return np.minimum(angle / span, 1 - 1e-12), round(4 * span) * in_a_quadrant
