"""The groups that say how a result was fitted, which fits, probes and scans share.

The file's layout must outlive the classes that it is read into. Stored files in the tests check it.
"""

from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from vmijax._data.probe import KnownProbe
from vmijax._io.result_file import (
    read_array,
    read_attributes,
    read_keys,
    read_optional,
    write_arrays,
    write_attributes,
    write_keys,
)
from vmijax._model.basis import Basis
from vmijax._model.layout import Arrangement, Layout
from vmijax._model.probing import Probing
from vmijax._model.recoil import Measured
from vmijax._options.own_code import NO_OPTIMISER, Missing
from vmijax._options.regularisers import NAMED, Regulariser, Summand, terms_of
from vmijax._options.settings import Settings
from vmijax._results.calibration import Calibration

_SETTINGS = (
    "odd",
    "method",
    "positivity",
    "likelihood",
    "keep_blemishes",
    "efficiency",
    "joint",
    "probe_odd",
)
_LEFT_TO_THE_DATA = ("l_max", "r_max", "k_max", "sigma", "probe_l_max", "probe_smoothness")
_OPTIONAL_SETTINGS = (*_LEFT_TO_THE_DATA, "max_steps", "cutoff", "distortion", "plain")
_BASIS = ("r_max", "k_max", "l_max", "sigma", "odd")
_STEPWISE = {"stepwise": True}


def write_settings(parent: h5py.Group, settings: Settings) -> None:
    group = parent.create_group("settings")
    write_keys(group, settings, _SETTINGS + _OPTIONAL_SETTINGS)
    write_attributes(
        group,
        optimiser=None if settings.optimiser is None else "custom",
        recoil="auto" if settings.fits_recoil else None,
    )
    if (recoil := settings.given_recoil).channels:
        write_arrays(group, recoil=np.c_[recoil.channels, np.sqrt(recoil.squares)])
    write_arrays(group, measured_recoil=np.array(recoil.measured) if recoil.measured else None)
    if settings.regulariser != "auto":
        terms = group.create_group("regulariser")
        for index, term in enumerate(settings.terms):
            write_attributes(
                terms.create_group(str(index)),
                name=term.name,
                strength=term.strength,
                built_in=_built_in_name(term),
            )


def read_settings(parent: h5py.Group) -> Settings:
    """The user's own code is not stored, so it comes back as functions that refuse to run."""
    group = parent["settings"]
    optional = (*_OPTIONAL_SETTINGS, "recoil", "optimiser")
    values = read_keys(group, _SETTINGS, optional, version_1={"efficiency": "uniform"})
    values["plain"] = bool(values["plain"])
    if "recoil" in group:
        values["recoil"] = {(low, high): angle for low, high, angle in read_array(group, "recoil")}
    values["recoil"] = _read_measured(group) or values["recoil"]
    if values["optimiser"]:
        values["optimiser"] = NO_OPTIMISER
    if "regulariser" in group:
        terms = [_regulariser(read_attributes(term)) for term in numbered(group["regulariser"])]
        values["regulariser"] = sum(terms) if terms else None
    return Settings(**values)


def _read_measured(group: h5py.Group) -> Measured:
    stored = "measured_recoil" in group
    return Measured(read_array(group, "measured_recoil").tolist() if stored else ())


def numbered(group: h5py.Group) -> list[h5py.Group]:
    """The members 0, 1, 2, ... in order."""
    return [group[str(index)] for index in range(len(group))]


def _built_in_name(term: Summand) -> str | None:
    return next((name for name in NAMED if terms_of(name)[0].function is term.function), None)


def _regulariser(stored: dict[str, Any]) -> Regulariser:
    if stored.get("built_in") in NAMED:
        regulariser = NAMED[stored["built_in"]]()
    else:
        regulariser = Regulariser(Missing(f"the regulariser {stored['name']!r}"), stored["name"])
    return stored["strength"] * regulariser if "strength" in stored else regulariser


def write_calibration(parent: h5py.Group, calibration: Calibration | None) -> None:
    if calibration is not None:
        group = parent.create_group("calibration")
        write_attributes(group, constant=float(calibration.constant), unit=calibration.unit)


def read_calibration(parent: h5py.Group) -> Calibration | None:
    if "calibration" not in parent:
        return None
    stored = read_attributes(parent["calibration"])
    return Calibration(stored["constant"], stored["unit"])


def write_layout(parent: h5py.Group, layout: Layout) -> None:
    write_keys(group := parent.create_group("model"), layout.basis, _BASIS)
    write_attributes(
        group,
        probe_orders=layout.probing.orders,
        omega=layout.probing.omega,
        alpha=layout.probing.alpha,
        has_probe_image=layout.has_probe_image,
        detector_names=layout.detector_names,
        stepwise=layout.probing.stepwise,
        further_angles=[(a.probing.omega, a.probing.alpha) for a in layout.arrangements if a.number]
        or None,
        recoil_channels=layout.recoil_channels or None,
    )
    measured = layout.probing.recoil
    write_arrays(group, measured_recoil=np.array(measured) if measured else None)


def read_layout(parent: h5py.Group) -> Layout:
    stored = read_attributes(parent["model"])
    orders = stored["probe_orders"]
    stepwise = read_keys(parent["model"], ["stepwise"], version_1=_STEPWISE)["stepwise"]
    angles = [(stored["omega"], stored["alpha"]), *stored.get("further_angles", ())]
    upright = Probing(orders, stepwise=stepwise, recoil=_read_measured(parent["model"]))
    arrangements = [
        Arrangement(replace(upright, omega=omega, alpha=alpha), number=number)
        for number, (omega, alpha) in enumerate(angles)
    ]
    if stored["has_probe_image"]:
        arrangements.append(Arrangement(upright, isotropic=True))
    return Layout(
        Basis(**read_keys(parent["model"], _BASIS)),
        tuple(arrangements),
        stored["detector_names"],
        tuple(map(tuple, stored.get("recoil_channels", ()))),
    )


def write_probe(parent: h5py.Group, probe: KnownProbe) -> None:
    group = parent.create_group("probe")
    write_attributes(group, orders=probe.orders, stepwise=probe._stepwise)
    write_arrays(group, recoil=probe.recoil if np.any(probe.recoil) else None)
    write_arrays(group, measured_recoil=np.array(probe._measured) if probe._measured else None)
    write_arrays(group, radii=probe.radii, beta=probe.beta, covariance=probe.covariance)


def read_probe(parent: h5py.Group) -> KnownProbe:
    group = parent["probe"]
    radii, orders = read_array(group, "radii"), read_attributes(group)["orders"]
    free = len(radii) * (len(orders) - 1)
    return KnownProbe(
        radii,
        orders,
        read_array(group, "beta", (len(radii), len(orders))),
        read_optional(group, "covariance", (free, free)),
        read_array(group, "recoil", radii.shape) if "recoil" in group else 0.0,
        read_keys(group, ["stepwise"], version_1=_STEPWISE)["stepwise"],
        _read_measured(group),
    )
