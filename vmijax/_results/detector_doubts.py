"""Faults of the detector that the error bars do not cover, each with its remedy."""

from collections.abc import Iterator

import numpy as np

from vmijax._data.measurement import Measurement
from vmijax._first_look.blocks import SURE
from vmijax._inference.estimate import Estimate
from vmijax._inference.laplace import NormalEquations
from vmijax._inference.posterior import Posterior
from vmijax._inference.score_test import ScoreTest
from vmijax._model.harmonics import Harmonics
from vmijax._model.renderer import Cloud
from vmijax._model.terms import DISTORTION, HIGHEST_RIPPLE, RIPPLES

DEEPEST = 0.15
"""The unevenness of a badly worn detector. What is deeper has some other cause."""
_SIGNIFICANT = 30.0
"""chi^2 of nine ripples, which noise reaches once in 2,000 fits."""
_LARGEST = 0.05
"""The prior width of a ripple, which keeps it finite where the image does not determine it."""
_HARMLESS = 0.05
"""The change of the image by which a ring's width grows by a quarter of a percent."""
_SWING = 0.5
"""The rms change of beta_2 across the rings beyond which a sample is unlikely to be its cause."""
_BEYOND_A_SAMPLE = 0.125
"""The change of the image by ripples of its own symmetry that a sample is unlikely to mimic."""


def detector_warnings(
    estimate: Estimate, posterior: Posterior, held_back: bool, elliptical: bool
) -> Iterator[str]:
    """A fit that was `held_back` from the data leaves residuals that pass for distortion.

    `elliptical` is whether beta_2 `swings`.
    """
    depth = 0.0 if estimate.efficiency is None else estimate.efficiency.depth
    if depth > DEEPEST:
        yield (
            f"The signal departs from its symmetry as if the efficiency varied by {depth:.0%}, "
            "which is more than wear explains. The error bars are widened to match, but check the "
            "centre, the axis, the background and the mask."
        )
    if held_back or set(DISTORTION.fields) & set(estimate.layout.detector_names):
        return
    tests = _wanted_ripples(posterior, estimate.layout.basis.odd)
    chi2, sizes, least = map(np.array, zip(*tests, strict=True))
    if (wanted := chi2 > _SIGNIFICANT).any():
        wanted &= _changes(estimate, sizes) > np.maximum(least, depth)
    if wanted.any():
        ripples = sizes[np.argmax(wanted)]
        yield (
            f"The rings are not round: their radius varies by {np.sqrt(ripples @ ripples / 2):.1%} "
            'or more, which widens them and biases beta. Set distortion to "auto".'
        )
    elif elliptical:
        yield (
            "beta_2 swings the same way across the rings, as it does if they are ellipses along "
            'the axis. Set ellipse="auto", unless lines of different beta_2 overlap there.'
        )


def swings(estimate: Estimate, covariance: np.ndarray) -> bool:
    """An ellipse along the axis is fitted well, by a C[k, 2] in proportion to r dC[k, 0] / dr.

    A beta_2 that is steady across each ring has no part along that. The probe image is the better
    witness, since the sample's g is what is left after its D.
    """
    layout, basis, p = estimate.layout, estimate.layout.basis, estimate.parameters
    orders = layout.probing.orders if layout.has_probe_image else basis.orders
    if 2 not in orders or {"stretch", *DISTORTION.fields} & set(layout.detector_names):
        return False
    if layout.has_probe_image:
        profile = factor = p.probe_profile
        places = layout.places("probe_beta")[orders.index(2) - 1 :: len(orders) - 1]
    else:
        profile, factor = p.coefficients[:, 0], 1.0
        places = layout.places("coefficients")[orders.index(2) :: len(orders)]
    ions, slope = (basis.radii**2 * each for each in (profile, basis.radii * np.gradient(profile)))
    slope -= ions * (slope @ ions) / (ions @ ions + 1e-300)
    weights = basis.radii**2 * factor * slope / (np.linalg.norm(slope) * np.linalg.norm(ions))
    error = np.sqrt(np.abs(weights @ covariance[np.ix_(places, places)] @ weights))
    return bool(abs(weights @ estimate.vector[places]) > max(_SWING, SURE * error))


def _wanted_ripples(posterior: Posterior, odd: bool) -> Iterator[tuple[float, np.ndarray, float]]:
    """The chi^2 that they would gain, their sizes, and the least change of the image that counts.

    A ripple that keeps the image's symmetry looks just like a beta_l(r) that slopes across each
    ring. So those count only where they do more than a sample would, and the ellipse never.
    """
    stages = [stage.efficient_score(_ripples, systematics=False) for stage in posterior.stages]
    equations = NormalEquations(*(np.sum(parts, axis=0) for parts in zip(*stages, strict=True)))
    widths, each = np.full(len(RIPPLES), _LARGEST), np.eye(len(RIPPLES))
    whole = ScoreTest.of(equations, widths)
    symmetric = np.array([wave == "cos" and (odd or m % 2 == 0) for m, wave in RIPPLES.values()])
    for excused, least in ((each[0] > 0, _BEYOND_A_SAMPLE), (symmetric, _HARMLESS)):
        own = ScoreTest.of(equations.along(each[:, excused]), widths[excused])
        yield whole.chi2 - own.chi2, whole.amplitudes * ~excused, least


def _ripples(measurement: Measurement, cloud: Cloud) -> np.ndarray:
    """The image's derivatives along them, with their angles measured from its axis."""
    slopes = measurement.detector_slopes(DISTORTION.fields, cloud)
    pairs = slopes.reshape(-1, 2, *slopes.shape[1:])
    if axis := np.radians(measurement.view.detector.axis):
        for m, pair in enumerate(pairs, start=2):
            cos, sin = np.cos(m * axis), np.sin(m * axis)
            pair[:] = np.tensordot([[cos, sin], [-sin, cos]], pair, axes=1)
    return slopes


def _changes(estimate: Estimate, ripples: np.ndarray) -> np.ndarray:
    """What each row of ripples does to the images, as a weighted rms over that of the signal."""
    harmonics = Harmonics(HIGHEST_RIPPLE, odd=True, sines=True)
    amplitudes = np.zeros((len(ripples), harmonics.count))
    amplitudes[:, [m + HIGHEST_RIPPLE * (wave == "sin") for m, wave in RIPPLES.values()]] = ripples
    changes, signal = np.zeros(len(ripples)), 1e-300
    for each in estimate.measurements:
        cloud, mean = each.arrangement.cloud(estimate.parameters), estimate.mean(each)
        weights = each.weights(mean, estimate.method)
        growth = amplitudes @ harmonics.at(*each.coordinates)
        changes += np.einsum("trs,ts->r", growth**2, weights * each.magnification_slope(cloud) ** 2)
        signal += np.sum(weights * (mean - each.background) ** 2)
    return np.sqrt(changes / signal)
