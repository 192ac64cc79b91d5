"""How a text file is written: compression, encoding, separator, titles and header."""

import bz2
import codecs
import collections
import contextlib
import csv
import gzip
import io
import itertools
import lzma
import re
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from vmijax._errors import InputError
from vmijax._io.tables import find_xy, is_axis, names_quantities
from vmijax._limits import MAX_SIDE
from vmijax._sources import reading

_BLOCK = 2**21  # characters read at once
_MAX_LINE = 64 * MAX_SIDE
_MAX_TITLES = 10_000
# Every separator is tried on a sample of so many characters, within these numbers of lines.
_SAMPLED_CHARACTERS, _FEWEST_SAMPLED, _MOST_SAMPLED = 30_000, 8, 2000
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
# In order of preference, so that a comma is a decimal mark wherever it can be. None is any space.
_SEPARATORS = (";", "\t", "|", None, ",")

NUMBER = re.compile(
    r"[+-]?(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[ed][+-]?\d+)?|nan|inf(?:inity)?)", re.I
)
_NOT_AVAILABLE = (
    r"N/?[AV]|N/[BD]|I/T|[^ -~]/[^ -~]|YOK|HI.NYZIK|NEN._K_\w+|NEDOSTUPN.|IKKE_TILG.NGELIG"
)
MISSING = re.compile(rf"|na|n/a|null|none|#(?:{_NOT_AVAILABLE})", re.I)
# Latin, Greek and Cyrillic capitals, and what stands for them in a code page that is not UTF-8.
_CAPITAL = r"[A-Z/0_.\xa1\xbf-\xde\u0100-\u017e\u0386-\u03ab\u0400-\u042f\ufffd]"
SPREADSHEET_ERROR = re.compile(
    rf"#(?:{_CAPITAL}+[!?]|N/A|(?:{_NOT_AVAILABLE})(?![\w-]| +(?!(?i:nan))[^\W\d]))"
    r"|(?:Err|Fehler):5\d\d"
)
"""Such as #DIV/0!, #N/A or Err:502, in any language. It is a cell, not a comment."""
_COMMENT = re.compile(rf'\s*"?(?:(?!{SPREADSHEET_ERROR.pattern}|##+[,;\t])#|%|//|!)')
# A spreadsheet's error, an accountant's negative, or a number typed in full-width signs.
_SPOILT = re.compile(
    SPREADSHEET_ERROR.pattern + r"|#{2,}|\([\d.,]+\)|[\d.,]+-|\uff0d[\d\uff0e]+|\d*\uff0e\d+"
)
STATISTIC = re.compile(
    r"(grand )?totals?|sum|count|mean|average|avg|median|(min|max)(imum)?|variance"
    r"|sd|std|std?[ .]*dev|\d\d?%",
    re.I,
)
"""What spreadsheets, ImageJ and pandas call a row or a column that sums up the others."""
_SUMMARY = re.compile(rf'\W*({STATISTIC.pattern})[\s",;|:][^a-df-z]*$', re.I)
_BOTH_MARKS = re.compile(r"(?<![^;\t\n])-?\d{1,3}(\.\d{3})+,\d+(?=[;\t])")
_SPACED_THOUSANDS = re.compile(r"(?<![\d.,])\d{1,3}[^\S\t]\d{3}\b")
_REMARK = re.compile(r"\s+#\s.*")


@contextlib.contextmanager
def open_bytes(path: Path) -> Iterator[Any]:
    """The file's bytes, decompressed if need be."""
    with path.open("rb") as file:
        start = file.peek(8)
        opener = next((o for magic, o in _COMPRESSED.items() if start.startswith(magic)), None)
        with opener(file) if opener else contextlib.nullcontext(file) as stream:
            yield stream


