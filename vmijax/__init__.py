"""Invert velocity map images, with a non-uniform detection function, in JAX."""

import importlib as _importlib
import typing as _typing

from vmijax import polar, regularisers, simulate
from vmijax._api.calls import align, invert
from vmijax._api.fit import Fit, Probe
from vmijax._api.load import load
from vmijax._api.scan import Scan
from vmijax._errors import FitWarning, InputError
from vmijax._io.read import read
from vmijax._model.basis import Basis
from vmijax._model.detection import Detection
from vmijax._model.parameters import Parameters
from vmijax._model.projection import project
from vmijax._results.calibration import Calibration
from vmijax._sources import Hits, Stack
from vmijax._version import __version__

if _typing.TYPE_CHECKING:
    from vmijax import plots
else:

    def __getattr__(name: str) -> object:
        """Import `plots` on first use, since matplotlib is slow to load."""
        if name == "plots":
            return _importlib.import_module("vmijax.plots")
        raise AttributeError(f"module 'vmijax' has no attribute {name!r}")


__all__ = [
    "Basis",
    "Calibration",
    "Detection",
    "Fit",
    "FitWarning",
    "Hits",
    "InputError",
    "Parameters",
    "Probe",
    "Scan",
    "Stack",
    "__version__",
    "align",
    "invert",
    "load",
    "plots",
    "polar",
    "project",
    "read",
    "regularisers",
    "simulate",
]
