"""Whether the residuals hold a pattern that the model lacks, judged without a refit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from vmijax._inference.covariance import Covariance
from vmijax._inference.estimate import Estimate


class Scores(NamedTuple):
    """The residuals' overlap with each pattern, and its covariance if the model is right."""

    values: np.ndarray
    covariance: np.ndarray

    @property
    def chance(self) -> float:
        """That of scores as large as these."""
        size = np.sqrt(np.diag(self.covariance)) + 1e-300
        variances, axes = np.linalg.eigh(self.covariance / np.outer(size, size))
        distinct = variances > 1e-6
        chi2 = np.sum((self.values / size @ axes[:, distinct]) ** 2 / variances[distinct])
        return float(special.chdtrc(distinct.sum(), chi2)) if distinct.any() else 1.0


def scores(estimate: Estimate, covariance: Covariance, patterns: Sequence[np.ndarray]) -> Scores:
    """`patterns` has [pattern, tile, slot] for each image that the last stage fits.

    Only what the parameters cannot mimic of a pattern counts. The noise of a probe that was found
    beforehand, the prior's freedom and the detector's hidden unevenness all add to its scatter.
    """
    layout, count = estimate.layout, len(patterns[0])
    images = [(each, estimate.mean(each)) for each in estimate.measurements[: len(patterns)]]
    weights = [each.likelihood(mean).weights(mean) for each, mean in images]
    coupling = np.zeros((count, layout.size))
    for (each, _), weight, pattern in zip(images, weights, patterns, strict=True):
        jacobian, places = each.linearise(
            layout, estimate.vector, set(layout.shapes) - {"detector"}
        )
        coupling[:, places] += jacobian.pull_back(weight * pattern)
    moves = np.zeros((layout.size, 0)) if covariance.detector is None else covariance.detector
    mimics, loadings = coupling @ covariance.total - coupling @ moves @ moves.T, -coupling @ moves
    total = np.zeros((count, count))
    if not estimate.joint:
        mimics -= coupling @ covariance.probe
        total += coupling @ covariance.probe @ coupling.T
    mimics[:, estimate.held] = 0.0
    total += mimics @ (estimate.penalty @ mimics.T)

    values, step = np.zeros(count), 1e-4
    for (each, mean), weight, pattern in zip(images, weights, patterns, strict=True):
        clouds = (
            each.arrangement.cloud(layout.unravel(estimate.vector + step * m)) for m in mimics
        )
        mimicked = np.array([(each.mean(cloud) - mean) / step for cloud in clouds])
        distinct = (weight * (pattern - mimicked)).reshape(count, -1)
        values += np.tensordot(pattern, weight * (each.data - mean), axes=2)
        total += distinct * each.variance(mean).ravel() @ distinct.T
        if estimate.efficiency is not None:
            lit = (each.image(one * weight * (mean - each.background)) for one in pattern)
            grid = each.view.frame.grid
            loadings += [estimate.efficiency.loadings(np.nan_to_num(one), *grid) for one in lit]
    return Scores(values, total + loadings @ loadings.T)
