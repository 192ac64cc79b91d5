"""Differences between neighbouring blocks of pixels, which show the noise and little else."""

import math

import numpy as np

from vmijax._data.filters import block_sums

_ENOUGH = 400
"""Contrasts along a side, which give a variance to under 1%."""


def block_contrasts(
    image: np.ndarray, level: np.ndarray, stencil: list[int], size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Squared contrasts of blocks, each an estimate of a pixel's variance, and the level there."""
    weights = np.array(stencil) / np.linalg.norm(stencil)

    def apply(blocks: np.ndarray, weights: np.ndarray) -> np.ndarray:
        for _ in range(2):
            length = max(len(blocks) - len(weights) + 1, 0)
            step = max(min(len(weights), math.ceil(length / _ENOUGH)), 1)
            shifted = (w * blocks[i : i + length : step] for i, w in enumerate(weights))
            blocks = np.transpose(sum(shifted))
        return blocks / size**2

    scatter = (size * apply(block_sums(image, size), weights)) ** 2
    local = apply(block_sums(level, size), weights**2)
    # Exact zeros are pixels off the detector, or clipped; they say nothing of the noise.
    live = np.isfinite(scatter) & np.isfinite(local) & ((scatter > 0) | (local != 0))
    return scatter[live], local[live]


def robust_mean(scatter: np.ndarray) -> float:
    return float(np.minimum(scatter, ceiling(scatter)).mean())


def ceiling(scatter: np.ndarray) -> float:
    """What lies so far above the top percentile is a hot pixel or an edge."""
    return 4 * np.quantile(scatter, 0.995)
