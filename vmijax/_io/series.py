"""Many files, or many images, as one lazy sequence of frames."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from vmijax._errors import InputError
from vmijax._io.read import read
from vmijax._sources import Hits, Stack, reading


class Series:
    """Frames that are read one at a time, as a `Stack`'s are. Each is a file, an image or hits."""

    def __init__(self, items: Any, **read_options: Any) -> None:
        self._items, self._options, self._indices = items, read_options, range(len(items))
        self._folder = Path.cwd()

    def __len__(self) -> int:
        return len(self._indices)

    def __getitem__(self, key: slice) -> "Series":
        part = Series(self._items, **self._options)
        part._indices, part._folder = self._indices[key], self._folder
        return part

    def __getstate__(self) -> dict[str, Any]:
        """A slice travels to a worker with its own frames alone."""
        items = [self._items[index] for index in self._indices]
        return vars(self) | {"_items": items, "_indices": range(len(items))}

    @property
    def paths(self) -> list[str | None]:
        """Each frame's file, if it is one."""
        if not isinstance(self._items, list | tuple):
            return [None] * len(self)
        items = (self._items[index] for index in self._indices)
        return [os.fspath(item) if is_path(item) else None for item in items]

    def reordered(self, order: Iterable[int]) -> "Series":
        return Series([self._items[self._indices[index]] for index in order], **self._options)

    def frames(self) -> Iterator[np.ndarray | Hits | InputError]:
        """Stream the frames; one that cannot be read is given as its error, not raised."""
        for index in self._indices:
            try:
                with reading("The frame"):
                    frame = self._frame(self._items[index])
            except InputError as error:
                yield error
            else:
                yield frame

    def _frame(self, item: Any) -> np.ndarray | Hits:
        if is_path(item):
            # A worker may have another working folder.
            same = Path.cwd() == self._folder or os.fspath(item).startswith("~")
            path = item if same else self._folder / item
            item = read(path, **self._options)
        if isinstance(item, Stack):
            raise InputError(
                f"{item.name} holds {len(item)} frames. Give one image a file, or this file alone; "
                "or add them up with sum_frames (--sum)."
            )
        if not isinstance(item, Hits):
            return np.asanyarray(item)
        if item.has_delays and len(item.by_delay()[0]) > 1:
            raise InputError(
                f"{item.name} holds hits at several delays. Give this file alone, or add them up "
                "with delay_column='none'."
            )
        return item


def is_path(item: Any) -> bool:
    return isinstance(item, str | os.PathLike)
