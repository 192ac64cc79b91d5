"""A scan's result file, which is also the checkpoint of a run. docs/scans.md has the layout."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import h5py
import numpy as np
from scipy import sparse

from vmijax._data.noise import Noise
from vmijax._errors import InputError
from vmijax._io import result_setup
from vmijax._io.result_estimate import read_efficiency, write_efficiency
from vmijax._io.result_file import (
    FilePath,
    create_result,
    open_result,
    read_array,
    read_attributes,
    read_keys,
    read_optional,
    write_arrays,
    write_attributes,
)
from vmijax._io.result_view import read_view, write_view
from vmijax._results.calibration import Calibration
from vmijax._scan.plan import FrameFit, Outcome, Plan

_COLUMNS = (
    "coefficients",
    "background",
    "background_variance",
    "flat",
    "misfit",
    "higher_orders",
    "converged",
    "steps",
    "saturated",
)
_NOISE = ("slope", "constant", "base", "unit")


@dataclass(eq=False)
class Fingerprint:
    """What a run must repeat in order to resume: a digest of each option, and of each frame."""

    options: dict[str, str]
    frames: np.ndarray


@dataclass(eq=False)
class ScanRecord:
    """`outcomes` are those of the first frames; a finished run has one for each source."""

    plan: Plan
    sources: Sequence[str]
    delays: np.ndarray | None
    calibration: Calibration | None
    fingerprint: Fingerprint | None = None
    outcomes: list[Outcome] = field(default_factory=list)


def write_scan(path: FilePath, record: ScanRecord) -> None:
    with create_result(path, "scan") as file:
        write_record(file, record)


def write_record(file: h5py.File, record: ScanRecord) -> None:
    _write_plan(file, record.plan)
    result_setup.write_calibration(file, record.calibration)
    frames = file.create_group("frames")
    _write_texts(frames, "sources", record.sources)
    _write_texts(frames, "reasons", [o if isinstance(o, str) else "" for o in record.outcomes])
    write_arrays(frames, delays=record.delays)
    _write_fits(file.create_group("fits"), [o for o in record.outcomes if not isinstance(o, str)])
    if record.fingerprint is not None:
        group = file.create_group("fingerprint")
        write_attributes(group, **record.fingerprint.options)
        write_arrays(group, frames=record.fingerprint.frames)


def read_scan(path: FilePath) -> ScanRecord:
    with open_result(path) as file:
        if (kind := read_attributes(file)["kind"]) != "scan":
            raise InputError(f"it holds a {kind}, not a scan. Choose another file.")
        plan, frames = _read_plan(file), file["frames"]
        sources, reasons = (frames[name].asstr()[()].tolist() for name in ("sources", "reasons"))
        fits, fingerprint = iter(_read_fits(file["fits"], plan, reasons.count(""))), None
        if "fingerprint" in file:
            group = file["fingerprint"]
            checksums = read_array(group, "frames", (len(sources),))
            fingerprint = Fingerprint(read_attributes(group), checksums)
        return ScanRecord(
            plan,
            sources,
            read_optional(frames, "delays", (len(sources),)),
            result_setup.read_calibration(file),
            fingerprint,
            [reason or next(fits) for reason in reasons],
        )


def _write_plan(file: h5py.File, plan: Plan) -> None:
    write_attributes(file, warnings=plan.warnings)
    result_setup.write_settings(file, plan.settings)
    result_setup.write_layout(file, plan.layout)
    if plan.probe is not None:
        result_setup.write_probe(file, plan.probe)
    write_view(file.create_group("mean_image"), plan.view)
    write_efficiency(file, plan.efficiency)
    shared = file.create_group("shared")
    write_arrays(shared, probe_moves=plan.probe_moves, unaligned=plan.unaligned)
    write_attributes(
        shared, noise=plan.shared_noise, cells=plan.in_cells, saturation=plan.saturation
    )
    write_arrays(
        shared, channels=np.array(plan.windows), detector_covariance=plan.detector_covariance
    )


def _read_plan(file: h5py.File) -> Plan:
    shared = file["shared"]
    stored = read_keys(shared, ["noise", "cells"], ["saturation"], version_1={"cells": False})
    layout, covariance = result_setup.read_layout(file), read_array(shared, "detector_covariance")
    lacking = len(layout.detector_names) - len(covariance)  # the background, before version 3
    return Plan(
        view=read_view(file["mean_image"]),
        layout=layout,
        probe=result_setup.read_probe(file) if "probe" in file else None,
        detector_covariance=np.pad(covariance, (0, lacking)),
        shared_noise=stored["noise"],
        settings=result_setup.read_settings(file),
        windows=tuple((low, high) for low, high in read_array(shared, "channels").tolist()),
        warnings=read_attributes(file)["warnings"],
        in_cells=stored["cells"],
        saturation=stored["saturation"],
        efficiency=read_efficiency(file),
        probe_moves=read_optional(shared, "probe_moves"),
        unaligned=read_optional(shared, "unaligned"),
    )


def _write_texts(group: h5py.Group, name: str, texts: Sequence[str]) -> None:
    """A dataset, since an attribute cannot hold thousands."""
    encoded = [text.encode(errors="replace").replace(b"\0", b"?") for text in texts]
    group.create_dataset(name, (len(encoded),), h5py.string_dtype(), encoded)


def _write_fits(group: h5py.Group, fits: Sequence[FrameFit]) -> None:
    alone = [fit for fit in fits if fit.penalty is not None]
    penalties = [fit.penalty for fit in fits if fit.penalty is not None]
    write_arrays(
        group,
        compress=False,
        **{name: np.array([getattr(fit, name) for fit in fits]) for name in _COLUMNS},
        **{f"noise_{name}": np.array([getattr(f.noise, name) for f in fits]) for name in _NOISE},
        poisson=np.array([fit.noise.likelihood == "poisson" for fit in fits]),
        batched=np.array([fit.penalty is None for fit in fits]),
        covariances=np.array([fit.covariances for fit in alone]),
    )
    _write_ragged(group, "restraint", [f.restraint for f in alone if f.restraint is not None])
    write_arrays(group, linear=np.array([f.linear for f in alone if f.linear is not None]))
    _write_ragged(group, "holes", [fit.holes for fit in alone])
    _write_ragged(group, "penalty_rows", [penalty.row for penalty in penalties])
    _write_ragged(group, "penalty_columns", [penalty.col for penalty in penalties])
    _write_ragged(group, "penalty_values", [penalty.data for penalty in penalties])


def _read_fits(group: h5py.Group, plan: Plan, count: int) -> list[FrameFit]:
    absent = {"saturated"}.difference(group) if group.file.attrs["format_version"] == 1 else ()
    columns = {name: read_array(group, name) for name in _COLUMNS if name not in absent}
    noise = [read_array(group, f"noise_{name}", (count,)).tolist() for name in _NOISE]
    likelihoods = np.where(read_array(group, "poisson", (count,)), "poisson", "gaussian").tolist()
    noises = (Noise(*parameters) for parameters in zip(likelihoods, *noise, strict=True))
    floor = plan.view.noise.local_floor
    fits = [
        FrameFit(noise=replace(each, local_floor=floor), **dict(zip(columns, row, strict=True)))
        for each, row in zip(noises, zip(*columns.values(), strict=True), strict=True)
    ]
    batched, size = read_array(group, "batched", (count,)), len(plan.layout.places("coefficients"))
    alone = [fit for fit, together in zip(fits, batched, strict=True) if not together]
    names = ("holes", "penalty_rows", "penalty_columns", "penalty_values")
    for fit, covariances, holes, rows, across, values in zip(
        alone,
        read_array(group, "covariances"),
        *(_read_ragged(group, name) for name in names),
        strict=True,
    ):
        fit.covariances, fit.holes = covariances, holes
        fit.penalty = sparse.coo_array((values, (rows, across)), shape=(size, size))
    if "restraint" in group:
        for fit, restraint in zip(alone, _read_ragged(group, "restraint"), strict=False):
            fit.restraint = restraint
    if "linear" in group:
        for fit, linear in zip(alone, read_array(group, "linear"), strict=False):
            fit.linear = linear
    return fits


def _write_ragged(group: h5py.Group, name: str, rows: Sequence[np.ndarray]) -> None:
    joined = np.concatenate(rows) if rows else np.zeros(0)
    lengths = np.array([len(row) for row in rows], dtype=int)
    write_arrays(group, compress=False, **{name: joined, f"{name}_lengths": lengths})


def _read_ragged(group: h5py.Group, name: str) -> list[np.ndarray]:
    lengths = read_array(group, f"{name}_lengths")
    return np.split(read_array(group, name, (lengths.sum(),)), np.cumsum(lengths))[:-1]
