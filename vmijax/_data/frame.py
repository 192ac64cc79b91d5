"""One image as measured, with what is known of its pixels."""

from dataclasses import dataclass, replace

import numpy as np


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
    blemishes: int = 0
    """How many pixels were left out as hot or dead patches."""

    @property
    def used(self) -> np.ndarray:
        return np.isfinite(self.values)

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

    def without(self, pixels: np.ndarray) -> "Frame":
        return replace(self, values=np.where(pixels, np.nan, self.values))
