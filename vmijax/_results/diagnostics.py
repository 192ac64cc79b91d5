"""Reasons to doubt a fit or a channel, each with its remedy."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from vmijax._first_look.extent import fills_the_corners
from vmijax._inference.estimate import Estimate
from vmijax._inference.posterior import Posterior
from vmijax._inference.strength import IDLE
from vmijax._model.basis import Basis, shell_integrals
from vmijax._model.legendre import legendre
from vmijax._model.observables import azimuthal_mean
from vmijax._model.recoil import Window
from vmijax._options.settings import Settings
from vmijax._results.altered import OVERFLOW
from vmijax._results.assumptions import assumption_warnings, disagreement, round_probe
from vmijax._results.causes import crossed_axes, too_few_ions
from vmijax._results.channel import Channel, standard_error
from vmijax._results.detector_doubts import detector_warnings, swings
from vmijax._results.image_doubts import ImageDoubts

_BARELY_SEEN = 0.1
_COVERED = 0.9
"""The part of a channel's radii that must have pixels."""
_VAGUE = 0.1
"""An error of <cos^2 theta> that says next to nothing."""
_BRIGHT_EDGE = 0.05
"""So bright an edge hides about a hundredth of the ions."""


def fit_warnings(
    estimate: Estimate,
    posterior: Posterior,
    covariance: np.ndarray,
    settings: Settings,
    ranges: Callable[[], list[Window]],
) -> Iterator[str]:
    """One cause has many symptoms, so the first that is found stands for them all.

    `ranges` gives the channels that the spectrum shows.
    """
    if wrapped := [each for each in estimate.measurements if each.view.has_overflowed]:
        yield OVERFLOW.format(Image=f"The {'probe ' * wrapped[0].arrangement.isotropic}image")
        return
    yield from _of_the_solver(estimate)
    doubts = list(_of_the_images(estimate, posterior, covariance, settings, ranges))
    striped = [each.arrangement for each in estimate.measurements if each.view.is_striped]
    if doubts and striped:  # a narrow strip of a true image has stripes too, but fits well
        doubts = [
            f"The {'probe ' * striped[0].isotropic}image is made of straight stripes, so it seems "
            "to be a table or a polar image and no velocity map. Give it as the camera saved it."
        ]
    yield from doubts


def _of_the_images(
    estimate: Estimate,
    posterior: Posterior,
    covariance: np.ndarray,
    settings: Settings,
    ranges: Callable[[], list[Window]],
) -> Iterator[str]:
    if few := too_few_ions(estimate):
        yield few
        return
    holes = [_deepest_hole(estimate, covariance, posterior.restrained())]
    pairs = itertools.zip_longest(estimate.measurements, holes)
    elliptical = swings(estimate, covariance)
    images = [ImageDoubts(estimate, measurement, hole, elliptical) for measurement, hole in pairs]
    causes = itertools.chain(
        crossed_axes(estimate),
        disagreement(estimate, posterior, ranges),
        (cause for image in images for cause in image.causes(posterior, settings)),
        round_probe(estimate, covariance),
    )
    if cause := next(causes, None):
        yield cause
    else:
        if not estimate.settled:
            yield "The search for the centre, axis or ellipse did not settle. Give those you know."
        yield from assumption_warnings(estimate, covariance)
        yield from (symptom for image in images for symptom in image.symptoms(settings))
        held_back = estimate.is_shrunk or bool(settings.cutoff) or not estimate.converged
        yield from detector_warnings(estimate, posterior, held_back, elliptical)
        if estimate.layout.has_probe_image and (share := _unprobed(estimate, covariance)) > 0.03:
            yield (
                f"{share:.0%} of the fitted ions lie at radii where the probe image has none. "
                "Check the geometry, and that both show the same fragments and background."
            )
    yield from (doubt for image in images for doubt in image.of_the_camera())
    if (radius := _cut_short(estimate)) is not None:
        yield (
            f"The ions run off the detector at r = {radius:.3g}. Those beyond it project onto all "
            "that lies inside, and bias it by an amount that the image cannot tell. Lower the "
            "spectrometer's magnification, or fit a background if that is what they are."
        )
    elif filled := [each for each in estimate.measurements if fills_the_corners(each.view)]:
        yield (
            f"The signal fills the {'probe ' * filled[0].arrangement.isotropic}image out to its "
            "corners, and was taken for ions. If it is a glow of stray light, it biases every "
            "channel: measure it, and give it as the background."
        )