def _encoding(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if b"\0" in start and high_bytes.count(0) > 0.8 * len(high_bytes):
            return encoding
    return "utf-8-sig"  # other code pages differ only in the titles


def line_blocks(path: Path, name: str) -> Generator[list[str], None, None]:
    """Every line of the file, a few megabytes at a time."""
    with open_bytes(path) as stream:
        encoding = _encoding(stream.peek(256)[:256])  # to seek back would decompress it again
        with io.TextIOWrapper(stream, encoding, errors="replace") as file:
            while text := file.read(_BLOCK):
                rest = file.readline(_MAX_LINE)
                if "\0" in text:
                    raise InputError(
                        f"{name} is not text, nor a known format. If it is raw binary, give "
                        "shape= and dtype= (--shape ROWS COLS --dtype TYPE), and offset= "
                        "(--offset) for a header."
                    )
                if len(rest) == _MAX_LINE:
                    raise InputError(
                        f"{name} has a line too long for an image of at most {MAX_SIDE} pixels a "
                        "side. Write one row of the image, or one hit, a line."
                    )
                text = (text + rest).replace("\N{MINUS SIGN}", "-").replace("\ufeff", "")
                yield text.rstrip("\x1a").removesuffix("\n").split("\n")


def content(line: str) -> str:
    """The line without its comment; empty if nothing else is on it, or only a summary."""
    if not line.strip() or _COMMENT.match(line) or _SUMMARY.match(line):
        return ""
    return _REMARK.sub("", line) if "#" in line else line


def split(line: str, separator: str | None) -> list[str]:
    if '"' in line and separator:
        with contextlib.suppress(csv.Error):
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            return [cell.strip() for cell in cells]
    return [cell.strip().strip('"') for cell in line.split(separator)]


def _count_numbers(cells: list[str]) -> int:
    return sum(map(bool, map(NUMBER.fullmatch, cells)))


@dataclass
class Dialect:
    """The layout of a table of text, judged from its first block."""

    separator: str | None
    width: int  # cells on a line
    filled: range  # the columns between any empty ones at the edges
    labels: set[int]  # columns of words
    holes: bool  # whether other cells are empty, as pandas writes NaN
    start: int = 0  # lines before the data
    names: list[str] | None = None
    indexed: bool = False  # whether the first column only labels the rows
    two_headers: bool = False  # whether the names stand above a line that numbers the columns

    def is_data(self, cells: list[str]) -> bool:
        """Whether a line is meant as data, even if faulty, and is not a title or a footer."""
        given = [c for i, c in enumerate(cells) if c and i not in self.labels]
        if not given:
            return self.holes and not any(cells) and len(cells) == self.width
        present = [c for c in given if not MISSING.fullmatch(c)]
        numbers = _count_numbers(present) + len(given) - len(present)
        is_error = SPREADSHEET_ERROR.fullmatch(given[0]) or given[0].startswith("##")
        if numbers or (is_error and len(given) == len(self.filled)):
            numbers += sum(bool(_SPOILT.fullmatch(c)) for c in present)
        expected = max(len(given), len(self.filled) - len(self.labels))
        if numbers == len(given) or 2 * numbers + _count_numbers(given[:1]) > expected:
            return True
        words = re.findall(r"[^\s,;|]+", " ".join(given))  # a row with another separator
        return _count_numbers(words) > 0.75 * len(words)


def _separate(lines: list[str], name: str) -> tuple[str | None, list[list[str]]]:
    """The separator that finds most numbers in lines of one length, and those lines' cells."""
    stride = -(-sum(map(len, lines)) // _SAMPLED_CHARACTERS) or 1
    sample = lines[:: -min(stride, max(1, len(lines) // _FEWEST_SAMPLED))][:_MOST_SAMPLED][::-1]
    spaced_thousands = any("\t" in s and _SPACED_THOUSANDS.search(s) for s in sample)
    best: tuple[int, str | None, list[list[str]]] = (0, None, [])
    for separator in _SEPARATORS:
        if separator is None and spaced_thousands:
            continue
        rows = [split(line, separator) for line in sample if not separator or separator in line]
        rows = [row for row in rows if len(row) > 1 and _count_numbers(row)]
        scores: collections.Counter[int] = collections.Counter()
        for row in rows:
            scores[len(row)] += _count_numbers([cell for cell in row if not cell.endswith(",")])
        for width, score in scores.items():
            if score > best[0]:
                best = (score, separator, [row for row in rows if len(row) == width])
    if not best[0]:
        raise InputError(
            f"{name} holds no table of numbers with two or more columns. Separate the values with "
            "spaces, tabs, commas or semicolons. For one pixel a line, give shape= (--shape ROWS "
            "COLS); for raw binary, dtype= (--dtype TYPE) too."
        )
    if best[1] == "," and (grouped := _BOTH_MARKS.search("\n".join(sample))):
        raise InputError(f"{name}: {grouped[0]!r} has a thousands separator. Save it without.")
    return best[1:]


def _is_index_header(cells: list[str], dialect: Dialect, below: list[str]) -> bool:
    """Whether a line of numbers only labels the columns, as pandas and spreadsheets do."""
    columns = dialect.filled
    counting = [[str(i + base) for i in range(len(columns))] for base in (0, 1)]
    if cells[: columns.stop] == counting[0] and len(columns) < 5:
        return not all(cell.lstrip("-").isdigit() for cell in below[:2])
    if len(cells) == dialect.width - 1:
        return any(cells == count[:-1] for count in counting) and below[0] in ("0", "1")
    corner, *rest = cells[columns.start : columns.stop] or [""]
    if NUMBER.fullmatch(corner) or _count_numbers(rest) < len(rest) or not below[columns.start]:
        return False
    if len(rest) < 4:
        is_row = corner and columns.start in dialect.labels  # such as a.tif,0
        return not is_row and any(rest == count[:-1] for count in counting)
    return is_axis(np.array([to_float(cell) for cell in rest]))


def to_float(cell: str) -> float:
    return float(cell.lower().replace(",", ".").replace("d", "e"))


def column_names(titles: list[str], dialect: Dialect, indexed: bool) -> list[str] | None:
    """The header among the lines above the data: the last to name x and y, else the last.

    Only if the rows are `indexed` can a line that is one word short be more than a title.
    """
    plain = None
    for title in reversed(titles[-20:]):
        text = re.sub(r" *(\(.*?\)|\[.*?\])", "", title.lstrip("#%/! "))
        for words, separator in itertools.product(
            (text, text.rpartition(":")[2]), (dialect.separator, ",", None)
        ):
            cells = split(words, separator)
            short = len(cells) == dialect.width - 1 == dialect.filled.stop - 1
            if short and content(title) and (find_xy(cells) or indexed):
                cells = ["", *cells]  # an index has no name
            names = cells[dialect.filled.start : dialect.filled.stop]
            if len(names) == len(dialect.filled) and not any(cells[dialect.width :]):
                if find_xy(names):
                    return names
                if content(title) and all(names[1:]) and separator == dialect.separator:
                    plain = plain or names
    return plain


def one_column(path: Path, name: str) -> Dialect | None:
    """The layout of a file that is text with one number a line, if it is."""
    # Raw pixels may start like a compressed file or like UTF-16, or spell one long number.
    with contextlib.suppress(InputError), reading(name):
        cells = [content(line).strip() for line in _first_lines(path, name)]
        numeric = [i for i, cell in enumerate(cells) if NUMBER.fullmatch(cell)]
        if len(numeric) > 1 and 2 * len(numeric) > sum(map(bool, cells)):
            return Dialect(None, 1, range(1), set(), False, numeric[0])
    return None


def _first_lines(path: Path, name: str) -> list[str]:
    with contextlib.closing(line_blocks(path, name)) as blocks:
        return next(blocks, [])[:_MAX_TITLES]


def sniff(path: Path, name: str) -> Dialect:
    lines = _first_lines(path, name)
    kept = [(i, text) for i, line in enumerate(lines) if (text := content(line))]
    separator, rows = _separate([text for _, text in kept], name)
    most = max(map(_count_numbers, rows))
    if len(rows) > 1 and 2 * _count_numbers(rows[0]) <= most and not all(rows[0]):
        rows = rows[1:]  # a title, padded by a spreadsheet
    columns = list(zip(*rows, strict=True))
    used = [i for i, column in enumerate(columns) if any(column)]
    filled = range(used[0], used[-1] + 1)
    words = [[cell for cell in column[-50:] if not MISSING.fullmatch(cell)] for column in columns]
    labels = {i for i in filled if words[i] and not any(map(NUMBER.fullmatch, words[i]))}
    holes = any(not all(row[filled.start : filled.stop]) for row in rows[1:])
    dialect = Dialect(separator, len(columns), filled, labels, holes)

    header, titles = None, None
    for k, (i, text) in enumerate(kept):
        cells = split(text, separator)
        if not dialect.is_data(cells):
            continue
        below = split(kept[min(k + 1, len(kept) - 1)][1], separator) + [""] * dialect.width
        if header is None and k + 1 < len(kept) and _is_index_header(cells, dialect, below):
            header, titles = cells[filled.start : filled.stop], i
            # Only a header of bare numbers as wide as the table has no column of indices under it.
            if len(header) < len(filled) or not NUMBER.fullmatch(header[0]):
                header = ["", *header[1 - len(filled) :]]
            continue
        while holes and i and lines[i - 1] == "\t" * (dialect.width - 1):
            i -= 1  # rows of missing pixels, which look blank
        firsts = [split(text, separator)[0] for _, text in kept[k : k + 3]]
        indexed = 0 in labels or firsts in (["0", "1", "2"], ["1", "2", "3"])
        names = column_names(lines[: i if titles is None else titles], dialect, indexed)
        dialect.two_headers = bool(header and (find_xy(names) or names_quantities(names)))
        dialect.start, dialect.names = i, names if dialect.two_headers else header or names
        dialect.indexed = filled.start in labels or (header or names or ["?"])[0] == ""
        return dialect
    raise InputError(f"{name} has no line made of numbers. Export the values alone, as a table.")
