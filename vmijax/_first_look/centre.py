"""Searches that propose a centre: by the image's ridges, by its reflection, and its centroid.

Ridges are measured in standard deviations and bounded, so that a flaw counts by its area and never
by its brightness. Nothing needs an opposite side, so halves and quarters of an image do too.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from vmijax._data.bins import PolarBins
from vmijax._first_look.blocks import CLEAR, COARSE, SURE, UNEVEN, Blocks

_ACROSS = 2 * COARSE
"""The most blocks along a side that are searched at once."""
_SPECK = 15
"""The radius in pixels below which a circle may as well be a hot spot's."""
_NEAR, _FAR = 0.8, 2.0
"""The widths, in blocks, of a ridge and of its surroundings."""
_SECTORS = 16
_TANGENTS = np.tan(np.pi * (np.arange(1, _SECTORS + 1) / _SECTORS - 0.5)).astype(np.float32)
"""Of the angles at which the sectors end, from a quarter of a turn back."""
_ORDERS = np.array([0, 2, 2, 4, 4, 6, 6, 8, 8])
_WAVES = np.cos(
    np.outer(_ORDERS, np.arange(_SECTORS) * np.pi / _SECTORS)
    - np.pi / 2 * (np.arange(len(_ORDERS)) % 2)[:, None]
)
_PRODUCTS = np.einsum("is,js->sij", _WAVES, _WAVES)
_STENCIL = np.array([*itertools.product((-1.0, 0.0, 1.0), repeat=2)])

RidgeCentre = tuple[np.ndarray, Callable[[np.ndarray], float]]


