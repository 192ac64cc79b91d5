"""Cholesky factors that let other threads run.

SciPy's wrappers keep Python's lock while LAPACK works, and NumPy's factor takes three times as
long. So these call the routines that SciPy exports for compiled code; ctypes lets go of the lock.
"""

import ctypes
import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, Literal

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from vmijax._threads import blas_threads_for


def factorise(matrix: np.ndarray) -> np.ndarray:
    """L in the lower triangle, with L L^T = matrix. The symmetric `matrix` may be overwritten."""
    root, info = _square(matrix.T, "F", "W"), np.zeros(1, np.intc)
    with blas_threads_for(len(root)):
        _call(cython_lapack, "dpotrf", b"L", len(root), root, len(root), info)
    if info[0]:
        raise np.linalg.LinAlgError(f"Row {info[0]} of the matrix is not positive definite.")
    return root


def whiten(root: np.ndarray, values: np.ndarray) -> np.ndarray:
    """L^-1 values, for a vector or for columns."""
    return _substitute(root, values, b"N")


def solve(root: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(L L^T)^-1 values, for a vector or for columns."""
    return _substitute(root, values, b"N", b"T")


def _substitute(root: np.ndarray, values: np.ndarray, *transposes: bytes) -> np.ndarray:
    root, result, size = _square(root, "F"), np.array(values, float, order="F"), len(root)
    if result.ndim not in (1, 2) or len(result) != size:
        raise ValueError(f"Values of shape {result.shape} do not suit a factor of {size} rows.")
    for transpose in transposes:
        if result.ndim == 1:
            _call(cython_blas, "dtrsv", b"L", transpose, b"N", size, root, size, result, 1)
        else:
            flags, one = (b"L", b"L", transpose, b"N"), np.ones(1)
            _call(cython_blas, "dtrsm", *flags, *result.shape, one, root, size, result, size)
    return result


def _square(matrix: np.ndarray, *requirements: Literal["F", "W"]) -> np.ndarray:
    if matrix.ndim != 2 or not 0 < len(matrix) == matrix.shape[1]:
        raise ValueError(f"A matrix of shape {matrix.shape} has no Cholesky factor.")
    return np.require(matrix, float, requirements)


def _call(module: ModuleType, name: str, *arguments: bytes | int | np.ndarray) -> None:
    """Fortran takes every argument by its address."""

    def address(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return value.ctypes.data
        return value if isinstance(value, bytes) else ctypes.byref(ctypes.c_int(value))

    _routine(module, name, len(arguments))(*map(address, arguments))


@functools.cache
def _routine(module: ModuleType, name: str, count: int) -> Callable[..., None]:
    capsule, api, pointer = module.__pyx_capi__[name], ctypes.pythonapi, ctypes.c_void_p
    label = ctypes.PYFUNCTYPE(pointer, ctypes.py_object)(("PyCapsule_GetName", api))
    content = ctypes.PYFUNCTYPE(pointer, ctypes.py_object, pointer)(("PyCapsule_GetPointer", api))
    return ctypes.CFUNCTYPE(None, *[pointer] * count)(content(capsule, label(capsule)))