def _of_the_solver(estimate: Estimate) -> Iterator[str]:
    if estimate.stalled:
        yield (
            f"The fit did not converge: after {estimate.steps} steps it made no more progress. Use "
            "the default optimiser or another learning rate, and a regulariser that is smooth."
        )
    elif not estimate.converged:
        yield (
            f"The fit did not converge in {estimate.steps} steps. Raise max_steps, or use the "
            "default method and optimiser."
        )
    for name, curve in estimate.strengths.items():
        if curve.criterion == IDLE and curve.chosen:
            yield f"The regulariser {name} has no effect: it depends on nothing that is fitted."


def _cut_short(estimate: Estimate) -> float | None:
    """The radius of the last pixels, if the image is still bright there."""
    measurement = estimate.measurements[0]
    view, annuli = measurement.view, measurement.annuli
    last = float(view.radius[view.frame.used].max())
    if last > estimate.layout.basis.r_max + annuli.width:
        return None
    excess, variance, pixels = measurement.profile
    # The outermost hundredth of the pixels, beside the brightness that a typical ion lands in.
    edge = np.cumsum(pixels) >= 0.99 * pixels.sum()
    typical = np.sum(excess**2 / np.maximum(pixels, 1)) / np.abs(excess).sum()
    bright = excess[edge].sum() > _BRIGHT_EDGE * typical * pixels[edge].sum()
    return last if bright and excess[edge].sum() > 5 * np.sqrt(variance[edge].sum()) else None


def _windows(basis: Basis, edges: np.ndarray, span: int) -> np.ndarray:
    """The ions in each shell from one edge to the `span`th next, per unit of C[k, 0]."""
    shells = zip(edges, edges[span:], strict=False)
    return np.reshape([shell_integrals(basis, *shell) for shell in shells], (-1, basis.shape[0]))


