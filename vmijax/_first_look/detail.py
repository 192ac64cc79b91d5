"""What an image holds, judged without a model: how sharp, and to what order."""

import math

import numpy as np
from scipy import linalg

from vmijax._data.bins import PolarBins, turns
from vmijax._data.filters import blur
from vmijax._data.view import View
from vmijax._first_look.blocks import SCANNED, SURE
from vmijax._model.harmonics import Harmonics

_SECTORS = 512
_HIGHEST_ORDER = 72
_LONGEST_GAP = 6


def _signal_and_variance(view: View) -> tuple[np.ndarray, np.ndarray]:
    gain = 1.0 if view.frame.gain is None else view.frame.gain
    counted = view.noise.likelihood == "poisson"
    level = view.frame.values if counted else view.frame.smooth
    return view.signal, (view.variance(level) + view.frame.least_variance) / gain**2


def radial_detail(view: View, r_max: float, spacings: np.ndarray) -> np.ndarray:
    """For each spacing, the chi^2 of the structure that it is just too coarse to follow.

    Zero where that is not significant. Sums over pixels against a smooth filter, unlike means over
    thin rings, are free of the pixel lattice's own pattern.
    """
    signal, variance = _signal_and_variance(view)
    smooth, step = blur(signal, 1.5), 0.125
    inside = view.frame.used & (view.radius < r_max)
    detail, variance = (signal - smooth)[inside], variance[inside]
    radius = view.radius[inside]
    y, z = (axis[inside] / np.maximum(radius, 1e-9) for axis in view.coordinates)
    bins = (radius / (step * view.frame.pitch)).astype(int)
    size = 1 << math.ceil(math.log2(1.3 * bins.max() + 64))
    frequency = 2 * np.pi * np.fft.fftfreq(size, step)
    passed = 1 - ((1 + 2 * np.cos(frequency)) / 3) ** 2  # what taking away the blur lets through
    spacings = spacings / view.frame.pitch
    position = np.outer(spacings, frequency) / np.pi
    bands = np.where((position > 0.7) & (position < 1.6), np.sin(np.pi * (position - 0.7) / 0.9), 0)
    spread = np.fft.fft(np.abs(np.fft.ifft(bands * passed)) ** 2)

    def power(pattern: np.ndarray) -> np.ndarray:
        sums = np.fft.fft(np.bincount(bins, detail * pattern, size))
        noise = np.fft.ifft(
            spread * np.fft.fft(np.bincount(bins, variance * pattern**2, size))
        ).real
        floor = 1e-3 * noise.max(axis=1, keepdims=True) + 1e-300
        return (np.abs(np.fft.ifft(bands * sums)) ** 2 / (noise + floor))[:, : bins.max() + 1]

    null = np.maximum(power(_absent_harmonic(y, z)).mean(axis=1, keepdims=True), 1.0)
    found = np.maximum(power(np.ones_like(y)), power(z**2 - y**2)) / null
    peak = found.max(axis=1) / (SCANNED**2 / 2 + 2.5)
    # A sharp ring shows at the next spacing too. One that stands alone needs more to be believed.
    seen = np.pad(peak > 1, 1)
    significant = peak > np.where(seen[:-2] | seen[2:], 1.0, 1.7)
    return significant * np.maximum(found - 2, 0).sum(axis=1) * step / spacings


