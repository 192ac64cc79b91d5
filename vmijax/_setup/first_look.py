"""A frame's first view: what the user said of the detector, and first estimates of the rest."""

from dataclasses import dataclass, replace

import numpy as np

from vmijax._data.frame import Frame
from vmijax._data.view import View
from vmijax._errors import InputError
from vmijax._model.detector import Detector
from vmijax._options.settings import Settings
from vmijax._setup.scatter import choose_noise
from vmijax._setup.survey import with_background_if_seen
from vmijax._setup.symmetry import find_blemishes, find_centre, find_mirror_line

_FEWEST_LIT = 20


@dataclass(frozen=True)
class Placement:
    """What is known of the detector. "auto" is to be fitted; so is a centre of None."""

    centre: tuple[float, float] | None = None
    axis: float | str = 0.0
    ellipse: tuple[float, float] | str | None = None
    background: float | str | None = None
    """None fits a flat level only if one is seen outside the signal."""
    inner_radius: float | None = None
    outer_radius: float | None = None


def first_view(frame: Frame, placement: Placement, settings: Settings, symmetric: bool) -> View:
    """`symmetric` says that the image has a mirror line or a centre of inversion."""
    require_signal(frame)
    centre, free = placement.centre, []
    if centre is None:
        centre, free = find_centre(frame), ["row", "column"]
    detector = Detector(*centre, axis=0.0 if isinstance(placement.axis, str) else placement.axis)
    if placement.ellipse == "auto":
        free += ["stretch", "shear"]
    elif isinstance(placement.ellipse, tuple):
        detector = detector.with_ellipse(*placement.ellipse)

    if placement.inner_radius or placement.outer_radius:
        radius = np.hypot(*detector.coordinates(*frame.grid))
        inner, outer = placement.inner_radius or 0.0, placement.outer_radius or np.inf
        frame = frame.without((radius < inner) | (radius > outer))
        require_signal(frame)
    view = View(frame, detector, choose_noise(frame, settings.likelihood))
    if placement.axis == "auto":
        view, free = (
            replace(view, detector=replace(detector, axis=find_mirror_line(view))),
            [*free, "axis"],
        )
    if symmetric and not settings.keep_blemishes and (blemishes := find_blemishes(view)).any():
        frame = replace(frame.without(blemishes), blemishes=int(blemishes.sum()))
        require_signal(frame)
        view = replace(view, frame=frame, noise=choose_noise(frame, settings.likelihood))

    background = placement.background
    if background is None or isinstance(background, str):
        free += ["background"] * (background == "auto")
        return with_background_if_seen(replace(view, free=tuple(free), seeks_background=True))
    return replace(view, detector=replace(view.detector, background=background), free=tuple(free))


def require_signal(frame: Frame) -> None:
    values = frame.values[frame.used]
    lit = np.count_nonzero(values != np.median(values)) if len(values) else 0
    if lit < _FEWEST_LIT:
        cause = (
            f"only {lit} of its pixels differ from the rest" if len(values) else "no pixel is left"
        )
        raise InputError(
            f"The image is blank: {cause}. Check the file and the mask, or add more shots."
        )
