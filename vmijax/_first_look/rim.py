"""The edge of the detector's active area.

A rim is a step: the image keeps its level up to the edge, and then drops to that of no ions at all.
The outline of a sphere of ions is no step, since its projection brightens towards the limb. Each
outline that the image has, from the faintest, is fitted both ways.
"""

import functools
import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from vmijax._first_look.blocks import CLEAR, COARSE, FINE, SURE, UNEVEN, Blocks
from vmijax._first_look.outline import (
    BINS,
    DARK,
    SECTORS,
    Outline,
    circle_around,
    lit_outlines,
    on_the_edge,
    profiles,
    within_corners,
)

BLURS = (0.4, 0.8, 1.5, 3.0, 6.0, 12.0)
"""The widths of edge that are tried, in bins. The first `SHARP` are those of a rim."""
SHARP = 4
WARINESS = 200.0
"""The chi^2 by which a step must win, if it turns all of the signal into background."""
_LEVEL = 0.2
"""The part of its height by which a level step may slope."""
_MOST_TRIED = 4
"""A rim is the outermost edge, but for reflections."""


@dataclass(frozen=True, eq=False)
class Rim:
    outline: Outline
    margin: float = 0.0
    """The distance inside the outline over which the response falls."""
    certain: bool = True
    """False if it does not fit so much better than a sphere of ions as its stake demands."""
    stake: float = 0.0
    """The part of the signal that it turns into background."""
    likely: bool = False
    """Whether, though not certain, it fits better than spheres do, so that the user is asked."""
    contested: bool = False
    """Whether it is as soft as a ring, or two spheres, one just within the other, fit it better."""

    @classmethod
    def of_step(cls, outline: Outline, beyond: float, blur: float, block: int) -> "Rim":
        """Not yet certain. The step lies so far `beyond` the outline; all are in pixels."""
        return cls(replace(outline, radii=outline.radii + beyond), 2.5 * blur + block / 2, False)

    @property
    def within(self) -> Outline:
        """Of the pixels that it `covers`."""
        return replace(self.outline, radii=self.outline.radii - self.margin)

    def covers(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.within.beyond(rows, columns) < 0

    def cuts_signal(self, blocks: Blocks) -> bool:
        """Whether an image has more beyond it than a few reflections."""
        total, is_dark_beyond = _signal_about(blocks.at_most(COARSE), self.outline)
        return total > 0 and not is_dark_beyond

    def is_off(self, centre: np.ndarray) -> bool:
        """Whether it is too far from being centred there to be the outline of a sphere."""
        doubt = (0.01 + self.outline.unroundness / 2) * self.outline.radius
        allowed = (self.margin / 3 + doubt) / self.outline.support**3
        return self.surrounds(centre) and math.dist(centre, self.outline.middle) > allowed

    def surrounds(self, centre: np.ndarray) -> bool:
        return math.dist(centre, self.outline.middle) < self.outline.radius / 2


def find_rim(blocks: Blocks) -> Rim | None:
    fine, coarse = blocks.at_most(FINE), blocks.at_most(COARSE)
    rim = _first_rim(fine, coarse, lit_outlines(coarse))
    rim = rim or _first_rim(fine, coarse, within_corners(fine))
    if rim and rim.certain:
        return rim
    # A background that is faint or very uneven lights no round region, but its ions end on one.
    level = fine.signal - np.median(fine.signal[fine.pixels > 0])
    lit = level > max(fine.event / 2, SURE * np.sqrt(np.quantile(fine.variance, DARK)))
    if lit.sum() > lit.size / 2 or not (around := circle_around(lit, fine.size)):
        return rim
    rims = filter(None, (rim, _first_rim(fine, coarse, [around])))
    return max(rims, key=lambda each: (each.certain, each.likely), default=None)


def _first_rim(fine: Blocks, coarse: Blocks, outlines: Iterable[Outline]) -> Rim | None:
    tried: list[np.ndarray] = []
    for rough in outlines:
        if not fine.size * BINS / 2 < rough.radius < fine.size * sum(fine.signal.shape):
            continue
        width = max(rough.radius / 6 / BINS, fine.size / 2)
        outline = on_the_edge(fine, on_the_edge(fine, rough, 1.5 * width), width)
        circle = np.append(outline.centre, outline.radius)
        rounded = len(outline.radii) == 1 or outline.support > 0.75
        total, is_dark_beyond = _signal_about(coarse, outline)
        if rounded and is_dark_beyond and (rim := _as_rim(fine, outline, width, total)):
            return rim
        # An edge that stays put as the level rises is the outermost real one.
        if any(np.abs(circle - other).max() < width for other in tried):
            break
        if len(tried := [*tried, circle]) == _MOST_TRIED:
            break
    return None


def _signal_about(blocks: Blocks, outline: Outline) -> tuple[float, bool]:
    """All the signal above the level that a camera adds outside, and whether little lies there."""
    beyond = outline.beyond(*blocks.grid)
    outside = beyond > 2 * blocks.size
    boxes = ndimage.uniform_filter(blocks.signal, 5), ndimage.uniform_filter(blocks.pixels, 5)
    levels = (boxes[0] / np.maximum(boxes[1], 1e-9))[outside & (blocks.pixels > 0)]
    if not len(levels):
        return 0.0, False
    excess = blocks.signal - np.quantile(levels, 0.25) * blocks.pixels
    total = max(float(excess.sum()), 0.0)
    return total, bool(abs(excess[outside].sum()) < 2 * UNEVEN * total)


def _as_rim(blocks: Blocks, outline: Outline, narrowest: float, total: float) -> Rim | None:
    """The more of the `total` signal a step would turn into background, the surer it must be.

    So too if it is not round. Rings may come close to a rim, so the dimmer sectors and a short
    stretch are tried too.
    """
    area, found = blocks.pixels[outline.beyond(*blocks.grid) < 0].sum(), None
    contested = False
    for width, depths in (
        (narrowest, (BINS, BINS // 2, BINS // 4)),
        (2.5 * narrowest, (BINS,)),
    ):
        sums = profiles(blocks, outline, width)
        inside, _, pixels = sums[..., :BINS].sum(axis=-1)
        dimmest = np.argsort(np.where(pixels > 0, inside / np.maximum(pixels, 1), np.inf))
        seen = np.count_nonzero(pixels)
        for count, depth in itertools.product((seen, seen // 2), depths):
            signal, variance, pixels = sums[:, dimmest[:count]].sum(axis=1)
            pixels[: BINS - depth] = pixels[BINS + depth :] = 0
            step = _step(signal, variance + blocks.event**2, pixels)
            if not step or step.blur > min(
                BLURS[SHARP - 1] * narrowest / width, (depth + step.place) / 3
            ):
                continue
            # In all sectors: the level just within the step, over that beyond it.
            within = BINS + int(step.place - 2 * step.blur)
            near, far = (
                sums[..., part].sum(axis=(1, 2))
                for part in (np.s_[max(within - 4, 0) : within], np.s_[BINS + 2 :])
            )
            at_stake = (
                max(step.height, near[0] / max(near[2], 1) - far[0] / max(far[2], 1)) * area / total
            )
            # Two spheres have more freedom, so they count only where they fit better.
            odds = step.over_one + 2 * min(step.over_two, 0.0)
            # A limb in some directions and a fading in others are two shapes of one sphere.
            limb = _limb_in_part(sums, step, blocks.event)
            odds = min(odds - limb, step.over_two if limb > SURE**2 else odds)
            odds -= _shortfall(blocks, outline, step.height)
            contested |= step.over_two < -CLEAR or step.blur * width > blocks.size
            oddness = at_stake + outline.unroundness
            certain = odds > SURE + WARINESS * oddness**2
            # A short stretch or arc of two rings is easily level, so there a mere lead says little.
            whole = depth == BINS and seen == SECTORS and len(outline.radii) == 1
            likely = odds > (0.0 if whole else SURE**2)
            likely &= oddness < 1 + UNEVEN  # no background exceeds the whole
            if certain or likely or count < seen:
                edge = width * step.place, width * step.blur
                found = found or Rim.of_step(outline, *edge, blocks.size)
                found = replace(found, likely=found.likely or likely)
            if found and certain:
                return replace(found, certain=True, stake=at_stake, contested=contested)
    return found


def _shortfall(blocks: Blocks, outline: Outline, height: float) -> float:
    """The chi^2 by which rings within the outline are darker than a background of this height.

    Ions can only add to one, so this is evidence against it.
    """
    sums = profiles(blocks, outline, outline.radius / BINS).sum(axis=1)
    outside = sums[0, BINS + 1 :].sum() / max(sums[2, BINS + 1 :].sum(), 1)
    signal, _, pixels = sums[:, : BINS - 2].reshape(3, -1, 2).sum(axis=-1)
    expected = (outside + height) * pixels
    variance = blocks.event * np.abs(expected - signal) + sums[1, : BINS - 2].reshape(-1, 2).sum(1)
    variance += (2 * UNEVEN * height * pixels) ** 2 + 1e-300
    return float(np.sum(np.maximum(expected - signal, 0.0) ** 2 / variance))


def _limb_in_part(sums: np.ndarray, step: "_Step", event: float) -> float:
    """The chi^2 by which the dim directions fall behind the bright ones towards the edge.

    A sphere has a limb where it has ions, and fades where it has none, and the sum of the two can
    look like a step. At a rim all directions end alike.
    """
    pairs = sums.reshape(3, 2, SECTORS // 2, -1).sum(axis=1)  # in which a slope cancels
    outside = pairs[0, :, BINS + 2 :].sum() / max(pairs[2, :, BINS + 2 :].sum(), 1)
    pairs[0] -= outside * pairs[2]
    last = BINS + round(step.place - step.blur)
    first = max(last - 2 - round(2 * step.blur), 1)
    bands = np.add.reduceat(pairs[..., :last], [0, first], axis=-1)
    bands = bands[:, np.all(bands[2] > 0, axis=1)]
    if bands.shape[1] < 2:
        return 0.0
    order = np.argsort(bands[0].sum(axis=1) / bands[2].sum(axis=1))
    parts = [bands[:, part].sum(axis=1) for part in np.array_split(order, 2)]
    signal, variance, pixels = np.swapaxes(parts, 0, 1)  # each [dim or bright, deep or near]
    signal = np.maximum(signal, event + 1e-300)
    noise = np.sum((variance + event**2) / signal**2) + UNEVEN**2
    # By the pixel, since the frame may cut the two kinds of direction differently.
    return float(max(np.log(signal / pixels) @ [1, -1] @ [1, -1], 0.0) ** 2 / noise)


class _Step(NamedTuple):
    place: float
    blur: float
    """Both in bins."""
    height: float
    over_one: float
    over_two: float
    """The chi^2 by which it fits better than one sphere, and than two."""


def _step(signal: np.ndarray, variance: np.ndarray, pixels: np.ndarray) -> _Step | None:
    """The step in a profile, if one fits it, and better than a sphere does."""
    seen = pixels > 0.1 * pixels.max()
    if min(seen[:BINS].sum(), seen[BINS:].sum()) < BINS // 5:
        return None
    level = signal[seen] / pixels[seen]
    level = level - np.median(level[-BINS // 4 :])
    # Beyond a rim there may be reflections, and they are judged by the height of the step.
    size = np.maximum(np.abs(level), np.median(np.abs(level[: seen[:BINS].sum()])))
    error = np.sqrt(variance[seen] / pixels[seen] ** 2 + (2 * UNEVEN * size) ** 2) + 1e-300

    def whitened(curves: np.ndarray) -> np.ndarray:
        """Less the part that a constant explains."""
        curves, flat = curves / error, 1 / error
        return curves - (curves @ flat / (flat @ flat))[..., None] * flat

    places, shapes = edge_shapes()
    data, (step, slope, limb, ball) = whitened(level), whitened(shapes[..., seen])
    central = np.abs(places) <= BINS // 4
    step, slope = (a[:SHARP, central].reshape(-1, len(data)) for a in (step, slope))
    gain, height, rise = _two_terms(step, slope, data)
    # A level that rises towards the edge is a limb.
    depth = seen[:BINS].sum()
    gain = np.where((height > 0) & (rise * depth > -_LEVEL * height), gain, 0.0)
    best = np.argmax(gain)
    misfit = data @ data - gain[best]
    if misfit > len(data) + SURE * np.sqrt(2 * len(data)) or gain[best] < SURE**2:
        return None
    spheres = np.concatenate([limb, ball]).reshape(-1, len(data))
    spheres = spheres / (np.linalg.norm(spheres, axis=1, keepdims=True) + 1e-300)
    along = spheres @ data
    if gain[best] < along.max() ** 2 + SURE:
        return None
    overlap, one = spheres[::SHARP] @ spheres.T, along[::SHARP, None]
    first, second = (one - overlap * along, along - overlap * one) / (1 - overlap**2 + 1e-9)
    both = np.where((first > 0) & (second > 0), first * one + second * along, 0.0)
    blur, place = divmod(best, central.sum())
    leads = gain[best] - along.max() ** 2, gain[best] - both.max()
    return _Step(places[central][place], BLURS[blur], height[best], *leads)


def _two_terms(a: np.ndarray, b: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each row of a and b, the chi^2 that they explain together, and their amplitudes."""
    design = np.stack([a, b], axis=1)
    score = design @ data
    amplitudes = (np.linalg.pinv(design @ design.mT) @ score[..., None])[..., 0]
    return np.sum(amplitudes * score, axis=1), *amplitudes.T


@functools.cache
def edge_shapes() -> tuple[np.ndarray, np.ndarray]:
    """Places, and a step, a slope, a shell and a ball that end there: [4, blur, place, bin]."""
    places, fine = np.arange(-BINS, BINS // 2, 0.5), 8
    edges = np.arange(-3 * BINS * fine, 3 * BINS * fine + 1) / fine
    depth = np.maximum(-edges, 0.0)
    areas = np.stack([depth, depth**2 / 2, np.sqrt(depth), depth**1.5])
    middles = np.arange(2 * BINS) - BINS + 0.5
    index = np.rint((middles - places[:, None] + 3 * BINS) * fine).astype(int)
    blurred = [ndimage.gaussian_filter1d(-np.diff(areas), fine * blur) for blur in BLURS]
    return places, fine * np.stack(blurred, axis=1)[..., index]