def _absent_harmonic(y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """One that no symmetric image holds in these directions, so it measures noise and faults."""
    if abs(y.mean()) < 0.1:
        return y * (3 - 4 * y**2)
    return z * (4 * z**2 - 3) if abs(z.mean()) < 0.1 else np.cos(16 * np.arctan2(y, z))


def angular_detail(
    view: View,
    r_max: float,
    odd: bool,
    sines: bool,
    less: np.ndarray | None = None,
    fitted_order: int = 0,
    without: np.ndarray | None = None,
) -> np.ndarray:
    """The chi^2 of each harmonic m = 0, 1, 2, ..., given the lower ones; zero if not significant.

    The image is taken `less` a fitted one, if that is given, which holds up to `fitted_order`.
    Radii that have any of the pixels `without` do not count.
    """
    signal, variance = _signal_and_variance(view)
    residual = signal if less is None else signal - less
    inside = np.isfinite(residual) & (view.radius < r_max)
    rings = int(np.clip(r_max / view.frame.pitch / 3, 4, 48))
    position = view.radius[inside] * (rings / r_max)
    angle = turns(*(axis[inside] for axis in view.coordinates)) + 0.5 / _SECTORS
    by_cell = PolarBins.of(position, angle, _SECTORS, rings).shared_sums
    pixels, total, spread = by_cell(), by_cell(residual[inside]), by_cell(variance[inside])
    if less is None:
        # Where the frame leaves a ring only its inner part, a sharp line passes for high orders.
        whole = np.minimum(np.arange(1, rings + 2)[:, None] / rings, 1) * r_max <= _reach(view)
        pixels, total, spread = (whole * sums for sums in (pixels, total, spread))
    harmonics = Harmonics(_HIGHEST_ORDER, odd, sines=True)
    m = np.concatenate([harmonics.orders, harmonics.orders[1:]])
    # On a quarter of an image sines can pass for cosines, and so they can on one side of the axis
    # if orders are odd. Those that should be empty then come last.
    angles = np.arange(_SECTORS) * (2 * np.pi / _SECTORS)
    leans = np.abs(np.sin(np.outer([1, 2] if odd else [2], angles)) @ pixels.sum(axis=0))
    partial = leans.max() > 0.2 * pixels.sum()
    ascending = np.arange(len(m)) if partial and not sines else np.argsort(m, kind="stable")
    waves = harmonics.at(np.sin(angles), np.cos(angles))[ascending]
    kinds = m[ascending], ascending >= len(harmonics.orders)
    gram = _gram(pixels, *kinds)
    gram += (1e-4 * gram[:, :1, :1] + 1e-9) * np.eye(len(waves))
    roots = np.linalg.cholesky(gram)
    whitening = np.array([linalg.lapack.dtrtri(root, lower=True)[0] for root in roots])
    amplitude = np.einsum("rhw,rw->rh", whitening, total @ waves.T)

    def noise_from(variances: np.ndarray) -> np.ndarray:
        return np.einsum("rhw,rhw->rh", whitening @ _gram(variances, *kinds), whitening)

    noise = noise_from(spread)
    # A harmonic needs about four pixels to a period.
    amplitude *= (
        m[ascending]
        <= np.pi / 2 * np.arange(1, rings + 2)[:, None] * r_max / rings / view.frame.pitch
    )
    if without is not None:
        holes = view.radius[without] * (rings / r_max)
        amplitude[np.isin(np.arange(rings + 1), [np.floor(holes), np.ceil(holes)])] = 0.0
    if less is not None:
        # A ring that chanced to get few ions would otherwise seem to be known too well.
        noise = np.maximum(noise, noise_from(by_cell(view.noise.slope * np.abs(less[inside]))))
    mean = np.bincount(position.astype(int), signal[inside], rings + 1)[:, None] / roots[:, 0, :1]
    noise += (5e-4 * mean) ** 2 + 1e-6 * noise.max() + 1e-300
    # Shared pixels leave a ring two thirds of that variance, and its neighbours the rest.
    peak, chi2 = np.zeros(len(m)), np.sum(1.5 * amplitude**2 / noise, axis=0)
    for group in (1, 2, 4, 8):
        pooled = [
            np.lib.stride_tricks.sliding_window_view(a, min(group, rings), 0).sum(-1)
            for a in (amplitude, noise)
        ]
        peak = np.maximum(peak, np.max(pooled[0] ** 2 / pooled[1], axis=0) / (1 - 1 / (3 * group)))
    peak, chi2 = (a[np.argsort(ascending)] for a in (peak, chi2))
    count = len(harmonics.orders)
    sine_peak, sine_chi2 = np.append(0.0, peak[count:]), np.append(0.0, chi2[count:])
    peak, chi2 = peak[:count], chi2[:count]
    # A spare order in the basis costs little, and a false warning of residuals much.
    least = (SCANNED if less is None else SURE) ** 2
    if sines:
        significant, chi2 = np.maximum(peak, sine_peak) > least, chi2 + sine_chi2
    else:
        # The sines should be empty: what they hold is the detector's doing, in the cosines too.
        typical = np.maximum(sine_peak, np.append(sine_peak[1:], 0.0))
        significant = peak > np.maximum(least, 2.5 * typical)
    # An order of the cloud shows in every harmonic below it. One that stands far above the rest is
    # chance, or the pixel lattice.
    detail, reached = np.zeros(_HIGHEST_ORDER + 1), fitted_order
    for order, value in zip(harmonics.orders[significant], chi2[significant], strict=True):
        if order <= reached + _LONGEST_GAP:
            detail[order], reached = value, max(reached, order)
    return detail


def _reach(view: View) -> np.ndarray:
    """The radius at which each sector leaves the frame."""
    y, z = (np.concatenate([a[0], a[-1], a[:, 0], a[:, -1]]) for a in view.coordinates)
    radius = np.hypot(y, z) + view.frame.pitch / 2
    return np.interp(np.arange(_SECTORS) / _SECTORS, turns(y, z), radius, period=1)


def _gram(weights: np.ndarray, m: np.ndarray, is_sine: np.ndarray) -> np.ndarray:
    """Sums of weights [ring, sector] times two waves: [ring, wave, wave].

    A product of two waves is the mean of two others, and a sine is a cosine a quarter turn late.
    """
    spectrum, late = np.fft.fft(weights) / 2, is_sine.astype(int)
    by_delay = np.hstack([spectrum.real, -spectrum.imag, -spectrum.real, spectrum.imag])
    added, subtracted = (
        by_delay.take(each.outer(late, late) % 4 * _SECTORS + each.outer(m, m) % _SECTORS, axis=1)
        for each in (np.add, np.subtract)
    )
    return added + subtracted


def highest_order(detail: np.ndarray) -> int:
    """The last significant harmonic in an `angular_detail`."""
    return int(np.flatnonzero(np.append(1.0, detail[1:]))[-1])
