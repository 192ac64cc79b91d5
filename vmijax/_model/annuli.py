"""Pixels sorted into annuli, which is how they meet the image's harmonics without resampling.

Within an annulus, each harmonic is a cubic in the radius. Its pixels are packed into tiles of
equal length, so that evaluating the image and summing over annuli are batched matrix products.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev, polynomial
from scipy import sparse

from vmijax._limits import require_memory
from vmijax._model.arrays import Array, namespace
from vmijax._model.basis import Basis
from vmijax._model.harmonics import Harmonics, radial_kernel
from vmijax._model.legendre import gauss_legendre
from vmijax._threads import over_tiles

POWERS = 4
_TILE = 256
_MANY = 4
"""Images, from which it pays to tabulate every term at every pixel."""
_IN_CACHE = 32
"""Tiles that are worked on together. Their number is a multiple of this."""
_TABLE = 60_000
"""Entries of that table that are made together."""
_HELD = 1e-6
"""The weight, in pixels, that holds a term at zero which no pixel sees."""


def annulus_width(basis: Basis) -> float:
    """The widest annulus in which a cubic follows the basis."""
    return min(basis.spacing, 1.34 * basis.sigma)


@functools.lru_cache(maxsize=3)
def annulus_kernel(basis: Basis, count: int, degree: int, odd: bool, terms: int = 1) -> np.ndarray:
    """The radial kernel as a cubic in each of `count` annuli: [annulus, power, k, term x n]."""
    harmonics = Harmonics(degree, odd)
    size = 8 * count * POWERS * (basis.k_max + 1) * len(harmonics.orders) * terms
    require_memory(3 * size, "The radial kernel", "Lower k_max or l_max.")
    nodes, _ = gauss_legendre(POWERS)
    radii = (np.arange(count)[:, None] + (nodes + 1) / 2) * annulus_width(basis)
    values = radial_kernel(basis, radii.ravel(), harmonics, terms).reshape(count, POWERS, -1)
    cubics = np.linalg.inv(np.vander(nodes, increasing=True)) @ values
    cubics.flags.writeable = False
    return cubics.reshape(count, POWERS, basis.k_max + 1, -1)


@dataclass(frozen=True, eq=False)
class Annuli:
    """Per-pixel arrays have the shape (tile, slot); spare slots hold pixel -1."""

    pixel: Array
    annulus: Array
    """The annulus of each tile, ascending. Every annulus has one at least."""
    offset: Array
    """Where the pixel lies across its annulus, from -1 to 1."""
    waves: Array
    """The harmonics at each pixel: [tile, h, slot]."""
    harmonics: Harmonics
    width: float

    @classmethod
    def sort(
        cls,
        y: np.ndarray,
        z: np.ndarray,
        used: np.ndarray,
        outer: float,
        width: float,
        harmonics: Harmonics,
    ) -> "Annuli":
        """Pack the `used` pixels within the radius `outer`."""
        y, z = y.ravel(), z.ravel()
        radius = np.sqrt(y**2 + z**2)
        chosen = np.flatnonzero(used.ravel() & (radius < outer))
        require_memory(
            8 * len(chosen) * (2 * harmonics.count + 32),
            f"A fit of {len(chosen):,} pixels to order {harmonics.degree}",
            "Lower l_max or r_max, or bin the image.",
        )
        count = math.ceil(outer / width - 1e-9)
        annulus = np.minimum(radius[chosen] / width, count - 1).astype(np.uint16)
        sizes = np.bincount(annulus, minlength=count)
        tiles = np.maximum(-(-sizes // _TILE), 1)
        tiles[-1] += -tiles.sum() % _IN_CACHE  # nearby centres then share a compiled program too
        padding_before = np.cumsum(tiles * _TILE - sizes) - (tiles * _TILE - sizes)
        pixel = np.full(tiles.sum() * _TILE, -1)
        slots = np.arange(len(chosen)) + np.repeat(padding_before, sizes)
        pixel[slots] = chosen[np.argsort(annulus, kind="stable")]
        pixel, tile_annulus = pixel.reshape(-1, _TILE), np.repeat(np.arange(count), tiles)
        offset = np.empty(pixel.shape)
        waves = np.empty((len(pixel), harmonics.count, _TILE))

        def fill(tiles: slice) -> None:
            own = pixel[tiles]
            across = 2 * (radius[own] / width - tile_annulus[tiles, None]) - 1
            offset[tiles], waves[tiles] = (
                np.where(own < 0, 0.0, across),
                harmonics.at(y[own], z[own]),
            )

        over_tiles(fill, len(pixel), 2 * _IN_CACHE)
        return cls(pixel, tile_annulus, offset, waves, harmonics, width)

    @property
    def count(self) -> int:
        return int(self.annulus[-1]) + 1

    @property
    def radius(self) -> np.ndarray:
        return (self.annulus[:, None] + (self.offset + 1) / 2) * self.width

    def gather(self, image: np.ndarray | float) -> np.ndarray:
        """An image's values in the tiles, and zero in the spare slots."""
        if not np.ndim(image):
            return np.where(self.pixel < 0, 0.0, image)
        values = np.ravel(image).take(self.pixel).astype(float, copy=False)
        values.reshape(-1)[self._spare] = 0.0
        return values

    @functools.cached_property
    def _spare(self) -> np.ndarray:
        return np.flatnonzero(self.pixel < 0)

    def scatter(self, values: np.ndarray, shape: tuple[int, ...], fill: float) -> np.ndarray:
        """The inverse of `gather`, with `fill` in the pixels that are in no annulus."""
        image = np.full(math.prod(shape) + 1, fill, dtype=float)
        image[self.pixel] = values
        return image[:-1].reshape(shape)

    def evaluate(self, cubics: Array) -> Array:
        """The image at each pixel, from its harmonics [..., annulus, power, h]."""
        if cubics.ndim > 3:
            return self._evaluate_many(cubics)
        if namespace(cubics, self.offset) is not np:
            return self._evaluate(cubics, slice(None))
        image = np.empty(self.pixel.shape)

        def fill(tiles: slice) -> None:
            image[tiles] = self._evaluate(cubics, tiles)

        over_tiles(fill, len(image), 2 * _IN_CACHE)
        return image

    def _evaluate_many(self, cubics: np.ndarray) -> np.ndarray:
        images = np.empty((len(cubics), *self.pixel.shape))
        if len(cubics) < _MANY:
            for image, each in zip(images, cubics, strict=True):
                image[:] = self.evaluate(each)
            return images
        by_annulus = cubics.reshape(len(cubics), self.count, -1).swapaxes(0, 1)

        def fill(tiles: slice) -> None:
            own = by_annulus[self.annulus[tiles]]
            np.matmul(own, self._terms(tiles), out=images[:, tiles].swapaxes(0, 1))

        over_tiles(fill, len(self.pixel), self._few_tiles)
        return images

    def _evaluate(self, cubics: Array, tiles: slice) -> Array:
        terms = cubics[self.annulus[tiles]] @ self.waves[tiles]
        total = terms[:, -1]
        for power in reversed(range(cubics.shape[1] - 1)):
            total = total * self.offset[tiles]
            total += terms[:, power]
        return total

    def derivatives(
        self, cubics: np.ndarray, y: np.ndarray, z: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of `evaluate` along R and Theta, given the pixels' coordinates."""
        radial = self.evaluate(polynomial.polyder(cubics, scl=2 / self.width, axis=1))
        m, step = self.harmonics.orders, self.harmonics.step
        turned = np.zeros_like(cubics)
        if self.harmonics.sines:
            turned[..., 1 : len(m)] = m[1:] * cubics[..., len(m) :]
            turned[..., len(m) :] = -m[1:] * cubics[..., 1 : len(m)]
            return radial, self.evaluate(turned)
        # With no sines in the table, read the series as one of Chebyshev in cos(step Theta).
        turned[..., : max(len(m) - 1, 1)] = chebyshev.chebder(cubics, axis=-1)
        radius = np.maximum(self.radius, 1e-9)
        sine = y / radius if step == 1 else 2 * y * z / radius**2
        return radial, -step * sine * self.evaluate(turned)

    def sums(self, values: np.ndarray, powers: int = POWERS) -> np.ndarray:
        """The adjoint of `evaluate`: sums of value offset^power harmonic, [annulus, power, h]."""
        by_tile = np.empty((len(values), powers, self.harmonics.count))

        def fill(tiles: slice) -> None:
            weighted = np.empty((powers, *values[tiles].shape))
            weighted[0] = values[tiles]
            for power in range(1, powers):
                np.multiply(weighted[power - 1], self.offset[tiles], out=weighted[power])
            np.matmul(weighted.swapaxes(0, 1), self.waves[tiles].mT, out=by_tile[tiles])

        over_tiles(fill, len(values), _IN_CACHE)
        return self._by_annulus(by_tile)

    def sums_of_many(self, images: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """The `sums` of each image times the gain. Many images share one table of the terms."""
        if len(images) < _MANY:
            return np.stack([self.sums(gain * image) for image in images])
        by_tile = np.empty((len(gain), len(images), POWERS * self.harmonics.count))

        def fill(tiles: slice) -> None:
            terms = self._terms(tiles, gain[tiles, None])
            np.matmul(images[:, tiles].swapaxes(0, 1), terms.mT, out=by_tile[tiles])

        over_tiles(fill, len(gain), self._few_tiles)
        return self._by_annulus(by_tile).swapaxes(0, 1).reshape(len(images), self.count, POWERS, -1)

    def _terms(self, tiles: slice, gain: np.ndarray | float = 1.0) -> np.ndarray:
        """gain offset^power harmonic, in a few tiles: [tile, power x h, slot]."""
        waves = self.waves[tiles]
        terms = np.empty((len(waves), POWERS, *waves.shape[1:]))
        np.multiply(waves, gain, out=terms[:, 0])
        for power in range(1, POWERS):
            np.multiply(terms[:, power - 1], self.offset[tiles, None], out=terms[:, power])
        return terms.reshape(len(waves), -1, _TILE)

    @property
    def _few_tiles(self) -> int:
        return math.ceil(_TABLE / (POWERS * self.harmonics.count * _TILE))

    def _by_annulus(self, by_tile: np.ndarray) -> np.ndarray:
        adding = sparse.csc_array(
            (np.ones(len(by_tile)), self.annulus, np.arange(len(by_tile) + 1))
        )
        return (adding @ by_tile.reshape(len(by_tile), -1)).reshape(-1, *by_tile.shape[1:])

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Of least squares in each annulus alone, by a straight line in each harmonic."""
        size = 2 * self.harmonics.count
        gram = self.gram(self.gather(1.0))[:, :size, :size] + np.eye(size) * _HELD
        lines = np.linalg.solve(gram, self.sums(values, 2).reshape(-1, size, 1))
        return values - self.evaluate(lines.reshape(self.count, 2, -1))

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """Weighted sums of products of two (power, h) terms: [annulus, power x h, power x h].

        A product of two harmonics is a sum of two, so this needs only `sums` to twice the degree.
        """
        top = len(self.harmonics.orders) - 1

        def complex_sums(values: np.ndarray) -> np.ndarray:
            sums = self.sums(values, 2 * POWERS - 1)
            result = sums[..., : top + 1].astype(complex)
            if self.harmonics.sines:
                result[..., 1:] += 1j * sums[..., top + 1 :]
            return result

        low = complex_sums(weights)
        # e^i(M+m) = 2 cos(M) e^im - e^-i(M-m) reaches the upper half with the same table.
        high = 2 * complex_sums(weights * self.waves[:, top]) - low[..., ::-1].conj()
        both = np.concatenate([low, high[..., 1:]], axis=-1)
        signed = np.concatenate([both, both[..., :0:-1].conj()], axis=-1)
        # Each harmonic is the real part of phase x e^im: the phase is 1 for cos and -i for sin.
        m = np.r_[0 : top + 1, 1 : top + 1][: self.harmonics.count]
        phase = np.where(np.arange(len(m)) > top, -1j, 1)
        products = (
            np.outer(phase, phase) * signed[..., np.add.outer(m, m)]
            + np.outer(phase, phase.conj()) * signed[..., np.subtract.outer(m, m)]
        ).real / 2
        hankel = products[:, np.add.outer(np.arange(POWERS), np.arange(POWERS))]
        return hankel.transpose(0, 1, 3, 2, 4).reshape(self.count, POWERS * len(m), -1)
