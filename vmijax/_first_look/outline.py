"""Outlines of what is lit in a frame, any of which may be the detector's rim."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, spatial

from vmijax._data.bins import PolarBins, turns
from vmijax._data.filters import over_nine
from vmijax._first_look.blocks import SURE, Blocks

SECTORS = 24
BINS = 24
"""Of a profile across an edge, on each side of it."""
DARK = 0.05
"""The part of a frame that is taken to lie beyond any rim."""
_BOX = 7
"""Blocks along the side of a box that shows a faint rim. A bright one needs half as many."""


@dataclass(frozen=True, eq=False)
class Outline:
    """A convex curve, by its distance from a centre in evenly spaced directions."""

    centre: np.ndarray
    radii: np.ndarray
    support: float = 1.0
    """The part of it along which an edge was seen. A short arc hardly fixes its centre."""

    @property
    def radius(self) -> float:
        return float(self.radii.mean())

    @property
    def middle(self) -> np.ndarray:
        angles = np.linspace(-np.pi, np.pi, len(self.radii))[1:]
        shift = 2 * np.stack([np.sin(angles), np.cos(angles)]) @ self.radii[1:]
        return self.centre + shift / max(len(angles), 1)

    @property
    def unroundness(self) -> float:
        """The range of its distance from its middle, over its radius."""
        angles = np.linspace(-np.pi, np.pi, len(self.radii))
        shift = (self.middle - self.centre) @ np.stack([np.sin(angles), np.cos(angles)])
        return float(np.ptp(self.radii - shift)) / self.radius

    def beyond(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """How far outside the curve each point lies, along the radius."""
        down, right = rows - self.centre[0], columns - self.centre[1]
        distance = np.sqrt(down**2 + right**2)
        if len(self.radii) == 1:
            return distance - self.radius
        angles = np.linspace(-np.pi, np.pi, len(self.radii))
        return distance - np.interp(np.arctan2(down, right), angles, self.radii)


def circle_around(lit: np.ndarray, size: int) -> Outline | None:
    """Through the outermost of these blocks of this size; None if too few lie within the frame."""
    if len(points := np.argwhere(lit)) <= SECTORS:
        return None
    points = points[spatial.ConvexHull(points, qhull_options="QJ").vertices]
    points = points[np.all((points > 0) & (points < np.array(lit.shape) - 1), axis=1)]
    if len(points) <= SECTORS // 4:
        return None
    centre, radius, _ = _circle(points * size + (size - 1) / 2, size)
    return Outline(centre, np.array([radius + size / 2]))


def lit_outlines(blocks: Blocks) -> Iterator[Outline]:
    """Of the largest lit region, at ever higher levels."""

    def local(image: np.ndarray, size: int) -> np.ndarray:
        return ndimage.uniform_filter(image, size, mode="constant") * size**2

    for size, levels in ((_BOX, 2), (_BOX // 2, 10)):
        pixels = local(blocks.pixels, size)
        seen = pixels > 0.3 * (size * blocks.size) ** 2
        if not seen.any():
            continue
        level = local(blocks.signal, size) / np.maximum(pixels, 1)
        dark = seen & (level <= np.quantile(level[seen], DARK))
        noise = np.sqrt(local(blocks.variance, size)[dark].mean().clip(0) + blocks.event**2)
        threshold = SURE * noise / pixels[dark].mean() + 1e-4 * np.ptp(level[seen])
        level -= level[dark].mean()
        for _ in range(levels):
            lit = ndimage.binary_opening(seen & (level > threshold), iterations=2, border_value=0)
            labels, count = ndimage.label(
                lit | (~seen & ndimage.binary_dilation(lit, iterations=2))
            )
            if not count:
                break
            region = ndimage.binary_fill_holes(labels == np.argmax(np.bincount(labels[lit])))
            edge = region & ndimage.binary_dilation(seen & ~region)
            cut = _BOX // 2  # there the boxes reach beyond the frame
            inner = np.argwhere(edge[cut:-cut, cut:-cut]) + cut
            points = inner * blocks.size + (blocks.size - 1) / 2
            # A detector fills a fair part of its camera's frame.
            if len(points) > SECTORS and region.sum() > 0.25 * seen.sum():
                yield _through(points, blocks.size)
            threshold *= 2.5


def within_corners(blocks: Blocks) -> Iterator[Outline]:
    """Of a detector so large that only the frame's corners are dark, too few blocks for `DARK`."""
    signal, pixels = (over_nine(np.add, a) for a in (blocks.signal, blocks.pixels))
    level, seen = signal / np.maximum(pixels, 1), blocks.pixels > 0
    halfway = np.quantile(level[seen], [DARK**2, 2 * DARK]).mean()
    lit, corners = seen & (level >= halfway), np.zeros(seen.shape, bool)
    corners[np.ix_((0, -1), (0, -1))] = True
    outside = ndimage.binary_propagation(corners & ~lit, mask=~lit)
    if len(points := np.argwhere(lit & ndimage.binary_dilation(outside & seen))) > SECTORS:
        yield _through(points * blocks.size + (blocks.size - 1) / 2, blocks.size)


