"""A user's density, expanded in a basis that is fine enough for it, and rendered as any other."""

import functools
import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import linalg

from vmijax._data.measurement import Measurement
from vmijax._data.pooled import Pooled
from vmijax._inference.estimate import Estimate
from vmijax._model.annuli import POWERS, Annuli, annulus_kernel, annulus_width
from vmijax._model.basis import Basis, radial_functions
from vmijax._model.harmonics import Harmonics
from vmijax._model.parameters import Parameters
from vmijax._model.renderer import Renderer
from vmijax._parametric.density import Density

_FAITHFUL = 3e-3
"""The part of the density, as a root mean square, that an expansion may lose. What it loses is at
right angles to all that it keeps, so the values suffer only by the square of this."""
_FINEST = 0.3
"""Pixels between Gaussians. Nothing that a pixel has blurred is narrower."""
_LARGEST_KERNEL = 3e7
_WIDTH = 0.75


@dataclass(frozen=True, eq=False)
class DensityModel:
    """The `Model` of a density. It makes the images of the sample, and not the probe image."""

    estimate: Estimate
    density: Density
    basis: Basis
    has_own_probe = False

    @property
    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        return (np.zeros(len(self.density.names)),) * 2

    def resolving(self, values: np.ndarray) -> "DensityModel":
        """With the orders and the Gaussians that the density needs, if it needs more."""
        every = self.density.orders
        moments = self.density.moments(self.density.samples(values), tuple(every))
        power = np.sum(moments**2, axis=0) / (2 * every + 1)
        allowed = _FAITHFUL**2 * power.sum()
        l_max = max(int(np.sum(np.cumsum(power[::-1]) > allowed)) - 1, self.basis.l_max)
        odd = self.basis.odd or bool(power[1::2].sum() > allowed)
        model = replace(self, basis=replace(self.basis, l_max=l_max, odd=odd))
        while model.radial_loss(values) > _FAITHFUL and (finer := model._finer()) is not None:
            model = finer
        return self if model.basis == self.basis else model

    def radial_loss(self, values: np.ndarray) -> float:
        moments = self.density.moments(self.density.samples(values), (0,))
        design, _ = self._expansion
        lost = moments - design @ self._expanded(moments)
        return float(np.linalg.norm(lost) / (np.linalg.norm(moments) + 1e-300))

    def needs(self, measurement: Measurement) -> tuple[int, Harmonics]:
        if measurement.arrangement.isotropic:
            return 1, measurement.annuli.harmonics
        return self._split, measurement.arrangement.probing.harmonics(self.basis)

    def allows(self, values: np.ndarray) -> bool:
        return bool(np.abs(self.density.samples(values)).max() < 1e100)

    def coefficients(self, samples: np.ndarray) -> np.ndarray:
        """C[..., k, l]."""
        return self._expanded(self.density.moments(samples, self.basis.orders))

    def cubics(self, values: np.ndarray, cells: Pooled, apparatus: Parameters) -> np.ndarray:
        return self._rendered(self.density.samples(values)[None], cells, apparatus)[0]

    def slopes(self, values: np.ndarray, cells: Pooled, apparatus: Parameters) -> np.ndarray:
        return self._rendered(self.density.sample_slopes(values), cells, apparatus)

    def in_basis(self, values: np.ndarray) -> np.ndarray:
        layout = self.estimate.layout
        vector = np.zeros(layout.size)
        coefficients = self.coarse.coefficients(self.density.samples(values))
        vector[layout.places("coefficients")] = coefficients.ravel()
        return vector

    @functools.cached_property
    def coarse(self) -> "DensityModel":
        """In the free fit's basis."""
        basis = self.estimate.layout.basis
        return self if basis == self.basis else replace(self, basis=basis)

    @property
    def _split(self) -> int:
        return round(annulus_width(self.estimate.layout.basis) / annulus_width(self.basis))

    def _finer(self) -> "DensityModel | None":
        first = self.estimate.layout.basis
        spacing = annulus_width(first) / (self._split + math.ceil(self._split / 2))
        k_max = math.ceil(first.r_max / spacing - 1e-9)
        basis = replace(self.basis, r_max=k_max * spacing, k_max=k_max, sigma=_WIDTH * spacing)
        probing = self.estimate.layout.probing
        size = POWERS * k_max**2 * probing.terms * len(probing.harmonics(basis).orders)
        affordable = spacing >= _FINEST * self.density.pitch and size < _LARGEST_KERNEL
        return replace(self, basis=basis) if affordable else None

    @functools.cached_property
    def _expansion(self) -> tuple[np.ndarray, tuple[np.ndarray, bool]]:
        """r G_k(r) at the samples, and the factor of its normal equations."""
        r = self.density.radii
        design = radial_functions(self.basis, r) * r[:, None]
        design[design < 1e-100] = 0.0  # products of less would be subnormal, and slow
        normal = design.T @ design
        return design, linalg.cho_factor(normal + 1e-10 * np.diag(np.diag(normal)))

    def _expanded(self, moments: np.ndarray) -> np.ndarray:
        design, factor = self._expansion
        products = np.tensordot(design, moments, axes=(0, -2))
        solved = linalg.cho_solve(factor, products.reshape(len(products), -1), check_finite=False)
        return np.moveaxis(solved.reshape(products.shape), 0, -2)

    def _rendered(self, samples: np.ndarray, cells: Pooled, apparatus: Parameters) -> np.ndarray:
        """The cubics of a few sampled densities, along a first axis."""
        arrangement, annuli, basis = cells.arrangement, cast(Annuli, cells.fine), self.basis
        if arrangement.isotropic:
            return np.zeros((len(samples), annuli.count, POWERS, annuli.harmonics.count))
        probing, harmonics = arrangement.probing, annuli.harmonics
        kernel = annulus_kernel(basis, annuli.count, harmonics.degree, harmonics.odd, probing.terms)
        table = probing.table(basis, harmonics)
        renderer = Renderer(basis, probing, annuli, kernel, table, None)
        cloud, radii = arrangement.cloud(apparatus), apparatus.basis.radii
        beta = np.column_stack([np.interp(basis.radii, radii, each) for each in cloud.beta.T])
        nearest = np.rint(np.interp(basis.radii, radii, np.arange(len(radii)))).astype(int)
        recoil = None if cloud.recoil is None else cloud.recoil[nearest]
        along = renderer.derivatives(cloud._replace(beta=beta, recoil=recoil))
        return renderer.cubics_along(self.coefficients(samples), along)
