"""The expansion of a cylindrically symmetric density in Gaussians times Legendre polynomials."""

import math
from dataclasses import dataclass

import jax
import numpy as np

from vmijax._errors import InputError
from vmijax._limits import MAX_ORDER
from vmijax._model.arrays import Array, namespace
from vmijax._model.legendre import gauss_legendre

REACH = 7.0
"""Widths beyond which a Gaussian counts as zero: it has fallen to 2e-11 of its peak."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Basis:
    """g(r, theta) = sum of C[k, l] G_k(r) P_l(cos theta), with G_k a Gaussian of unit area.

    The Gaussians have width `sigma` and sit at r_k = k r_max / k_max for k = 0 .. k_max, in
    pixels. The orders run from 0 to `l_max`, in steps of 2 unless `odd`. A basis holds no arrays,
    so it passes through `jax.jit` as a constant.

    >>> Basis(r_max=256, k_max=128, l_max=20, sigma=1.2).shape
    (129, 11)
    """

    r_max: float
    k_max: int
    l_max: int
    sigma: float
    odd: bool = False

    def __post_init__(self) -> None:
        for name in ("r_max", "sigma"):
            if not 0 < getattr(self, name) < math.inf:
                raise InputError(f"{name} is {getattr(self, name)}; give a length above 0.")
        if self.k_max < 1 or self.k_max % 1:
            raise InputError(f"k_max is {self.k_max}; give a whole number from 1.")
        if not 0 <= self.l_max <= MAX_ORDER or self.l_max % 1:
            raise InputError(f"l_max is {self.l_max}; give a whole number from 0 to {MAX_ORDER}.")
        kinds = {"r_max": float, "k_max": int, "l_max": int, "sigma": float, "odd": bool}
        for name, kind in kinds.items():
            object.__setattr__(self, name, kind(getattr(self, name)))

    @property
    def spacing(self) -> float:
        """The distance between neighbouring Gaussians."""
        return self.r_max / self.k_max

    @property
    def radii(self) -> np.ndarray:
        """The centres r_k."""
        return np.arange(self.k_max + 1) * self.spacing

    @property
    def orders(self) -> tuple[int, ...]:
        """The Legendre order of each column of the coefficients."""
        return tuple(range(0, self.l_max + 1, 1 if self.odd else 2))

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the coefficients."""
        return self.k_max + 1, len(self.orders)


def gaussian(offset: Array, sigma: float) -> Array:
    """A Gaussian of unit area."""
    return namespace(offset).exp(-0.5 * (offset / sigma) ** 2) / (sigma * math.sqrt(2 * math.pi))


def radial_functions(basis: Basis, r: Array) -> Array:
    """G_k(r), along a new last axis."""
    r = namespace(r).asarray(r, dtype=float)
    return gaussian(r[..., None] - basis.radii.reshape((1,) * r.ndim + (-1,)), basis.sigma)


def shell_integrals(basis: Basis, low: float, high: float, power: int = 0) -> np.ndarray:
    """The integral of r^power G_k(r) over the volume between two radii, for each k."""
    reach = REACH * basis.sigma
    start, stop = (np.clip(basis.radii + side, low, high)[:, None] for side in (-reach, reach))
    nodes, weights = gauss_legendre(40)
    half = (stop - start) / 2
    r = start + half * (nodes + 1)
    volume = 4 * np.pi * r ** (2 + power) * half * weights
    return np.sum(volume * gaussian(r - basis.radii[:, None], basis.sigma), axis=1)


def usual_slopes(basis: Basis, coefficients: np.ndarray) -> np.ndarray:
    """[C, 2]: what beta_l in proportion to r adds, for the even orders and for the odd ones.

    On one broad ring, however many ions it has, the first looks like an ellipse, and the second
    like a shift along the axis. Error bars allow for an rms of one such slope.
    """
    logarithm = np.log(np.maximum(basis.radii, basis.sigma))
    ions = np.abs(coefficients[:, 0]) * basis.radii**2 + 1e-300
    change = coefficients * (logarithm - np.average(logarithm, weights=ions))[:, None]
    change[:, 0], odd = 0.0, np.array(basis.orders) % 2
    return np.column_stack([(change * part).ravel() for part in (1 - odd, odd)])
