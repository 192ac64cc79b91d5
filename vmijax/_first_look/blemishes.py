"""Small places that no cloud of ions explains: hot and dead patches, and the spot at the centre."""

import functools
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from vmijax._data.filters import over_nine
from vmijax._first_look.blocks import SURE, Blocks

_CONTRAST = 1.5
"""The factor by which a blemish is off. Less than that is a detector's ordinary unevenness."""
_LARGEST = 16
"""The side in pixels of the largest blocks that are searched."""
_CUSP = 3.0
"""Pixels. Slow ions of all speeds give a peak as 1 / R, which within this is finer than they."""
_CUSP_CELLS = (1, 2, 4)
_ALONG = 3
"""How many blocks away the neighbours along a ring lie."""
_WIDEST_TURN = 0.25
"""And the most in radians, over which even a well aligned sample changes little."""


def lone_saturation(clipped: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The clipped pixels with none opposite them, as in the core of a hot spot."""
    opposite = ndimage.affine_transform(clipped, -np.eye(2), 2 * centre, order=0)
    return clipped & ~over_nine(np.logical_or, opposite)


def find_blemishes(blocks: Blocks, centre: np.ndarray, axis: float, central: bool) -> np.ndarray:
    """Pixels unlike their mirror images, which also end abruptly along their ring.

    The second condition spares whatever is only the wrong geometry, or orientation. Close to the
    centre a ring is too short for it. A `central` patch there must instead outshine the rest of its
    ring, and lie off the axis, where an oriented lobe would be.
    """
    found: np.ndarray = np.zeros(blocks.signal.shape, bool)
    while blocks.size <= _LARGEST and min(blocks.signal.shape) >= _LARGEST:
        comparison = _Comparison.of(blocks, centre)
        if (bad := _blemished(comparison, np.radians(axis), central)).any():
            rows, columns = (np.arange(side) // blocks.size for side in found.shape)
            found |= over_nine(np.logical_or, bad)[np.ix_(rows, columns)]
            # A hot patch would spread over larger blocks. A dead one only shows better there.
            hot = bad & (blocks.mean > comparison.mean.take(comparison.opposite))
            blocks = blocks.without(over_nine(np.logical_or, hot))
        blocks = blocks.halved
    return found


@dataclass(frozen=True, eq=False)
class _Comparison:
    """Blocks to compare others with. A border of NaN stands for all that is off the frame."""

    blocks: Blocks
    corner: complex
    """The first block's place: its row + i column from the centre, in blocks."""
    mean: np.ndarray
    error: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    """The range around a block allows for a centre that is a block off, and for distortion."""

    @classmethod
    def of(cls, blocks: Blocks, centre: np.ndarray) -> "_Comparison":
        row, column = (np.array([line.min() for line in blocks.grid]) - centre) / blocks.size
        mean = np.pad(blocks.mean, 2, constant_values=np.nan)
        ranges = (over_nine(pick, mean) for pick in (np.fmin, np.fmax))
        unscaled = cls(blocks, row + 1j * column, mean, mean, *ranges)
        # Most blocks are healthy, so they tell how far the noise model is off at this size.
        count, stride = np.maximum(blocks.pixels, 1), np.s_[:: 1 + len(mean) // 128]
        gaps = (blocks.mean[stride] - mean.take(unscaled.opposite[stride])) * count[stride]
        lit = np.isfinite(gaps) & (blocks.variance[stride] > 4 * blocks.event**2)
        scale = 1.0
        if lit.sum() > 2 * SURE**2:
            scale = max(np.median(gaps[lit] ** 2 / blocks.variance[stride][lit]) * 1.1, 0.1)
        # Of a difference of two blocks, and wide enough for a lone bright flash.
        error = np.sqrt(2 * scale * blocks.variance + 8 * blocks.event**2) / count
        return replace(unscaled, error=np.pad(error, 2, constant_values=np.nan))

    def index(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        i, j = (
            np.clip(np.rint(line).astype(int) + 2, 0, side - 1)
            for line, side in zip(
                (rows - self.corner.real, columns - self.corner.imag), self.mean.shape, strict=True
            )
        )
        return i * self.mean.shape[1] + j

    @functools.cached_property
    def opposite(self) -> np.ndarray:
        rows, columns = np.ix_(*map(np.arange, self.blocks.mean.shape))
        return self.index(-rows - self.corner.real, -columns - self.corner.imag)

    def sign(
        self,
        at: tuple[np.ndarray, ...],
        partners: list[np.ndarray],
        contrast: np.ndarray | float = _CONTRAST,
        sure: float = SURE,
    ) -> np.ndarray:
        """For the blocks `at`: 1 if far above a range, -1 if far below, and else 0.

        The range is that of the `partners`, or of the blocks around a single one. Without a
        partner it is NaN.
        """
        own, means = self.blocks.mean[at], [self.mean.take(partner) for partner in partners]
        if len(partners) > 1:
            low, high = np.fmin.reduce(means), np.fmax.reduce(means)
        else:
            low, high = self.lowest.take(partners[0]), self.highest.take(partners[0])
        # Were the two alike, their noise would be that of their mean level.
        level = (np.abs(own) + np.abs(low)) / 2
        dimming = np.maximum(level / (np.maximum(np.abs(means[0]), level) + 1e-300), 0.3)
        error = self.error.take(partners[0]) * np.sqrt(np.where(own > high, 1.0, dimming))
        if self.blocks.variance_given:
            error = np.maximum(error, self.error[2:-2, 2:-2][at])
        least = np.maximum((contrast - 1) * np.abs(np.minimum(own, high)), sure * error)
        return np.sign(own - high) * (np.maximum(own - high, low - own) > least) + 0 * means[0]


def _blemished(comparison: _Comparison, axis: float, central: bool) -> np.ndarray:
    mean, size = comparison.blocks.mean, comparison.blocks.size
    # Most blocks lie within the range that is opposite them, and need no closer look.
    partner = comparison.opposite
    within = (comparison.lowest.take(partner) <= mean) & (mean <= comparison.highest.take(partner))
    doubted = np.nonzero(np.isfinite(mean) & ~(within & np.isfinite(comparison.mean).take(partner)))
    unlike = comparison.sign(doubted, [partner[doubted]])
    i, j, unlike = (each[unlike != 0] for each in (*doubted, unlike))
    place = comparison.corner + i + 1j * j

    def sign(*partners: np.ndarray, contrast: np.ndarray | float = _CONTRAST) -> np.ndarray:
        indices = [comparison.index(partner.real, partner.imag) for partner in partners]
        return comparison.sign((i, j), indices, contrast)

    def agreed(*votes: np.ndarray) -> np.ndarray:
        low, high = np.fmin.reduce(votes), np.fmax.reduce(votes)
        return (low == high) & (low != 0)

    # On a mirror line a patch is its own image. So is an oriented lobe, but that ends more gently.
    images = np.conj(place) * np.exp(-2j * axis) * np.array([[1], [-1]])
    apart = np.abs(images - place) > max(_LARGEST / size, 2)
    # There the two blocks are all the evidence, and a sharp ring may fill one but straddle another.
    opposite = np.where(apart.all(axis=0), unlike, sign(-place, contrast=_CONTRAST**2))
    mirrors = [opposite, *np.where(apart, [sign(image) for image in images], np.nan)]
    contrast = np.where(apart[0], _CONTRAST, _CONTRAST**4)
    turn = np.exp(1j * np.minimum(_ALONG / np.maximum(np.abs(place), 1e-9), _WIDEST_TURN))
    across = place + np.exp(1j * np.angle(place)) * np.array([[0], [-1], [1]])
    before, after = (np.nan_to_num(sign(*across * t, contrast=contrast)) for t in (turn, 1 / turn))
    odd = agreed(*mirrors)
    seeds = agreed(*mirrors, before, after) | odd & (
        agreed(*mirrors, before) | agreed(*mirrors, after)
    )
    if central:
        around = -place, 1j * place, -1j * place, images[0]
        alone = np.all([sign(other, contrast=_CONTRAST**2) > 0 for other in around], axis=0)
        seeds |= alone & (2 * np.abs(place) * size <= _LARGEST)
    bad = np.zeros(mean.shape, bool)
    if not seeds.any():
        return bad
    # A patch that is sure in one place extends over what is only likely.
    patches = np.zeros_like(bad)
    patches[doubted] = np.abs(comparison.sign(doubted, [partner[doubted]], sure=1.0)) == 1
    bad[i, j], patches[i, j] = seeds, seeds | odd
    return ndimage.binary_dilation(bad, iterations=2 * _ALONG, mask=patches)


def find_spot(blocks: Blocks, centre: np.ndarray, widest: float, pitch: float) -> float | None:
    """The radius that holds a bright peak at the centre, if that is no more than the `widest`.

    Of a wider one, only the cusp is given. On cells finer than a pixel it may show only in a few
    together, and would else draw the whole basis down to their `pitch`.
    """
    sizes = [size for size in _CUSP_CELLS if size == 1 or size * pitch <= 1]
    near = blocks.around(centre, 6 * int(max(widest, _CUSP * sizes[-1])) + 2)
    distance = np.hypot(*(line - at for line, at in zip(near.grid, centre, strict=True)))

    def level(low: float, high: float) -> tuple[float, float]:
        ring = (distance >= low) & (distance < high)
        pixels = near.pixels[ring].sum() or np.nan
        return near.signal[ring].sum() / pixels, (
            near.variance[ring].sum() + near.event**2
        ) / pixels**2

    def is_cusp(size: int) -> bool:
        (peak, noise), (foot, foot_noise) = level(0, size), level(_CUSP * size, 2 * _CUSP * size)
        return peak - _CUSP * abs(foot) > SURE * np.sqrt(noise + foot_noise)

    for radius in np.arange(2.0, widest + 0.5, 0.5 * max(1, widest // 12)):
        (core, core_noise), (whole, _) = level(0, max(radius / 3, 0.75)), level(0, radius)
        outer = 1.3 * float(radius)
        edge, edge_noise = level(radius, outer + 0.5)
        around, noise = level(outer + 0.5, 2.5 * radius)
        faded = abs(edge - around) < np.sqrt(edge_noise + noise) + 0.003 * (core - around)
        if faded and core - around > max(SURE * np.sqrt(core_noise + noise), abs(around)):
            # A small ring is as bright at its limb as in its middle, and is signal.
            if core - around > 2.5 * (whole - around):
                return outer
            break
    return next((_CUSP * size for size in reversed(sizes) if is_cusp(size)), None)


def spot_counts(blocks: Blocks, centre: np.ndarray, radius: float) -> float:
    """What lies within the radius, above the level just outside it."""
    near = blocks.around(centre, 4 * int(radius) + 6)
    distance = np.hypot(*(line - at for line, at in zip(near.grid, centre, strict=True)))
    inside, around = distance < radius, (distance >= radius) & (distance < 1.5 * radius + 1)
    level = near.signal[around].sum() / max(near.pixels[around].sum(), 1)
    return float(near.signal[inside].sum() - level * near.pixels[inside].sum())
