"""A frame summed over blocks of pixels, on which the searches of the first look are quick."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vmijax._data.filters import halve
from vmijax._data.frame import Frame
from vmijax._data.noise import Noise
from vmijax._data.view import View
from vmijax._model.detector import Detector

SURE = 5.0
"""Standard deviations that noise reaches once in a few million tries, more than a frame offers."""
SCANNED = 4.3
"""Those that it reaches in one of a few hundred rings, once in some 300 frames."""
CLEAR = 3.0
"""Those that it reaches once in some 400 tries, for a single test."""
FINE, COARSE = 400, 128
"""Blocks along a side: enough to show an edge or a ring, and to show a region."""
UNEVEN = 0.03
"""The part by which a healthy detector's response changes between nearby places."""


@dataclass(frozen=True, eq=False)
class Blocks:
    """Sums over the used pixels of each block. Positions are indices into the frame's array."""

    signal: np.ndarray
    """Less a camera's offset."""
    variance: np.ndarray
    pixels: np.ndarray
    event: float
    """What one ion adds to the signal. No sum is known better than that, though it be empty."""
    size: int = 1
    corner: tuple[int, int] = (0, 0)
    variance_given: bool = False
    """If not, it follows from the signal, and a faulty pixel's means nothing."""

    @classmethod
    def of(cls, frame: Frame, noise: Noise) -> "Blocks":
        variance = View(frame, Detector(0, 0), noise).variance(frame.values) + frame.least_variance
        if frame.gain is not None:
            variance = variance / frame.gain**2
        signal = frame.corrected - noise.base
        signal, variance = (np.where(frame.used, a, 0.0) for a in (signal, variance))
        given = frame.variance is not None
        return cls(signal, variance, frame.used.astype(float), noise.slope, variance_given=given)

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.signal, self.variance, self.pixels

    def _each(self, function: Callable[[np.ndarray], np.ndarray], **changes: Any) -> "Blocks":
        signal, variance, pixels = map(function, self.arrays)
        return replace(self, signal=signal, variance=variance, pixels=pixels, **changes)

    @functools.cached_property
    def halved(self) -> "Blocks":
        return self._each(halve, size=2 * self.size)

    def pyramid(self, fewest: int) -> Iterator["Blocks"]:
        """These blocks, and ever larger ones while a side has at least the `fewest`."""
        yield self
        if min(self.signal.shape) >= 2 * fewest:
            yield from self.halved.pyramid(fewest)

    def at_most(self, across: int) -> "Blocks":
        """The finest blocks that number no more than a square of this side."""
        return self if self.signal.size <= across**2 else self.halved.at_most(across)

    @functools.cached_property
    def mean(self) -> np.ndarray:
        """Per pixel; NaN in a block that lacks most of its pixels."""
        return self.signal / np.where(2 * self.pixels >= self.size**2, self.pixels, np.nan)

    @property
    def grid(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the blocks' middles, shaped to broadcast."""
        rows, columns = (
            start + self.size * np.arange(count) + (self.size - 1) / 2
            for start, count in zip(self.corner, self.signal.shape, strict=True)
        )
        return rows[:, None], columns[None, :]

    def without(self, blocks: np.ndarray) -> "Blocks":
        return self._each(lambda sums: sums * ~blocks)

    def around(self, point: np.ndarray, across: int) -> "Blocks":
        """The square of blocks about a point, as far as there are any."""
        top, left = np.maximum((point - self.corner) // self.size - across // 2, 0).astype(int)
        corner = (self.corner[0] + top * self.size, self.corner[1] + left * self.size)
        return self._each(
            lambda sums: sums[top : top + across, left : left + across], corner=corner
        )
