"""The forward model on the pixels of one frame, with its adjoint and its Fisher matrix."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vmijax._model.annuli import Annuli, annulus_kernel, annulus_width
from vmijax._model.arrays import Array, namespace
from vmijax._model.basis import Basis
from vmijax._model.harmonics import KERNEL_REACH, Harmonics
from vmijax._model.probing import Probing
from vmijax._model.recoil import blurred
from vmijax._threads import in_threads, thread_count

_WORTH_THREADS = 1e9
"""Products in a Fisher matrix."""
_KEPT_BYTES = 2e8
"""A larger design matrix is made afresh in parts, even where many frames share it."""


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
        designs: Where many frames share these derivatives, a cache for the design matrix.
    """

    density: np.ndarray
    probe: np.ndarray | None
    designs: dict[int, np.ndarray] | None = None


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
        return xp.tensordot(self.kernel, shells.reshape(len(shells), -1, shells.shape[-1]), axes=2)

    def signal(self, cloud: Cloud) -> Array:
        return self.gain * self.annuli.evaluate(self.cubics(cloud))

    def slopes(self, cloud: Cloud, y: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The signal's derivatives along y and z, given the pixels' coordinates."""
        radial, angular = self.annuli.derivatives(self.cubics(cloud), y, z)
        radius = np.maximum(self.annuli.radius, 1e-9)
        radial, angular = self.gain * radial / radius, self.gain * angular / radius**2
        return radial * y + angular * z, radial * z - angular * y

    def derivatives(self, cloud: Cloud, with_probe: bool = False) -> Derivatives:
        def finished(shells: np.ndarray) -> np.ndarray:
            if cloud.recoil is not None:
                shells = blurred(shells, cloud.recoil, self.annuli.harmonics)
            return cloud.brightness * shells

        local = np.tensordot(self.probing.local(self.basis), cloud.beta, axes=1)
        terms = np.tensordot(local, self.table.transpose(1, 2, 3, 0), axes=1).swapaxes(0, 1)
        density = np.concatenate([finished(term) for term in terms], axis=1)
        if not with_probe:
            return Derivatives(density, None)
        probe = np.tensordot(cloud.coefficients, np.moveaxis(self.table[:, 1:], 1, -1), axes=1)
        return Derivatives(density, finished(probe))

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
        return np.moveaxis(np.tensordot(self.kernel, shells, axes=2), -1, 0)

    def pull_back(self, images: np.ndarray, along: Derivatives) -> np.ndarray:
        """J^T image, for each of a few images in tiles: [image, parameter]."""
        return self.pull_back_sums(self.annuli.sums_of_many(images, self.gain), along)

    def pull_back_sums(self, sums: np.ndarray, along: Derivatives) -> np.ndarray:
        """The adjoint of `cubics`, from [image, annulus, power, h]."""
        density, probe = self.pull_back_terms(sums, along)
        parts = [density] if along.probe is None else [density, self.to_rows(probe)]
        return np.hstack([part.swapaxes(0, 1).reshape(len(sums), -1) for part in parts])

    def pull_back_terms(self, sums: np.ndarray, along: Derivatives) -> tuple[Array, Array]:
        """As far as each Gaussian: [k, image, l], and [k, image, term, l'] or None."""
        spread = np.tensordot(self.kernel, sums, axes=((0, 1), (1, 2))).swapaxes(1, 2)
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
        gram = self.annuli.gram(weights * self.gain**2)
        rounding = 1e-12 * gram[:, 0, 0] + 1e-300
        roots = np.linalg.cholesky(gram + rounding[:, None, None] * np.eye(gram.shape[-1])).mT
        gaussians, orders = self.basis.shape
        width = orders + (0 if along.probe is None else along.probe.shape[-1])
        fisher = np.zeros((gaussians * width,) * 2)
        # An annulus sees only the Gaussians around and outside it, and the beta' around those.
        reach = KERNEL_REACH * self.basis.sigma * (1 if along.probe is None else 3)
        design_size = gram[..., 0].size * len(fisher)
        at_once = math.ceil(self.annuli.count / max(6, design_size / 4e6))
        kept = along.designs if 4 * design_size < _KEPT_BYTES else None  # half of it is zero

        def part(start: int) -> np.ndarray:
            first = math.floor((start * self.annuli.width - reach) / self.basis.spacing)
            annuli, cache = slice(start, start + at_once), {} if kept is None else kept
            if (design := cache.get(start)) is None:
                design = cache[start] = self._design(
                    annuli, np.clip(first, 0, gaussians - 1), along
                )
            whitened = (roots[annuli] @ design).reshape(-1, design.shape[-1])
            return whitened.T @ whitened

        large = design_size * len(fisher) > _WORTH_THREADS
        threads = thread_count(3 * fisher.nbytes + 1e8) if large else 1
        starts = [s for s in range(0, self.annuli.count, at_once) if gram[s : s + at_once].any()]
        for outer in in_threads(part, starts, threads):
            fisher[-len(outer) :, -len(outer) :] += outer
        if along.probe is None:
            return fisher
        index = np.arange(len(fisher)).reshape(gaussians, width)
        order = np.concatenate([part.ravel() for part in np.hsplit(index, [orders])])
        return fisher[np.ix_(order, order)]

    def _design(self, annuli: slice, first: int, along: Derivatives) -> np.ndarray:
        """d cubics / d parameters, from Gaussian `first` on: [annulus, power x h, k x order]."""
        kernel = self.kernel[annuli, :, first:]
        count, powers, seen, _ = kernel.shape
        kernel = kernel.reshape(count * powers, seen, -1).swapaxes(0, 1)

        def through(kernel: np.ndarray, shells: np.ndarray) -> np.ndarray:
            return kernel @ shells[first:].reshape(seen, shells.shape[1], -1)

        parts = [through(kernel, along.density)]
        if along.probe is not None:
            local = self.probing.local(self.basis)[first:, :, first:]
            terms = np.split(kernel, self.probing.terms, axis=-1)
            by_term = np.stack([through(term, along.probe) for term in terms], axis=1)
            parts.append(np.tensordot(local, by_term, axes=((0, 1), (0, 1))))
        rows = powers * along.density.shape[2]
        by_row = [np.moveaxis(part.reshape(seen, count, rows, -1), 0, 2) for part in parts]
        return np.concatenate(by_row, axis=-1).reshape(count, rows, -1)
