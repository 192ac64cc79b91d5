"""A frame's pixels pooled into polar cells, as a measurement of its own.

Mirror images and near neighbours tell the same about the model, so their sum tells nearly as much.
A cell's model is the exact sum of its pixels' models, so pooling adds no bias. A sum of counts is a
count, so the likelihood stays what it was. After one pass over a frame, its fit sees a few thousand
cells, however many pixels it has and however many of them are lit.
"""

from dataclasses import dataclass, field, fields, replace
from typing import Any, cast

import numpy as np
from scipy import ndimage, sparse

from vmijax._data.likelihood import Gaussian, Likelihood, Poisson
from vmijax._data.measurement import FLOOR, Measurement
from vmijax._data.noise import Noise
from vmijax._model.annuli import POWERS
from vmijax._model.efficiency import Efficiency, waves
from vmijax._model.harmonics import Harmonics
from vmijax._model.renderer import Cloud, Derivatives, Renderer
from vmijax._scan.cell_renderer import CellRenderer

_BANDS = POWERS
"""Cells across an annulus. The finest ripple that the basis holds loses 2.5% of its precision."""
_SECTORS_AN_ORDER = 2
"""In a quadrant, for each order of the image. That costs the highest order the same 2.5%."""
_FEWEST_SECTORS = 24


@dataclass(frozen=True, eq=False)
class Cells:
    """What a `Renderer` needs of `Annuli`. Per-cell arrays have the shape (annulus, cell)."""

    pooling: sparse.csr_array
    """From a flattened image to the cells."""
    table: np.ndarray
    """The mean of offset^power x harmonic in each cell, by gain: [annulus, power x h, cell]."""
    harmonics: Harmonics
    width: float

    @classmethod
    def of(cls, pixels: Measurement) -> "Cells":
        annuli, frame = pixels.annuli, pixels.view.frame
        live, (cell, each) = annuli.pixel >= 0, _sort(pixels)
        cell, size = cell[live], annuli.count * each
        # Under a map of variances, the mean that loses least is the weighted one.
        share = np.ones(len(cell))
        if frame.variance is not None:
            share /= np.maximum(annuli.gather(frame.variance)[live], 1e-300)
            share *= np.bincount(cell)[cell] / np.bincount(cell, share)[cell]
        pooling = sparse.csr_array((share, (cell, annuli.pixel[live])), (size, frame.values.size))

        gain = share * pixels.renderer.gain[live]
        gain /= np.maximum(np.bincount(cell, gain)[cell], 1e-300)
        slots = np.flatnonzero(live)
        by_power = sparse.vstack(
            [
                sparse.csr_array(
                    (gain * annuli.offset[live] ** p, (cell, slots)), (size, live.size)
                )
                for p in range(POWERS)
            ]
        )
        table = np.array([by_power @ wave.ravel() for wave in annuli.waves.swapaxes(0, 1)])
        table = table.reshape(-1, POWERS, annuli.count, each).transpose(2, 1, 0, 3)
        return cls(pooling, table.reshape(annuli.count, -1, each), annuli.harmonics, annuli.width)

    @property
    def count(self) -> int:
        return len(self.table)

    @property
    def annulus(self) -> np.ndarray:
        return np.arange(self.count)

    def gather(self, image: np.ndarray) -> np.ndarray:
        """The sum of an image in each cell."""
        return (self.pooling @ image.astype(float, copy=False).ravel()).reshape(self.count, -1)

    def evaluate(self, cubics: np.ndarray) -> np.ndarray:
        """From [..., annulus, power, h]."""
        flat = cubics.reshape(-1, *self.table.shape[:2]).swapaxes(0, 1)
        return (flat @ self.table).swapaxes(0, 1).reshape(*cubics.shape[:-2], -1)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """The adjoint of `evaluate`."""
        flat = values.reshape(-1, *values.shape[-2:]).swapaxes(0, 1)
        return (flat @ self.table.mT).swapaxes(0, 1).reshape(*values.shape[:-1], POWERS, -1)

    def gram(self, weights: np.ndarray) -> np.ndarray:
        return (self.table * weights[:, None]) @ self.table.mT


def _sort(pixels: Measurement) -> tuple[np.ndarray, int]:
    """Each slot's cell, and the cells in an annulus. Angles that the model equates are folded."""
    annuli, harmonics, (y, z) = pixels.annuli, pixels.annuli.harmonics, pixels.coordinates
    if harmonics.sines:
        span = 2 * np.pi / harmonics.step
        angle = np.arctan2(y, z) % span
    else:
        span = np.pi / harmonics.step
        angle = np.arctan2(np.abs(y), z if harmonics.odd else np.abs(z))
    in_a_quadrant = max(_SECTORS_AN_ORDER * harmonics.degree, _FEWEST_SECTORS)
    sectors = round(span / (np.pi / 2)) * in_a_quadrant
    sector = np.minimum(angle / span * sectors, sectors - 1).astype(int)
    band = np.clip((annuli.offset + 1) / 2 * _BANDS, 0, _BANDS - 1).astype(int)
    return (annuli.annulus[:, None] * _BANDS + band) * sectors + sector, _BANDS * sectors


