"""Where the signal ends, and the smooth background that lies beyond and beneath it."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vmijax._data.view import View
from vmijax._first_look.blocks import CLEAR, SCANNED, SURE, UNEVEN
from vmijax._first_look.cells import Cells
from vmijax._model.terms import BACKGROUND, CURVATURE, GLOW_LENGTH, SLOPE

_FIELDS = BACKGROUND.fields + SLOPE.fields + CURVATURE.fields
_BANDS = (2, 6, 18)
"""The widths, in rings, over which signal is sought."""
_SURFACES = ((6, 0.3), (3, 0.1), (1, 0.04))
"""A dome, a slope and a level: their terms, and the part of the pixels that must show them bare."""
_CORNERS = 0.7
"""Of the furthest radius. A fifth of a square lies beyond that, and half of a disc."""
_HARMFUL_FALL = 0.01
"""Of the image's mean. A glow that falls so far in the corners has some percent of the signal."""


@dataclass(frozen=True, eq=False)
class Extent:
    radius: float
    surface: np.ndarray
    """What the view's background lacks in each pixel, by `_FIELDS`. Empty if nothing shows."""


def find_extent(view: View) -> Extent:
    cells = Cells.of(view, sectors=32)
    angles, detector = cells.angles + math.radians(view.detector.axis), view.detector
    rows = detector.row - np.outer(cells.radii, np.cos(angles))
    columns = detector.column + np.outer(cells.radii, np.sin(angles))
    terms = np.stack([detector.shape(name, rows, columns) for name in _FIELDS], axis=-1)
    beyond = _pixels_beyond(cells)
    for count, share in _SURFACES:
        bare = np.flatnonzero(beyond >= share)[-1]
        ends = _last_signal(cells, terms[..., :count], bare, view.noise.slope)
        sure, last = (each or len(rows) for each in ends)
        end = reach = min(math.ceil(1.06 * last + 3 * view.frame.pitch / cells.width), len(rows))
        least = 0.75 * share
        if beyond[end] < least:
            # Near a rim the margin for faint tails may take half of the bare pixels, not all.
            last = sure if _Falls.about(cells, beyond, sure).level_off else last
            end = min(end, np.flatnonzero(beyond >= beyond[last] / 2)[-1])
        if not ends[0] and count == 1 and view.frame.flaws.rim:
            # The rim shows a background. A signal too faint to find may lie anywhere on it.
            end = bare
        if beyond[end] < least:
            continue
        if view.frame.flaws.rim and _Falls.about(cells, beyond, min(end, sure)).go_on:
            continue  # the last rings of a cloud that overfills the detector are no background
        surface, covariance = _fit(cells, terms[..., :count], end)
        new = slice(count // 2, count)  # the terms that the next simpler surface lacks
        seen = surface[new] @ np.linalg.pinv(covariance[new, new]) @ surface[new] > SURE**2 + count
        level = terms[..., :count] @ surface
        outside = np.average(level[end:], weights=cells.pixels[end:])
        inside = np.sum(cells.signal[:end] - level[:end] * cells.pixels[:end])
        matters = abs(
            np.abs(terms[:end, :, new] @ surface[new] * cells.pixels[:end]).sum()
        ) > 2e-4 * abs(inside)
        # What falls to a fraction of itself is the tail of the signal, not a background.
        if seen and matters and (count == 1 or abs(surface[0] - outside) < 1.5 * abs(outside)):
            return Extent((end if ends[0] else reach) * cells.width, surface)
    return Extent(reach * cells.width, np.zeros(0))


def fills_the_corners(view: View) -> bool:
    """Whether the signal falls steadily out to the corners of a frame that has no rim.

    A centred glow does that. So does a broad cloud, and no fit can tell them apart.
    """
    if view.frame.flaws.rim:
        return False
    cells = Cells.of(view, sectors=4)
    beyond = _pixels_beyond(cells)
    corners = beyond[int(_CORNERS * np.count_nonzero(beyond))]
    middle, last = (np.flatnonzero(beyond >= corners / part)[-1] for part in (2, 4))
    falls = _Falls.about(cells, beyond, middle)
    harmful = _HARMFUL_FALL * cells.signal.sum() / cells.pixels.sum()
    if not (corners < 1 / 3 and falls.steady and falls.before + falls.beyond > harmful):
        return False
    # The tail of a cloud that the frame holds has died away in the outermost pixels.
    outermost = view.frame.used & (view.radius >= (last - 1) * cells.width)
    return bool(view.frame.corrected[outermost].mean() > harmful)


def _pixels_beyond(cells: Cells) -> np.ndarray:
    """Their share, from each ring outwards."""
    return np.append(cells.pixels.sum(axis=1)[::-1].cumsum()[::-1], 0.0) / cells.pixels.sum()


class _Falls(NamedTuple):
    """How far the image falls just before a ring, and beyond it. A steady fall is one and a half
    times as great over the first step."""

    before: float
    beyond: float
    noise: float
    level: float

    @classmethod
    def about(cls, cells: Cells, beyond: np.ndarray, ring: int) -> "_Falls":
        """`beyond` is the share of the pixels that lie beyond each ring."""
        bands = np.digitize(beyond[:-1], beyond[ring] * np.array([0.5, 1, 2]), right=True)
        signal, variance, pixels = (
            np.bincount(bands, a.sum(axis=1), 4)[:3]
            for a in (cells.signal, cells.variance, cells.pixels)
        )
        if not pixels.all():
            return cls(0.0, 0.0, 0.0, 0.0)
        outer, inner, before = signal / pixels
        noise = math.sqrt(np.sum(variance[:2] / pixels[:2] ** 2))
        return cls(before - inner, inner - outer, noise, inner)

    @property
    def level_off(self) -> bool:
        return self.before > CLEAR * (self.beyond + self.noise)

    @property
    def steady(self) -> bool:
        """Unlike the tail of a ring, they are of like size."""
        less, more = sorted((self.before, self.beyond))
        return 3 * less > more and less + more > SURE * self.noise

    @property
    def go_on(self) -> bool:
        """Beyond the ring too, and by more than a detector's own response does."""
        return self.beyond > max(SURE * self.noise, self.before / 2, SURE * UNEVEN * self.level)


def well_seen(view: View, radius: float) -> float:
    """The radius, less the outer shells that show only a short arc and hold next to nothing.

    With no prior, those can hide ions outside their arc, which then project onto all inside.
    """
    cells = Cells.of(view)
    first, second, third, fourth = np.hsplit(cells.pixels, 4)
    covered = np.mean(first + third + (second + fourth)[:, ::-1] > 0, axis=1) > 0.75
    end = np.flatnonzero(covered).max(initial=-1) + 1
    faint = abs(cells.signal[end:].sum()) < 1e-3 * cells.signal.sum()
    return min(radius, end * cells.width) if faint else radius


def with_background_if_seen(view: View) -> View:
    """The terms of the surface that shows beyond the signal are then fitted."""
    if not (view.seeks_background and len(surface := find_extent(view).surface)):
        return view
    steps = dict(zip(_FIELDS, surface / view.frame.pitch**2, strict=False))
    free = tuple(dict.fromkeys([*view.free, *steps]))
    view = replace(view, detector=view.detector.moved(steps), free=free, seeks_background=False)
    if len(surface) < len(_FIELDS):
        return view
    # No real glow is a parabola, and only its flanks were seen. Beneath the signal it may depart
    # from one by about as much as it curves over the frame.
    used, curved = view.frame.used, {name: steps[name] for name in CURVATURE.fields}
    dome = replace(view.detector, further=curved).stray(*view.frame.grid)
    return view.with_glow(GLOW_LENGTH * view.radius[used].max(), np.ptp(np.asarray(dome)[used]))


def _fit(cells: Cells, terms: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray]:
    """A surface through the cells from this ring outwards, and its covariance."""
    design = terms[first:].reshape(-1, terms.shape[-1])
    signal, variance, pixels = (
        a[first:].ravel() for a in (cells.signal, cells.variance, cells.pixels)
    )
    scale = np.sqrt(pixels @ design**2) + 1e-300
    design = design / scale
    solver = np.linalg.pinv((design.T * pixels) @ design) @ design.T / scale[:, None]
    return solver @ signal, (solver * variance) @ solver.T


def _last_signal(cells: Cells, terms: np.ndarray, bare: int, event: float) -> tuple[int, int]:
    """The ring after the last that stands above a surface fitted from the ring `bare` outwards.

    A wide band may stand out only for a bright ring at its inner edge. The first answer leaves out
    such bands, and the second keeps them for the faint tails that they may hold.
    """
    surface, covariance = _fit(cells, terms, bare)
    excess = cells.signal - cells.pixels * (terms @ surface)
    exposed = np.einsum("rs,rst->rt", cells.pixels, terms)
    level = abs(np.average(terms[bare:] @ surface, weights=cells.pixels[bare:]))
    totals = [
        np.cumsum(np.concatenate([0 * a[:1], a, np.zeros((_BANDS[-1], *a.shape[1:]))]), axis=0)
        for a in (excess, cells.variance, cells.pixels, exposed)
    ]
    sure = end = 0
    for width in _BANDS:
        signal, variance, pixels, leverage = (a[width:] - a[:-width] for a in totals)
        # Neighbouring pixels may share their noise, and bare cells tell by how much.
        squares = (signal**2 / (variance + event**2 + 1e-300))[bare:][pixels[bare:] > 0]
        variance = variance * max(1.0, 2 * np.median(squares))
        total, count = signal.sum(axis=1), pixels.sum(axis=1)
        noise = (
            variance.sum(axis=1) + np.sum(leverage @ covariance * leverage, axis=1) + event**2 / 4
        )
        shared = total - _one_sided(signal, variance + event**2, pixels)
        # Only what is strong is believed on one side alone, as orientation.
        shared = np.where(total > 0.1 * np.maximum(excess.sum(axis=1), 0).sum(), total, shared)
        found = np.flatnonzero(shared > np.maximum(SCANNED * np.sqrt(noise), total / 5))
        if len(found):
            # No real background is quite smooth. A ripple that is small beside the signal is its.
            brightness = total[found] / count[found]
            typical = np.sum(brightness * total[found]) / np.sum(total[found])
            found = found[brightness > min(2.5 * UNEVEN * level, 0.01 * typical)]
        if len(found):
            middle = found[-1] + width // 2 + 1
            sure, end = middle if found[-1] >= sure else sure, max(end, middle)
    return min(sure, len(excess)), min(end, len(excess))


def _one_sided(signal: np.ndarray, variance: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """For each ring, the signal that the opposite sectors clearly lack: reflections and glow."""
    count = np.where(pixels > 0, pixels, np.nan)
    level, noise = signal / count, variance / count**2
    other, other_noise = (np.roll(a, a.shape[1] // 2, axis=1) for a in (level, noise))
    gap = level - np.maximum(other, 0.0)
    return np.sum(np.where(gap > CLEAR * np.sqrt(noise + other_noise), gap * pixels, 0.0), axis=1)
