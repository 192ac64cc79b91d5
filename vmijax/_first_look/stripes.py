"""Tables and polar images, which are arrays too, but no velocity maps."""

import numpy as np

from vmijax._first_look.blocks import COARSE, Blocks

_DARK = 0.1
"""The part of the blocks that gives the dark level, and of a profile's peak that is dark."""


def is_striped(blocks: Blocks) -> bool:
    """Whether the rows, or the columns, all have one or two profiles, but for factors of their own.

    A single blob is such a product too, but it falls away towards every edge of the frame.
    """
    image = np.nan_to_num(blocks.at_most(COARSE // 2).mean)
    left, values, right = np.linalg.svd(image - np.quantile(image, _DARK), full_matrices=False)
    profiles = [np.abs(each) / np.abs(each).max() for each in (left[:, 0], right[0])]
    runs_through = max(min(profile[[0, -1]]) for profile in profiles) > 0.5
    varies = min(profile.min() for profile in profiles) < _DARK
    return bool(runs_through and varies and np.sum(values[2:] ** 2) < _DARK * np.sum(values**2))
