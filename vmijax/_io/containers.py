"""The named arrays of MATLAB files before v7.3, and of FITS files."""

import contextlib
import functools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from vmijax._errors import InputError
from vmijax._io.stored import Stored, Take, require_real, take_by_slicing
from vmijax._limits import require_memory

MATLAB_TYPES = {"double": "float64", "single": "float32", "logical": "bool"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_USE_V73 = "Save it with -v7.3, which is read frame by frame."


def _leaves(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The arrays of numbers in a variable. Fields go by name; cells and elements count from 1."""
    if not hasattr(value, "dtype"):
        return
    if not value.dtype.hasobject:
        if value.dtype.kind in "biufc":
            yield key, value
        return
    for number, item in enumerate(np.asarray(value).ravel("F"), 1):
        place = key if value.size == 1 and value.dtype.names else f"{key}/{number}"
        for field in value.dtype.names or [None]:
            yield from _leaves(f"{place}/{field}", item[field]) if field else _leaves(place, item)


def _load_matlab(path: Path, variable: str, **options: bool) -> dict[str, Any]:
    import scipy.io

    with path.open("rb") as file:
        value = scipy.io.loadmat(file, variable_names=[variable], **options)[variable]
    return dict(_leaves(variable, value))


@contextlib.contextmanager
def _open_matlab(path: Path, key: str, dtype: np.dtype, n_bytes: int, name: str) -> Iterator[Take]:
    require_memory(2 * n_bytes, name, _USE_V73)
    array = _load_matlab(path, key.partition("/")[0])[key]
    array = array if isinstance(array, np.ndarray) else array.toarray()
    require_real(array.dtype, name)
    take = take_by_slicing(array)
    # MATLAB stores whole numbers in the smallest type that holds them.
    yield lambda axis, start, stop: take(axis, start, stop).astype(dtype)


def matlab(path: Path, name: str, dataset: str | None) -> dict[str, Stored | InputError]:
    import scipy.io

    arrays: dict[str, Stored | InputError] = {}

    def add(key: str, shape: tuple[int, ...], dtype: np.dtype) -> None:
        label, n_bytes = f"{name}:{key}", math.prod(shape) * dtype.itemsize
        opener = functools.partial(_open_matlab, path, key, dtype, n_bytes, label)
        arrays[key] = Stored(label, shape, dtype, opener, matlab=True)

    with path.open("rb") as file:
        variables = scipy.io.whosmat(file)
    wanted = [each for each in variables if each[0] == (dataset or "").partition("/")[0]]
    for key, shape, kind in wanted if "/" in (dataset or "") and wanted else variables:
        if dtype := MATLAB_TYPES.get("double" if kind == "sparse" else kind):
            add(key, shape, np.dtype(dtype))
        elif kind in ("struct", "cell") and not (wanted and key != wanted[0][0]):
            # These have no table of contents.
            require_memory(2 * path.stat().st_size, f"{name}:{key}", _USE_V73)
            leaves = _load_matlab(path, key)
            if all(leaf.dtype.kind != "c" for leaf in leaves.values()):  # which SciPy would cut
                leaves = _load_matlab(path, key, mat_dtype=True)
            for place, leaf in leaves.items():
                add(place, leaf.shape, leaf.dtype.newbyteorder("="))
        elif kind != "char" and not key.startswith("__"):
            arrays[key] = InputError(
                f"{name}:{key} is a MATLAB {kind}. Save the image as a plain array, or in a struct."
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
