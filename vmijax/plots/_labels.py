"""Values written beside their markers, and never over one another."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.transforms import Bbox

_SIZE = "small"
_LETTER = 0.68
"""The width of a digit and a little more, over the size of the font."""


def write_beside(
    ax: Axes, labels: Sequence[tuple[str, float, float]], markers: Sequence[tuple[float, float]]
) -> None:
    """Each (text, x, y) takes the nearest free place above or below, or else is left out.

    The limits of the axes must be final.
    """
    size, points = FontProperties(size=_SIZE).get_size_in_points(), 72 / ax.figure.dpi
    left, bottom, right, top = np.multiply(ax.bbox.extents, points)
    spots = ax.transData.transform(np.nan_to_num(np.reshape(markers, (-1, 2)))) * points
    taken = [Bbox([spot - 3, spot + 3]) for spot in spots]
    for text, *place in labels:
        x, y = ax.transData.transform(place) * points
        half = np.array([_LETTER * len(text), 1.3]) * size / 2
        across = np.clip(x, left + half[0], right - half[0])
        for lines in (1, -1, 2, -2, 3, -3, 4, -4):
            middle = np.array([across, y + 1.4 * size * lines])
            box = Bbox([middle - half, middle + half])
            if bottom < box.y0 and box.y1 < top and not box.count_overlaps(taken):
                offset = {"xytext": middle - (x, y), "textcoords": "offset points"}
                ax.annotate(
                    text, (place[0], place[1]), ha="center", va="center", fontsize=_SIZE, **offset
                )
                taken.append(box)
                break
