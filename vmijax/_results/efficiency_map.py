"""What a fit tells of the detector's efficiency."""

from dataclasses import dataclass

import numpy as np

from vmijax._display import short_repr


@dataclass(frozen=True, eq=False)
class EfficiencyMap:
    """The unevenness that was found, beyond any gain that was given.

    Attributes:
        map: The part that the symmetry reveals, for which the fit is corrected. It has the shape
            of `Fit.image`, and is NaN where that has no fit.
        depth: The standard deviation of the whole efficiency over the ions, hidden part included,
            relative to its mean.
        length: The size of its patches in pixels, as `simulate.worn` takes it.
    """

    map: np.ndarray
    depth: float
    length: float

    __repr__ = short_repr
