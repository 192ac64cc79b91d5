"""Non-axial recoil: a fragment leaves at an angle gamma to the axis by which the probe chose it.

gamma has the density exp((cos gamma - 1) / recoil^2). That blurs the product g D over the sphere,
and multiplies each spherical harmonic of degree L by the mean of P_L(cos gamma). A measured density
is held as those means, its Legendre moments.
"""

import functools
import itertools
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from vmijax._errors import InputError
from vmijax._limits import MAX_ORDER
from vmijax._model.arrays import Array, namespace
from vmijax._model.harmonics import Harmonics
from vmijax._model.legendre import gauss_legendre, legendre

Window: TypeAlias = tuple[float, float]
Recoil: TypeAlias = float | Mapping[Window, float]
LARGEST = 45.0
"""Degrees. Beyond it too little of the molecule's direction is left to recover."""
_LEAST_LEFT = 0.05
"""The part of an order that must survive the recoil for all of it to be restored."""
_TAIL = 30.0
"""exp(-_TAIL) of the fragments are neglected."""


class Measured(tuple[float, ...]):
    """The Legendre moments of a recoil that is alike for all channels, from degree 0. Empty for
    none."""

    @classmethod
    def of(cls, density: Callable[[float], Any]) -> "Measured":
        """From a user's function of the angle in degrees."""
        nodes, weights = gauss_legendre(4 * MAX_ORDER)
        angles = 90 * (nodes + 1)
        values = np.array([density(angle) for angle in (0, 0.25, 0.5, *angles.tolist())], "d")
        remedy = "Give the fragments per unit solid angle, for any angle from 0 to 180 degrees."
        if values.ndim != 1 or not (np.all(np.isfinite(values) & (values >= 0)) and values.any()):
            raise InputError(f"The recoil function is no density. {remedy}")
        # No density on a sphere rises from zero in a straight line, but one per degree does.
        if values[0] < 0.1 * values[1] and 1.8 < values[2] / values[1] < 2.2:
            raise InputError(f"The recoil function still holds the factor sin(angle). {remedy}")
        shares = weights * np.sin(np.radians(angles)) * values[3:]
        moments = shares @ legendre(np.cos(np.radians(angles)), range(2 * MAX_ORDER + 1))
        if not moments[2] > _LEAST_LEFT * moments[0]:
            raise InputError(f"The recoil leaves too little of the molecule's direction. {remedy}")
        return cls((moments / moments[0]).tolist())

    @property
    def angle(self) -> float:
        """In degrees, that of the usual density which has the same mean of cos(gamma)."""
        return math.degrees(math.sqrt(max(1 - self[1], 0.0))) if self else 0.0

    def damping(self, orders: Array) -> np.ndarray:
        return np.take(self, orders) if self else np.ones(len(orders))


UNMEASURED = Measured()


class ByChannel(NamedTuple):
    """Channels in ascending order, and the square of each one's recoil. Axial recoil has none."""

    channels: tuple[Window, ...] = ()
    squares: Array = ()
    measured: Measured = UNMEASURED

    def damping(self, radii: np.ndarray, orders: Sequence[int]) -> np.ndarray:
        """[radius, order]."""
        squares = self.at(radii) if self.channels else np.zeros(len(radii))
        return damping(squares, orders) * self.measured.damping(orders)

    def at(self, radii: np.ndarray) -> Array | None:
        """A radius in no channel goes with the nearest."""
        return self.squares[nearest_channel(self.channels, radii)] if self.channels else None


def by_channel(recoil: Any) -> ByChannel:
    """What a user gave, checked."""
    if recoil is None:
        return ByChannel()
    if isinstance(recoil, Measured) or callable(recoil):
        return ByChannel(measured=Measured.of(recoil) if callable(recoil) else recoil)
    given = recoil if isinstance(recoil, Mapping) else {(0.0, math.inf): recoil}
    remedy = f"Give degrees from 0 to {LARGEST:g}, or {{(low, high): degrees}} for each channel."
    if not given or any(np.shape(key) != (2,) or not 0 <= key[0] < key[1] for key in given):
        raise InputError(f"The channels of recoil, {list(given)}, are not pairs of radii. {remedy}")
    windows = sorted(given)
    for inner, outer in itertools.pairwise(windows):
        if inner[1] > outer[0]:
            raise InputError(f"The channels {inner} and {outer} of recoil overlap. {remedy}")
    angles = [given[window] for window in windows]
    for angle in angles:
        number = isinstance(angle, numbers.Real) or getattr(angle, "shape", None) == ()
        traced = isinstance(angle, jax.core.Tracer)
        if isinstance(angle, bool) or not (number and (traced or 0 <= angle <= LARGEST)):
            raise InputError(f"recoil is {angle!r}. {remedy}")
    squares = namespace(*angles).asarray(angles, dtype=float) ** 2
    return ByChannel(tuple((float(low), float(high)) for low, high in windows), squares)


