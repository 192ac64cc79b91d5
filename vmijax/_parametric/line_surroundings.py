"""All that is not a line: free between the lines, and a smooth continuum beneath them."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from vmijax._model.basis import Basis
from vmijax._model.legendre import legendre
from vmijax._parametric.nuisance import Freedom, independent

REACH = 3.5
"""Widths from a line's middle within which a free density could stand in for it."""
SMOOTHING = 2
"""Gaussians over which the free fit is averaged to show the size of a continuum."""
_TAIL_TERMS = 3
"""For the height of a neighbour's tail, its rate of decay, and the change of that rate."""


class Cluster(NamedTuple):
    """Lines whose surroundings meet, the Gaussians beneath them, and the continuum's degree."""

    lines: np.ndarray
    rows: np.ndarray
    degree: int

    def continuum(self, basis: Basis, degree: int) -> np.ndarray:
        """[row, term]: polynomials in the speed distribution, which level off at the origin."""
        r = basis.radii[self.rows]
        half = (r[-1] - r[0] + basis.spacing) / 2
        falling = (r.mean() ** 2 + half**2) / (r**2 + half**2)
        return legendre((r - r.mean()) / half, range(degree + 1)) * falling[:, None]

    def prior_widths(self, smooth: np.ndarray) -> np.ndarray:
        """That of the continuum. Being smooth, it cannot be much larger than beside it."""
        beside = self.rows[[0, -1]] + [-SMOOTHING, SMOOTHING]
        return smooth[np.clip(beside, 0, len(smooth) - 1)].max(axis=0)

    def tails(self, places: np.ndarray, widths: np.ndarray) -> Iterator[Freedom]:
        """x^n exp(-x) / n! from each edge towards which the free fit falls, at its rate there."""
        for edge, outwards in ((self.rows[0], -1), (self.rows[-1], 1)):
            beside = np.clip(edge + outwards * SMOOTHING, 0, len(widths) - 1)
            if (rate := np.log(widths[beside, 0] / widths[edge, 0]) / SMOOTHING) > 0:
                x, n = rate * np.abs(self.rows - edge)[:, None], np.arange(_TAIL_TERMS)
                shapes = x**n * np.exp(-x) / special.factorial(n)
                yield self.freedom(places, shapes, widths[edge])

    def freedom(self, places: np.ndarray, shapes: np.ndarray, sizes: np.ndarray) -> Freedom:
        """Radial `shapes` [row, term], with a prior of these `sizes` in each column of `places`."""
        directions = np.kron(shapes, np.diag(sizes))
        return Freedom(places[self.rows].ravel(), directions, sparse.eye_array(directions.shape[1]))


def clusters_of(
    basis: Basis, radii: np.ndarray, sigmas: np.ndarray, bends: np.ndarray
) -> list[Cluster]:
    """A continuum is straight beneath one line, and has further `bends` where the data ask."""
    reach = REACH * sigmas + max(2 * basis.sigma, basis.spacing)
    middles = np.minimum(radii, basis.r_max)
    beneath = np.abs(basis.radii - middles[:, None]) <= reach[:, None]
    covered = np.flatnonzero(beneath.any(axis=0))
    clusters = []
    for rows in np.split(covered, np.flatnonzero(np.diff(covered) > 1) + 1):
        lines = np.flatnonzero(beneath[:, rows].any(axis=1))
        spans = math.floor(len(rows) * basis.spacing / (2 * reach[lines].max()))
        degree = min(max(spans, 1) + int(bends[lines].sum()), len(rows) - 1)
        clusters.append(Cluster(lines, rows, degree))
    return clusters


def surroundings(
    basis: Basis,
    clusters: list[Cluster],
    places: np.ndarray,
    widths: np.ndarray,
    smooth: np.ndarray,
) -> list[Freedom]:
    """The `places`, their `widths` and that of a `smooth` density are all [k, column]."""
    between = np.setdiff1d(np.arange(len(places)), np.concatenate([c.rows for c in clusters]))
    freedoms = [independent(places[between], widths[between])] if len(between) else []
    for cluster in clusters:
        continuum = cluster.continuum(basis, cluster.degree)
        freedoms.append(cluster.freedom(places, continuum, cluster.prior_widths(smooth)))
    return freedoms
