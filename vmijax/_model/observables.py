"""What is quoted from a fit, as functions that JAX can differentiate for the error bars."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from vmijax._errors import InputError
from vmijax._model.arrays import Array, namespace
from vmijax._model.basis import Basis, shell_integrals
from vmijax._model.legendre import cosine_moments, legendre


class Averages(NamedTuple):
    counts: Array
    radius: Array
    """The mean of r."""
    square_radius: Array
    """The mean of r^2, which is proportional to the kinetic energy."""
    width: Array
    """The standard deviation of r."""
    cos2: Array
    beta: Array
    """One for each order of the basis."""
    overlap: Array


@jax.tree_util.register_pytree_node_class
class ChannelValues(Averages):
    """A channel inside an observable. `beta` is an array over the basis's orders, so that beta[1]
    is beta_2 in an even basis; `beta_l(2)` is beta_2 in any."""

    orders: tuple[int, ...]
    range: tuple[float, float]
    energy: Array
    recoil: Array

    def __new__(cls, averages: Averages, *further: Any) -> "ChannelValues":
        self = super().__new__(cls, *averages)
        self.orders, self.range, self.energy, self.recoil = further
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return self.tree_unflatten, self.tree_flatten()[::-1]

    def beta_l(self, l: int) -> Array:
        return self.beta[..., order_index(l, self.orders)]

    def moment(self, n: int) -> Array:
        """<cos^n theta>."""
        return self.beta @ moment_weights(n, self.orders)

    def angular(self, theta: Array) -> Array:
        """P(theta), with theta in degrees."""
        return angular_weights(theta, self.orders) @ self.beta

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        return (Averages(*self), self.energy, self.recoil), (self.orders, self.range)

    @classmethod
    def tree_unflatten(cls, fixed: tuple[Any, ...], leaves: tuple[Any, ...]) -> "ChannelValues":
        return cls(leaves[0], *fixed, *leaves[1:])


def order_index(l: int, orders: Sequence[int]) -> int:
    if l not in orders:
        raise InputError(
            f"The fit has no beta_{l}: its orders are {', '.join(map(str, orders))}. Raise l_max, "
            "or fit with odd=True."
        )
    return orders.index(l)


def moment_weights(n: int, orders: Sequence[int]) -> np.ndarray:
    """Dotted with beta_l, <cos^n theta>."""
    if isinstance(n, bool) or n not in range(201):
        raise InputError(f"The power n is {n!r}; give a whole number from 0 to 200.")
    if n % 2 and 1 not in orders:
        raise InputError(f"<cos^{n} theta> needs odd orders. Fit with odd=True.")
    return cosine_moments(int(n), orders)


def angular_weights(theta: Array, orders: Sequence[int]) -> Array:
    """Dotted with beta_l, P(theta)."""
    xp = namespace(theta)
    try:
        degrees = xp.asarray(theta, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"theta is {theta!r:.40}; give angles in degrees.") from None
    return legendre(xp.cos(xp.radians(degrees)), orders)


def channel_weights(basis: Basis, low: float, high: float) -> np.ndarray:
    """The integrals of 1, r and r^2 times each Gaussian, over a channel's volume."""
    return np.stack([shell_integrals(basis, low, high, power) for power in range(3)])


def of_totals(totals: Array, orders: Sequence[int]) -> Averages:
    """A channel from its sums, which are linear in C: the counts times each beta_l, then times
    the mean r, the mean r^2 and the overlap."""
    xp, counts, means = namespace(totals), totals[..., 0], totals / totals[..., :1]
    beta, (radius, square, overlap) = means[..., :-3], xp.moveaxis(means[..., -3:], -1, 0)
    width = xp.sqrt(xp.maximum(square - radius**2, 1e-30))
    cos2 = beta @ cosine_moments(2, orders)
    return Averages(counts[()], radius, square, width, cos2, beta, overlap)


def speed(density: Array, r: Array) -> Array:
    """Ions per unit radius, from the density averaged over directions."""
    return 4 * np.pi * r**2 * density


def azimuthal_mean(
    probe_beta: Array, probe_orders: Sequence[int], orders: Sequence[int], omega: float
) -> Array:
    """The coefficients of P_l(cos theta), for `orders`, in D averaged over phi."""
    turned = legendre(namespace(omega).cos(omega * (np.pi / 180)), probe_orders)
    return probe_beta @ (np.equal.outer(probe_orders, orders) * turned[:, None])


def overlap_weights(
    probe_beta: Array, probe_orders: Sequence[int], orders: Sequence[int], omega: float
) -> Array:
    """Dotted with beta_l, the overlap: the mean of D over the molecules, over D's maximum."""
    xp, angles = namespace(probe_beta), np.linspace(0, np.pi, 361 if max(probe_orders) else 1)
    polynomials = xp.asarray(legendre(np.cos(angles), probe_orders))
    at_the_top = polynomials[xp.argmax(xp.real(probe_beta) @ polynomials.T, axis=-1)]
    largest = xp.sum(probe_beta * at_the_top, axis=-1, keepdims=True)
    mean = azimuthal_mean(probe_beta, probe_orders, orders, omega)
    return mean @ np.diag(1 / (2 * np.array(orders) + 1.0)) / largest
