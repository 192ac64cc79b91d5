"""Whether whole numbers scatter as counts do everywhere and at every scale.

A camera's values are whole numbers too, and can have the variance of counts between neighbouring
pixels: by chance, or as photons at a gain of one. But each ion lights several pixels, so blocks
scatter more; and its dark level is an offset, which scatters less.
"""

import numpy as np
from scipy import special

from vmijax._data.filters import block_sums

_DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))
"""Two pairs at right angles."""
_TILE = 4
"""Blocks along the side of a tile, in which a variance is measured to about a half."""
_OFF = 1.5
"""A tile strays if its variance is off by this factor or more in every direction."""
_STRAYS = 0.05
"""The most of the tiles of counts that do, by chance or on a small lobe."""
_FALSE_ALARM = 1e-4


def scatters_as_counts(values: np.ndarray, means: np.ndarray, unit: float) -> bool:
    """As counts of this `unit`, whose variance is that times their `means`."""
    for size in (2, 4):
        ratios, level = _tiles(block_sums(values, size) / unit, block_sums(means, size) / unit)
        if len(level) and (_too_many(_are_smooth(ratios)) or _too_many(_are_rough(ratios, level))):
            return False
    return True


def _are_rough(ratios: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Of the lit tiles. A ring is rough too, however bright, but only across itself."""
    lit = level - np.quantile(level, _STRAYS) > np.sqrt(level)
    pairs = ratios[:, lit].reshape(2, 2, -1)
    alike = np.all(pairs.max(axis=1) < 2 * pairs.min(axis=1), axis=0)
    return alike & (pairs.min(axis=(0, 1)) > _OFF)


def _are_smooth(ratios: np.ndarray) -> np.ndarray:
    """Tiles with no scatter at all are padding or clipped, and do not count."""
    most = ratios.max(axis=0)
    return most[most > 0] < 1 / _OFF**2


def _too_many(strays: np.ndarray) -> bool:
    return bool(
        strays.any() and special.bdtrc(strays.sum() - 1, len(strays), _STRAYS) < _FALSE_ALARM
    )


def _tiles(blocks: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Their variance along each direction over that of counts, and the counts in a block."""
    rows, columns = (max(side - 2, 0) for side in blocks.shape)

    def shifted(image: np.ndarray, down: int = 0, right: int = 0) -> np.ndarray:
        return image[1 + down : 1 + down + rows, 1 + right : 1 + right + columns]

    def means(image: np.ndarray) -> np.ndarray:
        return block_sums(image, _TILE).ravel() / _TILE**2

    middle = 2 * shifted(blocks)
    curvatures = (shifted(blocks, i, j) + shifted(blocks, -i, -j) - middle for i, j in _DIRECTIONS)
    scatter, level = np.array([means(c**2) / 6 for c in curvatures]), means(shifted(variance))
    live = np.isfinite(scatter).all(axis=0) & (level > 2)
    return scatter[:, live] / level[live], level[live]
