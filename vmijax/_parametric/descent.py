"""Minimising a profile, and the rounds that renew its weights.

As in the free fit, the test of convergence is how far the local quadratic model can still fall.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vmijax._inference.linear import column_norms, inverse
from vmijax._inference.optimise import TOLERANCE
from vmijax._parametric.linearised import Linearised, Model
from vmijax._parametric.nuisance import Nuisance
from vmijax._parametric.profile import Expansion, Point, Profile

_MOST_STEPS = 80
_MOST_ROUNDS = 6
_AT_REST = 0.5
"""Error bars. A round that moves no value further leaves far less than that for the next."""


class Solution(NamedTuple):
    profile: Profile
    point: Point
    expansion: Expansion
    converged: bool


Descent = Callable[[Profile, np.ndarray], Solution]


def gain(expansion: Expansion) -> float:
    gradient = expansion.gradient
    return float(gradient @ inverse(expansion.curvature, "gradient") @ gradient / 2)


def marquardt(
    profile: Profile, values: np.ndarray, tolerance: float = TOLERANCE, steps: int = _MOST_STEPS
) -> Solution:
    """Levenberg-Marquardt steps, with Nielsen's rule for the damping."""
    point, damping, scale = profile.at(values), 1e-3, np.zeros(len(values))
    for step in range(steps + 1):
        expansion = profile.expand(point)
        gradient, curvature = expansion[:2]
        converged = gain(expansion) < tolerance
        if converged or step == steps:
            break
        # A value that has ceased to matter keeps the scale it had, and so cannot run away.
        scale = np.maximum(scale / 2, column_norms(curvature) ** 2)
        for _ in range(20):
            move = -inverse(curvature + damping * np.diag(scale), "gradient") @ gradient
            trial = profile.at(point.values + move)
            kept = (trial.cost - point.cost) / (gradient @ move + move @ curvature @ move / 2)
            if kept > 0.05:
                break
            damping *= 5
        else:
            break
        point, damping = trial, damping * max(0.1, 1 - (2 * min(kept, 1) - 1) ** 3)
    return Solution(profile, point, expansion, converged)


def settle(
    about: Linearised,
    values: np.ndarray,
    vector: np.ndarray,
    renew: Callable[[np.ndarray], tuple[Model, Nuisance]],
    descend: Descent = marquardt,
) -> Solution:
    """Linearise about these values and this vector and solve, again until they stay."""
    for _ in range(_MOST_ROUNDS):
        model, nuisance = renew(values)
        blocks = tuple(about.estimate.layout.shapes)
        about = Linearised(about.estimate, model, values, vector, blocks, about)
        solution = descend(Profile(about, model, nuisance), values)
        variances = np.diag(inverse(solution.expansion.curvature, "gradient"))
        at_rest = np.all((solution.point.values - values) ** 2 < _AT_REST**2 * variances)
        if at_rest or not solution.converged:
            return solution
        values, vector = solution.point.values, solution.point.vector
    return solution._replace(converged=False)
