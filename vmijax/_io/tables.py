"""Tables of columns, whatever the format, and their reading as hits or as x, y, value."""

import contextlib
import functools
import itertools
import math
import re
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vmijax._errors import InputError
from vmijax._io.stored import Stored, require_real
from vmijax._limits import MAX_HITS, MAX_SIDE, require_memory
from vmijax._sources import (
    CHUNK,
    Block,
    Hits,
    NumberedRows,
    positioned,
    require_finite,
    warn_of_file,
)

MAX_COLUMNS = 16  # a wider table without names is taken for an image
_BLOCK_BYTES = 2**25
# Positions fall as often as they rise; a counter or a clock falls only when it starts anew.
_FEWEST_FALLS = 0.01
_UNLIKE_RANGES = math.log(3)  # x and y span about the same range
_STEP_TOLERANCE = 0.2  # of a step, for coordinates that were rounded
_NOT_X = re.compile(r"r|rho|radius|theta|phi|angle|0|.?y.?")  # 0 is the row in centroid-0
HITS_OR_GRID = (
    "Give hits=True (--hits) if each row is a hit, or hits=False (--grid) if it is an image."
)

Column = int | str
Rows = Generator[NumberedRows, None, None]


@dataclass(frozen=True)
class Table:
    name: str
    width: int
    names: list[str] | None
    rows: Callable[[Sequence[int]], Rows]  # of the given columns; picklable
    labelled: bool = False  # whether a column holds words
    counted_in: str = "row"  # or line, or shot

    def head(self, columns: Sequence[int]) -> np.ndarray:
        with contextlib.closing(self.rows(columns)) as rows:
            return next(rows)[0]

    def is_longer_than(self, count: int) -> bool:
        with contextlib.closing(self.rows([self.width - 1])) as rows:
            return any(n > count for n in itertools.accumulate(len(values) for values, _ in rows))

    def index(self, column: Column, option: str) -> int:
        """The position of a column given by name, or by its number from 0."""
        names, text = self.names or [], str(column).strip()
        if isinstance(column, str) and not text.isdigit():
            found = names.index(text) if text in names else find(names, text)
            if found is not None:
                return found
        elif text.isdecimal() and int(text) < self.width:
            return int(text)
        known = f"{', '.join(names[:30])}, or " if names else ""
        raise InputError(
            f"{self.name} has no column {column!r}. Choose with {option} among "
            f"{known}the numbers 0 to {self.width - 1}."
        )


def _plain(name: str) -> str:
    """A column's name without case, units and the like: 'Pos_X (mm)' is 'x'."""
    name = re.sub(r"\(.*|\[.*|(?<=.)[ _/]+(px|pix|pixels?|mm|[fpnuµ]?s)$", "", name.lower().strip())
    return re.sub(r"[\W_]|pos(ition)?|centroid|coord(inate)?", "", name)


def find(names: Sequence[str] | None, *wanted: str) -> int | None:
    """The position of the one name that means one of `wanted`."""
    found = [i for i, name in enumerate(names or []) if _plain(name) in map(_plain, wanted)]
    return found[0] if len(found) == 1 else None


def find_xy(names: Sequence[str] | None) -> tuple[int, int] | None:
    for across, down in ((["x", "cx", "xc"], ["y", "cy", "yc"]), (["col", "column"], ["row"])):
        x, y = find(names, *across), find(names, *down)
        if x is not None and y is not None:
            return x, y
    return None


def names_quantities(names: Sequence[str] | None) -> bool:
    """Whether the columns have names of their own, unlike an image's 0, 1, 2 or V1, V2, V3."""
    return len({re.sub(r"[\W\d_]", "", name) for name in names or ()} - {""}) > 2


