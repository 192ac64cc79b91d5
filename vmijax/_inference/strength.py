"""The curve from which a regulariser's strength is chosen."""

from dataclasses import dataclass

import numpy as np

from vmijax._display import short_repr

LEARNT = ("adaptive", "probe")
"""The names of the priors that a fit learns for itself."""
MALLOWS = "Mallows' Cp"
IDLE = "fixed, on nothing that is fitted"


@dataclass(frozen=True, eq=False)
class StrengthCurve:
    """A cost, in units of chi^2, at each strength that was tried; lower is better."""

    criterion: str
    strengths: np.ndarray
    costs: np.ndarray
    chosen: float

    __repr__ = short_repr

    @classmethod
    def fixed(cls, strength: float, criterion: str = "fixed") -> "StrengthCurve":
        return cls(criterion, np.zeros(0), np.zeros(0), strength)

    @classmethod
    def through(cls, criterion: str, strengths: np.ndarray, costs: np.ndarray) -> "StrengthCurve":
        """Choose the lowest point, refined by a parabola in the logarithm of the strength."""
        best = int(np.argmin(costs))
        chosen = float(strengths[best])
        if 0 < best < len(costs) - 1:
            before, lowest, after = costs[best - 1 : best + 2]
            shift = (before - after) / (2 * max(before - 2 * lowest + after, 1e-300))
            chosen *= (strengths[best + 1] / strengths[best]) ** shift
        return cls(criterion, strengths, costs, float(chosen))
