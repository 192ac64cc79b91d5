"""`read`: tell a file's format from its first bytes, and what it holds from its shape."""

import os
import re
import stat
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from vmijax._errors import InputError
from vmijax._io import binary, containers, pictures, tables, text
from vmijax._io.choose import choose
from vmijax._io.dialect import open_bytes, sniff
from vmijax._io.stored import Stored, as_frames
from vmijax._io.tables import MAX_COLUMNS, Column, Table
from vmijax._sources import Hits, Stack, reading

_SIGNATURES = {
    "NumPy": rb"\x93NUMPY",
    "npz": rb"PK\x03\x04|PK\x05\x06",
    "HDF5": rb"(|.{512}|.{1024}|.{2048})\x89HDF\r\n\x1a\n",
    "MATLAB": rb"MATLAB .{117}(\x00\x01IM|\x01\x00MI)",
    "FITS": rb"SIMPLE  =",
    "TIFF": rb"II[*+]\x00|MM\x00[*+]",
    "PNG": rb"\x89PNG",
    "BMP": rb"BM.{13}\x00\x00\x00",
    "JPEG or GIF": rb"\xff\xd8\xff.{3}(JFIF|Exif)|GIF8[79]a",
}
_TEXT_SUFFIXES = {".txt", ".asc", ".csv", ".tsv"}
_BINARY_SUFFIXES = {".npy", ".npz", ".h5", ".hdf5", ".fits", ".tif", ".tiff", ".png", ".bmp"}


