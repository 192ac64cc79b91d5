"""The channels that a speed distribution shows."""

import itertools
import math

import numpy as np

from vmijax._results.channel import SIGNIFICANT

_MOST_CHANNELS = 24
_CLEAR = 4.0
"""Error bars by which a peak must rise. Noise does that at one radius in thirty thousand."""
_RIPPLE = 0.02
"""Of a peak: what an uneven detector can leave at any smaller radius, onto which it projects."""
_NEARBY = 24
"""Points of the spectrum, or six Gaussians: how far outwards the basis carries such ripples."""
_SHALLOWEST = 0.08
"""Of a peak's own height: a shallower valley can be the detector's."""


def find_ranges(
    r: np.ndarray, speed: np.ndarray, error: np.ndarray, whole: float = math.inf
) -> list[tuple[float, float]]:
    """A window around each significant peak, out to where it meets the next or fades.

    Beyond the radius `whole`, the rings are cut, and a flaw at the detector's edge can make a peak.
    """
    peaks = _peaks(speed, error, r > whole)
    if not peaks:
        return [(0.0, float(r[-1]))]
    speed, step = np.nan_to_num(speed), r[1] - r[0]
    digits = max(0, -math.floor(math.log10(4 * step)))

    def edge(peak: int, neighbour: int) -> float:
        outwards = np.arange(peak, neighbour, 1 if neighbour > peak else -1)
        falling = speed[outwards] / speed[peak]
        levelled = (falling < 0.06) & (np.diff(falling, append=0.0) > 0)
        faded = outwards[(falling < 0.005) | levelled]
        return float(r[faded[0] if len(faded) else outwards[np.argmin(falling)]])

    limits = [-1, *peaks, len(r)]
    edges = [
        edge(peak, other) for i, peak in enumerate(peaks) for other in (limits[i], limits[i + 2])
    ]
    rounded = [round(value, digits) for value in edges]
    for index, (inner, outer) in enumerate(itertools.pairwise(peaks)):
        if edges[2 * index + 2] - edges[2 * index + 1] < 4 * step:
            lowest = inner + int(np.argmin(speed[inner:outer]))
            before, bottom, after = speed[lowest - 1 : lowest + 2]
            valley = r[lowest] + step * (before - after) / (
                2 * (before + after - 2 * bottom) + 1e-300
            )
            rounded[2 * index + 1] = rounded[2 * index + 2] = round(float(valley), digits + 1)
    return list(zip(rounded[::2], rounded[1::2], strict=True))


def _peaks(speed: np.ndarray, error: np.ndarray, cut: np.ndarray) -> list[int]:
    """Those that fall away on both sides, where there are pixels to show it."""
    seen = np.flatnonzero(np.isfinite(speed))
    if not len(seen):
        return []
    speed, error = np.nan_to_num(speed[: seen[-1] + 1]), np.nan_to_num(error, nan=np.inf)
    tops = np.flatnonzero((speed[1:-1] > speed[:-2]) & (speed[1:-1] >= speed[2:])) + 1
    tops = tops[speed[tops] > SIGNIFICANT * error[tops]]
    rises = {}
    for peak in tops:
        tallest = speed[tops[(tops >= peak - _NEARBY) | cut[peak]]].max()
        higher = np.flatnonzero(speed > speed[peak])
        left, right = (
            max(higher[higher < peak], default=0),
            min(higher[higher > peak], default=len(speed) - 1),
        )
        valleys = (
            left + np.argmin(speed[left : peak + 1]),
            peak + np.argmin(speed[peak : right + 1]),
        )
        valley = max(valleys, key=lambda index: speed[index])
        rise = speed[peak] - max(speed[valley], 0.0)
        noise = np.hypot(error[peak], np.nan_to_num(error[valley], posinf=0.0))
        # A peak beside a hole as deep is ringing.
        ringing = -min(_foot(speed[peak::-1]), _foot(speed[peak:])) - 3 * error[peak]
        if rise > max(_CLEAR * noise, _RIPPLE * tallest, _SHALLOWEST * speed[peak], 2 * ringing):
            rises[int(peak)] = rise
    return sorted(sorted(rises, key=lambda peak: -rises[peak])[:_MOST_CHANNELS])


def _foot(slope: np.ndarray) -> float:
    """The value at which a curve first stops falling."""
    return float(slope[np.argmax(np.diff(slope, append=np.inf) > 0)])
