"""<cos^2 theta_2D>: the mean over an image's own pixels between two radii, with no inversion."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import legendre, polynomial
from scipy import sparse

from vmijax._data.bins import PolarBins
from vmijax._data.jacobian import Jacobian
from vmijax._data.measurement import Measurement
from vmijax._data.view import View
from vmijax._inference.systematics import pull_back_modes
from vmijax._model.annuli import POWERS, Annuli
from vmijax._model.arrays import Array
from vmijax._model.efficiency import Efficiency
from vmijax._model.recoil import Window
from vmijax._model.renderer import Cloud
from vmijax._model.terms import TERM_OF
from vmijax._results.channel import SIGNIFICANT, nan_unless, standard_error
from vmijax._scan.errors import variance_terms
from vmijax._scan.plan import FrameFit, Plan

_POWERS_OF_COS2 = np.array([[8, 0, 0], [4, 4, 0], [3, 4, 1]]) / 8
"""1, cos^2 and cos^4 in terms of 1, cos(2 Theta) and cos(4 Theta)."""


def of_image(
    measurement: Measurement,
    cloud: Cloud,
    window: Window,
    efficiency: Efficiency | None,
    fitted: tuple[Sequence[str], np.ndarray],
) -> tuple[np.ndarray, ...]:
    """The value and its error, as arrays of one frame.

    `fitted` holds the names of the detector's fields, and their covariance.
    """
    view, frame, (names, covariance) = measurement.view, measurement.view.frame, fitted
    inside = frame.used & (view.radius >= max(window[0], 1e-9)) & (view.radius <= window[1])
    at = _indices(inside)

    def picked(image: Array | None, default: float = 0.0) -> Array:
        return default if image is None else np.broadcast_to(image, inside.shape)[at]

    values, gain = frame.values[at], picked(frame.gain, 1.0)
    stray = picked(view.stray)
    signal = (values - picked(frame.background) - stray) / gain
    variance = view.noise.variance(values) if frame.variance is None else frame.variance[at]
    variance = variance + picked(frame.background_variance)
    powers = _powers(view.coordinates[1][at], view.radius[at])
    moves = np.zeros((2, 1, 0))
    if efficiency is not None:
        images = (sparse.coo_array((power * signal, at), inside.shape) for power in powers[:2])
        moves = np.array([efficiency.loadings(image, *frame.grid) for image in images])[:, None]
    signal, spread = (powers @ pixels[:, None] for pixels in (signal, variance / gain**2))
    spread = spread + _of_background(_along_background(view, at, powers / gain, names), covariance)
    unseen = _unseen(measurement, cloud, cloud.coefficients[None], window)
    return _mean(signal, spread, unseen, moves)


def of_frames(
    plan: Plan, fits: Sequence[FrameFit], window: Window, efficiency: Efficiency | None = None
) -> tuple[np.ndarray, ...]:
    """The same from the sums over annuli, which are all that a scan keeps of its pixels."""
    measurement, frame, annuli = plan.measurement, plan.view.frame, plan.measurement.annuli
    sums = np.array([fit.flat for fit in fits])
    signal = _POWERS_OF_COS2 @ np.einsum("frph,rp->hf", sums, _as_cubics(annuli, window))

    inside = (annuli.radius >= window[0]) & (annuli.radius <= window[1])
    per_gain = inside * annuli.gather(1.0 if frame.gain is None else 1 / frame.gain)
    powers = per_gain * _powers(measurement.coordinates[1] * inside, annuli.radius)
    squares = per_gain * powers
    if frame.variance is not None:
        spread = np.tensordot(squares, annuli.gather(frame.variance), 2)[:, None]
    else:
        slope, flat = variance_terms(plan, fits)
        typical = per_gain.sum() / max(np.count_nonzero(per_gain), 1)
        known = np.tensordot(squares, plan.known_background, 2)[:, None]
        spread = slope * (typical * signal + known) + np.outer(squares.sum(axis=(1, 2)), flat)
    at = np.divmod(annuli.pixel[per_gain > 0], frame.values.shape[1])
    names = *plan.layout.detector_names, "background"
    shared, own = np.split(_along_background(plan.view, at, powers[:, per_gain > 0], names), [-1])
    spread = spread + _of_background(shared, plan.detector_covariance)
    spread = spread + _of_background(own, np.eye(1)) * [fit.background_variance for fit in fits]
    coefficients = np.array([fit.coefficients for fit in fits])
    moves = np.zeros((2, len(fits), 0))
    if efficiency is not None:
        jacobian = Jacobian.of_density(measurement.renderer, plan.derivatives)
        images = powers[:2]
        slopes = np.array([pull_back_modes(efficiency, measurement, jacobian, i) for i in images])
        moves = coefficients.reshape(len(fits), -1) @ slopes.mT
    return _mean(signal, spread, _unseen(measurement, plan.cloud, coefficients, window), moves)


def _along_background(
    view: View, at: tuple[np.ndarray, np.ndarray], powers: np.ndarray, names: Sequence[str]
) -> np.ndarray:
    """How the first two sums over these pixels change with each field of a glowing background.

    A level or a slope alone adds little, and the releases' files keep the errors that they had.
    """
    frame, slopes = view.frame, np.zeros((len(names), 2))
    if not view.detector.glow:
        return slopes
    images = [sparse.coo_array((power, at), frame.values.shape) for power in powers[:2]]
    for slope, name in zip(slopes, names, strict=True):
        if TERM_OF[name].adds_counts:
            by_row, by_column = view.detector.factors(name, *map(np.ravel, frame.grid))
            slope[:] = [frame.pitch**2 * by_row @ (image @ by_column) for image in images]
    return slopes


def _of_background(slopes: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """What the error of those fields adds to the `spread` of the sums."""
    return (slopes.T @ covariance @ slopes)[np.triu_indices(2)][:, None]


def _indices(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `np.nonzero`, which is slow in two dimensions."""
    return np.divmod(np.flatnonzero(pixels), pixels.shape[1])


