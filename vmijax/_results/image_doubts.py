"""Reasons to doubt the fit to one image, each with its remedy."""

import math
from collections.abc import Iterator

import numpy as np

from vmijax._data.flaws import Flaws
from vmijax._data.measurement import Measurement
from vmijax._first_look.blocks import SURE
from vmijax._first_look.detail import angular_detail, highest_order
from vmijax._fitting.resolution import showable_order, with_margin
from vmijax._inference.estimate import Estimate
from vmijax._inference.posterior import Posterior
from vmijax._results.causes import as_given, best_remedy, misplaced_centre, wrong_kind_of_image
from vmijax._results.goodness import goodness

_LOOSE = 0.2
"""The error of a centre, in pixels, at which it may well be half a pixel off."""


def image_warnings(
    estimate: Estimate, posterior: Posterior, measurement: Measurement, hole: float | None
) -> Iterator[str]:
    """`hole` is a radius at which the density fitted to this image is significantly negative."""
    arrangement = measurement.arrangement
    image = "the probe image" if arrangement.isotropic else "the image"
    if len(estimate.layout.places("brightness")) and not arrangement.isotropic:
        image = f"image {arrangement.number + 1}"
    doubts = [*_left_out(measurement.view.frame.flaws), *_not_counts(measurement)]
    doubts += _loose_centre(estimate, measurement)
    for message in [*doubts, *_misfits(estimate, posterior, measurement, hole)]:
        yield message.format(image=image, Image=image.capitalize())


def _left_out(flaws: Flaws) -> Iterator[str]:
    """A rim and a central spot are part of a sound image, and draw no warning."""
    if flaws.saturated:
        yield (
            f"{{Image}} is saturated at {flaws.saturation:g}. The {flaws.saturated} pixels at or "
            "near that value were left out, so the brightest parts are inferred from the rest. "
            "Take a shorter exposure, or set saturation=None to keep them."
        )
    if flaws.lines:
        yield (
            f"The camera seems faulty along {flaws.lines} of {{image}}, and those pixels were left "
            "out. Mask them yourself, or set keep_blemishes."
        )
    if flaws.blemishes:
        yield (
            f"{flaws.blemishes} pixels of {{image}} lie in hot or dead patches and were left out. "
            "Mask them yourself, or set keep_blemishes."
        )


def _not_counts(measurement: Measurement) -> Iterator[str]:
    view, frame = measurement.view, measurement.view.frame
    if view.exact_noise:
        return
    finite = frame.values[frame.used]
    level = np.array(max(measurement.data.sum() / measurement.live.sum(), 1e-300))
    excess = float(view.noise.variance(level) / level)
    if excess > 1.2 and finite.min() >= 0 and np.array_equal(finite, np.rint(finite)):
        yield (
            f"{{Image}} holds whole numbers, but they scatter {math.sqrt(excess):.1f} times as "
            f"much as counts. The error bars are widened to match "
            f"({view.noise.likelihood} likelihood)."
        )


def _loose_centre(estimate: Estimate, measurement: Measurement) -> Iterator[str]:
    """With both sides in view, a small error of the centre changes nothing that is even."""
    places = estimate.layout.detector_places(measurement.arrangement)
    variances = dict(zip(estimate.held.tolist(), np.diag(estimate.held_covariance), strict=True))
    error = math.sqrt(sum(variances.get(places.get(name), 0.0) for name in ("row", "column")))
    if error < _LOOSE * measurement.view.frame.pitch:
        return
    if measurement.is_one_sided:
        yield (
            f"{{Image}} shows little more than one side of its rings, which fixes the centre only "
            f"to {error:.2g} pixels, and their radii no better. Give the centre."
        )


