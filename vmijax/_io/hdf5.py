"""HDF5 and MATLAB v7.3 files: their arrays, wherever the data really lie."""

import contextlib
import errno
import functools
import importlib
import math
import mmap
import os
import re
import struct
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from h5py import h5s, h5z

from vmijax._errors import InputError
from vmijax._io.choose import MissingLink
from vmijax._io.containers import MATLAB_TYPES
from vmijax._io.stored import Stored, Take, take_by_slicing
from vmijax._limits import require_memory
from vmijax._sources import warn_of_file

_IN_USE = re.compile(r"unable to lock|already open|flag.* (not the same|don't match)", re.I)
# ENOTSUP is a number of its own on macOS, and 524 is what Linux's network drives give for it.
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, 524)
_HEAP = b"GCOL\x01"  # then three bytes that HDF5 ignores, and the size
_LATIN_1 = {0xDC00 + byte: byte for byte in range(128, 256)}  # for names that are not UTF-8
_HUGE = 1e20  # no intensity reaches it, and netCDF's fill lies beyond
_COPY_ALONG = "Copy it along, to the same place beside this file."


def opened(path: Path, name: str) -> Any:
    """The file for reading, even if its writer holds it or its drive has no locks."""
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if not _IN_USE.search(str(error)):
            raise
        refusal = error
    for options in ({"swmr": True}, {"locking": False}, {"swmr": True, "locking": False}):
        try:
            file = h5py.File(path, "r", **options)
        except OSError:
            continue
        if refusal.errno not in _NO_LOCKS:
            warn_of_file(name, "is still open for writing, so its data may be incomplete.")
        return file
    raise InputError(
        f"{name} is held open by a program that writes it. Wait until that closes it; if it "
        "crashed, clear the mark with h5clear -s."
    ) from refusal


def check_heaps(path: Path) -> None:
    """Walk the heaps of text, which have no checksum: HDF5 loops for ever on a wrong size there."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        start = data.find(_HEAP)
        while start >= 0:
            place, end = start + 16, start + struct.unpack_from("<Q", data, start + 8)[0]
            if end > len(data) and any(data[start + 5 : start + 8]):  # numbers that spell the mark
                start = data.find(_HEAP, place)
                continue
            while place + 16 <= end <= len(data):
                index, size = struct.unpack_from("<H6xQ", data, place)
                # Object 0 is the free space, which counts its own header and comes last.
                if index == 0 and place + size != end:
                    break
                place += 16 + -(-size // 8) * 8 if index else size
            if not 0 <= end - place < 16:
                raise ValueError(f"the text at byte {start} is damaged")
            start = data.find(_HEAP, end)


def _locate(target: str, holder: Path, variable: str) -> Path | None:
    """Where HDF5 finds a file that `holder` refers to, in the library's order of search."""
    given = Path(target)
    relative = Path(given.name) if given.is_absolute() else given
    prefixes = os.environ.get(variable, "").replace("${ORIGIN}", str(holder.parent))
    folders: list[str | Path] = [
        *filter(None, prefixes.split(os.pathsep)),
        holder.parent,
        "",
        holder.resolve().parent,
    ]
    places = [given] * given.is_absolute() + [Path(folder, relative) for folder in folders]
    return next((place for place in places if place.is_file()), None)


def _require_sources(data: Any, name: str, within: tuple[Any, ...] = ()) -> None:
    """HDF5 fills in zeros for the sources of a virtual dataset that it cannot find or open."""
    if data in within:
        raise InputError(f"{name} is a virtual dataset that is its own source. Save it again.")
    holder, layout = Path(data.file.filename), data.id.get_create_plist()
    count = layout.get_virtual_count() if data.is_virtual else 0
    sources: dict[tuple[str, str], list[int]] = {}
    for i in range(count):
        named = layout.get_virtual_filename(i), layout.get_virtual_dsetname(i)
        sources.setdefault(named, []).append(i)
    for (target, key), mappings in sources.items():
        if "%b" in target + key:  # a pattern: the dataset ends where the files do
            continue
        target, key = target.replace("%%", "%"), key.replace("%%", "%")
        place = holder if target == "." else _locate(target, holder, "HDF5_VDS_PREFIX")
        if place is None:
            raise InputError(
                f"{name} takes its data from {target}, which is missing. {_COPY_ALONG}"
            )
        with contextlib.ExitStack() as stack:
            try:
                file = data.file if target == "." else stack.enter_context(h5py.File(place, "r"))
                source = file[key]
            except (OSError, KeyError) as error:
                if data.file.swmr_mode and _IN_USE.search(str(error)):
                    continue
                raise InputError(
                    f"{name} takes its data from {key} in {target}, which cannot be opened "
                    f"({error}). Copy that file again, once it is complete."
                ) from error
            if not all(_covers(source, layout, mapping) for mapping in mappings):
                raise InputError(
                    f"{name} takes its data from {key} in {target}, which has only the shape "
                    f"{source.shape}. Copy that file again once it is complete, or read it alone."
                )
            _require_sources(source, name, (*within, data))
    _require_filters(data, name)


