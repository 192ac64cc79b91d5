"""Gaussian lines, each with its own angular distribution and, where it can be told, its own D."""

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vmijax._data.measurement import Measurement
from vmijax._data.pooled import Pooled
from vmijax._inference.estimate import Estimate
from vmijax._model.annuli import POWERS
from vmijax._model.arrays import Array
from vmijax._model.basis import gaussian, radial_functions, shell_integrals
from vmijax._model.harmonics import Harmonics
from vmijax._model.parameters import Parameters
from vmijax._model.renderer import shells_of
from vmijax._parametric.line_kernel import line_kernel
from vmijax._parametric.modelled import PIXEL_VARIANCE
from vmijax._parametric.nuisance import density_places

_NARROWEST = 0.2
"""In pixels. It lies below a pixel's own blur, so that the sharpest line may scatter both ways."""
_ANNULUS = 1.5
"""The widest annulus in which a cubic follows a line, in its widths."""


class Columns(NamedTuple):
    """The values of the lines, each along a first axis.

    Attributes:
        log_width: Of the width on the detector, less `_NARROWEST` in quadrature.
        ions: The counts times each beta_l, and then the counts in the probe image.
        probe_beta: beta'_l for l > 0; empty if D is the layout's.
    """

    radius: Array
    log_width: Array
    ions: Array
    probe_beta: Array

    def ravel(self) -> np.ndarray:
        return np.column_stack(self).ravel()


