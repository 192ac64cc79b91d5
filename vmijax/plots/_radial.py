"""Curves against the radius or kinetic energy, and against the angle."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from vmijax._display import with_error
from vmijax._errors import InputError
from vmijax._results.analysis import Analysis
from vmijax._results.channel import Channel, Channels
from vmijax.plots._channels import measured, name_of, of_one_fit
from vmijax.plots._images import blob_radius, signal_radius, unit_of
from vmijax.plots._labels import write_beside
from vmijax.plots._style import (
    ANGULAR,
    COLOURS,
    COS2,
    COS2_2D,
    GREY,
    THETA,
    axes_or_new,
    keeping_limits,
    legend,
    line_style,
    literal,
    mark_isotropy,
)

_CURVE = "vmijax-curve"
_MOST_NUMBERS = 5
"""With more channels than this, it is no longer clear whose each value is."""
_PRECISE, _USUAL_ERRORS = 0.15, 3
"""A beta is precise if its error is below the first, or below so many times the median."""
_BRIGHT = 0.1  # of the spectrum's peak; below it are a ring's wings


@of_one_fit
def spectrum(
    fit: Analysis,
    ax: Axes | None = None,
    *,
    channels: Channels = (),
    normalise: bool = False,
    label: str | None = None,
) -> Axes:
    """The speed distribution, or the energy distribution of a calibrated fit.

    `channels` are shaded, and `normalise` scales the peak to 1. Fits drawn on the same axes get
    different colours, and their `label` in the legend.
    """
    shown = measured(fit, channels)
    ax = _radial_axes(fit, ax, shown)
    values, errors = _distribution(fit)
    scale = _peak(values) if normalise else 1.0
    _curve(ax, fit, values / scale, errors / scale, label)
    for channel in shown:
        edges = _abscissa(fit, np.array(channel.range))
        ax.axvspan(*edges, facecolor="0.93", edgecolor="white", zorder=0)
    per = literal(fit.calibration.unit) if fit.calibration else "pixel of radius"
    ax.set_ylabel(f"{unit_of(fit)} per {per}" + normalise * " (peak = 1)")
    ax.ticklabel_format(axis="y", scilimits=(-3, 4))
    legend(ax)
    return ax


@of_one_fit
def beta(
    fit: Analysis,
    ax: Axes | None = None,
    *,
    orders: Iterable[int] | None = None,
    channels: Channels = (),
) -> Axes:
    """beta_l(r), over the spectrum in grey; by default for the first six orders.

    The beta_2 of each of `channels` is marked at its mean radius.
    """
    found = fit.spectrum()
    ax = _by_order(fit, ax, found.beta, found.beta_err, orders, r"$\beta_l$")
    if marks := [
        (c.radius, c.beta[2], c.beta_err[2]) for c in measured(fit, channels) if 2 in c.beta
    ]:
        radii, values, errors = np.transpose(marks)
        mark_beta(ax, _abscissa(fit, radii), values, errors, fmt="ko", markersize=3, zorder=5)
    return ax


def mark_beta(ax: Axes, x: ArrayLike, values: ArrayLike, errors: ArrayLike, **style: Any) -> None:
    """beta_2 with error bars. A vague one widens the axes only within one photon's -1 to 2."""
    with keeping_limits(ax):
        ax.errorbar(x, values, errors, **style)
    reach = np.where(np.less_equal(errors, _PRECISE), values, np.clip(values, -1, 2))
    ax.update_datalim(np.c_[x, reach])


@of_one_fit
def probe_beta(
    fit: Analysis, ax: Axes | None = None, *, orders: Iterable[int] | None = None
) -> Axes:
    """The detection function's beta'_l(r), at the radii where both images have signal."""
    if fit.detection is None:
        raise InputError("This fit has uniform detection, and so no beta'. Use align.")
    found = fit.spectrum()
    known = _where_probed(fit)
    values = {l: known * row for l, row in found.probe_beta.items()}
    return _by_order(fit, ax, values, found.probe_beta_err, orders, r"$\beta'_l$")


