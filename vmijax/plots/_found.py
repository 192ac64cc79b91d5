"""What the first look found, drawn over an image: the axis, the rim and the pixels left out."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, PowerNorm
from matplotlib.patches import Circle, Rectangle

from vmijax._data.frame import Frame
from vmijax._data.view import View

_MARK = "#ff4fa3"
"""Far from every colour of the images' maps."""
_MOST_BLOCKS = 200
"""Across the picture, so that a single pixel that is left out can still be seen."""


def mark_findings(ax: Axes, view: View) -> None:
    """On axes whose limits are set. If findings lie beyond those, an inset has the whole frame."""
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    detector, flaws = view.detector, view.frame.flaws
    ax.set_autoscale_on(False)
    angle = math.radians(detector.axis)
    ahead = detector.column + math.sin(angle), detector.row - math.cos(angle)
    dashes: dict[str, Any] = {"color": "white", "linewidth": 0.9, "linestyle": (0, (6, 6))}
    ax.axline((detector.column, detector.row), ahead, gid="axis", **dashes)
    _mark_flaws(ax, view, (right - left) / _MOST_BLOCKS)

    rows, columns = view.frame.grid
    hidden = flaws.rows or flaws.columns or flaws.blemishes or flaws.rim
    if hidden and (right - left) * (bottom - top) < 0.5 * np.ptp(rows) * np.ptp(columns):
        inset = ax.inset_axes((0.0, 0.0, 0.3, 0.3), xticks=[], yticks=[], anchor="SW")
        values = view.frame.smooth - np.nanmin(view.frame.values)
        stride = 1 + len(values) // _MOST_BLOCKS
        extent = columns.min(), columns.max(), rows.max(), rows.min()
        inset.imshow(values[::stride, ::stride].clip(0), norm=PowerNorm(0.3), extent=extent)
        inset.set_autoscale_on(False)
        _mark_flaws(inset, view, 3 * np.ptp(columns) / _MOST_BLOCKS)
        outline: dict[str, Any] = {"fill": False, "edgecolor": "white", "linewidth": 0.6}
        inset.add_patch(Rectangle((left, top), right - left, bottom - top, **outline))


def _mark_flaws(ax: Axes, view: View, smallest: float) -> None:
    frame, flaws = view.frame, view.frame.flaws
    if not any(flaws.describe()):
        return
    size = max(1, round(smallest / frame.pitch))
    left_out = block_sums(~frame.used, size) > 0
    ax.imshow(
        np.ma.array(left_out, mask=~left_out),
        ListedColormap([_MARK]),
        alpha=0.55,
        extent=block_extent(frame, size),
        interpolation="nearest",
        gid="left out",
    )
    if flaws.rim:
        row, column, radius = flaws.rim
        ax.add_patch(Circle((column, row), radius, fill=False, color=_MARK, lw=0.8, gid="rim"))


def block_sums(values: np.ndarray, size: int) -> np.ndarray:
    """Over squares of `size` pixels a side."""
    for axis, length in enumerate(values.shape):
        values = np.add.reduceat(values, np.arange(0, length, size), axis, dtype=float)
    return values


def block_extent(frame: Frame, size: int) -> tuple[float, float, float, float]:
    """(left, right, bottom, top), as `imshow` takes them. The last blocks may overhang."""
    top, left = (start - frame.pitch / 2 for start in frame.origin)
    height, width = (math.ceil(n / size) * size * frame.pitch for n in frame.values.shape)
    return left, left + width, top + height, top
