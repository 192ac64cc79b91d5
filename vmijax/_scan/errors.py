"""The covariance of a channel in every frame, rebuilt from the fits when it is asked for.

That of its totals has the shape (part, total, total), with the parts of a `Covariance`.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from vmijax._data.jacobian import Jacobian
from vmijax._inference.covariance import Covariance
from vmijax._inference.posterior import Posterior
from vmijax._inference.problem import congruence
from vmijax._inference.systematics import pull_back_modes
from vmijax._model.recoil import Window
from vmijax._model.terms import TERM_OF
from vmijax._scan.batch import BatchSolver
from vmijax._scan.plan import FrameFit, Plan
from vmijax._threads import in_threads, thread_count

_FEW_COUNTS = 30
_FRAMES_AT_ONCE = 64


def frame_covariances(
    plan: Plan, fit: FrameFit, windows: Sequence[Window], posterior: Posterior | None = None
) -> np.ndarray:
    """For each window, of a frame that was not solved in a batch. Its posterior can be rebuilt."""
    rows = np.vstack(
        [plan.totals_slopes(w).at(fit.coefficients, plan.layout.size) for w in windows]
    )
    parts = (posterior or _rebuilt(plan, fit)).covariance_of(rows).parts
    return np.array(
        [parts[:, at[:, None], at] for at in np.split(np.arange(len(rows)), len(windows))]
    )


def frame_moves(plan: Plan, fit: FrameFit, window: Window) -> np.ndarray:
    """The `Plan.shared_moves` of a frame that was not solved in a batch."""
    posterior, slopes = _rebuilt(plan, fit), plan.totals_slopes(window)
    (influences,) = posterior.influences(slopes.at(fit.coefficients, plan.layout.size)).values()
    return plan.shared_moves(
        posterior.problem.measurements[0], fit.coefficients, window, influences
    )


def _rebuilt(plan: Plan, fit: FrameFit) -> Posterior:
    if not plan.in_cells:
        return plan.estimate(fit).posterior()
    cells = plan.pooled(fit.noise, fit.background, fit.holes)
    fitted = cells.mean(plan.cloud._replace(coefficients=fit.coefficients))
    return plan.estimate(fit, replace(cells, data=fitted)).posterior()


def batch_covariances(solver: BatchSolver, fits: Sequence[FrameFit], window: Window) -> np.ndarray:
    """For each frame that was solved in a batch.

    A total is the same weighted sum of pixels in all of them, so only the pixels' variances differ.
    """
    plan, rows = solver.plan, solver.plan.totals_slopes(window).density
    influences = np.stack([solver.weights * solver.signal(c) for c in rows @ solver.inverse])
    noise = np.empty((len(fits), len(rows), len(rows)))
    a, b = np.triu_indices(len(rows))
    products = (influences[i] * influences[j] for i, j in zip(a, b, strict=True))
    noise[:, a, b] = noise[:, b, a] = _summed_variances(plan, fits, products)
    noise += _detector_covariances(plan, fits, influences)
    slopes, moves = _probe_slopes(plan, influences, window), _hidden_moves(plan, influences)
    parts = []
    for start in range(0, len(fits), _FRAMES_AT_ONCE):
        some = slice(start, start + _FRAMES_AT_ONCE)
        coefficients = np.array([fit.coefficients for fit in fits[some]])
        hidden = np.tensordot(coefficients.reshape(len(coefficients), -1), moves, axes=(1, 2))
        own = Covariance.adding(noise[some], 0 * noise[some], hidden if plan.efficiency else None)
        parts.append(own.plus(plan.probe_covariance, np.array([*map(slopes, coefficients)])).parts)
    return np.concatenate(parts)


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
    measurement, frame = plan.measurement, plan.view.frame
    if frame.variance is not None:
        variance = measurement.variance(measurement.data)
        return np.tile([np.vdot(image, variance) for image in images], (len(fits), 1))
    gain, known = measurement.renderer.gain, plan.known_background
    parts = [
        (
            measurement.annuli.sums(gain * image),
            np.vdot(image, known),
            np.vdot(image, measurement.live),
            np.vdot(image, plan.known_variance),
        )
        for image in images
    ]
    by_annulus, of_known, of_one, added = map(np.array, zip(*parts, strict=True))
    area = measurement.by_annulus(measurement.live) * frame.pitch**2

    def of_frames(start: int) -> np.ndarray:
        some = fits[start : start + _FRAMES_AT_ONCE]
        slope, flat = (term[:, None] for term in variance_terms(plan, some))
        cubics = plan.cubics(np.array([fit.coefficients for fit in some]))
        # Where an annulus is all but empty the fit is only ripple, and the counts serve.
        counts = np.array([fit.flat[:, 0, 0] for fit in some])
        faint = counts < _FEW_COUNTS * slope
        cubics[faint] = 0.0
        cubics[..., 0, 0] += faint * counts / np.maximum(area, 1e-300)
        means = np.tensordot(cubics, by_annulus, ((1, 2, 3), (1, 2, 3))) + of_known
        return slope * means + flat * of_one + added

    starts = range(0, len(fits), _FRAMES_AT_ONCE)
    return np.concatenate([*in_threads(of_frames, starts, thread_count(plan.working_memory))])


def _probe_slopes(
    plan: Plan, influences: np.ndarray, window: Window
) -> Callable[[np.ndarray], np.ndarray]:
    """From a frame's C to the totals' derivatives along beta': [total, k x l']."""
    shape, renderer = plan.layout.basis.shape, plan.measurement.renderer
    if not plan.probe_covariance.total.any():
        return lambda coefficients: np.zeros((len(influences), len(plan.probe_covariance.total)))
    sums = np.stack([renderer.annuli.sums(renderer.gain * image) for image in influences])
    # The image is bilinear, so its derivative along beta' is linear in C: an order at a time.
    units = np.eye(shape[1])[:, None] * np.ones(shape)
    alone = (renderer.derivatives(plan.cloud._replace(coefficients=c), True) for c in units)
    mixed = np.stack([renderer.pull_back_terms(sums, along)[1] for along in alone], axis=1)

    def slopes(coefficients: np.ndarray) -> np.ndarray:
        direct = plan.totals_slopes(window).probe(coefficients)
        by_term = np.einsum("kl,klitp->kitp", coefficients, mixed)
        return direct - renderer.to_rows(by_term).swapaxes(0, 1).reshape(direct.shape)

    return slopes


def _hidden_moves(plan: Plan, influences: np.ndarray) -> np.ndarray:
    """How far the efficiency's hidden modes move the totals, per unit of C: [total, mode, C]."""
    measurement, efficiency = plan.measurement, plan.efficiency
    if efficiency is None:
        return np.zeros((len(influences), 0, plan.cloud.coefficients.size))
    jacobian = Jacobian.of_density(measurement.renderer, plan.derivatives)
    return np.array([pull_back_modes(efficiency, measurement, jacobian, i) for i in influences])


def _detector_covariances(
    plan: Plan, fits: Sequence[FrameFit], influences: np.ndarray
) -> np.ndarray:
    """Each frame is taken to answer a move of the detector as the mean does, by its brightness."""
    coefficients = np.array([fit.coefficients for fit in fits])
    typical = plan.cloud._replace(coefficients=coefficients.mean(axis=0))
    moves = plan.measurement.detector_slopes(plan.layout.detector_names, typical)
    slopes = np.tensordot(influences, moves, axes=((1, 2), (1, 2)))
    own = slopes[:, -1:] if plan.fits_background else slopes[:, :0]
    counts = coefficients[:, :, 0] @ plan.layout.basis.radii**2
    added = [TERM_OF[name].adds_counts for name in plan.layout.detector_names]
    brightness = np.where(added, 1.0, counts[:, None, None] / (np.abs(counts).mean() + 1e-300))
    of_level = np.multiply.outer([fit.background_variance for fit in fits], own @ own.T)
    return congruence(brightness * slopes, plan.detector_covariance) + of_level