def _through(points: np.ndarray, scatter: float) -> Outline:
    """The circle on which most of the points lie, or else their convex hull."""
    centre, radius, on = _circle(points, scatter)
    if on.mean() > 0.6:
        return Outline(centre, np.array([radius]))
    hull = spatial.ConvexHull(points, qhull_options="QJ")
    centre, angles = points.mean(axis=0), np.linspace(-np.pi, np.pi, 181)
    normals, offsets = hull.equations[:, :2], hull.equations[:, 2]
    facing = normals @ np.stack([np.sin(angles), np.cos(angles)])
    distances = -(normals @ centre + offsets)[:, None] / np.maximum(facing, 1e-9)
    return Outline(centre, distances.min(axis=0))


def _circle(points: np.ndarray, scatter: float) -> tuple[np.ndarray, float, np.ndarray]:
    """The centre and radius, and which points are on it. Strays do not move it."""
    middle = points.mean(axis=0)
    design = np.column_stack([2 * (points - middle), np.ones(len(points))])
    squares = np.sum((points - middle) ** 2, axis=1)

    def misses(solution: np.ndarray) -> np.ndarray:
        radius = np.sqrt(np.abs(solution[2] + solution[0] ** 2 + solution[1] ** 2))
        return np.abs(squares - solution.T @ design.T).T / (2 * radius + 1e-9)

    triples = np.random.default_rng(0).integers(len(points), size=(48, 3))
    trials = (np.linalg.pinv(design[triples]) @ squares[triples, None])[..., 0].T
    solution = trials[:, np.argmin(np.minimum(misses(trials), 2 * scatter).sum(axis=0))]
    for _ in range(2):
        on = misses(solution) < 1.5 * scatter
        solution = np.linalg.lstsq(design[on], squares[on])[0]
    radius = np.sqrt(np.abs(solution[2] + solution[:2] @ solution[:2]))
    return middle + solution[:2], float(radius), on


def profiles(blocks: Blocks, outline: Outline, width: float) -> np.ndarray:
    """Sums of the signal, the variance and the pixels across an outline: [3, sector, bin]."""
    place = outline.beyond(*blocks.grid) / width + BINS
    near = np.nonzero((place >= 0) & (place < 2 * BINS))
    down, right = (
        axis.ravel()[index] - at
        for axis, index, at in zip(blocks.grid, near, outline.centre, strict=True)
    )
    bins = PolarBins.of(place[near], turns(down, right) + 0.5, SECTORS, 2 * BINS)
    return np.array([bins.sums(a[near]).T for a in blocks.arrays])


def on_the_edge(blocks: Blocks, outline: Outline, width: float) -> Outline:
    """Through the places where each sector falls most steeply, in standard deviations."""
    sums = np.pad(profiles(blocks, outline, width), ((0, 0), (0, 0), (1, 0))).cumsum(axis=-1)
    span = BINS // 5
    signal, variance, pixels = sums[..., span:] - sums[..., :-span]
    level = signal / np.where(pixels > 0, pixels, np.nan)
    noise = (variance + blocks.event**2) / np.maximum(pixels, 1) ** 2
    noise += (level - np.nanmin(level, initial=np.inf)) ** 2 / SURE**2  # faint edges count as much
    drop = level[:, :-span] - level[:, span:]
    fall = drop / np.sqrt(noise[:, :-span] + noise[:, span:] + 1e-300)
    shifts = np.arange(fall.shape[1]) + span - BINS
    fall = np.nan_to_num(fall) * (np.abs(shifts) <= BINS // 2)
    # Of falls that are about as clear, the rim's is the outermost.
    last = np.max(np.where(fall > 0.7 * fall.max(axis=1, keepdims=True), shifts, -BINS), axis=1)
    beside = np.abs(shifts - last[:, None] + span / 2) <= span
    shifts = width * shifts[np.argmax(beside * np.nan_to_num(drop), axis=1)]
    found = fall.max(axis=1) > 2
    if found.sum() < SECTORS // 4:
        return replace(outline, support=1 / SECTORS)
    angles = ((np.arange(SECTORS) + 0.5) * 2 * np.pi / SECTORS - np.pi)[found]
    if len(outline.radii) > 1:
        around = np.linspace(-np.pi, np.pi, len(outline.radii))
        shifts = ndimage.median_filter(shifts[found], 3, mode="wrap")
        shifts = np.interp(around, angles, shifts, period=2 * np.pi)
        return Outline(outline.centre, outline.radii + shifts, found.mean())
    points = (outline.radius + shifts[found]) * np.stack([np.sin(angles), np.cos(angles)])
    centre, radius, on = _circle(outline.centre + points.T, 2 * width)
    return Outline(centre, np.array([radius]), max(on.sum(), 1) / SECTORS)
