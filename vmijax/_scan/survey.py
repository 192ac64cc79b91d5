"""A first pass over the frames: which are usable, their mean, and which are the most aligned."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from vmijax._data.frame import Frame
from vmijax._errors import InputError
from vmijax._first_look.first_view import require_signal
from vmijax._model.detector import Detector
from vmijax._scan.thumbnails import Thumbnailer

Item: TypeAlias = np.ndarray | str
"""A frame's values, or the reason why there are none."""

_GLANCE, _RUN, _PLAINLY_LIT = 4096, 32, 64
"""A glance at so many pixels, in runs of neighbours, settles most frames if so many are lit."""
RANKING_ROWS = slice(None, None, 4)
"""A part of the rows is enough to rank the frames."""
_GROUP = 3
_MOST_PATCHY = 0.3
_UNKNOWN = np.full((3, 3), np.nan)


class Screen:
    """Turns blank frames away. `frame` is NaN in the pixels that no frame uses."""

    def __init__(self, frame: Frame) -> None:
        self.frame, self._used = frame, frame.used
        pixels = np.flatnonzero(self._used)
        runs = np.arange(len(pixels)) // _RUN
        self._glance = pixels[runs % (len(pixels) // _GLANCE + 1) == 0]
        self.thumbnail = Thumbnailer(frame)

    def masked(self, values: np.ndarray) -> Frame:
        usable = self._used & np.isfinite(values)
        return replace(self.frame, values=np.where(usable, values.astype(float), np.nan))

    def __call__(self, item: Item) -> Item:
        if isinstance(item, str):
            return item
        glance = item.take(self._glance)
        if np.count_nonzero(glance[1:] > glance[:-1]) < _PLAINLY_LIT:
            try:
                require_signal(self.masked(item))
            except InputError as error:
                return str(error)
        return item


@dataclass(eq=False)
class Survey:
    total: np.ndarray
    seen: np.ndarray | int
    """How many frames added to each pixel."""
    moments: list[np.ndarray]
    """Of each frame, the sums of value x row^i x column^j for i, j < 3; NaN if it is unusable."""
    reasons: list[str]
    checksums: list[int]
    thumbnails: list[np.ndarray] = field(default_factory=list)
    """Of the usable frames."""

    @classmethod
    def of(cls, screen: Screen, checksums: bool, items: Sequence[Item]) -> "Survey":
        rows, columns = screen.frame.grid
        left, right = (np.vander(a.ravel(), 3, True) for a in (rows[RANKING_ROWS], columns))
        survey = cls(np.zeros(screen.frame.values.shape), 0, [], [], [])
        if checksums:
            survey.checksums = checksums_of(items)
        screened = [screen(item) for item in items]
        survey.reasons = [item if isinstance(item, str) else "" for item in screened]
        images = [item for item in screened if not isinstance(item, str)]
        survey.thumbnails = [*map(screen.thumbnail, images)]
        with np.errstate(invalid="ignore"):
            for image in images:
                survey.total += image
        survey.seen = len(images)
        if not np.isfinite(survey.total).all():
            finite = np.isfinite(images)
            images = list(np.where(finite, images, 0.0))
            survey.total, survey.seen = np.sum(images, axis=0, dtype=float), finite.sum(axis=0)
        moments = (
            left.T @ image[RANKING_ROWS].astype(float, copy=False) @ right for image in images
        )
        survey.moments = [_UNKNOWN if reason else next(moments) for reason in survey.reasons]
        return survey

    def extend(self, other: "Survey") -> None:
        self.total += other.total
        self.seen = self.seen + other.seen
        self.moments += other.moments
        self.reasons += other.reasons
        self.checksums += other.checksums
        self.thumbnails += other.thumbnails

    def skip_to(self, index: int) -> None:
        """Pass over the frames before this one."""
        count = index - len(self.reasons)
        self.moments += [_UNKNOWN] * count
        self.reasons += ["It was not surveyed."] * count

    @property
    def usable(self) -> np.ndarray:
        return np.flatnonzero([not reason for reason in self.reasons])

    def mean(self, empty: Frame) -> Frame:
        """The mean of the usable frames, with the mask and the maps of `empty`."""
        values = self.total / np.where(self.seen, self.seen, np.nan)
        return averaged(empty, values, len(self.usable))

    def patchy(self, empty: Frame) -> np.ndarray:
        """Pixels whose mean is over fewer frames, and so out of step; none if they are many."""
        patchy = empty.used & (self.seen > 0) & (self.seen < len(self.usable))
        return patchy & (patchy.sum() < _MOST_PATCHY * empty.used.sum())

    def by_brightness(self) -> np.ndarray:
        """The usable frames, brightest first."""
        return self.usable[np.argsort(-np.array(self.moments)[self.usable, 0, 0], kind="stable")]

    def extremes(self, detector: Detector) -> list[np.ndarray]:
        """The few frames most drawn out along the axis, the few most across, and the brightest."""
        ranked = self.usable[np.argsort(self.stretches(detector), kind="stable")]
        count = min(_GROUP, len(ranked) // 8 + 1)
        return [ranked[-count:], ranked[:count], self.by_brightness()[:1]]

    def stretches(self, detector: Detector) -> np.ndarray:
        """How far each usable frame is drawn out along the axis, judged on its `RANKING_ROWS`."""
        corners = np.array([0.0, 1.0, 0.0]), np.array([0.0, 0.0, 1.0])
        squares = []
        for at in detector.coordinates(*corners):
            one, row, column = at[0], at[1] - at[0], at[2] - at[0]
            polynomial = [
                [one**2, 2 * one * column, column**2],
                [2 * one * row, 2 * row * column, 0],
                [row**2, 0, 0],
            ]
            squares.append(np.tensordot(np.array(self.moments)[self.usable], polynomial, axes=2))
        across, along = squares
        # A faint frame is ranked by significance, or its noise would make it the most extreme.
        size = np.abs(along + across) + 1e-300
        return (along - across) / size * np.sqrt(np.minimum(size / np.median(size), 1.0))


def averaged(frame: Frame, mean: np.ndarray, count: int) -> Frame:
    """The `mean` of so many frames, with the mask and the maps that `frame` has for one."""
    variance = None if frame.variance is None else frame.variance / count
    return replace(frame, values=np.where(frame.used, mean, np.nan), variance=variance)


def checksums_of(items: Sequence[Item]) -> list[int]:
    return [0 if isinstance(i, str) else zlib.crc32(np.ascontiguousarray(i).data) for i in items]
