"""A PImMS camera's shots: two int32 for the size of a table, then its uint16 rows of x, y, t."""

import functools
import itertools
import os
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

import numpy as np

from vmijax._io.tables import Rows, Table
from vmijax._sources import CHUNK

_HEADER = struct.Struct("<ii")
_WIDTH = 3
_MOST_HITS = 4 * 324**2  # in one shot: four registers in each pixel
_SHOTS_CHECKED = 8  # shots with hits; other bytes do not chain so many headers by chance
_MOST_EMPTY_SHOTS = 100_000  # empty shots before the first hits


def _shots(file: IO[bytes]) -> Iterator[bytes]:
    for number in itertools.count():
        if not (header := file.read(_HEADER.size)):
            return
        if len(header) < _HEADER.size:
            raise EOFError(f"it ends within shot {number}")
        rows, width = _HEADER.unpack(header)
        if not (0 <= rows <= _MOST_HITS and width == _WIDTH) and (rows, width) != (0, 0):
            raise ValueError(f"shot {number} claims {rows} rows of {width} values")
        if len(shot := file.read(2 * rows * width)) < 2 * rows * width:
            raise EOFError(f"it ends within shot {number}")
        yield shot


def has_shots(path: Path) -> bool:
    """The format has no signature, but each header must lead to the next, or to the end."""
    with path.open("rb") as file:
        try:
            lit = filter(None, itertools.islice(_shots(file), _MOST_EMPTY_SHOTS))
            count = len(list(itertools.islice(lit, _SHOTS_CHECKED)))
        except (EOFError, ValueError):
            return False
        return count == _SHOTS_CHECKED or (
            count > 0 and file.tell() == os.fstat(file.fileno()).st_size
        )


def _rows(path: Path, columns: Sequence[int]) -> Rows:
    with path.open("rb") as file:
        shots = enumerate(_shots(file))
        while True:
            data, numbers, counts = bytearray(), [], []
            for number, shot in shots:
                data += shot
                numbers.append(number)
                counts.append(len(shot) // (2 * _WIDTH))
                if len(data) >= 2 * _WIDTH * CHUNK:
                    break
            if not data:
                return
            shot_of_row = np.repeat(np.array(numbers, float), counts)
            values = np.column_stack([np.frombuffer(data, "<u2").reshape(-1, _WIDTH), shot_of_row])
            yield values[:, list(columns)], shot_of_row.astype(int)


def table(path: Path, name: str) -> Table:
    rows = functools.partial(_rows, path)
    return Table(name, _WIDTH + 1, ["x", "y", "tof", "shot"], rows, counted_in="shot")
