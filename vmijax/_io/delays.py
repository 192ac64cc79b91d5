"""A file of delays: one a line, all on one line, or a table with a column named delay."""

import contextlib
import itertools
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from vmijax._errors import InputError
from vmijax._io import binary, text
from vmijax._io.dialect import (
    NUMBER,
    SPREADSHEET_ERROR,
    column_names,
    content,
    line_blocks,
    sniff,
    split,
    to_float,
)
from vmijax._io.listed_files import rows_of
from vmijax._io.tables import find
from vmijax._limits import MAX_FRAMES
from vmijax._sources import absolute, reading

_REMEDY = (
    "Give one delay a line, as a plain number, or a table with a column named delay and no # "
    "before its names. Start any title with #."
)
_SEPARATOR = re.compile(r"[;|\s]+|,\s+")
_UNIT = re.compile(r"\W*(([ie]n )?\w?[sm\u0441]|\w*sec(ond)?s?|a\.?u\.?)\W*", re.I)
_UNIT_OF_TIME = re.compile(r"[afpnumµ\u03bc]s", re.I)
_WHOLE_PAIR = re.compile(r"\s*(?!-0,)-?\d+,(0|[1-9]\d*),* *")
_COUNTERS = ("step", "run", "index", "frame", "no")
# A title has a word in it, or is a date; 5 ps, 1.2.3, (4) and n/a are faulty values.
_FAULTY_VALUE = re.compile(
    r"(?!.*\d+([-/:])\d+\1\d)[\W\d]*\d[\W\d]*\w{0,2}|#?n/?a|null|none"
    rf"|(?-i:{SPREADSHEET_ERROR.pattern})",
    re.I,
)


class _Listing(NamedTuple):
    """Delays, and for each the cells of its row if they come from a table."""

    delays: list[float]
    rows: Sequence[Sequence[str]] = ()
    names: Sequence[str] | None = None


def read_delays(path: Path, files: Sequence[str] = ()) -> list[float]:
    """If the table names the frames' `files`, each gets its own; else the order counts."""
    delays, rows, names = _read(path)
    if (places := rows_of(files, rows, names, str(path))) is not None:
        delays, rows = [delays[i] for i in places], [rows[i] for i in places]
    for column in zip(*rows, strict=False):
        units = {cell.lower() for cell in column if cell}
        if len(units) > 1 and all(map(_UNIT_OF_TIME.fullmatch, units)):
            raise InputError(f"{path}: the delays have different units. Give them all in one.")
    for number, delay in enumerate(delays, 1):
        if not math.isfinite(delay):
            raise InputError(f"{path}: the delay of frame {number} (from 1) is missing. {_REMEDY}")
    return delays


def _read(path: Path) -> _Listing:
    name, path = str(path), absolute(path)
    with reading(name):
        if path.exists() and not path.is_file():
            raise InputError(f"{name} is a folder, a pipe or a device. Name a file of delays.")
        if path.suffix.lower() == ".npy":
            stored = binary.npy(path, name)
            if len(stored.long_axes) > 1 or stored.dtype.kind not in "iuf" or not stored.shape:
                raise InputError(f"{name} is not a vector of numbers. {_REMEDY}")
            return _Listing(stored.load().ravel().astype(float).tolist())
        with contextlib.closing(line_blocks(path, name)) as blocks:
            lines = list(itertools.islice(itertools.chain.from_iterable(blocks), 2 * MAX_FRAMES))
        cells = {number: cell for number, line in enumerate(lines, 1) if (cell := _bare(line))}
        return _named_column(path, name, lines, cells) or _Listing(_plain(lines, cells, name))


def _bare(line: str) -> str:
    """Without comments and quotes, nor the empty cells with which a spreadsheet pads it."""
    line = content(line)
    line = line if line.lstrip().startswith("#") else line.partition("#")[0]
    return re.sub(r"^(?:[;|\s]|,(?!\d+\s*$))+|[,;|\s]+$", "", line.replace('"', ""))


def _column_of_delays(names: Sequence[str] | None) -> int | None:
    """A column named "delay #" only counts them."""
    return find([re.sub(r"#\s*$", "number", name) for name in names or ()], "delay", "delays")


