"""How a probe enters the separated form: its orders, its direction, and its change with r."""

import functools
from dataclasses import dataclass

import jax
import numpy as np

from vmijax._model.arrays import Array, namespace
from vmijax._model.basis import Basis
from vmijax._model.detection import Detection, probe_beta
from vmijax._model.harmonics import Harmonics, angular_table
from vmijax._model.recoil import UNMEASURED, Measured, damped

TERMS = 2
"""Across each Gaussian, beta'(r) is a straight line."""
_CORRECTIONS = 4
"""Each halves what is missed of a ripple four Gaussians long."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Probing:
    """The Legendre orders of a detection function, and where its axis points.

    A `stepwise` one is constant across each Gaussian, as in results of format version 1. A measured
    `recoil` is alike at all radii, and so is part of the angular table.
    """

    orders: tuple[int, ...] = (0,)
    omega: float = 0.0
    alpha: float = 0.0
    stepwise: bool = False
    recoil: Measured = UNMEASURED

    @property
    def terms(self) -> int:
        return 1 if self.stepwise or len(self.orders) == 1 else TERMS

    def harmonics(self, basis: Basis) -> Harmonics:
        return Harmonics.of(basis.orders, self.orders, self.omega, self.alpha)

    def table(self, basis: Basis, harmonics: Harmonics) -> np.ndarray:
        return _table(basis.orders, self, harmonics)

    def table_at(
        self, orders: tuple[int, ...], omega: Array, alpha: Array, harmonics: Harmonics
    ) -> Array:
        """The angular table for other angles, which may be traced."""
        table = angular_table(orders, self.orders, omega, alpha, harmonics)
        if not self.recoil:
            return table
        factors = self.recoil.damping(harmonics.orders)[None]
        return damped(table.reshape(-1, *table.shape[2:]), factors, harmonics).reshape(table.shape)

    def local(self, basis: Basis) -> np.ndarray:
        """The linear map [k, term, j] from a fit's rows beta'[j] to their `local_terms`."""
        return _local(basis, self.terms)


def local_terms(detection: Detection, basis: Basis) -> Array:
    """beta'(r) about each Gaussian, as a level and a slope in (r - r_k) / sigma: [k, term, l]."""
    if detection.basis is None:
        return probe_beta(detection, basis.radii[:, None])
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    beta = probe_beta(detection, basis.radii[:, None] + basis.sigma * nodes)
    xp, weights = namespace(beta), weights / weights.sum()
    level, slope = (xp.tensordot(w, beta, axes=(0, 1)) for w in (weights, weights * nodes))
    # Straight lines miss the curvature. Neighbours overlap, so their levels can make up for it.
    offsets = np.subtract.outer(basis.radii, basis.radii) / basis.sigma
    shares = np.exp(-(offsets**2) / 2)
    shares /= shares.sum(axis=1, keepdims=True)
    wanted = beta[:, len(nodes) // 2] - (shares * offsets) @ slope
    for _ in range(_CORRECTIONS):
        level = level + wanted - shares @ level
    return xp.stack([level, slope], axis=1)


@functools.lru_cache(maxsize=8)
def _local(basis: Basis, terms: int) -> np.ndarray:
    identity = np.eye(basis.shape[0])
    if terms == 1:
        return identity[:, None]
    rows = np.hstack([np.ones((len(identity), 1)), identity])
    return local_terms(Detection(rows, basis=basis), basis)[..., 1:]


@functools.lru_cache(maxsize=8)
def _table(orders: tuple[int, ...], probing: Probing, harmonics: Harmonics) -> np.ndarray:
    return probing.table_at(orders, probing.omega, probing.alpha, harmonics)
