"""Eq. (2) of the paper at arbitrary points: the definition that every faster form must match."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from vmijax._errors import InputError
from vmijax._model.arrays import Array, in_64_bits
from vmijax._model.basis import Basis, gaussian
from vmijax._model.detection import Detection, check_detection, probe_beta, probe_cosines
from vmijax._model.legendre import legendre_series
from vmijax._model.quadrature import line_of_sight_nodes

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

    >>> basis = Basis(r_max=8, k_max=4, l_max=0, sigma=1.0)
    >>> shell = np.eye(5)[:, 4:]  # crossed twice through the centre
    >>> round(float(project(shell, basis, 0.0, 0.0)), 8)
    2.0
    """
    if np.shape(coefficients) != basis.shape:
        raise InputError(
            f"The coefficients have shape {np.shape(coefficients)}, but the basis needs "
            f"{basis.shape}: k_max + 1 rows, and a column for each of the orders {basis.orders}."
        )
    detection = Detection(np.ones(1)) if detection is None else detection
    check_detection(detection)
    if nodes is None:
        nodes = 64 + 2 * (basis.l_max + np.shape(detection.beta)[-1] - 1)
    coefficients, y, z = (jnp.asarray(a, dtype=float) for a in (coefficients, y, z))
    detection = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=float), detection)
    return _project(coefficients, basis, *jnp.broadcast_arrays(y, z), detection, nodes)


@functools.partial(jax.jit, static_argnames="nodes")
def _project(
    coefficients: Array, basis: Basis, y: Array, z: Array, detection: Detection, nodes: int
) -> Array:
    probe_orders = range(detection.beta.shape[-1])

    @jax.checkpoint
    def one_gaussian(row: Array, centre: Array, y: Array, z: Array) -> Array:
        # The integrand vanishes at the ends of the support, so moving them adds no derivative.
        radius = jax.lax.stop_gradient(jnp.hypot(y, z))
        x, weights = line_of_sight_nodes(radius, centre, basis.sigma, nodes)
        r = jnp.sqrt(x**2 + y**2 + z**2)
        density = gaussian(r - centre, basis.sigma) * legendre_series(row, z / r, basis.orders)
        beta = probe_beta(detection, r)
        hemispheres = probe_cosines(detection.omega, detection.alpha, x / r, y / r, z / r)
        detected = sum(legendre_series(beta, cosine, probe_orders) for cosine in hemispheres)
        return jnp.sum(weights * density * detected)

    def one_point(point: tuple[Array, Array]) -> Array:
        shells = (coefficients, basis.radii)
        return jnp.sum(jax.lax.map(lambda shell: one_gaussian(*shell, *point), shells))

    points = (y.ravel(), z.ravel())
    return jax.lax.map(one_point, points, batch_size=_POINTS_AT_ONCE).reshape(y.shape)
