"""Arrays stored as plain bytes: raw files, .npy and the members of .npz."""

import contextlib
import functools
import math
import operator
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike

from vmijax._errors import InputError
from vmijax._io.stored import Stored, Take, require_real


def fill(array: np.ndarray, file: Any, position: int) -> np.ndarray:
    """Read into `array`. Unlike a memory map, this leaves nothing resident behind."""
    file.seek(position)
    if file.readinto(array.reshape(-1).view(np.uint8)) != array.nbytes:
        raise EOFError("the file ends before its data do")
    return array


@contextlib.contextmanager
def _open(
    path: Path, member: str | None, offset: int, shape: tuple[int, ...], dtype: np.dtype
) -> Iterator[Take]:
    with contextlib.ExitStack() as stack:
        file: IO[bytes] = stack.enter_context(path.open("rb"))
        if member is not None:
            file = stack.enter_context(stack.enter_context(zipfile.ZipFile(file)).open(member))

        def take(axis: int, start: int, stop: int) -> np.ndarray:
            outer, inner = shape[:axis], shape[axis + 1 :]
            runs = np.empty((math.prod(outer), stop - start, *inner), dtype)
            stride = math.prod(inner) * dtype.itemsize
            for i, run in enumerate(runs):
                fill(run, file, offset + (i * shape[axis] + start) * stride)
            return runs.reshape(*outer, stop - start, *inner)

        yield take


def _npy(file: IO[bytes], size: int, path: Path, member: str | None, name: str) -> Stored:
    if np.lib.format.read_magic(file) == (1, 0):
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, fortran, dtype = np.lib.format.read_array_header_2_0(file)
    offset = file.tell()
    if dtype.hasobject:
        raise InputError(
            f"{name} holds pickled Python objects, which are never loaded. "
            "Save a plain array of numbers."
        )
    if (claimed := math.prod(shape) * dtype.itemsize) > size - offset:
        raise InputError(
            f"{name} is truncated: its header claims shape {shape}, or {claimed} bytes, but "
            f"{size - offset} follow. Copy or save it again."
        )
    if size > offset + claimed:
        file.seek(offset + claimed)
        if file.read(len(np.lib.format.MAGIC_PREFIX)) == np.lib.format.MAGIC_PREFIX:
            raise InputError(
                f"{name} holds several arrays, saved one after another. Call np.load on the open "
                "file once for each, and save them stacked or joined as one array."
            )
    shape = shape[::-1] if fortran else shape
    opener = functools.partial(_open, path, member, offset, shape, dtype)
    chunks = tuple(n if math.prod(shape[:axis]) > 1 else 1 for axis, n in enumerate(shape))
    stored = Stored(name, shape, dtype, opener, chunks)
    return stored.transposed() if fortran else stored


def npy(path: Path, name: str) -> Stored:
    with path.open("rb") as file:
        return _npy(file, path.stat().st_size, path, None, name)


def npz(path: Path, name: str) -> dict[str, Stored | InputError]:
    arrays: dict[str, Stored | InputError] = {}
    with zipfile.ZipFile(path) as archive:
        for info in archive.infolist():
            if (key := info.filename.removesuffix(".npy")) != info.filename:
                with archive.open(info) as file:
                    try:
                        arrays[key] = _npy(
                            file, info.file_size, path, info.filename, f"{name}:{key}"
                        )
                    except InputError as error:  # pickled settings must not hide the image
                        arrays[key] = error
    if not arrays:
        raise InputError(
            f"{name} is a zip archive or a spreadsheet, with no NumPy array in it. "
            "Unpack it, or export it as CSV."
        )
    return arrays


def raw(
    path: Path,
    name: str,
    shape: Sequence[int] | None,
    dtype: DTypeLike | None,
    offset: int,
    hits: bool,
) -> Stored:
    """Frames of `shape`, as many as the file holds, or rows of hits (pairs by default)."""
    if dtype is None or (shape is None and not hits):
        raise InputError(
            f"{name}: a raw image needs both shape= and dtype= (--shape ROWS COLS --dtype TYPE); "
            "a raw hit list needs dtype= and hits=True (--dtype TYPE --hits)."
        )
    try:
        item = np.dtype(dtype)
        sizes = (-1, 2) if shape is None else tuple(map(operator.index, shape))
        offset = operator.index(offset)
    except (TypeError, ValueError, SyntaxError) as error:
        raise InputError(
            f"{name}: {error}. Give whole numbers for shape= (--shape) and offset= (--offset), "
            "and a NumPy type such as uint16, float32 or '>u2' (big-endian) for dtype= (--dtype)."
        ) from error
    require_real(item, name)
    if len(sizes) == 2 and not hits:
        sizes = (-1, *sizes)
    if len(sizes) != (2 if hits else 3) or min(sizes[1:]) < 1 or offset < 0:
        raise InputError(
            f"{name}: shape= (--shape) must be positive rows and columns, and offset= (--offset) "
            f"not negative; they are {shape} and {offset}."
        )
    n_bytes, unit = path.stat().st_size - offset, math.prod(sizes[1:]) * item.itemsize
    count, spare = divmod(n_bytes, unit)
    if spare or count < 1 or sizes[0] not in (-1, count):
        number = "a whole number of" if sizes[0] == -1 else sizes[0]
        raise InputError(
            f"{name}: the {max(n_bytes, 0)} bytes after offset {offset} are not {number} "
            f"{'hits' if hits else 'frames'} of {unit} bytes. Check shape=, dtype= and offset= "
            "(--shape, --dtype, --offset), and that the file is complete."
        )
    sizes = (count, *sizes[1:])
    return Stored(name, sizes, item, functools.partial(_open, path, None, offset, sizes, item))
