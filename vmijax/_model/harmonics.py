"""The projection in separated form: a radial kernel and an angular table.

On a sphere, g D is a polynomial in the direction cosines. Summed over both hemispheres it is
sum_nh A[n, h] T_n(R / r) e_h(Theta), with T_n a Chebyshev polynomial and e_h a cosine or sine.
So the image's harmonics are sum_kn kernel[R, k, n] A_k[n, h], where the kernel knows nothing of
the probe and the table nothing of the radius.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np

from vmijax._model.arrays import Array, namespace
from vmijax._model.basis import Basis, gaussian
from vmijax._model.detection import probe_cosines
from vmijax._model.legendre import legendre
from vmijax._model.quadrature import line_of_sight_nodes

KERNEL_REACH = 5.5
"""Widths beyond which the kernel takes a Gaussian for zero."""
_IN_CACHE = 8192
"""Pairs of a radius and a Gaussian that are integrated together."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Harmonics:
    """cos(m Theta) for m up to `degree`, then sin(m Theta) if the image lacks a mirror line."""

    degree: int
    odd: bool = False
    sines: bool = False

    @classmethod
    def of(
        cls, orders: Sequence[int], probe_orders: Sequence[int], omega: float, alpha: float
    ) -> "Harmonics":
        """The harmonics that an image of these orders can hold."""
        odd_probe = any(l % 2 for l in probe_orders)
        along_y, _ = probe_cosines(omega, alpha, 0.0, 1.0, 0.0)
        along_z, _ = probe_cosines(omega, alpha, 0.0, 0.0, 1.0)
        skew = along_y if odd_probe else along_y * along_z
        return cls(
            max(orders) + max(probe_orders),
            odd=odd_probe or any(l % 2 for l in orders),
            sines=bool(max(probe_orders) > 0 and abs(skew) > 1e-12),
        )

    @property
    def step(self) -> int:
        return 1 if self.odd else 2

    @property
    def orders(self) -> np.ndarray:
        """Each m, which are also the Chebyshev degrees n."""
        return np.arange(0, self.degree + 1, self.step)

    @property
    def count(self) -> int:
        return 2 * len(self.orders) - 1 if self.sines else len(self.orders)

    def at(self, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """e_h(Theta) at points of shape (..., n), as (..., count, n)."""
        inverse = 1 / np.maximum(np.sqrt(y**2 + z**2), 1e-9)
        # At the centre there is no angle, and every harmonic but the first averages to zero.
        turn = (z * inverse + 1j * (y * inverse)) ** self.step
        table = np.empty((*y.shape[:-1], self.count, y.shape[-1]))
        wave = np.ones_like(turn)
        for index in range(len(self.orders)):
            table[..., index, :] = wave.real
            if self.sines and index:
                table[..., len(self.orders) + index - 1, :] = wave.imag
            wave *= turn
        return table

    def chebyshev_transform(self) -> tuple[np.ndarray, np.ndarray]:
        """Angles t, and the matrix from a polynomial's values at cos(t) to its terms T_n."""
        tilt = np.pi * (np.arange(self.degree + 1) + 0.5) / (self.degree + 1)
        return tilt, _transform(np.cos(np.outer(self.orders, tilt)))


def _transform(waves: np.ndarray) -> np.ndarray:
    return waves / np.sum(waves**2, axis=1, keepdims=True)


def angular_table(
    orders: Sequence[int],
    probe_orders: Sequence[int],
    omega: Array,
    alpha: Array,
    harmonics: Harmonics,
) -> Array:
    """A[l, l', n, h] for P_l(cos theta) P_l'(cos Delta), by exact discrete transforms."""
    count = harmonics.degree + 1
    tilt, chebyshev = harmonics.chebyshev_transform()
    azimuth = np.pi * np.arange(2 * count) / count
    y, z = np.outer(np.cos(tilt), np.sin(azimuth)), np.outer(np.cos(tilt), np.cos(azimuth))
    cosines = probe_cosines(omega, alpha, np.outer(np.sin(tilt), np.ones(2 * count)), y, z)
    detected: Array = sum(legendre(cosine, probe_orders) for cosine in cosines)
    fourier = _transform(harmonics.at(np.sin(azimuth), np.cos(azimuth)))
    samples = legendre(z, orders).transpose(2, 0, 1)[:, None] * detected.transpose(2, 0, 1)[None]
    return namespace(omega, alpha).asarray(chebyshev)[None, None] @ (samples @ fourier.T)


def radial_kernel(
    basis: Basis, radii: np.ndarray, harmonics: Harmonics, terms: int = 1
) -> np.ndarray:
    """The integral of G_k(r) T_n(R / r) over one hemisphere, to about 1e-6: [R, k, term x n].

    Each term has a further factor, Hermite's He_term((r - r_k) / sigma).
    """
    sigma, count = basis.sigma, 22 + harmonics.degree // 3
    kernel = np.zeros((len(radii), basis.k_max + 1, terms, len(harmonics.orders)))
    offsets, shares = np.polynomial.hermite_e.hermegauss(7)

    def integrals(radii: np.ndarray, r: np.ndarray, weights: np.ndarray, centres: Array) -> Array:
        s = radii / r
        # T_2j(s) = T_j(2 s^2 - 1), so even degrees have a recurrence of their own.
        argument = s if harmonics.odd else 2 * s**2 - 1
        hermite = np.polynomial.hermite_e.hermevander((r - centres) / sigma, terms - 1)
        current = weights * np.moveaxis(hermite, -1, 0)
        previous, twice, sums = argument * current, 2 * argument, []
        for _ in harmonics.orders:
            sums.append(current.sum(axis=1))
            previous, current = current, np.subtract(twice * current, previous, out=previous)
        return np.transpose(sums)

    step = math.ceil(_IN_CACHE / len(basis.radii))
    for start in range(0, len(radii), step):
        part = kernel[start : start + step]
        radius, centre = np.broadcast_arrays(radii[start : start + step, None], basis.radii)
        # Well inside a shell the rest of the integrand is smooth, and few nodes in r will do.
        depth = np.sqrt(np.maximum(centre**2 - radius**2, 0.0))
        far = (radius < centre - 8 * sigma) & (harmonics.degree * sigma * radius <= centre * depth)
        near = ~far & (radius < centre + KERNEL_REACH * sigma)
        r = centre[far] + sigma * offsets[:, None]
        weights = shares[:, None] / shares.sum() * r / np.sqrt(r**2 - radius[far] ** 2)
        part[far] = integrals(radius[far], r, weights, centre[far])
        radius, centre = radius[near], centre[near]
        x, weights = line_of_sight_nodes(radius, centre, sigma, count, KERNEL_REACH)
        r = np.sqrt(x**2 + radius**2)
        part[near] = integrals(radius, r, weights * gaussian(r - centre, sigma), centre)
    return kernel.reshape(*kernel.shape[:2], -1)
