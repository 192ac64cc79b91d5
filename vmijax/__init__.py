"""Invert velocity map images, with a non-uniform detection function, in JAX."""

from vmijax import polar, regularisers, simulate
from vmijax._api.calls import align, invert
from vmijax._api.fit import Fit, Probe
from vmijax._errors import FitWarning, InputError
from vmijax._io.read import read
from vmijax._model.basis import Basis
from vmijax._model.detection import Detection
from vmijax._model.parameters import Parameters
from vmijax._model.projection import project
from vmijax._results.calibration import Calibration
from vmijax._sources import Hits, Stack
from vmijax._version import __version__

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
    "Stack",
    "__version__",
    "align",
    "invert",
    "polar",
    "project",
    "read",
    "regularisers",
    "simulate",
]