def _unprobed(estimate: Estimate, covariance: np.ndarray) -> float:
    """The part of the sample's ions that lies where the probe image is significantly emptier.

    A perpendicular probe that is taken for a parallel one leaves such a haze inside each ring.
    """
    layout, basis = estimate.layout, estimate.layout.basis
    windows = _windows(basis, np.linspace(0, basis.r_max, 13), 1)

    def shares(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ions = windows @ estimate.vector[places]
        errors = standard_error(np.sum(windows @ covariance[np.ix_(places, places)] * windows, 1))
        return ions / abs(ions.sum()), errors / abs(ions.sum())

    sample, sample_err = shares(layout.places("coefficients")[:: basis.shape[1]])
    probe, probe_err = shares(layout.places("probe_profile"))
    empty = probe < 3 * probe_err
    extra = np.sum(sample[empty] - 3 * np.maximum(probe[empty], 0))
    noise = np.linalg.norm(np.hypot(sample_err, 3 * probe_err)[empty])
    return float(np.sum(sample[empty])) if extra > 4 * noise else 0.0


def _deepest_hole(estimate: Estimate, covariance: np.ndarray, shift: np.ndarray) -> float | None:
    """The radius at which r^2 g is most negative, if that is significant and not small.

    Any image with two mirror lines is the projection of some density, so a wrong geometry can fit
    well and show only here. It is sought without the `shift` that the bounds have caused.
    """
    layout, basis = estimate.layout, estimate.layout.basis
    gaussians, orders = basis.shape
    polynomials = legendre(
        np.cos(np.linspace(0, np.pi if basis.odd else np.pi / 2, 19)), basis.orders
    )
    size = len(layout.places("coefficients"))
    edges = basis.radii[:: max(2, gaussians // 40)]
    windows = _windows(basis, edges, 2)
    ions = windows @ layout.unravel(estimate.vector - shift).coefficients @ polynomials.T
    rows = np.tensordot(windows, covariance[:size].reshape(gaussians, orders, -1), axes=1)
    blocks = rows[..., :size].reshape(-1, orders, gaussians, orders)
    moments = np.einsum("wlkm,wk->wlm", blocks, windows)
    shifts = windows @ shift[:size].reshape(basis.shape) @ polynomials.T
    errors = np.sqrt(np.abs(np.sum(polynomials @ moments * polynomials, axis=2) - shifts**2))
    holes = (ions * ((ions < -6 * errors) & (ions < -0.02 * ions.max(initial=0)))).min(axis=1)
    return float(edges[np.argmin(holes) + 1]) if holes.any() else None


def is_telling(channel: Channel, covered: float) -> bool:
    """Whether a channel is worth offering to a user who did not ask for it."""
    return covered >= _COVERED and not (math.isnan(channel.radius) or channel.cos2_err > _VAGUE)


def channel_warnings(estimate: Estimate, channel: Channel, covered: float) -> Iterator[str]:
    """`covered` is the part of the channel's radii that have pixels in the fit."""
    low, high = channel.range
    name = f"Channel {low:g}:{high:g}"
    if covered < _COVERED:
        yield (
            f"{name} has no data at {1 - covered:.0%} of its radii, which are masked or off the "
            "frame. What lies there is a guess; narrow the channel."
        )
    basis, profile = estimate.layout.basis, estimate.parameters.coefficients[:, 0]
    ions = np.maximum(shell_integrals(basis, low, high) * profile, 0)
    blind = _blind_angle(estimate, ions)
    if math.isnan(channel.radius):
        remedy = "Check its radii against the spectrum."
        if blind:
            remedy += f" The probe could also hide many ions at {blind}; more shots would tell."
        if high > (r_max := basis.r_max):
            remedy = (
                f"Nothing was fitted beyond r_max = {r_max:g}; to measure a line there, raise it."
            )
        yield (
            f"{name} has no signal ({channel.counts:.3g} +- {channel.counts_err:.2g} counts), so "
            f"its beta and <cos^2 theta> are undetermined. {remedy}"
        )
        return
    if channel.cos2_err > _VAGUE:
        yield f"{name}: beta is all but undetermined. Widen the channel, or collect more ions."
    elif abs(channel.cos2 - 0.5) > 0.5 + 4 * channel.cos2_err:
        yield f"{name}: <cos^2 theta> is outside 0 to 1. Check the geometry and the background."

    measurement = estimate.measurements[0]
    annulus = np.minimum(basis.radii / measurement.annuli.width, measurement.annuli.count - 1)
    if covered >= _COVERED and ions @ ~measurement.all_round[annulus.astype(int)] > ions.sum() / 2:
        yield (
            f"{name} runs off the detector, or is masked, at some angles to the axis. What lies "
            "there is inferred from the other angles and radii; quote it with care."
        )
    if blind:
        yield (
            f"{name}: the probe barely sees molecules at {blind}, so the distribution there is "
            "poorly known. Another probe geometry would help."
        )


def _blind_angle(estimate: Estimate, ions: np.ndarray) -> str | None:
    """Where D is all but zero, on average over these ions of each Gaussian."""
    if not ions.any():
        return None
    orders, omega = estimate.layout.probing.orders, estimate.layout.probing.omega
    beta = azimuthal_mean(ions @ estimate.parameters.probe_beta / ions.sum(), orders, orders, omega)
    detection = legendre(np.cos(np.radians(np.arange(181))), orders) @ beta
    if detection.min() >= _BARELY_SEEN:
        return None
    return f"theta = {np.argmin(detection.round(9))} degrees (D = {max(detection.min(), 0):.2f})"


def shrinkage_warnings(estimate: Estimate, channel: Channel, shift: np.ndarray) -> Iterator[str]:
    """`shift` is how far the regularisers have moved the parameters."""
    if not channel.cos2_err > 0:
        return
    low, high = channel.range
    free = estimate.layout.unravel(estimate.vector - shift).channel(low, high)
    cos2 = (channel.cos2 - free.cos2) / channel.cos2_err
    counts = (channel.counts - free.counts) / channel.counts_err
    if max(abs(cos2), abs(counts)) > 1:
        yield (
            f"Channel {low:g}:{high:g}: the regulariser shifts <cos^2 theta> by {cos2:+.1f} error "
            f"bars, and the counts by {counts:+.1f}. Weaken it, or use the default."
        )
