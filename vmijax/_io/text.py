"""The numbers of a text file, block by block, and their reading as an image."""

import contextlib
import functools
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from vmijax._errors import InputError
from vmijax._io.dialect import (
    MISSING,
    NUMBER,
    STATISTIC,
    Dialect,
    content,
    line_blocks,
    split,
    to_float,
)
from vmijax._io.tables import Rows, Table, is_axis
from vmijax._limits import MAX_SIDE, check_frame_shape, require_memory
from vmijax._sources import warn_of_file

_FEWEST_ROWS = 16  # of a frame
_FEWEST_COORDINATES = 8  # fewer pixels might advance in equal steps by chance
_MAX_SKIPPED = 1_000_000  # lines in a row without data


class _Parser:
    """NumPy reads the clean blocks; the others are read cell by cell, to mend or name a fault."""

    def __init__(self, name: str, dialect: Dialect, columns: Sequence[int], matrix: bool) -> None:
        self.name, self.dialect, self.columns, self.matrix = name, dialect, list(columns), matrix
        self.marks: set[str] = set()  # decimal marks seen so far
        self.points_checked = dialect.separator in (",", ";")  # never, or always, in doubt
        self.end: str | None = None  # why data may not follow, once they seem to have ended

    def parse(self, lines: list[str], first: int) -> tuple[np.ndarray, Sequence[int]]:
        """The values in a block whose first line has the given number, and their lines."""
        numbers: Sequence[int] = range(first, first + len(lines))
        clean = self.dialect.separator != ";" and "," not in self.marks
        if clean and (values := self._with_numpy(lines)) is not None:
            return values, numbers
        kept = {n: text for n, line in zip(numbers, lines, strict=True) if (text := content(line))}
        if self.matrix and self.dialect.holes and self.dialect.separator == "\t":
            kept |= {n: s for n, s in zip(numbers, lines, strict=True) if set(s) == {"\t"}}
        numbers = sorted(kept)
        lines = [kept[n] for n in numbers]
        if lines and (plain := self._normalised("\n".join(lines), numbers[0])):
            spare = {i for i in range(self.dialect.width) if i not in self.dialect.filled}
            skipped = (self.dialect.labels | spare) - set(self.columns)
            if (values := self._with_numpy(plain.split("\n"), skipped)) is not None:
                return values, numbers
        return self._cell_by_cell(lines, numbers)

    def _normalised(self, text: str, line: int) -> str | None:
        """The text with decimal points and with NaN in its gaps, unless words are in the way."""
        separator = self.dialect.separator
        if separator == ";" or (separator != "," and "," in text):
            if re.search(r"[a-df-zA-DF-Z]", text.replace("nan", "").replace("NaN", "")):
                return None
            self._check_marks(text, line)
            text = text.replace(",", ".")
        if separator and self.matrix:
            gaps = [(separator, "\n")] * (self.dialect.filled.stop < self.dialect.width)
            if self.dialect.holes:
                gaps = [(separator, "\n"), ("\n", separator), *[(separator, separator)] * 2]
            for left, right in gaps:
                text = f"\n{text}\n".replace(left + right, f"{left}nan{right}")[1:-1]
        return text

    def _with_numpy(self, lines: list[str], skipped: Iterable[int] = ()) -> np.ndarray | None:
        if self.end or not any(map(str.strip, lines)):
            return None
        try:
            values = np.loadtxt(
                lines,
                delimiter=self.dialect.separator,
                comments=None,
                quotechar='"',
                converters=dict.fromkeys(skipped, len) or None,
                ndmin=2,
            )
        except ValueError:
            return None
        return values[:, self.columns] if values.shape == (len(lines), self.dialect.width) else None

    def _cell_by_cell(
        self, lines: list[str], numbers: Sequence[int]
    ) -> tuple[np.ndarray, Sequence[int]]:
        dialect, rows = self.dialect, {}
        for number, line in zip(numbers, lines, strict=True):
            cells, where = split(line, dialect.separator), f"{self.name}, line {number}"
            if not any(cells) and not (self.matrix and dialect.holes):
                if self.matrix:
                    self.end = self.end or (
                        f"{where}: a row of empty cells lies inside the image. "
                        "Delete it, or fill it with NaN if these pixels are missing."
                    )
            elif not dialect.is_data(cells):
                self.end = self.end or (
                    f"{where}: {line.strip()[:40]!r} lies among the numbers. "
                    "Delete the line or start it with #, and keep one table a file."
                )
            elif self.end:
                raise InputError(self.end)
            elif len(cells) < dialect.filled.stop or any(cells[dialect.width :]):
                raise InputError(
                    f"{where} has {len(cells)} values, where other lines have "
                    f"{dialect.filled.stop}. If it is not data, start it with #; otherwise the "
                    "file is truncated or ragged, or its numbers have thousands separators."
                )
            else:
                cells += [""] * (dialect.width - len(cells))
                rows[number] = [self._cell(cells[i], where) for i in self.columns]
        cells = [cell for row in rows.values() for cell in row]
        if cells:
            self._check_marks(" ".join(cells), next(iter(rows)))
        return np.array([to_float(c) for c in cells]).reshape(-1, len(self.columns)), list(rows)

    def _cell(self, cell: str, where: str) -> str:
        if NUMBER.fullmatch(cell):
            return cell
        if MISSING.fullmatch(cell):
            return "nan"
        raise InputError(
            f"{where}: {cell[:40]!r} is not a number. Write plain numbers, without units or "
            "thousands separators, and NaN for a missing value."
        )

    def check_points(self, lines: list[str], line: int) -> None:
        """In the first block that has any. Each column counts alone, and the first row not at all,
        since whole indices often stand beside three decimals."""
        if self.points_checked or "." not in "".join(lines):
            return
        if "." not in (text := "\n".join(filter(None, map(content, lines)))):
            return
        self.points_checked = True
        if not _shows_decimals(text, "."):
            rows = [split(row, self.dialect.separator) for row in text.split("\n")[1:]]
            for i in self.columns:
                cells = " ".join(row[i] for row in rows if i < len(row))
                check_marks(cells, set(), ".", f"{self.name}, from line {line}")

    def _check_marks(self, text: str, line: int) -> None:
        doubtful = ".," if self.dialect.separator == ";" else ","
        check_marks(text, self.marks, doubtful, f"{self.name}, from line {line}")


