"""Everything that is a function of the radius."""

import functools
from dataclasses import dataclass

import numpy as np

from vmijax._display import short_repr
from vmijax._model import observables
from vmijax._model.arrays import Array, with_64_bits
from vmijax._model.basis import radial_functions
from vmijax._model.complex_step import values_and_jacobians
from vmijax._model.layout import Layout
from vmijax._model.legendre import cosine_moments
from vmijax._results.calibration import Calibration
from vmijax._results.channel import SIGNIFICANT, AngularMoments, standard_error

_RADII_AT_ONCE = 64
_FAINTEST = 2e-3
"""Below this part of the spectrum's peak, beta(r) is the neighbouring rings' ripple."""
_VAGUEST = 1.5
"""The largest error of beta_2 that still says something; its whole range is -2.5 to 5."""


@dataclass(frozen=True, eq=False)
class Spectrum(AngularMoments):
    """Arrays over the radii `r`, in pixels. Each `_err` is one standard deviation.

    Attributes:
        density: g averaged over directions, in ions per cubic pixel: the paper's I(r).
        speed: Ions per pixel of radius, 4 pi r^2 times the density. NaN where no pixel was seen.
        energy, energy_distribution: E, and ions per unit of E; NaN without a calibration.
        determined: Where there is enough signal for `beta`, `cos2` and `overlap`, which are NaN
            elsewhere.
        probe_beta: beta'_l of the detection function, by order.
    """

    r: np.ndarray
    density: np.ndarray
    density_err: np.ndarray
    speed: np.ndarray
    speed_err: np.ndarray
    energy: np.ndarray
    energy_distribution: np.ndarray
    energy_distribution_err: np.ndarray
    determined: np.ndarray
    cos2: np.ndarray
    cos2_err: np.ndarray
    overlap: np.ndarray
    overlap_err: np.ndarray
    probe_beta: dict[int, np.ndarray]
    probe_beta_err: dict[int, np.ndarray]

    def __repr__(self) -> str:
        return short_repr(self, "r", "speed", "cos2")


def _at_radius(layout: Layout, local: Array) -> dict[str, Array]:
    """From the Legendre moments of g at one radius, followed by beta'_l there for l > 0."""
    orders, (moments, probe) = layout.basis.orders, layout.split_local(local)
    density, beta = moments[..., 0], moments / moments[..., :1]
    seen = observables.overlap_weights(probe, layout.probing.orders, orders, layout.probing.omega)
    cos2, overlap = beta @ cosine_moments(2, orders), np.sum(beta * seen, axis=-1)
    return {"density": density, "beta": beta, "cos2": cos2, "overlap": overlap, "probe": probe}


def _local_covariance(
    weights: np.ndarray, places: np.ndarray, covariance: np.ndarray
) -> np.ndarray:
    """[r, q, q] of the sums over k of weights[q, r, k] x parameter at places[k, q]."""
    blocks = []
    # A few neighbouring radii meet only a few Gaussians.
    for start in range(0, weights.shape[1], _RADII_AT_ONCE):
        some = weights[:, start : start + _RADII_AT_ONCE]
        near = np.any(some > 1e-12 * some.max(axis=2, keepdims=True), axis=(0, 1))
        some, at = some[..., near], places[near].T
        block = covariance[np.ix_(at.ravel(), at.ravel())].reshape(*at.shape, at.size)
        halfway = (some @ block).reshape(*some.shape[:2], *at.shape)
        blocks.append(np.einsum("prqk,qrk->rpq", halfway, some))
    return np.concatenate(blocks)


@with_64_bits
def measure_spectrum(
    layout: Layout,
    vector: np.ndarray,
    covariance: np.ndarray,
    r: np.ndarray,
    seen: np.ndarray,
    calibration: Calibration | None,
) -> Spectrum:
    """The values and their errors. `seen` marks the radii that have pixels."""
    basis, places = layout.basis, layout.local_places
    radial = radial_functions(basis, r)
    interpolating = radial / np.maximum(radial.sum(axis=1, keepdims=True), 1e-300)
    weights = np.stack(
        [radial] * basis.shape[1] + [interpolating] * (len(layout.probing.orders) - 1)
    )
    local = np.einsum("qrk,kq->rq", weights, vector[places])
    local_covariance = _local_covariance(weights, places, covariance)
    values, jacobians = values_and_jacobians(functools.partial(_at_radius, layout), local)
    with np.errstate(all="ignore"):  # radii beyond the basis divide by zero, and are masked below
        rows = {name: j.reshape(len(r), -1, j.shape[-1]) for name, j in jacobians.items()}
        covariances = {name: j @ local_covariance @ j.mT for name, j in rows.items()}
        errors = {
            name: standard_error(np.diagonal(c, axis1=1, axis2=2)).reshape(values[name].shape)
            for name, c in covariances.items()
        }
    measured = np.where(seen, 1.0, np.nan)
    density, density_err = measured * values["density"], measured * errors["density"]
    speed, speed_err = observables.speed(density, r), observables.speed(density_err, r)
    peak = np.max(layout.unravel(vector).speed(basis.radii))
    determined = (density > SIGNIFICANT * density_err) & (speed > _FAINTEST * peak)
    if 2 in basis.orders:
        determined &= errors["beta"][:, basis.orders.index(2)] < _VAGUEST
    known = np.where(determined, 1.0, np.nan)
    angular = known if 2 in basis.orders else known * np.nan
    constant = calibration.constant if calibration else np.nan
    per_energy = 2 * np.pi * r / constant  # 4 pi r^2 over dE/dr

    def by_order(orders: tuple[int, ...], table: np.ndarray) -> dict[int, np.ndarray]:
        return dict(zip(orders, table.T, strict=True))

    return Spectrum(
        beta=by_order(basis.orders, known[:, None] * values["beta"]),
        beta_err=by_order(basis.orders, known[:, None] * errors["beta"]),
        _beta_covariance=known[:, None, None] * covariances["beta"],
        r=r,
        density=density,
        density_err=density_err,
        speed=speed,
        speed_err=speed_err,
        energy=constant * r**2,
        energy_distribution=per_energy * density,
        energy_distribution_err=per_energy * density_err,
        determined=determined,
        cos2=angular * values["cos2"],
        cos2_err=angular * errors["cos2"],
        overlap=known * values["overlap"],
        overlap_err=known * errors["overlap"],
        probe_beta=by_order(layout.probing.orders, measured[:, None] * values["probe"]),
        probe_beta_err=by_order(layout.probing.orders, measured[:, None] * errors["probe"]),
    )
