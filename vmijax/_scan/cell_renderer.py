"""The forward model on cells. Under one probe it is linear in C, so the frames share its matrix."""

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vmijax._model.annuli import POWERS
from vmijax._model.renderer import Cloud, Derivatives, Renderer

_RUNS = 8
"""An annulus sees no Gaussian inside it. So many steps follow that triangle closely enough."""
_KEPT_BYTES = 2e8
"""A larger matrix is not kept, but made afresh in parts, as for a single image."""
_ROUNDING = 100
"""A ridge of so many times the precision keeps a rounded sum of squares positive definite."""


class _Block(NamedTuple):
    annuli: slice
    first: int
    """The first coefficient that they see."""
    design: np.ndarray
    """d cubics / d C, as [annulus x power x h, coefficient]."""


@dataclass(frozen=True, eq=False)
class CellRenderer(Renderer):
    """Its `annuli` are `Cells`, and its clouds differ only in C."""

    shared: Derivatives

    @functools.cached_property
    def rough(self) -> "CellRenderer":
        """In single precision, which halves the time: for a first fit, and for error bars."""
        if not self._blocks:
            return self
        cells = replace(self.annuli, table=self.annuli.table.astype("f"))  # type: ignore[call-arg, attr-defined]
        return replace(self, annuli=cells, kernel=self.kernel.astype("f"))

    @functools.cached_property
    def _blocks(self) -> list[_Block]:
        count, density = self.annuli.count, self.shared.density
        if 8 * count * POWERS * density[:, 0].size / 2 > _KEPT_BYTES:
            return []
        blocks, step = [], math.ceil(count / _RUNS)
        for run in (slice(start, start + step) for start in range(0, count, step)):
            if len(seen := np.flatnonzero(self.kernel[run].any(axis=(0, 1, 3)))):
                first = int(seen[0])
                parts = self.kernel[run, :, first:], density[first:]
                design = np.einsum("apkn,knhl->aphkl", *parts, optimize=True)
                design = self._rounded(design.reshape(math.prod(design.shape[:3]), -1))
                blocks.append(_Block(run, first * density.shape[-1], design))
        return blocks

    def derivatives(self, cloud: Cloud, with_probe: bool = False) -> Derivatives:
        return super().derivatives(cloud, True) if with_probe else self.shared

    def signal(self, cloud: Cloud) -> np.ndarray:
        return self.push(cloud.coefficients.reshape(1, -1))[0]

    def push(self, vectors: np.ndarray) -> np.ndarray:
        """The signal for each of a few C.ravel(): [image, annulus, cell]."""
        if not self._blocks:
            cubics = self.cubics_of_many(vectors.reshape(-1, *self.basis.shape), self.shared)
            return self.gain * self.annuli.evaluate(cubics)
        shape = len(vectors), self.annuli.count, POWERS, self.annuli.harmonics.count
        cubics, (vectors, size) = np.zeros(shape, self.kernel.dtype), self._scaled(vectors)
        for run, first, design in self._blocks:
            cubics[:, run] = (vectors[:, first:] @ design.T).reshape(cubics[:, run].shape)
        return size * self.gain * self.annuli.evaluate(cubics)

    def pull_back(self, images: np.ndarray, along: Derivatives) -> np.ndarray:
        if along is not self.shared or not self._blocks:
            return self.pull_back_sums(self.annuli.sums(self.gain * images), along)
        images, size = self._scaled(self.gain * images)
        sums, scores = (
            self.annuli.sums(images),
            np.zeros((len(images), math.prod(self.basis.shape))),
        )
        for run, first, design in self._blocks:
            scores[:, first:] += sums[:, run].reshape(len(images), -1) @ design
        return size * scores

    def pull_back_probe(self, images: np.ndarray, cloud: Cloud) -> np.ndarray:
        """J^T image along beta' alone."""
        density, probe = self.derivatives(cloud, with_probe=True)
        assert probe is not None
        (images, size), (probe, brightness) = map(self._scaled, (self.gain * images, probe))
        along = Derivatives(self._rounded(density[..., :1]), probe)
        _, by_term = self.pull_back_terms(self.annuli.sums(images), along)
        return size * brightness * self.to_rows(by_term).swapaxes(0, 1).reshape(len(images), -1)

    def fisher(self, weights: np.ndarray, along: Derivatives) -> np.ndarray:
        if along is not self.shared or not self._blocks:
            return super().fisher(weights, along)
        weights, size = self._scaled(weights * self.gain**2)
        gram, ridge = self.annuli.gram(weights), _ROUNDING * np.finfo(weights.dtype).eps
        np.einsum("aii->ai", gram)[:] += gram.shape[-1] ** 0.5 * ridge * gram[:, :1, 0] + 1e-20
        roots, fisher = np.linalg.cholesky(gram).mT, np.zeros((math.prod(self.basis.shape),) * 2)
        for run, first, design in self._blocks:
            by_annulus = design.reshape(-1, gram.shape[-1], design.shape[-1])
            whitened = (roots[run] @ by_annulus).reshape(design.shape)
            fisher[first:, first:] += whitened.T @ whitened
        fisher *= size
        np.einsum("ii->i", fisher)[:] *= 1 + ridge
        return fisher

    def _rounded(self, values: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(values, self.kernel.dtype)

    def _scaled(self, values: np.ndarray) -> tuple[np.ndarray, float]:
        """Rounded in units of the largest, and that unit, since an image's own may be any."""
        size = max(float(values.max()), -float(values.min()), 1e-300)
        return np.multiply(values, 1 / size, out=np.empty(values.shape, self.kernel.dtype)), size
