"""The objects that users get back: the numbers, and the means to show and keep them."""

import copy

from vmijax._errors import InputError
from vmijax._inference.probe import KnownProbe
from vmijax._results.calibration import Calibration
from vmijax._results.uncertainty import UncertainAnalysis


class Probe(KnownProbe):
    """A fitted detection function with its uncertainty, to pass to `align` as its `probe`."""


class Fit(UncertainAnalysis):
    """One fitted image; made by `invert`, `align` and `load`.

    Lengths are in pixels, angles in degrees, and each `_err` is one standard deviation.
    """

    @property
    def probe(self) -> Probe:
        """The detection function with its uncertainty, to use with other images."""
        known = self._known_probe
        if known is None:
            raise InputError("This fit has uniform detection, and so no probe. Use align.")
        return Probe(known.radii, known.orders, known.beta, known.covariance)

    def calibrated(self, calibration: Calibration) -> "Fit":
        """The same fit with an energy scale."""
        other = copy.copy(self)
        other.calibration = calibration
        vars(other).pop("_spectrum", None)
        return other
