"""A frame with its noise, and where the image lies on it."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from vmijax._data.frame import Frame
from vmijax._data.noise import Noise
from vmijax._model.detector import Detector
from vmijax._model.terms import GLOW


@dataclass(frozen=True, eq=False)
class View:
    """A frame, its noise and its detector, of which the fields named in `free` are fitted."""

    frame: Frame
    detector: Detector
    noise: Noise
    free: tuple[str, ...] = ()
    seeks_background: bool = False
    """Whether to fit a flat background as soon as one is seen."""
    rival_centre: tuple[float, float] | None = None
    """Another that the image fits about as well."""
    rival_rim: tuple[float, float, float] | None = None
    """The circle just within an edge that was taken for signal, but may well be a rim."""
    is_striped: bool = False
    """Whether it looked like a table or a polar image, before any stripes passed for flaws."""
    fills_a_byte: bool = False
    """Whether it held whole numbers that just reached 255, before any pixel was left out."""
    has_overflowed: bool = False
    """Whether its integers had wrapped round, before any of them passed for flaws."""
    copies: int = 1
    """How often it held each pixel, having been symmetrised. All but one were left out."""

    @functools.cached_property
    def coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        """(y, z) of every pixel."""
        return self.detector.coordinates(*self.frame.grid)

    @functools.cached_property
    def radius(self) -> np.ndarray:
        y, z = self.coordinates
        return np.sqrt(y**2 + z**2)

    @functools.cached_property
    def stray(self) -> np.ndarray | float:
        """The counts that the detector's background adds to each pixel."""
        return self.detector.stray(*self.frame.grid) * self.frame.pitch**2

    @property
    def signal(self) -> np.ndarray:
        """The values less all background, over the gain; for first estimates only."""
        frame = self.frame
        return frame.corrected - self.stray / (1.0 if frame.gain is None else frame.gain)

    @property
    def exact_noise(self) -> bool:
        """Whether the noise is known, as it is for counts, and not estimated."""
        return bool(self.noise.unit) or self.frame.variance is not None

    @property
    def with_clipped(self) -> "View":
        """With saturated pixels back in. They are too low, but show the shape better than a gap."""
        frame = self.frame
        if frame.clipped is None:
            return self
        values = np.where(frame.used, frame.values, frame.clipped)
        return replace(self, frame=replace(frame, values=values, clipped=None))

    def with_glow(self, length: float, depth: float) -> "View":
        """With stray counts to fit, under a prior at least as deep as any that it had."""
        depth = max(depth, self.detector[GLOW.prior[1]])
        detector = self.detector.having(dict(zip(GLOW.prior, (length, depth), strict=True)))
        return replace(self, detector=detector, free=tuple(dict.fromkeys(self.free + GLOW.fields)))

    def variance(self, mean: np.ndarray) -> np.ndarray:
        """Each pixel's variance, for a mean of the frame's shape."""
        frame = self.frame
        own = self.noise.variance(mean) if frame.variance is None else frame.variance
        return own if frame.background_variance is None else own + frame.background_variance
