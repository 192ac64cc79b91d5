"""Whether the data want parameters that a fit held at zero, judged without fitting them."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from vmijax._inference.laplace import Laplace, NormalEquations
from vmijax._inference.linear import column_norms

_FLAT = 1e3
"""A prior so many error bars wide holds only what the data cannot tell apart."""
_SURE = 5.0
"""Standard deviations that noise does not reach, however many fits are tested."""


class ScoreTest(NamedTuple):
    """The chi^2 that they would gain, its mean and scatter under noise, and their values."""

    chi2: float
    expected: float
    scatter: float
    amplitudes: np.ndarray = np.zeros(0)

    @classmethod
    def of(cls, efficient: NormalEquations, prior_width: np.ndarray | None = None) -> "ScoreTest":
        """From the efficient score and its variance, for parameters of this prior width."""
        width = _FLAT / column_norms(efficient.fisher) if prior_width is None else prior_width
        fisher = efficient.fisher * np.outer(width, width)
        # The variance is a difference of large sums, and rounding may have left it negative.
        np.einsum("ii->i", fisher)[:] += 1 + 1e-8 * np.abs(fisher).max()
        posterior = Laplace(fisher, efficient.score * width)
        resolved = np.eye(len(width)) - posterior.covariance()
        expected, square = max(np.trace(resolved), 1.0), max(np.sum(resolved**2), 1.0)
        return cls(posterior.gains.sum(), expected, math.sqrt(2 * square), posterior.mean * width)

    @classmethod
    def of_chi2(cls, chi2: float, freedoms: int) -> "ScoreTest":
        return cls(chi2, freedoms, math.sqrt(2 * freedoms))

    @property
    def ratio(self) -> float:
        return float(self.chi2 / self.expected)

    @property
    def chance(self) -> float:
        """That noise gains as much, taking the gain for a scaled chi^2 (Satterthwaite)."""
        freedoms = 2 * (self.expected / self.scatter) ** 2
        return float(special.chdtrc(freedoms, freedoms * self.ratio))

    @property
    def significance(self) -> float:
        """The same in standard deviations of a normal distribution."""
        return float(-special.ndtri(chance)) if (chance := self.chance) else math.sqrt(self.chi2)

    @property
    def significant(self) -> bool:
        return self.significance > _SURE
