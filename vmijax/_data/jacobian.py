"""The derivative J of a mean image, which is never formed: only its products are."""

from typing import NamedTuple

import numpy as np

from vmijax._model.renderer import Derivatives, Renderer

_ROWS = 16
"""Of each column, that are weighted together. All of them would be as large as the columns."""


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
        direct = np.tensordot(images, self.columns, axes=((1, 2), (1, 2)))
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
        for start in range(0, len(weights), _ROWS):
            some = columns[:, start : start + _ROWS].reshape(len(columns), -1)
            direct += (some[-missing:] * weights[start : start + _ROWS].ravel()) @ some.T
        cross = np.hstack([renderer.pull_back_sums(sums, self.separated), direct])
        return np.block([[leading, cross[:, : len(leading)].T], [cross]])