@dataclass(frozen=True, eq=False)
class _Ridges:
    """How far each block stands above its surroundings, at one size of block."""

    blocks: Blocks
    height: np.ndarray
    valid: np.ndarray

    @classmethod
    def of(cls, blocks: Blocks) -> "_Ridges":
        def local(image: np.ndarray, width: float) -> np.ndarray:
            return ndimage.gaussian_filter(image, width, mode="constant", truncate=2.5)

        near, far = (local(blocks.pixels, width) + 1e-9 for width in (_NEAR, _FAR))
        surroundings = local(blocks.signal, _FAR) / far
        # The mean of a lopsided neighbourhood belongs to another place.
        valid = far > 0.9 * np.quantile(far, 0.9)
        # The difference of the two filters passes a fifteenth of a block's variance.
        variance = (local(blocks.variance, _FAR) + blocks.event**2 / 10) / far**2 / 15
        variance += (UNEVEN * (surroundings - surroundings[valid].min())) ** 2
        height = (local(blocks.signal, _NEAR) / near - surroundings) / np.sqrt(variance + 1e-300)
        return cls(blocks, valid * CLEAR * np.tanh(height / CLEAR), valid)

    def explained(self, centre: np.ndarray, speck: float) -> float:
        """The chi^2 that rings about this centre take away, beyond what they would from noise."""
        rows, columns = (
            ((axis - at) / self.blocks.size).astype(np.float32)
            for axis, at in zip(self.blocks.grid, centre, strict=True)
        )
        radius = np.sqrt(rows**2 + columns**2)[self.valid]
        # Opposite sides share a sector, since the waves are even. An arctangent is far slower.
        with np.errstate(divide="ignore", invalid="ignore"):
            passed = (rows / columns)[self.valid] >= _TANGENTS[:, None]
        sector = (passed.sum(axis=0, dtype=np.uint8) + _SECTORS // 2) % _SECTORS
        bins = PolarBins.of_sectors(radius, sector, _SECTORS)
        gram = np.tensordot(bins.shared_sums(), _PRODUCTS, axes=1)
        gram += (0.01 * gram[:, :1, :1] + 1e-9) * np.eye(len(_WAVES))
        sums = bins.shared_sums(self.height[self.valid]) @ _WAVES.T
        chi2 = np.linalg.solve(np.linalg.cholesky(gram), sums[..., None])[..., 0] ** 2
        # Rounder rings are likelier, and a speck is less of a ring than a wide circle is.
        radii = (self.blocks.size * np.arange(len(chi2))) ** 2
        return float(
            radii / (radii + speck**2) @ np.maximum(chi2 - SURE, 0) @ (1 / (1 + _ORDERS / 4))
        )

    def candidates(self) -> Iterator[np.ndarray]:
        """Points through which the ridges match their reflection, and where their normals meet."""
        height = self.height
        for axis in (0, 1):  # a straight line matches its reflection everywhere
            height = height - self.valid * np.median(height, axis, keepdims=True)
        yield _best_reflection(self.blocks, height)

        shape = [fft.next_fast_len(2 * side, real=True) for side in height.shape]
        first = np.array([axis.min() for axis in self.blocks.grid])
        down, right = np.gradient(height.astype(np.float32))
        rows, columns = (fft.fftfreq(side, 1 / side).astype(np.float32) for side in shape)
        radial = (rows[:, None] - 1j * columns) ** 2 / (rows[:, None] ** 2 + columns**2 + 1)
        votes = fft.ifft2(fft.fft2((down + 1j * right) ** 2, shape) * fft.fft2(radial)).real
        yield first + self.blocks.size * _highest(votes[: len(height), : height.shape[1]])


def find_centre(blocks: Blocks) -> RidgeCentre:
    """The point about which rings explain most of the ridges, as indices into the frame; and the
    chi^2 that they explain about any point."""
    levels = _levels(blocks)
    found = [(point, level.blocks.size) for level in levels for point in level.candidates()]
    starts: list[np.ndarray] = []
    for point, size in found:
        starts += [point] * all(np.abs(point - other).max() > size for other in starts)
    explained = functools.partial(_explained, tuple(levels))
    starts = sorted(starts, key=explained, reverse=True)
    centre = starts[0]
    if 2 * sum(np.abs(point - centre).max() <= size for point, size in found) <= len(found):
        # A start may be off by more than a sharp ring's width, and so be judged too low.
        rough = [_climb(levels[1:], point) for point in starts[:3]]
        centre = max([centre, *rough], key=explained)
    centre = _step(levels, centre, levels[0].blocks.size)

    finer = [level for level in blocks.pyramid(1) if level.size < levels[0].blocks.size]
    for small in reversed(finer):
        levels.insert(0, _Ridges.of(small.around(centre, _ACROSS)))
    centre = _step(levels, centre, levels[0].blocks.size * (1.0 if finer else 0.5))
    return np.clip(centre, -0.5, np.array(blocks.signal.shape) - 0.5), explained


def centroid(blocks: Blocks) -> tuple[np.ndarray, float]:
    """That of what stands above the frame's usual level, and its rms distance from there."""
    coarse = _without_specks(blocks.at_most(_ACROSS)).at_most(COARSE // 2)
    weights = (_bright(coarse) + 1e-300).ravel()
    places = np.reshape(np.broadcast_arrays(*coarse.grid), (2, -1))
    middle = np.average(places, axis=1, weights=weights)
    squares = np.average(np.sum((places.T - middle) ** 2, axis=1), weights=weights)
    return middle, float(np.sqrt(squares + coarse.size**2))


def reflection_centre(blocks: Blocks) -> np.ndarray:
    """The point through which the image is most like its reflection. It needs no ridges."""
    coarse = _without_specks(blocks.at_most(COARSE))
    return _best_reflection(coarse, np.sqrt(_bright(coarse)))


def _bright(blocks: Blocks) -> np.ndarray:
    """Each block's signal above the median and its noise."""
    usual = np.median((blocks.signal / np.maximum(blocks.pixels, 1))[blocks.pixels > 0])
    return np.maximum(blocks.signal - usual * blocks.pixels - np.sqrt(blocks.variance), 0.0)


def _best_reflection(blocks: Blocks, image: np.ndarray) -> np.ndarray:
    shape = [fft.next_fast_len(2 * side, real=True) for side in image.shape]
    match = fft.irfft2(fft.rfft2(image, shape) ** 2, shape)
    return np.array([axis.min() for axis in blocks.grid]) + blocks.size * _highest(match) / 2


def _levels(blocks: Blocks) -> list[_Ridges]:
    levels: list[_Ridges] = []
    blocks = blocks.at_most(_ACROSS)
    while not levels or min(blocks.signal.shape) >= 20:
        blocks = _without_specks(blocks)
        levels.append(_Ridges.of(blocks))
        blocks = blocks.halved
    return levels


def _without_specks(blocks: Blocks) -> Blocks:
    """Cut down what is narrower than three blocks, before it spreads over the larger ones."""
    mean = blocks.signal / np.maximum(blocks.pixels, 1)
    lowest = np.quantile(mean[blocks.pixels > 0], 0.1)
    wide = ndimage.grey_opening(np.where(blocks.pixels > 0, mean, lowest), 3)
    noise = ndimage.grey_opening(blocks.variance, 3) + blocks.event**2
    ceiling = (2 * np.maximum(wide, lowest) - lowest) * blocks.pixels + 2 * SURE * np.sqrt(noise)
    cut = np.maximum(blocks.signal - ceiling, 0.0)
    variance = np.maximum(blocks.variance - blocks.event * cut, 0.0)
    return replace(blocks, signal=blocks.signal - cut, variance=variance)


def _explained(levels: Sequence[_Ridges], centre: np.ndarray, speck: float = _SPECK) -> float:
    return sum(level.explained(centre, speck) for level in levels)


def _climb(levels: Sequence[_Ridges], centre: np.ndarray) -> np.ndarray:
    """Uphill on the largest blocks, then with ever smaller ones as well."""
    for first in reversed(range(len(levels))):
        centre = _step(levels[first:], centre, levels[first].blocks.size)
    return centre


def _step(levels: Sequence[_Ridges], centre: np.ndarray, stride: float) -> np.ndarray:
    """Walk in strides to the best point, then to the top of a parabola through its neighbours."""
    known: dict[tuple[float, ...], float] = {}
    place = np.zeros(2)
    for _ in range(8):
        for point in {*map(tuple, place + _STENCIL)} - known.keys():
            # To favour wide circles here would push the centre of half an image outwards.
            known[point] = _explained(levels, centre + stride * np.array(point), speck=1.0)
        values = np.array([known[tuple(point)] for point in place + _STENCIL])
        if values[4] >= values.max():
            break
        place = place + _STENCIL[np.argmax(values)]
    else:
        return centre + stride * place
    near = values.reshape(3, 3)
    slope = np.array([near[2, 1] - near[0, 1], near[1, 2] - near[1, 0]]) / 2
    twist = (near[2, 2] + near[0, 0] - near[2, 0] - near[0, 2]) / 4
    bends = np.diff(near[:, 1], 2)[0], np.diff(near[1], 2)[0]
    shift = -np.linalg.pinv([[bends[0], twist], [twist, bends[1]]]) @ slope
    return centre + stride * (place + np.clip(shift, -0.7, 0.7))


def _highest(image: np.ndarray) -> np.ndarray:
    return np.array(np.unravel_index(np.argmax(image), image.shape))
