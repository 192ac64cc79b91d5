"""A frame's first view: what the user said of the detector, and first estimates of the rest."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from vmijax._data.flaws import Flaws
from vmijax._data.frame import Frame
from vmijax._data.view import View
from vmijax._errors import InputError
from vmijax._first_look.blemishes import find_blemishes, find_spot, spot_counts
from vmijax._first_look.blocks import Blocks
from vmijax._first_look.camera_faults import find_bad_lines, find_saturation, near_saturation
from vmijax._first_look.centre import find_centre, is_better_centre
from vmijax._first_look.extent import find_extent, with_background_if_seen
from vmijax._first_look.mirror_line import find_tilt
from vmijax._first_look.rim import Outline, Rim, find_rim
from vmijax._first_look.scatter import cautious_noise, choose_noise
from vmijax._model.detector import Detector
from vmijax._options.settings import Settings

_FEWEST_LIT = 20
_WIDEST_SPOT = 0.1
"""Of the signal's radius: ions within it have under a hundredth of the highest energy."""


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
    rim: tuple[float, float, float] | str | None = "auto"
    saturation: float | str | None = "auto"
    spot: float | str | None = "auto"


def first_view(
    frame: Frame,
    placement: Placement,
    settings: Settings,
    symmetric: bool,
    witness: Flaws | None = None,
) -> View:
    """`symmetric` says that the image has a mirror line or a centre of inversion.

    With a `witness`, an edge about the rings' own centre is a rim only if that has it too.
    """
    require_signal(frame)
    clipped, frame = frame, without_saturation(frame, placement, settings)
    noise = choose_noise(frame, settings.likelihood)
    # Clipped pixels still show where the rings lie, so they go only once the centre is found.
    search = _Search(clipped, Blocks.of(clipped, cautious := cautious_noise(frame, noise)))
    if not settings.keep_blemishes:
        rows, columns = find_bad_lines(search.blocks)
        found = [tuple(np.flatnonzero(lines).tolist()) for lines in (rows, columns)]
        search.leave_out(rows[:, None] | columns, rows=found[0], columns=found[1])
        if any(found) and not noise.unit:  # bright lines pass for noise
            sound = search.frame.without(~frame.used)
            noise = choose_noise(sound, settings.likelihood)
            search.blocks = Blocks.of(search.frame, cautious := cautious_noise(sound, noise))
    centre = _rim_and_centre(search, placement, witness)

    flaws = frame.flaws
    if flaws.saturated:
        readings = np.where(frame.used, np.nan, search.frame.values)
        search.leave_out(~frame.used, saturation=flaws.saturation, saturated=flaws.saturated)
        search.frame = replace(search.frame, clipped=readings)
    axis = 0.0 if isinstance(placement.axis, str) else placement.axis
    detector = Detector(*search.position(centre), axis=axis)
    free = ["row", "column"] * (placement.centre is None)
    if placement.ellipse == "auto":
        free += ["stretch", "shear"]
    elif isinstance(placement.ellipse, tuple):
        detector = detector.with_ellipse(*placement.ellipse)
    if placement.inner_radius or placement.outer_radius:
        radius = np.hypot(*detector.coordinates(*frame.grid))
        inner, outer = placement.inner_radius or 0.0, placement.outer_radius or np.inf
        search.leave_out((radius < inner) | (radius > outer))

    if placement.axis == "auto":
        tilt = find_tilt(View(search.frame, detector, cautious))
        detector, free = replace(detector, axis=tilt.angle), [*free, "axis"]
    if symmetric and not settings.keep_blemishes:
        blemishes = find_blemishes(search.blocks, centre, detector.axis)
        if blemishes.any() and placement.centre:  # about a wrong centre, sound pixels seem faulty
            blemishes &= find_blemishes(search.blocks, find_centre(search.blocks), detector.axis)
        blemishes &= search.frame.used
        search.leave_out(blemishes, blemishes=int(blemishes.sum()))
    _leave_out_spot(search, View(search.frame, detector, cautious), centre, placement.spot)
    if search.frame is not clipped:
        require_signal(search.frame)
        # Flaws can hide that an image is counts. Any other noise is measured again after a fit.
        if cautious.unit != noise.unit or placement.inner_radius or placement.outer_radius:
            noise = choose_noise(search.frame, settings.likelihood)
    view = View(search.frame, detector, noise)

    background = placement.background
    if background is None or isinstance(background, str):
        free += ["background"] * (background == "auto")
        return with_background_if_seen(replace(view, free=tuple(free), seeks_background=True))
    return replace(view, detector=replace(view.detector, background=background), free=tuple(free))


