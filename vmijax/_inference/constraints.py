"""Positivity, as linear inequalities on the parameters, and Newton's step under them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from vmijax._inference.laplace import Laplace
from vmijax._inference.problem import Problem, selection
from vmijax._model.basis import Basis
from vmijax._model.legendre import gauss_legendre, legendre

_LEAST_DETECTION = 0.005
_DETECTION_SOFTNESS = 1e-7
"""The inverse weight of the one-sided penalty that keeps a fitted D above that."""


def node_values(basis: Basis) -> np.ndarray:
    """The invertible map from C[k, :] to g at Gauss-Legendre nodes in cos(theta): [node, l]."""
    count = len(basis.orders)
    nodes, _ = gauss_legendre(count if basis.odd else 2 * count)
    return legendre(nodes[-count:], basis.orders)


@dataclass(frozen=True, eq=False)
class Inequalities:
    """matrix @ x + offset >= 0. A soft row may be broken by v, at a cost of v^2 / 2 softness."""

    matrix: sparse.csr_array
    offset: np.ndarray
    softness: np.ndarray

    @classmethod
    def of(cls, problem: Problem) -> "Inequalities":
        """The node values of g come first, if they are bounded; then a fitted D at all angles."""
        layout, orders = problem.layout, problem.layout.probing.orders

        def at_each_gaussian(block: str, values: np.ndarray) -> sparse.csr_array:
            chosen = selection(layout.places(block), layout.size).T @ problem.directions
            return sparse.kron(sparse.eye_array(layout.basis.shape[0]), values) @ chosen

        hard = soft = sparse.csr_array((0, len(problem.start)))
        if problem.positivity != "none":
            hard = at_each_gaussian("coefficients", node_values(layout.basis))
        if "probe_beta" in problem.blocks and len(orders) > 1 and not problem.model_values:
            top = np.pi if any(l % 2 for l in orders) else np.pi / 2
            cosines = np.cos(np.linspace(0, top, 3 * max(orders) + 13))
            soft = at_each_gaussian("probe_beta", legendre(cosines, orders)[:, 1:])
        is_soft = np.repeat([0.0, 1.0], [hard.shape[0], soft.shape[0]])
        matrix = sparse.vstack([hard, soft], format="csr")
        return cls(matrix, is_soft * (1 - _LEAST_DETECTION), is_soft * _DETECTION_SOFTNESS)

    def slack(self, x: np.ndarray) -> np.ndarray:
        return self.matrix @ x + self.offset

    @property
    def weights(self) -> np.ndarray:
        """Of each row's penalty; zero for a hard one."""
        return 1 / np.where(self.softness > 0, self.softness, np.inf)

    def cost(self, x: np.ndarray) -> float:
        return float(self.weights @ np.minimum(self.slack(x), 0) ** 2 / 2)

    def cost_gradient(self, x: np.ndarray) -> np.ndarray:
        return (self.weights * np.minimum(self.slack(x), 0)) @ self.matrix

    def curvature(self, weights: np.ndarray) -> sparse.csr_array:
        """Of a quadratic penalty with these weights on the rows."""
        return self.matrix.T @ sparse.diags_array(weights) @ self.matrix


class NewtonStep(NamedTuple):
    step: np.ndarray
    gain: float
    """How far the local model falls along the step. It is zero only at the optimum."""
    multipliers: np.ndarray
    """Lagrange's, of each inequality."""


def newton_step(
    laplace: Laplace, inequalities: Inequalities, x: np.ndarray, gradient: np.ndarray
) -> NewtonStep:
    """To the minimum of the local quadratic model within the inequalities."""
    whitened = downhill = -laplace.whiten(gradient)
    step = laplace.unwhiten(whitened)
    unbounded = inequalities.slack(x + step)
    multipliers, hard = np.zeros_like(unbounded), inequalities.softness == 0
    working, active = np.zeros((2, len(hard)), bool)
    # Solve for the multipliers of the rows that are broken, and add rows until none is.
    while (broken := ((slack := inequalities.slack(x + step)) < 0) & ~working).any():
        # Neighbouring soft rows are neighbouring angles, and mending the worst mends most.
        depth = np.pad(slack * broken, 1)
        worst = broken & (depth[1:-1] <= np.minimum(depth[:-2], depth[2:]))
        working |= worst | (hard & broken[hard].any())
        normals = laplace.whiten(inequalities.matrix[working].toarray().T)
        dual_hessian = normals.T @ normals + np.diag(inequalities.softness[working])
        multipliers[working] = _dual_solution(dual_hessian, unbounded[working])
        whitened = downhill + normals @ multipliers[working]
        step = laplace.unwhiten(whitened)
    if working.any():
        # Only a row that has run out of slack is active; the other multipliers are rounding.
        active[working] = multipliers[working] * np.diag(dual_hessian) > slack[working]
    fall = whitened @ (downhill - whitened / 2)
    gain = fall + inequalities.cost(x) - inequalities.cost(x + step)
    return NewtonStep(step, gain, multipliers * active)


def _dual_solution(hessian: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Multipliers m >= 0 that leave the slack start + hessian @ m >= 0, one of each pair zero.

    This is Mehrotra's interior-point method. Active-set methods cycle on such problems.
    """
    size = np.sqrt(np.diag(hessian))
    hessian, start = hessian / np.outer(size, size), start / size
    dual, slack = np.ones_like(start), np.maximum(start, 1.0)
    for _ in range(80):
        residual, gap = start + hessian @ dual - slack, slack @ dual
        if gap < 1e-5 and np.abs(residual).max() < 1e-8:
            break
        system, target = Laplace(hessian + np.diag(slack / dual)), np.zeros_like(slack)
        for _ in ("predictor", "corrector"):
            ddual = system.solve(target / dual - slack - residual)
            dslack = hessian @ ddual + residual
            length = min(1.0, 0.995 / max(np.max(-dslack / slack), np.max(-ddual / dual), 1e-9))
            reached = (slack + length * dslack) @ (dual + length * ddual)
            target = (reached / gap) ** 3 * gap / len(slack) - dslack * ddual
        dual, slack = dual + length * ddual, slack + length * dslack
    return dual / size
