"""A call's keywords, checked and sorted, and how they turn data into a view to be fitted."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any

from vmijax._api.camera import Camera
from vmijax._data.flaws import Flaws
from vmijax._data.frame import Frame
from vmijax._data.probe import KnownProbe, UnknownProbe
from vmijax._data.view import View
from vmijax._errors import InputError
from vmijax._first_look.first_view import first_view
from vmijax._model.detection import GEOMETRIES
from vmijax._model.harmonics import Harmonics
from vmijax._options.regularisers import as_of_now
from vmijax._options.settings import Settings, check_number
from vmijax._results.calibration import Calibration


@dataclass(frozen=True, eq=False)
class Request:
    settings: Settings
    sample: Camera
    probe: Camera
    angles: tuple[float, float]
    """omega and alpha."""
    calibration: Calibration | None

    @classmethod
    def of(cls, keywords: dict[str, Any], angles: tuple[float, float] = (0.0, 0.0)) -> "Request":
        names = {field.name for field in fields(Settings)}
        keywords = keywords | {"regulariser": as_of_now(keywords["regulariser"])}
        settings = Settings(**{name: value for name, value in keywords.items() if name in names})
        # The probe image takes the sample's options, unless it has its own.
        own = {
            name: keywords[f"probe_{name}"]
            for name in ("centre", "axis", "background", "variance")
            if keywords.get(f"probe_{name}") is not None
        }
        sample, probe = Camera.of(keywords), Camera.of(keywords | {"variance": None} | own)
        if settings.likelihood == "poisson" and not (sample.variance is probe.variance is None):
            raise InputError(
                "The Poisson likelihood has its own variance. Leave out one or the other."
            )
        calibration = keywords["calibration"]
        if not isinstance(calibration, Calibration | None):
            check_number("calibration", calibration, 0, math.inf)
            calibration = Calibration(calibration)
        return cls(settings, sample, probe, angles, calibration)

    def sample_view(self, frame: Frame, probe: View | KnownProbe | UnknownProbe | None) -> View:
        skewed = Harmonics.of((0,), (0, 1 + self.settings.probe_odd, 2), *self.angles)
        symmetric = not (skewed.sines and (self.settings.odd or skewed.odd))
        # A probe off the axis can make a ring's image flat up to its edge, just as a rim does.
        witness = probe.frame.flaws if isinstance(probe, View) else Flaws()
        flat = self.angles[0] % 180 != 0
        placement = self.sample.placement
        return first_view(frame, placement, self.settings, symmetric, witness if flat else None)

    def probe_of(self, data: Any) -> View | KnownProbe | UnknownProbe | None:
        if data is None or isinstance(data, KnownProbe | UnknownProbe):
            return data
        with about("The probe image"):
            return first_view(self.probe.frame(data), self.probe.placement, self.settings, True)


@contextlib.contextmanager
def about(subject: str) -> Iterator[None]:
    """Say which input a refusal is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from None


def probe_angles(
    geometry: str | None, omega: float | None, alpha: float | None
) -> tuple[float, float] | None:
    """(omega, alpha), or None if neither they nor a geometry were given."""
    if geometry is not None:
        if omega is not None or alpha is not None:
            raise InputError("Both a geometry and angles were given. Give one or the other.")
        if geometry not in GEOMETRIES:
            raise InputError(
                f"geometry is {geometry!r}; choose from {', '.join(GEOMETRIES)}, or give omega "
                "and alpha."
            )
        return GEOMETRIES[geometry]
    if omega is None and alpha is None:
        return None
    if omega is None or (alpha is None and omega % 180):
        raise InputError("The probe's axis needs both omega and alpha, in degrees.")
    check_number("omega", omega, -360, 360)
    check_number("alpha", alpha, -360, 360)
    return float(omega), float(alpha or 0.0)
