"""Which row of a laboratory's log names which file."""

import collections
import itertools
import re
from collections.abc import Sequence

from vmijax._errors import InputError
from vmijax._io.dialect import NUMBER
from vmijax._io.tables import find
from vmijax._sources import absolute, warn_of_file

_SUFFIXES = re.compile(r"(\.[a-z][a-z\d]{0,4})+$")


def rows_of(
    files: Sequence[str], rows: Sequence[Sequence[str]], names: Sequence[str] | None, name: str
) -> list[int] | None:
    """The row of each file, or None if the rows are to be taken in order."""
    if len(files) < 2 or not rows:
        return None
    paths = [_parts(str(absolute(file))) for file in files]
    columns: list[Sequence[str]] = list(itertools.zip_longest(*rows, fillvalue=""))
    if (listing := _named_listing(columns, names)) is not None:
        if not any(matches := _matches(paths, listing)):
            warn_of_file(name, "lists none of the frames' files, so its delays are taken in order.")
            return None
    else:
        # Under any other name, a step or a stray note may equal a file's name by chance.
        of_words = (cells for cells in columns if not all(map(NUMBER.fullmatch, cells)))
        candidates = (_matches(paths, cells) for cells in of_words if len(set(cells)) > 1)
        matches = max(candidates, key=lambda found: sum(map(bool, found)), default=[])
        if 2 * sum(map(bool, matches)) <= len(files):
            return None
    if len(rows) == len(files) and all(i in found for i, found in enumerate(matches) if found):
        return None  # no name speaks against the order
    owners: dict[int, list[str]] = {}
    for file, path, found in zip(files, paths, matches, strict=True):
        if len(found) != 1 or owners.setdefault(found[0], path) != path:
            raise InputError(
                f"{name} names the frames' files, but has "
                f"{'several rows' if len(found) > 1 else 'no row'} for {file}. "
                "Give each file one row of its own."
            )
    return [row for (row,) in matches]


def _named_listing(
    columns: Sequence[Sequence[str]], names: Sequence[str] | None
) -> Sequence[str] | None:
    """The column that is named for files, behind any that is named for folders."""
    names = (names or ())[: len(columns)]
    file, folder = find(names, "file", "filename"), find(names, "folder", "directory", "dir")
    if file is None or folder is None:
        return None if file is None else columns[file]
    return ["/".join(pair) for pair in zip(columns[folder], columns[file], strict=True)]


def _matches(paths: Sequence[list[str]], cells: Sequence[str]) -> list[list[int]]:
    """For each path, the rows that have its name and the most of its folders.

    The files may have been moved since. But where some are still in the folders that the log
    gives, a row with another folder belongs to another file.
    """
    logged, listed = [_parts(cell) for cell in cells], collections.defaultdict(list)
    for row, (name, *folders) in enumerate(logged):
        for depth, key in itertools.product(range(len(folders) + 1), _spellings(name)):
            listed[key, *folders[:depth]].append(row)

    def deepest(name: str, *folders: str) -> tuple[int, list[int]]:
        tries = itertools.product(range(len(folders), -1, -1), _spellings(name))
        found = ((depth, listed.get((key, *folders[:depth]))) for depth, key in tries)
        return next(((depth, rows) for depth, rows in found if rows), (0, []))

    matches = [deepest(*path) for path in paths]
    most = max(depth for depth, _ in matches)
    return [
        [row for row in rows if depth >= min(most, len(logged[row]) - 1)] for depth, rows in matches
    ]


def _spellings(name: str) -> tuple[str, str]:
    """As it is; and, marked by a slash, without suffixes, leading zeros and accented letters,
    which a spreadsheet or a code page may have lost."""
    return name, "/" + re.sub("[^ -~]", "?", _SUFFIXES.sub("", name).lstrip("0"))


def _parts(path: str) -> list[str]:
    """The name, then its folders outwards. The log may come from Windows, which ignores case."""
    parts = re.split(r"[/\\]", path.strip("'").lower())
    return [part for part in reversed(parts) if part not in ("", ".")] or ["/"]
