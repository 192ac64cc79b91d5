"""Alignment against delay."""

import numpy as np
from matplotlib.axes import Axes

from vmijax._results.channel import Channels
from vmijax._results.scan_analysis import ScanAnalysis
from vmijax.plots._channels import measured
from vmijax.plots._style import (
    COS2,
    COS2_2D,
    axes_or_new,
    legend,
    line_style,
    literal,
    mark_isotropy,
)


def trace(
    scan: ScanAnalysis, channels: Channels = None, ax: Axes | None = None, *, unit: str = ""
) -> Axes:
    """<cos^2 theta> of each channel against the delay, beside the value of the 2D image.

    Marked frames leave gaps. The dotted line is an isotropic sample.

    Args:
        channels: As (low, high) or from `scan.channel`; by default `scan.channels()`.
        unit: Of the delays. A scan without delays is drawn against the frame's number.
    """
    shown, ax = measured(scan, channels), axes_or_new(ax)
    mark_isotropy(ax)
    for index, channel in enumerate(shown):
        delays = np.arange(len(channel.cos2)) if scan.delays is None else np.asarray(scan.delays)
        order = np.argsort(delays, kind="stable")
        x, value, error, flat = (
            a[order] for a in (delays, channel.cos2, channel.cos2_err, channel.cos2_2d)
        )
        colour, name = line_style(index)["color"], "{:g} to {:g} pixels".format(*channel.range)
        ax.vlines(x, value - error, value + error, color=colour, linewidth=0.8)
        ax.plot(x, value, "o-", color=colour, markersize=3, label=f"{COS2}, {name}")
        ax.plot(x, flat, "D--", color=colour, lw=0.8, ms=3, mfc="none", label=f"{COS2_2D}, {name}")
    if scan.delays is None:
        ax.set_xlabel("frame")
        ax.locator_params(axis="x", integer=True)
    else:
        ax.set_xlabel(f"delay ({literal(unit)})" if unit else "delay")
    ax.set_ylabel(COS2)
    legend(ax)
    return ax
