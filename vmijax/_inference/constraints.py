"""Positivity, as linear inequalities on the parameters."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from vmijax._inference.problem import Problem
from vmijax._model.arrays import Array, namespace
from vmijax._model.basis import Basis, radial_functions
from vmijax._model.legendre import gauss_legendre, legendre

_LEAST_DETECTION = 0.005
_RIPPLE = 0.005
"""The part of its mean over directions by which g may fall below zero. A series that ends at l_max
has ripples, and to lift them all would add ions where a well aligned sample has none."""
_PROXIMAL = 10.0
"""A step of D by a third, at one Gaussian, then costs half the duality gap."""
_RADII = 3
"""To a spacing of the Gaussians. Many more would be all but alike, which slows the solver."""
_FAINTEST = 1e-5
"""Of a Gaussian's peak. What lies further out counts as zero."""


def node_values(basis: Basis) -> np.ndarray:
    """The invertible map from C[k, :] to g at Gauss-Legendre nodes in cos(theta): [node, l]."""
    count = len(basis.orders)
    nodes, _ = gauss_legendre(count if basis.odd else 2 * count)
    return legendre(nodes[-count:], basis.orders)


@dataclass(frozen=True, eq=False)
class Bound:
    """radial @ block @ angular^T + offset >= 0, for a block [k, l] of x that begins at `first`.

    A block that `is_factor` multiplies another, so a linear model holds only for small steps of it.
    """

    first: int
    radial: np.ndarray
    angular: np.ndarray
    offset: float = 0.0
    is_factor: bool = False

    @property
    def places(self) -> slice:
        return slice(self.first, self.first + self.radial.shape[1] * self.angular.shape[1])

    @property
    def size(self) -> int:
        return len(self.radial) * len(self.angular)

    def rows(self, x: Array) -> Array:
        block = x[self.places].reshape(self.radial.shape[1], -1)
        radial = self._sparse[0] if isinstance(x, np.ndarray) else self.radial
        return (radial @ block @ self.angular.T).ravel()

    def pull_back(self, values: Array) -> Array:
        adjoint = self._sparse[1] if isinstance(values, np.ndarray) else self.radial.T
        return (adjoint @ (values.reshape(len(self.radial), -1) @ self.angular)).ravel()

    def curvature(self, weights: Array) -> Array:
        """A^T diag(weights) A at its `entries`. Only near Gaussians meet in it."""
        by_radius = weights.reshape(len(self.radial), -1) @ self._squares
        products = self._pairs[2]
        return (products if isinstance(weights, np.ndarray) else products.toarray()) @ by_radius

    def entries(self, size: int) -> np.ndarray:
        """Where the values of `curvature` lie in a flattened matrix over an x of this size."""
        count, (first, second, _) = self.angular.shape[1], self._pairs
        corners = self.first * (size + 1) + count * (size * first.astype(int) + second)
        return corners[:, None] + (size * np.arange(count)[:, None] + np.arange(count)).ravel()

    @functools.cached_property
    def squared(self) -> "Bound":
        """From independent variances of the block to those of the rows."""
        return Bound(0, self.radial**2, self.angular**2)

    @functools.cached_property
    def _squares(self) -> np.ndarray:
        return (self.angular[:, :, None] * self.angular[:, None]).reshape(len(self.angular), -1)

    @functools.cached_property
    def _sparse(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """`radial` and its transpose. Few Gaussians reach each radius."""
        return sparse.csr_array(self.radial), sparse.csr_array(self.radial.T)

    @functools.cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
        by_gaussian = self._sparse[1]
        first, second = (by_gaussian @ by_gaussian.T).nonzero()
        return first, second, sparse.csr_array(by_gaussian[first].multiply(by_gaussian[second]))


@dataclass(frozen=True, eq=False)
class Inequalities:
    """A @ x + b >= 0: some bounds, with their rows one after the other. Arrays may be JAX's."""

    bounds: tuple[Bound, ...]

    @classmethod
    def of(cls, problem: Problem) -> "Inequalities":
        """Softplus's node values, if it is used; then g, the probe's profile, and a fitted D."""
        layout, blocks = problem.layout, []
        if problem.positivity != "none":
            blocks += ["coefficients", "probe_profile"]
        if not problem.model_values:
            blocks += ["probe_beta"]
        firsts = tuple(
            (block, int(problem.directions[places[:1]].indices[0]))
            for block in blocks
            if block in problem.blocks and len(places := layout.places(block))
        )
        softplus = problem.positivity == "softplus"
        return cls(_bounds(layout.basis, layout.probing.orders, firsts, softplus))

    @classmethod
    def of_detection(cls, radial: np.ndarray, orders: tuple[int, ...]) -> "Inequalities":
        """D alone, where beta'[:, 1:] is `radial` @ the block with which x begins."""
        return cls((Bound(0, radial, _at_angles(orders)[:, 1:], 1 - _LEAST_DETECTION),))

    def rows(self, x: Array) -> Array:
        """A @ x."""
        return namespace(x).concatenate([x[:0], *(bound.rows(x) for bound in self.bounds)])

    def slack(self, x: Array) -> Array:
        return self.rows(x) + self._offsets

    @functools.cached_property
    def _offsets(self) -> np.ndarray:
        return np.concatenate([[], *(np.full(bound.size, bound.offset) for bound in self.bounds)])

    @functools.cached_property
    def proximal(self) -> np.ndarray:
        """Weights on the rows that penalise the mean square of a factor's step, over its angles."""
        weights = (np.full(b.size, _PROXIMAL * b.is_factor / len(b.angular)) for b in self.bounds)
        return np.concatenate([[], *weights])

    def pull_back(self, values: Array, size: int) -> Array:
        """A^T @ values, for an x of this size."""
        total = namespace(values).zeros(size)
        for bound, own in self._split(values):
            total = _plus(total, bound.places, bound.pull_back(own))
        return total

    def added_to(self, curvature: Array, weights: Array) -> Array:
        """curvature + A^T diag(weights) A."""
        total = namespace(weights).array(curvature).reshape(-1)
        for bound, own in self._split(weights):
            total = _plus(total, bound.entries(len(curvature)), bound.curvature(own))
        return total.reshape(curvature.shape)

    def errors(self, curvature: Array) -> Array:
        """About the error of each row, from the diagonal of a curvature."""
        xp, variances = namespace(curvature), [curvature[0, :0]]
        for bound in self.bounds:
            own = xp.diag(curvature)[bound.places]
            variances.append(bound.squared.rows(1 / xp.maximum(own, 1e-12 * own.mean())))
        return xp.sqrt(xp.concatenate(variances)) + 1e-150

    def _split(self, values: Array) -> Iterator[tuple[Bound, Array]]:
        start = 0
        for bound in self.bounds:
            yield bound, values[start : start + bound.size]
            start += bound.size


@functools.lru_cache(maxsize=8)
def _bounds(
    basis: Basis, orders: tuple[int, ...], firsts: tuple[tuple[str, int], ...], softplus: bool
) -> tuple[Bound, ...]:
    """On the blocks that begin at these places of x. All the frames of a scan have the same."""
    each, radii, bounds = np.eye(basis.shape[0]), _at_radii(basis), []
    for block, first in firsts:
        if block == "coefficients":
            relaxed = _at_angles(basis.orders) + _RIPPLE * np.equal(basis.orders, 0)
            bounds += [Bound(first, each, node_values(basis))] * softplus
            bounds.append(Bound(first, radii, relaxed))
        elif block == "probe_profile":
            bounds.append(Bound(first, radii, np.ones((1, 1))))
        else:
            angular = _at_angles(orders)[:, 1:]
            bounds.append(Bound(first, each, angular, 1 - _LEAST_DETECTION, is_factor=True))
    return tuple(bounds)


def _plus(total: Array, places: slice | np.ndarray, values: Array) -> Array:
    """With the values added at these places, which differ. A NumPy array is overwritten."""
    if not isinstance(total, np.ndarray):
        return total.at[places].add(values)
    total[places] += values
    return total


def _at_radii(basis: Basis) -> np.ndarray:
    """[radius, k], out to a width beyond the last Gaussian."""
    step = min(basis.spacing, 1.34 * basis.sigma) / _RADII
    values = radial_functions(
        basis, step * np.arange(math.ceil((basis.r_max + basis.sigma) / step))
    )
    return values * (values > _FAINTEST * values.max())


def _at_angles(orders: tuple[int, ...]) -> np.ndarray:
    """[angle, l], from the axis to the equator, or to the other pole."""
    quadrants = 1 + any(l % 2 for l in orders)
    count = quadrants * (max(orders) + 10) + 1 if max(orders) else 1
    return legendre(np.cos(np.linspace(0, quadrants * np.pi / 2, count)), orders)
