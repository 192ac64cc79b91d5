"""A camera's flashes, taken as Gaussian: how much of their noise shows between blocks of pixels."""

import numpy as np
from scipy import optimize

_NARROWEST = 0.3


def visible_share(spot: float, size: int) -> float:
    """The part of the variance of large sums that a difference of blocks, both ways, shows."""
    stencil = np.repeat([1.0, -1.0], size)
    overlap = np.correlate(stencil, stencil, "full") / len(stencil)
    lags = np.arange(len(overlap)) - len(overlap) // 2
    everywhere = np.arange(-np.ceil(10 * spot), np.ceil(10 * spot) + 1)
    near, whole = (np.exp(-(d**2) / (2 * spot) ** 2) for d in (lags, everywhere))
    return float(overlap @ near / whole.sum()) ** 2


def gained_share(spot: float, size: int) -> float:
    """Of the flashes' variance that single pixels do not show, the part that blocks do.

    The shot noise of their light shows alike in pixels and blocks, and so has no part in it.
    """
    of_pixels = visible_share(spot, 1)
    return (visible_share(spot, size) - of_pixels) / (1 - of_pixels)


def spot_from_growth(growth: float, size: int) -> float:
    """The standard deviation at which blocks of `size` gain `growth` times what their halves do."""

    def surplus(spot: float) -> float:
        return gained_share(spot, size) / gained_share(spot, size // 2) - growth

    if surplus(_NARROWEST) >= 0:
        return _NARROWEST
    return size / 2 if surplus(size / 2) <= 0 else optimize.brentq(surplus, _NARROWEST, size / 2)
