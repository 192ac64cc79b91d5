"""Fitting a user's density, and the reasons to doubt the outcome."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from vmijax._inference.covariance import Covariance
from vmijax._inference.estimate import Estimate
from vmijax._inference.linear import SINGULAR, column_norms
from vmijax._inference.score_test import ScoreTest
from vmijax._model.basis import shell_integrals
from vmijax._parametric.density import Density, DensityFunction, Shapes, flattened
from vmijax._parametric.density_model import DensityModel
from vmijax._parametric.model_fit import Solution, linearised, settle, solve_model
from vmijax._parametric.nuisance import (
    Nuisance,
    apparatus,
    density_places,
    independent,
    prior_widths,
)

_HOPELESS = 0.2
"""A model that misses this part of the signal's chi^2 has not found the image at all."""
_UNRESOLVED = 0.05
NOT_CONVERGED = (
    "The fit of the model did not converge, so no value has an error bar. Start closer, use the "
    "default optimiser, or free fewer values."
)


@dataclass(frozen=True, eq=False)
class ValueTable:
    """What is kept of a fit of a user's model: numbers, and no code.

    Attributes:
        values: Flat. NaN for one that the data do not determine.
        covariance: Of the values, without the directions that are not determined.
        trusted: Whether each value has an error bar at all.
        misfit: The chi^2 that the free fit's basis would gain, over what noise explains.
    """

    shapes: Shapes
    values: np.ndarray
    covariance: Covariance
    trusted: np.ndarray
    misfit: float
    described: bool
    converged: bool
    doubts: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class DensityTable(ValueTable):
    """That of a density.

    Attributes:
        vector: The free fit's, with this density and the probe and recoil that go with it.
        slopes: Of its coefficients, along each value.
    """

    vector: np.ndarray
    slopes: np.ndarray


def fit_density(
    estimate: Estimate,
    covariance: np.ndarray,
    function: DensityFunction,
    start: Any,
    optimiser: Any = None,
) -> DensityTable:
    """Fit from the `start`, given the free fit and its covariance."""
    layout, (shapes, values) = estimate.layout, flattened(start)
    density = Density(function, shapes, layout.basis, estimate.views[0].frame.pitch)
    density.check(values)
    model = DensityModel(estimate, density, layout.basis).resolving(values)
    places, widths = density_places(layout), prior_widths(estimate, covariance)
    orders = len(layout.basis.orders)
    of_the_probe_image = [
        independent(places[:, orders:], widths[:, orders:])
    ] * layout.has_probe_image

    # The apparatus is held at first, or it would bend to suit a start that is far off.
    images = linearised(estimate, model, None, estimate.vector, ())
    held = Nuisance.of(estimate, of_the_probe_image)
    solution = solve_model(
        estimate, images, model, held, _scaled(model, values), optimiser=optimiser
    )
    free_fit = sum(each.gaussian.misfit(each.rest) for each in images)
    nothing = sum(
        each.gaussian.misfit(each.rest if each.arrangement.isotropic else each.background)
        for each in images
    )
    missed = (solution.optimum.point.value - free_fit - places.size) / max(
        nothing - free_fit, 1e-300
    )
    if missed < _HOPELESS:
        nuisance = Nuisance.of(estimate, of_the_probe_image + apparatus(estimate))

        def renew(values: np.ndarray) -> tuple[DensityModel, Nuisance]:
            nonlocal model
            model = model.resolving(values)
            return model, nuisance

        solution = settle(solution, solution.values, renew, optimiser)
    further = solution.posterior.efficient_score_at(places[:, :orders].ravel())
    misfit = ScoreTest.of(further, widths[:, :orders].ravel())
    return _table(model, solution, solution.covariance(), misfit, missed)


def _scaled(model: DensityModel, values: np.ndarray) -> np.ndarray:
    """The start with about the right number of ions, if some of its values can bring that about.

    Nobody knows g's size by heart, and a step from the wrong size spoils the shape.
    """
    estimate, density = model.estimate, model.density
    wanted = _ions(estimate, estimate.parameters.coefficients)
    for _ in range(6):
        g = density.samples(values)
        factor = wanted / _ions(estimate, model.coarse.coefficients(g))
        if not factor > 0 or abs(math.log(factor)) < 0.1:
            break
        slopes = (density.sample_slopes(values) * density.radii[:, None]).reshape(len(values), -1)
        scale = column_norms(normal := slopes @ slopes.T)
        score = slopes @ (g * density.radii[:, None]).ravel() / scale
        growth = np.linalg.lstsq(normal / np.outer(scale, scale), score, rcond=1e-10)[0] / scale
        # For a value that is a factor, the root of one, or the logarithm of one.
        steps = factor - 1, 2 * (math.sqrt(factor) - 1), math.log(factor)
        trials = [values, *(values + step * growth for step in steps)]
        changes = [np.abs(density.samples(trial) - factor * g).sum() for trial in trials]
        best = int(np.nanargmin(changes))
        if not best:
            break
        values = trials[best]
    return values


