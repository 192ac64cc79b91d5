"""The normal equations of a linear fit, and the adaptive prior that is learnt from them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from vmijax._model import cholesky
from vmijax._model.basis import Basis
from vmijax._setup.prior import AdaptivePrior, smooth
from vmijax._setup.strength import StrengthCurve

Factor = tuple[np.ndarray, bool]
_POWERS = range(-7, 3)
"""Of ten: the strengths to choose from."""
FIRM = 10.0
"""The strength under which the detector is found."""
_PERSISTENCE = 8.0
"""On broad channels the evidence changes little between 6 and 12."""
_LOOSE = 0.1
"""The evidence prefers no slope to one that it barely sees, and an error bar would then miss it.
Under this strength, the slope across a channel is left to the data."""


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """For C, then further columns of the Jacobian, at fixed weights."""

    basis: Basis
    normal: np.ndarray
    score: np.ndarray
    damping: np.ndarray
    """The precision of a weak prior on each further column's amplitude."""
    ceiling: np.ndarray
    """From `ceiling_of`."""
    restored: np.ndarray | float = 1.0
    """The part of each C[k, l] that can be had back after the recoil. A prior that learnt the
    rest would hold on to amplified noise, and make it look well known."""

    @property
    def size(self) -> int:
        return len(self.normal) - len(self.damping)

    def holding(self, extra: np.ndarray) -> "NormalEquations":
        """The equations for C alone, with the columns' amplitudes fixed."""
        normal, coupling = np.hsplit(self.normal[: self.size], [self.size])
        score = self.score[: self.size] - coupling @ extra
        return replace(self, normal=normal, score=score, damping=extra[:0])

    def without_last(self, count: int) -> "NormalEquations":
        normal, score = self.normal[:-count, :-count], self.score[:-count]
        return replace(self, normal=normal, score=score, damping=self.damping[:-count])

    def solve(self, factor: Factor) -> tuple[np.ndarray, np.ndarray]:
        """C, and the columns' amplitudes."""
        solution = cholesky.solve(factor[0], self.score)
        return solution[: self.size].reshape(self.basis.shape), solution[self.size :]

    def covariance(self, factor: Factor, count: int) -> np.ndarray:
        """Of the first `count` columns."""
        inverse = np.linalg.inv(np.tril(factor[0][self.size :, self.size :]))
        return (inverse.T @ inverse)[:count, :count]

    def factor(self, prior: AdaptivePrior | None) -> Factor:
        """With no prior yet, only the ceiling and a little damping hold C."""
        matrix, size = self.normal.copy(), self.size
        diagonal = np.einsum("ii->i", matrix)
        if prior is None:
            largest = np.outer(2 * self.ceiling, 2 * np.array(self.basis.orders) + 1).ravel()
            diagonal[:size] += 1e-4 * diagonal[:size] + 1 / largest**2
        else:
            prior.add_to(matrix, self.basis)
        diagonal[size:] += self.damping
        diagonal *= 1 + 1e-11
        return cholesky.factorise(matrix), True

    def learn(self, factor: Factor, strength: float = FIRM) -> AdaptivePrior:
        (count, width), size = self.basis.shape, self.size
        profile = np.zeros((len(self.score), count), order="F")
        profile[:size:width] = smooth(np.eye(count)).T
        root = cholesky.whiten(factor[0], profile)
        coefficients, fisher = self.restored * self.solve(factor)[0], self.normal[:size, :size]
        variance = np.sum(root**2, 0)
        ceiling = self.ceiling
        return AdaptivePrior.learn(self.basis, coefficients, variance, fisher, strength, ceiling)

    def tuned(
        self, prior: AdaptivePrior, strength: float | None, near: float = 1.0
    ) -> tuple[AdaptivePrior, StrengthCurve]:
        return search_strengths(self._cost, prior, strength, near)

    def _cost(self, prior: AdaptivePrior) -> float:
        """Minus twice the log of the evidence."""
        factor = self.factor(prior)
        explained = np.sum(cholesky.whiten(factor[0], self.score) ** 2)
        return 2 * np.log(np.diag(factor[0])).sum() - prior.log_determinant - explained


def search_strengths(
    cost: Callable[[AdaptivePrior], float],
    prior: AdaptivePrior,
    strength: float | None,
    near: float = 1.0,
) -> tuple[AdaptivePrior, StrengthCurve]:
    """The prior of the least cost, or else with the `strength` that is given.

    The search starts `near` a strength.
    """

    def downhill(prior: AdaptivePrior, start: int) -> StrengthCurve:
        """By powers of ten, until the least cost has a neighbour on either side."""
        costs: dict[int, float] = {}
        best = max(start, _POWERS[0])
        while missing := {best - 1, best, best + 1}.intersection(_POWERS).difference(costs):
            costs |= {power: cost(replace(prior, strength=10.0**power)) for power in missing}
            best = min(costs, key=costs.__getitem__)
        powers, values = np.array(sorted(costs.items())).T
        return StrengthCurve.through("evidence", 10**powers, values)

    prior = replace(prior, persistence=0.0, loosest=np.inf)
    if strength is not None:
        curve = StrengthCurve("fixed", np.zeros(0), np.zeros(0), strength)
    elif (curve := downhill(prior, round(np.log10(near)))).chosen < 1:
        # beta_l changes within a Gaussian or two. That may be a steady slope.
        steady = replace(prior, persistence=_PERSISTENCE)
        rival = downhill(steady, round(np.log10(curve.chosen) - 0.5))
        if rival.costs.min() < curve.costs.min():
            prior, curve = steady, rival
    return replace(prior, strength=curve.chosen, loosest=_LOOSE), curve
