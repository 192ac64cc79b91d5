"""Images that were changed after the camera in a way that is not linear, and cannot be undone."""

import math
from collections.abc import Iterator

import numpy as np

from vmijax._data.frame import Frame
from vmijax._data.noise import Noise
from vmijax._data.view import View

_FEWEST_STEPS = 5.0
"""For an ion. With fewer, rounding changes the weight of a lone one by a tenth or more."""
_FEWEST_ZEROS = 0.05
"""Of the pixels. Fewer may be dead ones."""
_HARMFUL = 0.01
"""The part of the light below about twice a threshold, from which simulated images are biased."""


OVERFLOW = (
    "{Image} seems to hold integers that have overflowed, in a sum or in taking away a dark image, "
    "so its results mean little. Convert the raw images to floats before any such arithmetic."
)


def alterations(view: View) -> Iterator[str]:
    """`{Image}` stands for its name."""
    if view.copies > 1:
        part = "half" if view.copies == 2 else "quarter"
        yield (
            f"{{Image}} has been symmetrised, so only one {part} of it was fitted. That hides an "
            "uneven detector or a wrong centre or axis, whose bias the error bars then lack. Give "
            "it as it was recorded."
        )
    yield from _rounded(view)
    yield from thresholded(view.frame, view.noise)


def _rounded(view: View) -> Iterator[str]:
    """Rounding averages out only where the noise spans a step, which dark pixels may not."""
    frame, noise = view.frame, view.noise
    if view.exact_noise:
        return
    scaled = view.fills_a_byte and not frame.flaws.saturated
    if scaled and noise.slope < _FEWEST_STEPS and noise.constant < 1:
        cause = "seems to have been scaled to 8 bits"
    elif _hides_lone_flashes(frame, noise):
        cause = "holds whole numbers that are too coarse for a lone ion, as after a filter"
    else:
        return
    yield (
        f"{{Image}} {cause}. Rounding has distorted its faint parts, which can bias beta by many "
        "error bars. Give the values as they were recorded."
    )


def _hides_lone_flashes(frame: Frame, noise: Noise) -> bool:
    """Whether the peak of one is under half a step, and the dark parts are all of one value."""
    if not (0 < noise.slope < math.pi * noise.spot**2 and frame.is_whole):
        return False
    values = frame.values[frame.used]
    return bool(np.mean(values == values.min()) > _FEWEST_ZEROS)


def thresholded(frame: Frame, noise: Noise) -> Iterator[str]:
    """A threshold takes the skirt of a lone flash, but not of those that overlap."""
    if noise.spot and (threshold := _threshold(frame.values[frame.used])):
        yield (
            f"{{Image}} seems to have been set to zero below {threshold:.3g}. Its faint parts have "
            "lost more light than its bright ones, which can raise the anisotropy by many error "
            "bars. Give the camera's values with no threshold, or centroid the flashes."
        )


def _threshold(values: np.ndarray) -> float | None:
    """The least value above zero, if the values begin there abruptly, and many lie near it."""
    if values.min() < 0 or not _FEWEST_ZEROS < np.mean(values == 0) < 1:
        return None
    lit = values[values > 0]
    near = lit[lit < 1.9 * (least := lit.min())]
    # Whole multiples of the least leave no gap, and the noise about an offset begins gradually.
    first, second = np.quantile(near, [0.1, 0.3])
    abrupt = near.max() > least and first - least <= second - first
    return float(least) if abrupt and near.sum() > _HARMFUL * lit.sum() else None
