"""The derivatives of a channel's totals, which are bilinear in C and beta', for every frame."""

from typing import NamedTuple

import numpy as np

from vmijax._inference.totals import totals_jacobian
from vmijax._model.layout import Layout
from vmijax._model.recoil import Window


class TotalsSlopes(NamedTuple):
    density: np.ndarray
    """Along C: [total, k x l]."""
    mixed: np.ndarray
    """Along both C[k, l] and beta'[k, l']: [total, k, l, l']."""

    @classmethod
    def of(cls, layout: Layout, vector: np.ndarray, window: Window) -> "TotalsSlopes":
        """The C of this `vector` does not matter."""
        places, (gaussians, orders), slopes = layout.places("coefficients"), layout.basis.shape, []
        for unit in np.eye(orders):
            vector = vector.copy()
            vector[places] = np.tile(unit, gaussians)
            rows = totals_jacobian(layout, vector, window)
            slopes.append(rows[:, layout.places("probe_beta")].reshape(len(rows), gaussians, -1))
        return cls(rows[:, places], np.stack(slopes, axis=2))

    def probe(self, coefficients: np.ndarray) -> np.ndarray:
        """Along beta', at this C: [total, k x l']."""
        return np.einsum("tklp,kl->tkp", self.mixed, coefficients).reshape(len(self.mixed), -1)

    def at(self, coefficients: np.ndarray, size: int) -> np.ndarray:
        """Along the whole vector, in which C and beta' come first."""
        rows = np.hstack([self.density, self.probe(coefficients)])
        return np.pad(rows, ((0, 0), (0, size - rows.shape[1])))
