"""The forward model on the pixels of one image, with its normal equations."""

import math
from dataclasses import dataclass

import jax
import numpy as np

from vmijax._model.annuli import Annuli
from vmijax._model.arrays import Array, namespace
from vmijax._model.basis import REACH, Basis


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Renderer:
    """Maps C[k, l] and beta'[k, l'] to the signal in each pixel, holding D fixed in each Gaussian.

    The map is bilinear. Its derivatives are ordered as C.ravel(), then, `with_probe`,
    beta'[:, 1:].ravel(), since beta'_0 is 1.
    """

    basis: Basis
    annuli: Annuli
    kernel: Array
    """[annulus, power, k, n], from `annulus_kernel`."""
    table: Array
    """[l, l', n, h], from `angular_table`."""
    gain: Array
    """Each pixel's efficiency times its area; zero in spare slots."""

    def cubics(self, coefficients: Array, beta: Array) -> Array:
        """The image's harmonics in each annulus: [annulus, power, h]."""
        xp = namespace(coefficients, beta, self.table)
        shells = xp.tensordot(coefficients[:, :, None] * beta[:, None, :], self.table, axes=2)
        return xp.tensordot(self.kernel, shells, axes=2)

    def signal(self, coefficients: Array, beta: Array) -> Array:
        return self.gain * self.annuli.evaluate(self.cubics(coefficients, beta))

    def slopes(
        self, coefficients: np.ndarray, beta: np.ndarray, y: np.ndarray, z: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The signal's derivatives along y and z, given the pixels' coordinates."""
        radial, angular = self.annuli.derivatives(self.cubics(coefficients, beta), y, z)
        radius = np.maximum(self.annuli.radius, 1e-9)
        radial, angular = self.gain * radial / radius, self.gain * angular / radius**2
        return radial * y + angular * z, radial * z - angular * y

    def shell_derivatives(
        self, coefficients: np.ndarray, beta: np.ndarray, with_probe: bool
    ) -> np.ndarray:
        """How each Gaussian's angular table answers its own parameters: [k, n, h, parameter]."""
        parts = [np.tensordot(beta, self.table, axes=(1, 1))]
        if with_probe:
            parts.append(np.tensordot(coefficients, self.table[:, 1:], axes=1))
        return np.ascontiguousarray(np.moveaxis(np.concatenate(parts, axis=1), 1, -1))

    def pull_back(self, images: np.ndarray, shells: np.ndarray) -> np.ndarray:
        """J^T image, for each of a few images in tiles: [image, parameter]."""
        sums = np.stack([self.annuli.sums(self.gain * image) for image in images])
        spread = np.tensordot(self.kernel, sums, axes=((0, 1), (1, 2)))
        by_shell = np.einsum("knih,knhq->ikq", spread, shells).reshape(len(images), -1)
        return by_shell[:, self._order(shells)]

    def fisher(self, weights: np.ndarray, shells: np.ndarray) -> np.ndarray:
        """J^T diag(weights) J, from sums over annuli."""
        gram = self.annuli.gram(weights * self.gain**2)
        rounding = 1e-12 * gram[:, 0, 0] + 1e-300
        factors = np.linalg.cholesky(gram + rounding[:, None, None] * np.eye(gram.shape[-1]))
        gaussians, degrees, _, width = shells.shape
        fisher = np.zeros((gaussians * width,) * 2)
        at_once = math.ceil(self.annuli.count / max(6, gram[..., 0].size * len(fisher) / 6e6))
        for start in range(0, self.annuli.count, at_once):
            # An annulus sees only the Gaussians around and outside it.
            inner = start * self.annuli.width - REACH * self.basis.sigma
            first = max(0, math.floor(inner / self.basis.spacing))
            if first >= gaussians:
                break
            kernel = self.kernel[start : start + at_once, :, first:]
            annuli, seen = len(kernel), gaussians - first
            design = kernel.reshape(-1, seen, degrees).swapaxes(0, 1) @ shells[first:].reshape(
                seen, degrees, -1
            )
            design = np.moveaxis(design.reshape(seen, annuli, -1, width), 0, 2)
            whitened = factors[start : start + at_once].mT @ design.reshape(
                annuli, -1, seen * width
            )
            whitened = whitened.reshape(-1, seen * width)
            fisher[first * width :, first * width :] += whitened.T @ whitened
        order = self._order(shells)
        return fisher if width == len(self.table) else fisher[np.ix_(order, order)]

    def _order(self, shells: np.ndarray) -> np.ndarray:
        index = np.arange(len(shells) * shells.shape[-1]).reshape(len(shells), -1)
        return np.concatenate([part.ravel() for part in np.hsplit(index, [len(self.table)])])
