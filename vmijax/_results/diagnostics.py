"""Reasons to doubt a fit or a channel, each with its remedy."""

import math
from collections.abc import Iterator

import numpy as np

from vmijax._data.filters import block_sums
from vmijax._inference.estimate import Estimate
from vmijax._inference.objective import Observation
from vmijax._model.basis import Basis, shell_integrals
from vmijax._model.legendre import legendre
from vmijax._model.observables import azimuthal_mean
from vmijax._results.channel import Channel, standard_error
from vmijax._setup.resolution import with_margin
from vmijax._setup.survey import angular_detail, highest_order
from vmijax._setup.symmetry import find_centre

_CELLS = ((1, 48), (2, 16), (5, 16))
"""Rings and sectors in a cell: fine ones show a missed detail, coarse ones a wrong geometry."""
_BARELY_SEEN = 0.1


def reduced_chi2(observation: Observation, vector: np.ndarray) -> float:
    """Over pixels, or over blocks where the noise was estimated, since it may then be shared."""
    exposure, mean = observation.exposure, observation.mean(vector)
    residual, variance = (
        block_sums(np.nan_to_num(exposure.image(a)), 1 if exposure.view.exact_noise else 8)
        for a in (exposure.data - mean, exposure.variance(mean))
    )
    weights = 1 / np.maximum(variance, 0.05 * variance[variance > 0].mean())
    return float(np.sum(weights * residual**2) / np.sum(weights * variance))