def _covers(source: Any, layout: Any, mapping: int) -> bool:
    """Whether a source has all that one mapping takes from it; an open-ended one takes any."""
    filled = layout.get_virtual_vspace(mapping)
    if filled.get_select_type() == h5s.SEL_HYPERSLABS and filled.is_regular_hyperslab():
        _, _, counts, blocks = filled.get_regular_hyperslab()
        if h5s.UNLIMITED in (*counts, *blocks):
            return True
    if not filled.get_select_npoints():
        return True
    taken = layout.get_virtual_srcspace(mapping)
    if taken.get_select_type() == h5s.SEL_ALL:
        return source.size >= filled.get_select_npoints()
    return all(
        last < n for last, n in zip(taken.get_select_bounds()[1], source.shape, strict=False)
    )


def _require_filters(data: Any, name: str) -> None:
    layout = data.id.get_create_plist()
    filters = [layout.get_filter(i)[0] for i in range(layout.get_nfilters())]
    if not all(map(h5z.filter_avail, filters)):
        with contextlib.suppress(ImportError):
            importlib.import_module("hdf5plugin")  # which registers its filters
    if absent := [code for code in filters if not h5z.filter_avail(code)]:
        try:
            data[(slice(1),) * data.ndim]  # a writer may have skipped an optional filter
        except OSError as error:
            raise InputError(
                f"{name} is compressed with the HDF5 filter {absent[0]}, which is not installed. "
                "Run pip install hdf5plugin."
            ) from error


def _dataset(file: Any, key: bytes, name: str) -> Any:
    """HDF5 seeks external raw storage in the working folder; look beside the file first."""
    data = file[key]
    folder, parts = Path(data.file.filename).parent, [part[0] for part in data.external or ()]
    if parts and all((folder / part).is_file() for part in parts):
        del data  # a dataset that is open keeps its prefix
        access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
        access.set_efile_prefix(os.fsencode(folder))
        return h5py.Dataset(h5py.h5d.open(file.id, key, access))
    for part in parts:
        if not Path(part).is_file():
            raise InputError(f"{name} takes its data from {part}, which is missing. {_COPY_ALONG}")
    return data


def _missing_marks(data: Any) -> list[Any]:
    """The values that stand for no data: those declared so, and a fill that is no intensity.

    Zero is never one, since most pixels of a sound image may hold it.
    """
    if data.dtype.kind not in "iuf":
        return []
    is_float, fill = data.dtype.kind == "f", _fill_value(data)
    largest = _HUGE if is_float else np.iinfo(data.dtype).max
    marks = [] if 0 <= fill < largest else [fill]
    for key in ("_FillValue", "missing_value"):
        declared = np.ravel(data.attrs.get(key, ()))
        if declared.dtype.kind in "SUO":  # some writers keep every attribute as text
            with contextlib.suppress(ValueError, TypeError):
                declared = declared.astype(float)
        if declared.dtype.kind in "iuf":
            marks += (declared.astype(data.dtype) if is_float else declared).tolist()
    return [mark for mark in marks if mark != 0 and not math.isnan(mark)]


def _fill_value(data: Any) -> Any:
    """What unwritten parts hold. A writer may also leave that undefined."""
    chosen = data.id.get_create_plist().fill_value_defined() == h5py.h5d.FILL_VALUE_USER_DEFINED
    return np.asarray(data.fillvalue).item() if chosen else 0


