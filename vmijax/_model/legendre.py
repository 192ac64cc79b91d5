"""Legendre polynomials by their three-term recurrence, which is stable at any order."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from vmijax._model.arrays import Array, namespace


def _polynomials(x: Array, orders: Sequence[int]) -> Iterator[Array]:
    previous, current = 0.0, namespace(x).ones_like(x)
    for l in range(max(orders) + 1):
        if l in orders:
            yield current
        previous, current = current, (2 * l + 1) / (l + 1) * x * current - l / (l + 1) * previous


def legendre(x: Array, orders: Sequence[int]) -> Array:
    """P_l(x) for the ascending `orders`, along a new last axis."""
    return namespace(x).stack(list(_polynomials(x, orders)), axis=-1)


def legendre_series(coefficients: Array, x: Array, orders: Sequence[int]) -> Array:
    """The sum of coefficients[..., i] P_orders[i](x), without storing the terms."""
    return sum(coefficients[..., i] * term for i, term in enumerate(_polynomials(x, orders)))


@functools.cache
def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [-1, 1]."""
    return np.polynomial.legendre.leggauss(count)


def cosine_moments(power: int, orders: Sequence[int]) -> np.ndarray:
    """The mean of cos^power(theta) P_l over the sphere; dotted with beta_l, <cos^power theta>."""
    nodes, weights = gauss_legendre((power + max(orders)) // 2 + 1)
    return (weights * nodes**power / 2) @ legendre(nodes, orders)
