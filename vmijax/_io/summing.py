"""`sum_frames`: many shots as one image."""

import functools
from collections.abc import Iterable, Iterator
from numbers import Number
from typing import Any

import numpy as np

from vmijax._errors import InputError
from vmijax._io.read import read
from vmijax._io.series import is_path
from vmijax._io.stored import require_real
from vmijax._limits import check_frame_shape
from vmijax._sources import Block, Hits, absolute, reading


def sum_frames(data: Any, **options: Any) -> np.ndarray | Hits:
    """Add up frames into one image, with one of them in memory at a time.

    Whole numbers that int64 holds are added as such, and others as float64. A pixel that is NaN or
    masked in any frame is NaN. Hit lists are joined into one lazy `Hits`, without delays.

    >>> sum_frames(np.full((300, 2, 2), 255, np.uint8)).tolist()
    [[76500, 76500], [76500, 76500]]

    Args:
        data: A file, a `Stack`, an array of frames or `Hits`; or any iterable of these and images.
        options: Those of `read`, for the files.

    Raises:
        InputError: A frame cannot be read or differs from the others, or a file is given twice.
    """
    total, lists = None, []
    for name, frame in _frames(_items(data), options):
        if isinstance(frame, Hits):
            lists.append(frame)
        else:
            total = _added(total, frame, name)
        if lists and total is not None:
            raise InputError(f"{name}: images and hit lists are mixed. Add up frames of one kind.")
    if lists:
        name = sum_name([hits.name for hits in lists])
        return Hits._lazy(functools.partial(_joined, lists), False, name)
    if total is None:
        raise InputError("There are no frames to add up. Check the list of files.")
    return total


def sum_name(names: list[str]) -> str:
    return names[0] if len(names) == 1 else f"{names[0]} + {len(names) - 1} more"


def _items(data: Any) -> Iterator[Any]:
    """The files, stacks, hit lists and images, however their iterables are nested."""
    whole = is_path(data) or getattr(data, "ndim", None) in (0, 2, 3)
    if whole or not isinstance(data, Iterable) or _is_list_of_rows(data):
        yield data
    else:
        for item in data:
            yield from _items(item)


def _is_list_of_rows(data: Any) -> bool:
    row: Any = data[0] if isinstance(data, list | tuple) and data else None
    is_row = isinstance(row, list | tuple) or getattr(row, "ndim", 0) == 1
    return is_row and any(isinstance(value, Number | np.bool_) for value in row[:1])


def _frames(items: Iterable[Any], options: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    seen = set()
    for index, item in enumerate(items):
        name = str(item) if is_path(item) else getattr(item, "name", f"Item {index}")
        if is_path(item):
            with reading(name):
                place = absolute(item).resolve()
            if place in seen:  # the same ions twice would make the error bars too small
                raise InputError(f"{name} is given twice. Name each file once.")
            seen.add(place)
            item = read(item, **options)
        for frame in item if getattr(item, "ndim", 0) == 3 else [item]:
            yield name, frame
    if options and not seen:
        raise InputError(f"No file is given, so there is no use for {', '.join(options)}.")


def _added(total: np.ndarray | None, frame: Any, name: str) -> np.ndarray:
    try:
        frame = np.asanyarray(frame)
    except ValueError:
        raise InputError(f"{name} is not a rectangular array. Give rows of equal length.") from None
    require_real(frame.dtype, name)
    check_frame_shape(frame.shape, name)
    if np.ma.isMaskedArray(frame):
        frame = np.ma.filled(frame.astype(float), np.nan)
    if total is None:
        total = np.zeros(frame.shape, np.int64)
    if frame.shape != total.shape:
        raise InputError(
            f"{name} has frames of shape {frame.shape}, but those before it {total.shape}. "
            "Add up frames of one size."
        )
    if not np.can_cast(frame.dtype, total.dtype):
        total = total.astype(np.float64, copy=False)
    with np.errstate(invalid="ignore"):
        total += frame
    return total


def _joined(lists: list[Hits]) -> Iterator[Block]:
    for hits in lists:
        yield from map(Block, hits.chunks())