def _shows_decimals(text: str, mark: str) -> bool:
    """Whether some number rules out thousands, by its groups of digits or a leading zero."""
    m = re.escape(mark)
    return bool(re.search(rf"{m}(?!\d{{3}}(?![\deE]))|(?<!\d)0?{m}|\d{{4}}", text))


def check_marks(text: str, seen: set[str], doubtful: str, where: str) -> None:
    """Refuse the `doubtful` marks where they may separate thousands, and add to those `seen`."""
    new = {mark for mark in ".," if mark in text} - seen
    seen |= new
    cause = "both commas and points occur in the numbers" if len(seen) > 1 else None
    for mark in new & set(doubtful):
        m = re.escape(mark)
        # A mark that every number has is a decimal one.
        if not _shows_decimals(text, mark) and re.search(rf"(?<![\d{m}])\d+(?![\d{m}])", text):
            example = re.findall(rf"\d+{m}\d+", text)[0]
            cause = f"{example!r} may have a decimal mark or a thousands separator"
    if cause:
        raise InputError(
            f"{where}: {cause}. Save the file without thousands separators, and with a "
            "decimal point and four or more decimals if it has any."
        )


def _rows(path: Path, name: str, dialect: Dialect, columns: Sequence[int], matrix: bool) -> Rows:
    parser = _Parser(name, dialect, columns, matrix)
    first, last_data = 1, dialect.start
    with contextlib.closing(line_blocks(path, name)) as blocks:
        for lines in blocks:
            skip = dialect.start if first == 1 else 0
            values, numbers = parser.parse(lines[skip:], first + skip)
            if len(values):
                parser.check_points(lines[numbers[0] - first : numbers[-1] - first + 1], numbers[0])
                last_data = numbers[-1]
                yield values, numbers
            first += len(lines)
            if first - last_data > _MAX_SKIPPED or (not len(values) and next(blocks, None)):
                raise InputError(
                    f"{name} has megabytes without numbers after line {last_data}. Remove them."
                )


def _table_rows(path: Path, name: str, dialect: Dialect, columns: Sequence[int]) -> Rows:
    return _rows(path, name, dialect, [dialect.filled[i] for i in columns], matrix=False)


def table(path: Path, name: str, dialect: Dialect) -> Table:
    rows = functools.partial(_table_rows, path, name, dialect)
    return Table(name, len(dialect.filled), dialect.names, rows, bool(dialect.labels), "line")


