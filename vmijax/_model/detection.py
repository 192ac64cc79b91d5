"""The detection function: how likely the probe is to explode a molecule of each orientation."""

import math
from dataclasses import dataclass, field

import jax
import numpy as np

from vmijax._display import short_repr
from vmijax._errors import InputError
from vmijax._model.arrays import Array, namespace
from vmijax._model.basis import REACH, Basis

GEOMETRIES = {"parallel": (0.0, 0.0), "perpendicular": (90.0, 0.0), "circular": (90.0, 90.0)}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Detection:
    """D = sum of beta'_l(r) P_l(cos Delta), with Delta the angle to the probe's axis.

    The probe's axis has polar angle `omega` from z and azimuth `alpha` from the detector's
    normal, in degrees. `beta[l]` holds every order l = 0, 1, 2, ..., with beta[0] = 1.

    With a `basis`, D depends on the radius: `beta[k, l]` has a row for each of its Gaussians, and
    beta'_l(r) = sum_k beta[k, l] G_k(r) / sum_k beta[k, 0] G_k(r). The rows can be the
    coefficients of an inverted probe image, or a table of beta'_l(r_k), which the sums
    interpolate.

    >>> cos_squared = Detection([1.0, 0.0, 2.0], omega=90.0)
    """

    beta: Array
    omega: Array = 0.0
    alpha: Array = 0.0
    basis: Basis | None = field(default=None, metadata={"static": True})

    __repr__ = short_repr

    def __post_init__(self) -> None:
        # JAX also builds pytrees from placeholders, so nothing else may be assumed here.
        if isinstance(self.beta, list | tuple):
            xp = namespace(*jax.tree.leaves(self.beta))
            object.__setattr__(self, "beta", xp.asarray(self.beta, dtype=float))


def check_detection(detection: Detection) -> None:
    """Refuse a `beta` whose shape does not suit the detection's basis."""
    shape = np.shape(detection.beta)
    rows = () if detection.basis is None else (detection.basis.k_max + 1,)
    if not shape or shape[:-1] != rows or shape[-1] == 0:
        raise InputError(
            f"The detection's beta has shape {shape}. Give beta[l] for l = 0, 1, 2, ..., or "
            "beta[k, l] together with basis=, one row for each of its k_max + 1 Gaussians."
        )


def probe_beta(detection: Detection, r: Array) -> Array:
    """beta'_l(r) for l = 0, 1, 2, ..., along a new last axis."""
    xp = namespace(detection.beta, r)
    beta, r, basis = xp.asarray(detection.beta), xp.asarray(r), detection.basis
    if basis is None:
        return xp.broadcast_to(beta, r.shape + beta.shape)
    band = math.ceil(REACH * basis.sigma / basis.spacing) + 1
    nearest = xp.clip(xp.round(r / basis.spacing), 0, basis.k_max).astype(int)

    def exponent(k: Array) -> Array:
        return -0.5 * ((r - k * basis.spacing) / basis.sigma) ** 2

    def term(k: Array) -> Array:
        row = xp.clip(k, 0, basis.k_max)
        # Relative to the nearest Gaussian, so that the ratio survives far beyond r_max.
        weight = xp.where(row == k, xp.exp(exponent(row) - exponent(nearest)), 0.0)
        return weight[..., None] * beta[row]

    total: Array = sum(term(nearest + step) for step in range(-band, band + 1))
    # The paper's projected iteration leaves whole rows at zero; D is uniform where all are.
    empty = total[..., :1] == 0
    uniform = xp.broadcast_to(np.eye(beta.shape[-1])[0], total.shape)
    return xp.where(empty, uniform, total / xp.where(empty, 1.0, total[..., :1]))


def probe_cosines(omega: Array, alpha: Array, x: Array, y: Array, z: Array) -> tuple[Array, Array]:
    """cos(Delta) at the unit vector (x, y, z), and at its mirror image (-x, y, z)."""
    xp = namespace(omega, alpha)
    omega, alpha = xp.radians(omega), xp.radians(alpha)
    in_plane = xp.sin(omega) * xp.sin(alpha) * y + xp.cos(omega) * z
    normal = xp.sin(omega) * xp.cos(alpha) * x
    return in_plane + normal, in_plane - normal
