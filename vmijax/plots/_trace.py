"""A scan against the delay, and against frequency."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.interpolate import CubicSpline
from scipy.ndimage import median_filter, minimum_filter

from vmijax._errors import InputError
from vmijax._results.channel import Channel, Channels
from vmijax._results.scan_analysis import ScanAnalysis
from vmijax.plots._channels import measured, name_of, of_a_scan
from vmijax.plots._style import (
    ANGULAR,
    COS2,
    COS2_2D,
    GREY,
    THETA,
    axes_or_new,
    legend,
    line_style,
    literal,
    mark_isotropy,
)

_GAP, _NEIGHBOURS = 3.5, 7
"""A gap is a step this many times as long as the median of so many steps around it."""
_OVERSAMPLING, _MOST_SAMPLES = 8, 100_000
_FEWEST_DELAYS = 4


@of_a_scan
def trace(
    scan: ScanAnalysis, channels: Channels = None, ax: Axes | None = None, *, unit: str = ""
) -> Axes:
    """<cos^2 theta> of each channel against the delay, beside the value of the 2D image.

    No line crosses a marked frame or a gap in the delays. The dotted line is an isotropic sample.

    Args:
        channels: As (low, high) or from `scan.channel`; by default `scan.channels()`.
        unit: Of the delays. A scan without delays is drawn against the frame's number.
    """
    shown, ax = measured(scan, channels), _delay_axes(scan, ax, unit)
    mark_isotropy(ax)
    crowded = len(shown) > 2
    for index, channel in enumerate(shown):
        delays, name = _delays(scan, channel), name_of(channel)
        colour = _points(ax, delays, channel.cos2, channel.cos2_err, index, f"{COS2}, {name}")
        hollow: dict[str, Any] = {"color": colour, "lw": 0.8, "ms": 3, "mfc": "none"}
        label = "" if crowded and index else f"{COS2_2D}, {name}"
        ax.plot(*_broken(delays, channel.cos2_2d), "D--", label=label, **hollow)
    ax.set_ylabel(COS2)
    if crowded:  # no gap between the curves would hold it
        legend(ax, loc="upper left", bbox_to_anchor=(1, 1))
    else:
        legend(ax)
    return ax


def orientation(scan: ScanAnalysis, channels: list[Channel], ax: Axes) -> Axes:
    """<cos theta> of each channel against the delay."""
    _delay_axes(scan, ax, "").axhline(0, color=GREY, linewidth=0.8, linestyle=":")
    for index, each in enumerate(channels):
        _points(ax, _delays(scan, each), each.moment(1), each.moment_err(1), index, name_of(each))
    ax.set_ylabel(r"$\langle\cos\theta\rangle$")
    return ax


@of_a_scan
def carpet(
    scan: ScanAnalysis,
    channel: tuple[float, float] | Channel | None = None,
    ax: Axes | None = None,
    *,
    unit: str = "",
) -> Axes:
    """P(theta) of one channel against the delay; by default of the one with the most ions.

    Frames at one delay are averaged. Marked frames and gaps in the delays are left blank.
    """
    shown = strongest(measured(scan, None if channel is None else [channel]), 1)[0]
    ax, theta = _delay_axes(scan, ax, unit), np.linspace(0, 180, 91)
    delays, values = _by_delay(_delays(scan, shown), shown.angular(theta[:-1] + theta[1] / 2))
    # Each delay has its own two edges, so a blank cell lies between it and the next.
    cells = np.insert(values, range(1, len(values)), np.nan, axis=0)
    top = np.percentile(np.nan_to_num(values, nan=1.0), 99.8)  # not one noisy frame's pole
    mesh = ax.pcolormesh(
        _edges(delays).ravel(), theta, cells.T, cmap="magma", vmin=0, vmax=top, rasterized=True
    )
    mesh.sticky_edges.x.clear()  # a trace on the same axis keeps its margins
    ax.figure.colorbar(mesh, cax=ax.inset_axes((1.015, 0, 0.02, 1)), label=ANGULAR)
    ax.set(ylabel=THETA, yticks=range(0, 181, 45))
    return ax


@of_a_scan
def fourier(
    scan: ScanAnalysis, channels: Channels = None, ax: Axes | None = None, *, unit: str = ""
) -> Axes:
    """The amplitude of <cos^2 theta> against frequency: A cos(2 pi f t) gives a peak A at f.

    Each stretch between gaps is interpolated to the median step, loses its mean, and is tapered
    by a Hann window.
    """
    ax = axes_or_new(ax)
    for index, channel in enumerate(measured(scan, channels)):
        known = np.isfinite(channel.cos2)
        delays, values = _by_delay(_delays(scan, channel)[known], channel.cos2[known])
        if len(delays) >= _FEWEST_DELAYS:
            ax.plot(*_amplitudes(delays, values), label=name_of(channel), **line_style(index))
    if not ax.lines:
        raise InputError(
            f"A Fourier spectrum needs signal at {_FEWEST_DELAYS} delays or more. Choose a "
            "brighter channel, or a longer scan."
        )
    per = "frame" if scan.delays is None else literal(unit) or "unit of delay"
    ax.set(xlabel=f"frequency (cycles per {per})", ylabel=f"amplitude of {COS2}")
    ax.margins(x=0)
    legend(ax)
    return ax


def strongest(channels: list[Channel], most: int) -> list[Channel]:
    """So many of those with the most ions, in their own order."""
    ranked = sorted(channels, key=lambda channel: -np.nansum(channel.counts))
    return [channel for channel in channels if channel in ranked[:most]]


def _delay_axes(scan: ScanAnalysis, ax: Axes | None, unit: str) -> Axes:
    ax = axes_or_new(ax)
    if scan.delays is None:
        ax.set_xlabel("frame")
        ax.locator_params(axis="x", integer=True)
    else:
        ax.set_xlabel(f"delay ({literal(unit)})" if unit else "delay")
    return ax


def _delays(scan: ScanAnalysis, channel: Channel) -> np.ndarray:
    return np.array(range(len(channel.cos2)) if scan.delays is None else scan.delays, dtype=float)


def _points(
    ax: Axes, delays: np.ndarray, values: np.ndarray, errors: np.ndarray, index: int, label: str
) -> str:
    """Draw joined points with error bars, and return their colour."""
    colour = line_style(index)["color"]
    ax.vlines(delays, values - errors, values + errors, color=colour, linewidth=0.8)
    ax.plot(*_broken(delays, values), "o-", color=colour, markersize=3, label=label)
    return colour


def _gaps(delays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which steps between ascending, distinct delays are gaps, and the usual step near each."""
    steps = np.diff(delays)
    usual = median_filter(steps, _NEIGHBOURS, mode="mirror")
    # At the end of a logarithmic scan, only the step next door is a fair measure.
    usual = np.maximum(usual, minimum_filter(steps, footprint=[1, 0, 1], mode="mirror"))
    return steps > _GAP * usual, usual


