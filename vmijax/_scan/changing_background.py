"""Whether the slope or dome of a scan's background changes from frame to frame."""

import numpy as np

from vmijax._data.view import View
from vmijax._inference.score_test import ScoreTest
from vmijax._scan.thumbnails import HARMFUL, Thumbnailer

_BARE = 0.1
"""Of a background's range. Ions below that hardly disturb a measure of it."""
_FEWEST_BLOCKS = 10
"""That show a shape, and the scatter about it."""
_LEAST_CHANGE = 0.1
"""Of the mean's background. The ions in the bare blocks could feign a smaller one."""
_LEAST_RATIO = 2.0
"""Of chi^2 to its degrees of freedom. The blocks' noise is not all alike."""


def background_shares(thumbnails: np.ndarray, blocks: Thumbnailer, view: View) -> np.ndarray | None:
    """How much each frame has of the uneven part of the background in their mean's `view`.

    None if the frames are alike in that, or if it hardly matters.
    """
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
    noise = np.var(light - np.outer(excess, shape), axis=1, ddof=2).mean() + 1e-300
    test = ScoreTest.of_chi2((excess @ excess) * (shape @ shape) / noise, len(light) - 1)
    typical = np.median(np.abs(excess))
    harmful = typical * np.abs(stray[used] - level).sum() > HARMFUL * view.signal[used].sum()
    differ = test.significant and test.ratio > _LEAST_RATIO and typical > _LEAST_CHANGE
    return 1 + excess if differ and harmful else None
