"""The covariance of a channel in every frame, rebuilt from the fits when it is asked for.

Every value of a channel is a function of a few `totals`, which are linear in C. Their covariances
have the shape (2, totals, totals): the whole, then the part that is due to the probe image.
"""

from collections.abc import Iterable, Sequence

import jax
import numpy as np

from vmijax._inference.covariance import Response
from vmijax._model.arrays import Array, namespace
from vmijax._model.observables import channel_weights, overlap_weights
from vmijax._model.parameters import Layout
from vmijax._scan.batch import BatchSolver
from vmijax._scan.plan import FrameFit, Plan, Window

_FEW_COUNTS = 30
_FRAMES_AT_ONCE = 64


def totals(layout: Layout, coefficients: Array, beta: Array, weights: Array) -> Array:
    """The counts times each beta_l, the mean r, the mean r^2 and the overlap, for [..., k, l]."""
    xp = namespace(coefficients, beta, weights)
    seen = overlap_weights(beta, layout.probe_orders, layout.basis.orders, layout.omega)
    moments = xp.einsum("pk,...kl->...pl", weights, coefficients)
    detected = xp.einsum("k,kl,...kl->...", weights[0], seen, coefficients)
    return xp.concatenate([moments[..., 0, :], moments[..., 1:, 0], detected[..., None]], axis=-1)


@jax.jit
def _jacobian(layout: Layout, vector: Array, weights: Array) -> Array:
    def of_vector(vector: Array) -> Array:
        parameters = layout.unravel(vector)
        return totals(layout, parameters.coefficients, parameters.probe_beta, weights)

    return jax.jacrev(of_vector)(vector)


def frame_covariances(plan: Plan, fit: FrameFit, windows: Sequence[Window]) -> np.ndarray:
    """For each window, from the whole covariance of one frame, which is then let go."""
    estimate = plan.estimate(fit)
    covariance = Response(estimate).covariance()
    weights = [channel_weights(plan.layout.basis, *window) for window in windows]
    jacobians = (np.asarray(_jacobian(plan.layout, estimate.vector, w)) for w in weights)
    return np.array([[j @ part @ j.T for part in covariance] for j in jacobians])


def batch_covariances(solver: BatchSolver, fits: Sequence[FrameFit], window: Window) -> np.ndarray:
    """For each frame that was solved in a batch.

    A total is the same weighted sum of pixels in all of them, so only the pixels' variances differ.
    """
    plan, renderer = solver.plan, solver.renderer
    layout, weights = plan.layout, channel_weights(renderer.basis, *window)
    rows = np.asarray(_jacobian(layout, plan.vector(fits[0]), weights))[:, layout.coefficients]
    answers = (rows @ solver.inverse).reshape(-1, *renderer.basis.shape)
    influences = np.stack([solver.weights * renderer.signal(c, plan.beta) for c in answers])
    noise = np.empty((len(fits), len(rows), len(rows)))
    a, b = np.triu_indices(len(rows))
    products = (influences[i] * influences[j] for i, j in zip(a, b, strict=True))
    noise[:, a, b] = noise[:, b, a] = _summed_variances(plan, fits, products)
    probe = _probe_covariances(plan, fits, influences, weights)
    return np.stack([noise + probe + _detector_covariances(plan, fits, influences), probe], axis=1)


def variance_terms(plan: Plan, fits: Sequence[FrameFit]) -> tuple[np.ndarray, np.ndarray]:
    """Each frame's (a, b) in variance = a x (signal + background image) + b."""
    slope, constant, base, background = np.transpose(
        [(f.noise.slope, f.noise.constant, f.noise.base, f.background) for f in fits]
    )
    return slope, slope * (background * plan.view.frame.pitch**2 - base) + constant


def _summed_variances(
    plan: Plan, fits: Sequence[FrameFit], images: Iterable[np.ndarray]
) -> np.ndarray:
    """The sum over pixels of image x variance, as [frame, image], for images in tiles.

    The variance is linear in the fitted image, so this too needs only sums over annuli.
    """
    exposure, frame = plan.exposure, plan.view.frame
    if frame.variance is not None:
        variance = exposure.variance(exposure.data)
        return np.tile([np.vdot(image, variance) for image in images], (len(fits), 1))
    gain, known = exposure.renderer.gain, plan.known_background
    parts = [
        (exposure.annuli.sums(gain * image), np.vdot(image, known), np.vdot(image, exposure.live))
        for image in images
    ]
    by_annulus, of_known, of_one = map(np.array, zip(*parts, strict=True))
    area = np.bincount(exposure.annuli.annulus, exposure.live.sum(axis=1)) * frame.pitch**2
    variances = []
    for start in range(0, len(fits), _FRAMES_AT_ONCE):
        some = fits[start : start + _FRAMES_AT_ONCE]
        slope, flat = (term[:, None] for term in variance_terms(plan, some))
        cubics = plan.cubics(np.array([fit.coefficients for fit in some]))
        # Where an annulus is all but empty the fit is only ripple, and the counts serve.
        counts = np.array([fit.flat[:, 0, 0] for fit in some])
        faint = counts < _FEW_COUNTS * slope
        cubics[faint] = 0.0
        cubics[..., 0, 0] += faint * counts / np.maximum(area, 1e-300)
        means = np.tensordot(cubics, by_annulus, ((1, 2, 3), (1, 2, 3))) + of_known
        variances.append(slope * means + flat * of_one)
    return np.concatenate(variances)


def _probe_covariances(
    plan: Plan, fits: Sequence[FrameFit], influences: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    layout, renderer = plan.layout, plan.exposure.renderer
    covariances = np.zeros((len(fits), len(influences), len(influences)))
    if not plan.probe_covariance.any():
        return covariances
    # The image is bilinear, so its derivative along beta'_l is the image under that order alone.
    alone = np.eye(len(layout.probe_orders))[1:, None] * np.ones_like(plan.beta)
    mixed = np.stack([renderer.pull_back(influences, plan.shells_under(b)) for b in alone], -1)
    mixed = mixed.reshape(len(influences), *layout.basis.shape, -1)
    for fit, covariance in zip(fits, covariances, strict=True):
        direct = np.asarray(_jacobian(layout, plan.vector(fit), weights))[:, layout.probe_beta]
        slopes = direct - (fit.coefficients[:, None] @ mixed).reshape(direct.shape)
        covariance[:] = slopes @ plan.probe_covariance @ slopes.T
    return covariances


def _detector_covariances(
    plan: Plan, fits: Sequence[FrameFit], influences: np.ndarray
) -> np.ndarray:
    """Each frame is taken to answer a move of the detector as the mean does, by its brightness."""
    coefficients = np.array([fit.coefficients for fit in fits])
    templates = plan.exposure.templates(
        plan.layout.detector_names, coefficients.mean(axis=0), plan.beta
    )
    slopes = np.tensordot(influences, templates, axes=((1, 2), (1, 2)))
    shared, own = np.hsplit(slopes, [len(plan.detector_covariance)])
    counts = coefficients[:, :, 0] @ plan.layout.basis.radii**2
    brightness = (counts / (np.abs(counts).mean() + 1e-300)) ** 2
    return np.multiply.outer(
        brightness, shared @ plan.detector_covariance @ shared.T
    ) + np.multiply.outer([fit.background_variance for fit in fits], own @ own.T)
