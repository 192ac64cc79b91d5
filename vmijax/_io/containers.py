"""The named arrays of HDF5, MATLAB and FITS files, listed from their headers alone."""

import contextlib
import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from vmijax._errors import InputError
from vmijax._io.stored import Stored, Take, require_real, take_by_slicing
from vmijax._limits import require_memory

_MATLAB_TYPES = {"double": "float64", "single": "float32", "logical": "bool"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


@contextlib.contextmanager
def _open_hdf5(path: Path, key: str, name: str) -> Iterator[Take]:
    import h5py

    with h5py.File(path, "r") as file:
        data = file[key]
        chunk_bytes = math.prod(data.chunks or ()) * data.dtype.itemsize
        require_memory(chunk_bytes, f"{name}: one chunk", "Save it with smaller chunks.")
        yield take_by_slicing(data)


def hdf5(path: Path, name: str, dataset: str | None) -> dict[str, Stored | InputError]:
    import h5py

    arrays: dict[str, Stored | InputError] = {}
    with path.open("rb") as header:
        matlab_file = header.read(6) == b"MATLAB"

    def add(key: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or not item.shape or key.startswith("#"):
            return
        matlab_class = np.asarray(item.attrs.get("MATLAB_class", "")).astype(str).item()
        if matlab_class and matlab_class not in _MATLAB_TYPES:
            return
        label = f"{name}:{key}"
        opener = functools.partial(_open_hdf5, path, key, label)
        stored = Stored(label, item.shape, item.dtype, opener, item.chunks)
        matlab = matlab_file or matlab_class
        arrays[key] = replace(stored.transposed(), matlab=True) if matlab else stored

    with h5py.File(path, "r") as file:
        # Going straight to a named item follows links, and spares a walk through a large file.
        if dataset and isinstance(item := file.get(dataset), h5py.Group):
            for key in item:
                add(f"{dataset}/{key}", item.get(key))
        elif dataset:
            add(dataset, item)
        if not arrays:
            file.visititems(add)
    return arrays


@contextlib.contextmanager
def _open_matlab(path: Path, key: str, dtype: str, n_bytes: int, name: str) -> Iterator[Take]:
    import scipy.io

    require_memory(2 * n_bytes, name, "Save it with -v7.3, which is read frame by frame.")
    with path.open("rb") as file:
        array = scipy.io.loadmat(file, variable_names=[key])[key]
    array = array if isinstance(array, np.ndarray) else array.toarray()
    require_real(array.dtype, name)
    take = take_by_slicing(array)
    # MATLAB stores whole numbers in the smallest type that holds them.
    yield lambda axis, start, stop: take(axis, start, stop).astype(dtype)


def matlab(path: Path, name: str) -> dict[str, Stored | InputError]:
    import scipy.io

    arrays: dict[str, Stored | InputError] = {}
    with path.open("rb") as file:
        variables = scipy.io.whosmat(file)
    for key, shape, kind in variables:
        label = f"{name}:{key}"
        if dtype := _MATLAB_TYPES.get("double" if kind == "sparse" else kind):
            n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
            opener = functools.partial(_open_matlab, path, key, dtype, n_bytes, label)
            arrays[key] = Stored(label, shape, np.dtype(dtype), opener, matlab=True)
        elif kind != "char":
            arrays[key] = InputError(
                f"{label} is a MATLAB {kind}. Save the image as a variable of its own, "
                "or save a struct with -v7.3."
            )
    return arrays


@contextlib.contextmanager
def _open_fits(path: Path, index: int) -> Iterator[Take]:
    from astropy.io import fits

    with path.open("rb") as file, fits.open(file, memmap=False) as units:
        yield take_by_slicing(units[index].section)


def fits(path: Path, name: str) -> dict[str, Stored | InputError]:
    try:
        from astropy.io import fits
    except ImportError as error:
        raise InputError(
            f"{name} is a FITS file, which needs astropy: pip install astropy."
        ) from error

    arrays: dict[str, Stored | InputError] = {}
    with path.open("rb") as file, fits.open(file, memmap=False) as units:
        for index, unit in enumerate(units):
            if unit.is_image and unit.shape and min(unit.shape) > 0:
                key = unit.name if unit.name and unit.name not in arrays else str(index)
                # The last pixel shows that the file is whole, and the type after scaling.
                last = unit.section[tuple(slice(n - 1, n) for n in unit.shape)]
                opener = functools.partial(_open_fits, path, index)
                arrays[key] = Stored(f"{name}:{key}", unit.shape, last.dtype, opener)
    return arrays
