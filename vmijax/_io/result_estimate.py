"""The groups that hold a fit's outcome: its images, its parameters and their covariance."""

import h5py
import numpy as np
from scipy import sparse

from vmijax._data.frame import Frame
from vmijax._data.noise import Noise
from vmijax._data.view import View
from vmijax._inference.covariance import Covariance
from vmijax._inference.estimate import Estimate
from vmijax._io.result_file import (
    read_array,
    read_attributes,
    read_optional,
    write_arrays,
    write_attributes,
)
from vmijax._io.result_setup import numbered, read_layout, write_layout
from vmijax._model.detector import Detector
from vmijax._model.parameters import Layout
from vmijax._setup.strength import StrengthCurve

_IMAGES = ("image", "probe_image")
_MAPS = ("gain", "background", "variance")
_DETECTOR = ("row", "column", "axis", "stretch", "shear", "background")
_NOISE = ("likelihood", "slope", "constant", "base", "unit")
_SOLVER = ("method", "joint", "converged", "steps", "settled", "cutoff")


def write_estimate(parent: h5py.Group, estimate: Estimate) -> None:
    write_layout(parent, estimate.layout)
    for name, view in zip(_IMAGES, estimate.views, strict=False):
        write_view(parent.create_group(name), view)
    _write_parameters(parent.create_group("parameters"), estimate)
    _write_strengths(parent.create_group("strengths"), estimate.strengths)
    solver, penalty = parent.create_group("solver"), estimate.penalty
    write_attributes(solver, **{name: getattr(estimate, name) for name in _SOLVER})
    write_arrays(
        solver,
        compress=True,
        held=estimate.held,
        held_covariance=estimate.held_covariance,
        penalty_data=penalty.data,
        penalty_indices=penalty.indices,
        penalty_indptr=penalty.indptr,
    )


def read_estimate(parent: h5py.Group) -> Estimate:
    layout, solver = read_layout(parent), parent["solver"]
    stored, held = read_attributes(solver), read_array(solver, "held")
    return Estimate(
        layout=layout,
        vector=_read_vector(parent["parameters"], layout),
        scale=read_attributes(parent["parameters"])["scale"],
        views=tuple(read_view(parent[name]) for name in _IMAGES[: 1 + layout.has_probe_image]),
        penalty=_read_penalty(solver, layout.size),
        held=held,
        held_covariance=read_array(solver, "held_covariance", (len(held), len(held))),
        strengths=_read_strengths(parent["strengths"]),
        **{name: stored[name] for name in _SOLVER},
    )


def write_covariance(parent: h5py.Group, covariance: Covariance) -> None:
    probe = covariance.probe if covariance.probe.any() else None
    write_arrays(parent.create_group("covariance"), total=covariance.total, probe=probe)


def read_covariance(parent: h5py.Group, size: int) -> Covariance:
    total = read_array(parent["covariance"], "total", (size, size))
    probe = read_optional(parent["covariance"], "probe", (size, size))
    return Covariance(total, np.zeros_like(total) if probe is None else probe)


def write_view(group: h5py.Group, view: View) -> None:
    frame = view.frame
    write_attributes(group, origin=frame.origin, pitch=frame.pitch, blemishes=frame.blemishes)
    maps = {name: getattr(frame, name) for name in _MAPS}
    write_arrays(group, compress=True, values=frame.values, **maps)
    detector = {name: float(getattr(view.detector, name)) for name in _DETECTOR}
    fitting = {"free": view.free, "seeks_background": view.seeks_background}
    write_attributes(group.create_group("detector"), **detector, **fitting)
    write_attributes(group.create_group("noise"), **{n: getattr(view.noise, n) for n in _NOISE})


def read_view(group: h5py.Group) -> View:
    grid, detector, noise = map(read_attributes, (group, group["detector"], group["noise"]))
    values = read_array(group, "values")
    frame = Frame(
        values,
        origin=grid["origin"],
        pitch=grid["pitch"],
        blemishes=grid["blemishes"],
        **{name: read_optional(group, name, values.shape) for name in _MAPS},
    )
    return View(
        frame,
        Detector(**{name: detector[name] for name in _DETECTOR}),
        Noise(**{name: noise[name] for name in _NOISE}),
        free=detector["free"],
        seeks_background=detector["seeks_background"],
    )


def _parts(layout: Layout) -> dict[str, np.ndarray]:
    """The places of each stored array, in its shape, and in the order of the covariance."""
    gaussians = layout.basis.shape[0]
    return {
        "coefficients": layout.coefficients.reshape(layout.basis.shape),
        "probe_beta": layout.probe_beta.reshape(gaussians, len(layout.probe_orders) - 1),
        "probe_profile": layout.probe_profile,
        "detector": layout.detector,
    }


def _write_parameters(group: h5py.Group, estimate: Estimate) -> None:
    write_attributes(group, scale=estimate.scale)
    arrays = {name: estimate.vector[places] for name, places in _parts(estimate.layout).items()}
    write_arrays(group, compress=False, **arrays)


def _read_vector(group: h5py.Group, layout: Layout) -> np.ndarray:
    parts = _parts(layout).items()
    return np.concatenate([read_array(group, name, at.shape).ravel() for name, at in parts])


def _read_penalty(solver: h5py.Group, size: int) -> sparse.csr_array:
    parts = tuple(read_array(solver, f"penalty_{name}") for name in ("data", "indices", "indptr"))
    penalty = sparse.csr_array(parts, shape=(size, size))
    penalty.check_format()
    return penalty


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
