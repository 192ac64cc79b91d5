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
from vmijax._first_look.block_contrasts import block_contrasts, ceiling
from vmijax._first_look.blocks import SURE
from vmijax._first_look.scatter import is_noisy

_BLOCK = 2
"""Single pixels would show the pattern that interpolation leaves in the noise of a turned image."""
_FEWEST = 100
"""Contrasts in a group, which give its variance to a fifth."""
_OVERLAP = 1.5
"""How much the error of a mean grows because neighbouring contrasts share blocks."""
_DARK = 0.03
"""Of the pixels. The ions may fill all the others."""
_PARTS = 0.05, ((0.0, 0.05), (0.05, 0.25), (0.15, 0.55)), 0.65
"""Of the range of levels: where it is lit, the groups in between, and where it is bright."""
_BENT = 1.25
"""The variance over that of the line, where the bright parts have lost about a tenth."""
_HALF_CLIPPED = 0.34
"""What is left of a variance if the lower half of the noise is cut off."""


class _Group(NamedTuple):
    level: float
    variance: float
    error: float

    @classmethod
    def of(cls, scatter: np.ndarray, level: np.ndarray, members: np.ndarray) -> "_Group":
        squares = np.minimum(scatter[members], ceiling(scatter[members]))
        spread = max(squares.std(), math.sqrt(2) * squares.mean())
        return cls(level[members].mean(), squares.mean(), _OVERLAP * spread / len(squares) ** 0.5)


def nonlinearities(view: View, mean: np.ndarray) -> Iterator[str]:
    """`mean` is the fitted image, and `{Image}` stands for its name."""
    frame = view.frame
    # A gain, or a background that was taken off, adds noise that does not follow the level.
    if view.exact_noise or frame.gain is not None or np.nanmin(frame.values) < 0:
        return
    # Empty parts count here, as the darkest, so no level may be exactly zero.
    levels = np.maximum(mean, 1e-12 * np.nanmax(mean))
    scatter, level = block_contrasts(frame.values - mean, levels, [1, -1], _BLOCK)
    if len(level) < 10 * _FEWEST:
        return
    fewest = _FEWEST / len(level)
    darkest, brightest = np.quantile(level, [max(_DARK, fewest), 1 - fewest])
    low, middles, high = (darkest + np.multiply(part, brightest - darkest) for part in _PARTS)
    if not (view.noise.spot or is_noisy(frame.without(~(mean > low)))):
        return
    dark, bright = (_Group.of(scatter, level, at) for at in (level <= darkest, level >= high))
    between = [(level > start) & (level < end) for start, end in middles]
    middle = [_Group.of(scatter, level, at) for at in between if at.sum() >= _FEWEST]
    dark_pixels = frame.values[levels <= np.nanquantile(levels, max(_DARK, fewest))]
    if _is_clipped(dark, bright) and _lost_below_zero(view, mean, dark_pixels) > SURE:
        yield (
            "{Image} seems to have had its noise cut off at zero. That lifts its dark parts, so "
            "the faint ones seem fainter, which can raise the anisotropy by many error bars. Keep "
            "the negative values, or give the raw image and any dark image as the background."
        )
    elif _is_bent(_unspoilt(dark, dark_pixels, frame.is_whole), middle, bright):
        yield (
            "{Image} scatters less in its bright parts than its faint ones imply, so its values "
            "seem not to be proportional to the ions, and beta and the counts may be far off. Undo "
            "any gamma, square root or logarithm; if the detector saturates, lower its gain."
        )


def _is_bent(dark: _Group, middle: list[_Group], bright: _Group) -> bool:
    """Whether a group lies above every rising line through the bright one and beneath the dark."""
    for group in middle:
        rise = (group.level - dark.level) / (bright.level - dark.level)
        rise = rise if dark.variance < bright.variance else 1.0
        line = (1 - rise) * dark.variance + rise * bright.variance
        own = group.error * math.sqrt(line / group.variance)
        error = math.hypot(own, (1 - rise) * dark.error, rise * bright.error)
        if group.variance > max(_BENT * line, line + SURE * error):
            return True
    return False


def _unspoilt(dark: _Group, pixels: np.ndarray, rounded: bool) -> _Group:
    """With the variance that the dark parts may have lost to clipping, or lack from rounding."""
    left = _HALF_CLIPPED if np.mean(pixels == pixels.min()) > 0.1 else 1.0
    return dark._replace(variance=dark.variance / left + rounded / 12)


def _is_clipped(dark: _Group, bright: _Group) -> bool:
    """Stray ions leave zeros too, but have the variance for their level that all ions have."""
    return dark.variance * bright.level > 2 * bright.variance * dark.level


def _lost_below_zero(view: View, mean: np.ndarray, dark_pixels: np.ndarray) -> float:
    """The light by which clipped normal noise lifts the dark more than the rest, in error bars."""
    if not 0 < (zeros := float(np.mean(dark_pixels == 0))) < 0.9:
        return 0.0
    offset = -special.ndtri(zeros)  # in standard deviations, as is the lift
    lift = math.exp(-(offset**2) / 2) / math.sqrt(2 * math.pi) - offset * zeros
    deviation = dark_pixels.mean() / (offset + lift)
    if dark_pixels[dark_pixels > 0].min() > deviation / 2:  # noise would leave no gap
        return 0.0
    fitted = np.isfinite(mean)
    lit = np.sum(1 - (view.frame.values[fitted] == 0) / zeros)
    return float(deviation * lift * lit / np.sqrt(view.variance(mean)[fitted].sum()))