def read(
    path: str | os.PathLike[str],
    *,
    dataset: str | None = None,
    shape: Sequence[int] | None = None,
    dtype: DTypeLike | None = None,
    offset: int = 0,
    hits: bool | None = None,
    columns: Sequence[Column] | None = None,
    gate: Sequence[Any] | None = None,
    delay_column: Column | None = None,
    scale: float | Sequence[float] | None = None,
) -> np.ndarray | Stack | Hits:
    """Read an image as an array, several frames as a lazy `Stack`, or a hit list as lazy `Hits`.

    Args:
        path: Text (perhaps compressed), TIFF, PNG, BMP, .npy, .npz, HDF5, MATLAB, FITS or raw.
        dataset: The array or group to take from a file that holds several.
        shape, dtype, offset: For raw binary: (rows, columns), a NumPy type, and bytes to skip.
        hits: True for a hit list; False for an image, which three columns give as x, y, value.
            By default the contents decide, where they leave no doubt.
        columns: The columns (x, y) of a hit list, by name or by number from 0.
        gate: Keep hits with low <= value <= high: (low, high) on `tof`, or (column, low, high).
        delay_column: The column of pump-probe delays; by default one named `delay`, if any.
            "none" ignores it.
        scale: Pixels per unit of the hits' coordinates: one number, or one each for x and y.

    Raises:
        InputError: The file cannot be read, is ambiguous, or has no use for an option given.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read takes the name of one file, not a {type(path).__name__}.")
    name = os.fspath(path)
    raw_options = _given(shape=shape, dtype=dtype, offset=offset or None)
    hit_options = _given(gate=gate, delay_column=delay_column, scale=scale)
    if hits is None and (hit_options or columns is not None):
        hits = True
    hits = None if hits is None else bool(hits)
    if hits is False:
        _refuse(hit_options, name, "an image")

    # What the libraries warn of either does no harm or leads to an error here.
    with reading(name), warnings.catch_warnings(action="ignore"):
        file = Path(path).expanduser().absolute()  # a worker may have another working folder
        kind = _format(file, name, bool(raw_options))
        if kind != "raw":
            _refuse(raw_options, name, f"a {kind} file")
        if kind not in ("npz", "HDF5", "MATLAB", "FITS"):
            _refuse(_given(dataset=dataset), name, f"a {kind} file, which has no named datasets")
        if kind in ("TIFF", "PNG", "BMP"):
            _refuse(_given(hits=hits or None, columns=columns) | hit_options, name, "a picture")
            return (pictures.tiff if kind == "TIFF" else pictures.png_or_bmp)(file, name)

        if kind == "text":
            dialect = sniff(file, name)
            table = text.table(file, name, dialect)
            meaning = _meaning(table, hits, None)
            if meaning == "image":
                _refuse(_given(columns=columns), name, "an image")
                return text.matrix(file, name, dialect)
        else:
            if kind == "raw":
                item: Stored | Table = binary.raw(file, name, shape, dtype, offset, bool(hits))
            elif kind == "NumPy":
                item = binary.npy(file, name)
            else:
                dataset = None if dataset is None else str(dataset).strip("/") or "/"
                item = choose(_contents(kind, file, name, dataset), name, dataset, hits, columns)
            found, meaning = _interpret(item, hits)
            if isinstance(found, Stored):
                _refuse(_given(columns=columns), name, "an image")
                return as_frames(found)
            table = found
        if meaning == "grid":
            return tables.as_grid(table, columns, certain=hits is False)
        return tables.as_hits(table, columns, gate, delay_column, scale)


def _given(**options: object) -> dict[str, object]:
    return {key: value for key, value in options.items() if value is not None}


def _refuse(options: dict[str, object], name: str, what: str) -> None:
    if options:
        spelled = ", ".join(f"{key}= (--{key.replace('_', '-')})" for key in options)
        raise InputError(f"{name} is read as {what}, with no use for {spelled}. Leave that out.")


def _format(path: Path, name: str, raw: bool) -> str:
    status, suffix = path.stat(), path.suffix.lower()
    if not stat.S_ISREG(status.st_mode):
        what = "a folder" if path.is_dir() else "a pipe or a device"
        raise InputError(f"{name} is {what}, not a file. Name the files themselves.")
    if status.st_size == 0:
        raise InputError(f"{name} is empty. Copy or save it again.")
    with path.open("rb") as file:
        start = file.read(4096)
    kind = next((k for k, mark in _SIGNATURES.items() if re.match(mark, start, re.S)), None)
    if raw and suffix in (".raw", ".bin"):  # whose pixels may spell a signature by chance
        return "raw"
    if kind == "JPEG or GIF":
        raise InputError(
            f"{name} is a JPEG or GIF, which does not keep intensities. Export a TIFF or PNG."
        )
    if kind:
        return kind
    if suffix in _BINARY_SUFFIXES:
        raise InputError(
            f"{name} does not start as a {suffix} file does. It is corrupt or misnamed: "
            "copy it again, or correct the extension."
        )
    if raw:
        return "text" if suffix in _TEXT_SUFFIXES | {".gz", ".bz2", ".xz"} else "raw"
    if suffix == ".mat" and b"\0" in start[:4]:  # version 4 has no signature
        return "MATLAB"
    with open_bytes(path) as stream:
        start = stream.read(4096)
    for kind, mark in _SIGNATURES.items():
        if re.match(mark, start, re.S):
            raise InputError(f"{name} is a compressed {kind} file. Decompress it first.")
    return "text"


def _contents(
    kind: str, path: Path, name: str, dataset: str | None
) -> dict[str, Stored | InputError]:
    if kind == "HDF5":
        return containers.hdf5(path, name, None if dataset == "/" else dataset)
    return {"npz": binary.npz, "MATLAB": containers.matlab, "FITS": containers.fits}[kind](
        path, name
    )


def _interpret(item: Stored | Table, hits: bool | None) -> tuple[Stored | Table, str]:
    """An array to read as frames, or a table and its meaning."""
    if isinstance(item, Stored) and item.dtype.names and len(item.long_axes) <= 1:
        item = tables.array_table(item)
    if isinstance(item, Table):
        if (meaning := _meaning(item, hits, None)) == "image":
            raise InputError(
                f"{item.name} is a table with the columns {', '.join(item.names or [])}, not an "
                "image. Give hits=True (--hits), and columns= (--columns X Y) if need be."
            )
        return item, meaning
    if len(item.shape) != 2 or item.dtype.kind not in "iuf":
        if hits:
            raise InputError(
                f"{item.name} is {item.dtype} of shape {item.shape}, not a hit list. Save real "
                "numbers with one hit a row, or leave out hits= (--hits) and its options."
            )
        return item, "image"
    rows, width = item.shape
    lying = 1 < rows <= MAX_COLUMNS and width > max(MAX_COLUMNS, 8 * rows)  # np.array([x, y])
    table = tables.array_table(item.transposed() if lying else item)
    meaning = _meaning(table, hits, width if lying else rows)
    return item if meaning == "image" else table, meaning


def _meaning(table: Table, hits: bool | None, length: int | None) -> str:
    """Whether a table is "hits", a "grid" of x, y, value, or an "image" as it stands."""
    names = table.names or []
    width = table.width - (names[:1] == [""])  # a column without a name is an index
    if hits:
        return "hits"
    if hits is False:
        return "grid" if width == 3 else "image"
    if width == 3:
        timed = tables.find(names, "tof", "toa", "t", "time", "delay") is not None
        return "hits" if timed or table.labelled else "grid"
    if width == 2 or tables.find_xy(names):
        return "hits"
    if width <= MAX_COLUMNS and (length or len(table.head([table.width - 1]))) > 4 * width:
        raise InputError(
            f"{table.name} has many rows of {width} columns, which may be a hit list or a narrow "
            f"image. {tables.HITS_OR_GRID}"
        )
    return "image"
