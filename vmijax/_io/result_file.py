"""The HDF5 container of every result: its header, and checked access to arrays and attributes."""

import contextlib
import os
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import h5py
import numpy as np

from vmijax._errors import InputError
from vmijax._io import hdf5
from vmijax._io.own_files import FORMAT, new_output, result_kind
from vmijax._limits import require_memory
from vmijax._sources import FilePath, absolute, reading
from vmijax._version import __version__

FORMAT_VERSION = 3
_VERSIONS_READ = (1, 2, 3)
KINDS = ("fit", "probe", "scan")


@contextlib.contextmanager
def create_result(path: FilePath, kind: str) -> Iterator[h5py.File]:
    """Yield a new file with its header, which becomes `path` only if all goes well."""
    # HDF5 1.8 is the oldest format with checksums on its attributes.
    with new_output(path) as buffer, h5py.File(buffer, "w", libver="v108") as file:
        write_attributes(file, format=FORMAT, format_version=FORMAT_VERSION)
        write_attributes(file, kind=kind, package_version=__version__)
        yield file


@contextlib.contextmanager
def open_result(path: FilePath) -> Iterator[h5py.File]:
    """Yield a result file whose header is good. Any failure within is reported as damage."""
    name = os.fspath(path)
    with reading(name):
        if result_kind(path) is None:
            raise InputError(
                f"{name} is not a vmijax result. Give a file that was written by save or by -o; "
                "images are read with vmijax.read."
            )
        with hdf5.opened(absolute(path), name) as file:
            _check_header(file, name)
            try:
                yield file
            except InputError as error:
                named = str(error).startswith(name)
                raise error if named else InputError(f"{name}: {error}") from None


def _check_header(file: h5py.File, name: str) -> None:
    header = read_attributes(file)
    if header["format_version"] not in _VERSIONS_READ or header["kind"] not in KINDS:
        raise InputError(
            f"{name} holds a {header['kind']} in format version {header['format_version']}, from "
            f"vmijax {header['package_version']}. This is vmijax {__version__}, which reads a "
            f"{' or '.join(KINDS)} up to version {FORMAT_VERSION}. Upgrade vmijax."
        )


def write_attributes(node: h5py.HLObject, **values: Any) -> None:
    """Write numbers, text and short lists of either. None is left out."""
    for name, value in values.items():
        if isinstance(value, str):
            node.attrs[name] = _valid_text(value)
        elif isinstance(value, list | tuple) and all(isinstance(item, str) for item in value):
            node.attrs[name] = np.array([*map(_valid_text, value)], dtype=h5py.string_dtype())
        elif value is not None:
            node.attrs[name] = value


def read_attributes(node: h5py.HLObject) -> dict[str, Any]:
    """All of them as Python's own types, with tuples for lists."""
    values = {name: np.asarray(value).tolist() for name, value in node.attrs.items()}
    return {name: tuple(v) if isinstance(v, list) else v for name, v in values.items()}


def write_keys(node: h5py.HLObject, owner: Any, keys: Sequence[str]) -> None:
    """Attributes by their names in the format, which no rename in the code may change."""
    write_attributes(node, **{key: getattr(owner, key) for key in keys})


def read_keys(
    node: h5py.HLObject,
    keys: Sequence[str],
    optional: Sequence[str] = (),
    version_1: Mapping[str, Any] | None = None,
    version_2: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """The `keys`, which must be there, and the `optional` ones, which are None if absent.

    `version_1` and `version_2` have what files up to that version mean by the keys that they lack.
    """
    stored = read_attributes(node)
    for version, meant in ((1, version_1), (2, version_2)):
        if node.file.attrs.get("format_version", version + 1) <= version:
            stored = {**(meant or {}), **stored}
    for key in (key for key in keys if key not in stored):
        raise ValueError(f"{node.name} lacks the attribute {key}")
    return {key: stored.get(key) for key in (*keys, *optional)}


def write_arrays(group: h5py.Group, *, compress: bool = False, **arrays: Any) -> None:
    """Write arrays of numbers with checksums. None is left out."""
    packing = {"compression": "gzip", "compression_opts": 1, "shuffle": True} if compress else {}
    for name, array in arrays.items():
        if array is not None:
            dataset = group.create_dataset(name, data=array, **packing if np.size(array) else {})
            dataset.attrs["crc32"] = _checksum(array)


def read_array(group: h5py.Group, name: str, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """One array, which must have `shape` if that is given."""
    dataset = group[name]
    if dataset.dtype.kind not in "biuf" or shape not in (None, dataset.shape):
        raise ValueError(f"{dataset.name} is {dataset.dtype} of shape {dataset.shape}, not {shape}")
    require_memory(dataset.nbytes, f"The array {dataset.name}", "Load it on a larger machine.")
    array = dataset[()]
    if "crc32" in dataset.attrs and dataset.attrs["crc32"] != _checksum(array):
        raise ValueError(f"{dataset.name} does not match its checksum")
    return array


def read_optional(
    group: h5py.Group, name: str, shape: tuple[int, ...] | None = None
) -> np.ndarray | None:
    return read_array(group, name, shape) if name in group else None


def _checksum(array: np.ndarray) -> int:
    """HDF5's own checksums miss a damaged index of chunks, which then reads as zeros."""
    return zlib.crc32(np.ascontiguousarray(array).data)


def _valid_text(text: str) -> str:
    """A file's name may hold bytes that are not UTF-8."""
    return text.encode(errors="replace").decode().replace("\0", "?")
