"""The derivative J of a mean image, which is never formed: only its products are."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vmijax._model.renderer import Derivatives, Renderer
from vmijax._threads import over_tiles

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
        direct = self._products(len(images), lambda rows, _: images[:, rows])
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
        direct = self._products(missing, lambda rows, some: some[-missing:] * weights[rows])
        cross = np.hstack([renderer.pull_back_sums(sums, self.separated), direct])
        return np.block([[leading, cross[:, : len(leading)].T], [cross]])

    def _products(
        self, count: int, images: Callable[[slice, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Of so many images with the columns, in double precision: [image, column].

        `images` gives a few of their rows, and is shown those of the columns.
        """
        if not self.columns.size:
            return np.zeros((count, len(self.columns)))

        def part(rows: slice) -> np.ndarray:
            some = self.columns[:, rows].astype(float, copy=False)
            return images(rows, some).reshape(count, -1) @ some.reshape(len(some), -1).T

        step = max(_AT_ONCE // self.columns[:, 0].size, 1)
        return np.sum(over_tiles(part, self.columns.shape[1], step), axis=0)