def _stored_rows(arrays: list[Stored], length: int, name: str, columns: Sequence[int]) -> Rows:
    """Rows of one 2D or record array, or of several vectors side by side."""
    if not 1 <= length <= MAX_HITS:
        raise InputError(f"{name} has {length} rows. Give a list of 1 to {MAX_HITS} hits.")
    used = arrays if len(arrays) == 1 else [arrays[i] for i in columns]
    fields = used[0].dtype.names if len(arrays) == 1 else None
    for stored in used:
        for dtype in [stored.dtype[i] for i in columns] if fields else [stored.dtype]:
            require_real(dtype, stored.name)
    n_bytes = math.prod(used[0].shape) * used[0].dtype.itemsize
    step = max(1, min(CHUNK, _BLOCK_BYTES * length // n_bytes))
    with contextlib.ExitStack() as stack:
        takes = [(stack.enter_context(a.open()), a.shape.index(length)) for a in used]
        for start in range(0, length, step):
            parts = [take(axis, start, min(start + step, length)) for take, axis in takes]
            if len(arrays) == 1:
                parts = [parts[0][fields[i]] if fields else parts[0][:, i] for i in columns]
            with np.errstate(all="ignore"):
                values = np.stack([part.ravel() for part in parts], axis=1, dtype=np.float64)
            yield values, range(start, start + len(values))


def array_table(stored: Stored) -> Table:
    """A record array, or a 2D array with one hit a row."""
    names = list(stored.dtype.names or []) or None
    length = math.prod(stored.shape) if names else stored.shape[0]
    rows = functools.partial(_stored_rows, [stored], length, stored.name)
    return Table(stored.name, len(names) if names else stored.shape[1], names, rows)


def vector_table(vectors: dict[str, Stored], name: str) -> Table:
    arrays = list(vectors.values())
    rows = functools.partial(_stored_rows, arrays, math.prod(arrays[0].shape), name)
    return Table(name, len(arrays), list(vectors), rows)


def _xy_columns(table: Table, columns: Sequence[Column] | None) -> list[int]:
    option = "columns= (--columns X Y)"
    if columns is not None:
        pair = not isinstance(columns, str) and np.shape(columns) == (2,)
        chosen = [table.index(column, option) for column in columns] if pair else []
        if len(set(chosen)) != 2:
            raise InputError(f"{table.name}: {option} takes two different columns, x and y.")
        return chosen
    if named := find_xy(table.names):
        return list(named)
    if table.width == 2:
        if table.names and table.names != ["0", "1"] and _NOT_X.fullmatch(_plain(table.names[0])):
            first, second = map(repr, table.names)
            warn_of_file(
                table.name,
                f"has no x and y, so {first} is taken as x and {second} as y. "
                f"Say which they are with {option}.",
            )
        return [0, 1]
    if table.names == ["", "0", "1"]:
        return [1, 2]
    if table.width < 2 or table.width > MAX_COLUMNS:
        cause = f"has {table.width} columns, unlike a hit list with one hit a row"
    elif table.names and table.names[0] != "0":
        cause = f"has the columns {', '.join(map(repr, table.names))}, but no x and y"
    elif not (cause := _unlike_positions(table)):
        return [0, 1]
    raise InputError(f"{table.name} {cause}. Say which columns are x and y with {option}.")


def _unlike_positions(table: Table) -> str:
    """Why the first two of several nameless columns may not be x and y, if they may not."""
    if len(pair := table.head([0, 1])) < 10:
        return ""
    if (pair[1:] < pair[:-1]).mean(axis=0).min() < _FEWEST_FALLS:
        return "starts with a column that counts the rows or shots, or is constant or sorted"
    with contextlib.suppress(InputError), np.errstate(all="ignore"):  # the third may hold words
        spread = np.log(np.ptp(np.quantile(table.head([0, 1, 2]), [0.02, 0.98], axis=0), axis=0))
        first, second = np.abs(np.diff(spread))
        if first > second + _UNLIKE_RANGES:
            return "has a second and a third column that look more like x and y than the first two"
    return ""


def _numbers(values: Any, sizes: tuple[int, ...]) -> np.ndarray:
    """The values as floats if there are as many as one of `sizes`, else NaN."""
    with contextlib.suppress(TypeError, ValueError):
        if (array := np.array(values, dtype=float).ravel()).size in sizes:
            return array
    return np.full(2, np.nan)


def as_hits(
    table: Table,
    columns: Sequence[Column] | None,
    gate: Sequence[Any] | None,
    delay_column: Column | None,
    scale: float | Sequence[float] | None,
) -> Hits:
    used = _xy_columns(table, columns)
    if delay_column is None:
        delay = find(table.names, "delay", "delays")
    elif delay_column == "none":
        delay = None
    else:
        delay = table.index(delay_column, "delay_column= (--delay-column)")
    if delay in used:
        raise InputError(
            f"{table.name}: column {delay} cannot be both a coordinate and the delay. "
            "Check columns= (--columns) and delay_column= (--delay-column)."
        )
    used += [] if delay is None else [delay]

    window = None
    if gate is not None:
        option = "gate=(column, low, high) (--gate COLUMN:LOW:HIGH)"
        parts = list(gate) if isinstance(gate, tuple | list | np.ndarray) else []
        window = _numbers(parts[-2:], (2,))
        if len(parts) > 3 or not window[0] <= window[1]:
            raise InputError(f"{table.name}: {gate!r} is no gate. Give {option}, with low <= high.")
        used.append(table.index(parts[0] if len(parts) == 3 else "tof", option))

    factor = _numbers(1 if scale is None else scale, (1, 2))
    if not (np.isfinite(factor).all() and factor.all()):
        raise InputError(
            f"{table.name}: scale= (--scale) is pixels per unit, finite and not 0, not {scale!r}."
        )
    table.head(used)  # an empty or unreadable list fails now
    blocks = functools.partial(_blocks, table, used, delay is not None, window, factor)
    return Hits._lazy(blocks, delay is not None, table.name)


def _blocks(
    table: Table, used: list[int], delays: bool, window: np.ndarray | None, factor: np.ndarray
) -> Iterator[Block]:
    def scaled() -> Rows:
        for values, numbers in table.rows(used):
            with np.errstate(over="ignore"):
                values[:, :2] *= factor
            yield values, numbers

    total = 0
    for values in positioned(scaled(), table.name, table.counted_in):
        if (total := total + len(values)) > MAX_HITS:
            raise InputError(f"{table.name} is past the limit of {MAX_HITS} hits. Split it.")
        block = Block(np.ascontiguousarray(values[:, :2]), values[:, 2] if delays else None)
        if window is not None:
            gated = values[:, -1]
            block = block._replace(in_gate=(window[0] <= gated) & (gated <= window[1]))
        yield block


def is_axis(values: np.ndarray) -> bool:
    """Whether the values advance in equal steps, allowing for their rounding."""
    with np.errstate(all="ignore"):
        steps = np.diff(values)
        return len(steps) > 0 and bool(np.all(abs(steps / steps.mean() - 1) < _STEP_TOLERANCE))


def as_grid(table: Table, columns: Sequence[Column] | None, certain: bool) -> np.ndarray:
    """The image of a table of x, y, value that lists each point of a regular grid once."""
    wanted = "List every pixel once, or give hits=True (--hits) if each row is a hit."
    refusal = InputError(
        f"{table.name} has three columns that are not x, y, value covering a regular grid of at "
        f"most {MAX_SIDE} points a side. {wanted if certain else HITS_OR_GRID}"
    )
    own = list(range(table.width - 3, table.width))  # after any index
    xy = _xy_columns(table, columns) if columns or find_xy(table.names) else own[:2]
    blocks, xs, ys, total = [], np.empty(0), np.empty(0), 0
    for values, numbers in table.rows([*xy, max(set(own) - set(xy))]):
        require_finite(values[:, :2], f"{table.name}, {table.counted_in}", numbers)
        xs, ys = np.union1d(xs, values[:, 0]), np.union1d(ys, values[:, 1])
        total += len(values)
        if max(len(xs), len(ys)) > MAX_SIDE or total > len(xs) * len(ys):
            raise refusal
        require_memory(16 * total, table.name, "Crop or bin the image.")
        blocks.append(values)
    if total != len(xs) * len(ys) or not (is_axis(xs) and is_axis(ys)):
        raise refusal
    image, seen = np.empty((len(ys), len(xs))), np.zeros((len(ys), len(xs)), bool)
    for x, y, value in map(np.transpose, blocks):
        pixels = ys.searchsorted(y), xs.searchsorted(x)
        image[pixels], seen[pixels] = value, True
    if not seen.all():
        raise refusal
    return image