def _powers(z: np.ndarray, radius: np.ndarray) -> np.ndarray:
    cos2 = (z / np.maximum(radius, 1e-9)) ** 2
    return np.stack([np.ones_like(cos2), cos2, cos2**2])


def _mean(
    signal: np.ndarray, spread: np.ndarray, unseen: np.ndarray, moves: np.ndarray
) -> tuple[np.ndarray, ...]:
    """From sums of 1, cos^2 and cos^4 times the signal and its variance: [power, frame].

    `moves` is what the efficiency's hidden modes do to the first two: [power, frame, mode].
    """
    known = nan_unless(signal[0] > SIGNIFICANT * standard_error(spread[0]))
    mean = (signal[1] + unseen[1]) / (known * (signal[0] + unseen[0]))
    variance = spread[2] - 2 * mean * spread[1] + mean**2 * spread[0]
    variance = variance + np.sum((moves[1] - mean[:, None] * moves[0]) ** 2, axis=1)
    return mean, standard_error(variance) / (known * signal[0])


def _unseen(
    measurement: Measurement, cloud: Cloud, coefficients: np.ndarray, window: Window
) -> np.ndarray:
    """The fit's sums over the pixels that are left out or off the frame: [power, frame]."""
    view, basis, frame = measurement.view, measurement.renderer.basis, measurement.view.frame
    high = min(window[1], basis.r_max)
    reach, centre = 1.1 * view.detector.ellipse[0] * high, (view.detector.row, view.detector.column)
    rows, columns = (
        np.arange(math.floor((c - o - reach) / frame.pitch), (c - o + reach) / frame.pitch)
        for c, o in zip(centre, frame.origin, strict=True)
    )
    row, column = (
        np.clip(index, -1, side).astype(int) + 1
        for index, side in zip((rows, columns), frame.values.shape, strict=True)
    )
    i, j = _indices(~np.pad(frame.used, 1)[row].take(column, axis=1))
    y, z = view.detector.coordinates(
        frame.origin[0] + frame.pitch * rows[i], frame.origin[1] + frame.pitch * columns[j]
    )
    missing = (y**2 + z**2 >= window[0] ** 2) & (y**2 + z**2 <= high**2)
    if not missing.any():
        return np.zeros((3, 1))
    y, z, renderer, annuli = y[missing], z[missing], measurement.renderer, measurement.annuli
    radius = np.sqrt(y**2 + z**2)
    annulus = np.minimum(radius // annuli.width, annuli.count - 1)
    bins = PolarBins.of(annulus, np.zeros(len(y)), 1, annuli.count)
    terms = 2 * (radius / annuli.width - annulus) - 1, annuli.harmonics.at(y[None], z[None])
    by_power = [bins.moments(power, *terms, annuli.count) for power in _powers(z, radius)]
    sums = frame.pitch**2 * np.reshape(by_power, (3, annuli.count, POWERS, -1))
    slopes = renderer.pull_back_sums(sums, renderer.derivatives(cloud))
    return slopes @ coefficients.reshape(len(coefficients), -1).T


def _as_cubics(annuli: Annuli, window: Window) -> np.ndarray:
    """In each annulus, the cubic nearest to 1 inside the window and 0 outside: [annulus, power]."""
    index = np.arange(annuli.count)
    low, high = (np.clip(2 * (r / annuli.width - index) - 1, -1, 1) for r in window)
    cubics = np.zeros((annuli.count, POWERS))
    for degree in range(POWERS):
        series = legendre.Legendre.basis(degree).convert(kind=polynomial.Polynomial)
        area = series.integ()(high) - series.integ()(low)
        cubics[:, : degree + 1] += np.outer((degree + 0.5) * area, series.coef.astype(float))
    return cubics