def _misfits(
    estimate: Estimate, posterior: Posterior, measurement: Measurement, hole: float | None
) -> Iterator[str]:
    """One cause has many symptoms, so the gravest that is found stands for the rest."""
    ratio, poor = goodness(estimate, measurement)
    symptom = ""
    if poor:
        symptom = (
            f"The fit to {{image}} is poor: over patches of it, chi^2 is {ratio:.1f} times what "
            "noise explains, so the error bars may be too small. "
        )
    elif hole is not None:
        symptom = f"The density fitted to {{image}} is significantly negative near r = {hole:.3g}. "
    view, alone = as_given(estimate, measurement), len(estimate.measurements) == 1
    cause = misplaced_centre(view) if symptom else None
    cause = cause or wrong_kind_of_image(view, measurement, estimate.layout.basis.r_max, alone)
    if cause:
        yield symptom + cause
    orders = None if cause else _missing_orders(estimate, measurement)
    remedy = None
    if symptom and not cause:
        remedy = best_remedy(estimate, posterior, measurement, share=0.5 if orders else 0.1)
    others = [] if cause or remedy else [orders, _lopsidedness(estimate, measurement)]
    found = [message for message in (_lost_signal(estimate, measurement), *others) if message]
    if symptom and not cause:
        found = [remedy, *found] if remedy else found or [_last_resort(estimate, poor)]
        found[0] = symptom + found[0]
    yield from found


def _last_resort(estimate: Estimate, poor: bool) -> str:
    if poor:
        return (
            "The detector may be uneven, or see stray light: give its gain, or mask the worst of "
            "the residuals."
        )
    if len(estimate.layout.probing.orders) > 1:
        return "Check the probe's geometry."
    return "If the probe favours some directions, use align. Otherwise check the background."


def _missing_orders(estimate: Estimate, measurement: Measurement) -> str | None:
    view, basis, probe = measurement.view, estimate.layout.basis, measurement.arrangement.isotropic
    signal = measurement.image(estimate.mean(measurement) - measurement.background)
    signal = signal if view.frame.gain is None else signal / view.frame.gain
    harmonics = measurement.annuli.harmonics
    l_max = max(estimate.layout.probing.orders) if probe else basis.l_max
    detail = angular_detail(view, basis.r_max, harmonics.odd, harmonics.sines, signal, l_max)
    highest = min(highest_order(detail), showable_order(basis.r_max, view.frame.pitch))
    if highest <= l_max:
        return None
    return (
        f"{'probe_' * probe}l_max = {l_max} is too low: the residuals of {{image}} hold angular "
        f"structure up to order {highest}. Raise it to {with_margin(highest)}."
    )


def _lopsidedness(estimate: Estimate, measurement: Measurement) -> str | None:
    if measurement.annuli.harmonics.odd:
        return None
    mean = estimate.mean(measurement)
    cosine = measurement.coordinates[1] / np.maximum(measurement.annuli.radius, 1e-9)
    lean = np.sum((measurement.data - mean) * cosine)
    noise = math.sqrt(np.sum(measurement.variance(mean) * cosine**2))
    if abs(lean) <= max(SURE * noise, 0.01 * abs(np.sum(mean - measurement.background))):
        return None
    return (
        f"{{Image}} is brighter at the {'top' if lean > 0 else 'bottom'}, which even orders cannot "
        f"describe. If that is orientation, set {'probe_' * measurement.arrangement.isotropic}odd."
    )


def _lost_signal(estimate: Estimate, measurement: Measurement) -> str | None:
    view, frame, r_max = measurement.view, measurement.view.frame, estimate.layout.basis.r_max
    total = np.sum(estimate.mean(measurement) - measurement.background)
    outside = frame.used & (view.radius >= r_max)
    lost = np.sum(view.signal[outside])
    if lost <= 0.02 * abs(total) or lost**2 <= SURE**2 * view.variance(frame.values)[outside].sum():
        return None
    return (
        f"{{Image}} has signal beyond r_max = {r_max:g}, whose projection biases what lies inside. "
        "Raise r_max, or fit a background."
    )