@dataclass(frozen=True, eq=False)
class Pooled(Measurement):
    """A measurement whose values are sums over cells. Of its view's frame, only the maps count."""

    renderer: CellRenderer
    pixels: Measurement = field(kw_only=True)
    data: np.ndarray = field(kw_only=True)
    live: np.ndarray = field(kw_only=True)
    """The number of pixels in each cell."""
    given_variance: np.ndarray | None = field(kw_only=True)

    @classmethod
    def pooling(cls, pixels: Measurement, shared: Derivatives) -> "Pooled":
        cells, frame = Cells.of(pixels), pixels.view.frame
        shape = frame.values.shape
        gain, background, live = (
            cells.gather(pixels.annuli.scatter(tiles, shape, 0.0))
            for tiles in (pixels.renderer.gain, pixels.background, pixels.live)
        )
        parts: dict[str, Any] = {f.name: getattr(pixels.renderer, f.name) for f in fields(Renderer)}
        parts.update(annuli=cells, gain=gain, shared=shared)
        given = None
        if frame.variance is not None:
            given = (cells.pooling.power(2) @ np.ravel(frame.variance)).reshape(live.shape)
        return cls(
            CellRenderer(**parts),
            background,
            pixels.arrangement,
            pixels.view,
            pixels=pixels,
            data=cells.gather(frame.values),
            live=np.rint(live),
            given_variance=given,
        )

    @property
    def cells(self) -> Cells:
        return cast(Cells, self.annuli)

    @property
    def rough(self) -> "Pooled":
        return replace(self, renderer=self.renderer.rough)

    def holding(self, data: np.ndarray, noise: Noise, background: float) -> "Pooled":
        """The same cells under another frame's sums, noise and flat background."""
        step = (background - self.view.detector.background) * self.view.frame.pitch**2
        detector = replace(self.view.detector, background=background)
        view = replace(self.view, noise=noise, detector=detector)
        return replace(self, view=view, data=data, background=self.background + step * self.live)

    def modes(self, efficiency: Efficiency | None) -> np.ndarray:
        """The mean of each hidden mode in each cell, by gain: [cell, mode]."""
        if efficiency is None:
            return np.zeros((self.live.size, 0))
        pixels, grid = self.pixels, self.view.frame.grid
        down, across = (waves(efficiency.frequencies, line.ravel()) for line in grid)
        gain = pixels.image(pixels.renderer.gain)
        sums = [self.cells.gather(gain * (down @ mode @ across.T)) for mode in efficiency.hidden]
        return np.reshape(sums / np.maximum(self.renderer.gain, 1e-300), (-1, self.live.size)).T

    def smoothed(self) -> np.ndarray:
        """The data's local mean, over about a Gaussian's width."""
        polar = (a.reshape(self.cells.count * _BANDS, -1) for a in (self.data, self.live))
        width = (_BANDS, self.live.shape[1] / _BANDS / 16)
        sums, pixels = (ndimage.gaussian_filter(a, width, truncate=2.5) for a in polar)
        return self.live * (sums / np.maximum(pixels, 1e-300)).reshape(self.live.shape)

    def variance(self, mean: np.ndarray) -> np.ndarray:
        if self.given_variance is not None:
            return self.given_variance
        return self.live * self.view.noise.variance(mean / np.maximum(self.live, 1.0))

    def likelihood(self, mean: np.ndarray) -> Likelihood:
        noise, filled = self.view.noise, self.live > 0
        floor = FLOOR * np.maximum(self.live, 1.0) / self.live.sum()
        if noise.likelihood == "poisson":
            return Poisson(self.data, filled / noise.slope, floor * self.data.sum())
        variance = self.variance(mean)
        least = floor * variance.sum() if self.given_variance is None else 1e-300
        return Gaussian(self.data, filled / np.maximum(variance, least))

    def detector_slopes(self, names: tuple[str, ...], cloud: Cloud) -> np.ndarray:
        """Any field but the flat background has to go by way of the pixels."""
        frame, others = self.view.frame, tuple(name for name in names if name != "background")
        tiles = list(self.pixels.detector_slopes(others, cloud)) if others else []
        images = (self.pixels.annuli.scatter(each, frame.values.shape, 0.0) for each in tiles)
        slopes = dict(zip(others, map(self.cells.gather, images), strict=True))
        slopes["background"] = self.live * frame.pitch**2
        return np.reshape([slopes[name] for name in names], (-1, *self.live.shape))
