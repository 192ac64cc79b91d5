"""Fitted lines and a user's model, as groups of a fit's file and as rows of a table."""

from typing import Any

import h5py

from vmijax._io.result_file import read_array, read_attributes, write_arrays, write_attributes
from vmijax._parametric.line_table import QUANTITIES, LineTable
from vmijax._results.lines import MEASURED, Line, LineAnalysis


def write_lines(parent: h5py.Group, table: LineTable, orders: tuple[int, ...]) -> None:
    group = parent.create_group("lines")
    columns = [*QUANTITIES, *(f"beta_{l}" for l in orders)]
    write_attributes(group, columns=columns, doubts=table.doubts, converged=table.converged)
    write_arrays(
        group, given=table.given, values=table.values, covariance=table.covariance, rest=table.rest
    )


def read_lines(parent: h5py.Group) -> LineTable | None:
    if "lines" not in parent:
        return None
    group = parent["lines"]
    stored = read_attributes(group)
    values = read_array(group, "values", (len(stored["doubts"]), len(stored["columns"])))
    return LineTable(
        read_array(group, "given"),
        values,
        read_array(group, "covariance", (values.size, values.size)),
        stored["doubts"],
        stored["converged"],
        read_array(group, "rest"),
    )


def line_rows(lines: LineAnalysis) -> list[dict[str, Any]]:
    """For a CSV file."""
    fit, rows = lines._fit, []
    others = [w for w in lines.warnings if not any(w in line.warnings for line in lines)]
    for index, line in enumerate(lines):
        row = {"source": fit.source, "line": index, "converged": lines.converged} | _numbers(line)
        if fit.calibration:
            row["energy_unit"] = fit.calibration.unit
        else:
            del row["energy"], row["energy_err"]
        for l in [*line.beta][1:]:
            row |= {f"beta_{l}": line.beta[l], f"beta_{l}_err": line.beta_err[l]}
        rows.append(row | {"warnings": " ".join([*fit.warnings, *others, *line.warnings])})
    return rows


def line_records(lines: LineAnalysis) -> list[dict[str, Any]]:
    """For a JSON document."""
    return [
        _numbers(line)
        | {
            name: {l: v for l, v in getattr(line, name).items() if l}
            for name in ("beta", "beta_err")
        }
        | {"converged": lines.converged, "warnings": list(line.warnings)}
        for line in lines
    ]


def _numbers(line: Line) -> dict[str, Any]:
    return {name + end: getattr(line, name + end) for name in MEASURED for end in ("", "_err")}
