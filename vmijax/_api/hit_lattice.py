"""The lattice that a list of hits keeps from its camera, against which finer cells would beat."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from vmijax._limits import MAX_SIDE

_BINS, _PADDING = 16384, 4
"""Across the hits, and the factor by which their spectrum is sampled finer than it is resolved."""
_FEWEST_PIXELS, _FEWEST_WHOLE = 64, 30
"""Across the hits. A coarser pattern is no camera's, unless its period is the coordinates' unit."""
_NEARBY = 61
"""Independent frequencies, whose median shows the spectrum of the noise and of the rings."""
_LINE = 10.0
"""The factor above that median which noise reaches in fewer than one list of 10,000."""


class Lattice(NamedTuple):
    step: float
    point: np.ndarray
    """Any one of its (row, column)."""


def find_lattice(points: np.ndarray) -> Lattice | None:
    """The pixels that centroids cling to, or else the steps to which they were rounded."""
    step, pixels = _rounding_step(points), _favoured_pixels(points)
    if not (pixels and pixels.step > 1.5 * step):
        return Lattice(step, points[0]) if step else None
    if not step:
        return pixels
    # Each cell must still hold equally many steps, with its edges between them.
    size = step * round(pixels.step / step)
    corner = (np.floor((pixels.point - size / 2 - points[0]) / step) + 0.5) * step + points[0]
    return Lattice(size, corner + size / 2)


def _favoured_pixels(points: np.ndarray) -> Lattice | None:
    """The centroid of a small flash is drawn to the middle of its pixel.

    That puts a sharp line, and its overtones, in the spectra of the rows and of the columns.
    """
    low, extent = points.min(axis=0), float(np.ptp(points, axis=0).max())
    # Scattered by a bin, so that fine overtones do not fold back as coarse lines.
    places = np.random.default_rng(0).normal((points - low) / extent, 1 / _BINS)
    profiles = [np.histogram(axis, _BINS, (0, 1))[0] for axis in places.T]
    power = np.sum(np.abs(np.fft.rfft(profiles, _PADDING * _BINS)) ** 2, axis=0)
    # A sharp ring puts fringes there too, so a line must stand out from their crests.
    crests = ndimage.maximum_filter(power, _PADDING + 1)[::_PADDING]
    usual = ndimage.median_filter(crests, _NEARBY).repeat(_PADDING)[: len(power)]
    periods = np.arange(len(power)) / _PADDING  # across the extent
    whole = (np.abs(periods - extent) < 1) & (extent > _FEWEST_WHOLE)
    # A pattern that is coarser than the unit is a mesh's, unless the unit is too fine for a pixel.
    fine = periods > max(_FEWEST_PIXELS, extent * (extent <= MAX_SIDE))
    lines = (power > _LINE * usual) & (whole | fine)
    if not lines.any():
        return None
    # The rings give the lowest line side bands, which reach less than halfway to the next.
    lowest = np.argmax(power * (lines & (periods < 1.5 * periods[lines][0])))
    step = 1.0 if whole[lowest] else extent / periods[lowest]
    first, second = (np.exp(2j * math.pi * n * points / step).mean(axis=0) for n in (1, 2))
    phases = np.angle(first)
    if whole[lowest]:
        return Lattice(step, np.round(phases / math.pi) / 2)
    # The shadows of a mesh's wires are narrow dips, whose overtone opposes the crest.
    dips = np.sum((second * np.exp(-2j * phases)).real) < -np.sum(np.abs(first)) / 2
    return None if dips else Lattice(step, step * phases / (2 * math.pi))


def _rounding_step(points: np.ndarray) -> float:
    """The step to which the coordinates were rounded, or 0."""
    gaps = np.concatenate([np.diff(np.unique(axis)) for axis in points.T])
    smallest = np.quantile(gaps, 0.25)
    steps = np.rint(gaps / smallest)
    if np.mean(np.abs(gaps / smallest - steps) < 0.05) < 0.99:
        return 0.0
    single = gaps[steps == 1]
    return float(single.mean()) if len(single) else 0.0
