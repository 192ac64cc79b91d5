"""The group that holds one image, with its maps, its detector and its noise."""

from dataclasses import asdict, fields

import h5py

from vmijax._data.flaws import Flaws
from vmijax._data.frame import Frame
from vmijax._data.noise import Noise
from vmijax._data.view import View
from vmijax._io.result_file import (
    read_array,
    read_attributes,
    read_optional,
    write_arrays,
    write_attributes,
)
from vmijax._model.detector import Detector

_MAPS = ("gain", "background", "variance")
_DETECTOR = ("row", "column", "axis", "stretch", "shear", "background")
_NOISE = ("likelihood", "slope", "constant", "base", "unit", "spot")


def write_view(group: h5py.Group, view: View) -> None:
    frame = view.frame
    write_attributes(group, origin=frame.origin, pitch=frame.pitch, **asdict(frame.flaws))
    maps = {name: getattr(frame, name) for name in _MAPS}
    write_arrays(group, compress=True, values=frame.values, **maps)
    detector = {name: float(getattr(view.detector, name)) for name in _DETECTOR}
    detector |= {f"further_{name}": float(value) for name, value in view.detector.further.items()}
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
        flaws=Flaws(**{f.name: grid[f.name] for f in fields(Flaws) if f.name in grid}),
        **{name: read_optional(group, name, values.shape) for name in _MAPS},
    )
    further = {n.removeprefix("further_"): v for n, v in detector.items() if "further_" in n}
    return View(
        frame,
        Detector(**{name: detector[name] for name in _DETECTOR}, further=further),
        Noise(**{name: noise[name] for name in _NOISE if name in noise}),
        free=detector["free"],
        seeks_background=detector["seeks_background"],
    )
