"""What a fit minimises: the misfits of some measurements, plus a prior.

Every fit is one of these, be it of an image, a frame of a scan, lines or a user's density. Its
derivatives are taken in NumPy, which needs no compiling; tests tie them to autodiff.
"""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from vmijax._data.jacobian import Jacobian
from vmijax._data.likelihood import Likelihood
from vmijax._data.measurement import Measurement
from vmijax._inference.laplace import NormalEquations
from vmijax._inference.penalty import Penalty
from vmijax._model.layout import Layout


@dataclass(frozen=True, eq=False)
class Problem:
    """Minus the log-posterior of x, where the vector of the fit is `origin` + `directions` @ x.

    Attributes:
        blocks: Those of the layout that the directions reach.
        precision: Of a Gaussian prior on x, about zero.
        start: The x from which a search starts, and at which Gaussian variances are taken.
        penalty: Any further regularisers.
        summary: Misfits that are known to second order, in the leading places of the vector.
        model_values: How many of the last x belong to a parametric density. They follow the
            layout's blocks in the vector, and the images are far from linear in them.
    """

    layout: Layout
    measurements: tuple[Measurement, ...]
    blocks: tuple[str, ...]
    origin: np.ndarray
    directions: sparse.csr_array
    precision: sparse.csr_array
    start: np.ndarray
    penalty: Penalty | None = None
    positivity: str = "none"
    summary: NormalEquations | None = None
    model_values: int = 0

    @classmethod
    def over(
        cls,
        blocks: tuple[str, ...],
        layout: Layout,
        measurements: Sequence[Measurement],
        vector: np.ndarray,
        precision: sparse.csr_array,
    ) -> "Problem":
        """With these blocks free, and the others held. `precision` is over the whole vector."""
        places, origin = layout.places(*blocks), vector.copy()
        origin[places] = 0.0
        directions, precision = selection(places, layout.size), precision[places][:, places]
        return cls(
            layout, tuple(measurements), blocks, origin, directions, precision, vector[places]
        )

    @functools.cached_property
    def first(self) -> "Point":
        return Point(self, self.start)

    def means_at(self, vector: np.ndarray) -> list[np.ndarray]:
        return [each.mean_at(self.layout, vector) for each in self.measurements]

    @functools.cached_property
    def first_means(self) -> list[np.ndarray]:
        """Not kept by `first`, which refers back to the problem and so delays its release."""
        return self.means_at(self.origin + self.directions @ self.start)

    @functools.cached_property
    def likelihoods(self) -> list[Likelihood]:
        images = zip(self.measurements, self.first_means, strict=True)
        return [each.likelihood(mean, self.positivity != "none") for each, mean in images]

    @functools.cached_property
    def adjoint(self) -> sparse.csr_array:
        """Of the directions."""
        return self.directions.T.tocsr()

    def reduced(self, matrix: np.ndarray) -> np.ndarray:
        """From a symmetric matrix over the vector to one over x."""
        return congruence(self.adjoint, matrix)

    def fisher(self, jacobians: Sequence[Jacobian], weights: Sequence[np.ndarray]) -> np.ndarray:
        """The sum of J^T diag(weights) J, over the vector."""
        # Made first, so that the sum does not lie beside the work of making them.
        parts = [jacobian.normal(each) for jacobian, each in zip(jacobians, weights, strict=True)]
        fisher = np.zeros((len(self.origin),) * 2)
        for jacobian, part in zip(jacobians, parts, strict=True):
            add_at(fisher, jacobian.places, part)
        return fisher


