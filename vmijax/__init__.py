"""Invert velocity map images, with a non-uniform detection function, in JAX."""

from vmijax._errors import FitWarning, InputError
from vmijax._model.basis import Basis
from vmijax._model.detection import Detection
from vmijax._model.projection import project
from vmijax._version import __version__

__all__ = ["Basis", "Detection", "FitWarning", "InputError", "__version__", "project"]
