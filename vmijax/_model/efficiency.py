"""The detector's uneven efficiency: a smooth random field, known in part."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

_IN_CACHE = 256
"""Points at which the products of all waves are formed together."""


def waves(frequencies: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """1, then the cosine and then the sine of each frequency, along a new last axis."""
    phases = np.multiply.outer(positions, frequencies)
    return np.concatenate([np.ones_like(phases[..., :1]), np.cos(phases), np.sin(phases)], -1)


@dataclass(frozen=True, eq=False)
class Efficiency:
    """The logarithm of the efficiency, as a sum of `waves` along rows times `waves` along columns.

    It is fixed to the detector, and so common to all the images of a fit. Its mean over their
    ions is zero, since no image tells the overall efficiency.

    Attributes:
        revealed: The waves' amplitudes as the images show them. The fit is corrected for these.
        hidden: Fields [mode, wave, wave] that may yet be there, each with a standard normal
            amplitude of its own.
        depth: The standard deviation of the whole field over the ions.
        length: That of the Gaussian which, smoothing white noise, gives patches of its size.
    """

    frequencies: np.ndarray
    revealed: np.ndarray
    hidden: np.ndarray
    depth: float
    length: float

    def map(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The revealed efficiency on a grid."""
        down, across = (waves(self.frequencies, np.ravel(line)) for line in (rows, columns))
        return np.exp(down @ self.revealed @ across.T)

    def hidden_at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Each hidden mode at a list of points: [point, mode]."""
        # Single precision is twice as quick, and ample for what only widens an error bar.
        frequencies, modes = self.frequencies.astype(np.float32), self.hidden.astype(np.float32)
        down, across = (waves(frequencies, at.astype(np.float32)).T for at in (rows, columns))
        values = np.empty((len(rows), len(modes)))
        for start in range(0, len(rows), _IN_CACHE):
            some = slice(start, start + _IN_CACHE)
            products = down[:, None, some].copy() * across[:, some].copy()
            values[some] = np.tensordot(modes, products).T
        return values

    def loadings(
        self, image: np.ndarray | sparse.sparray, rows: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """The sum of image x mode over a grid, for each mode.

        If an image is a result's influence times the fitted signal, this is how far each hidden
        mode moves the result. Add the loadings L of a fit's images; the covariance is L L^T.
        """
        down, across = (waves(self.frequencies, np.ravel(line)) for line in (rows, columns))
        return np.tensordot(self.hidden, down.T @ (image @ across))
