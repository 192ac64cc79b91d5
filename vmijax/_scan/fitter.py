"""Fit a scan's frames: by default on their cells, in batches on the SVD path, and under any other
options as single images."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from vmijax._data.frame import Frame
from vmijax._data.noise import Noise
from vmijax._errors import InputError
from vmijax._inference.solve import solve
from vmijax._model.arrays import with_64_bits
from vmijax._scan.annulus_sums import AnnulusSums
from vmijax._scan.batch import BatchSolver
from vmijax._scan.cells import Pooled
from vmijax._scan.errors import frame_covariances
from vmijax._scan.plan import FrameFit, Outcome, Plan
from vmijax._scan.pooled_fit import Solution, fit_pooled, pooled_covariances
from vmijax._scan.survey import Item, Screen
from vmijax._setup.first_look import Placement
from vmijax._setup.first_look import without_saturation as without_saturation
from vmijax._setup.pilot import Pilot, fit_pilot
from vmijax._setup.preparation import Preparation, refined
from vmijax._setup.scatter import choose_noise, refine_noise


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
        _ = self._sums, self.plan.in_cells and (self.plan.pooled().rough, self.plan.pooled_modes)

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
            return self._pooled(image) if self.plan.in_cells else self._general(image)
        except InputError as error:
            return str(error)

    def _pooled(self, image: np.ndarray) -> FrameFit:
        plan, (frame, holes) = self.plan, self._in_cells(image)

        def fit(noise: Noise) -> Solution:
            return fit_pooled(plan, frame.holding(frame.data, noise, plan.view.detector.background))

        noise = self._first_noise(image)
        solution = fit(noise)
        if (better := self._better_noise(noise, image, solution)) != noise:
            noise, solution = better, fit(better)
        result = self._tested(image, holes, noise, solution)
        frame = frame.holding(frame.data, noise, solution.background)
        result.covariances = pooled_covariances(
            plan, frame, result, plan.windows, solution.curvature
        )
        return result

    def _in_cells(self, image: np.ndarray) -> tuple[Pooled, np.ndarray]:
        """The frame, and the pixels that it alone lacks."""
        frame, holes = self.plan.pooled(), np.zeros(0, int)
        if not np.isfinite(data := frame.cells.gather(image)).all():
            frame = self.plan.pooled(holes := self._holes(image))
            data = frame.cells.gather(image)
        return replace(frame, data=data), holes

    def _general(self, image: np.ndarray) -> FrameFit:
        plan, noise = self.plan, self._first_noise(image)
        pilot = self.pilot(self._screen.masked(image), noise)
        if not plan.shared_noise and (better := refined(pilot).noise) != noise:
            noise, pilot = better, self.pilot(self._screen.masked(image), better)
        settings = plan.settings
        recoil, strength = settings.given_recoil, settings.adaptive_strength
        estimate = solve(Preparation((pilot,), plan.probe, recoil, strength), settings)
        coefficients = estimate.parameters.coefficients
        solution = Solution(
            coefficients,
            pilot.measurement.view.detector.background,
            float(pilot.detector_covariance.sum()),
            estimate.penalty[: coefficients.size, : coefficients.size],
            estimate.converged,
            estimate.steps,
        )
        result = self._tested(image, self._holes(image), noise, solution)
        result.covariances = frame_covariances(plan, result, plan.windows)
        return result

    def pilot(self, frame: Frame, noise: Noise) -> Pilot:
        """The frame's own first fit and prior, so that no other frame pulls on it."""
        plan = self.plan
        measurement = plan.seeing(frame, noise, plan.view.detector.background)
        return fit_pilot(measurement, plan.cloud, plan.settings.adaptive_strength)

    def _tested(
        self, image: np.ndarray, holes: np.ndarray, noise: Noise, solution: Solution
    ) -> FrameFit:
        plan, coefficients, background = self.plan, solution.coefficients, solution.background
        if len(holes):
            image = image.astype(float)
            image.flat[holes] = plan.fitted(coefficients, background).flat[holes]
        sums = self._sums([image]) - background * self._sums.of_level
        cubics = plan.cubics(coefficients[None])
        tests = self._sums.residuals(sums, cubics, np.array([background]), [noise])
        penalty = sparse.triu(solution.penalty, format="coo")
        penalty.eliminate_zeros()
        return FrameFit(
            coefficients,
            background,
            solution.background_variance,
            noise,
            self._sums.flat(sums)[0],
            misfit=tests[0][0],
            higher_orders=tests[1][0],
            converged=solution.converged,
            steps=solution.steps,
            holes=holes,
            penalty=penalty,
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

    def _better_noise(self, first: Noise, image: np.ndarray, solution: Solution) -> Noise:
        """Measured again on the residuals, unless it is shared or known."""
        plan = self.plan
        if plan.shared_noise or replace(plan.view, noise=first).exact_noise:
            return first
        fitted = plan.fitted(solution.coefficients, solution.background)
        return refine_noise(first, self._screen.masked(image), fitted)
