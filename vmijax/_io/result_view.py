"""The group that holds one image, with its maps, its detector and its noise."""

import h5py

from vmijax._data.flaws import Flaws
from vmijax._data.frame import Frame
from vmijax._data.noise import Noise
from vmijax._data.view import View
from vmijax._io.result_file import (
    read_array,
    read_attributes,
    read_keys,
    read_optional,
    write_arrays,
    write_attributes,
    write_keys,
)
from vmijax._model.detector import Detector

_MAPS = ("gain", "background", "variance", "background_variance")
_DETECTOR = ("row", "column", "axis", "stretch", "shear", "background")
_NOISE = ("likelihood", "slope", "constant", "base", "unit", "spot", "local_floor")
_FLAWS = ("saturated", "rows", "columns", "blemishes", "spot_counts")
_OPTIONAL_FLAWS = ("rim", "saturation", "spot")
_NOT_SOUGHT = {"saturated": 0, "rows": (), "columns": (), "spot_counts": 0.0}


def write_view(group: h5py.Group, view: View) -> None:
    frame = view.frame
    write_attributes(group, origin=frame.origin, pitch=frame.pitch)
    write_keys(group, frame.flaws, _FLAWS + _OPTIONAL_FLAWS)
    maps = {name: getattr(frame, name) for name in _MAPS}
    write_arrays(group, compress=True, values=frame.values, **maps)
    detector = {name: float(getattr(view.detector, name)) for name in _DETECTOR}
    detector |= {f"further_{name}": float(value) for name, value in view.detector.further.items()}
    fitting = {"free": view.free, "seeks_background": view.seeks_background}
    write_attributes(group.create_group("detector"), **detector, **fitting)
    write_keys(group.create_group("noise"), view.noise, _NOISE)


def read_view(group: h5py.Group) -> View:
    grid, detector = map(read_attributes, (group, group["detector"]))
    values = read_array(group, "values")
    frame = Frame(
        values,
        origin=grid["origin"],
        pitch=grid["pitch"],
        flaws=Flaws(**read_keys(group, _FLAWS, _OPTIONAL_FLAWS, version_1=_NOT_SOUGHT)),
        **{name: read_optional(group, name, values.shape) for name in _MAPS},
    )
    further = {n.removeprefix("further_"): v for n, v in detector.items() if "further_" in n}
    return View(
        frame,
        Detector(**{name: detector[name] for name in _DETECTOR}, further=further),
        Noise(**read_keys(group["noise"], _NOISE, (), {"spot": 0.0}, {"local_floor": False})),
        free=detector["free"],
        seeks_background=detector["seeks_background"],
    )