def _named_column(
    path: Path, name: str, lines: list[str], cells: dict[int, str]
) -> _Listing | None:
    """The column named delay, or the only one beside an index, if the file is such a table."""
    lone = {number: cell for number, cell in cells.items() if NUMBER.fullmatch(cell)}
    if any(not re.search("[,;|\t]", content(lines[number - 1])) for number in lone):
        return None
    try:
        table = text.table(path, name, dialect := sniff(path, name))
    except InputError:
        return None
    if table.width == 1 and any("," not in cell for cell in lone.values()):
        return None  # the rest is a spreadsheet's padding
    names, header = table.names, dialect.start
    for number in range(1, dialect.start + 1):  # units may stand between the names and the data
        found = column_names([lines[number - 1]], dialect, dialect.indexed)
        if _column_of_delays(found) is not None:
            names, header = found, number
    column = _column_of_delays(names)
    if column is None and names and table.width == 2 and names[0] == "":
        column = 1
    # Over 1,5 the line "delay,step" names two columns, but "delay, ps" only one.
    if column is None or (lone and _UNIT.fullmatch((names or [""])[-1])):
        return None
    delays = {
        n: d
        for block, numbers in table.rows([column])
        for n, (d,) in zip(numbers, block.tolist(), strict=True)
    }
    # A row whose delay is faulty must not pass for a title or a note.
    for number in sorted(n for n in cells.keys() - delays.keys() if n > header):
        row = split(content(lines[number - 1]), dialect.separator)
        if len(row) != dialect.width:
            continue
        cell = row[dialect.filled[column]]
        is_unit = _UNIT.fullmatch(cell) or (not re.search(r"\d", cells[number]) and len(cell) < 2)
        if _FAULTY_VALUE.fullmatch(cell) or (number == header + 1 <= dialect.start and not is_unit):
            raise InputError(f"{name}, line {number}: {cell[:40]!r} is not one number. {_REMEDY}")
    rows = [split(content(lines[n - 1]), dialect.separator)[dialect.filled.start :] for n in delays]
    return _Listing(list(delays.values()), rows, names) if delays else None


def _plain(lines: list[str], cells: dict[int, str], name: str) -> list[float]:
    numeric = [number for number, cell in cells.items() if _values(cell)]
    if not numeric:
        raise InputError(f"{name} has no line made of numbers. {_REMEDY}")
    alone, headed = len(numeric) == 1, False
    for number, cell in cells.items():
        if number in numeric[:1] and alone:
            continue
        column = _column_of_delays(re.split("[,;\t]", cell))
        if column and number < numeric[0] and not alone:
            raise InputError(f"{name}: the column of delays is empty or incomplete. {_REMEDY}")
        among = numeric[0] <= number <= numeric[-1]
        among |= headed and number < numeric[0] and bool(re.search(r"\d", cell))
        among |= headed and bool(NUMBER.fullmatch(re.split("[;|\t]", cell)[0]))  # with a note
        headed |= column == 0
        if not NUMBER.fullmatch(cell) and (among or _FAULTY_VALUE.fullmatch(cell)):
            raise InputError(f"{name}, line {number}: {cell[:40]!r} is not one number. {_REMEDY}")
    values = [value for number in numeric for value in _values(cells[number])]
    text.check_marks(" ".join(values), set(), ".,", f"{name}, from line {numeric[0]}")
    rows, titles = [lines[number - 1] for number in numeric], lines[: numeric[0] - 1]
    if _may_be_two_columns(values, rows, titles):
        raise InputError(
            f"{name}: {values[0]!r} may have a decimal comma, or be two columns, such as a step "
            "and its delay. Use decimal points, or name the columns in the line just above: "
            "step,delay for two, or delay for one."
        )
    return [to_float(value) for value in values]


def _may_be_two_columns(values: list[str], rows: list[str], titles: list[str]) -> bool:
    """Whether numbers that all have a comma begin with a count, or stand under two names."""
    steps, _, rests = zip(*(value.partition(",") for value in values), strict=True)
    if not all(rests):
        return False

    def count_from(start: int) -> bool:
        return len(set(rests)) > 1 and steps == tuple(str(start + i) for i in range(len(steps)))

    if count_from(0) or count_from(1):
        return True
    if not all(_WHOLE_PAIR.fullmatch(content(row)) for row in rows):
        return False
    for title in reversed([title for title in titles if title.strip()]):
        names = split(title.rstrip(",; \t"), ",")
        if len(names) != 2:
            if content(title):
                return False
            break
        if not _UNIT.fullmatch(names[1]) or find(names, *_COUNTERS) == 0:
            return True
        if re.search(r"\w\w", names[0]):  # a name and its unit; else a row of units
            return False
    return len(steps) > 2 and count_from(int(steps[0]))


def _values(line: str) -> list[str]:
    """The numbers on a line, if it holds nothing else."""
    for cells in (_SEPARATOR.split(line), line.split(",")):
        if all(NUMBER.fullmatch(cell.strip()) for cell in cells):
            return [cell.strip() for cell in cells]
    return []
