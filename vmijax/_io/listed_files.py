"""Which row of a laboratory's log names which file."""

import collections
import itertools
import re
from collections.abc import Sequence

from vmijax._errors import InputError
from vmijax._io.dialect import NUMBER
from vmijax._sources import absolute


def rows_of(files: Sequence[str], rows: Sequence[Sequence[str]], name: str) -> list[int] | None:
    """The row of each file; None unless a column names some, with or without suffix and folders."""
    if len(files) < 2:
        return None
    paths = [_parts(str(absolute(file))) for file in files]
    columns = (each for each in itertools.zip_longest(*rows, fillvalue="") if len(set(each)) > 1)
    matches = [_matches(paths, column) for column in columns]
    best = max(matches, key=lambda found: sum(map(bool, found)), default=[])
    if not any(best):
        return None
    owners: dict[int, list[str]] = {}
    for file, path, found in zip(files, paths, best, strict=True):
        if len(found) != 1 or owners.setdefault(found[0], path) != path:
            raise InputError(
                f"{name} names the frames' files, but has "
                f"{'several rows' if len(found) > 1 else 'no row'} for {file}. "
                "Give each file one row of its own."
            )
    return [row for (row,) in best]


def _matches(paths: Sequence[list[str]], column: Sequence[str]) -> list[list[int]]:
    """For each path, the rows that have its name and the most of its folders."""
    listed = collections.defaultdict(list)
    for row, cell in enumerate(column):
        if not NUMBER.fullmatch(cell):  # a step or a delay may equal a file's name by chance
            parts = _parts(cell)
            for depth in range(1, len(parts) + 1):
                listed[tuple(parts[:depth])].append(row)

    def rows(name: str, *folders: str) -> list[int]:
        spellings = name, name.rpartition(".")[0] or name
        keys = ((each, *folders[:n]) for n in range(len(folders), -1, -1) for each in spellings)
        return next((listed[key] for key in keys if key in listed), [])

    return [rows(*path) for path in paths]


def _parts(path: str) -> list[str]:
    """The name, then its folders outwards. The log may come from Windows, which ignores case."""
    return re.split(r"[/\\]", path.casefold())[::-1]
