"""Positivity, as linear inequalities on the parameters, and Newton's step under them."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from scipy import linalg, sparse

from vmijax._model import cholesky
from vmijax._model.arrays import Array, namespace
from vmijax._model.basis import Basis
from vmijax._model.layout import Layout
from vmijax._model.legendre import gauss_legendre, legendre

_LEAST_DETECTION = 0.005
_FLOOR_GIVE = 1e-7


def node_values(basis: Basis) -> np.ndarray:
    """The invertible map from C[k, :] to g at Gauss-Legendre nodes in cos(theta): [node, l]."""
    count = len(basis.orders)
    nodes, _ = gauss_legendre(count if basis.odd else 2 * count)
    return legendre(nodes[-count:], basis.orders)


@jax.tree_util.register_static
@dataclass(frozen=True)
class DetectionFloor:
    """A stiff one-sided penalty that keeps a fitted detection function above zero at all angles."""

    layout: Layout

    @property
    def polynomials(self) -> np.ndarray:
        orders = self.layout.probing.orders
        top = np.pi if any(l % 2 for l in orders) else np.pi / 2
        return legendre(np.cos(np.linspace(0, top, 3 * max(orders) + 13)), orders)

    def __call__(self, vector: Array) -> Array:
        detection = self.layout.unravel(vector).probe_beta @ self.polynomials.T
        return (namespace(vector).minimum(detection - _LEAST_DETECTION, 0) ** 2).sum() / (
            2 * _FLOOR_GIVE
        )


@dataclass(frozen=True, eq=False)
class Inequalities:
    """matrix @ vector + offset >= 0. A row with `give` may be broken, at a cost of v^2 / 2 give."""

    matrix: sparse.csr_array
    offset: np.ndarray
    give: np.ndarray

    @classmethod
    def of(cls, layout: Layout, positive: bool, floor: DetectionFloor | None) -> "Inequalities":
        """The node values of g come first, if they are bounded."""
        gaussians = sparse.eye_array(layout.basis.shape[0])
        choose = sparse.eye_array(layout.size, format="csr")
        bounds = (
            sparse.kron(gaussians, node_values(layout.basis))
            @ choose[layout.places("coefficients")]
        )
        rows = [sparse.csr_array(bounds) if positive else choose[:0]]
        if floor is not None and len(layout.places("probe_beta")):
            rows.append(
                sparse.kron(gaussians, floor.polynomials[:, 1:])
                @ choose[layout.places("probe_beta")]
            )
        matrix = sparse.vstack(rows, format="csr")
        soft = np.arange(matrix.shape[0]) >= rows[0].shape[0]
        return cls(matrix, soft * (1 - _LEAST_DETECTION), soft * _FLOOR_GIVE)

    def slack(self, vector: np.ndarray) -> np.ndarray:
        return self.matrix @ vector + self.offset

    def cost(self, vector: np.ndarray) -> float:
        soft = self.give > 0
        return float(np.sum(np.minimum(self.slack(vector)[soft], 0) ** 2 / self.give[soft]) / 2)

    def stiffness(self, weights: np.ndarray) -> sparse.csr_array:
        """The curvature of a spring of the given weight on each row."""
        return self.matrix.T @ sparse.diags_array(weights) @ self.matrix


class NewtonStep(NamedTuple):
    step: np.ndarray
    gain: float
    """How far the local model falls along the step. It is zero only at the optimum."""
    forces: np.ndarray
    """The Lagrange multiplier of each inequality."""


class Metric:
    """A curvature, factorised over the `free` parameters, from which Newton's steps are taken."""

    def __init__(self, curvature: np.ndarray, free: np.ndarray, inequalities: Inequalities) -> None:
        self._free, self._inequalities = free, inequalities
        hessian = curvature[free].take(free, axis=1)
        np.einsum("ii->i", hessian)[:] = np.diag(hessian) * (1 + 1e-11) + 1e-300
        self._root, _ = _factor(hessian)

    def _whiten(self, vectors: np.ndarray, trans: str = "N") -> np.ndarray:
        return linalg.solve_triangular(self._root, vectors, trans, lower=True, check_finite=False)

    def step(self, vector: np.ndarray, gradient: np.ndarray) -> NewtonStep:
        """To the minimum of the local quadratic model within the inequalities."""
        free, inequalities, whiten = self._free, self._inequalities, self._whiten
        downhill = -whiten(gradient[free])
        whitened, step = downhill, np.zeros_like(vector)
        step[free] = whiten(whitened, "T")
        unbounded = inequalities.slack(vector + step)
        forces, hard = np.zeros_like(unbounded), inequalities.give == 0
        working = np.zeros_like(hard)
        # Solve for the forces of the rows that are broken, and add rows until none is.
        while (broken := ((slack := inequalities.slack(vector + step)) < 0) & ~working).any():
            # Neighbouring soft rows are neighbouring angles, and mending the worst mends most.
            depth = np.pad(slack * broken, 1)
            worst = broken & (depth[1:-1] <= np.minimum(depth[:-2], depth[2:]))
            working |= worst | (hard & broken[hard].any())
            normals = whiten(inequalities.matrix[working][:, free].toarray().T)
            compliance = normals.T @ normals + np.diag(inequalities.give[working])
            forces[working] = _least_forces(compliance, unbounded[working])
            whitened = downhill + normals @ forces[working]
            step[free] = whiten(whitened, "T")
        fall = whitened @ (downhill - whitened / 2)
        gain = fall + inequalities.cost(vector) - inequalities.cost(vector + step)
        # Only a row that has run out of slack is pressed; the other forces are rounding.
        pressed = np.zeros_like(hard)
        if working.any():
            pressed[working] = (
                forces[working] * np.diag(compliance) > inequalities.slack(vector + step)[working]
            )
        return NewtonStep(step, gain, forces * pressed)


def _factor(matrix: np.ndarray) -> tuple[np.ndarray, bool]:
    return cholesky.factorise(matrix), True


def _least_forces(compliance: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Forces f >= 0 that leave the slack start + compliance @ f >= 0, with one of each pair zero.

    This is Mehrotra's interior-point method. Active-set methods cycle on such problems.
    """
    size = np.sqrt(np.diag(compliance))
    compliance, start = compliance / np.outer(size, size), start / size
    force, slack = np.ones_like(start), np.maximum(start, 1.0)
    for _ in range(80):
        residual, gap = start + compliance @ force - slack, slack @ force
        if gap < 1e-5 and np.abs(residual).max() < 1e-8:
            break
        factor = _factor(compliance + np.diag(slack / force + 1e-12))
        target = np.zeros_like(slack)
        for _ in ("predictor", "corrector"):
            dforce = linalg.cho_solve(factor, target / force - slack - residual, check_finite=False)
            dslack = compliance @ dforce + residual
            length = min(1.0, 0.995 / max(np.max(-dslack / slack), np.max(-dforce / force), 1e-9))
            reached = (slack + length * dslack) @ (force + length * dforce)
            target = (reached / gap) ** 3 * gap / len(slack) - dslack * dforce
        force, slack = force + length * dforce, slack + length * dslack
    return force / size