def _broken(delays: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In order of delay, with a NaN in each gap, at which matplotlib lifts the pen."""
    order, distinct = np.argsort(delays, kind="stable"), np.unique(delays)
    places = np.searchsorted(delays[order], distinct[1:][_gaps(distinct)[0]])
    return np.insert(delays[order], places, np.nan), np.insert(values[order], places, np.nan)


def _edges(delays: np.ndarray) -> np.ndarray:
    """[delay, 2]: the edges of a cell around each of the ascending, distinct delays."""
    gaps, usual = _gaps(delays)
    steps = np.where(gaps, usual, np.diff(delays))
    halves = np.pad(steps, 1, "edge") / 2 if len(steps) else np.full(2, 0.5)
    return np.c_[delays - halves[:-1], delays + halves[1:]]


def _by_delay(delays: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct delays in order, and the mean of the values that are known at each."""
    distinct, places = np.unique(delays, return_inverse=True)
    sums, counts = np.zeros((2, len(distinct), *values.shape[1:]))
    np.add.at(sums, places, np.nan_to_num(values))
    np.add.at(counts, places, np.isfinite(values))
    return distinct, sums / np.where(counts > 0, counts, np.nan)


def _amplitudes(delays: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies and amplitudes, from the trace on an even grid that is zero in the gaps."""
    step = max(np.median(np.diff(delays)), np.ptp(delays) / _MOST_SAMPLES)
    grid = np.arange(delays[0], delays[-1] + step / 2, step)
    window, swings = np.zeros((2, len(grid)))
    for part in np.split(np.arange(len(delays)), np.flatnonzero(_gaps(delays)[0]) + 1):
        inside = (grid > delays[part[0]] - step / 2) & (grid < delays[part[-1]] + step / 2)
        if len(part) > 1 and inside.any():
            window[inside] = np.hanning(inside.sum() + 2)[1:-1]
            even = CubicSpline(delays[part], values[part])(grid[inside])
            swings[inside] = even - np.average(even, weights=window[inside])
    padded = _OVERSAMPLING * len(grid)
    amplitudes = 2 * np.abs(np.fft.rfft(window * swings, padded)) / window.sum()
    return np.fft.rfftfreq(padded, step), amplitudes
