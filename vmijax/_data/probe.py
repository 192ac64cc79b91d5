"""A detection function that is not fitted here: known exactly, or from an earlier fit."""

from dataclasses import dataclass

import numpy as np

from vmijax._errors import InputError
from vmijax._model.basis import Basis
from vmijax._model.detection import Detection, check_detection, probe_beta
from vmijax._model.legendre import legendre


@dataclass(frozen=True, eq=False)
class KnownProbe:
    """beta'[k, l'] at ascending `radii`, joined by straight lines and constant beyond them."""

    radii: np.ndarray
    orders: tuple[int, ...]
    beta: np.ndarray
    covariance: np.ndarray | None = None
    """Of beta[:, 1:].ravel(); None if the detection is exact."""

    @classmethod
    def of(cls, detection: Detection) -> "KnownProbe":
        check_detection(detection)
        basis = detection.basis
        radii = np.zeros(1) if basis is None else np.linspace(0, basis.r_max, 8 * basis.k_max + 1)
        beta = np.asarray(probe_beta(detection, radii), dtype=float)
        if not np.isfinite(beta).all() or not np.allclose(beta[:, 0], 1):
            raise InputError(
                "A detection needs a finite beta with beta[0] = 1. Divide it by beta[0]."
            )
        values = beta @ legendre(np.linspace(-1, 1, 201), range(beta.shape[1])).T
        if basis is None and values.min() < -0.02:
            raise InputError(
                f"The detection function falls to {values.min():.2f}, and a probability cannot be "
                "negative. Check its beta: beta[l] holds every order, odd ones too."
            )
        orders = np.flatnonzero(np.any(beta != 0, axis=0))
        return cls(radii, tuple(orders.tolist()), beta[:, orders])

    def _resampling(self, basis: Basis) -> np.ndarray:
        return np.stack([np.interp(basis.radii, self.radii, e) for e in np.eye(len(self.radii))], 1)

    def at(self, basis: Basis) -> np.ndarray:
        return np.stack([np.interp(basis.radii, self.radii, column) for column in self.beta.T], 1)

    def covariance_at(self, basis: Basis) -> np.ndarray:
        width = len(self.orders) - 1
        if self.covariance is None:
            return np.zeros((basis.shape[0] * width,) * 2)
        resampling = np.kron(self._resampling(basis), np.eye(width))
        return resampling @ self.covariance @ resampling.T
