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
    """radial @ block @ angular^T + offset >= 0, for a block [k, l] of x that begins at `first`."""

    first: int
    radial: np.ndarray
    angular: np.ndarray
    offset: float = 0.0

    @property
    def places(self) -> slice:
        return slice(self.first, self.first + self.radial.shape[1] * self.angular.shape[1])

    @property
    def size(self) -> int:
        return len(self.radial) * len(self.angular)

    def rows(self, x: Array) -> Array:
        block = x[self.places].reshape(self.radial.shape[1], -1)
        return (self.radial @ block @ self.angular.T).ravel()

    def pull_back(self, values: Array) -> Array:
        return (self.radial.T @ values.reshape(len(self.radial), -1) @ self.angular).ravel()

    def curvature(self, weights: Array) -> tuple[np.ndarray, np.ndarray, Array]:
        """The rows, columns and values of A^T diag(weights) A. Only near Gaussians meet in it."""
        first, second, products = self._pairs
        count = self.angular.shape[1]
        squares = (self.angular[:, :, None] * self.angular[:, None]).reshape(len(self.angular), -1)
        by_radius = weights.reshape(len(self.radial), -1) @ squares
        values = (products if isinstance(weights, np.ndarray) else products.toarray()) @ by_radius
        rows, columns = (
            self.first + count * gaussian[:, None] + order.ravel()
            for gaussian, order in zip((first, second), np.indices((count, count)), strict=True)
        )
        return rows, columns, values

    @functools.cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
        by_gaussian = sparse.csr_array(self.radial.T)
        first, second = (by_gaussian @ by_gaussian.T).nonzero()
        return first, second, sparse.csr_array(by_gaussian[first].multiply(by_gaussian[second]))


@dataclass(frozen=True, eq=False)
class Inequalities:
    """A @ x + b >= 0: some bounds, with their rows one after the other. Arrays may be JAX's."""

    bounds: tuple[Bound, ...]

    @classmethod
    def of(cls, problem: Problem) -> "Inequalities":
        """Softplus's node values, if it is used; then g, the probe's profile, and a fitted D."""
        layout, bounds = problem.layout, []
        basis, orders, each = layout.basis, layout.probing.orders, np.eye(layout.basis.shape[0])

        def bound(block: str, radial: np.ndarray, angular: np.ndarray, offset: float = 0) -> None:
            if block in problem.blocks and len(places := layout.places(block)):
                first = int(problem.directions[places[:1]].indices[0])
                bounds.append(Bound(first, radial, angular, offset))

        if problem.positivity == "softplus":
            bound("coefficients", each, node_values(basis))
        if problem.positivity != "none":
            relaxed = _at_angles(basis.orders) + _RIPPLE * np.equal(basis.orders, 0)
            bound("coefficients", _at_radii(basis), relaxed)
            bound("probe_profile", _at_radii(basis), np.ones((1, 1)))
        if not problem.model_values:
            bound("probe_beta", each, _at_angles(orders)[:, 1:], 1 - _LEAST_DETECTION)
        return cls(tuple(bounds))

    @classmethod
    def of_detection(cls, radial: np.ndarray, orders: tuple[int, ...]) -> "Inequalities":
        """D alone, where beta'[:, 1:] is `radial` @ the block with which x begins."""
        return cls((Bound(0, radial, _at_angles(orders)[:, 1:], 1 - _LEAST_DETECTION),))

    def rows(self, x: Array) -> Array:
        """A @ x."""
        return namespace(x).concatenate([x[:0], *(bound.rows(x) for bound in self.bounds)])

    def slack(self, x: Array) -> Array:
        offsets = [np.full(bound.size, bound.offset) for bound in self.bounds]
        return self.rows(x) + np.concatenate([[], *offsets])

    def pull_back(self, values: Array, size: int) -> Array:
        """A^T @ values, for an x of this size."""
        xp = namespace(values)
        return sum(
            (
                xp.pad(bound.pull_back(own), (bound.first, size - bound.places.stop))
                for bound, own in self._split(values)
            ),
            xp.zeros(size),
        )

    def added_to(self, curvature: Array, weights: Array) -> Array:
        """curvature + A^T diag(weights) A."""
        total = namespace(weights).array(curvature)
        for bound, own in self._split(weights):
            rows, columns, values = bound.curvature(own)
            if isinstance(total, np.ndarray):
                total[rows, columns] += values
            else:
                total = total.at[rows, columns].add(values)
        return total

    def errors(self, curvature: Array) -> Array:
        """About the error of each row, from the diagonal of a curvature."""
        xp, variances = namespace(curvature), [curvature[0, :0]]
        for bound in self.bounds:
            own = xp.diag(curvature)[bound.places]
            squared = Bound(0, bound.radial**2, bound.angular**2)
            variances.append(squared.rows(1 / xp.maximum(own, 1e-12 * own.mean())))
        return xp.sqrt(xp.concatenate(variances)) + 1e-150

    def _split(self, values: Array) -> Iterator[tuple[Bound, Array]]:
        start = 0
        for bound in self.bounds:
            yield bound, values[start : start + bound.size]
            start += bound.size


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
