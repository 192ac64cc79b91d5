"""A fit in a few lines, for people: as plain text or as HTML."""

import html
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from vmijax._display import with_error
from vmijax._results.analysis import Analysis
from vmijax._results.calibration import Calibration
from vmijax._results.channel import AngularMoments, Channel

_MOST_ORDERS = 2


@dataclass(frozen=True)
class Summary:
    """A title, labelled facts, a table given as rows of cells by heading, and warnings."""

    title: str
    facts: dict[str, str]
    rows: Sequence[dict[str, str]]
    warnings: Sequence[str] = ()
    further: Sequence[dict[str, str]] = ()
    """A second table, for plain text."""

    def text(self) -> str:
        width = max(map(len, self.facts), default=0)
        facts = [f"  {label:<{width}}  {fact}" for label, fact in self.facts.items()]
        tables = map(_aligned, (self.rows, self.further))
        blocks = [self.title, *facts], *tables, [f"Warning: {w}" for w in self.warnings]
        return "\n\n".join("\n".join(block) for block in blocks if block)

    def html(self) -> str:
        def tagged(tag: str, *texts: str, style: str = "") -> str:
            opening = f'{tag} style="{style}"' if style else tag
            return "".join(f"<{opening}>{html.escape(text)}</{tag}>" for text in texts)

        left = "text-align: left"
        facts = "".join(
            f"<tr>{tagged('th', label, style=left)}{tagged('td', fact, style=left)}</tr>"
            for label, fact in self.facts.items()
        )
        table = "".join(
            f"<tr>{tagged('td' if index else 'th', *line)}</tr>"
            for index, line in enumerate(_table(self.rows))
        )
        doubts = tagged("p", *(f"Warning: {w}" for w in self.warnings))
        title = tagged("b", self.title)
        return f"<div>{title}<table>{facts}</table><table>{table}</table>{doubts}</div>"


def _table(rows: Sequence[dict[str, str]]) -> list[list[str]]:
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    return [headings, *([row.get(heading, "-") for heading in headings] for row in rows)]


def _aligned(rows: Sequence[dict[str, str]]) -> list[str]:
    table = _table(rows)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(map(str.rjust, line, widths)) for line in table if line]


def summarise(fit: Analysis, channels: Sequence[Channel]) -> Summary:
    return Summary(
        fit.source or "Fit",
        dict(_facts(fit)),
        [
            channel_cells(channel, fit.calibration, fit.detection is not None)
            for channel in channels
        ],
        [*fit.warnings, *(message for channel in channels for message in channel.warnings)],
    )


def channel_cells(
    channel: Channel, calibration: Calibration | None, probed: bool
) -> dict[str, str]:
    cells = {"channel": "{:g}:{:g}".format(*channel.range)}
    cells |= value_cells(channel, ("counts", "radius", "energy"), calibration)
    if 1 in channel.beta:
        cells["cos"] = with_error(channel.moment(1), channel.moment_err(1))
    cells |= value_cells(channel, ("cos2", "cos2_2d")) | beta_cells(channel)
    if probed:
        known = channel.cos2_err > 0
        cells["overlap"] = f"{channel.overlap:.2f}" if known else "-"
        cells["probe share"] = f"{channel.budget['probe']:.0%}" if known else "-"
    if channel.cos2_detector_err > 0:
        cells["detector share"] = f"{channel.budget['detector']:.0%}"
    if channel.recoil > 0 or channel.recoil_err > 0:
        cells["recoil"] = with_error(channel.recoil, channel.recoil_err)
    return cells


def value_cells(
    result: AngularMoments, names: Sequence[str], calibration: Calibration | None = None
) -> dict[str, str]:
    """The energy is headed by its unit, and is left out if it has none."""
    headings = {"energy": f"energy/{calibration.unit}" if calibration else ""}
    return {
        heading: with_error(getattr(result, name), getattr(result, f"{name}_err"))
        for name in names
        if (heading := headings.get(name, name))
    }


def beta_cells(result: AngularMoments) -> dict[str, str]:
    orders = [l for l in result.beta if l][:_MOST_ORDERS]
    return {f"beta_{l}": with_error(result.beta[l], result.beta_err[l]) for l in orders}


def _facts(fit: Analysis) -> Iterator[tuple[str, str]]:
    outcome = "converged" if fit.converged else "NOT CONVERGED"
    yield (
        "fit",
        f"{fit._estimate.method}, {fit.likelihood} likelihood, {outcome}, "
        f"reduced chi^2 {fit.reduced_chi2:.2f}",
    )
    yield "detector", ", ".join(_detector(fit))
    if not (view := fit._estimate.views[0]).exact_noise:
        flashes = f", in flashes of {view.noise.spot:.2g} pixels" * bool(view.noise.spot)
        yield "noise", f"measured on the image: {view.noise.slope:.3g} units an ion{flashes}"
    if left_out := view.frame.left_out:
        yield "left out", left_out
    basis = fit.basis
    yield (
        "basis",
        f"l_max {basis.l_max}{' with odd orders' * basis.odd}, r_max {basis.r_max:.4g}, "
        f"k_max {basis.k_max}, sigma {basis.sigma:.3g}",
    )
    if (detection := fit.detection) is not None:
        l_max = detection.beta.shape[-1] - 1
        probings = [a.probing for a in fit._estimate.layout.arrangements if not a.isotropic]
        angles = "; ".join(f"omega {each.omega:g}, alpha {each.alpha:g}" for each in probings)
        yield "probe", f"{angles}, l_max {l_max}"
    if fit.strengths:
        yield "strengths", ", ".join(f"{n} {c.chosen:.3g}" for n, c in fit.strengths.items())
    if fit.calibration:
        yield "energy", f"{fit.calibration.constant:.6g} {fit.calibration.unit} x r^2"


def _detector(fit: Analysis) -> Iterator[str]:
    yield "centre row {}, column {}".format(*map(with_error, fit.centre, fit.centre_err))
    yield f"axis {with_error(fit.axis, fit.axis_err)}"
    if fit.ellipse[0] != 1:
        yield "ellipse {} at {}".format(*map(with_error, fit.ellipse, fit.ellipse_err))
    if fit.distortion:
        m, (size, _) = max(fit.distortion.items(), key=lambda item: item[1][0])
        yield f"distortion up to {size:.2%}, {m}-fold"
    if uneven := fit.efficiency:
        yield f"efficiency uneven by {uneven.depth:.1%} over {uneven.length:.0f} pixels"
    if glow := fit._estimate.views[0].detector.glow:
        yield f"stray counts that are smooth over {glow[0]:.0f} pixels"
    if fit.background or fit.background_err:
        yield f"background {with_error(fit.background, fit.background_err)}"
