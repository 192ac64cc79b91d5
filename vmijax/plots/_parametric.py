"""Fitted lines, or a user's model, drawn over the free fit."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vmijax._model.basis import gaussian, radial_functions
from vmijax._model.observables import speed
from vmijax._parametric.modelled import PIXEL_VARIANCE
from vmijax._parametric.trace_fit import TraceTable
from vmijax._results.lines import LineAnalysis
from vmijax._results.refit import FittedValues, RefitAnalysis
from vmijax._results.scan_analysis import ScanAnalysis
from vmijax.plots import _images, _radial, _trace
from vmijax.plots._style import (
    COLOURS,
    COS2,
    GREY,
    legend,
    line_style,
    literal,
    new_figure,
    warning_lines,
)

_MARGIN = 8.0
"""Widths that are shown beyond the outermost lines."""
_LARGEST_ERROR = 0.3  # of a beta_2 that is drawn: a tenth of its range after one photon


def lines_report(lines: LineAnalysis) -> Figure:
    fit, figure = lines._fit, new_figure()
    figure.set_size_inches(9, 6)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    known = [line for line in lines if line.counts > 0]
    reach = [_MARGIN * np.hypot(line.width, fit.basis.sigma) for line in known]
    low = min((line.radius - far for line, far in zip(known, reach, strict=True)), default=0.0)
    high = max((line.radius + far for line, far in zip(known, reach, strict=True)), default=np.inf)
    r = np.linspace(max(low, 0.0), min(high, fit.basis.r_max), 1500)
    _spectrum(top, lines, r)
    _anisotropy(bottom, lines, r)
    bottom.set(xlabel="radius (pixels)", xlim=r[[0, -1]])
    _caption(figure, lines._summarise().title, lines.converged, lines.warnings)
    return figure


def refit_report(own: RefitAnalysis) -> Figure:
    figure = new_figure()
    figure.set_size_inches(10, 8)
    (image, residuals), (spectrum, cos2) = figure.subplots(2, 2, height_ratios=(3, 2))
    _images.data_and_fit(own, image).set_title("Image", fontsize="medium")
    title = f"Residuals (misfit {own.misfit:.3g})"
    _images.residuals(own, residuals).set_title(title, fontsize="medium")
    for result, label in ((own._fit, "free fit"), (own, "model")):
        _radial.spectrum(result, spectrum, label=label)
        _radial.cos2(result, cos2, label=label)
    values = ", ".join(f"{name} = {cell}" for name, cell in own._cells().items())
    title = f"{own._summarise().title}: {values}"
    _caption(figure, textwrap.shorten(title, 220), own.converged, own.warnings)
    return figure


def trace_report(scan: ScanAnalysis, own: FittedValues, table: TraceTable) -> Figure:
    figure, shown = new_figure(), table.orders[: 1 + (table.orders[0] == 0)]
    figure.set_size_inches(9, 2 + 3 * len(shown))
    axes = figure.subplots(2 * len(shown), sharex=True, height_ratios=(3, 1) * len(shown))
    delays = np.arange(float(len(scan))) if scan.delays is None else scan.delays
    for index, (l, top, bottom) in enumerate(zip(shown, axes[::2], axes[1::2], strict=True)):
        measured, errors, model = map(scan._in_frames, table.curves[..., index])
        if l == 2:
            measured, errors, model = (measured + 2.5) / 7.5, errors / 7.5, (model + 2.5) / 7.5
        top.errorbar(
            delays, measured, errors, fmt="o", ms=3, lw=0.8, color=COLOURS[0], label="data"
        )
        top.plot(*_trace._broken(delays, model), color=COLOURS[1], label="model")
        top.set_ylabel({0: "counts", 2: COS2}.get(l, rf"$\beta_{{{l}}}$"))
        legend(top)
        bottom.axhline(0, color=GREY, linewidth=0.8)
        bottom.plot(delays, (measured - model) / errors, "o", ms=3, color=COLOURS[0])
        bottom.set_ylabel("residual / error")
    axes[-1].set_xlabel("frame" if scan.delays is None else "delay")
    values = ", ".join(f"{name} = {cell}" for name, cell in own._cells().items())
    title = f"{own._summarise().title} (misfit {own.misfit:.3g}): {values}"
    _caption(figure, textwrap.shorten(title, 220), own.converged, own.warnings)
    return figure


def _caption(figure: Figure, title: str, converged: bool, warnings: tuple[str, ...]) -> None:
    title += "   |   NOT CONVERGED" * (not converged)
    figure.suptitle("\n".join(map(literal, textwrap.wrap(title, 110))), fontsize="medium")
    if notes := warning_lines(warnings, most=3, width=135):
        figure.supxlabel("\n".join(notes), x=0.02, ha="left", fontsize="small", color=COLOURS[1])


def _spectrum(ax: Axes, lines: LineAnalysis, r: np.ndarray) -> None:
    """The lines are blurred by a pixel, as the free fit is."""
    fit = lines._fit
    free, blur = fit.spectrum(r), PIXEL_VARIANCE * fit._estimate.views[0].frame.pitch ** 2
    band = free.speed - free.speed_err, free.speed + free.speed_err
    ax.fill_between(r, *band, color=GREY, alpha=0.45, linewidth=0.8, label="free fit")
    curves = [
        np.nan_to_num(line.counts * gaussian(r - line.radius, np.sqrt(line.width**2 + blur)))
        for line in (*lines, *lines.unlisted)
    ]
    rest = speed(radial_functions(fit.basis, r) @ lines._table.rest, r) + sum(curves[len(lines) :])
    ax.plot(r, rest, color=GREY, linestyle="--", linewidth=1, label="all else")
    for index, curve in enumerate(curves[: len(lines)]):
        ax.fill_between(r, curve, color=line_style(index)["color"], alpha=0.4, linewidth=0)
    ax.plot(r, rest + sum(curves[: len(lines)]), color="black", linewidth=0.9, label="sum")
    ax.set_ylabel(f"{_images.unit_of(fit)} per pixel of radius")
    ax.ticklabel_format(axis="y", scilimits=(-3, 4))
    legend(ax)


def _anisotropy(ax: Axes, lines: LineAnalysis, r: np.ndarray) -> None:
    free = lines._fit.spectrum(r)
    ax.set_ylabel(r"$\beta_2$")
    if 2 not in free.beta:
        return
    ax.plot(r, np.where(free.beta_err[2] < _LARGEST_ERROR, free.beta[2], np.nan), color=GREY)
    for index, line in enumerate(lines):
        point, colour = (line.radius, line.beta[2], line.beta_err[2]), line_style(index)["color"]
        _radial.mark_beta(ax, *point, xerr=line.radius_err, fmt="o", color=colour, markersize=5)
