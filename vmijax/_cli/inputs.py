"""From the parsed options to the arrays and keywords of the Python calls."""

import contextlib
import glob
import inspect
import os
import re
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import optax

from vmijax._api.fit import Fit, Probe
from vmijax._api.load import load
from vmijax._api.scan_input import is_scan
from vmijax._errors import InputError, about
from vmijax._io.delays import read_delays
from vmijax._io.names import sort_naturally
from vmijax._io.own_files import result_kind
from vmijax._io.read import read
from vmijax._io.series import Series
from vmijax._io.summing import sum_frames
from vmijax._options.regularisers import NAMED, Regulariser
from vmijax._options.settings import check_number
from vmijax._results.calibration import Calibration
from vmijax._sources import Hits, absolute, reading

_RAW = ("shape", "dtype", "offset")


def matches(pattern: str) -> list[str]:
    """Windows shells pass a pattern on. Its files come in the order of their numbers."""
    if os.path.lexists(absolute(pattern)) or not re.search(r"[*?[]", pattern):
        return [pattern]
    # Brackets are more often part of a name than a set of characters.
    for form in (pattern.replace("[", "[[]"), pattern):
        if found := glob.glob(os.path.expanduser(form)):  # noqa: PTH111, PTH207
            return sort_naturally(found)
    raise InputError(f"{pattern}: no such file, and none matches. Check the name and the folder.")


def input_files(arguments: Namespace) -> list[str | Path]:
    probe = matches(arguments.probe) if "probe" in arguments else []
    return [*arguments.files, *probe, *(v for v in vars(arguments).values() if isinstance(v, Path))]


def options_for(call: Callable[..., Any], arguments: Namespace) -> dict[str, Any]:
    """The options that were given and are named like a keyword of `call`."""
    parameters = inspect.signature(call).parameters.values()
    names = {parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY}
    return {name: value for name, value in vars(arguments).items() if name in names}


def fit_keywords(call: Callable[..., Any], arguments: Namespace) -> dict[str, Any]:
    keywords = options_for(call, arguments) | {"calibration": _calibration(arguments)}
    if "regulariser" in keywords:
        keywords["regulariser"] = _regulariser(arguments.regulariser)
    if "optimiser" in keywords:
        keywords["optimiser"] = _optimiser(*arguments.optimiser)
    if isinstance(keywords.get("delays"), Path):
        keywords["delays"] = read_delays(arguments.delays, _in_order(arguments))
    return {
        name: _read_map(value, arguments) if isinstance(value, Path) else value
        for name, value in keywords.items()
    }


def read_data(arguments: Namespace) -> Any:
    """One file's image, stack or hits; the sum of all; or a series with a frame from each file."""
    paths, options = arguments.files, options_for(read, arguments)
    meant_as_scan = "delays" in arguments or "scheduler" in arguments
    if "geometries" in arguments:
        return _read_geometries(arguments)
    if "sum" in arguments and meant_as_scan:
        raise InputError("--sum makes one image, but --delays and --scheduler are for a scan.")
    for path in paths:  # a scan marks a damaged file and goes on, but a missing one is a slip
        with reading(path):
            absolute(path).stat()
    if len(paths) == 1 and result_kind(paths[0]):
        raise InputError(
            f"{paths[0]} is a vmijax result, not an image. Open it with vmijax.load in Python."
        )
    if "sum" in arguments:
        return sum_frames(paths, **options)
    if len(paths) > 1:
        return Series(_in_order(arguments), **options)
    data = read(paths[0], **options)
    return Series(paths, **options) if meant_as_scan and not is_scan(data) else data


def _in_order(arguments: Namespace) -> list[str]:
    return sort_naturally(arguments.files) if "sort" in arguments else list(arguments.files)


def _read_geometries(arguments: Namespace) -> dict[Any, Any]:
    paths, geometries = arguments.files, arguments.geometries
    for name in {"delays", "scheduler", "sort"}.intersection(vars(arguments)):
        raise InputError(f"--geometries makes the images one sample, but --{name} is for a scan.")
    if len(set(geometries)) != len(paths) or len(geometries) != len(paths):
        raise InputError(
            f"There are {len(paths)} images, but --geometries names {len(set(geometries))} "
            "different ones. Give one image for each geometry, in the same order."
        )
    alone = {name: value for name, value in vars(arguments).items() if name != "geometries"}
    images = (read_data(Namespace(**alone | {"files": [path]})) for path in paths)
    return dict(zip(geometries, images, strict=True))


