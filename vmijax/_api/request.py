"""A call's keywords, checked and sorted, and how they turn data into a view to be fitted."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from vmijax._api.camera import Camera
from vmijax._api.hit_grid import HitGrid
from vmijax._data.frame import Frame
from vmijax._data.probe import KnownProbe, UnknownProbe
from vmijax._data.view import View
from vmijax._errors import InputError, about
from vmijax._first_look.first_view import Exposure, first_views
from vmijax._fitting.preparation import Angles
from vmijax._model.basis import Basis
from vmijax._model.detection import GEOMETRIES
from vmijax._model.harmonics import Harmonics
from vmijax._options.regularisers import as_of_now
from vmijax._options.settings import Settings, check_number
from vmijax._results.calibration import Calibration

PROBE_IMAGE = "The probe image"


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
        keywords |= _of_the_basis(keywords) | _plainly(keywords)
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
        return cls(settings, sample, probe, angles, as_calibration(keywords["calibration"]))

    def views(
        self, samples: Sequence[tuple[Frame, Angles, str]], probe: Any, grid: HitGrid | None = None
    ) -> tuple[list[tuple[View, Angles]], View | KnownProbe | UnknownProbe | None]:
        """Of each sample's frame, given with its angles and its name, and of any probe image.

        A probe that is a list of hits is counted on the `grid`, if there is one.
        """
        exposures = []
        for frame, angles, name in samples:
            skewed = Harmonics.of((0,), (0, 1 + self.settings.probe_odd, 2), *angles)
            symmetric = not (skewed.sines and (self.settings.odd or skewed.odd))
            cylindrical = angles[0] % 180 == 0
            exposures.append(Exposure(frame, self.sample.placement, name, symmetric, cylindrical))
        if is_image := not isinstance(probe, KnownProbe | UnknownProbe | None):
            with about(PROBE_IMAGE):
                frame = self.probe.frame(probe, grid)
            exposures.insert(0, Exposure(frame, self.probe.placement, PROBE_IMAGE))
        views = first_views(exposures, self.settings)
        probe = views.pop(0) if is_image else probe
        return [(view, each[1]) for view, each in zip(views, samples, strict=True)], probe


def as_calibration(calibration: Any) -> Calibration | None:
    if isinstance(calibration, Calibration | None):
        return calibration
    check_number("calibration", calibration, 0, math.inf)
    return Calibration(calibration)


def _of_the_basis(keywords: dict[str, Any]) -> dict[str, Any]:
    if (basis := keywords["basis"]) is None:
        return {}
    if not isinstance(basis, Basis):
        raise InputError(f"basis is {basis!r}; give a vmijax.Basis, or leave it out.")
    own = {field.name: getattr(basis, field.name) for field in fields(basis)}
    for name in (name for name in own if keywords[name] not in (None, False, own[name])):
        raise InputError(f"{name} is not that of the basis. Give one or the other.")
    return own


def _plainly(keywords: dict[str, Any]) -> dict[str, Any]:
    """Nothing is left out or taken off, unless the user gave it."""
    if not keywords["plain"]:
        return {}
    sought = {
        name: None for name in ("rim", "saturation", "spot") if isinstance(keywords[name], str)
    }
    background = 0.0 if keywords["background"] is None else keywords["background"]
    return sought | {"background": background, "keep_blemishes": True, "efficiency": "uniform"}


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