def _is_index(line: np.ndarray, beside: np.ndarray) -> bool:
    """Whether it counts from 0 or 1, or advances in equal steps where the line beside does not."""
    if len(line) >= 4 and line[0] in (0, 1) and np.all(np.diff(line) == 1):
        return True
    steps = np.diff(beside)
    is_smooth = np.all(steps > 0) or np.all(steps < 0)
    return len(line) >= _FEWEST_COORDINATES and is_axis(line) and not is_smooth


def _without_indices(image: np.ndarray) -> np.ndarray:
    """Drop a first row or column of coordinates, unless the whole image is such a ramp."""
    if min(image.shape) < 2:
        return image
    with np.errstate(all="ignore"):
        top, left = (
            [_is_index(*each[:2, start:]) for start in (1, 0)] for each in (image, image.T)
        )
        if np.ptp(np.diff(image[1:, 1:]), axis=None) == 0 if image.shape[1] > 2 else False:
            return image
    both = any(top) and any(left)
    return image[int(both or top[1]) :, int(both or left[1]) :]


def _without_shape(image: np.ndarray) -> np.ndarray:
    """Drop a first line that gives the numbers of rows and columns, as a spreadsheet pads it."""
    is_padded = image.shape[1] > 2 and np.isnan(image[0, 2:]).all()
    return image[1:] if is_padded and sorted(image[0, :2]) == sorted(image[1:].shape) else image


def _doubt_several_frames(name: str, lines: Sequence[int]) -> None:
    """Runs of equal length, parted by blank lines or comments."""
    runs = np.diff([0, *np.flatnonzero(np.diff(lines) > 1) + 1, len(lines)])
    if len(runs) > 1 and runs.min() == runs.max() >= _FEWEST_ROWS:
        warn_of_file(
            name,
            f"has {len(runs)} blocks of {runs[0]} rows, which are read as one tall image. If they "
            f"are frames, reshape it to ({len(runs)}, {runs[0]}, -1), or keep one frame a file.",
        )


def matrix(path: Path, name: str, dialect: Dialect) -> np.ndarray:
    filled, indexed = dialect.filled, dialect.indexed
    check_frame_shape((1, max(1, len(filled) - 1)), name)
    names = zip(filled, dialect.names or [], strict=False)
    skipped = {i for i, title in names if STATISTIC.fullmatch(title)}
    skipped.update(range(filled.start + 1) if indexed else ())
    columns = [i for i in range(dialect.width) if i not in skipped]
    blocks, n_rows = [], 0
    lines: list[int] = []
    for values, numbers in _rows(path, name, dialect, columns, matrix=True):
        blocks.append(values)
        lines += numbers
        n_rows += len(values)
        if n_rows > MAX_SIDE + 1:
            raise InputError(
                f"{name} has more rows than the limit of {MAX_SIDE} pixels a side. Crop or bin "
                "the image; if it is a hit list, give hits=True (--hits)."
            )
        require_memory(8 * n_rows * len(columns), name, "Crop or bin the image.")
    image = np.concatenate(blocks)
    _doubt_several_frames(name, lines)
    # Leading and trailing separators make empty columns, which are not pixels.
    before, after = 0 if indexed else filled.start, dialect.width - filled.stop
    if after and (after == 1 or not dialect.holes) and np.isnan(image[:, -after:]).all():
        image = image[:, :-after]
    if not dialect.holes and np.isnan(image[:, :before]).all():
        image = image[:, before:]
    image = _without_shape(image)
    if not indexed:
        image = _without_indices(image)
    check_frame_shape(image.shape, name)
    return np.ascontiguousarray(image)


def column_image(path: Path, name: str, dialect: Dialect, shape: Sequence[int]) -> np.ndarray:
    """An image with one pixel a line, row after row."""
    if np.shape(shape) != (2,) or np.asarray(shape).dtype.kind not in "iu":
        raise InputError(f"{name}: shape= (--shape) is two whole numbers, not {shape!r}.")
    check_frame_shape(shape, name)
    blocks, count = [], 0
    for values, _ in _rows(path, name, dialect, [0], matrix=False):
        blocks.append(values)
        if (count := count + len(values)) > math.prod(shape):
            break
    if count != math.prod(shape):
        raise InputError(
            f"{name} has {'more' if count > math.prod(shape) else count} values, where shape= "
            f"(--shape) asks for {math.prod(shape)}. Check that, and that the file is complete."
        )
    return np.concatenate(blocks).reshape(shape)
