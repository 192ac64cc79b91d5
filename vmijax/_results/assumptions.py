"""Tests of what an alignment fit assumes: one product g D, and one sample in every geometry."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from vmijax._data.measurement import Measurement
from vmijax._inference.estimate import Estimate
from vmijax._inference.posterior import Posterior
from vmijax._inference.score_test import ScoreTest
from vmijax._model.recoil import Window, nearest_channel
from vmijax._model.renderer import Cloud
from vmijax._results.channel import SIGNIFICANT, root_error
from vmijax._results.overlap import worst_overlap

_FALSE_ALARM = 1e-3
_ROUND = 0.1
"""A beta'_2 that an uneven detector can give a round image."""
_VAGUEST_RECOIL = 5.0
"""Degrees of error, beyond which a fitted recoil says next to nothing."""


def disagreement(
    estimate: Estimate, posterior: Posterior, channels: Callable[[], Sequence[Window]]
) -> Iterator[str]:
    layout = estimate.layout
    several = len(layout.places("brightness")) > 0 and len(layout.probing.orders) > 1
    if several and agreement(estimate, posterior, channels()) < _FALSE_ALARM:
        cause = 'non-axial recoil (set recoil="auto")'
        if layout.recoil_channels or layout.probing.recoil:
            cause = "a recoil of another shape (give its density as recoil)"
        yield (
            "The geometries disagree beyond their noise. "
            f"A likely cause is {cause}; else the images are swapped, or of different samples."
        )


def round_probe(estimate: Estimate, covariance: np.ndarray) -> Iterator[str]:
    """An unaligned sample is round under a probe that points at the detector, whatever D is."""
    layout, orders = estimate.layout, estimate.layout.probing.orders
    if not layout.has_probe_image or 2 not in orders:
        return
    ions = np.maximum(estimate.parameters.probe_profile, 0.0) * layout.basis.radii**2
    places = layout.places("probe_beta")[orders.index(2) - 1 :: len(orders) - 1]
    weights = ions / (ions.sum() + 1e-300)
    error = np.sqrt(weights @ covariance[np.ix_(places, places)] @ weights)
    if weights @ np.abs(estimate.vector[places]) < _ROUND + SIGNIFICANT * error < 3 * _ROUND:
        yield (
            "The probe image is round, so it shows no preference of the probe. Take it with the "
            "probe's axis in the detector's plane: an axis that points at the detector hides "
            "it. If detection is truly uniform, use invert."
        )


def assumption_warnings(estimate: Estimate, covariance: np.ndarray) -> Iterator[str]:
    layout = estimate.layout
    if len(layout.probing.orders) == 1:
        return
    if overlap := worst_overlap(estimate, covariance):
        yield (
            f"Lines of different alignment and detection overlap near r = {overlap.radius:.3g}. "
            "Their sum is no product g D, which may bias <cos^2 theta> there by about "
            f"{overlap.bias:.1g}. Fit them as lines, each with its own g and D."
        )
    places = layout.places("recoil_squared")
    for (low, high), place in zip(layout.recoil_channels, places, strict=True):
        square, error = estimate.vector[place], np.sqrt(covariance[place, place])
        if root_error(square, error) > _VAGUEST_RECOIL:
            yield (
                f"The images cannot determine the recoil in {low:g}:{high:g}, and the error bars "
                "there are wide to match. Add a geometry or more ions, or give the recoil."
            )
        elif square < -4 * error:
            yield (
                f"The fitted recoil in {low:g}:{high:g} sharpens the image, which none can. Check "
                "the geometries, and that one probe served all the images."
            )


def agreement(estimate: Estimate, posterior: Posterior, channels: Sequence[Window]) -> float:
    """The chance that noise parts the images of one sample as far as these are.

    In each channel, each further image may want other counts, beta_2 and beta_4 than the rest, and
    all of them another recoil, unless that was fitted.
    """
    basis, parameters = estimate.layout.basis, estimate.parameters
    shells = np.equal.outer(np.arange(len(channels)), nearest_channel(channels, basis.radii))
    orders = np.eye(basis.shape[1])[[i for i, l in enumerate(basis.orders) if l in (0, 2, 4)]]
    changes = [np.outer(0.1 * parameters.coefficients[:, 0] * s, o) for s in shells for o in orders]

    held_recoil = "recoil_squared" not in estimate.stages[-1].blocks

    def columns(each: Measurement, cloud: Cloud) -> np.ndarray:
        signal = each.renderer.signal
        found = np.zeros((len(parameters.brightness), len(changes), *each.live.shape))  # type: ignore[arg-type]
        if number := each.arrangement.number:
            found[number - 1] = [signal(cloud._replace(coefficients=change)) for change in changes]
        squares = 0.0 if cloud.recoil is None else cloud.recoil
        blurs = [signal(cloud._replace(recoil=squares + shell)) - signal(cloud) for shell in shells]
        return np.concatenate([*found, blurs] if held_recoil else found)

    return ScoreTest.of(posterior.efficient_score(columns)).chance
