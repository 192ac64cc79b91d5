"""A frame in a few hundred blocks: enough to compare it with the others, and small to keep."""

import math

import numpy as np

from vmijax._data.frame import Frame

HARMFUL = 0.01
"""The part of a usual frame's signal from which stray light counts. It moves <cos^2 theta> by about
the error bar of 10,000 ions."""
DARK = 0.1
"""The quantile of a frame's blocks that is its floor."""
_SIDE = 16


class Thumbnailer:
    """Takes the mean of an image in each of a few hundred blocks, over the `frame`'s own pixels."""

    def __init__(self, frame: Frame) -> None:
        self._used = None if frame.used.all() else frame.used
        steps = [math.ceil(side / _SIDE) for side in frame.values.shape]
        self._starts = [
            np.arange(0, n, step) for n, step in zip(frame.values.shape, steps, strict=True)
        ]
        self.pixels = self._sums(frame.used)
        self.origin = np.array(frame.origin) + frame.pitch * (np.array(steps) - 1) / 2
        self.pitch = frame.pitch * np.array(steps)

    def __call__(self, image: np.ndarray) -> np.ndarray:
        """NaN in a block that is masked, or in which this image has a hole."""
        sums = self._sums(image if self._used is None else np.where(self._used, image, 0))
        return sums / np.where(np.isfinite(sums) & (self.pixels > 0), self.pixels, np.nan)

    def _sums(self, image: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):
            bands = np.split(image, self._starts[0][1:])
            rows = np.array([band.sum(axis=0, dtype=np.float32) for band in bands])
            return np.add.reduceat(rows, self._starts[1], axis=1)
