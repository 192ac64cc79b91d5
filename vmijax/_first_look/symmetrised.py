"""Images that were averaged with their mirror images, so that each pixel's noise is there twice."""

import numpy as np

from vmijax._data.frame import Frame

_ROUNDING = 1e-6
"""Of the highest value: sums in another order differ so much, in single precision."""
_NEARBY = (0, -1, 1)
"""Half pixels from the first estimate of the centre."""


def exact_mirrors(frame: Frame, centre: np.ndarray) -> dict[int, float]:
    """The row (0) and column (1) near this index in which the frame is its own mirror image."""
    found = {}
    for side, values in enumerate((frame.values, frame.values.T)):
        for twice in round(2 * centre[side]) + np.array(_NEARBY):
            if _is_mirrored(values, int(twice)):
                found[side] = int(twice) / 2
    return found


def _is_mirrored(values: np.ndarray, twice: int) -> bool:
    """About the row at half of `twice`, with a good part of the light on either side."""
    part = values[max(twice + 1 - len(values), 0) : max(twice + 1, 0)]
    upper, lower = part[: len(part) // 2], part[::-1][: len(part) // 2]
    # The rows next to the line settle nearly every image, at no cost.
    if _differ(upper[-1:], lower[-1:]) or _differ(upper, lower):
        return False
    return bool(np.nansum(np.abs(upper + lower)) > np.nansum(np.abs(values)) / 2)


def _differ(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(np.any(np.abs(first - second) > _ROUNDING * np.nanmax(np.abs(first), initial=0.0)))