@contextlib.contextmanager
def _open(path: Path, file_name: str, name: str, key: bytes) -> Iterator[Take]:
    with opened(path, file_name) as file:
        data = _dataset(file, key, name)
        _require_sources(data, name)
        chunk_bytes = math.prod(data.chunks or ()) * data.dtype.itemsize
        require_memory(chunk_bytes, f"{name}: one chunk", "Save it with smaller chunks.")
        if np.any(data.attrs.get("add_offset", 0)) or np.any(
            data.attrs.get("scale_factor", 1) != 1
        ):
            warn_of_file(name, "declares a scale_factor or an add_offset, which is not applied.")
        # In a stack filled with zeros, a frame that was never written is marked as blank.
        if data.chunks and (sum(n > 1 for n in data.shape) < 3 or _fill_value(data)):
            needed = math.prod(-(-n // c) for n, c in zip(data.shape, data.chunks, strict=True))
            if data.id.get_num_chunks() < needed:
                warn_of_file(
                    name, f"has parts that were never written, and hold {_fill_value(data)}."
                )
        marks = _missing_marks(data)

        def take(axis: int, start: int, stop: int) -> np.ndarray:
            values = take_by_slicing(data)(axis, start, stop)
            if not (marks and (missing := np.isin(values, marks)).any()):
                return values
            warn_of_file(name, f"holds its fill value, {marks[0]:g}, which is read as missing.")
            return np.where(missing, np.float32("nan"), values)

        yield take


def _walk(top: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    """Each object once, by its own name if it has one here; a broken link to a file as itself."""
    seen, waiting, links = {top}, deque([(prefix, top)]), deque[tuple[str, Any, bytes]]()

    def visit(place: str, group: Any, key: bytes) -> Iterator[tuple[str, Any]]:
        try:
            item = group[key]
        except (KeyError, UnicodeError):
            if (kind := group.id.links.get_info(key).type) == h5py.h5l.TYPE_HARD:
                raise ValueError(f"{place} cannot be opened") from None
            if kind == h5py.h5l.TYPE_EXTERNAL:
                yield place, h5py.ExternalLink(*map(os.fsdecode, group.id.links.get_val(key)))
            return
        if item not in seen:
            seen.add(item)
            if isinstance(item, h5py.Group):
                waiting.append((f"{place}/", item))
            yield place, item

    while waiting or links:
        if not waiting:
            yield from visit(*links.popleft())
            continue
        place, group = waiting.popleft()
        for key in group:
            if key in ("#refs#", "#subsystem#"):  # MATLAB's bookkeeping
                continue
            raw = key if isinstance(key, bytes) else key.encode()
            member = place + raw.decode(errors="surrogateescape"), group, raw
            if group.id.links.get_info(raw).type == h5py.h5l.TYPE_HARD:
                yield from visit(*member)
            else:
                links.append(member)


def contents(
    path: Path, name: str, dataset: str | None, matlab_file: bool
) -> dict[str, Stored | InputError]:
    """The arrays, listed from their headers alone."""
    arrays: dict[str, Stored | InputError] = {}

    def add(place: str, item: Any) -> None:
        key, raw = place.translate(_LATIN_1), place.encode(errors="surrogateescape")
        if isinstance(item, h5py.ExternalLink):
            arrays[key] = MissingLink(
                f"{name}:{key} is a link to {item.path} in {item.filename}, which is missing or "
                f"in use. {_COPY_ALONG}"
            )
        if not isinstance(item, h5py.Dataset) or not item.shape:
            return
        matlab_class = np.asarray(item.attrs.get("MATLAB_class", "")).astype(str).item()
        if matlab_class and matlab_class not in MATLAB_TYPES:
            return
        opener = functools.partial(_open, path, name, f"{name}:{key}", raw)
        dtype = np.promote_types(item.dtype, np.float32) if _missing_marks(item) else item.dtype
        stored = Stored(f"{name}:{key}", item.shape, dtype, opener, item.chunks)
        matlab = matlab_file or matlab_class
        arrays[key] = replace(stored.transposed(), matlab=True) if matlab else stored

    with opened(path, name) as file:
        # Going straight to a named item spares a walk through a large file.
        if dataset and isinstance(item := file.get(dataset), h5py.Group):
            for key, member in _walk(item, f"{dataset}/"):
                if key.count("/") == dataset.count("/") + 1:
                    add(key, member)
        elif dataset:
            add(dataset, item)
        if not arrays:
            for key, member in _walk(file, ""):
                add(key, member)
    return arrays