class Point:
    """A problem at one x. Each part is computed when it is first needed."""

    def __init__(self, problem: Problem, x: np.ndarray) -> None:
        self.problem, self.x, self.vector = problem, x, problem.origin + problem.directions @ x

    @functools.cached_property
    def means(self) -> list[np.ndarray]:
        problem = self.problem
        return problem.first_means if self.x is problem.start else problem.means_at(self.vector)

    @functools.cached_property
    def jacobians(self) -> list[Jacobian]:
        problem = self.problem
        return [
            m.linearise(problem.layout, self.vector, problem.blocks) for m in problem.measurements
        ]

    @functools.cached_property
    def misfit(self) -> float:
        """NaN where a model has no image."""
        total = sum(each.misfit(mean) for each, mean in self._images)
        if (summary := self.problem.summary) is not None:
            leading = self.vector[: len(summary.score)]
            total += leading @ (summary.fisher @ leading / 2 - summary.score)
        return float(total)

    @functools.cached_property
    def misfit_gradient(self) -> np.ndarray:
        """Over the vector."""
        gradient = np.zeros_like(self.vector)
        for jacobian, (likelihood, mean) in zip(self.jacobians, self._images, strict=True):
            gradient[jacobian.places] += jacobian.pull_back(likelihood.slope(mean)[None])[0]
        if (summary := self.problem.summary) is not None:
            size = len(summary.score)
            gradient[:size] += summary.fisher @ self.vector[:size] - summary.score
        return gradient

    @property
    def value(self) -> float:
        return self.misfit + self.x @ (self.problem.precision @ self.x) / 2 + self._penalty[0]

    @functools.cached_property
    def gradient(self) -> np.ndarray:
        whole = self.misfit_gradient + self._penalty[1]
        return self.problem.adjoint @ whole + self.problem.precision @ self.x

    def misfit_curvature(self) -> np.ndarray:
        """That of Gauss and Newton, for these very data."""
        problem = self.problem
        whole = problem.fisher(self.jacobians, [each.curvature(m) for each, m in self._images])
        if (summary := problem.summary) is not None:
            add_at(whole, np.arange(len(summary.score)), summary.fisher)
        return problem.reduced(whole)

    def prior_curvature(self) -> np.ndarray:
        problem, curvature = self.problem, self.problem.precision.toarray()
        if problem.penalty is not None:
            curvature += problem.reduced(problem.penalty.curvature(self.vector))
        return curvature

    @property
    def _images(self) -> list[tuple[Likelihood, np.ndarray]]:
        return list(zip(self.problem.likelihoods, self.means, strict=True))

    @functools.cached_property
    def _penalty(self) -> tuple[float, np.ndarray | float]:
        penalty = self.problem.penalty
        return (0.0, 0.0) if penalty is None else penalty.value_and_gradient(self.vector)


def selection(places: np.ndarray, size: int) -> sparse.csr_array:
    """The matrix that puts its arguments at these places of a vector."""
    entries = np.ones(len(places)), (places, np.arange(len(places)))
    return sparse.csr_array(entries, shape=(size, len(places)))


def congruence(rows: Any, matrix: np.ndarray) -> np.ndarray:
    """rows @ matrix @ rows^T, for a symmetric matrix. Dense rows may have leading axes."""
    if sparse.issparse(rows):
        rows = rows.tocsr()
        if np.all(np.diff(rows.indptr) <= 1) and np.all(rows.data == 1):  # they only select
            selected = np.zeros((rows.shape[0],) * 2)
            add_at(selected, np.flatnonzero(np.diff(rows.indptr)), matrix, rows.indices)
            return selected
    return rows @ (rows @ matrix).mT


def add_at(
    whole: np.ndarray, places: np.ndarray, part: np.ndarray, own: np.ndarray | None = None
) -> None:
    """whole[places, places] += part[own, own], or all of the part. It goes by runs of neighbouring
    places, which is far quicker and makes no copies."""
    own = np.arange(len(places)) if own is None else own
    breaks = np.flatnonzero((np.diff(places) != 1) | (np.diff(own) != 1)) + 1
    if len(breaks) ** 2 > len(places):
        whole[np.ix_(places, places)] += part[np.ix_(own, own)]
        return
    runs = [
        (slice(own[start], own[stop - 1] + 1), slice(places[start], places[stop - 1] + 1))
        for start, stop in itertools.pairwise([0, *breaks, len(places)])
        if stop > start
    ]
    for rows, whole_rows in runs:
        for columns, whole_columns in runs:
            whole[whole_rows, whole_columns] += part[rows, columns]
