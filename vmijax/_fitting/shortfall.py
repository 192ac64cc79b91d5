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


def missing_radius(measurement: Measurement, mean: np.ndarray) -> float | None:
    """The radius that holds the signal, if too much of that lies beyond r_max."""
    view, frame = measurement.view, measurement.view.frame
    outside = frame.used & (view.radius >= measurement.renderer.basis.r_max)
    signal, noise = view.signal[outside], np.sqrt(view.variance(frame.values)[outside].sum())
    if signal.sum() <= max(_LOST * abs(np.sum(mean - measurement.background)), SURE * noise):
        return None
    within = np.cumsum(np.bincount((view.radius[outside] / frame.pitch).astype(int), signal))
    return frame.pitch * (1 + float(np.argmax(within >= (1 - _LOST) * within[-1])))
