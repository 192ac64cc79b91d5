"""A covariance, with the parts of it that the probe image and the detector cause."""

from typing import Any, NamedTuple

import numpy as np

from vmijax._inference.problem import congruence


class Covariance(NamedTuple):
    """The arrays may have leading axes, as over the frames of a scan."""

    total: np.ndarray
    probe: np.ndarray
    """The part of `total` that is due to the probe image's noise."""
    detector: np.ndarray | None = None
    """[parameter, mode]: times its transpose, the part that is due to the detector."""

    @classmethod
    def adding(cls, noise: np.ndarray, probe: np.ndarray, moves: np.ndarray | None) -> "Covariance":
        """From the part that is not the detector's, which is overwritten, and the modes' moves."""
        if moves is not None:
            noise += moves @ moves.mT
        return cls(noise, probe, moves)

    def of(self, rows: Any) -> "Covariance":
        """That of rows @ parameters."""
        total = congruence(rows, self.total)
        probe = congruence(rows, self.probe) if self.probe.any() else np.zeros(total.shape)
        return Covariance(total, probe, None if self.detector is None else rows @ self.detector)

    def plus(self, other: "Covariance") -> "Covariance":
        """That of a sum of two errors, whose noise is independent. They share the modes."""
        total, moves = self.total + other.total, self.detector
        if moves is not None and other.detector is not None:
            total += np.concatenate([moves, other.detector], -1) @ (
                np.concatenate([other.detector, moves], -1).mT
            )
            moves = moves + other.detector
        probe = self.probe + other.probe if other.probe.any() else self.probe
        return Covariance(total, probe, other.detector if moves is None else moves)

    def times(self, factor: float) -> "Covariance":
        moves = None if self.detector is None else np.sqrt(factor) * self.detector
        return Covariance(factor * self.total, factor * self.probe, moves)

    @property
    def parts(self) -> np.ndarray:
        """[..., part, parameter, parameter]: the total, the probe's, and any of the detector."""
        detector = [] if self.detector is None else [self.detector @ self.detector.mT]
        return np.stack([self.total, self.probe, *detector], axis=-3)
