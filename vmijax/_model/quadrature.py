"""Fixed Gauss-Legendre quadrature along the line of sight, over one Gaussian's support."""

from vmijax._model.arrays import Array, namespace
from vmijax._model.basis import REACH
from vmijax._model.legendre import gauss_legendre


def line_of_sight_nodes(
    radius: Array, centre: Array, sigma: float, count: int, reach: float = REACH
) -> tuple[Array, Array]:
    """Depths x >= 0 and their weights, along a new first axis, at the image radius `radius`.

    Integrating over x = sqrt(r^2 - R^2) removes the Abel singularity. The nodes are Gauss-Legendre
    in t, with x = R sinh(t): that is linear for most Gaussians, and for those that touch the
    origin it follows the direction, which turns on the scale of R.
    """
    xp = namespace(radius, centre)
    scale = xp.maximum(radius, 1e-4 * sigma)

    def limit(r: Array) -> Array:
        return xp.arcsinh(xp.sqrt(xp.maximum(r - radius, 0.0) * xp.abs(r + radius)) / scale)

    start, stop = limit(centre - reach * sigma), limit(centre + reach * sigma)
    nodes, weights = (a.reshape((-1,) + (1,) * start.ndim) for a in gauss_legendre(count))
    half = (stop - start)[None] / 2
    t = start[None] + half * (nodes + 1)
    return scale[None] * xp.sinh(t), scale[None] * xp.cosh(t) * half * weights