@dataclass(eq=False)
class _Search:
    """A frame and its blocks, as ever more is left out."""

    frame: Frame
    blocks: Blocks

    def leave_out(self, pixels: np.ndarray, **found: Any) -> None:
        if pixels.any():
            self.frame, self.blocks = (
                self.frame.without(pixels, **found),
                self.blocks.without(pixels),
            )
            if not self.frame.used.any():
                require_signal(self.frame)

    def position(self, index: np.ndarray) -> tuple[float, float]:
        row, column = self.frame.origin + self.frame.pitch * index
        return float(row), float(column)

    def index(self, position: tuple[float, float]) -> np.ndarray:
        return np.subtract(position, self.frame.origin) / self.frame.pitch


def without_saturation(frame: Frame, placement: Placement, settings: Settings) -> Frame:
    level = find_saturation(frame) if placement.saturation == "auto" else placement.saturation
    if level is None or isinstance(level, str) or not (clipped := frame.values >= level).any():
        return frame
    if 2 * clipped.sum() > frame.used.sum():
        raise InputError(
            f"Most of the image is at its highest value, {level:g}. If it is a negative, dark on "
            "white, subtract it from that value. If it is saturated, take a shorter exposure."
        )
    # Beside clipped pixels the scatter seems smaller than it is.
    beside = ndimage.maximum_filter(clipped, 3)
    rest = frame.without(beside if 2 * beside.sum() < frame.used.sum() else clipped)
    require_signal(rest)
    pixels = near_saturation(frame, level, choose_noise(rest, settings.likelihood))
    return frame.without(pixels, saturation=level, saturated=int(pixels.sum()))


def _rim_and_centre(search: _Search, placement: Placement, witness: Flaws | None) -> np.ndarray:
    """Leave out what lies beyond the rim, and return the centre as an index.

    An edge that might also be the signal's own is a rim if it has another centre than the rest.
    """
    blocks, pitch = search.blocks, search.frame.pitch
    given = None if placement.centre is None else search.index(placement.centre)
    rim: Rim | None
    if isinstance(placement.rim, tuple):
        rim = Rim(Outline(search.index(placement.rim[:2]), np.array([placement.rim[2] / pitch])))
    else:
        rim = find_rim(blocks) if placement.rim else None
        if rim and witness:
            seen = witness.rim and abs(witness.rim[2] / pitch - rim.outline.radius) < 2 * rim.margin
            rim = replace(rim, certain=bool(seen))
    if rim is None:
        return find_centre(blocks) if given is None else given
    outside = ~rim.covers(*blocks.grid)
    if not blocks.pixels[~outside].any():
        raise InputError("No pixel lies within the rim. Give it as (row, column, radius).")
    inside = blocks.without(outside)
    if rim.certain:
        centre = find_centre(inside) if given is None else given
    elif not rim.is_off(centre := find_centre(blocks)):
        # Unless the edge itself has drawn the search to its centre.
        own = find_centre(inside)
        if not (rim.surrounds(own) and is_better_centre(inside, own, centre)):
            return centre if given is None else given
        centre = own
    circle = (*search.position(rim.outline.middle), rim.outline.radius * pitch)
    search.leave_out(outside, rim=circle)
    return centre if given is None else given


def _leave_out_spot(
    search: _Search, view: View, centre: np.ndarray, spot: float | str | None
) -> None:
    """No other ion's image depends on the pixels at the centre, so none is lost with them."""
    pitch = search.frame.pitch
    if isinstance(spot, str):
        found = find_spot(search.blocks, centre, max(min(search.frame.values.shape) / 20, 7))
        small = found and found * pitch < _WIDEST_SPOT * find_extent(view).radius * (
            3 if found < 8 else 1
        )
        spot = found * pitch if found and small else None
    if spot:
        counts = spot_counts(search.blocks, centre, spot / pitch)
        search.leave_out(view.radius < spot, spot=spot, spot_counts=counts)


def require_signal(frame: Frame) -> None:
    values = frame.values[frame.used]
    lit = (
        np.count_nonzero(values != np.median(values[:: 1 + len(values) // 1000]))
        if len(values)
        else 0
    )
    if lit < _FEWEST_LIT:
        cause = (
            f"only {lit} of its pixels differ from the rest" if len(values) else "no pixel is left"
        )
        raise InputError(
            f"The image is blank: {cause}. Check the file and the mask, or add more shots."
        )
