"""What the residuals of a fit say that its basis lacks: higher orders, or outer shells."""

import numpy as np

from vmijax._data.measurement import Measurement
from vmijax._first_look.blocks import SURE
from vmijax._first_look.detail import angular_detail, highest_order
from vmijax._fitting.resolution import showable_order

_LOST = 0.02
"""The part of the signal that may lie beyond r_max."""


def missing_order(measurement: Measurement, mean: np.ndarray, l_max: int) -> int | None:
    """The highest order in the residuals, if that is above `l_max`."""
    view, r_max = measurement.view, measurement.renderer.basis.r_max
    signal = measurement.image(mean - measurement.background)
    signal = signal if view.frame.gain is None else signal / view.frame.gain
    harmonics = measurement.annuli.harmonics
    detail = angular_detail(view, r_max, harmonics.odd, harmonics.sines, signal, l_max)
    highest = min(highest_order(detail), showable_order(r_max, view.frame.pitch))
    return highest if highest > l_max else None


def unfitted_ions(measurement: Measurement, low: float, high: float) -> float:
    """The rms error of saying that these radii hold no ions beyond r_max, from the pixels there."""
    view, frame = measurement.view, measurement.view.frame
    low = max(low, measurement.renderer.basis.r_max)
    inside = frame.used & (view.radius >= low) & (view.radius < high)
    if not inside.any():
        return 0.0
    high = view.radius[inside].max() + frame.pitch / 2
    variance = view.variance(frame.values)[inside].sum() + view.noise.slope**2
    seen = inside.sum() * frame.pitch**2 / (np.pi * (high**2 - low**2))
    outside = np.sqrt(1 - (2 * low / (low + high)) ** 2)  # of the ions of a shell midway
    return float(np.sqrt(variance + view.signal[inside].sum() ** 2) / (seen * outside))


def missing_radius(measurement: Measurement, mean: np.ndarray) -> float | None:
    """The radius that holds the signal, if too much of that lies beyond r_max."""
    view, frame = measurement.view, measurement.view.frame
    outside = frame.used & (view.radius >= measurement.renderer.basis.r_max)
    signal, noise = view.signal[outside], np.sqrt(view.variance(frame.values)[outside].sum())
    if signal.sum() <= max(_LOST * abs(np.sum(mean - measurement.background)), SURE * noise):
        return None
    within = np.cumsum(np.bincount((view.radius[outside] / frame.pitch).astype(int), signal))
    return frame.pitch * (1 + float(np.argmax(within >= (1 - _LOST) * within[-1])))
