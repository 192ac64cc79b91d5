"""Whether an image's values are proportional to its ions, judged by how they scatter.

Ions land independently. So with any linear camera, whatever its flashes and however its picture was
smoothed, the variance is a rising straight line in the level.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from vmijax._data.view import View
from vmijax._first_look.block_contrasts import block_contrasts
from vmijax._first_look.blocks import SURE
from vmijax._first_look.scatter import is_noisy

_FINE, _COARSE = 2, (8, 4)
"""Sides of blocks. Small ones are many, and so precise. But they also show how the flashes' shape
changes, or the pattern that interpolation leaves, so the largest that will do must agree."""
_FEWEST = 100
"""Contrasts in a group, which give its variance to a fifth."""
_OVERLAP = 1.5
"""How much the error of a mean grows because neighbouring contrasts share blocks."""
_DARK = 0.03
"""Of the pixels. The ions may fill all the others."""
_FAINT = 0.05
_PARTS = ((0.0, _FAINT), (_FAINT, 0.25), (0.15, 0.55)), 0.65
"""Of the range of levels: the groups in between, and where the bright one begins."""
_BENT, _GROSS = 1.25, 2.5
"""The variance over that of the line: where the bright parts have lost about a tenth, and beyond
what the flashes' shape can do, so that coarse blocks need not agree."""
_EMPTY = 0.9
"""With this part of their pixels at the lowest value, the dark parts have no noise."""
_HALF_CLIPPED = 0.34
"""What is left of a variance if the lower half of the noise is cut off."""


class _Group(NamedTuple):
    level: float
    variance: float
    error: float

    @classmethod
    def of(cls, scatter: np.ndarray, level: np.ndarray, members: np.ndarray) -> "_Group":
        # Hot pixels may be a few in a hundred. Normal noise loses 4% by this, in every group alike.
        squares = np.minimum(scatter[members], 2 * np.quantile(scatter[members], 0.9))
        spread = max(squares.std(), math.sqrt(2) * squares.mean())
        return cls(level[members].mean(), squares.mean(), _OVERLAP * spread / len(squares) ** 0.5)


class _Curve(NamedTuple):
    """The variance of blocks of one size, against their level."""

    dark: _Group
    middle: list[_Group]
    bright: _Group

    @classmethod
    def of(cls, residual: np.ndarray, levels: np.ndarray, size: int) -> "_Curve | None":
        """None if the blocks are too few."""
        scatter, level = block_contrasts(residual, levels, [1, -1], size)
        if len(level) < 5 * _FEWEST:
            return None
        fewest = _FEWEST / len(level)
        darkest, brightest = np.quantile(level, [max(_DARK, fewest), 1 - fewest])
        middles, high = (darkest + np.multiply(part, brightest - darkest) for part in _PARTS)
        dark, bright = (_Group.of(scatter, level, at) for at in (level <= darkest, level >= high))
        between = [(level > start) & (level < end) for start, end in middles]
        middle = [_Group.of(scatter, level, at) for at in between if at.sum() >= _FEWEST]
        return cls(dark, middle, bright)

    @property
    def has_noisy_dark(self) -> bool:
        """Noisier for its level than ions are. Stray ones would leave zeros too."""
        return self.dark.variance * self.bright.level > 2 * self.bright.variance * self.dark.level

    def bend(self, dark_pixels: np.ndarray, errors: float) -> float:
        """The largest variance over that of a straight line, of those so many `errors` above it."""
        dark, bright, factors = self.dark, self.bright, [1.0]
        if (lowest := np.mean(dark_pixels == dark_pixels.min())) >= _EMPTY:
            dark = _Group(dark_pixels.min(), 0.0, 0.0)  # which blocks may be too large to show
        # The dark parts may have lost noise to clipping, and lack that of rounding.
        left = _HALF_CLIPPED if lowest > 0.1 else 1.0
        floor = dark.variance / left + np.array_equal(dark_pixels, np.rint(dark_pixels)) / 12
        for group in self.middle:
            rise = (group.level - dark.level) / (bright.level - dark.level)
            rise = rise if floor < bright.variance else 1.0
            line = (1 - rise) * floor + rise * bright.variance
            own = group.error * math.sqrt(line / max(group.variance, line, 1e-300))
            error = math.hypot(own, (1 - rise) * dark.error, rise * bright.error)
            if group.variance > line + errors * error:
                factors.append(group.variance / max(line, 1e-300))
        return max(factors)


def nonlinearities(view: View, mean: np.ndarray) -> Iterator[str]:
    """`mean` is the fitted image, and `{Image}` stands for its name."""
    frame = view.frame
    # The noise of a background, given or taken off, need not follow the level.
    if view.exact_noise or frame.background is not None or np.nanmin(frame.values) < 0:
        return
    # Empty parts count here, as the darkest, so no level may be exactly zero.
    levels, residual = np.maximum(mean, 1e-12 * np.nanmax(mean)), frame.values - mean
    darkest, brightest = np.nanquantile(levels, [_DARK, 1 - _DARK])
    lit = levels > darkest + _FAINT * (brightest - darkest)
    fine = _Curve.of(residual, levels, _FINE)
    if fine is None or not (view.noise.spot or is_noisy(frame.without(~lit))):
        return
    dark_pixels = frame.values[levels <= darkest]
    coarse = next(filter(None, (_Curve.of(residual, levels, size) for size in _COARSE)), fine)
    bend = fine.bend(dark_pixels, SURE)
    if fine.has_noisy_dark and _lost_below_zero(view, mean, dark_pixels) > SURE:
        yield (
            "{Image} seems to have had its noise cut off at zero. That lifts its dark parts, so "
            "the faint ones seem fainter, which can raise the anisotropy by many error bars. Keep "
            "the negative values, or give the raw image and any dark image as the background."
        )
    elif bend > _GROSS or min(bend, coarse.bend(dark_pixels, 0.0)) > _BENT:
        yield (
            "{Image} scatters less in its bright parts than its faint ones imply, so its values "
            "seem not to be proportional to the ions, and beta and the counts may be far off. Undo "
            "any gamma, square root or logarithm; if the detector saturates, lower its gain. "
            "Stray light can look like this too."
        )


def _lost_below_zero(view: View, mean: np.ndarray, dark_pixels: np.ndarray) -> float:
    """The light by which clipped normal noise lifts the dark more than the rest, in error bars."""
    if not 0 < (zeros := float(np.mean(dark_pixels == 0))) < _EMPTY:
        return 0.0
    offset = -special.ndtri(zeros)  # in standard deviations, as is the lift
    lift = math.exp(-(offset**2) / 2) / math.sqrt(2 * math.pi) - offset * zeros
    deviation = dark_pixels.mean() / (offset + lift)
    if dark_pixels[dark_pixels > 0].min() > deviation / 2:  # noise would leave no gap
        return 0.0
    fitted = np.isfinite(mean)
    lit = np.sum(1 - (view.frame.values[fitted] == 0) / zeros)
    return float(deviation * lift * lit / np.sqrt(view.variance(mean)[fitted].sum()))
