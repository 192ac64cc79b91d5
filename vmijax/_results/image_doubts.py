"""Reasons to doubt the fit to one image, each with its remedy. `{image}` stands for its name."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from vmijax._data.measurement import Measurement
from vmijax._first_look.blocks import SURE
from vmijax._fitting.prior import smooth
from vmijax._fitting.resolution import with_margin
from vmijax._fitting.shortfall import missing_order, missing_radius
from vmijax._inference.estimate import Estimate
from vmijax._inference.posterior import Posterior
from vmijax._options.settings import Settings
from vmijax._results.altered import alterations
from vmijax._results.causes import (
    MirrorLines,
    as_given,
    best_remedy,
    misplaced_centre,
    on_its_side,
    wrong_kind_of_image,
)
from vmijax._results.goodness import goodness
from vmijax._results.response import nonlinearities

_LOOSE = 0.2
"""The error of a centre, in pixels, at which it may well be half a pixel off."""
_UNSTEADY = 0.1
"""A strength of the prior below which beta_l changes within a ring."""
_SWING = 0.3
"""The least change of beta_1 with which simulated blends misled the centre."""
_FEW_BLEMISHES = 0.05
"""The part of the fitted area that may be left out as faulty, and need only a note."""


class ImageDoubts:
    """`hole` is a radius at which the density fitted to this image is significantly negative.

    `elliptical` is whether the rings seem so, which also misleads the tests of the axis.
    """

    def __init__(
        self, estimate: Estimate, measurement: Measurement, hole: float | None, elliptical: bool
    ) -> None:
        self._estimate, self._measurement, self._symptom = estimate, measurement, ""
        self._mean = estimate.mean(measurement)
        self._lines = MirrorLines(as_given(estimate, measurement), measurement.renderer.basis.r_max)
        ratio, poor = goodness(estimate, measurement, self._mean)
        self._is_hollow, self._elliptical = hole is not None, elliptical
        if hole is not None:  # under a bound, that makes the fit poor too
            self._symptom = (
                f"{{Image}} asks for a density that is significantly negative near r = {hole:.3g}. "
            )
        elif poor:
            self._symptom = (
                f"The fit to {{image}} is poor: over patches of it, chi^2 is {ratio:.1f} times "
                "what noise explains, so the error bars may be too small. "
            )

    def of_the_camera(self) -> Iterator[str]:
        doubts = (
            self._left_out,
            self._loose_centre,
            self._blended,
            self._possible_rim,
            self._not_counts,
            self._altered,
        )
        return self._named(message for doubt in doubts for message in doubt())

    def causes(self, posterior: Posterior, settings: Settings) -> Iterator[str]:
        """Each explains a misfit of any image, and whatever follows from one."""
        estimate, measurement, symptom = self._estimate, self._measurement, self._symptom
        lines, alone = self._lines, len(estimate.measurements) == 1
        cause = misplaced_centre(lines.view) if symptom else None
        cause = cause or wrong_kind_of_image(lines, measurement, alone, self._elliptical)
        if symptom and not cause:
            share = 0.5 if any(self._missing_orders(settings)) else 0.1
            fixed = bool(settings.k_max or settings.sigma)
            cause = best_remedy(estimate, posterior, measurement, share, fixed)
        return self._named([symptom + cause] if cause else [])

    def symptoms(self, settings: Settings) -> Iterator[str]:
        found = [*self._lost_signal(settings), *self._missing_orders(settings), *self._lopsided()]
        found = found or [*self._on_its_side()]
        if self._symptom:
            found[:1] = [self._symptom + (found[0] if found else self._last_resort())]
        return self._named(found)

    def _named(self, messages: Iterable[str]) -> Iterator[str]:
        arrangement = self._measurement.arrangement
        image = "the probe image" if arrangement.isotropic else "the image"
        if len(self._estimate.layout.places("brightness")) and not arrangement.isotropic:
            image = f"image {arrangement.number + 1}"
        return (message.format(image=image, Image=image.capitalize()) for message in messages)

    def _left_out(self) -> Iterator[str]:
        """A rim, a central spot and a few faulty pixels need no action, and are in the summary."""
        frame = self._measurement.view.frame
        flaws, (rows, columns) = frame.flaws, frame.values.shape
        if flaws.saturated:
            yield (
                f"{{Image}} is saturated at {flaws.saturation:g}. The {flaws.saturated} pixels at "
                "or near that value were left out, so the brightest parts are inferred from the "
                "rest. Take a shorter exposure, or set saturation=None to keep them."
            )
        lines = len(flaws.rows) / rows + len(flaws.columns) / columns
        if flaws.blemishes > _FEW_BLEMISHES * self._measurement.live.sum():
            yield (
                f"{flaws.blemishes} pixels of {{image}} lie in hot or dead patches and were left "
                "out. Check them in the report; if they are sound, set keep_blemishes."
            )
        elif lines > _FEW_BLEMISHES:
            places = flaws._lines_on(frame.origin, frame.pitch)
            yield (
                f"The camera seems faulty along {places} of {{image}}, and those pixels were "
                "left out. Check them in the report; if they are sound, set keep_blemishes."
            )

    def _possible_rim(self) -> Iterator[str]:
        if rim := self._measurement.view.rival_rim:
            yield (
                "{{Image}} ends in an edge that was taken for a ring of ions, but a background "
                "within the detector's rim fits it as well. If it is the rim, set "
                "rim=({:.1f}, {:.1f}, {:.1f}); if not, rim=None."
            ).format(*rim)

    def _not_counts(self) -> Iterator[str]:
        noise = self._measurement.view.noise
        if noise.likelihood == "poisson" and not noise.unit and noise.slope < 0.5:
            yield (
                f"{{Image}} was declared Poisson, but has {noise.slope:.1g} of the variance of "
                "counts, and the error bars are narrowed to match. If it is an expected image, "
                "use fit.forecast."
            )

    def _altered(self) -> Iterator[str]:
        measurement = self._measurement
        yield from alterations(measurement.view)
        yield from nonlinearities(measurement.view, measurement.image(self._mean))

    def _loose_centre(self) -> Iterator[str]:
        """With both sides in view, a small error of the centre changes nothing that is even."""
        estimate, measurement = self._estimate, self._measurement
        if rival := measurement.view.rival_centre:
            yield (
                "{{Image}} fits a centre at row {:.0f}, column {:.0f} as well as the one that was "
                "taken. Give the centre."
            ).format(*rival)
            return
        places = estimate.layout.detector_places(measurement.arrangement)
        variances = dict(
            zip(estimate.held.tolist(), np.diag(estimate.held_covariance), strict=True)
        )
        error = math.sqrt(sum(variances.get(places.get(name), 0.0) for name in ("row", "column")))
        if error > _LOOSE * measurement.view.frame.pitch and measurement.is_one_sided:
            yield (
                f"{{Image}} shows little more than one side of its rings, which fixes the centre "
                f"only to {error:.2g} pixels, and their radii no better. Give the centre."
            )

    def _blended(self) -> Iterator[str]:
        """Two lines that point opposite ways are much like one that is out of place."""
        estimate, measurement = self._estimate, self._measurement
        basis, curve = estimate.layout.basis, estimate.strengths.get("adaptive")
        sought = "row" in measurement.view.free and not measurement.arrangement.isotropic
        if not (sought and 1 in basis.orders and curve and curve.chosen < _UNSTEADY):
            return
        coefficients = smooth(estimate.parameters.coefficients)
        ions = coefficients[:, 0] * basis.radii**2
        bright = coefficients[ions > ions.max() / 4]
        if len(bright) and np.ptp(bright[:, 1] / bright[:, 0]) > _SWING:
            yield (
                "The orientation changes across the rings of {image}, as where lines blend. That "
                "looks like a shift along the axis, so the centre and beta_1 may be off by many "
                "error bars. Give the centre."
            )

    def _on_its_side(self) -> Iterator[str]:
        if len(self._estimate.layout.probing.orders) == 1 and not self._elliptical:
            yield from filter(None, [on_its_side(self._lines)])

    def _last_resort(self) -> str:
        probed = len(self._estimate.layout.probing.orders) > 1
        if not self._is_hollow:
            remedy = (
                "The detector may be uneven, or see stray light: give its gain, or mask the worst "
                "of the residuals." + " Recoil that is not axial does this too." * probed
            )
        elif probed:
            remedy = "Check the probe's geometry."
        else:
            remedy = (
                "If the probe favours some directions, use align. Otherwise check the background."
            )
        camera = ' It was taken for counts; if it is a camera\'s light, set likelihood="gaussian".'
        return remedy + camera * bool(self._measurement.view.noise.unit)

    def _missing_orders(self, settings: Settings) -> Iterator[str]:
        """Only if the user set them. The fit has already mended what it chose itself."""
        name = "probe_l_max" if self._measurement.arrangement.isotropic else "l_max"
        l_max = getattr(settings, name)
        if l_max is not None and (highest := missing_order(self._measurement, self._mean, l_max)):
            yield (
                f"{name} = {l_max} is too low: the residuals of {{image}} hold angular "
                f"structure up to order {highest}. Raise it to {with_margin(highest)}."
            )

    def _lost_signal(self, settings: Settings) -> Iterator[str]:
        if settings.r_max and missing_radius(self._measurement, self._mean):
            yield (
                f"{{Image}} has signal beyond r_max = {settings.r_max:g}, whose projection biases "
                "what lies inside. Raise r_max, or fit a background."
            )

    def _lopsided(self) -> Iterator[str]:
        measurement, mean = self._measurement, self._mean
        if measurement.annuli.harmonics.odd:
            return
        cosine = measurement.coordinates[1] / np.maximum(measurement.annuli.radius, 1e-9)
        lean = np.sum((measurement.data - mean) * cosine)
        noise = math.sqrt(np.sum(measurement.variance(mean) * cosine**2))
        if abs(lean) > max(SURE * noise, 0.01 * abs(np.sum(mean - measurement.background))):
            yield (
                f"{{Image}} is brighter at the {'top' if lean > 0 else 'bottom'}, which even "
                "orders cannot describe. If that is orientation, set "
                f"{'probe_' * measurement.arrangement.isotropic}odd."
            )
