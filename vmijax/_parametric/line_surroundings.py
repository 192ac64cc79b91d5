"""All that is not a line: free between the lines, and a smooth continuum beneath them."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from vmijax._model.basis import Basis
from vmijax._model.legendre import legendre
from vmijax._parametric.nuisance import Freedom, independent

REACH = 3.5
"""Widths from a line's middle within which a free density could stand in for it."""
SMOOTHING = 2
"""Gaussians over which the free fit is averaged to show the size of a continuum."""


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
        sizes = np.diag(cluster.prior_widths(smooth))
        directions = np.kron(cluster.continuum(basis, cluster.degree), sizes)
        identity = sparse.eye_array(directions.shape[1])
        freedoms.append(Freedom(places[cluster.rows].ravel(), directions, identity))
    return freedoms
