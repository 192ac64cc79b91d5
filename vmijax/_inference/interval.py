"""The interval of an observable, from the profile of a problem's objective along it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vmijax._inference.laplace import NormalEquations
from vmijax._inference.optimise import minimise
from vmijax._inference.problem import Point, Problem

_MOST_TRIALS = 12
_CLOSE = 0.02
"""Standard deviations."""
_SLACK = 0.1
"""The error bars by which the spring that holds the observable gives."""

Linearised = Callable[[np.ndarray], tuple[float, np.ndarray]]


def profile_limits(
    problem: Problem, observable: Linearised, error: float, depth: float, variance: float
) -> tuple[float, float]:
    """The lowest and the highest value at which the objective has risen by depth^2 / 2.

    `observable` gives its value and gradient at a vector, and `error` is about its error bar. The
    `variance` of what is held widens the limits, but for one that a bound sets first.
    """
    best = minimise(problem).point
    centre, _ = observable(best.vector)

    def limit(side: int) -> float:
        point, trail, aim = best, [(0.0, 0.0)], depth * error
        for _ in range(_MOST_TRIALS):
            value, slope = observable(point.vector)
            slope, level = (
                slope / (_SLACK * error),
                (centre + side * aim - value) / (_SLACK * error),
            )
            spring = NormalEquations(np.outer(slope, slope), slope * (level + slope @ point.vector))
            point = minimise(replace(problem, summary=spring)).point
            distance = side * (observable(point.vector)[0] - centre)
            root = np.sqrt(2 * max(Point(best.problem, point.x).value - best.value, 0.0))
            (before, earlier), stuck = trail[-1], distance < trail[-1][0] + _CLOSE * error
            if stuck and earlier <= root < depth and len(trail) > 1:
                return centre + side * max(distance, 0.0)
            if abs(root - depth) < _CLOSE:
                break
            trail.append((distance, root))
            rate = np.clip((distance - before) / (root - earlier + 1e-300), 0.0, 4 * aim / depth)
            aim = max(aim + (depth - root) * (rate or error), aim / 4)
        return centre + side * np.sqrt(distance**2 + depth**2 * variance)

    return limit(-1), limit(1)
