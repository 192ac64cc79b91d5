"""The groups that hold a fit's outcome: its images, its parameters and their covariance."""

import h5py
import numpy as np
from scipy import sparse

from vmijax._inference.covariance import Covariance
from vmijax._inference.estimate import Estimate
from vmijax._inference.strength import StrengthCurve
from vmijax._io.result_file import (
    read_array,
    read_attributes,
    read_optional,
    write_arrays,
    write_attributes,
)
from vmijax._io.result_setup import numbered, read_layout, write_layout
from vmijax._io.result_view import read_view, write_view
from vmijax._model.efficiency import Efficiency
from vmijax._model.layout import Layout

_SOLVER = ("method", "joint", "converged", "steps", "settled", "cutoff")
_SPARSE = ("data", "indices", "indptr")


def write_estimate(parent: h5py.Group, estimate: Estimate) -> None:
    write_layout(parent, estimate.layout)
    for arrangement, view in zip(estimate.layout.arrangements, estimate.views, strict=True):
        write_view(parent.create_group(arrangement.name), view)
    _write_parameters(parent.create_group("parameters"), estimate)
    _write_strengths(parent.create_group("strengths"), estimate.strengths)
    write_efficiency(parent, estimate.efficiency)
    solver = parent.create_group("solver")
    write_attributes(solver, **{name: getattr(estimate, name) for name in _SOLVER})
    write_arrays(
        solver,
        compress=True,
        held=estimate.held,
        held_covariance=estimate.held_covariance,
        restraint=estimate.restraint,
    )
    for name, matrix in (("penalty", estimate.penalty), ("prior", estimate.prior)):
        parts = {f"{name}_{part}": getattr(matrix, part) for part in _SPARSE if matrix.shape[0]}
        write_arrays(solver, compress=True, **parts)


def read_estimate(parent: h5py.Group) -> Estimate:
    layout, solver = read_layout(parent), parent["solver"]
    stored, held = read_attributes(solver), read_array(solver, "held")
    return Estimate(
        layout=layout,
        vector=_read_vector(parent["parameters"], layout),
        scale=read_attributes(parent["parameters"])["scale"],
        views=tuple(read_view(parent[each.name]) for each in layout.arrangements),
        prior=_read_sparse(solver, "prior", layout.size if "prior_data" in solver else 0),
        penalty=_read_sparse(solver, "penalty", layout.size),
        restraint=read_optional(solver, "restraint", (layout.size,)),
        held=held,
        held_covariance=read_array(solver, "held_covariance", (len(held), len(held))),
        strengths=_read_strengths(parent["strengths"]),
        efficiency=read_efficiency(parent),
        **{name: stored[name] for name in _SOLVER},
    )


def write_covariance(parent: h5py.Group, covariance: Covariance) -> None:
    probe = covariance.probe if covariance.probe.any() else None
    group = parent.create_group("covariance")
    write_arrays(group, total=covariance.total, probe=probe, detector=covariance.detector)


def read_covariance(parent: h5py.Group, size: int) -> Covariance:
    total = read_array(parent["covariance"], "total", (size, size))
    probe = read_optional(parent["covariance"], "probe", (size, size))
    detector = None
    if (stored := parent["covariance"].get("detector")) is not None:
        detector = read_array(parent["covariance"], "detector", (size, stored.shape[-1]))
    return Covariance(total, np.zeros_like(total) if probe is None else probe, detector)


def write_efficiency(parent: h5py.Group, efficiency: Efficiency | None) -> None:
    if efficiency is not None:
        group = parent.create_group("efficiency")
        write_attributes(group, depth=efficiency.depth, length=efficiency.length)
        arrays = {name: getattr(efficiency, name) for name in ("frequencies", "revealed", "hidden")}
        write_arrays(group, compress=False, **arrays)


def read_efficiency(parent: h5py.Group) -> Efficiency | None:
    if "efficiency" not in parent:
        return None
    group = parent["efficiency"]
    stored, frequencies = read_attributes(group), read_array(group, "frequencies")
    table = (2 * len(frequencies) + 1,) * 2
    revealed = read_array(group, "revealed", table)
    hidden = read_array(group, "hidden", (len(group["hidden"]), *table))
    return Efficiency(frequencies, revealed, hidden, stored["depth"], stored["length"])


def _write_parameters(group: h5py.Group, estimate: Estimate) -> None:
    write_attributes(group, scale=estimate.scale)
    write_arrays(group, compress=False, **estimate.layout.split(estimate.vector))


def _read_vector(group: h5py.Group, layout: Layout) -> np.ndarray:
    shapes = {name: shape for name, shape in layout.shapes.items() if 0 not in shape}
    return layout.join({name: read_array(group, name, shape) for name, shape in shapes.items()})


def _read_sparse(solver: h5py.Group, name: str, size: int) -> sparse.csr_array:
    if not size:
        return sparse.csr_array((0, 0))
    parts = tuple(read_array(solver, f"{name}_{part}") for part in _SPARSE)
    matrix = sparse.csr_array(parts, shape=(size, size))
    matrix.check_format()
    return matrix


def _write_strengths(parent: h5py.Group, curves: dict[str, StrengthCurve]) -> None:
    for index, (name, curve) in enumerate(curves.items()):
        group = parent.create_group(str(index))
        write_attributes(group, name=name, criterion=curve.criterion, chosen=curve.chosen)
        write_arrays(group, strengths=curve.strengths, costs=curve.costs)


def _read_strengths(parent: h5py.Group) -> dict[str, StrengthCurve]:
    curves = {}
    for group in numbered(parent):
        stored, strengths = read_attributes(group), read_array(group, "strengths")
        costs = read_array(group, "costs", strengths.shape)
        curves[stored["name"]] = StrengthCurve(
            stored["criterion"], strengths, costs, stored["chosen"]
        )
    return curves