@of_one_fit
def cos2(
    fit: Analysis, ax: Axes | None = None, *, channels: Channels = (), label: str | None = None
) -> Axes:
    """<cos^2 theta>(r), over the spectrum in grey. The dotted line is an isotropic sample.

    Each of `channels` is marked at its mean, and at the value of the 2D image. The mean is also
    written out, unless a `label` says that several fits share the axes.
    """
    given = measured(fit, channels)
    ax, found = _radial_axes(fit, ax, given), fit.spectrum()
    _backdrop(ax, fit)
    mark_isotropy(ax)
    colour = _curve(ax, fit, found.cos2, found.cos2_err, label)
    if shown := [c for c in given if np.isfinite(c.cos2)]:
        _mark_channels(ax, fit, shown, colour)
    ax.set(ylabel=COS2, ylim=(0, 1.08))
    if label is None and len(shown) <= _MOST_NUMBERS:
        _write_values(ax, fit, shown)
    legend(ax, loc="upper left" if any(c.cos2 < 0.4 for c in shown) else "lower left")
    return ax


@of_one_fit
def overlap(fit: Analysis, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """O(r), over the spectrum in grey: 1 if the probe sees every molecule as well as it can."""
    ax, found = _radial_axes(fit, ax), fit.spectrum()
    _backdrop(ax, fit)
    _curve(ax, fit, _where_probed(fit) * found.overlap, found.overlap_err, label)
    ax.set(ylabel="overlap $O$", ylim=(0, 1.08))
    legend(ax, loc="lower left")
    return ax


@of_one_fit
def angular(
    fit: Analysis, ax: Axes | None = None, *, channels: Channels = None, label: str | None = None
) -> Axes:
    """P(theta) of each of `channels`, by default those found. The dotted line is isotropy."""
    ax, theta = axes_or_new(ax), np.linspace(0, 180, 361)
    ax.axhline(1, color=GREY, linewidth=0.8, linestyle=":")
    for channel in measured(fit, channels):
        name = f"{label}, {name_of(channel)}" if label else name_of(channel)
        _banded(ax, theta, channel.angular(theta), channel.angular_err(theta), name)
    ax.update_datalim([(0, 0)])
    ax.set(xlabel=THETA, ylabel=ANGULAR, xlim=(0, 180), xticks=range(0, 181, 45))
    legend(ax)
    return ax


def _abscissa(fit: Analysis, r: np.ndarray) -> np.ndarray:
    return fit.calibration.constant * r**2 if fit.calibration else r


def _distribution(fit: Analysis) -> tuple[np.ndarray, np.ndarray]:
    """Ions per unit of the abscissa, and the error."""
    found = fit.spectrum()
    if fit.calibration:
        return found.energy_distribution, found.energy_distribution_err
    return found.speed, found.speed_err


def _where_probed(fit: Analysis) -> np.ndarray:
    """1 where the sample has signal and beta' has not been lost to noise; NaN elsewhere."""
    found = fit.spectrum()
    error = np.max(list(found.probe_beta_err.values()), axis=0)
    return np.where(_is_precise(np.where(found.determined, error, np.nan)), 1.0, np.nan)


def _is_precise(errors: np.ndarray) -> np.ndarray:
    known = errors[np.isfinite(errors)]
    return errors <= max(_PRECISE, _USUAL_ERRORS * np.median(known) if known.size else 0.0)


def _peak(values: np.ndarray) -> float:
    return float(np.nanmax(values, initial=0.0)) or 1.0


def _radial_axes(fit: Analysis, ax: Axes | None, channels: Iterable[Channel] = ()) -> Axes:
    """Out to where the signal ends, or the last of the channels."""
    ax, scale = axes_or_new(ax), fit.calibration
    reach = max([signal_radius(fit), *(min(c.range[1], fit.basis.r_max) for c in channels)])
    end = float(_abscissa(fit, np.array(reach)))
    ax.set_xlim(0, max(end, ax.get_xlim()[1]) if _curves(ax) else end)
    ax.set_xlabel(f"kinetic energy ({literal(scale.unit)})" if scale else "radius (pixels)")
    return ax


def _curves(ax: Axes) -> int:
    return sum(line.get_gid() == _CURVE for line in ax.lines)


def _curve(
    ax: Axes, fit: Analysis, values: np.ndarray, errors: np.ndarray, label: str | None
) -> str:
    return _banded(ax, _abscissa(fit, fit.spectrum().r), values, errors, label)


def _banded(
    ax: Axes, x: np.ndarray, values: np.ndarray, errors: np.ndarray, label: str | None
) -> str:
    """Draw a line with its band in the axes' next colour, and return that."""
    style = line_style(_curves(ax))
    ax.plot(x, values, label=label, gid=_CURVE, **style)
    with keeping_limits(ax):  # bands flare at a ring's edge
        ax.fill_between(x, values - errors, values + errors, color=style["color"], alpha=0.25, lw=0)
    return style["color"]


def _backdrop(ax: Axes, fit: Analysis) -> None:
    """The spectrum, on a scale of its own."""
    values, _ = _distribution(fit)
    ax.fill_between(
        _abscissa(fit, fit.spectrum().r),
        0.9 * np.maximum(values, 0) / _peak(values),
        transform=ax.get_xaxis_transform(),
        color=GREY,
        alpha=0.13,
        linewidth=0,
    )


def _by_order(
    fit: Analysis,
    ax: Axes | None,
    values: dict[int, np.ndarray],
    errors: dict[int, np.ndarray],
    orders: Iterable[int] | None,
    name: str,
) -> Axes:
    orders = [l for l in values if l > 0][: len(COLOURS)] if orders is None else list(orders)
    if missing := [l for l in orders if l not in values]:
        raise InputError(f"The fit has no order {missing[0]}. Choose from {list(values)}.")
    ax = _radial_axes(fit, ax)
    _backdrop(ax, fit)
    ax.axhline(0, color=GREY, linewidth=0.8, linestyle=":")
    # beta is a ratio, which runs wild where the ions are few. Those radii set no limit.
    found = fit.spectrum()
    speed = np.where(found.r >= blob_radius(fit), np.nan_to_num(found.speed), 0.0)
    for l in orders:
        with keeping_limits(ax):
            _curve(ax, fit, values[l], errors[l], str(l))
        trusted = _is_precise(np.where(speed > _BRIGHT * speed.max(), errors[l], np.nan))
        ax.update_datalim(np.c_[_abscissa(fit, found.r), values[l]][trusted])
    ax.set_ylabel(name)
    ax.update_datalim([(0, -0.05), (0, 0.05)])
    ax.margins(y=0.1)
    legend(ax, title="$l$", loc="upper left", bbox_to_anchor=(1, 1), borderaxespad=0.1)
    return ax


def _mark_channels(ax: Axes, fit: Analysis, channels: list[Channel], colour: str) -> None:
    x = _abscissa(fit, np.array([c.radius for c in channels]))
    values, errors, flat = np.transpose([(c.cos2, c.cos2_err, c.cos2_2d) for c in channels])
    # An overlaid fit's markers need no second entry in the legend.
    hidden = "_" * (_curves(ax) > 1)
    ax.vlines(x, values - errors, values + errors, color=colour)
    ax.plot(x, values, "o", color=colour, markersize=5, label=hidden + "channel")
    ax.plot(x, flat, "D", color=colour, fillstyle="none", markersize=5, label=hidden + COS2_2D)


def _write_values(ax: Axes, fit: Analysis, channels: list[Channel]) -> None:
    """The strongest channel has the first choice of place."""
    channels = sorted(channels, key=lambda channel: -channel.counts)
    places = _abscissa(fit, np.array([c.radius for c in channels]))
    pairs = list(zip(places, channels, strict=True))
    labels = [(with_error(c.cos2, c.cos2_err), x, c.cos2) for x, c in pairs]
    write_beside(ax, labels, [(x, y) for x, c in pairs for y in (c.cos2, c.cos2_2d)])
