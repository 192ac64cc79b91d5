"""Reasons to doubt the fit to one image, each with its remedy."""

import math
from collections.abc import Iterator

import numpy as np

from vmijax._data.measurement import Measurement
from vmijax._inference.estimate import Estimate
from vmijax._results.goodness import goodness
from vmijax._setup.resolution import with_margin
from vmijax._setup.survey import angular_detail, highest_order
from vmijax._setup.symmetry import find_centre


def image_warnings(estimate: Estimate, measurement: Measurement) -> Iterator[str]:
    arrangement = measurement.arrangement
    image = "the probe image" if arrangement.isotropic else "the image"
    if len(estimate.layout.places("brightness")) and not arrangement.isotropic:
        image = f"image {arrangement.number + 1}"
    for message in _doubts(estimate, measurement):
        yield message.format(image=image, Image=image.capitalize())


def _doubts(estimate: Estimate, measurement: Measurement) -> Iterator[str]:
    basis = estimate.layout.basis
    view, frame, probe = measurement.view, measurement.view.frame, measurement.arrangement.isotropic
    if frame.blemishes:
        yield (
            f"{frame.blemishes} pixels of {{image}} lie in hot or dead patches and were left out. "
            "Mask them yourself, or set keep_blemishes."
        )
    finite = frame.values[frame.used]
    if (
        not view.noise.unit
        and frame.variance is None
        and np.all(finite % 1 == 0)
        and finite.min() >= 0
    ):
        level = np.array(max(measurement.data.sum() / measurement.live.sum(), 1e-300))
        if (excess := float(view.noise.variance(level) / level)) > 1.2:
            yield (
                f"{{Image}} holds whole numbers, but they scatter {math.sqrt(excess):.1f} times as "
                f"much as counts. The error bars are widened to match "
                f"({view.noise.likelihood} likelihood)."
            )

    ratio, poor = goodness(estimate, measurement)
    if poor:
        found, advice = find_centre(frame), ""
        if (
            math.dist(found, (view.detector.row, view.detector.column)) > frame.pitch / 2
            and "row" not in view.free
        ):
            advice = (
                f" The centre found from {{image}} is row {found[0]:.1f}, column {found[1]:.1f}."
            )
        yield (
            f"The fit to {{image}} is poor: over patches of it, chi^2 is {ratio:.1f} times what "
            "noise explains, so the error bars may be too small. Check the centre, axis, ellipse, "
            f"background, mask and geometry.{advice}"
        )

    mean = estimate.mean(measurement)
    signal = measurement.image(mean - measurement.background) / (
        1.0 if frame.gain is None else frame.gain
    )
    harmonics = measurement.annuli.harmonics
    l_max = max(estimate.layout.probing.orders) if probe else basis.l_max
    highest = highest_order(
        angular_detail(view, basis.r_max, harmonics.odd, harmonics.sines, signal, l_max)
    )
    if highest > l_max:
        name = "probe_l_max" if probe else "l_max"
        yield (
            f"{name} = {l_max} is too low: the residuals of {{image}} hold angular structure up to "
            f"order {highest}. Raise it to {with_margin(highest)}."
        )

    total = np.sum(mean - measurement.background)
    if not harmonics.odd:
        cosine = measurement.coordinates[1] / np.maximum(measurement.annuli.radius, 1e-9)
        lean = np.sum((measurement.data - mean) * cosine)
        noise = math.sqrt(np.sum(measurement.variance(mean) * cosine**2))
        if abs(lean) > max(5 * noise, 0.01 * abs(total)):
            yield (
                f"{{Image}} is brighter at the {'top' if lean > 0 else 'bottom'}, which even "
                f"orders cannot describe. If that is orientation, set {'probe_' * probe}odd."
            )

    outside = frame.used & (view.radius >= basis.r_max)
    lost = np.sum(frame.corrected[outside] - view.detector.background * frame.pitch**2)
    if lost > max(0.02 * abs(total), 5 * math.sqrt(view.variance(frame.values)[outside].sum())):
        yield (
            f"{{Image}} has signal beyond r_max = {basis.r_max:g}, whose projection biases what "
            "lies inside. Raise r_max, or fit a background."
        )
