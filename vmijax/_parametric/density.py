"""A user's density, checked, and sampled as Legendre moments on a fine grid of radii."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vmijax._errors import InputError
from vmijax._model.arrays import Array
from vmijax._model.basis import Basis
from vmijax._model.legendre import gauss_legendre, legendre
from vmijax._parametric.modelled import PIXEL_VARIANCE

DensityFunction = Callable[[dict[str, Array], Array, Array], Array]
Shapes = dict[str, tuple[int, ...]]

_HIGHEST_ORDER = 48
"""Enough for a Watson distribution with <cos^2 theta> = 0.98."""
_SAMPLES = 4
"""Radii to a pixel, or to a Gaussian of the basis if those are closer."""
_ROUNDING = 1e-10
_MOST_VALUES = 500


def flattened(start: Any) -> tuple[Shapes, np.ndarray]:
    """A user's dictionary of numbers and arrays, checked, as their shapes and one flat array."""
    remedy = 'Give a dictionary of numbers or arrays by name, such as {"kappa": 2.0}.'
    if not isinstance(start, Mapping) or not start:
        raise InputError(f"start is {start!r}. {remedy}")
    arrays = {}
    for name, value in start.items():
        try:
            arrays[name] = np.asarray(value)
        except ValueError:
            arrays[name] = np.zeros(0)
        array = arrays[name]
        numbers = array.size and array.dtype.kind in "iuf" and np.isfinite(array).all()
        if not (isinstance(name, str) and numbers):
            raise InputError(f"start[{name!r}] is {value!r}. {remedy} All must be finite.")
    values = np.concatenate([array.ravel() for array in arrays.values()]).astype(float)
    if len(values) > _MOST_VALUES:
        raise InputError(f"start has {len(values)} values. Fit {_MOST_VALUES} at most.")
    return {name: array.shape for name, array in arrays.items()}, values


def by_name(shapes: Shapes, values: Array) -> dict[str, Array]:
    """The inverse of `flattened`."""
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
    return {
        name: values[end - math.prod(shape) : end].reshape(shape)
        for (name, shape), end in zip(shapes.items(), ends, strict=True)
    }


def names_of(shapes: Shapes) -> tuple[str, ...]:
    """One for each flat value, such as "kappa" and "height[2]"."""
    return tuple(
        name + str(list(index)) * bool(index)
        for name, shape in shapes.items()
        for index in np.ndindex(shape)
    )


def remembered(function: Callable[[Array], Array]) -> Callable[[np.ndarray], np.ndarray]:
    compiled = jax.jit(function)
    latest = functools.lru_cache(4)(lambda key: np.asarray(compiled(np.frombuffer(key))))
    return lambda values: latest(values.tobytes())


class Density:
    """g as a function of the flat values, out to the basis's r_max."""

    def __init__(
        self, function: DensityFunction, shapes: Shapes, basis: Basis, pitch: float
    ) -> None:
        if not callable(function):
            raise InputError(f"density is {function!r}; give a function of (p, r, cos_theta).")
        self.function, self.shapes, self.pitch = function, shapes, pitch
        self.names = names_of(shapes)
        count = math.ceil(_SAMPLES * basis.r_max / min(pitch, basis.spacing))
        # No sample lies at the origin, where a factor 1 / r^2 would be infinite.
        self.radii = (np.arange(count) + 0.5) * basis.r_max / count
        self.orders = np.arange(max(_HIGHEST_ORDER, basis.l_max) + 1)
        self.cosines, weights = gauss_legendre(len(self.orders) + 15)
        polynomials = legendre(self.cosines, self.orders.tolist())
        self._to_moments = weights[:, None] * polynomials * (self.orders + 0.5)
        self._slopes = jax.jit(jax.jacfwd(self._sample))
        self.samples = remembered(self._sample)
        """From the values to g[r, cosine]."""

    def sample_slopes(self, values: np.ndarray) -> np.ndarray:
        """[value, r, cosine]. What is only rounding is zero, so that no step can lean on it."""
        slopes = np.array(self._slopes(values)).transpose(2, 0, 1)
        sizes = np.abs(slopes).max(axis=(1, 2))
        if not np.isfinite(sizes).all():
            worst = np.argmin(np.isfinite(sizes))
            raise InputError(
                f"The density's derivative along {self.names[worst]} is not finite "
                f"{self.place(~np.isfinite(slopes[worst]))}, with {self.names[worst]} = "
                f"{values[worst]:.6g}. Guard roots and powers at zero, inside any jnp.where too."
            )
        effects = sizes * np.where(values == 0, np.inf, np.abs(values)).clip(1.0, 1e150)
        slopes[effects < _ROUNDING * np.abs(self.samples(values)).max()] = 0.0
        return slopes

    def moments(self, samples: np.ndarray, orders: tuple[int, ...]) -> np.ndarray:
        """r g_l(r) as [..., r, l], blurred as the pixels blur it."""
        moments = samples @ self._to_moments[:, list(orders)] * self.radii[:, None]
        # r g diffuses as in one dimension, and is odd about the origin.
        variance = PIXEL_VARIANCE * (self.pitch / (2 * self.radii[0])) ** 2
        steps = math.ceil(3 * variance)
        for _ in range(steps):
            padded = np.concatenate([-moments[..., :1, :], moments, moments[..., -1:, :]], axis=-2)
            moments = moments + variance / steps / 2 * np.diff(padded, 2, axis=-2)
        return moments

    def check(self, values: np.ndarray) -> None:
        """Refuse a start at which the function fails, or is no density."""
        with trying("density(p, r, cos_theta)", self.shapes, ", and for one point at a time"):
            g = self.samples(values)
        for fault, where, remedy in (
            ("NaN or infinite", ~np.isfinite(g), "Guard its roots, logarithms and exponents."),
            ("negative", g < -_ROUNDING * np.abs(g).max(), "g counts ions, and cannot be."),
            ("zero everywhere, as", np.all(g == 0) | np.zeros(g.shape, bool), "r is in pixels."),
        ):
            if where.any():
                raise InputError(
                    f"At the start, the density is {fault} {self.place(where)}. {remedy} Mend the "
                    "function, or choose another start."
                )

    def place(self, faults: np.ndarray) -> str:
        """Words for the middle one of the samples that are marked."""
        marked = np.argwhere(faults)
        r, cosine = marked[len(marked) // 2]
        return f"at r = {self.radii[r]:.4g}, cos_theta = {self.cosines[cosine]:.3f}"

    def _sample(self, values: Array) -> Array:
        p = by_name(self.shapes, values)

        def at(r: Array, cosine: Array) -> Array:
            try:
                g = self.function(p, r, cosine)
            except IndexError:  # it adds an axis to its arguments, as in r[:, None]
                g = self.function(p, r[None], cosine[None])
            if g is None or jnp.size(g) != 1 or jnp.iscomplexobj(g):
                raise InputError(
                    "The density must return one real number for each point. Sum its terms."
                )
            return jnp.asarray(g, dtype=float).reshape(())

        return jax.vmap(jax.vmap(at, (None, 0)), (0, None))(self.radii, self.cosines)


@contextlib.contextmanager
def trying(call: str, names: Iterable[str], advice: str = "") -> Iterator[None]:
    """Turn the failure of a user's function at its start into an error with a remedy."""
    try:
        yield
    except InputError:
        raise
    except KeyError as error:
        raise InputError(
            f"The {call.partition('(')[0]} asks for {error}, but start has only {', '.join(names)}."
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"JAX cannot evaluate {call}: {cause} Write it with jax.numpy, with jnp.where in "
            f"place of if{advice}."
        ) from error
