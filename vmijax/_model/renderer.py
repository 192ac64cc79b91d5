"""The forward model on the pixels of one frame, with its adjoint and its Fisher matrix."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vmijax._model.annuli import POWERS, Annuli, annulus_kernel, annulus_width
from vmijax._model.arrays import Array, namespace
from vmijax._model.basis import Basis
from vmijax._model.fisher import Design
from vmijax._model.harmonics import KERNEL_REACH, Harmonics
from vmijax._model.probing import Probing
from vmijax._model.recoil import blurred

_STEP = 32
"""Annuli whose products with the kernel are taken together. Half of it is zero, and is skipped."""
_MOST_IMAGES = 16
"""That are pulled back together. At high orders each takes megabytes on the way."""


class Cloud(NamedTuple):
    """The ions behind one image.

    Attributes:
        coefficients: C[k, l].
        beta: beta'[k, l'], for the orders of the probing.
        recoil: The squared angle at each Gaussian; None if recoil is axial.
        brightness: A factor on the whole.
    """

    coefficients: Array
    beta: Array
    recoil: Array | None = None
    brightness: Array = 1.0


def shells_of(
    coefficients: Array, local: Array, recoil: Array | None, table: Array, harmonics: Harmonics
) -> Array:
    """The angular table of each Gaussian, [k, term, n, h], given `Probing.local` [k, term, l']."""
    xp = namespace(coefficients, local, table, recoil)
    shells = xp.einsum("ktp,kpnh->knht", local, xp.tensordot(coefficients, table, axes=1))
    return xp.moveaxis(shells if recoil is None else blurred(shells, recoil, harmonics), -1, 1)


class Derivatives(NamedTuple):
    """How each Gaussian's angular table answers its own parameters.

    Attributes:
        density: Along C[k, l], as [k, term x n, h, l].
        probe: Along any term of beta'_l' about it, for l' > 0, as [k, n, h, l']; None if held.
        design: Where many frames share these derivatives, their design matrix.
    """

    density: np.ndarray
    probe: np.ndarray | None
    design: Design | None = None


@dataclass(frozen=True, eq=False)
class Renderer:
    """Maps a `Cloud` to the signal in each pixel. It is built without data, and serves any frame.

    The map is bilinear in C and beta'. Its derivatives are ordered as C.ravel(), then
    beta'[:, 1:].ravel(), since beta'_0 is 1.
    """

    basis: Basis
    probing: Probing
    annuli: Annuli
    kernel: Array
    """[annulus, power, k, term x n], from `annulus_kernel`."""
    table: Array
    """[l, l', n, h], from `Probing.table`."""
    gain: Array
    """Each pixel's efficiency times its area; zero in spare slots."""

    @classmethod
    def of(
        cls,
        basis: Basis,
        probing: Probing,
        coordinates: tuple[np.ndarray, np.ndarray],
        used: np.ndarray,
        gain: np.ndarray | float,
        outer: float,
        harmonics: Harmonics | None = None,
    ) -> "Renderer":
        """For the `used` pixels at (y, z), out to the radius `outer`."""
        harmonics = harmonics or probing.harmonics(basis)
        annuli = Annuli.sort(*coordinates, used, outer, annulus_width(basis), harmonics)
        kernel = annulus_kernel(basis, annuli.count, harmonics.degree, harmonics.odd, probing.terms)
        table = probing.table(basis, harmonics)
        return cls(basis, probing, annuli, kernel, table, annuli.gather(gain))

    def cubics(self, cloud: Cloud) -> Array:
        """The image's harmonics in each annulus: [annulus, power, h]."""
        xp = namespace(*cloud, self.table)
        local = xp.tensordot(self.probing.local(self.basis), cloud.beta, axes=1)
        coefficients = cloud.brightness * cloud.coefficients
        shells = shells_of(coefficients, local, cloud.recoil, self.table, self.annuli.harmonics)
        return self._projected(shells.reshape(len(shells), -1, shells.shape[-1]))

    def signal(self, cloud: Cloud) -> Array:
        return self.gain * self.annuli.evaluate(self.cubics(cloud))

    def slopes(self, cloud: Cloud, y: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The signal's derivatives along y and z, given the pixels' coordinates."""
        radial, angular = self.annuli.derivatives(self.cubics(cloud), y, z)
        radius = np.maximum(self.annuli.radius, 1e-9)
        radial, angular = self.gain * radial / radius, self.gain * angular / radius**2
        return radial * y + angular * z, radial * z - angular * y

    def derivatives(self, cloud: Cloud, with_probe: bool = False) -> Derivatives:
        def shells(weights: np.ndarray, table: np.ndarray) -> np.ndarray:
            """[k, term x n, h, order], from [k, term, other order] and a table that has both."""
            terms = np.tensordot(cloud.brightness * weights, table, axes=1)
            if cloud.recoil is not None:
                for term in terms.swapaxes(0, 1):
                    term[:] = blurred(term, cloud.recoil, self.annuli.harmonics)
            return terms.reshape(len(terms), math.prod(terms.shape[1:3]), *terms.shape[3:])

        local = np.tensordot(self.probing.local(self.basis), cloud.beta, axes=1)
        density = shells(local, np.moveaxis(self.table, 0, -1))
        if not with_probe:
            return Derivatives(density, None)
        along_probe = np.moveaxis(self.table[:, 1:], 1, -1)
        return Derivatives(density, shells(cloud.coefficients[:, None], along_probe))

    def cubics_along(self, steps: np.ndarray, along: Derivatives) -> np.ndarray:
        """How the cubics change under each step of the parameters: [step, annulus, power, h]."""
        gaussians, terms, waves, orders = along.density.shape
        density, probe = np.hsplit(steps.reshape(len(steps), -1), [gaussians * orders])
        density = density.reshape(len(steps), gaussians, orders).transpose(1, 2, 0)
        shells = along.density.reshape(gaussians, -1, orders) @ density
        if along.probe is not None and probe.any():
            probe = probe.reshape(len(steps), gaussians, -1).transpose(1, 2, 0)
            local = np.tensordot(self.probing.local(self.basis), probe, axes=1)
            by_term = along.probe.reshape(gaussians, 1, -1, probe.shape[1]) @ local
            shells += by_term.reshape(shells.shape)
        shells = shells.reshape(gaussians, terms, waves, -1)
        return np.moveaxis(self._projected(shells), -1, 0)

    def pull_back(self, images: np.ndarray, along: Derivatives) -> np.ndarray:
        """J^T image, for each of a few images in tiles: [image, parameter]."""
        return self.pull_back_sums(self.annuli.sums_of_many(images, self.gain), along)

    def pull_back_sums(self, sums: np.ndarray, along: Derivatives) -> np.ndarray:
        """The adjoint of `cubics`, from [image, annulus, power, h]."""
        if len(sums) > _MOST_IMAGES:
            groups = np.array_split(sums, -(-len(sums) // _MOST_IMAGES))
            return np.vstack([self.pull_back_sums(group, along) for group in groups])
        density, probe = self.pull_back_terms(sums, along)
        parts = [density] if along.probe is None else [density, self.to_rows(probe)]
        return np.hstack([part.swapaxes(0, 1).reshape(len(sums), -1) for part in parts])

    def pull_back_terms(self, sums: np.ndarray, along: Derivatives) -> tuple[Array, Array]:
        """As far as each Gaussian: [k, image, l], and [k, image, term, l'] or None."""
        spread = self._back_projected(np.moveaxis(sums, 0, 2)).swapaxes(1, 2)
        shape = spread.shape[:2]
        density = along.density.reshape(shape[0], -1, along.density.shape[-1])
        density = spread.reshape(*shape, -1) @ density
        if along.probe is None:
            return density, None
        probe = along.probe.reshape(shape[0], 1, -1, along.probe.shape[-1])
        return density, spread.reshape(*shape, self.probing.terms, -1) @ probe

    def to_rows(self, by_term: np.ndarray) -> np.ndarray:
        """The adjoint of `Probing.local`: from [k, image, term, l'] to [j, image, l']."""
        return np.tensordot(self.probing.local(self.basis), by_term, ((0, 1), (0, 2)))

    def fisher(self, weights: np.ndarray, along: Derivatives) -> np.ndarray:
        """J^T diag(weights) J, from sums over annuli."""
        design = along.design or self.design(along)
        return design.fisher(self.annuli.gram(weights * self.gain**2))

    def design(self, along: Derivatives, keep: bool = False) -> Design:
        # An annulus sees only the Gaussians around and outside it, and the beta' around those.
        seen_by = self._seen_by(KERNEL_REACH * (1 if along.probe is None else 3))
        tables = self.kernel, along.density, along.probe, self.probing.local(self.basis)
        return Design(*tables, seen_by, self.annuli.harmonics, keep)

    def _seen_by(self, reach: float) -> np.ndarray:
        """For each Gaussian, the number of annuli that begin within so many widths beyond it."""
        return np.ceil((self.basis.radii + reach * self.basis.sigma) / self.annuli.width).astype(
            int
        )

    @functools.cached_property
    def _staircase(self) -> list[tuple[slice, int, np.ndarray]]:
        """Runs of annuli, each with the first Gaussian that it sees, and its kernel from there."""
        steps, seen_by = [], self._seen_by(KERNEL_REACH)
        for start in range(0, len(self.kernel), _STEP):
            annuli, first = slice(start, start + _STEP), int(np.sum(seen_by[:-1] <= start))
            part = self.kernel[annuli, :, first:]
            steps.append((annuli, first, part.reshape(len(part) * POWERS, -1)))
        return steps

    def _projected(self, shells: Array) -> Array:
        """From [k, term x n, ...] to [annulus, power, ...]."""
        if (xp := namespace(shells, self.kernel)) is not np:
            return xp.tensordot(self.kernel, shells, axes=2)
        shells = np.ascontiguousarray(shells)
        parts = [part @ shells[k:].reshape(part.shape[1], -1) for _, k, part in self._staircase]
        return np.concatenate(parts).reshape(-1, POWERS, *shells.shape[2:])

    def _back_projected(self, sums: np.ndarray) -> np.ndarray:
        """Its adjoint."""
        shells = np.zeros((*self.kernel.shape[2:], *sums.shape[2:]))
        for annuli, k, part in self._staircase:
            if (own := sums[annuli].reshape(len(part), -1)).any():  # a channel has few annuli
                shells[k:] += (part.T @ own).reshape(shells[k:].shape)
        return shells
