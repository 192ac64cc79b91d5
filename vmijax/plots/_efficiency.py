"""The detector's efficiency, as far as the image's symmetry reveals it."""

from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from vmijax._errors import InputError
from vmijax._results.analysis import Analysis
from vmijax.plots import _images
from vmijax.plots._style import axes_or_new


def efficiency(fit: Analysis, ax: Axes | None = None) -> Axes:
    """The revealed efficiency, in percent about its mean. Its symmetric part cannot be seen."""
    if (found := fit.efficiency) is None:
        raise InputError("This fit has no efficiency map. Draw one only if fit.efficiency is set.")
    ax, image, reach = axes_or_new(ax), fit.image, 250 * found.depth
    percent = 100 * (found.map - 1)
    label = "efficiency, about its mean (%)"
    _images._show(ax, percent, image.extent, "PuOr_r", Normalize(-reach, reach), label)
    _images._frame_detector(ax, fit, image, 0)
    return ax