def _ions(estimate: Estimate, coefficients: np.ndarray) -> float:
    return float(shell_integrals(estimate.layout.basis, 0, math.inf) @ coefficients[:, 0]) or 1e-300


def _table(
    model: DensityModel,
    solution: Solution,
    covariance: Covariance,
    misfit: ScoreTest,
    missed: float,
) -> DensityTable:
    estimate, density, values = model.estimate, model.density, solution.values
    vector = solution.vector + model.in_basis(values)
    detector = estimate.layout.places("detector")
    vector[detector] = estimate.vector[detector]
    if covariance.detector is None:
        covariance = covariance._replace(detector=np.zeros((len(values), 0)))
    if misfit.significant:
        covariance = covariance.times(misfit.ratio)
    slopes = density.sample_slopes(values)
    determined, doubts = determined_values(
        density.names, solution.curvature, np.abs(slopes).max(axis=(1, 2)) == 0
    )

    fatal = [*_negative(density, values, slopes, covariance.total)]
    found = missed < _HOPELESS
    if not found:
        ions = (
            _ions(estimate, estimate.layout.unravel(v).coefficients)
            for v in (vector, estimate.vector)
        )
        fatal.append(
            "The model is far from the image, so the start is poor or the model is wrong: it "
            "misses {:.0%} of the signal's chi^2, and holds {:.3g} ions against the free fit's "
            "{:.3g}. No value has an error bar. Start each radius within a width of its ring, "
            "describe every ring, and give g a free factor.".format(min(missed, 1.0), *ions)
        )
    elif not solution.converged:
        fatal.append(NOT_CONVERGED)
    elif misfit.significant:
        doubts.append(
            "The model does not describe the data as well as the free fit: chi^2 is higher by "
            f"{misfit.chi2:.0f}, where noise explains {misfit.expected:.0f}. The error bars are "
            f"widened {math.sqrt(misfit.ratio):.2g} times, which need not cover the bias. Check "
            "the residuals, the model and the start."
        )
    if model.radial_loss(values) > _UNRESOLVED:
        doubts.append(
            "The density changes too sharply with r to be followed. Give its features a width of "
            f"{model.basis.spacing:.2g} pixels or more, or fit with a smaller r_max."
        )
    return DensityTable(
        density.shapes,
        np.where(determined, values, np.nan),
        covariance,
        determined & (not fatal),
        misfit.ratio,
        found and not misfit.significant,
        found and solution.converged,
        (*fatal, *doubts),
        vector,
        model.coarse.coefficients(slopes).reshape(len(values), -1).T,
    )


def determined_values(
    names: tuple[str, ...], curvature: np.ndarray, idle: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Which values the images fix, and what is wrong with the others."""
    scale = column_norms(curvature)
    squares, vectors = np.linalg.eigh(curvature / np.outer(scale, scale))
    loose = np.sum(vectors[:, squares <= SINGULAR**2 * squares[-1]] ** 2, axis=1) > 1e-6
    messages = {
        "The image does not change with {}, so it cannot be fitted. Take it out of the start, or "
        "start where it matters.": idle,
        "The data cannot part {}: a change of one is undone by the others. Fix one of them, or "
        "start them apart.": loose & ~idle,
    }
    return ~(loose | idle), [
        text.format(", ".join(name for name, bad in zip(names, marked, strict=True) if bad))
        for text, marked in messages.items()
        if marked.any()
    ]


def _negative(
    density: Density, values: np.ndarray, slopes: np.ndarray, covariance: np.ndarray
) -> list[str]:
    """A density that touches zero may scatter below it, but not by many error bars."""
    g = density.samples(values)
    errors = np.sqrt(np.abs(np.sum(np.tensordot(covariance, slopes, 1) * slopes, axis=0)))
    ions = g * density.radii[:, None] ** 2
    holes = (g < -4 * errors) & (ions < -1e-3 * ions.max())
    if not holes.any():
        return []
    return [
        f"The fitted density is negative {density.place(ions == ions[holes].min())}, so it is no "
        "distribution, and no value has an error bar. Choose a form that cannot be negative."
    ]
