"""A parametric density and its nuisance as one `Problem`, and the rounds that renew its weights."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from vmijax._data.pooled import Pooled
from vmijax._inference.covariance import Covariance, add_product
from vmijax._inference.estimate import Estimate
from vmijax._inference.laplace import Laplace
from vmijax._inference.linear import principal_axes, pseudo_inverse
from vmijax._inference.optimise import Optimum, minimise
from vmijax._inference.posterior import Posterior
from vmijax._inference.problem import Problem, selection
from vmijax._inference.systematics import Systematics
from vmijax._model.basis import usual_slopes
from vmijax._parametric.modelled import Model, Modelled
from vmijax._parametric.nuisance import Nuisance

_MOST_ROUNDS = 6
_AT_REST = 0.5
"""Error bars. A round that moves no value further leaves far less than that for the next."""


@dataclass(frozen=True, eq=False)
class Solution:
    estimate: Estimate
    optimum: Optimum
    converged: bool

    @property
    def problem(self) -> Problem:
        return self.optimum.point.problem

    @property
    def values(self) -> np.ndarray:
        return self.optimum.point.vector[self.estimate.layout.size :]

    @property
    def vector(self) -> np.ndarray:
        """The layout's, which holds all but the model."""
        return self.optimum.point.vector[: self.estimate.layout.size]

    @property
    def curvature(self) -> np.ndarray:
        """Along the values, with the nuisance at its best."""
        return self.optimum.local.laplace.curvature(self._first)

    @functools.cached_property
    def rough_covariance(self) -> np.ndarray:
        """Of the values, from the curvature alone."""
        return self.optimum.local.laplace.covariance(self._first)

    @property
    def rough_errors(self) -> np.ndarray:
        return np.sqrt(np.diag(self.rough_covariance))

    @functools.cached_property
    def posterior(self) -> Posterior:
        """With those combinations of the values held that the data do not determine."""
        problem, x = self.problem, self.optimum.point.x
        blocks = [sparse.eye_array(self._first), principal_axes(self.curvature)]
        axes = sparse.csr_array(sparse.block_diag(blocks))
        start = np.append(x[: self._first], blocks[1].T @ self.curvature @ x[self._first :])
        determined = replace(
            problem,
            origin=problem.origin + problem.directions @ (x - axes @ start),
            directions=problem.directions @ axes,
            precision=sparse.csr_array(axes.T @ problem.precision @ axes),
            start=start,
        )
        return Posterior(determined, systematics=Systematics(self.estimate.efficiency))

    def covariance(self) -> Covariance:
        """Of the values.

        A model with a steady beta_l takes a true slope of it for a fault of the detector, which
        then moves the values. The part of the `usual_slopes` that goes this way is included.
        """
        layout, count = self.estimate.layout, len(self.values)
        places = np.append(layout.size + np.arange(count), layout.places("detector"))
        rows = selection(places, len(self.problem.origin)).T.toarray()
        whole = self.posterior.covariance_of(rows)
        own = whole.of(np.eye(count, len(places)))
        if len(places) > count:
            image: Any = self.problem.measurements[0]
            density = layout.split(image.model.in_basis(self.values))["coefficients"]
            changes = usual_slopes(layout.basis, density)
            mistaken = self.posterior.moves(rows[count:], layout.places("coefficients"), changes)
            follow = whole.total[:count, count:] @ pseudo_inverse(whole.total[count:, count:])
            add_product(own.total, follow @ mistaken, follow @ mistaken)
        return own

    @property
    def _first(self) -> int:
        return len(self.problem.start) - self.problem.model_values


def linearised(
    estimate: Estimate,
    model: Model,
    values: np.ndarray | None,
    vector: np.ndarray,
    blocks: Sequence[str],
    earlier: Sequence[Modelled] = (),
) -> list[Modelled]:
    """The fit's images about this point. They keep the `earlier` cells, if those will do."""
    needs = [model.needs(each) for each in estimate.measurements]
    cells: Sequence[Pooled] = earlier
    if needs != [(each.fine.count // each.annuli.count, each.fine.harmonics) for each in earlier]:
        cells = [
            Pooled.from_pixels(m, *n) for m, n in zip(estimate.measurements, needs, strict=True)
        ]
    return [Modelled.of_cells(each, estimate, model, values, vector, blocks) for each in cells]


def solve_model(
    estimate: Estimate,
    images: Sequence[Modelled],
    model: Model,
    nuisance: Nuisance,
    values: np.ndarray,
    linear: Sequence[int] | np.ndarray = (),
    **options: Any,
) -> Solution:
    """From these values, after solving for the nuisance and for those that are `linear`.

    The `options` are those of `minimise`.
    """
    (centre, precision), first = model.prior, nuisance.directions.shape[1]
    problem = Problem(
        estimate.layout,
        tuple(replace(image, model=model) for image in images),
        tuple(estimate.layout.shapes),
        np.append(nuisance.base, centre),
        sparse.block_diag([nuisance.directions, sparse.eye_array(len(values))], "csr"),
        sparse.block_diag([nuisance.precision, sparse.diags_array(precision)], "csr"),
        np.append(np.zeros(first), values - centre),
        model_values=len(values),
    )
    point, start = problem.first, problem.start.copy()
    free = np.append(np.arange(first), first + np.array(linear, int))
    curvature = point.misfit_curvature() + problem.precision
    start[free] -= Laplace(curvature[np.ix_(free, free)]).solve(point.gradient[free])
    optimum = minimise(replace(problem, start=start), **options)
    return Solution(estimate, optimum, optimum.converged)


def settle(
    rough: Solution,
    values: np.ndarray,
    renew: Callable[[np.ndarray], tuple[Model, Nuisance]],
    optimiser: Any = None,
) -> Solution:
    """Linearise about these values and the `rough` vector and solve, again until they stay."""
    estimate, solution = rough.estimate, rough
    for _ in range(_MOST_ROUNDS):
        model, nuisance = renew(values)
        earlier: Any = solution.problem.measurements
        images = linearised(
            estimate, model, values, solution.vector, solution.problem.blocks, earlier
        )
        solution = solve_model(estimate, images, model, nuisance, values, optimiser=optimiser)
        at_rest = np.all(np.abs(solution.values - values) < _AT_REST * solution.rough_errors)
        if at_rest or not solution.converged:
            return solution
        values = solution.values
    return replace(solution, converged=False)
