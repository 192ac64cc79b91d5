"""How much each pixel scatters."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Noise:
    """The variance of a pixel whose mean is mu: slope x max(mu - base, 0) + constant.

    Counts have a slope of 1. Where neighbouring pixels are correlated, as in a camera's picture of
    a phosphor, this is the variance per pixel of a sum over many, which is what a fit feels.
    """

    likelihood: str
    slope: float
    constant: float = 0.0
    base: float = 0.0
    unit: float = 0.0
    """The step between values if they are counts or a multiple of counts, else 0."""
    spot: float = 0.0
    """The standard deviation of a camera's flashes, in pixels; 0 if none were seen."""
    local_floor: bool = True
    """Whether the least variance of a pixel follows its annulus. Formats 1 and 2 hold fits that
    had one floor for the whole image, and their derivatives must use the same weights."""

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return self.slope * np.maximum(mean - self.base, 0.0) + self.constant
