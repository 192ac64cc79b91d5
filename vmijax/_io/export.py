"""Tables of results as CSV files that open cleanly in a spreadsheet."""

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from vmijax._io.own_files import new_output
from vmijax._results.calibration import Calibration
from vmijax._results.channel import AngularMoments, Channel
from vmijax._results.lines import MEASURED, LineAnalysis
from vmijax._results.refit import FittedValues
from vmijax._results.spectrum import Spectrum
from vmijax._sources import FilePath

_FORMULA_STARTS = ("=", "+", "-", "@")


def write_csv(path: FilePath, rows: Sequence[Mapping[str, Any]]) -> None:
    """One line of names, then a line for each row. What is missing or NaN is an empty cell."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    writer = csv.writer(text := io.StringIO())
    writer.writerow(map(_cell, names))
    writer.writerows([_cell(row.get(name)) for name in names] for row in rows)
    with new_output(path) as buffer:
        # Excel takes a file for UTF-8 only if it starts with a byte-order mark.
        buffer.write(text.getvalue().encode("utf-8-sig", errors="replace"))


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return "'" + value if value.lstrip().startswith(_FORMULA_STARTS) else value
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    return f"{value:.12g}" if value is not None and math.isfinite(value) else ""


def channel_columns(channel: Channel, calibration: Calibration | None) -> dict[str, Any]:
    """A channel's numbers by column name; arrays, if it is a scan's."""
    columns: dict[str, Any] = {"r_low": channel.range[0], "r_high": channel.range[1]}
    columns |= with_errors(channel, ["counts", "radius", "width"])
    if calibration:
        columns |= with_errors(channel, ["energy"]) | {"energy_unit": calibration.unit}
    columns |= with_errors(channel, ["cos2"]) | {"cos2_probe_err": channel.cos2_probe_err}
    columns |= with_errors(channel, ["cos2_2d", "overlap"]) | _by_order(channel, "beta")
    if np.any(channel.recoil + channel.recoil_err > 0):
        columns |= with_errors(channel, ["recoil"])
    shares = {f"{source}_share": share for source, share in channel.budget.items()}
    columns |= {"cos2_detector_err": channel.cos2_detector_err} | shares
    return columns | orientation(channel)


def orientation(channel: Channel) -> dict[str, Any]:
    """<cos theta>, if the orders are odd."""
    return {"cos": channel.moment(1), "cos_err": channel.moment_err(1)} if 1 in channel.beta else {}


def spectrum_rows(spectrum: Spectrum, calibration: Calibration | None) -> list[dict[str, Any]]:
    columns = {"r": spectrum.r} | with_errors(spectrum, ["speed", "density"])
    if calibration:
        columns |= {"energy": spectrum.energy, "energy_unit": [calibration.unit] * len(spectrum.r)}
        columns |= with_errors(spectrum, ["energy_distribution"])
    columns |= with_errors(spectrum, ["cos2", "overlap"]) | _by_order(spectrum, "beta")
    columns |= _by_order(spectrum, "probe_beta")
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def line_rows(lines: LineAnalysis) -> list[dict[str, Any]]:
    fit, calibration = lines._fit, lines._fit.calibration
    others = [w for w in lines.warnings if not any(w in line.warnings for line in lines)]
    return [
        {"source": fit.source, "line": index, "converged": lines.converged}
        | with_errors(line, [name for name in MEASURED if calibration or name != "energy"])
        | ({"energy_unit": calibration.unit} if calibration else {})
        | _by_order(line, "beta")
        | {"warnings": " ".join([*fit.warnings, *others, *line.warnings])}
        for index, line in enumerate(lines)
    ]


def value_rows(own: FittedValues, of_the_fit: tuple[str, ...]) -> list[dict[str, Any]]:
    verdicts = {name: getattr(own, name) for name in ("converged", "misfit", "describes_data")}
    verdicts["warnings"] = " ".join(of_the_fit + own.warnings)
    return [
        {"source": own.source, "parameter": name, "value": value, "value_err": error} | verdicts
        for name, value, error in zip(own.names, own._table.values, own._errors, strict=True)
    ]


def with_errors(result: object, names: Iterable[str]) -> dict[str, Any]:
    """These attributes by name, each followed by its `_err`."""
    return {name + end: getattr(result, name + end) for name in names for end in ("", "_err")}


def _by_order(result: AngularMoments, name: str) -> dict[str, Any]:
    """Order 0 is 1 by definition, and is left out."""
    tables = {end: getattr(result, name + end) for end in ("", "_err")}
    return {f"{name}_{l}{end}": tables[end][l] for l in tables[""] if l for end in tables}
