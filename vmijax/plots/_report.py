"""One figure with all that is needed to judge a fit or a scan."""

import math
import textwrap
from collections.abc import Callable
from functools import partial

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vmijax._results.analysis import Analysis
from vmijax._results.channel import Channel, Channels
from vmijax._results.scan_analysis import ScanAnalysis
from vmijax.plots import _images, _radial, _trace
from vmijax.plots._channels import measured, name_of
from vmijax.plots._style import COLOURS, literal, new_figure, warning_lines

# In inches. The layout is fixed because matplotlib's own takes longer than the drawing.
_WIDTH, _LEFT, _RIGHT, _HEAD, _FOOT, _LINE = 13.0, 0.85, 0.95, 0.85, 0.6, 0.18
_PICTURE, _GRAPH, _ACROSS, _DOWN = 2.75, 2.2, 1.45, 0.95
_SCAN_WIDTH, _MOST_CARPETS = 9.0, 3
_LETTERS = 180  # in a line of the notes


def report(
    fit: Analysis | ScanAnalysis, channels: Channels = None, figure: Figure | None = None
) -> Figure:
    """The image, residuals, slice, spectrum, beta_l and <cos^2 theta>, above any warnings.

    A fit with a probe also gets the probe's image, beta'_l and the overlap. Further geometries and
    an uneven detector add their pictures. A scan gets its trace, <cos theta> if it has odd orders,
    and the carpets of its strongest channels.

    Args:
        channels: As (low, high) or from `fit.channel`; by default `fit.channels()`.
        figure: Is cleared and resized. Pass a `matplotlib.figure.Figure()` to keep pyplot out.
    """
    shown = measured(fit, channels)
    figure = new_figure() if figure is None else figure
    figure.clear()
    if isinstance(fit, ScanAnalysis):
        return _scan_report(fit, shown, figure)
    panels, notes = _panels(fit, shown), _notes(fit, shown)
    heights = [_PICTURE] + [_GRAPH] * (math.ceil(len(panels) / 3) - 1)
    foot = _FOOT + _LINE * len(notes)
    height = _HEAD + sum(heights) + _DOWN * (len(heights) - 1) + foot

    figure.set_layout_engine("none")
    figure.set_size_inches(_WIDTH, height)
    grid = figure.add_gridspec(
        len(heights),
        3,
        height_ratios=heights,
        left=_LEFT / _WIDTH,
        right=1 - _RIGHT / _WIDTH,
        bottom=foot / height,
        top=1 - _HEAD / height,
        wspace=3 * _ACROSS / (_WIDTH - _LEFT - _RIGHT - 2 * _ACROSS),
        hspace=_DOWN * len(heights) / sum(heights),
    )
    for place, (title, draw) in enumerate(panels.items()):
        # A title at a given height is spared a search for one.
        draw(fit, figure.add_subplot(grid[place])).set_title(title, fontsize="medium", y=1.03)
    figure.suptitle(_headline(fit), y=1 - 0.15 / height)
    if notes:
        margin = (_LEFT / _WIDTH, 0.08 / height)
        figure.text(*margin, "\n".join(notes), va="bottom", fontsize="small", color=COLOURS[1])
    return figure


def _scan_report(scan: ScanAnalysis, channels: list[Channel], figure: Figure) -> Figure:
    carpets = _trace.strongest(channels, _MOST_CARPETS)
    heights = [1.5 * _GRAPH] + [_GRAPH] * (scan.basis.odd + len(carpets))
    figure.set_layout_engine("constrained")
    figure.set_size_inches(_SCAN_WIDTH, sum(heights) + _FOOT)
    axes = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    _trace.trace(scan, channels, axes[0])
    if scan.basis.odd:
        _trace.orientation(scan, channels, axes[1])
    for channel, ax in zip(carpets, axes[1 + scan.basis.odd :], strict=True):
        _trace.carpet(scan, channel, ax).set_title(name_of(channel), fontsize="medium")
    for ax in axes:
        ax.label_outer()
    doubts = [*scan.warnings, *(doubt for channel in channels for doubt in channel.warnings)]
    if notes := warning_lines(doubts, most=4, width=int(_LETTERS * _SCAN_WIDTH / _WIDTH)):
        figure.supxlabel("\n".join(notes), x=0.02, ha="left", fontsize="small", color=COLOURS[1])
    return figure


def _panels(fit: Analysis, channels: list[Channel]) -> dict[str, Callable[..., Axes]]:
    panels: dict[str, Callable[..., Axes]] = {
        "Image": _images.data_and_fit,
        rf"Residuals (reduced $\chi^2$ {fit.reduced_chi2:.2f})": _images.residuals,
        "Slice through the 3D distribution": _images.density,
        "Spectrum and channels": partial(_radial.spectrum, channels=channels),
        "Anisotropy": partial(_radial.beta, channels=channels),
        "Alignment": partial(_radial.cos2, channels=channels),
    }
    if fit.parameters.probe_profile.size:
        panels["Probe image"] = partial(_images.data_and_fit, probe=True)
    if fit.detection is not None:
        panels["Detection function"] = _radial.probe_beta
        panels["Overlap of probe and sample"] = _radial.overlap
    for each in fit._estimate.layout.arrangements:
        if each.number:
            name = f"image {each.number + 1}"
            title = f"{name.capitalize()}: {_angles(each.probing.omega, each.probing.alpha)}"
            panels[title] = partial(_images.data_and_fit, image=each.number)
            panels[f"Residuals of {name}"] = partial(_images.residuals, image=each.number)
    if fit.efficiency is not None:
        panels["Detector's efficiency, as revealed"] = _images.efficiency
    return panels


def _angles(omega: float, alpha: float) -> str:
    return rf"probe at $\omega$ = {omega:g}°, $\alpha$ = {alpha:g}°"


def _headline(fit: Analysis) -> str:
    parts = [literal(fit.source if len(fit.source) <= 60 else "..." + fit.source[-57:])]
    if (detection := fit.detection) is not None:
        parts.append(_angles(detection.omega, detection.alpha))
    parts.append("centre ({:.2f}, {:.2f})".format(*fit.centre))
    parts.append(f"axis {fit.axis:z.1f}°")
    parts.append("" if fit.converged else "NOT CONVERGED")
    return "   |   ".join(filter(None, parts))


def _notes(fit: Analysis, channels: list[Channel]) -> list[str]:
    """What was left out and the warnings, as lines that fit the figure."""
    doubts = [*fit.warnings, *(doubt for channel in channels for doubt in channel.warnings)]
    flaws = fit._estimate.views[0].frame.left_out
    left_out = textwrap.wrap(f"Left out (pink): {flaws}.", _LETTERS) if flaws else []
    return left_out + warning_lines(doubts, most=4, width=_LETTERS)