@dataclass(frozen=True, eq=False)
class LineModel:
    """The `Model` of lines that start at these radii and widths. `split` is as in `needs`."""

    estimate: Estimate
    radii: np.ndarray
    widths: np.ndarray
    split: int = 1

    @functools.cached_property
    def has_own_probe(self) -> bool:
        places = self.estimate.layout.places("probe_beta")
        return not np.isin(places, self.estimate.held).all()

    @property
    def pitch(self) -> float:
        return self.estimate.views[0].frame.pitch

    def columns(self, values: Array) -> Columns:
        rows, layout = values.reshape(len(self.radii), -1), self.estimate.layout
        end = 2 + len(layout.basis.orders) + layout.has_probe_image
        return Columns(rows[:, 0], rows[:, 1], rows[:, 2:end], rows[:, end:])

    def sigmas(self, values: Array) -> Array:
        """The widths on the detector, which include a pixel's blur."""
        return np.sqrt(np.exp(2 * self.columns(values).log_width) + (_NARROWEST * self.pitch) ** 2)

    @functools.cached_property
    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        """Far wider than what any line's data leave open. It holds a line that has no signal."""
        layout, count = self.estimate.layout, len(self.radii)
        densities = np.abs(self.estimate.vector[density_places(layout)])
        totals = shell_integrals(layout.basis, 0, math.inf) @ densities
        orders, own = np.array(layout.basis.orders), self.has_own_probe
        ions = np.r_[totals[0] * np.sqrt(2 * orders + 1), totals[len(orders) :]]
        beta = self._shares(self.radii, self.widths) @ self.estimate.parameters.probe_beta[:, 1:]
        probe_widths = np.sqrt(2 * np.array(layout.probing.orders[1:]) + 1)
        kept = slice(None if own else 0)
        centre = Columns(
            self.radii, np.log(self.widths), np.zeros((count, len(ions))), beta[:, kept]
        )
        widths = Columns(
            3 * self.widths + self.pitch,
            np.full(count, 1.5),
            np.tile(10 * ions, (count, 1)),
            np.tile(probe_widths[kept], (count, 1)),
        )
        return centre.ravel(), widths.ravel() ** -2.0

    def resolving(self, sigmas: np.ndarray) -> "LineModel":
        """In annuli that are fine enough for these widths as well."""
        width = self.estimate.measurements[0].annuli.width
        return replace(self, split=max(self.split, math.ceil(width / (_ANNULUS * sigmas.min()))))

    def needs(self, measurement: Measurement) -> tuple[int, Harmonics]:
        return self.split, measurement.annuli.harmonics

    def allows(self, values: np.ndarray) -> bool:
        lines, r_max = self.columns(values), self.estimate.layout.basis.r_max
        inside = (lines.radius > self.pitch) & (lines.radius < 2 * r_max)
        return bool(np.all(inside & (lines.log_width < math.log(r_max))))

    def cubics(self, values: np.ndarray, cells: Pooled, apparatus: Parameters) -> np.ndarray:
        shells = self._shells(values, cells, apparatus, with_slopes=False)
        kernels = self._kernels(values, cells)
        total = sum(kernel[0] @ shell[0] for kernel, shell in zip(kernels, shells, strict=True))
        return np.reshape(total, (cells.fine.count, POWERS, -1))

    def slopes(self, values: np.ndarray, cells: Pooled, apparatus: Parameters) -> np.ndarray:
        shells = self._shells(values, cells, apparatus, with_slopes=True)
        sigmas, lines = self.sigmas(values), self.columns(values)
        rates = np.exp(2 * lines.log_width) / sigmas**2
        shape = cells.fine.count, POWERS, cells.fine.harmonics.count
        slopes = np.empty((len(sigmas), len(values) // len(sigmas), math.prod(shape)))
        for line, kernel in enumerate(self._kernels(values, cells)):
            slopes[line, 0] = (kernel[1] @ shells[line, 0]).ravel() / sigmas[line]
            slopes[line, 1] = (kernel[2] @ shells[line, 0]).ravel() * rates[line]
            slopes[line, 2:] = (kernel[0] @ shells[line, 1:]).reshape(-1, slopes.shape[-1])
        return slopes.reshape(-1, *shape)

    def in_basis(self, values: np.ndarray) -> np.ndarray:
        layout, lines = self.estimate.layout, self.columns(values)
        vector = np.zeros(layout.size)
        vector[density_places(layout)] = self.shapes(lines.radius, self.sigmas(values)) @ lines.ions
        return vector

    def shapes(self, radii: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
        """C[k, line] for one ion in each line, or in the sharpest that the basis holds."""
        basis = self.estimate.layout.basis
        spread = np.sqrt(np.maximum(sigmas**2 - basis.sigma**2, (basis.spacing / 2) ** 2))
        shares = np.exp(-0.5 * ((basis.radii[:, None] - radii) / spread) ** 2) + 1e-300
        return shares / shares.sum(axis=0) / self.volumes[:, None]

    def intrinsic(self, values: Array) -> tuple[Array, Array]:
        """The radii and the squared widths, without the blur of a pixel."""
        radius, blur = self.columns(values).radius, PIXEL_VARIANCE * self.pitch**2
        return radius - blur / radius, self.sigmas(values) ** 2 - blur

    @functools.cached_property
    def volumes(self) -> np.ndarray:
        return shell_integrals(self.estimate.layout.basis, 0, math.inf)

    def _shares(self, radii: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
        """[line, k]: how the rows of beta' mix in the mean over each line."""
        basis = self.estimate.layout.basis
        spread = np.hypot(sigmas, basis.sigma)[:, None]
        shares = gaussian((basis.radii - radii[:, None]) / spread, 1.0) + 1e-300
        return shares / shares.sum(axis=1, keepdims=True)

    def _kernels(self, values: np.ndarray, cells: Pooled) -> list[np.ndarray]:
        annuli = cells.fine
        sampling = annuli.width, annuli.count, annuli.harmonics.degree, annuli.harmonics.odd
        lines = zip(self.columns(values).radius.tolist(), self.sigmas(values).tolist(), strict=True)
        return [line_kernel(*line, *sampling) for line in lines]

    def _shells(
        self, values: np.ndarray, cells: Pooled, apparatus: Parameters, with_slopes: bool
    ) -> np.ndarray:
        """Each line's angular table, then its slopes along ions and beta': [line, slope, n, h]."""
        lines = self.columns(values)
        cloud, basis = cells.arrangement.cloud(apparatus), apparatus.basis
        # Taken where the lines start, so that D and the recoil do not depend on the values.
        beta = self._shares(self.radii, self.widths) @ cloud.beta
        if self.has_own_probe:
            beta[:, 1:] = lines.probe_beta
        ions, beta = lines.ions[:, None], beta[:, None]
        if with_slopes:
            # The table is bilinear, so a slope is the table of a unit vector.
            width, probes = ions.shape[-1], lines.probe_beta.shape[-1]
            ions, beta = (np.repeat(a, 1 + width + probes, axis=1) for a in (ions, beta))
            ions[:, 1 : 1 + width] = np.eye(width)
            beta[:, 1 + width :] = np.eye(beta.shape[-1])[1 : 1 + probes]
        orders = len(basis.orders)
        ions = ions[..., orders:] if cells.arrangement.isotropic else ions[..., :orders]
        recoil = cloud.recoil
        if recoil is not None:
            recoil = recoil[radial_functions(basis, self.radii).argmax(axis=1)]
            recoil = np.repeat(recoil, ions.shape[1])
        shells = shells_of(
            cloud.brightness * ions.reshape(-1, ions.shape[-1]),
            beta.reshape(-1, 1, beta.shape[-1]),
            recoil,
            cells.renderer.table,
            cells.fine.harmonics,
        )
        return shells.reshape(*ions.shape[:2], *shells.shape[2:])
