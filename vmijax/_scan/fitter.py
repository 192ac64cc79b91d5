"""Fit a scan's frames: one by one as single images are, or in batches on the SVD path."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from vmijax._data.measurement import Measurement
from vmijax._data.noise import Noise
from vmijax._errors import InputError
from vmijax._first_look.first_view import Placement, without_saturation
from vmijax._first_look.scatter import choose_noise, refine_noise
from vmijax._fitting.pilot import fit_pilot
from vmijax._fitting.solve import solve_from
from vmijax._model.arrays import with_64_bits
from vmijax._scan.annulus_sums import AnnulusSums
from vmijax._scan.batch import BatchSolver
from vmijax._scan.errors import frame_covariances
from vmijax._scan.moments import LinearFit
from vmijax._scan.plan import FrameFit, Outcome, Plan
from vmijax._scan.survey import Item, Screen


class Fitter:
    """A function from some frames to their outcomes, which prepares what they share only once."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self._screen = plan, Screen(plan.view.frame)

    def __reduce__(self) -> tuple[Any, ...]:
        return Fitter, (self.plan,)

    @functools.cached_property
    def solver(self) -> BatchSolver | None:
        """None if the frames cannot be solved in batches."""
        if self.plan.settings.method != "svd":
            return None
        solver = BatchSolver(self.plan)
        return solver if solver.tells_background or not self.plan.fits_background else None

    def prepare(self) -> None:
        """Make what the frames share now, lest several threads each make it."""
        plan, _ = self.plan, self._sums
        if plan.in_cells:
            cells = self._linear.cells
            _ = plan.efficiency and cells.modes(plan.efficiency)

    @with_64_bits
    def __call__(self, items: Sequence[Item]) -> list[Outcome]:
        pairs = [self._unclipped(self._screen(item)) for item in items]
        images = [item for item, _ in pairs if not isinstance(item, str)]
        fits = iter(self._batch(images) if self.solver and images else map(self._alone, images))
        outcomes = [item if isinstance(item, str) else next(fits) for item, _ in pairs]
        for outcome, (_, saturated) in zip(outcomes, pairs, strict=True):
            if not isinstance(outcome, str):
                outcome.saturated = saturated
        return outcomes

    def _unclipped(self, item: Item) -> tuple[Item, int]:
        """With NaN in the pixels that are saturated or nearly so, and their number."""
        level = self.plan.saturation
        if level is None or isinstance(item, str) or not (item >= level).any():
            return item, 0
        frame = self._screen.masked(item)
        try:
            rest = without_saturation(frame, Placement(saturation=level), self.plan.settings)
        except InputError as error:
            return str(error), 0
        return rest.values, 0 if rest is frame else rest.flaws.saturated

    @functools.cached_property
    def _sums(self) -> AnnulusSums:
        if self.solver is None:
            return AnnulusSums(self.plan.measurement)
        gauge = self.solver.gauge if self.plan.fits_background else None
        return AnnulusSums(self.plan.measurement, self.solver.weights, gauge)

    @functools.cached_property
    def _linear(self) -> LinearFit:
        return LinearFit(self.plan)

    def _batch(self, images: Sequence[np.ndarray]) -> list[Outcome]:
        plan, solver, sums = self.plan, self.solver, self._sums(images)
        assert solver is not None
        whole = np.isfinite(sums).all(axis=(1, 2))
        sums[~whole] = 0.0
        backgrounds = np.full(len(images), plan.view.detector.background)
        if plan.fits_background:
            backgrounds = sums[..., -1].sum(axis=1)
        sums -= backgrounds[:, None, None] * self._sums.of_level
        coefficients = solver.coefficients(self._sums.for_fit(sums))
        noises = [plan.view.noise] * len(images)
        if not plan.shared_noise:
            for index in np.flatnonzero(whole).tolist():
                fitted = plan.fitted(coefficients[index], backgrounds[index])
                try:
                    first = self._first_noise(images[index])
                    noises[index] = refine_noise(first, self._screen.masked(images[index]), fitted)
                except InputError:
                    whole[index] = False
        tests = self._sums.residuals(sums, plan.cubics(coefficients), backgrounds, noises)
        variances = map(solver.background_variance, noises, backgrounds)
        rows = zip(
            coefficients, backgrounds, variances, noises, self._sums.flat(sums), *tests, strict=True
        )
        return [
            FrameFit(*row) if complete else self._alone(image)
            for row, complete, image in zip(rows, whole, images, strict=True)
        ]

    def _alone(self, image: np.ndarray) -> Outcome:
        try:
            noise = self._first_noise(image)
            fit = self.fit(image, noise)
            better = self._better_noise(noise, image, fit)
            return self._tested(image, fit if better == noise else self.fit(image, better))
        except InputError as error:
            return str(error)

    def fit(self, image: np.ndarray, noise: Noise) -> FrameFit:
        """As one image's, with its own first fit and prior, so that no other frame moves it."""
        plan, (measurement, holes) = self.plan, self._measurement(image, noise)
        settings = plan.settings
        pilot = fit_pilot(
            measurement, plan.cloud, settings.adaptive_strength, in_place=plan.in_cells
        )
        background = pilot.measurement.view.detector.background, pilot.detector_covariance.sum()
        fit = FrameFit(pilot.cloud.coefficients, *background, noise, holes=holes)
        prior, penalty = (
            each.precision(plan.layout.basis) * float(settings.is_adaptive)
            for each in (pilot.prior, pilot.prior.lenient)
        )
        for matrix in (prior, penalty):
            matrix.resize(plan.layout.size, plan.layout.size)
        start = plan.estimate(fit, pilot.measurement)
        start = replace(start, prior=prior, penalty=penalty, scale=pilot.prior.peak)
        estimate = solve_from(start, pilot.equations.data, settings)
        size = fit.coefficients.size
        fit.coefficients = estimate.parameters.coefficients
        fit.converged, fit.steps = estimate.converged, estimate.steps
        fit.penalty = sparse.triu(estimate.penalty[:size, :size], format="coo")
        fit.penalty.eliminate_zeros()
        fit.restraint = None if estimate.restraint is None else estimate.restraint[:size]
        posterior = estimate.posterior()
        if plan.in_cells and pilot.weights is not None:
            posterior.reused = pilot.weights, pilot.equations.data.fisher
        fit.covariances = frame_covariances(plan, fit, plan.windows, posterior)
        return fit

    def _measurement(self, image: np.ndarray, noise: Noise) -> tuple[Measurement, np.ndarray]:
        """The frame, and the pixels that it alone lacks."""
        plan, background = self.plan, self.plan.view.detector.background
        if not plan.in_cells:
            return plan.seeing(self._screen.masked(image), noise, background), self._holes(image)
        cells, holes = plan.pooled(noise, background), np.zeros(0, int)
        if not np.isfinite(data := cells.gather(image)).all():
            cells = plan.pooled(noise, background, holes := self._holes(image))
            data = cells.gather(image)
        return replace(cells, data=data), holes

    def _tested(self, image: np.ndarray, fit: FrameFit) -> FrameFit:
        if len(fit.holes):
            image = image.astype(float)
            image.flat[fit.holes] = self.plan.fitted(fit.coefficients, fit.background).flat[
                fit.holes
            ]
        sums = self._sums([image]) - fit.background * self._sums.of_level
        cubics = self.plan.cubics(fit.coefficients[None])
        tests = self._sums.residuals(sums, cubics, np.array([fit.background]), [fit.noise])
        fit.linear = self._linear(image, fit)
        return replace(
            fit, flat=self._sums.flat(sums)[0], misfit=tests[0][0], higher_orders=tests[1][0]
        )

    def _holes(self, image: np.ndarray) -> np.ndarray:
        pixels = self.plan.measurement.annuli.pixel
        return np.intersect1d(np.flatnonzero(~np.isfinite(image)), pixels)

    def _first_noise(self, image: np.ndarray) -> Noise:
        plan = self.plan
        if plan.shared_noise:
            counted = plan.view.noise.likelihood == "poisson"
            if not (
                counted and (image < 0).any() and (self._screen.masked(image).values < 0).any()
            ):
                return plan.view.noise
        return choose_noise(self._screen.masked(image), plan.settings.likelihood)

    def _better_noise(self, first: Noise, image: np.ndarray, fit: FrameFit) -> Noise:
        """Measured again on the residuals, unless it is shared or known."""
        plan = self.plan
        if plan.shared_noise or replace(plan.view, noise=first).exact_noise:
            return first
        fitted = plan.fitted(fit.coefficients, fit.background)
        return refine_noise(first, self._screen.masked(image), fitted)
