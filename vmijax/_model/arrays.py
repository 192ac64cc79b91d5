"""Array plumbing shared by the model: which namespace to compute in, and in what precision."""

import functools
from collections.abc import Callable, Iterator, Set
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from vmijax._errors import InputError
from vmijax._threads import one_blas_thread

Array: TypeAlias = Any
"""A NumPy array, a JAX array or a tracer."""

_P = ParamSpec("_P")
_T = TypeVar("_T")
_NEEDS_64_BITS = (
    "vmijax cannot be traced in 32-bit mode, which loses most of its precision. Call "
    "jax.config.update('jax_enable_x64', True) first, or put `with jax.enable_x64(True):` "
    "around (not inside) your jit, grad or vmap."
)


def namespace(*arrays: Array) -> Any:
    """`jax.numpy` if any argument is a JAX array, else NumPy.

    While the size of a fit is still being chosen, its shapes change at every trial and compiling
    would cost more than running. The same model code then runs on NumPy arrays.
    """
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def refuse_tracers(value: Any) -> None:
    if isinstance(value, list | tuple | dict):  # the keys of geometries cannot be sorted
        for item in value.values() if isinstance(value, dict) else value:
            refuse_tracers(item)
    elif isinstance(value, Iterator | Set):  # of files; JAX would warn of them
        return
    elif is_traced(value):
        raise InputError(
            "A fit chooses its own sizes, so JAX cannot trace it. Fit once, and then use "
            "fit.solve under jit, grad or vmap."
        )


def in_64_bits(function: Callable[_P, Array]) -> Callable[_P, Array]:
    """In 32-bit mode, run a plain call in 64 bits and return NumPy; refuse to be traced."""

    @functools.wraps(function)
    def guarded(*args: _P.args, **kwargs: _P.kwargs) -> Array:
        if jax.dtypes.canonicalize_dtype(float) == np.float64:
            return function(*args, **kwargs)
        if not is_traced((args, kwargs)):
            with jax.enable_x64(True):
                result = function(*args, **kwargs)
            if not is_traced(result):
                return jax.tree.map(np.asarray, result)
        raise InputError(_NEEDS_64_BITS)

    return guarded


def with_64_bits(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """For calls that are never traced: for their length, JAX has 64 bits, BLAS one thread, and
    NumPy its usual answer to an underflow."""

    @functools.wraps(function)
    def switched(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        with jax.enable_x64(True), one_blas_thread(), np.errstate(under="ignore"):
            return function(*args, **kwargs)

    return switched