def nearest_channel(windows: Sequence[Window], radii: Array) -> Array:
    """The index of the window that holds each radius, or of the closest."""
    partings = [(inner[1] + outer[0]) / 2 for inner, outer in itertools.pairwise(windows)]
    return np.searchsorted(partings, radii)


def damping(squared: Array, orders: Sequence[int]) -> Array:
    """The mean of P_L(cos gamma), along a new last axis, for a recoil of sqrt(squared) degrees.

    It is smooth through zero, so that a fit of axial recoil may scatter to both sides.
    """
    xp = namespace(squared)
    variance = xp.asarray(squared)[..., None] * math.radians(1.0) ** 2
    nodes, weights = (a[(None,) * np.ndim(squared)] for a in gauss_legendre(32 + max(orders)))
    # t = (1 - cos gamma) / variance falls off as exp(-t), and ends where gamma is 180 degrees.
    t = (nodes + 1) / xp.maximum(variance, 2 / _TAIL)
    weights = weights * xp.exp(-t)
    weights = weights / weights.sum(axis=-1, keepdims=True)
    return xp.sum(weights[..., None] * legendre(1 - variance * t, orders), axis=-2)


def sharpening(left: np.ndarray) -> np.ndarray:
    """The inverse of a damping, but for orders of which too little is left to be restored."""
    return left / np.maximum(left**2, _LEAST_LEFT**2)


def blurred(shells: Array, squared: Array, harmonics: Harmonics) -> Array:
    """Each Gaussian's angular table [k, n, h, ...] after its own recoil."""
    return damped(shells, damping(squared, harmonics.orders.tolist()), harmonics)


def damped(shells: Array, factors: Array, harmonics: Harmonics) -> Array:
    """Angular tables [k, n, h, ...] with each spherical harmonic times its factor [k, L]."""
    xp = namespace(shells, factors)
    to_degrees, from_degrees = _spherical_harmonics(harmonics)
    blur = (from_degrees[None] * factors[:, None, None]) @ to_degrees[None]
    by_wave = xp.swapaxes(shells.reshape(*shells.shape[:3], -1), 1, 2)
    return xp.swapaxes(blur @ by_wave, 1, 2).reshape(shells.shape)


@functools.lru_cache(maxsize=8)
def _spherical_harmonics(harmonics: Harmonics) -> tuple[np.ndarray, np.ndarray]:
    """From Chebyshev terms to degrees about the detector's normal [h, L, n], and back [h, n, L]."""
    depth, weights = gauss_legendre(harmonics.degree + 1)
    across = np.sqrt(1 - depth**2)
    chebyshev = np.cos(np.outer(np.arccos(across), harmonics.orders))
    tilt, transform = harmonics.chebyshev_transform()
    orders = np.r_[harmonics.orders, harmonics.orders[1:]][: harmonics.count]

    def functions(m: int, depth: np.ndarray, across: np.ndarray) -> np.ndarray:
        """Orthonormal P_L^m; those that are odd in the depth cancel between the hemispheres."""
        table = np.zeros((harmonics.degree + 1, len(depth)))
        norm = math.prod((2 * j + 1) / (2 * j) for j in range(1, m + 1)) / 2
        previous, current, before = 0.0 * depth, math.sqrt(norm) * across**m, 0.0
        for degree in range(m, harmonics.degree + 1):
            table[degree] = current * ((degree - m) % 2 == 0)
            after = math.sqrt(((degree + 1) ** 2 - m**2) / (4 * (degree + 1) ** 2 - 1))
            previous, current = current, (depth * current - before * previous) / after
            before = after
        return table[harmonics.orders]

    return (
        np.array([functions(m, depth, across) * weights @ chebyshev for m in orders]),
        np.array([transform @ functions(m, np.sin(tilt), np.cos(tilt)).T for m in orders]),
    )
