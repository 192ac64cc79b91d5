"""A problem about the point that a solver has reached, with its test of optimality.

The test is how far the local quadratic model can still fall within the bounds. A fall of f leaves
every result within sqrt(2 f) error bars of its value at the optimum.
"""

import functools

import numpy as np

from vmijax._inference.constraints import Inequalities
from vmijax._inference.laplace import Laplace
from vmijax._inference.newton import NewtonStep, interior_step, newton_step
from vmijax._inference.problem import Point, Problem

TOLERANCE = 5e-3


class LocalModel:
    """Each costly part is computed as seldom as may be.

    `fisher` is one from near `x`. With `multipliers`, each step is one iteration along the
    interior-point path. Without, it goes all the way to the model's minimum within the bounds.
    """

    def __init__(
        self,
        problem: Problem,
        x: np.ndarray,
        fisher: np.ndarray | None,
        multipliers: np.ndarray | None = None,
    ) -> None:
        self.problem, self.inequalities = problem, Inequalities.of(problem)
        self.point = self._latest = problem.first if x is problem.start else Point(problem, x)
        self.multipliers = multipliers
        self.refresh(fisher)

    def at(self, x: np.ndarray) -> Point:
        if not np.array_equal(x, self._latest.x):
            self._latest = self.point if np.array_equal(x, self.point.x) else Point(self.problem, x)
        return self._latest

    def value(self, x: np.ndarray) -> float:
        return self.at(x).value

    def error_at(self, x: np.ndarray) -> float:
        """By how much the quadratic model misses the objective."""
        step = x - self.point.x
        predicted = self.point.value + step @ (self.point.gradient + self.curvature @ step / 2)
        return abs(self.value(x) - predicted)

    @property
    def is_stale(self) -> bool:
        """Whether the point has moved by more than about an error bar since the last refresh."""
        shift = self.point.x - self._taken_at
        return bool(self._borrowed or shift @ self._fisher @ shift > 1)

    def refresh(self, fisher: np.ndarray | None = None) -> None:
        self._taken_at, self._borrowed = self.point.x, fisher is not None
        self._forget("_fisher", "curvature", "laplace", "newton")
        self._fisher = self.point.misfit_curvature() if fisher is None else fisher

    def move(self, x: np.ndarray) -> None:
        self.point = self.at(x)
        if self.problem.model_values:
            self.refresh()
        self._forget("newton", *("curvature", "laplace") * (self.problem.penalty is not None))

    @functools.cached_property
    def curvature(self) -> np.ndarray:
        curvature = self.point.prior_curvature()
        curvature += self._fisher
        return curvature

    @functools.cached_property
    def laplace(self) -> Laplace:
        return Laplace(self.curvature.copy())

    @functools.cached_property
    def newton(self) -> NewtonStep:
        if self.inequalities.bounds:
            return self.step(self.curvature, self.point.gradient)
        step = -self.laplace.solve(self.point.gradient)
        return NewtonStep(step, -self.point.gradient @ step / 2)

    def step(self, curvature: np.ndarray, gradient: np.ndarray) -> NewtonStep:
        """From the present point, for another quadratic model."""
        model = curvature, self.inequalities, self.point.x, gradient
        if self.multipliers is None:
            return newton_step(*model, TOLERANCE)
        slack = self.inequalities.slack(self.point.x)
        return interior_step(*model, slack, self.multipliers, TOLERANCE)

    def _forget(self, *names: str) -> None:
        for name in names:
            vars(self).pop(name, None)
