"""Lazy data: stacks of frames and lists of hits. Nothing here knows a file format."""

import contextlib
import errno
import functools
import itertools
import math
import operator
import os
import sys
import tempfile
import threading
import traceback
import uuid
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, overload

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from vmijax._errors import InputError
from vmijax._limits import MAX_DELAYS, require_memory

CHUNK = 2**18  # hits read at once
_HIT_BYTES = 16  # x and y as float64
_FEW_DELAYS = 100  # so many may be a scan's steps, however few the hits

FilePath: TypeAlias = str | os.PathLike[str]
OpenFrames = Callable[[], contextlib.AbstractContextManager[Callable[[int], np.ndarray]]]


def absolute(path: FilePath) -> Path:
    """With ~ expanded, which Windows shells leave undone, and free of the working folder."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{path!r:.40} is not the name of a file. Give a str or a Path.")
    return Path(os.path.expanduser(path)).absolute()  # noqa: PTH111  # pathlib's fails on ~name.npy


class FileWarning(UserWarning):
    """A file was read, but its values may not be what they seem."""

    cause = ""


class UnsavedWarning(FileWarning):
    """A scan was fitted, but its `output` could not be brought up to date."""


def warn_of_file(name: str, cause: str) -> None:
    """Warn of a file; `cause` completes a sentence that starts with its name."""
    warning = FileWarning(f"{name} {cause}")
    warning.cause = cause
    modules = (
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe())
    )
    ours = itertools.takewhile(lambda module: module.startswith(("vmijax", "contextlib")), modules)
    warnings.warn(warning, stacklevel=1 + len(list(ours)))  # at the user's own line


@contextlib.contextmanager
def reading(name: str) -> Iterator[None]:
    """Report a failed read as an InputError: on damaged files, libraries raise anything."""
    try:
        yield
    except (InputError, FileWarning):
        raise
    except (FileNotFoundError, NotADirectoryError) as error:
        raise InputError(f"{name}: no such file. Check the name and the folder.") from error
    except PermissionError as error:
        raise InputError(f"{name}: permission denied. Make the file readable.") from error
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{name} cannot be read ({cause}). {_remedy(error)}") from error


def _remedy(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "It needs more memory than is available: crop, bin or split it."
    if isinstance(error, ImportError):
        return "Install the package that it needs."
    if isinstance(error, NotImplementedError) or "encrypted" in str(error):
        return "Save it in a plainer form, without a password or a rare compression."
    # A damaged header can ask for an impossible position, which the system calls invalid.
    if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
        return "Check the name, and that the drive is in reach and no other program holds the file."
    return "It may be truncated or corrupt: copy or save it again."


class Stack:
    """A sequence of frames that stay on disk until they are asked for; made by `read`.

    `stack[i]` opens the file for one frame, iteration opens it once for all of them, and
    a slice is another lazy Stack. It holds no open file, so it can be sent to a worker.
    """

    ndim = 3

    def __init__(
        self,
        open_frames: OpenFrames,
        indices: range,
        frame_shape: tuple[int, ...],
        dtype: DTypeLike,
        name: str,
    ) -> None:
        self._open = open_frames
        self._indices = indices
        self.shape = (len(indices), *frame_shape)
        self.dtype = np.dtype(dtype).newbyteorder("=")
        self.name = name

    def __len__(self) -> int:
        return len(self._indices)

    def __repr__(self) -> str:
        return f"Stack({self.name!r}, shape={self.shape}, dtype={self.dtype})"

    @overload
    def __getitem__(self, key: int) -> np.ndarray: ...
    @overload
    def __getitem__(self, key: slice) -> "Stack": ...
    def __getitem__(self, key: int | slice) -> "np.ndarray | Stack":
        if isinstance(key, slice):
            return Stack(self._open, self._indices[key], self.shape[1:], self.dtype, self.name)
        index = self._indices[operator.index(key)]
        with reading(self.name), self._open() as read_frame:
            return self._frame(read_frame, index)

    def _frame(self, read_frame: Callable[[int], np.ndarray], index: int) -> np.ndarray:
        name = f"{self.name}, frame {index}"
        with reading(name):
            frame = read_frame(index)
        if frame.shape != self.shape[1:] or not np.can_cast(frame.dtype, self.dtype):
            raise InputError(
                f"{name} is {frame.dtype.name} of shape {frame.shape} in a stack of {self.dtype} "
                f"of shape {self.shape[1:]}. Save frames of one size and type."
            )
        return np.require(frame, self.dtype, ["C", "W"])

    def frames(self) -> Iterator[np.ndarray | InputError]:
        """Stream the frames; one that cannot be read is given as its error, not raised."""
        with reading(self.name), self._open() as read_frame:
            for index in self._indices:
                try:
                    yield self._frame(read_frame, index)
                except InputError as error:
                    yield error

    def __iter__(self) -> Iterator[np.ndarray]:
        with reading(self.name), self._open() as read_frame:
            for index in self._indices:
                yield self._frame(read_frame, index)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("A Stack is on disk, so it cannot become an array without a copy.")
        dtype = np.dtype(self.dtype if dtype is None else dtype)
        require_memory(
            math.prod(self.shape) * dtype.itemsize,
            f"{self.name}: the whole stack",
            "Pass the Stack itself, iterate over it, or take a slice.",
        )
        array = np.empty(self.shape, dtype)
        for i, frame in enumerate(self):
            array[i] = frame
        return array


class Block(NamedTuple):
    """Consecutive hits. Those outside the gate stay, so that an emptied delay is still listed."""

    xy: np.ndarray
    delay: np.ndarray | None = None
    in_gate: np.ndarray | slice = slice(None)


Blocks = Callable[[], Iterator[Block]]
# A block of float64 values, with the numbers by which the user finds its rows.
NumberedRows = tuple[np.ndarray, Sequence[int] | np.ndarray]


def require_finite(values: np.ndarray, place: str, numbers: Sequence[int] | np.ndarray) -> None:
    """Refuse a table of hits with a gap. The user finds row i at `place` `numbers[i]`."""
    finite = np.isfinite(values)
    if not finite.all():
        row = int(np.argmin(finite.all(axis=1)))
        raise InputError(
            f"{place} {numbers[row]}: a value is missing or not finite. Correct or remove this hit."
        )


def positioned(blocks: Iterable[NumberedRows], name: str, word: str) -> Iterator[np.ndarray]:
    """Rows that start with x and y, less those where NaN marks a hit that was not reconstructed.

    `word` is what the user calls a row.
    """
    count, first, kept = 0, 0, 0
    for values, numbers in blocks:
        if (lost := np.isnan(values[:, 0]) | np.isnan(values[:, 1])).any():
            first = first if count else numbers[int(lost.argmax())]
            count += lost.sum()
            values, numbers = values[~lost], np.asarray(numbers)[~lost]
        require_finite(values, f"{name}, {word}", numbers)
        kept += len(values)
        yield values
    if count and not kept:
        raise InputError(f"{name}: no hit has a position. Check the columns of x and y.")
    if count:
        subject = f"{name}: {count} of the hits, the first at {word} {first},"
        warn_of_file(subject, "have no position, and are left out.")


class Hits:
    """A list of detected particles at (x, y) = (column, row), in pixels.

    Make one from arrays, with an optional pump-probe delay for each hit, or with `read`,
    which leaves the hits on disk and reads them in chunks. Masked hits are left out.

    >>> delays, frames = Hits([1.5, 2.0, 7.0], [3.0, -4.0, 8.0], delay=[5, 0, 5]).by_delay()
    >>> delays.tolist(), next(frames[0].chunks()).tolist()
    ([0.0, 5.0], [[2.0, -4.0]])
    """

    def __init__(self, x: ArrayLike, y: ArrayLike, delay: ArrayLike | None = None) -> None:
        given = (x, y) if delay is None else (x, y, delay)
        columns: list[np.ma.MaskedArray] = [np.ma.asarray(column) for column in given]
        if any(
            c.ndim != 1 or c.shape != columns[0].shape or c.dtype.kind not in "iuf" for c in columns
        ):
            found = ", ".join(f"{c.dtype} of shape {c.shape}" for c in columns)
            raise InputError(f"Hits takes 1D arrays of real numbers, of one length, not {found}.")
        table = np.stack([c.data for c in columns], axis=1, dtype=np.float64)
        rows = np.flatnonzero(~np.any([np.ma.getmaskarray(c) for c in columns], axis=0))
        table = table if len(rows) == len(table) else table[rows]
        (table,) = positioned([(table, rows)], "Hits", "row")
        table.flags.writeable = False  # chunks are views of it
        self._table: np.ndarray | None = table
        self._blocks: Blocks = functools.partial(_array_blocks, table)
        self.has_delays = delay is not None
        self.name = "hits"

    @classmethod
    def _lazy(cls, blocks: Blocks, has_delays: bool, name: str) -> "Hits":
        hits = cls.__new__(cls)
        hits._table, hits._blocks, hits.has_delays, hits.name = None, blocks, has_delays, name
        return hits

    def __repr__(self) -> str:
        return f"Hits({self.name!r}, has_delays={self.has_delays})"

    def chunks(self) -> Iterator[np.ndarray]:
        """Stream the hits as float64 arrays of shape (n, 2), n > 0, after gate and scale."""
        with reading(self.name):
            for block in self._blocks():
                if len(xy := block.xy[block.in_gate]):
                    yield xy

    def by_delay(self) -> tuple[np.ndarray, list["Hits"]]:
        """The distinct delays, ascending, and the hits of each."""
        if not self.has_delays:
            raise InputError(
                f"{self.name} has no delay column. Name one with delay_column= (--delay-column)."
            )
        if self._table is not None:
            delays, counts, xy = _group(self._table[:, 2], self._table[:, :2])
            _require_steps(len(delays), len(xy), self.name)
            ends = np.cumsum(counts)
            return delays, [Hits(*xy[end - n : end].T) for n, end in zip(counts, ends, strict=True)]
        groups = _DelayGroups(self._blocks, self.name, uuid.uuid4().hex)
        delays = groups.delays()
        return delays, [
            Hits._lazy(functools.partial(groups.blocks, d), False, f"{self.name}, delay {d:g}")
            for d in delays.tolist()
        ]


def _array_blocks(table: np.ndarray) -> Iterator[Block]:
    for start in range(0, len(table), CHUNK):
        yield Block(table[start : start + CHUNK, :2])


def _group(delay: np.ndarray, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    delays, counts = np.unique(delay, return_counts=True)
    return delays, counts, xy[np.argsort(delay, kind="stable")]


def _require_steps(n_delays: int, n_hits: int, name: str) -> None:
    if n_delays > min(MAX_DELAYS, max(_FEW_DELAYS, n_hits // 2)):
        raise InputError(
            f"{name}: the delays look continuous, with {n_delays} distinct values in {n_hits} hits "
            f"(a scan has at most {MAX_DELAYS}). Round them to the steps of the scan, or choose "
            "another column, or 'none', with delay_column= (--delay-column)."
        )


class _DelayGroups:
    """Hits grouped by delay in a temporary file, so that the source is read only once.

    The file has no name and does not travel: another process builds its own, once.
    """

    def __init__(self, source: Blocks, name: str, token: str) -> None:
        self._source, self._name, self._token = source, name, token
        self._lock = threading.Lock()
        self._runs: np.ndarray | None = None  # rows: delay, first hit in the file, count

    def __reduce__(self) -> tuple[Any, ...]:
        return _shared_groups, (self._source, self._name, self._token)

    def _index(self) -> np.ndarray:
        with self._lock:
            if self._runs is None:
                self._runs = self._build()
            return self._runs

    def _build(self) -> np.ndarray:
        self._file = tempfile.SpooledTemporaryFile(2**24)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._delays, runs, n_read, n_kept = np.empty(0), [np.empty((3, 0))], 0, 0
        with reading(self._name):
            for block in self._source():
                assert block.delay is not None
                self._delays = np.union1d(self._delays, block.delay)
                n_read += len(block.delay)
                if len(self._delays) > MAX_DELAYS:
                    break
                delays, counts, xy = _group(block.delay[block.in_gate], block.xy[block.in_gate])
                runs.append(np.array([delays, n_kept + np.cumsum(counts) - counts, counts]))
                n_kept += len(xy)
                try:
                    self._file.write(xy.tobytes())
                except OSError as error:
                    raise InputError(
                        f"{self._name}: grouping by delay takes 16 bytes a hit of temporary space "
                        f"({error.strerror}). Set TMPDIR to a folder with room."
                    ) from error
        _require_steps(len(self._delays), n_read, self._name)
        index = np.concatenate(runs, axis=1)
        return np.ascontiguousarray(index[:, np.argsort(index[0], kind="stable")])

    def delays(self) -> np.ndarray:
        self._index()
        return self._delays

    def blocks(self, delay: float) -> Iterator[Block]:
        runs = self._index()
        first, last = runs[0].searchsorted(delay), runs[0].searchsorted(delay, "right")
        pending = bytearray()
        for start, count in runs[1:, first:last].T.astype(np.int64).tolist():
            with self._lock:
                self._file.seek(_HIT_BYTES * start)
                pending += self._file.read(_HIT_BYTES * count)
            if len(pending) >= _HIT_BYTES * CHUNK:
                yield Block(np.frombuffer(pending).reshape(-1, 2))
                pending = bytearray()
        yield Block(np.frombuffer(pending).reshape(-1, 2))


_received: dict[str, _DelayGroups] = {}


def _shared_groups(source: Blocks, name: str, token: str) -> _DelayGroups:
    """Let the frames of a scan, which reach a worker one by one, share one grouping."""
    groups = _received.setdefault(token, _DelayGroups(source, name, token))
    for old in list(_received)[:-2]:
        _received.pop(old, None)
    return groups
