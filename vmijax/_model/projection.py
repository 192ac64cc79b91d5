"""Eq. (2) of the paper at arbitrary points: the definition that every faster form must match."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from vmijax._errors import InputError
from vmijax._model.arrays import Array, in_64_bits, namespace
from vmijax._model.basis import Basis, gaussian
from vmijax._model.detection import Detection, check_detection, probe_beta, probe_cosines
from vmijax._model.harmonics import Harmonics, angular_table
from vmijax._model.legendre import legendre_series
from vmijax._model.quadrature import line_of_sight_nodes
from vmijax._model.recoil import Recoil, blurred, by_channel

_POINTS_AT_ONCE = 2048


@in_64_bits
def project(
    coefficients: Array,
    basis: Basis,
    y: Array,
    z: Array,
    detection: Detection | None = None,
    *,
    nodes: int | None = None,
    recoil: Recoil | None = None,
) -> Array:
    """The image F(y, z) = integral of g D over the whole line of sight, in counts per pixel.

    Pure, and differentiable in `coefficients`, the points, and the detection's `beta`, `omega`
    and `alpha`. To trace it, switch JAX to 64 bits.

    Args:
        coefficients: C[k, l], of shape `basis.shape`.
        basis: The expansion of the density g.
        y, z: Points in pixels from the centre; z is along the symmetry axis.
        detection: D; uniform when None.
        nodes: Quadrature nodes for each Gaussian. The default grows with the orders and gives
            1e-8 of the peak.
        recoil: Non-axial recoil in degrees, or {(low, high): degrees} by channel.

    >>> basis = Basis(r_max=8, k_max=4, l_max=0, sigma=1.0)
    >>> shell = np.eye(5)[:, 4:]  # crossed twice through the centre
    >>> round(float(project(shell, basis, 0.0, 0.0)), 8)
    2.0
    """
    coefficients, detection, squared = checked(coefficients, basis, detection, recoil)
    if nodes is None:
        nodes = 64 + 2 * (basis.l_max + detection.beta.shape[-1] - 1)
    y, z = jnp.broadcast_arrays(jnp.asarray(y, dtype=float), jnp.asarray(z, dtype=float))
    return _project(coefficients, basis, y, z, detection, squared, nodes)


def checked(
    coefficients: Array, basis: Basis, detection: Detection | None, recoil: Recoil | None
) -> tuple[Array, Detection, Array | None]:
    """A user's model as floats, with the squared recoil at each Gaussian."""
    if np.shape(coefficients) != basis.shape:
        raise InputError(
            f"The coefficients have shape {np.shape(coefficients)}, but the basis needs "
            f"{basis.shape}: k_max + 1 rows, and a column for each of the orders {basis.orders}."
        )
    detection = Detection(np.ones(1)) if detection is None else detection
    check_detection(detection)
    # What is not traced stays in NumPy, so that its value is still known under jit.
    detection = jax.tree.map(lambda leaf: namespace(leaf).asarray(leaf, dtype=float), detection)
    if callable(recoil):
        raise InputError("Only align takes a function as recoil. Give degrees here.")
    return jnp.asarray(coefficients, dtype=float), detection, by_channel(recoil).at(basis.radii)


def polar(y: Array, z: Array) -> tuple[Array, Array]:
    """R and exp(i Theta). At the centre both are zero, and have a finite gradient."""
    away = y**2 + z**2 > 1e-18
    radius = jnp.sqrt(jnp.where(away, y**2 + z**2, 1.0))
    return jnp.where(away, radius, 0.0), jnp.where(away, z / radius + 1j * (y / radius), 0.0)


def fourier_series(
    harmonics: Harmonics, amplitudes: Array, turn: Array, evaluate: Callable[[Array], Array]
) -> Array:
    """The sum of evaluate(amplitudes[h]) e_h(Theta), for a linear `evaluate`, by Horner's rule."""
    terms, sines = jnp.split(amplitudes, [len(harmonics.orders)])
    if harmonics.sines:
        terms = terms.astype(complex).at[1:].add(-1j * sines)
    turn = turn if harmonics.odd else turn * turn

    @jax.checkpoint
    def lower(total: Array, term: Array) -> tuple[Array, None]:
        return total * turn + evaluate(term), None

    highest = evaluate(terms[-1]).astype(complex)
    return jax.lax.scan(lower, highest, terms[:-1], reverse=True)[0].real


@functools.partial(jax.jit, static_argnames="nodes")
def _project(
    coefficients: Array,
    basis: Basis,
    y: Array,
    z: Array,
    detection: Detection,
    recoil: Array | None,
    nodes: int,
) -> Array:
    probe_orders, angles = range(detection.beta.shape[-1]), (detection.omega, detection.alpha)
    harmonics = Harmonics(basis.l_max + probe_orders[-1], odd=True, sines=True)

    def axial(shell: Array, x: Array, y: Array, z: Array, r: Array) -> Array:
        beta, hemispheres = probe_beta(detection, r), probe_cosines(*angles, x / r, y / r, z / r)
        detected = sum(legendre_series(beta, cosine, probe_orders) for cosine in hemispheres)
        return legendre_series(shell, z / r, basis.orders) * detected

    def recoiled(shell: Array, x: Array, y: Array, z: Array, r: Array) -> Array:
        radius, turn = polar(y, z)
        terms = fourier_series(harmonics, jnp.moveaxis(shell, 1, 0), turn, lambda term: term)
        chebyshev = jnp.cos(jnp.arctan2(x, radius)[:, None] * harmonics.orders[None])
        return jnp.sum(chebyshev @ terms * probe_beta(detection, r), axis=-1)

    shells = coefficients
    if recoil is not None:
        table = jnp.moveaxis(angular_table(basis.orders, probe_orders, *angles, harmonics), 1, -1)
        shells = blurred(jnp.tensordot(shells, table, 1), recoil, harmonics)
    on_sphere = axial if recoil is None else recoiled

    @jax.checkpoint
    def one_gaussian(shell: Array, centre: Array, y: Array, z: Array) -> Array:
        # The integrand vanishes at the ends of the support, so moving them adds no derivative.
        radius = jax.lax.stop_gradient(jnp.hypot(y, z))
        x, weights = line_of_sight_nodes(radius, centre, basis.sigma, nodes)
        r = jnp.sqrt(x**2 + y**2 + z**2)
        return jnp.sum(weights * gaussian(r - centre, basis.sigma) * on_sphere(shell, x, y, z, r))

    def one_point(point: tuple[Array, Array]) -> Array:
        return jnp.sum(jax.lax.map(lambda at: one_gaussian(*at, *point), (shells, basis.radii)))

    points = (y.ravel(), z.ravel())
    return jax.lax.map(one_point, points, batch_size=_POINTS_AT_ONCE).reshape(y.shape)
