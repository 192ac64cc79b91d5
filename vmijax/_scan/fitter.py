"""Fit a scan's frames: in batches on the SVD path, and otherwise one by one as single images."""

import functools
from collections.abc import Sequence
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
from vmijax._scan.errors import frame_covariances
from vmijax._scan.plan import FrameFit, Outcome, Plan
from vmijax._scan.survey import Item, Screen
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

    @with_64_bits
    def __call__(self, items: Sequence[Item]) -> list[Outcome]:
        screened = [self._screen(item) for item in items]
        images = [item for item in screened if not isinstance(item, str)]
        fits = iter(self._batch(images) if self.solver and images else map(self._alone, images))
        return [item if isinstance(item, str) else next(fits) for item in screened]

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
                    frame = self._screen.masked(images[index])
                    noises[index] = refine_noise(self._first_noise(frame), frame, fitted)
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
        plan, frame = self.plan, self._screen.masked(image)
        try:
            pilot = self.pilot(frame)
        except InputError as error:
            return str(error)
        estimate = solve(Preparation((pilot,), plan.probe), plan.settings)
        coefficients, view = estimate.parameters.coefficients, pilot.measurement.view
        background, size = view.detector.background, coefficients.size
        fitted = plan.fitted(coefficients, background)
        missing = np.isnan(frame.values) & ~np.isnan(fitted)
        sums = self._sums([np.where(missing, fitted, frame.values)])
        sums -= background * self._sums.of_level
        cubics = plan.cubics(coefficients[None])
        tests = self._sums.residuals(sums, cubics, np.array([background]), [view.noise])
        penalty = sparse.triu(estimate.penalty[:size, :size], format="coo")
        penalty.eliminate_zeros()
        fit = FrameFit(
            coefficients,
            background,
            float(pilot.detector_covariance.sum()),
            view.noise,
            self._sums.flat(sums)[0],
            misfit=tests[0][0],
            higher_orders=tests[1][0],
            converged=estimate.converged,
            steps=estimate.steps,
            holes=np.flatnonzero(missing),
            penalty=penalty,
        )
        fit.covariances = frame_covariances(plan, fit, plan.windows)
        return fit

    def pilot(self, frame: Frame) -> Pilot:
        """The frame's own first fit and prior, so that no other frame pulls on it."""
        plan = self.plan
        background, strength = plan.view.detector.background, plan.settings.adaptive_strength

        def fit(noise: Noise) -> Pilot:
            return fit_pilot(plan.seeing(frame, noise, background), plan.cloud, strength)

        if plan.shared_noise:
            if plan.view.noise.likelihood == "poisson" and np.nanmin(frame.values) < 0:
                return fit(self._first_noise(frame))
            return fit(plan.view.noise)
        first = fit(self._first_noise(frame))
        noise = refined(first).noise
        return first if noise == first.measurement.view.noise else fit(noise)

    def _first_noise(self, frame: Frame) -> Noise:
        return choose_noise(frame, self.plan.settings.likelihood)
