"""Hit lists, counted on a grid finer than the pixels to keep their sub-pixel positions."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from vmijax._api.hit_lattice import find_lattice
from vmijax._errors import InputError
from vmijax._limits import MAX_SIDE
from vmijax._sources import Hits

_MOST_CELLS = 1100
"""Along one side, unless that would make a cell larger than a pixel."""
_MOST_PIXELS = 4200
_SAMPLE = 200_000
_STRAY_PART, _STRAY_VALUES = 0.001, 5
"""Strays are a small part of the hits, or share a few values, as a mark for no position does."""
_OUTERMOST, _ABRUPT = 40, 5.5
"""Ten times as many hits as these reach 10 times as deep at a cut, 4.6 times at a round edge, and
under 3 times in a tail."""


@dataclass(frozen=True)
class HitGrid:
    """Square cells of side `pitch`; the first is centred on `origin` = (row, column)."""

    origin: tuple[float, float]
    pitch: float
    shape: tuple[int, int]
    seen: tuple[slice, ...] = ()
    """The cells on which hits could be recorded, if not all."""

    @classmethod
    def around(cls, lists: Iterable[Hits]) -> "HitGrid":
        """The box that holds the hits and the shells that they lie on, less any far strays."""
        low, high, sample, kept = np.full(2, np.inf), np.full(2, -np.inf), [], 0
        for chunk in (chunk[:, ::-1] for hits in lists for chunk in hits.chunks()):
            low, high = np.minimum(low, chunk.min(axis=0)), np.maximum(high, chunk.max(axis=0))
            sample.append(chunk[:: 1 if kept < _SAMPLE else 1000].copy())
            kept += len(sample[-1])
        if not np.all(high > low):
            raise InputError(
                "The hit list is blank, or its hits lie on a line. Check the columns and the gate."
            )
        points, low, high = _without_strays(np.concatenate(sample), low, high)
        low, high = _with_empty_surroundings(points, low, high)
        extent = max(np.max(high - low), 1e-300)
        pitch = 2.0 ** math.ceil(math.log2(extent / _MOST_CELLS))
        if extent <= MAX_SIDE:  # or else the units are finer than any camera's pixels
            pitch = min(pitch, 2.0 ** max(0, math.ceil(math.log2(extent / _MOST_PIXELS))))
        edge = np.floor((low + 0.5) / pitch) * pitch - 0.5
        if (lattice := find_lattice(points)) and lattice.step > pitch / 30:
            # It would beat against the cells, unless each holds equally many of its points.
            step, point = lattice
            pitch = step * max(1, round(pitch / step))
            edge = np.rint((low - point) / step) * step + point - step / 2
        rows, columns = (np.floor((high - edge) / pitch).astype(int) + 1).tolist()
        return cls(
            (float(edge[0] + pitch / 2), float(edge[1] + pitch / 2)), float(pitch), (rows, columns)
        )

    def count(self, hits: Hits) -> np.ndarray:
        counts = np.zeros(math.prod(self.shape))
        for chunk in hits.chunks():
            row, column = (np.rint((chunk[:, 1 - i] - self.origin[i]) / self.pitch) for i in (0, 1))
            inside = (row >= 0) & (row < self.shape[0]) & (column >= 0) & (column < self.shape[1])
            np.add.at(counts, (row * self.shape[1] + column)[inside].astype(int), 1.0)
        if not self.seen:
            return counts.reshape(self.shape)
        image = np.full(self.shape, np.nan)
        image[self.seen] = counts.reshape(self.shape)[self.seen]
        return image

    def spread(self, image: np.ndarray) -> np.ndarray:
        """A map of whole pixels on these cells; NaN where they lie outside it."""
        padded = np.pad(image, 1, constant_values=np.nan)
        rows, columns = (
            np.clip(np.ceil(start - 0.5 + self.pitch * np.arange(size)).astype(int), -1, side) + 1
            for start, size, side in zip(self.origin, self.shape, image.shape, strict=True)
        )
        return padded[np.ix_(rows, columns)]


def as_one(grids: list[HitGrid | None]) -> list[HitGrid | None]:
    """The grids of a fit's hit lists, with None for its images.

    If their cells line up, all get the same ones, so that what one list shows of the detector
    holds for the others.
    """
    if len({grid.pitch for grid in grids if grid}) != 1:
        return grids
    own = [grid for grid in grids if grid]
    origins, pitch = np.array([grid.origin for grid in own]), own[0].pitch
    starts = (origins - origins.min(axis=0)) / pitch
    ends = np.rint(starts).astype(int) + [grid.shape for grid in own]
    overlap = np.all(starts.max(axis=0) < ends.min(axis=0) / 2)
    if not (overlap and np.allclose(starts, np.rint(starts), atol=1e-3)):
        return grids
    whole = HitGrid(tuple(origins.min(axis=0).tolist()), pitch, tuple(ends.max(axis=0).tolist()))
    parts = (
        tuple(slice(last - side, last) for last, side in zip(end, grid.shape, strict=True))
        for end, grid in zip(ends.tolist(), own, strict=True)
    )
    return [grid and replace(whole, seen=next(parts)) for grid in grids]


def _without_strays(
    points: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sample and the bounds of all hits, less those further from the bulk than it is wide."""
    near, far = np.quantile(points, [_STRAY_PART, 1 - _STRAY_PART], axis=0)
    for axis, values in enumerate(map(np.unique, points.T)):
        spare = min(_STRAY_VALUES, len(values) // 10)
        near[axis], far[axis] = max(near[axis], values[spare]), min(far[axis], values[-1 - spare])
    reach = np.max(far - near)
    kept = points[((points >= near - reach) & (points <= far + reach)).all(axis=1)]
    if reach <= 0 or not np.all(np.ptp(kept, axis=0) > 0):
        return points, low, high
    # Empty cells out to a stray would be taken for a detector that saw nothing there.
    low = np.where(low < near - reach, kept.min(axis=0), low)
    return kept, low, np.where(high > far + reach, kept.max(axis=0), high)


def _with_empty_surroundings(
    points: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Hits have no frame, so where they fade away the detector goes on, and saw nothing.

    At the edge of a camera they end abruptly, and their number grows in step with the depth.
    """
    middle, count = (low + high) / 2, min(_OUTERMOST, len(points) // 50)
    reach = np.linalg.norm(points - middle, axis=1).max()
    ranked = np.sort(points, axis=0)
    bounds = []
    for side, inwards in ((-1, ranked), (1, ranked[::-1])):
        shallow, deep = np.abs(inwards[[count, 10 * count]] - inwards[0])
        fades = deep < _ABRUPT * shallow
        bounds.append(np.where(fades, middle + side * reach, middle))
    return np.minimum(low, bounds[0]), np.maximum(high, bounds[1])
