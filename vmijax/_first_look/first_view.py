"""A frame's first view: what the user said of the detector, and first estimates of the rest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from vmijax._data.frame import Frame
from vmijax._data.noise import Noise
from vmijax._data.view import View
from vmijax._errors import InputError, about
from vmijax._first_look.blemishes import find_blemishes, find_spot, lone_saturation, spot_counts
from vmijax._first_look.blocks import Blocks
from vmijax._first_look.camera_faults import (
    fills_a_byte,
    find_bad_lines,
    find_clipped,
    find_marks,
    find_padding,
    find_saturation,
)
from vmijax._first_look.centre import RidgeCentre, find_centre
from vmijax._first_look.extent import find_extent, with_background_if_seen
from vmijax._first_look.faint_rim import find_faint_rim
from vmijax._first_look.mirror_line import find_tilt
from vmijax._first_look.outline import Outline
from vmijax._first_look.overflow import has_overflowed
from vmijax._first_look.readings import better_centre, choose_centre
from vmijax._first_look.rim import Rim, find_rim
from vmijax._first_look.scatter import cautious_noise, choose_noise, is_noisy, with_background_noise
from vmijax._first_look.shells import Shells
from vmijax._first_look.stripes import is_striped
from vmijax._first_look.symmetrised import exact_mirrors
from vmijax._model.detector import Detector
from vmijax._model.terms import AXIS, BACKGROUND, CENTRE, ELLIPSE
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


class Exposure(NamedTuple):
    """One image of a fit, and what is known of it.

    Attributes:
        name: For a refusal.
        symmetric: Whether it has a mirror line or a centre of inversion.
        cylindrical: Whether its cloud is. If not, a ring can be flat up to its edge, as a rim is.
    """

    frame: Frame
    placement: Placement
    name: str = ""
    symmetric: bool = True
    cylindrical: bool = True


def first_views(exposures: Sequence[Exposure], settings: Settings) -> list[View]:
    """One camera took them all, so what one shows of it holds for all on the same grid."""
    searches = [_Search(exposure, settings) for exposure in exposures]
    steps = _Search.begin, _Search.find_rim, _Search.find_faint_rim, _Search.find_centre
    for step in (*steps, _Search.find_blemishes, _Search.finish):
        for search in searches:
            with about(search.exposure.name):
                step(search, [other for other in searches if other.shares_grid(search)])
    return [search.view for search in searches]


class _Search:
    """A frame and its blocks, as ever more is left out. Each step sees the camera's `images`."""

    view: View
    blocks: Blocks
    noise: Noise
    cautious: Noise
    is_striped: bool

    def __init__(self, exposure: Exposure, settings: Settings) -> None:
        self.exposure, self.settings, self.placement = exposure, settings, exposure.placement
        self.frame = exposure.frame
        self.rim: Rim | None = None
        self.centre = None if self.placement.centre is None else self._index(self.placement.centre)
        self.centre_within: dict[Rim | None, RidgeCentre] = {}
        self.rival: np.ndarray | None = None
        self.rival_rim: tuple[float, float, float] | None = None
        self.lines = [np.zeros(side, bool) for side in self.frame.values.shape]
        self.blemishes = np.zeros(self.frame.values.shape, bool)

    def shares_grid(self, other: "_Search") -> bool:
        grids = [(f.values.shape, f.origin, f.pitch) for f in (self.frame, other.frame)]
        return grids[0] == grids[1]

    def begin(self, images: Sequence["_Search"]) -> None:
        """The faults that need no geometry, and the noise."""
        require_signal(self.frame)
        if not self.settings.keep_blemishes and (padding := find_padding(self.frame)).any():
            self.frame = self.frame.without(padding)
        if not self.settings.keep_blemishes and (marks := find_marks(self.frame)).any():
            self.frame = self.frame.without(marks, blemishes=int(marks.sum()))
        self.frame = with_background_noise(self.frame)
        self.unclipped = without_saturation(self.frame, self.placement, self.settings)
        self._measure_noise()
        self.is_striped = is_striped(self.blocks)
        if not self.settings.keep_blemishes:
            self.lines = list(find_bad_lines(self.blocks))

    def find_rim(self, images: Sequence["_Search"]) -> None:
        rows, columns = (np.any([each.lines[side] for each in images], axis=0) for side in (0, 1))
        found = [tuple(np.flatnonzero(lines).tolist()) for lines in (rows, columns)]
        self._leave_out(rows[:, None] | columns, rows=found[0], columns=found[1])
        if any(found) and not self.noise.unit:  # bright lines pass for noise
            self._measure_noise()
        if isinstance(given := self.placement.rim, tuple):
            self.rim = Rim(Outline(self._index(given[:2]), np.array([given[2] / self.frame.pitch])))
        elif given and (rim := find_rim(self.blocks) or self._sunken_rim()):
            sure = rim.certain and (self.exposure.cylindrical or rim.stake < 0.5)
            sure = sure and not (rim.contested and self._is_concentric(rim))
            self.rim = rim if sure or self._is_off_centre(rim) else None
            if rim.likely and not self.rim and self.exposure.cylindrical:
                self.rival_rim = self._circle(rim.within)

    def find_faint_rim(self, images: Sequence["_Search"]) -> None:
        """The first image asks for them all."""
        if self is not images[0] or not self.placement.rim or any(each.rim for each in images):
            return
        rim = find_faint_rim([each.blocks for each in images])
        # Two faint lines can add up to a level disc, but only about the centre of the rest.
        if rim and rim.certain and not self._is_concentric(rim):
            self.rim = rim
        elif rim and not any(each.rival_rim for each in images):
            self.rival_rim = self._circle(rim.within)

    def find_centre(self, images: Sequence["_Search"]) -> None:
        lent = (e.rim for e in images if e.rim and not e.rim.cuts_signal(self.blocks))
        if rim := self.rim or (next(lent, None) if self.placement.rim else None):
            outside = ~rim.covers(*self.blocks.grid)
            if not self.blocks.pixels[~outside].any():
                raise InputError("No pixel lies within the rim. Give it as (row, column, radius).")
            self._leave_out(outside, rim=self._circle(rim.outline))
            self.rival_rim = None
        if self.centre is None:
            others = [each.centre for each in images if each.centre is not None]
            odd, found = self.settings.odd, self.centre_within.get(rim)
            self.centre, self.rival = choose_centre(self.blocks, others, odd, rim, found)

    def find_blemishes(self, images: Sequence["_Search"]) -> None:
        assert self.centre is not None
        placement, flaws = self.placement, self.unclipped.flaws
        # Clipped pixels still show where the rings lie, so they go only now.
        if self.unclipped.clipped is not None:
            readings = np.where(self.frame.used, self.unclipped.clipped, np.nan)
            clipped = ~self.unclipped.used
            self._leave_out(clipped, saturation=flaws.saturation, saturated=flaws.saturated)
            self.frame = replace(self.frame, clipped=readings)
        axis = 0.0 if isinstance(placement.axis, str) else placement.axis
        self.detector = Detector(*self._position(self.centre), axis=axis)
        if isinstance(placement.ellipse, tuple):
            self.detector = self.detector.with_ellipse(*placement.ellipse)
        if placement.inner_radius or placement.outer_radius:
            inner, outer = placement.inner_radius or 0.0, placement.outer_radius or np.inf
            self._leave_out(((radius := self._so_far.radius) < inner) | (radius > outer))
        if placement.axis == "auto":
            self.detector = replace(self.detector, axis=find_tilt(self._so_far).angle)
        if self.exposure.symmetric and not self.settings.keep_blemishes:
            blocks, axis = self._with_hot_cores(self.centre), self.detector.axis
            central = placement.spot == "auto" and not self.settings.odd
            self.blemishes = find_blemishes(blocks, self.centre, axis, central)
            if self.blemishes.any() and placement.centre:  # if it is wrong, sound pixels seem bad
                own, _ = choose_centre(self.blocks)
                self.blemishes &= find_blemishes(blocks, own, axis, central)

    def finish(self, images: Sequence["_Search"]) -> None:
        placement = self.placement
        blemishes = np.any([each.blemishes for each in images], axis=0)
        if count := int(np.sum(blemishes & self.frame.used)):
            self._leave_out(blemishes, blemishes=self.frame.flaws.blemishes + count)
        self._leave_out_spot()
        mirrored = self._leave_out_copies()
        if self.frame is not self.exposure.frame:
            require_signal(self.frame)
            # Flaws can hide that an image is counts. Any other noise is measured again after a fit.
            cropped = placement.inner_radius or placement.outer_radius
            if self.cautious.unit != self.noise.unit or cropped or mirrored:
                self.noise = choose_noise(self.frame, self.settings.likelihood)
        free = tuple(n for n in CENTRE.fields if placement.centre is None and n not in mirrored)
        free += ELLIPSE.fields * (placement.ellipse == "auto")
        free += AXIS.fields * (placement.axis == "auto" and not mirrored)
        free += BACKGROUND.fields * (placement.background == "auto")
        rival = None if self.rival is None else self._position(self.rival)
        view = View(
            self.frame,
            self.detector,
            self.noise,
            free,
            rival_centre=rival,
            rival_rim=self.rival_rim,
            is_striped=self.is_striped,
            fills_a_byte=fills_a_byte(self.exposure.frame),
            has_overflowed=has_overflowed(self.exposure.frame),
            copies=2 ** len(mirrored),
        )
        if placement.background is None or isinstance(placement.background, str):
            self.view = with_background_if_seen(replace(view, seeks_background=True))
        else:
            level = replace(self.detector, background=placement.background)
            self.view = replace(view, detector=level)

    @property
    def _so_far(self) -> View:
        return View(self.frame, self.detector, self.cautious)

    def _measure_noise(self) -> None:
        sound = self.frame.without(~self.unclipped.used)
        self.noise = choose_noise(sound, self.settings.likelihood)
        self.cautious = cautious_noise(sound, self.noise, self.settings.likelihood)
        self.blocks = Blocks.of(self.frame, self.cautious)

    def _with_hot_cores(self, centre: np.ndarray) -> Blocks:
        """Without its saturated core, a hot spot is not found, and its skirt stays in the fit."""
        frame = self.frame
        if frame.clipped is None:
            return self.blocks
        if not (lone := lone_saturation(np.isfinite(frame.clipped), centre)).any():
            return self.blocks
        values = np.where(lone, frame.clipped, frame.values)
        return Blocks.of(replace(frame, values=values), self.cautious)

    def _sunken_rim(self) -> Rim | None:
        """Where too much was subtracted from an image, its rim is a step of the other sign."""
        if self.noise.base >= -np.sqrt(self.noise.constant):
            return None
        sizes = replace(self.frame, values=np.abs(self.frame.values))
        noise = cautious_noise(sizes, choose_noise(sizes, "gaussian"), "gaussian")
        return find_rim(Blocks.of(sizes, noise))

    def _is_concentric(self, rim: Rim) -> bool:
        """With the rings within it. Every sphere is, and a rim only by chance."""
        inside = self.blocks.without(~rim.covers(*self.blocks.grid))
        centre, _ = self.centre_within[rim] = find_centre(inside)
        allowed = max(rim.margin / 3, 1) / rim.outline.support
        return bool(np.hypot(*(centre - rim.outline.middle)) < allowed)

    def _is_off_centre(self, rim: Rim) -> bool:
        """An edge that might be the signal's own is a rim if the rest has another centre."""
        inside = self.blocks.without(~rim.covers(*self.blocks.grid))
        centre = better_centre(inside, rim, self.settings.odd)
        return centre is not None and rim.is_off(centre)

    def _leave_out_spot(self) -> None:
        """No other ion's image depends on the pixels at the centre, so none is lost with them."""
        assert self.centre is not None
        view, pitch, spot = self._so_far, self.frame.pitch, self.placement.spot
        if isinstance(spot, str):
            widest = max(min(self.frame.values.shape) / 20, 7)
            if found := find_spot(self.blocks, self.centre, widest, pitch):
                allowed = _WIDEST_SPOT * find_extent(view).radius / pitch * (3 if found < 8 else 1)
                found = found if found < allowed else find_spot(self.blocks, self.centre, 0, pitch)
            spot = found and found * pitch
        if spot:
            counts = spot_counts(self.blocks, self.centre, spot / pitch)
            self._leave_out(view.radius < spot, spot=spot, spot_counts=counts)

    def _leave_out_copies(self) -> list[str]:
        """Of an image that was symmetrised. Gives the fields of the centre that this fixes."""
        assert self.centre is not None
        frame = self.exposure.frame
        mirrors = {} if self.settings.keep_blemishes else exact_mirrors(frame, self.centre)
        if not (mirrors and (self.noise.unit or is_noisy(frame))):
            return []
        if self.placement.axis == "auto":  # it is one of the two lines that the frame was given
            self.detector = replace(self.detector, axis=0.0)
            odds = Shells.of(self._so_far).odds_for_turning(self.exposure.cylindrical)
            self.detector = replace(self.detector, axis=90.0 * (odds > 1))
        if self.settings.odd or self.settings.probe_odd:  # which need both ends of the axis
            mirrors.pop(round(self.detector.axis / 90) % 2, None)
        for side, index in mirrors.items():
            offsets = np.indices(frame.values.shape)[side] - index
            # The side with more pixels stays, since a mask may have taken the other.
            self._leave_out(
                offsets < 0 if np.sign(offsets[self.frame.used]).sum() > 0 else offsets > 0
            )
            if self.placement.centre is None:
                position = float(self.frame.origin[side] + self.frame.pitch * index)
                self.detector = self.detector.having({CENTRE.fields[side]: position})
        return [CENTRE.fields[side] for side in mirrors]

    def _leave_out(self, pixels: np.ndarray, **found: Any) -> None:
        if pixels.any():
            self.frame = self.frame.without(pixels, **found)
            self.blocks = self.blocks.without(pixels)
            if not self.frame.used.any():
                require_signal(self.frame)

    def _circle(self, outline: Outline) -> tuple[float, float, float]:
        return *self._position(outline.middle), outline.radius * self.frame.pitch

    def _position(self, index: np.ndarray) -> tuple[float, float]:
        row, column = self.frame.origin + self.frame.pitch * index
        return float(row), float(column)

    def _index(self, position: tuple[float, float]) -> np.ndarray:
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
    noise = choose_noise(rest, settings.likelihood)
    near, stuck = find_clipped(frame, level, noise)
    sound = frame.without(near | stuck, saturation=level, saturated=int(np.sum(near | stuck)))
    return replace(sound, clipped=np.where(near, frame.values, np.nan))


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
