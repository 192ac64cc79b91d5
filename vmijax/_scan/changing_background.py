"""Whether the slope or dome of a scan's background changes from frame to frame."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vmijax._data.view import View
from vmijax._first_look.blocks import SURE
from vmijax._first_look.extent import fills_the_corners
from vmijax._inference.score_test import ScoreTest
from vmijax._scan.thumbnails import DARK, HARMFUL, Thumbnailer

_BARE = 0.1
"""Of a background's range. Ions below that hardly disturb a measure of it."""
_FEWEST_BLOCKS = 10
"""That show a shape, and the scatter about it."""
_LEAST_CHANGE = 0.1
"""Of a background. The ions in the bare blocks could feign a smaller one."""
_LEAST_RATIO = 2.0
"""Of chi^2 to its degrees of freedom. The blocks' noise is not all alike."""


class _Amounts(NamedTuple):
    """How much each frame has of the uneven part of one view's background.

    Attributes:
        excess, variance: Over the frames' mean, in units of the view's.
        harmful: The least change that would bias a frame.
    """

    excess: np.ndarray
    variance: np.ndarray
    harmful: float


def background_shares(
    thumbnails: np.ndarray, blocks: Thumbnailer, view: View, flares: bool
) -> np.ndarray | None:
    """How much each frame has of the uneven part of the background in their mean's `view`.

    None if the frames are alike in that, or if it hardly matters and no frame `flares`.
    """
    if (amounts := _amounts(thumbnails, blocks, view)) is None:
        return None
    excess, variance, harmful = amounts
    least = _LEAST_CHANGE if flares else max(_LEAST_CHANGE, harmful)
    test = ScoreTest.of_chi2(excess @ excess / variance.mean(), len(excess) - 1)
    differ = test.significant and test.ratio > _LEAST_RATIO and np.median(np.abs(excess)) > least
    return 1 + excess if differ else None


def find_flare(
    thumbnails: np.ndarray, blocks: Thumbnailer, look: Callable[[int], View | None]
) -> int | None:
    """The place of a frame with far more of an uneven background than most, as at time zero.

    The mean hides that, so the frame with the most light in its darkest parts is looked at alone.
    """
    known = np.isfinite(thumbnails).all(axis=0)
    if not known.any():
        return None
    floors = np.quantile(thumbnails[:, known], DARK, axis=1)
    signal = np.median((thumbnails[:, known] - floors[:, None]) @ blocks.pixels[known])
    most = int(np.argmax(floors))
    if (floors[most] - np.median(floors)) * blocks.pixels.sum() <= HARMFUL * signal:
        return None
    if (view := look(most)) is None:
        return None
    if (amounts := _amounts(thumbnails, blocks, view)) is None:
        return most if fills_the_corners(view) else None
    excess, variance, harmful = amounts
    least = max(_LEAST_CHANGE, harmful, SURE * np.sqrt(max(variance[most], variance.mean())))
    return most if excess[most] - np.median(excess) > least else None


def _amounts(thumbnails: np.ndarray, blocks: Thumbnailer, view: View) -> _Amounts | None:
    """From the blocks that have few ions; None if they cannot tell."""
    stray, used = view.stray, view.frame.used
    if len(thumbnails) < 2 or not isinstance(stray, np.ndarray):
        return None
    # The signal is NaN in a block that has a flaw.
    bare = (blocks(view.signal) < _BARE * np.ptp(stray[used])) & np.isfinite(thumbnails).all(axis=0)
    if bare.sum() < _FEWEST_BLOCKS or not np.ptp(shape := blocks(stray)[bare]):
        return None
    level, light = shape.mean(), thumbnails[:, bare] - thumbnails[:, bare].mean(axis=0)
    shape, light = shape - level, light - light.mean(axis=1, keepdims=True)
    excess = light @ shape / (shape @ shape)
    variance = np.var(light - np.outer(excess, shape), axis=1, ddof=2) / (shape @ shape) + 1e-300
    harmful = HARMFUL * view.signal[used].sum() / np.abs(stray[used] - level).sum()
    return _Amounts(excess, variance, harmful)
