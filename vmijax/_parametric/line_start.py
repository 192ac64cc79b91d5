"""Where lines start: at the bumps that the free fit's spectrum shows, on any scale."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from vmijax._inference.estimate import Estimate
from vmijax._model.basis import shell_integrals
from vmijax._parametric.nuisance import density_places

SOUGHT = 4.5
"""The significance that a line needs if it was sought in many places."""
DISTINCT = 1.5
"""Widths by which an unlisted line must stand off a listed one, or else it is part of its shape."""


class Bumps(NamedTuple):
    radii: np.ndarray
    widths: np.ndarray

    def widths_at(self, radii: np.ndarray, default: float) -> np.ndarray:
        """The width of the bump to which each radius most likely belongs."""
        if not len(self.radii):
            return np.full(len(radii), default)
        # With Cauchy's long tails, so that a shoulder goes with its own peak.
        unlikely = self.widths + (radii[:, None] - self.radii) ** 2 / self.widths
        return self.widths[unlikely.argmin(axis=1)]

    def single(self) -> "Bumps":
        """Without those that are only the outline of narrower ones."""
        inside = np.abs(self.radii[:, None] - self.radii) < DISTINCT * self.widths[:, None]
        outline = np.any(inside & (self.widths < self.widths[:, None]), axis=1)
        return Bumps(self.radii[~outline], self.widths[~outline])


def find_bumps(estimate: Estimate, covariance: np.ndarray) -> Bumps:
    """The significant maxima of the spectrum's curvature, over radius and scale.

    Smoothed over s and multiplied by s^2, the curvature of a Gaussian peaks at s = sqrt(2) sigma,
    whatever straight continuum lies beneath it.
    """
    basis = estimate.layout.basis
    at, volumes = density_places(estimate.layout)[:, 0], shell_integrals(basis, 0, math.inf)
    ions = volumes * estimate.vector[at]
    scatter = covariance[np.ix_(at, at)] * np.outer(volumes, volumes)
    scales = basis.spacing * 1.2 ** np.arange(math.log(basis.k_max / 3, 1.2) + 1)

    def hats(radii: np.ndarray, scale: np.ndarray) -> np.ndarray:
        u = (basis.radii - radii[:, None]) / scale
        return (1 - u**2) * np.exp(-(u**2) / 2) / scale

    curvature = np.array([hats(basis.radii, scale) @ ions for scale in scales])
    scale, k = np.nonzero(curvature == ndimage.maximum_filter(curvature, 3, mode="nearest"))
    weights = hats(basis.radii[k], scales[scale, None])
    # Where no ion fell the fit has no variance either, so one ion is the least.
    least = estimate.views[0].noise.slope / scales[scale]
    errors = np.sqrt(np.abs(np.sum(weights @ scatter * weights, axis=1)) + least**2)
    clear = (curvature[scale, k] > SOUGHT * errors) & (k > 1)
    return Bumps(basis.radii[k[clear]], np.hypot(scales[scale[clear]] / math.sqrt(2), basis.sigma))