def goodness(observation: Observation, vector: np.ndarray, method: str) -> tuple[float, bool]:
    """chi^2 over its expectation, on the polar cells that show most, and whether that is poor."""
    exposure = observation.exposure
    mean, noise = observation.mean(vector), exposure.view.noise
    # The model follows a noise-free image only to a few parts in a thousand.
    residual, variance = exposure.data - mean, exposure.variance(mean)
    angle = np.arctan2(*exposure.coordinates) / (2 * np.pi) % 1
    tests = []
    for rings, sectors in _CELLS:
        cell = (
            exposure.annuli.annulus[:, None] // rings * sectors
            + (angle * sectors).astype(int) % sectors
        )
        size = (cell.max() // sectors + 1) * sectors
        excess, spread, level = (
            np.bincount(cell.ravel(), a.ravel(), size).reshape(-1, sectors)
            for a in (residual, variance, mean)
        )
        allowance = noise.slope**2 + (3e-3 * level) ** 2 + 1e-3 * spread.mean()
        if method != "gradient" and not observation.is_probe:
            # An unweighted fit spreads the noise of the bright side all round a ring.
            allowance += 0.3 * spread.mean(axis=1, keepdims=True)
        shares = spread / (spread + allowance)
        chi2, expected = np.sum(excess**2 / (spread + allowance)), shares.sum()
        scatter = math.sqrt(2 * np.sum(shares**2) + np.sum(shares * (1 - shares)))
        tests.append(((chi2 - expected) / scatter, chi2 / expected))
    significance, ratio = max(tests)
    tolerated = 1.15 if exposure.view.exact_noise else 1.5
    return float(ratio), bool(significance > 5.5 and ratio > tolerated)


def fit_warnings(estimate: Estimate, covariance: np.ndarray) -> Iterator[str]:
    if not estimate.converged:
        yield (
            f"The fit did not converge in {estimate.steps} steps. Raise max_steps, or use the "
            "default method and optimiser."
        )
    if not estimate.settled:
        yield "The search for the centre, axis or ellipse did not settle. Give the ones you know."
    for observation in estimate.observations:
        image = "the probe image" if observation.is_probe else "the image"
        for message in _image_warnings(estimate, observation):
            yield message.format(image=image, Image=image.capitalize())
    if estimate.layout.has_probe_image and (share := _unprobed_share(estimate, covariance)) > 0.03:
        yield (
            f"{share:.0%} of the fitted ions lie at radii where the probe image has none. Check "
            "the geometry, and that both images show the same fragments with the same background."
        )
    if (radius := _deepest_hole(estimate, covariance)) is not None:
        yield (
            f"The fitted density is significantly negative near r = {radius:.3g}. Check the "
            "geometry, the axis, the centre, the ellipse and the background, or raise l_max."
        )


def _image_warnings(estimate: Estimate, observation: Observation) -> Iterator[str]:
    exposure, basis = observation.exposure, estimate.layout.basis
    view, frame, probe = exposure.view, exposure.view.frame, observation.is_probe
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
        level = np.array(max(exposure.data.sum() / exposure.live.sum(), 1e-300))
        if (excess := float(view.noise.variance(level) / level)) > 1.2:
            yield (
                f"{{Image}} holds whole numbers, but they scatter {math.sqrt(excess):.1f} times as "
                f"much as counts. The error bars are widened to match "
                f"({view.noise.likelihood} likelihood)."
            )

    ratio, poor = goodness(observation, estimate.vector, estimate.method)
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

    mean = observation.mean(estimate.vector)
    signal = exposure.image(mean - exposure.background) / (
        1.0 if frame.gain is None else frame.gain
    )
    harmonics = exposure.annuli.harmonics
    l_max = max(estimate.layout.probe_orders) if probe else basis.l_max
    highest = highest_order(
        angular_detail(view, basis.r_max, harmonics.odd, harmonics.sines, signal, l_max)
    )
    if highest > l_max:
        name = "probe_l_max" if probe else "l_max"
        yield (
            f"{name} = {l_max} is too low: the residuals of {{image}} hold angular structure up to "
            f"order {highest}. Raise it to {with_margin(highest)}."
        )

    total = np.sum(mean - exposure.background)
    if not harmonics.odd:
        cosine = exposure.coordinates[1] / np.maximum(exposure.annuli.radius, 1e-9)
        lean = np.sum((exposure.data - mean) * cosine)
        noise = math.sqrt(np.sum(exposure.variance(mean) * cosine**2))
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


def _windows(basis: Basis, edges: np.ndarray, span: int) -> np.ndarray:
    """The ions in each shell from one edge to the `span`th next, per unit of C[k, 0]."""
    shells = zip(edges, edges[span:], strict=False)
    return np.reshape([shell_integrals(basis, *shell) for shell in shells], (-1, basis.shape[0]))


def _unprobed_share(estimate: Estimate, covariance: np.ndarray) -> float:
    """The part of the sample's ions that lies where the probe image is significantly emptier.

    A perpendicular probe that is taken for a parallel one leaves such a haze inside each ring.
    """
    layout, basis = estimate.layout, estimate.layout.basis
    windows = _windows(basis, np.linspace(0, basis.r_max, 13), 1)

    def shares(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ions = windows @ estimate.vector[places]
        errors = standard_error(np.sum(windows @ covariance[np.ix_(places, places)] * windows, 1))
        return ions / abs(ions.sum()), errors / abs(ions.sum())

    sample, sample_err = shares(layout.coefficients[:: basis.shape[1]])
    probe, probe_err = shares(layout.probe_profile)
    empty = probe < 3 * probe_err
    extra = np.sum(sample[empty] - 3 * np.maximum(probe[empty], 0))
    noise = np.linalg.norm(np.hypot(sample_err, 3 * probe_err)[empty])
    return float(np.sum(sample[empty])) if extra > 4 * noise else 0.0


def _deepest_hole(estimate: Estimate, covariance: np.ndarray) -> float | None:
    """The radius at which r^2 g is most negative, if that is significant and not small.

    Any image with two mirror lines is the projection of some density, so a wrong geometry can fit
    well and show only here.
    """
    layout, basis = estimate.layout, estimate.layout.basis
    gaussians, orders = basis.shape
    polynomials = legendre(
        np.cos(np.linspace(0, np.pi if basis.odd else np.pi / 2, 19)), basis.orders
    )
    size = len(layout.coefficients)
    blocks = covariance[:size, :size].reshape(gaussians, orders, gaussians, orders)
    edges = basis.radii[:: max(2, gaussians // 40)]
    windows = _windows(basis, edges, 2)
    ions = windows @ estimate.parameters.coefficients @ polynomials.T
    moments = np.einsum("wlkm,wk->wlm", np.tensordot(windows, blocks, axes=1), windows)
    errors = np.sqrt(np.abs(np.einsum("al,wlm,am->wa", polynomials, moments, polynomials)))
    holes = (ions * ((ions < -6 * errors) & (ions < -0.02 * ions.max(initial=0)))).min(axis=1)
    return float(edges[np.argmin(holes) + 1]) if holes.any() else None


def channel_warnings(estimate: Estimate, channel: Channel, covered: float) -> Iterator[str]:
    """`covered` is the part of the channel's radii that have pixels in the fit."""
    low, high = channel.range
    name = f"Channel {low:g}:{high:g}"
    if covered < 0.9:
        yield (
            f"{name} has no data at {1 - covered:.0%} of its radii, which are masked or off the "
            "frame. What lies there is a guess; narrow the channel."
        )
    if math.isnan(channel.radius):
        yield (
            f"{name} has no signal ({channel.counts:.3g} +- {channel.counts_err:.2g} counts), so "
            "its beta and <cos^2 theta> are undetermined. Check its radii against the spectrum."
        )
        return
    if channel.cos2_err > 0.1:
        yield f"{name}: beta is all but undetermined. Widen the channel, or collect more ions."
    elif abs(channel.cos2 - 0.5) > 0.5 + 4 * channel.cos2_err:
        yield f"{name}: <cos^2 theta> is outside 0 to 1. Check the geometry and the background."

    parameters, layout = estimate.parameters, estimate.layout
    ions = np.maximum(shell_integrals(layout.basis, low, high) * parameters.coefficients[:, 0], 0)
    beta = azimuthal_mean(
        ions @ parameters.probe_beta / ions.sum(),
        layout.probe_orders,
        layout.probe_orders,
        layout.omega,
    )
    angles = np.arange(181)
    detection = legendre(np.cos(np.radians(angles)), layout.probe_orders) @ beta
    if detection.min() < _BARELY_SEEN:
        blind = np.argmin(detection.round(9))
        yield (
            f"{name}: the probe barely sees molecules at theta = {blind} degrees "
            f"(D = {max(detection.min(), 0):.2f}), so the distribution there is poorly known. "
            "Another probe geometry would help."
        )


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
