"""`read`: tell a file's format from its first bytes, and what it holds from its shape."""

import operator
import os
import re
import stat
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from vmijax._errors import InputError
from vmijax._io import binary, containers, pictures, pimms, tables, text, tiff
from vmijax._io.choose import choose
from vmijax._io.dialect import one_column, open_bytes, sniff
from vmijax._io.stored import ELONGATED, Stored, as_frames, refuse_unused
from vmijax._io.tables import MAX_COLUMNS, Column, Table
from vmijax._sources import FilePath, Hits, Stack, absolute, reading

_HDF5 = b"\x89HDF\r\n\x1a\n"
_SIGNATURES = {
    "NumPy": rb"\x93NUMPY",
    "npz": rb"PK\x03\x04|PK\x05\x06",
    "HDF5": re.escape(_HDF5),
    "MATLAB": rb"MATLAB .{117}(\x00\x01IM|\x01\x00MI)",
    "FITS": rb"SIMPLE  =",
    "TIFF": rb"II[*+]\x00|MM\x00[*+]",
    "PNG": rb"\x89PNG",
    "BMP": rb"BM.{13}\x00\x00\x00",
}
_LOSSY = "which does not keep intensities. Export a TIFF or PNG."
_EXPORT = "which is not read. Export the values as TIFF, text or HDF5."
_NOT_READ = {
    rb"\xff\xd8\xff[\xc0-\xfe]|GIF8[79]a|RIFF....WEBP": f"a JPEG, WebP or GIF, {_LOSSY}",
    rb"\x80[\x02-\x05][\x95c}\]]": "a Python pickle, which is never loaded. Use np.save.",
    rb"\x0e\x03\x13\x01|CDF[\x01\x02\x05]": f"an HDF4 or classic netCDF file, {_EXPORT}",
    rb"\xd0\xcf\x11\xe0": f"a spreadsheet, {_EXPORT}",
    rb"Andor Technology Multi-Channel File": f"an Andor .sif file, {_EXPORT}",
    rb"\x00\x05\x16\x07": "macOS's notes on another file. Leave out the names that start with ._",
    rb"TDSm": f"a LabVIEW TDMS file, {_EXPORT}",
    rb"version https://git-lfs": "a Git LFS pointer, not the data. Run git lfs pull.",
}
_TEXT_SUFFIXES = {".txt", ".asc", ".csv", ".tsv"}
_BINARY_SUFFIXES = {".npy", ".npz", ".h5", ".hdf5", ".fits", ".tif", ".tiff", ".png", ".bmp"}


