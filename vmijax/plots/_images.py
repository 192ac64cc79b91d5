"""Pictures: the image beside its fit, the residuals, the 3D slice and the efficiency."""

import math

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, Normalize, PowerNorm
from matplotlib.ticker import MaxNLocator

from vmijax._data.frame import Frame
from vmijax._data.view import View
from vmijax._errors import InputError
from vmijax._results.analysis import Analysis
from vmijax._results.channel import SIGNIFICANT
from vmijax.plots._channels import of_one_fit
from vmijax.plots._found import block_extent, block_sums, mark_findings
from vmijax.plots._style import axes_or_new

_LEFT_OUT = "0.8"
_MOST_PIXELS = 512
_MOST_RESIDUALS = 80
"""Across the fitted disc. Single pixels hold too few ions to show a misfit."""
_SLICE_POINTS = 301
_EFFICIENCY_RANGE = 2.5  # standard deviations, which hold 99% of the map
_LEAST_VARIANCE = (
    0.003  # of the mean; where the fit is empty, a stray ion is not infinitely far off
)
# Parts of the spectrum's peak. A curve shows above the axis from the first. Below the second, in a
# ring's faint wings, D is loosely known and its contours would curl.
_VISIBLE, _BRIGHT = 0.02, 0.05
_LARGEST_BLOB = 1 / 3  # of r_max; what is wider is the signal itself
_MARGIN = 1.2  # on the radius of the last visible signal


@of_one_fit
def data_and_fit(
    fit: Analysis, ax: Axes | None = None, *, probe: bool = False, image: int = 0
) -> Axes:
    """The image left of the centre and its fit on the right, on a square-root colour scale.

    The axis is dashed. Pixels that took no part are grey, or pink if the image has flaws. `probe`
    shows the probe image in place of the sample's, and `image` chooses among several geometries.
    """
    index = fit._image_index(probe, image)
    picture, view, ax = fit._image(index), fit._estimate.views[index], axes_or_new(ax)
    (rows, columns), pitch = view.frame.grid, view.frame.pitch
    _frame_detector(ax, fit, view)
    # Half an image is split in two as well.
    start, stop = np.clip(ax.get_xlim(), *columns.ravel()[view.frame.used.any(axis=0)][[0, -1]])
    middle = float(np.clip(view.detector.column, *np.interp([0.35, 0.65], [0, 1], [start, stop])))
    size = _block_size(fit, view.frame, _MOST_PIXELS)
    measured = (columns < middle) & np.isfinite(picture.fitted)
    halves = np.where(measured, picture.data, picture.fitted)
    r = np.hypot(rows - view.detector.row, columns - view.detector.column)
    rings = np.where(r >= blob_radius(fit), picture.fitted, np.nan)
    shown, rings = (_block_means(a, size) / pitch**2 for a in (halves, rings))
    norm = _square_root_scale(rings)
    _show(ax, shown, block_extent(view.frame, size), "viridis", norm, f"{unit_of(fit)} per pixel")
    ax.axvline(middle, color="white", linewidth=0.6)
    box = {"facecolor": "black", "alpha": 0.45, "linewidth": 0, "pad": 2}
    for x, side, word in ((0.03, "left", "data"), (0.97, "right", "fit")):
        ax.text(x, 0.97, word, transform=ax.transAxes, ha=side, va="top", color="white", bbox=box)
    mark_findings(ax, view)
    return ax


@of_one_fit
def residuals(
    fit: Analysis, ax: Axes | None = None, *, probe: bool = False, image: int = 0
) -> Axes:
    """Data minus fit in standard deviations, summed over small blocks of pixels."""
    index = fit._image_index(probe, image)
    picture, view, ax = fit._image(index), fit._estimate.views[index], axes_or_new(ax)
    size = _block_size(fit, view.frame, _MOST_RESIDUALS)
    used = np.isfinite(picture.residuals + picture.sigma)
    excess, variance = (
        block_sums(np.where(used, a, 0.0), size) for a in (picture.residuals, picture.sigma**2)
    )
    seen = block_sums(used, size) > 0
    sigma = np.sqrt(variance + _LEAST_VARIANCE * variance[seen].mean())
    normalised = np.where(seen, excess, np.nan) / sigma
    label = r"(data $-$ fit) / $\sigma$"
    _show(ax, normalised, block_extent(view.frame, size), "RdBu_r", Normalize(-5, 5), label)
    _frame_detector(ax, fit, view)
    return ax


@of_one_fit
def density(fit: Analysis, ax: Axes | None = None) -> Axes:
    """The slice through the 3D distribution, on a square-root colour scale.

    Contours show the detection function averaged over phi, which is 1 for uniform detection.
    A centre without significant signal holds only magnified noise, and is left dark.
    """
    ax, spectrum = axes_or_new(ax), fit.spectrum()
    lit = spectrum.r[spectrum.determined]
    reach = signal_radius(fit)
    core = lit.min(initial=0.2 * reach)
    y, z = np.meshgrid(*2 * [np.linspace(-reach, reach, _SLICE_POINTS)])
    r = np.hypot(y, z)

    def at_radii(chosen: np.ndarray) -> np.ndarray:
        return np.interp(r, spectrum.r, chosen, right=0.0) > 0.5

    values = np.where(at_radii(np.isfinite(spectrum.speed)), fit.density(y, z), np.nan)
    determined = at_radii(spectrum.determined)
    # A few ions at the centre make a vast density, which must not set the scale.
    norm = _square_root_scale(values[determined & (r > max(0.05 * reach, blob_radius(fit)))])
    edge = reach * _SLICE_POINTS / (_SLICE_POINTS - 1)
    label = rf"{unit_of(fit)} per pixel$^3$"
    values[(r > fit.basis.r_max) | ((r < core) & np.isfinite(values))] = 0.0
    _show(ax, values[::-1], (-edge, edge, -edge, edge), "magma", norm, label)
    bright = determined & at_radii(spectrum.speed > _BRIGHT * np.nanmax(spectrum.speed))
    if fit.detection is not None and bright.any():
        _contours(ax, y, z, np.ma.array(fit.azimuthal_detection(y, z), mask=~bright))
    ax.set(xlabel="$y$ (pixels)", ylabel="$z$ (pixels)")
    return ax


