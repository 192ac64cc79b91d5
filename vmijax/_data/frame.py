"""One image as measured, with what is known of its pixels."""

import functools
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from vmijax._data.filters import around, blur
from vmijax._data.flaws import Flaws


@dataclass(frozen=True, eq=False)
class Frame:
    """Values on a square grid: NaN where a pixel is left out.

    An image has its first pixel at (0, 0) and a pitch of 1. A hit list is counted on a finer grid.
    """

    values: np.ndarray
    origin: tuple[float, float] = (0.0, 0.0)
    pitch: float = 1.0
    gain: np.ndarray | None = None
    background: np.ndarray | None = None
    variance: np.ndarray | None = None
    flaws: Flaws = field(default_factory=Flaws)
    clipped: np.ndarray | None = None
    """The readings of the pixels that are left out for saturation alone, and NaN elsewhere."""
    background_variance: np.ndarray | None = None
    """Of a `background` that is itself a noisy measurement."""

    @functools.cached_property
    def used(self) -> np.ndarray:
        return np.isfinite(self.values)

    @property
    def is_whole(self) -> bool:
        """Whether its values are whole numbers."""
        return np.array_equal(self.values, np.rint(self.values), equal_nan=True)

    @functools.cached_property
    def smooth(self) -> np.ndarray:
        """The local mean of the values, over about the width of a flash on a phosphor."""
        return blur(self.values, 1.5)

    @functools.cached_property
    def background_scatter(self) -> np.ndarray | float:
        """The background's noise. Weights must not follow it, or they would favour low draws."""
        if self.background is None or self.background_variance is None:
            return 0.0
        return self.background - around(np.where(self.used, self.background, np.nan))

    @functools.cached_property
    def least_variance(self) -> float:
        """Even an image without noise is known only to a thousandth, as a lattice of pixels."""
        return float(1e-6 * np.var(self.values[self.used]))

    @property
    def grid(self) -> tuple[np.ndarray, np.ndarray]:
        """The pixels' rows and columns, shaped to broadcast."""
        rows, columns = (
            start + self.pitch * np.arange(size)
            for start, size in zip(self.origin, self.values.shape, strict=True)
        )
        return rows[:, None], columns[None, :]

    @property
    def corrected(self) -> np.ndarray:
        """The values with the background image and the gain taken out, for first estimates only."""
        values = self.values if self.background is None else self.values - self.background
        return values if self.gain is None else values / self.gain

    @property
    def left_out(self) -> str:
        """Its flaws in words."""
        return "; ".join(self.flaws.describe(self.origin, self.pitch))

    def nearest_point(self, point: tuple[float, float]) -> tuple[float, float]:
        """The (row, column) on the frame that is nearest to this one."""
        half = self.pitch / 2
        row, column = (
            float(np.clip(at, line.min() - half, line.max() + half))
            for at, line in zip(point, self.grid, strict=True)
        )
        return row, column

    def without(self, pixels: np.ndarray, **found: Any) -> "Frame":
        """With these pixels left out. `found` are the fields of `Flaws` that say why."""
        values = np.where(pixels, np.nan, self.values)
        clipped = None if self.clipped is None else np.where(pixels, np.nan, self.clipped)
        return replace(self, values=values, clipped=clipped, flaws=replace(self.flaws, **found))