def read(
    path: FilePath,
    *,
    dataset: str | None = None,
    frame_axis: int | None = None,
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
        path: Text (perhaps compressed), TIFF, PNG, BMP, .npy, .npz, HDF5, MATLAB, FITS,
            PImMS or raw.
        dataset: The array or group to take from a file that holds several.
        frame_axis: The axis of a 3D array that counts the frames, from 0.
        shape, dtype, offset: For raw binary: (rows, columns), a NumPy type, and bytes to skip.
            Text with one pixel a line takes `shape` alone.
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
    raw_options = {"shape": shape, "dtype": dtype, "offset": offset or None}
    hit_options = {"gate": gate, "delay_column": delay_column, "scale": scale}
    if hits is None and any(value is not None for value in (columns, *hit_options.values())):
        hits = True
    hits = None if hits is None else bool(hits)
    if hits is False:
        refuse_unused(name, "an image", **hit_options)
    try:
        frame_axis = None if frame_axis is None else operator.index(frame_axis)
    except TypeError:
        raise InputError(f"frame_axis is {frame_axis!r}. Give a whole number, from 0.") from None
    dataset = None if dataset is None else str(dataset).strip("/") or "/"

    with reading(name):
        file = absolute(path)  # a worker may have another working folder
        kind = _format(file, name, any(value is not None for value in raw_options.values()))
        may_be_text = kind in ("text", "raw") and not offset
        if may_be_text and shape is not None and (lone := one_column(file, name)):
            others = {"dataset": dataset, "frame_axis": frame_axis, "hits": hits or None}
            refuse_unused(name, "a column of text", dtype=dtype, **others)
            return text.column_image(file, name, lone, shape)
        if kind != "raw":
            refuse_unused(name, f"a {kind} file", **raw_options)
        if kind not in ("npz", "HDF5", "MATLAB", "FITS", "TIFF"):
            refuse_unused(name, f"a {kind} file, which has no named datasets", dataset=dataset)
        if kind in ("text", "PNG", "BMP"):
            refuse_unused(name, f"a {kind} file", frame_axis=frame_axis)
        if kind in ("TIFF", "PNG", "BMP"):
            refuse_unused(name, "a picture", hits=hits or None, columns=columns, **hit_options)
            if kind == "TIFF":
                return tiff.read_tiff(file, name, dataset, frame_axis)
            return pictures.png_or_bmp(file, name, kind)

        if kind == "text":
            dialect = sniff(file, name)
            if dialect.two_headers and hits is None:
                raise InputError(
                    f"{name} names its columns, as a hit list does, and also numbers them, as an "
                    f"image does. {tables.HITS_OR_GRID}"
                )
            table = text.table(file, name, dialect)
            meaning = _meaning(table, hits)
            if meaning == "image":
                refuse_unused(name, "an image", columns=columns)
                return text.matrix(file, name, dialect)
        else:
            if kind == "raw":
                item: Stored | Table = binary.raw(file, name, shape, dtype, offset, bool(hits))
                if frame_axis is None and not hits:
                    frame_axis = 0
            elif kind == "PImMS":
                item = pimms.table(file, name)
            elif kind == "NumPy":
                item = binary.npy(file, name)
            else:
                if dataset and _is_matlab(file, kind):  # as MATLAB spells it: res.frames{2}
                    dataset = re.sub(r"[.{}()]+", "/", dataset).rstrip("/") or "/"
                item = choose(_contents(kind, file, name, dataset), name, dataset, hits, columns)
            found, meaning = _interpret(item, hits)
            if isinstance(found, Stored):
                refuse_unused(name, "an image", columns=columns)
                frames = as_frames(found, frame_axis)
                if kind == "HDF5" and isinstance(frames, Stack):
                    with found.open():  # data that lie out of reach are refused now
                        pass
                return frames
            refuse_unused(name, "a table", frame_axis=frame_axis)
            table = found
        if meaning == "grid":
            return tables.as_grid(table, columns, certain=hits is False)
        return tables.as_hits(table, columns, gate, delay_column, scale)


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
    if pimms.has_shots(path):
        return "PImMS"
    if raw and suffix in (".raw", ".bin"):  # whose pixels may spell a signature by chance
        return "raw"
    if _is_hdf5(path):  # after a user block, which may hold anything
        return "HDF5"
    if kind:
        return kind
    for mark, what in _NOT_READ.items():
        if re.match(mark, start, re.S) and not raw:
            raise InputError(f"{name} is {what}")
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


def _is_hdf5(path: Path) -> bool:
    """Without importing h5py. The mark lies at the start, or at 512 bytes times a power of two."""
    with path.open("rb") as file:
        place = 0
        while (found := file.read(len(_HDF5))) not in (_HDF5, b""):
            place = file.seek(max(512, 2 * place))
    return bool(found)


def _is_matlab(path: Path, kind: str) -> bool:
    """From v7.3 it is HDF5, with a header of its own in front."""
    with path.open("rb") as file:
        return kind == "MATLAB" or file.read(6) == b"MATLAB"


def _contents(
    kind: str, path: Path, name: str, dataset: str | None
) -> dict[str, Stored | InputError]:
    if kind == "HDF5":
        from vmijax._io import hdf5

        named = None if dataset == "/" else dataset
        return hdf5.contents(path, name, named, _is_matlab(path, kind))
    if kind == "MATLAB":
        return containers.matlab(path, name, dataset)
    return (binary.npz if kind == "npz" else containers.fits)(path, name)


def _interpret(item: Stored | Table, hits: bool | None) -> tuple[Stored | Table, str]:
    """An array to read as frames, or a table and its meaning."""
    if isinstance(item, Stored) and item.dtype.names and len(item.long_axes) <= 1:
        item = tables.array_table(item)
    if isinstance(item, Table):
        if (meaning := _meaning(item, hits)) == "image":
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
    is_wide = width > max(MAX_COLUMNS, 2 * ELONGATED * rows)
    by_column = is_wide and 1 < rows <= MAX_COLUMNS  # as np.array([x, y]) is
    table = tables.array_table(item.transposed() if by_column else item)
    meaning = _meaning(table, hits)
    return item if meaning == "image" else table, meaning


def _meaning(table: Table, hits: bool | None) -> str:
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
    may_be_hits = width <= MAX_COLUMNS or tables.names_quantities(names)
    if may_be_hits and table.is_longer_than(ELONGATED * width):
        raise InputError(
            f"{table.name} has many rows of {width} columns, which may be a hit list or a narrow "
            f"image. {tables.HITS_OR_GRID}"
        )
    return "image"