def read_probe(arguments: Namespace) -> Any:
    """A saved probe, or the probe's image or hits."""
    paths, dataset = matches(arguments.probe), vars(arguments).get("probe_dataset")
    path, summed = paths[0], "sum" in arguments or "sum_probe" in arguments
    if len(paths) > 1 and not summed:
        raise InputError(
            f"{arguments.probe} matches {len(paths)} files, but one probe serves all. "
            "Name one, or add them up with --sum-probe."
        )
    if len(paths) == 1 and result_kind(path):
        if dataset:
            raise InputError(f"{path} is a vmijax result. Leave out --probe-dataset.")
        saved: Fit | Probe = load(path)
        with about(path):
            return saved if isinstance(saved, Probe) else saved.probe

    def probe(**options: Any) -> Any:
        return sum_frames(paths, **options) if summed else read(path, **options)

    options = options_for(read, arguments)
    if options.get("hits") is not False:
        # An image that needs no options may stand beside raw files or hit lists that do.
        with contextlib.suppress(InputError):
            image = read(path, dataset=dataset)
            if isinstance(image, np.ndarray) or not (
                isinstance(image, Hits) or "frame_axis" in options
            ):
                return probe(dataset=dataset) if summed else image
    if dataset:
        options["dataset"] = dataset
    elif "dataset" in options and _real(path) in map(_real, arguments.files):
        raise InputError(f"{path} holds both images. Name the probe's with --probe-dataset.")
    if "delay_column" in options:
        options["delay_column"] = "none"
    return probe(**options)


def _real(path: str) -> Path:
    return absolute(path).resolve()


def _read_map(path: Path, arguments: Namespace) -> np.ndarray:
    """A mask, gain, background or variance, which may be raw like the image."""
    try:
        pixels = read(path)
    except InputError:
        if not (raw := {n: value for n, value in vars(arguments).items() if n in _RAW}):
            raise
        pixels = read(path, **raw)
    if not isinstance(pixels, np.ndarray):
        raise InputError(
            f"{path} is a stack or a hit list. Give one image, a value for each pixel."
        )
    return pixels


def _calibration(arguments: Namespace) -> Calibration | None:
    unit = {"unit": arguments.energy_unit} if "energy_unit" in arguments else {}
    if "calibration" in arguments and "known_line" in arguments:
        raise InputError("--calibration and --known-line both set the energy scale. Give one.")
    if "calibration" in arguments:
        return Calibration(arguments.calibration, **unit)
    if "known_line" in arguments:
        return Calibration.from_line(*arguments.known_line, **unit)
    if unit:
        raise InputError("--energy-unit needs an energy scale. Add --calibration or --known-line.")
    return None


def _regulariser(terms: list[tuple[str, float | None]]) -> Regulariser | str:
    if terms in ([("auto", None)], [("none", None)]):
        return terms[0][0]
    parts = []
    for name, strength in terms:
        if (make := NAMED.get(name.replace("_", "-"))) is None:
            raise InputError(
                f"--regulariser cannot add {name!r}. Choose from {', '.join(NAMED)}; or give auto "
                "or none, alone."
            )
        parts.append(make() if strength is None else strength * make())
    return sum(parts[1:], parts[0])


def _optimiser(name: str, rate: float | None) -> optax.GradientTransformation:
    check_number("The optimiser's rate", rate, 1e-12, 1e12)
    make = getattr(optax, name, None)
    if inspect.isfunction(make) and "learning_rate" in inspect.signature(make).parameters:
        with contextlib.suppress(TypeError):  # it needs a rate, or more than one
            return make() if rate is None else make(learning_rate=rate)
    raise InputError(
        f"--optimiser cannot make {name!r}. Give one of optax's optimisers, with its learning rate "
        "if it needs one, such as lbfgs or adam:0.05."
    )
