"""Whatever was passed as a scan, as named frames of one shape with their delays."""

import collections
import contextlib
import itertools
from collections.abc import Iterator, Sequence, Set
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from vmijax._api.camera import Camera
from vmijax._api.hit_grid import HitGrid
from vmijax._data.frame import Frame
from vmijax._errors import InputError
from vmijax._io.names import delays_from_names
from vmijax._io.series import Series, is_path
from vmijax._io.stored import check_frame_count, seems_transposed
from vmijax._scan.survey import Item
from vmijax._sources import Block, Hits, Stack

_FRAMES_COMPARED = 5


def is_scan(data: Any) -> bool:
    if isinstance(data, list | tuple):
        return any(is_path(item) or isinstance(item, Hits) or _is_image(item) for item in data)
    if isinstance(data, Hits):
        return data.has_delays
    return isinstance(data, Series | Iterator | Set) or getattr(data, "ndim", 0) == 3


def _is_image(item: Any) -> bool:
    if isinstance(item, list | tuple):
        return any(isinstance(row, list | tuple | np.ndarray) for row in item[:1])
    return getattr(item, "ndim", 0) >= 2


def labelled(
    data: Any, delays: Any, sources: Sequence[Any] | None
) -> tuple[Series | Stack, np.ndarray | None, list[str]]:
    """The frames, their delays and their names. Delays from the names also sort them."""
    frames: Series | Stack
    by_name = isinstance(delays, str) and delays == "names"
    if isinstance(data, Iterator | Set):
        if not by_name or sources is not None:
            raise InputError(
                f"The frames come from a {type(data).__name__}, whose order may be arbitrary, as "
                "that of Path.glob is. Give a list in the order of the scan, or delays='names'."
            )
        data = list(data)
    if isinstance(data, Hits):
        if delays is not None:
            raise InputError("These hits have a delay column of their own. Leave out delays.")
        delays, groups = data.by_delay()
        frames, names = Series(groups), [f"{data.name}, delay {delay:g}" for delay in delays]
    elif isinstance(data, Stack):
        frames, names = data, [f"{data.name}, frame {index}" for index in range(len(data))]
    else:
        numeric = isinstance(data, np.ndarray) and data.size and data.dtype.kind in "biuf"
        if numeric and seems_transposed(data):
            raise InputError(
                f"The scan has shape {data.shape}, which looks like (rows, columns, frames). Give "
                "np.moveaxis(scan, -1, 0); or list(scan), if the frames do come first."
            )
        frames = data if isinstance(data, Series) else Series(data)
        names = [path or f"frame {index}" for index, path in enumerate(frames.paths)]
    check_frame_count(len(frames), "The scan")
    if sources is not None:
        if is_path(sources) or not hasattr(sources, "__len__") or len(sources) != len(frames):
            raise InputError(f"sources must be a list of {len(frames)} names, one for each frame.")
        names = [str(source) for source in sources]
    if not by_name:
        return frames, _delays(delays, len(frames)), names
    if isinstance(frames, Series) and all(frames.paths):
        order = np.argsort(delays := delays_from_names(names), kind="stable")
        return frames.reordered(order), delays[order], [names[index] for index in order]
    if sources is None:
        raise InputError("These frames have no names to take delays from. Give a list of delays.")
    return frames, delays_from_names(names), names


def _delays(delays: Any, count: int) -> np.ndarray | None:
    if delays is None:
        return None
    try:
        values = np.array(delays, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"delays is {delays!r}; give a list of numbers, or 'names'.") from None
    if values.shape != (count,):
        raise InputError(f"There are {count} frames but {values.size} delays. Give one for each.")
    if not np.isfinite(values).all():
        raise InputError("Some delays are not finite. Give a number for each frame.")
    return values


@dataclass(frozen=True, eq=False)
class Images:
    """Frames as arrays of one shape; hits are counted on one `grid`. A slice can go to a worker."""

    frames: Series | Stack
    shape: tuple[int, ...]
    grid: HitGrid | None = None
    start: int = 0
    """The place of the first of these frames in the whole scan."""
    lost: dict[int, str] = field(default_factory=dict)
    """By their place, the frames that are not to be read again, and why. Slices share it."""
    spoilt: dict[int, str] = field(default_factory=dict)
    """The same for those with stray light."""

    @classmethod
    def of(cls, frames: Series | Stack) -> "Images":
        """The first few readable frames vote on what a frame is."""
        first_error, kinds = None, collections.Counter[tuple[int, ...] | None]()
        for frame in frames.frames():
            if isinstance(frame, InputError):
                first_error = first_error or frame
                continue
            kinds[None if isinstance(frame, Hits) else frame.shape] += 1
            if kinds.total() == _FRAMES_COMPARED:
                break
        if not kinds:
            raise InputError(f"None of the {len(frames)} frames can be read. {first_error}")
        ((shape, _),) = kinds.most_common(1)
        if shape is not None:
            return cls(frames, shape)
        grid = HitGrid.around(_readable(f) for f in frames.frames() if isinstance(f, Hits))
        return cls(frames, grid.shape, grid)

    def __len__(self) -> int:
        return len(self.frames)

    def __getitem__(self, key: slice) -> "Images":
        """A run of consecutive frames."""
        return replace(self, frames=self.frames[key], start=self.start + key.indices(len(self))[0])

    def __iter__(self) -> Iterator[Item]:
        begin, skipped = 0, self.lost | self.spoilt
        for place in sorted(p for p in skipped if 0 <= p - self.start < len(self)):
            yield from self[begin : place - self.start]._read()
            yield skipped[place]
            begin = place - self.start + 1
        yield from self[begin:]._read()

    def _read(self) -> Iterator[Item]:
        for frame in self.frames.frames():
            try:
                yield str(frame) if isinstance(frame, InputError) else self._values(frame)
            except InputError as error:
                yield str(error)

    def each(self, indices: Sequence[int] | np.ndarray) -> Iterator[np.ndarray]:
        """These frames, read one at a time."""
        for item in itertools.chain.from_iterable(self[i : i + 1] for i in indices):
            if isinstance(item, str):
                raise InputError(f"A frame changed during the run: {item}")
            yield item

    def total(self, indices: Sequence[int] | np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return sum(self.each(indices), np.zeros(self.shape))

    def empty(self, camera: Camera) -> Frame:
        """A frame of zeros, with the camera's mask and maps."""
        return camera.frame(Hits([], []) if self.grid else np.zeros(self.shape), self.grid)

    def _values(self, frame: np.ndarray | Hits) -> np.ndarray:
        if isinstance(frame, Hits) and self.grid:
            return self.grid.count(frame)
        if isinstance(frame, Hits) or self.grid:
            raise InputError("Images and hit lists are mixed. Give frames of one kind.")
        if frame.shape != self.shape or frame.dtype.kind not in "biuf":
            raise InputError(
                f"It is {frame.dtype} of shape {frame.shape}. Give real numbers of shape "
                f"{self.shape}, as in the other frames."
            )
        return np.ma.filled(frame.astype(float), np.nan) if np.ma.isMaskedArray(frame) else frame


def _readable(hits: Hits) -> Hits:
    """The hits up to any damage, which marks their frame later."""

    def blocks() -> Iterator[Block]:
        with contextlib.suppress(InputError):
            yield from map(Block, hits.chunks())

    return Hits._lazy(blocks, False, hits.name)
