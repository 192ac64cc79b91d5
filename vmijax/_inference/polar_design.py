"""The linear problem on a polar grid, with the detection function under the integral."""

from dataclasses import replace

import numpy as np

from vmijax._errors import InputError
from vmijax._limits import MAX_ORDER, require_memory
from vmijax._model.basis import REACH, Basis, gaussian
from vmijax._model.detection import Detection, check_detection, probe_beta
from vmijax._model.harmonics import Harmonics, angular_table
from vmijax._model.quadrature import line_of_sight_nodes


def projected_harmonics(
    basis: Basis, radii: np.ndarray, angles: np.ndarray, detection: Detection | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each basis function's image as harmonics [R, h, k, l], and those at the angles [Theta, h]."""
    detection = _concrete(detection)
    held = np.count_nonzero(np.atleast_2d(detection.beta), axis=0)
    probe_orders = [l for l in range(len(held)) if l == 0 or held[l]]
    # The ratio of sums treats each order alone, so the empty ones can be dropped.
    detection = replace(detection, beta=detection.beta[..., probe_orders])
    geometry = (basis.orders, probe_orders, detection.omega, detection.alpha)
    harmonics = Harmonics.of(*geometry)
    unknowns = basis.shape[0] * basis.shape[1]
    require_memory(
        24 * len(radii) * harmonics.count * (unknowns + len(angles))
        + 64 * len(basis.orders) * len(probe_orders) * (harmonics.degree + 1) ** 2,
        "The projected basis",
        "Lower k_max, l_max or the number of radii.",
    )
    table = angular_table(*geometry, harmonics).transpose(1, 2, 3, 0)
    projected = np.zeros((len(radii), harmonics.count, *basis.shape))
    for k, centre in enumerate(basis.radii):
        inside = radii < centre + REACH * basis.sigma
        kernel = _kernel(radii[inside], centre, basis.sigma, detection, harmonics)
        projected[inside, :, k] = np.tensordot(kernel, table, axes=2)
    theta = np.radians(angles)
    return projected, harmonics.at(np.sin(theta), np.cos(theta)).T


def reduced_system(
    projected: np.ndarray, waves: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A design matrix and data with a row for each harmonic of a ring, not for each cell.

    The reduction is orthogonal, so singular values and least-squares solutions are those of the
    full problem, for any angles. Cells that hold NaN are left out.
    """
    used = ~np.isnan(values)
    orthogonal, triangle = np.linalg.qr(used[:, :, None] * waves)
    design = triangle @ projected.reshape(*projected.shape[:2], -1)
    data = np.where(used, values, 0.0)[:, None] @ orthogonal
    return design.reshape(data.size, -1), data.ravel()


def _kernel(
    radii: np.ndarray, centre: float, sigma: float, detection: Detection, harmonics: Harmonics
) -> np.ndarray:
    """The integral of G_k(r) beta'_l'(r) T_n(R / r) over one hemisphere, as [R, l', n]."""
    # Through a Gaussian near the origin the direction turns fast, which takes more nodes.
    near = centre < 2 * REACH * sigma
    count = 64 + 2 * harmonics.degree if near else 48 + harmonics.degree // 2
    x, weights = line_of_sight_nodes(radii, centre, sigma, count)
    r = np.sqrt(x**2 + radii**2)
    weighted = (weights * gaussian(r - centre, sigma))[..., None] * probe_beta(detection, r)
    chebyshev = np.polynomial.chebyshev.chebvander(radii / r, harmonics.degree)
    chebyshev = np.ascontiguousarray(chebyshev[..., :: harmonics.step].transpose(1, 0, 2))
    return weighted.transpose(1, 2, 0) @ chebyshev


def _concrete(detection: Detection | None) -> Detection:
    """The detection function in NumPy's 64 bits, checked."""
    if detection is None:
        return Detection(np.ones(1))
    if not isinstance(detection, Detection):
        raise InputError(
            f"detection is a {type(detection).__name__}. Give a Detection, such as the probe's "
            "inversion returns from .detection(omega, alpha), or None."
        )
    check_detection(detection)
    beta, omega, alpha = (
        np.asarray(leaf, dtype=float) for leaf in (detection.beta, detection.omega, detection.alpha)
    )
    finite = all(np.isfinite(leaf).all() for leaf in (beta, omega, alpha))
    if omega.ndim or alpha.ndim or not finite or beta.shape[-1] > MAX_ORDER + 1:
        raise InputError(
            f"The detection cannot be used. Give finite beta up to order {MAX_ORDER}, and one "
            "finite omega and alpha."
        )
    return Detection(beta, float(omega), float(alpha), detection.basis)
