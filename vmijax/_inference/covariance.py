"""A covariance, with the parts of it that the probe image and the detector cause."""

from typing import Any, NamedTuple

import numpy as np

from vmijax._inference.problem import congruence

_BAND = 256
"""Rows in one product: enough for BLAS, and few beside the whole."""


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
            add_product(noise, moves, moves)
        return cls(noise, probe, moves)

    def of(self, rows: Any) -> "Covariance":
        """That of rows @ parameters."""
        span, used = rows, slice(None)
        if isinstance(rows, np.ndarray) and len(places := np.nonzero(rows)[-1]):
            used = slice(places.min(), places.max() + 1)  # a channel has few of the Gaussians
            span = rows[..., used]
        total, probe = (congruence(span, part[used, used]) for part in self[:2])
        return Covariance(total, probe, None if self.detector is None else rows @ self.detector)

    def plus(self, other: "Covariance", rows: np.ndarray) -> "Covariance":
        """That of a sum of two errors, whose noise is independent. They share the modes.

        The second is `rows` @ the other's parameters. These arrays are overwritten.
        """
        for own, added in zip(self[:2], other[:2], strict=True):
            if added.any():
                add_product(own, rows @ added, rows)
        if other.detector is None:
            return self
        moves = rows @ other.detector
        if self.detector is None:
            return self._replace(detector=moves)
        add_product(self.total, self.detector, moves)
        add_product(self.total, moves, self.detector)
        return self._replace(detector=self.detector + moves)

    def times(self, factor: float) -> "Covariance":
        moves = None if self.detector is None else np.sqrt(factor) * self.detector
        return Covariance(factor * self.total, factor * self.probe, moves)

    @property
    def parts(self) -> np.ndarray:
        """[..., part, parameter, parameter]: the total, the probe's, and any of the detector."""
        detector = [] if self.detector is None else [self.detector @ self.detector.mT]
        return np.stack([self.total, self.probe, *detector], axis=-3)


def add_product(matrix: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """matrix += left @ right^T, a band of rows at a time, lest a second matrix be made."""
    for start in range(0, matrix.shape[-2], _BAND):
        rows = slice(start, start + _BAND)
        matrix[..., rows, :] += left[..., rows, :] @ right.mT
