"""The channels that a speed distribution shows."""

import numpy as np

from vmijax._results.channel import SIGNIFICANT

_MOST_CHANNELS = 24


def find_ranges(r: np.ndarray, speed: np.ndarray, error: np.ndarray) -> list[tuple[float, float]]:
    """A window around each significant peak, out to where it meets the next or fades."""
    speed, error = np.nan_to_num(speed), np.nan_to_num(error, nan=np.inf)
    inner = np.flatnonzero((speed[1:-1] > speed[:-2]) & (speed[1:-1] >= speed[2:])) + 1
    strong = inner[speed[inner] > SIGNIFICANT * error[inner]]
    tallest = np.max(speed[strong], initial=0.0)
    prominences = {}
    for peak in strong:
        higher = np.flatnonzero(speed > speed[peak])
        left, right = (
            max(higher[higher < peak], default=0),
            min(higher[higher > peak], default=len(r) - 1),
        )
        valleys = (
            left + np.argmin(speed[left : peak + 1]),
            peak + np.argmin(speed[peak : right + 1]),
        )
        valley = max(valleys, key=lambda index: speed[index])
        rise = speed[peak] - max(speed[valley], 0.0)
        noise = np.hypot(error[peak], np.nan_to_num(error[valley], posinf=0.0))
        # A peak beside a hole as deep is ringing, as at the detector's rim.
        ringing = -min(_foot(speed[peak::-1]), _foot(speed[peak:])) - 3 * error[peak]
        if rise > max(3.5 * noise, 0.02 * tallest, 0.2 * speed[peak], 2 * ringing):
            prominences[peak] = rise
    peaks = sorted(sorted(prominences, key=lambda peak: -prominences[peak])[:_MOST_CHANNELS])
    if not peaks:
        return [(0.0, float(r[-1]))]

    def edge(peak: int, neighbour: int) -> float:
        outwards = np.arange(peak, neighbour, 1 if neighbour > peak else -1)
        falling = speed[outwards] / speed[peak]
        levelled = (falling < 0.06) & (np.diff(falling, append=0.0) > 0)
        faded = outwards[(falling < 0.005) | levelled]
        lowest = outwards[np.argmin(speed[outwards])]
        return float(r[faded[0] if len(faded) else lowest])

    limits = [-1, *peaks, len(r)]
    digits = max(0, -int(np.floor(np.log10(4 * (r[1] - r[0])))))
    return [
        (round(edge(peak, before), digits), round(edge(peak, after), digits))
        for before, peak, after in zip(limits, peaks, limits[2:], strict=False)
    ]


def _foot(slope: np.ndarray) -> float:
    """The value at which a curve first stops falling."""
    return float(slope[np.argmax(np.diff(slope, append=np.inf) > 0)])
