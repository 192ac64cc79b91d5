"""The derivative J of a mean image, which is never formed: only its products are."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from vmijax._model.renderer import Derivatives, Renderer

_AT_ONCE = 50_000
"""Entries of the columns that stay in the cache together."""


class Jacobian(NamedTuple):
    """In separated form along C and beta', and then as `columns` that are whole images.

    Attributes:
        places: Where its parameters lie in the vector of a fit.
        known: Some weights, and the leading block of `normal` at those very weights.
    """

    renderer: Renderer
    separated: Derivatives
    columns: np.ndarray
    places: np.ndarray
    known: tuple[np.ndarray, np.ndarray] | None = None

    @classmethod
    def of_density(cls, renderer: Renderer, along: Derivatives) -> "Jacobian":
        """Along C alone."""
        places = np.arange(np.prod(renderer.basis.shape))
        return cls(renderer, along, np.zeros((0, *renderer.gain.shape)), places)

    def extended(self, columns: np.ndarray, first: int) -> "Jacobian":
        """With further columns, whose places begin at `first`."""
        places = np.append(self.places, first + np.arange(len(columns)))
        columns = np.concatenate([self.columns, columns]) if len(self.columns) else columns
        return self._replace(columns=columns, places=places)

    def within(self, places: np.ndarray) -> "Jacobian":
        """Without the columns, or the whole of beta', that lie at none of these places."""
        separated, columns = np.split(self.places, [len(self.places) - len(self.columns)])
        along, kept, size = (
            self.separated,
            np.isin(columns, places),
            np.prod(self.renderer.basis.shape),
        )
        if not np.isin(separated[size:], places).any():
            along, separated = along._replace(probe=None), separated[:size]
        return Jacobian(self.renderer, along, self.columns[kept], np.r_[separated, columns[kept]])

    def push(self, steps: np.ndarray) -> np.ndarray:
        """J step, for each of a few steps of its parameters."""
        separated, direct = np.hsplit(steps, [len(self.places) - len(self.columns)])
        images = self.renderer.annuli.evaluate(
            self.renderer.cubics_along(separated, self.separated)
        )
        images *= self.renderer.gain
        if direct.any():
            images += np.tensordot(direct, self.columns, axes=1)
        return images

    def pull_back(self, images: np.ndarray) -> np.ndarray:
        """J^T image, for each of a few images."""
        direct = np.zeros((len(images), len(self.columns)))
        for rows, some in self._in_parts():
            direct += images[:, rows].reshape(len(images), -1) @ some.T
        return np.hstack([self.renderer.pull_back(images, self.separated), direct])

    def normal(self, weights: np.ndarray) -> np.ndarray:
        """J^T diag(weights) J."""
        if self.known is not None and self.known[0] is weights:
            leading = self.known[1]
        else:
            leading = self.renderer.fisher(weights, self.separated)
        if not (missing := len(self.places) - len(leading)):
            return leading
        renderer, columns = self.renderer, self.columns
        sums = renderer.annuli.sums_of_many(columns[-missing:], weights * renderer.gain)
        direct = np.zeros((missing, len(columns)))
        for rows, some in self._in_parts():
            direct += (some[-missing:] * weights[rows].ravel()) @ some.T
        cross = np.hstack([renderer.pull_back_sums(sums, self.separated), direct])
        return np.block([[leading, cross[:, : len(leading)].T], [cross]])

    def _in_parts(self) -> Iterator[tuple[slice, np.ndarray]]:
        """A few rows of all the columns at a time, flattened and in double precision."""
        if not self.columns.size:
            return
        step = max(_AT_ONCE // self.columns[:, 0].size, 1)
        for start in range(0, self.columns.shape[1], step):
            rows = slice(start, start + step)
            yield rows, self.columns[:, rows].astype(float).reshape(len(self.columns), -1)
