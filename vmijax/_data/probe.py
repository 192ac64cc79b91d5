"""A detection function with no image of its own: exact, from an earlier fit, or unknown."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np

from vmijax._errors import InputError
from vmijax._model.basis import Basis
from vmijax._model.detection import Detection, check_detection, probe_beta
from vmijax._model.layout import Layout
from vmijax._model.legendre import legendre
from vmijax._model.recoil import UNMEASURED, ByChannel, Measured, damping, sharpening


@dataclass(frozen=True)
class UnknownProbe:
    """One that is to be found from the sample's own images, in several geometries."""

    orders: tuple[int, ...]
    smoothing: dict[str, Any]
    """The fields in which its `AdaptivePrior` differs from the sample's."""

    @classmethod
    def up_to(cls, l_max: int, odd: bool) -> "UnknownProbe":
        orders = tuple(range(0, l_max + 1, 1 if odd else 2))
        return cls(orders, {"activity": np.ones(len(orders) - 1), "strength": 1e-2})


@dataclass(frozen=True, eq=False)
class KnownProbe:
    """beta'[k, l'] at ascending `radii`, joined by straight lines and constant beyond them."""

    radii: np.ndarray
    orders: tuple[int, ...]
    beta: np.ndarray
    covariance: np.ndarray | None = None
    """Of beta[:, 1:].ravel(); None if the detection is exact."""
    recoil: np.ndarray | float = 0.0
    """The degrees of recoil that were taken out of a fitted beta', at each radius."""
    _stepwise: bool = field(default=False, repr=False)
    _measured: Measured = field(default=UNMEASURED, repr=False)
    """A measured recoil that was taken out."""

    @property
    def blurred(self) -> bool:
        """Whether beta' is what a probe image shows, with any non-axial recoil still in it."""
        return self.covariance is not None and not (np.any(self.recoil) or self._measured)

    @classmethod
    def _fitted(cls, layout: Layout, vector: np.ndarray, covariance: np.ndarray) -> Self:
        parameters, places = layout.unravel(vector), layout.places("probe_beta")
        block, squares = covariance[np.ix_(places, places)], parameters.recoil_squared
        return cls(
            layout.basis.radii,
            layout.probing.orders,
            parameters.probe_beta,
            block if block.any() else None,
            0.0 if squares is None else np.sqrt(np.maximum(squares, 0.0)),
            layout.probing.stepwise,
            layout.probing.recoil,
        )

    @classmethod
    def _of(cls, other: "KnownProbe") -> Self:
        return cls(*(getattr(other, item.name) for item in fields(other)))

    def _under(self, recoil: ByChannel) -> Self:
        """As its image would have given it, had that been fitted with this recoil."""
        if self.covariance is None:
            return self
        squares = np.broadcast_to(self.recoil, self.radii.shape) ** 2
        before = damping(squares, self.orders) * self._measured.damping(self.orders)
        after = recoil.damping(self.radii, self.orders)
        factors = np.where(np.isclose(before, after, 0, 1e-9), 1.0, before * sharpening(after))
        return replace(
            self,
            beta=self.beta * factors,
            covariance=self.covariance * np.outer(factors[:, 1:], factors[:, 1:]),
            recoil=0.0 if (angles := recoil.at(self.radii)) is None else np.sqrt(angles),
            _measured=recoil.measured,
        )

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
