"""A whole frame by the separated form, as a pure JAX function."""

import functools
import math
import numbers

import jax
import jax.numpy as jnp
import numpy as np

from vmijax._errors import InputError
from vmijax._limits import check_frame_shape
from vmijax._model.annuli import annulus_kernel, annulus_width
from vmijax._model.arrays import Array, in_64_bits, is_traced
from vmijax._model.basis import Basis
from vmijax._model.detection import Detection
from vmijax._model.detector import Detector
from vmijax._model.harmonics import KERNEL_REACH, Harmonics, angular_table
from vmijax._model.probing import TERMS, local_terms
from vmijax._model.projection import checked, fourier_series, polar
from vmijax._model.recoil import Recoil
from vmijax._model.renderer import shells_of


@in_64_bits
def render(
    coefficients: Array,
    basis: Basis,
    shape: tuple[int, int],
    centre: Array,
    detection: Detection | None = None,
    axis: Array = 0.0,
    *,
    recoil: Recoil | None = None,
) -> Array:
    """A whole frame in counts per pixel, by the model that the fits use.

    It follows `project` to about 1e-3 of the peak, and is far faster. Pure, and differentiable in
    all but `basis` and `shape`. To trace it, switch JAX to 64 bits.

    Args:
        coefficients: C[k, l], of shape `basis.shape`.
        basis: The expansion of the density g.
        shape: (rows, columns).
        centre: (row, column).
        detection: D; uniform when None.
        axis: The tilt of the symmetry axis from row 0 towards higher columns, in degrees.
        recoil: Non-axial recoil in degrees, or {(low, high): degrees} by channel.

    >>> basis = Basis(r_max=8, k_max=8, l_max=0, sigma=1.0)
    >>> image = render(np.eye(9)[:, 6:7], basis, (21, 21), (10, 10))
    >>> round(float(image[10, 10]), 2)  # the shell is crossed twice
    2.0
    """
    coefficients, detection, squared = checked(coefficients, basis, detection, recoil)
    if np.shape(shape) != (2,) or not all(isinstance(side, numbers.Integral) for side in shape):
        raise InputError(
            f"shape is {shape!r}; give two whole numbers, (rows, columns). Under jit it is static."
        )
    check_frame_shape(shape, "The rendered frame")
    centre, axis = (jnp.asarray(value, dtype=float) for value in (centre, axis))
    if centre.shape != (2,) or axis.ndim:
        raise InputError("Give one centre, (row, column), and one axis. For several, use jax.vmap.")
    orders, harmonics = _needed(basis, detection)
    count = math.ceil((basis.r_max + KERNEL_REACH * basis.sigma) / annulus_width(basis)) + 1
    terms = 1 if detection.basis is None else TERMS
    kernel = annulus_kernel(basis, count, harmonics.degree, harmonics.odd, terms)
    fixed = basis, (int(shape[0]), int(shape[1])), orders, harmonics
    return _render(
        *fixed, kernel, coefficients, detection, squared, Detector(centre[0], centre[1], axis)
    )


def _needed(basis: Basis, detection: Detection) -> tuple[tuple[int, ...], Harmonics]:
    """The probe's orders and the image's harmonics. What is traced may take any value."""
    width = detection.beta.shape[-1]
    orders = tuple(range(width))
    if not is_traced(detection.beta):
        held = np.any(np.reshape(detection.beta, (-1, width)), axis=0)
        orders = tuple(l for l in orders if l == 0 or held[l])
    angles = detection.omega, detection.alpha
    oblique = 50.0, 35.0
    return orders, Harmonics.of(
        basis.orders, orders, *(oblique if is_traced(angles) else map(float, angles))
    )


@functools.partial(jax.jit, static_argnums=range(4))
def _render(
    basis: Basis,
    shape: tuple[int, int],
    orders: tuple[int, ...],
    harmonics: Harmonics,
    kernel: Array,
    coefficients: Array,
    detection: Detection,
    recoil: Array | None,
    detector: Detector,
) -> Array:
    table = angular_table(basis.orders, orders, detection.omega, detection.alpha, harmonics)
    local = local_terms(detection, basis)[..., np.array(orders)]
    shells = shells_of(coefficients, local, recoil, table, harmonics)
    cubics = jnp.tensordot(kernel, shells.reshape(len(shells), -1, harmonics.count), axes=2)

    radius, turn = polar(*detector.coordinates(*np.indices(shape, sparse=True)))
    position = jnp.minimum(radius / annulus_width(basis), len(cubics) - 0.5)  # the last is empty
    annulus = position.astype(np.int32)
    offset = 2 * (position - annulus) - 1

    def at_pixels(cubic: Array) -> Array:
        a, b, c, d = jnp.moveaxis(cubic.at[annulus].get(mode="promise_in_bounds"), -1, 0)
        return a + offset * (b + offset * (c + offset * d))

    return fourier_series(harmonics, jnp.moveaxis(cubics, -1, 0), turn, at_pixels)
