"""What is quoted from a fit, as functions that JAX can differentiate for the error bars."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vmijax._model.arrays import Array, namespace
from vmijax._model.basis import Basis, shell_integrals
from vmijax._model.legendre import cosine_moments, legendre


class ChannelValues(NamedTuple):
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


def channel_weights(basis: Basis, low: float, high: float) -> np.ndarray:
    """The integrals of 1, r and r^2 times each Gaussian, over a channel's volume."""
    return np.stack([shell_integrals(basis, low, high, power) for power in range(3)])


def channel(
    coefficients: Array, seen: Array, orders: Sequence[int], weights: Array
) -> ChannelValues:
    """Averages over a channel, given its `channel_weights` and the `overlap_weights`."""
    xp = namespace(coefficients, seen, weights)
    moments = weights @ coefficients
    counts = moments[0, 0]
    beta, radius, square = moments[0] / counts, moments[1, 0] / counts, moments[2, 0] / counts
    return ChannelValues(
        counts=counts,
        radius=radius,
        square_radius=square,
        width=xp.sqrt(xp.maximum(square - radius**2, 1e-30)),
        cos2=beta @ cosine_moments(2, orders),
        beta=beta,
        overlap=weights[0] @ xp.sum(coefficients * seen, axis=-1) / counts,
    )


def speed(density: Array, r: Array) -> Array:
    """Ions per unit radius, from the density averaged over directions."""
    return 4 * np.pi * r**2 * density


def azimuthal_mean(
    probe_beta: Array, probe_orders: Sequence[int], orders: Sequence[int], omega: float
) -> Array:
    """The coefficients of P_l(cos theta), for `orders`, in D averaged over phi."""
    turned = legendre(np.cos(np.radians(omega)), probe_orders)
    return probe_beta @ (np.equal.outer(probe_orders, orders) * turned[:, None])


def overlap_weights(
    probe_beta: Array, probe_orders: Sequence[int], orders: Sequence[int], omega: float
) -> Array:
    """Dotted with beta_l, the overlap: the mean of D over the molecules, over D's maximum."""
    on_sphere = probe_beta @ legendre(np.cos(np.linspace(0, np.pi, 361)), probe_orders).T
    largest = on_sphere.max(axis=-1, keepdims=True)
    mean = azimuthal_mean(probe_beta, probe_orders, orders, omega)
    return mean @ np.diag(1 / (2 * np.array(orders) + 1.0)) / largest
