"""Fitted lines and a user's model, as groups of a result file."""

from typing import Any

import h5py
import numpy as np

from vmijax._inference.covariance import Covariance
from vmijax._io.result_file import read_array, read_attributes, write_arrays, write_attributes
from vmijax._model.layout import Layout
from vmijax._parametric.density import names_of
from vmijax._parametric.density_fit import DensityTable, ValueTable
from vmijax._parametric.line_table import QUANTITIES, LineTable
from vmijax._parametric.trace_fit import TraceTable

_VERDICTS = ("misfit", "described", "converged", "doubts")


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


def write_refit(parent: h5py.Group, table: DensityTable) -> None:
    write_arrays(_write_values(parent, table), vector=table.vector, slopes=table.slopes)


def read_refit(parent: h5py.Group, layout: Layout) -> DensityTable:
    stored = _read_values(group := parent["refit"])
    shape = len(layout.places("coefficients")), len(stored["values"])
    vector, slopes = read_array(group, "vector", (layout.size,)), read_array(group, "slopes", shape)
    return DensityTable(**stored, vector=vector, slopes=slopes)


def write_trace_refit(parent: h5py.Group, table: TraceTable) -> None:
    group = _write_values(parent, table)
    write_attributes(group, channel=table.channel, orders=table.orders)
    write_arrays(group, curves=table.curves)


def read_trace_refit(parent: h5py.Group) -> TraceTable:
    stored = read_attributes(group := parent["refit"])
    own = {name: stored[name] for name in ("channel", "orders")}
    return TraceTable(**_read_values(group), **own, curves=read_array(group, "curves"))


def _write_values(parent: h5py.Group, table: ValueTable) -> h5py.Group:
    group = parent.create_group("refit")
    write_attributes(group, **{name: getattr(table, name) for name in _VERDICTS})
    write_attributes(group, parameters=list(table.shapes), names=names_of(table.shapes))
    shapes = {str(index): np.array(shape, int) for index, shape in enumerate(table.shapes.values())}
    write_arrays(group.create_group("shapes"), compress=False, **shapes)
    write_arrays(
        group,
        values=table.values,
        covariance=table.covariance.total,
        probe_covariance=table.covariance.probe,
        detector_moves=table.covariance.detector,
        trusted=table.trusted,
    )
    return group


def _read_values(group: h5py.Group) -> dict[str, Any]:
    stored = read_attributes(group)
    shapes = {
        name: tuple(read_array(group["shapes"], str(index)).tolist())
        for index, name in enumerate(stored["parameters"])
    }
    count = len(stored["names"])
    total, probe = (read_array(group, f"{a}covariance", (count, count)) for a in ("", "probe_"))
    return dict(
        shapes=shapes,
        values=read_array(group, "values", (count,)),
        covariance=Covariance(total, probe, read_array(group, "detector_moves")),
        trusted=read_array(group, "trusted", (count,)),
        **{name: stored[name] for name in _VERDICTS},
    )