@of_one_fit
def efficiency(fit: Analysis, ax: Axes | None = None) -> Axes:
    """The revealed efficiency, in percent about its mean. Its symmetric part cannot be seen."""
    if (found := fit.efficiency) is None:
        raise InputError("This fit has no efficiency map. Draw one only if fit.efficiency is set.")
    ax, view = axes_or_new(ax), fit._estimate.views[0]
    norm = CenteredNorm(halfrange=100 * _EFFICIENCY_RANGE * found.depth)
    label = "efficiency, about its mean (%)"
    _show(ax, 100 * (found.map - 1), block_extent(view.frame, 1), "PuOr_r", norm, label)
    _frame_detector(ax, fit, view)
    return ax


def blob_radius(fit: Analysis) -> float:
    """Within it lies at most a central blob, which must not set a scale; 0 if there is no ring.

    A blob's density falls from the centre, so the first significant rise belongs to a ring.
    """
    spectrum = fit.spectrum()
    margin = SIGNIFICANT * spectrum.density_err
    rises = spectrum.density - margin > np.fmin.accumulate(spectrum.density + margin)
    first = spectrum.r[rises & spectrum.determined][:1].sum()
    return min(float(first), _LARGEST_BLOB * fit.basis.r_max)


def signal_radius(fit: Analysis) -> float:
    """A little beyond the last radius at which the spectrum shows above the axis."""
    spectrum = fit.spectrum()
    speed = np.nan_to_num(spectrum.speed)
    # The tallest peak belongs in the picture, even if a wrong geometry has made it uncertain.
    speed = np.where(spectrum.determined | (speed == speed.max()), speed, 0.0)
    visible = spectrum.r[speed > _VISIBLE * speed[spectrum.r >= blob_radius(fit)].max()]
    return min(_MARGIN * visible.max(initial=0.0), fit.basis.r_max) or fit.basis.r_max


def unit_of(fit: Analysis) -> str:
    """What the image's values are called."""
    return "counts" if fit.likelihood == "poisson" else "signal"


def _block_size(fit: Analysis, frame: Frame, most: int) -> int:
    across = min(2 * signal_radius(fit) / frame.pitch, max(frame.values.shape))
    return math.ceil(across / most)


def _block_means(values: np.ndarray, size: int) -> np.ndarray:
    used = np.isfinite(values)
    number = block_sums(used, size)
    return block_sums(np.where(used, values, 0.0), size) / np.where(number > 0, number, np.nan)


def _square_root_scale(values: np.ndarray) -> Normalize:
    positive = values[values > 0]
    return PowerNorm(0.5, 0.0, np.quantile(positive, 0.999) if positive.size else 1.0)


def _show(
    ax: Axes,
    values: np.ndarray,
    extent: tuple[float, float, float, float],
    colours: str,
    norm: Normalize,
    label: str,
) -> None:
    cmap = colormaps[colours].with_extremes(bad=_LEFT_OUT)
    picture = ax.imshow(values, cmap, norm, aspect="equal", origin="upper", extent=extent)
    bar = ax.inset_axes((1.03, 0.0, 0.04, 1.0))
    ax.figure.colorbar(picture, cax=bar, label=label, ticks=MaxNLocator(5, steps=[1, 2, 5, 10]))
    bar.ticklabel_format(axis="y", scilimits=(-2, 3))
    bar.yaxis.set_offset_position("left")


def _frame_detector(ax: Axes, fit: Analysis, view: View) -> None:
    """Show the signal and a margin, as far as the frame goes."""
    left, right, bottom, top = block_extent(view.frame, 1)
    row, column = float(view.detector.row), float(view.detector.column)
    reach = 1.05 * signal_radius(fit) * math.sqrt(fit.ellipse[0])
    ax.set_xlim(max(column - reach, left), min(column + reach, right))
    ax.set_ylim(min(row + reach, bottom), max(row - reach, top))
    ax.set(xlabel="column (pixels)", ylabel="row (pixels)")


def _contours(ax: Axes, y: np.ndarray, z: np.ndarray, detection: np.ma.MaskedArray) -> None:
    low, high = detection.min(), detection.max()
    levels = [v for v in MaxNLocator(4).tick_values(low, high) if v > 0 and low < v < high]
    if high - low < 0.01 or not levels:
        return
    shades = colormaps["Blues_r"](np.linspace(1, 0.25, len(levels))[::-1])
    lines = ax.contour(y, z, detection, levels, colors=shades, linewidths=0.9)
    ax.legend(
        lines.legend_elements()[0],
        [f"{level:g}" for level in levels],
        title="$D$",
        loc="upper left",
        borderaxespad=0.1,
        labelspacing=0.1,
        fontsize="x-small",
        labelcolor="white",
        frameon=False,
        handlelength=1,
    ).get_title().set_color("white")
