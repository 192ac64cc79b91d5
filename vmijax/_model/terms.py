"""The nuisance parameters of the detector, in groups that are fitted or tested together.

To add one, list it in `TERMS`. A view that names its fields in `free` then has them fitted, with
their errors in every result and their values in the result file. One that does not can test them.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from vmijax._model.arrays import Array
from vmijax._model.basis import Basis

HIGHEST_RIPPLE = 6
RIPPLES = {
    f"ripple_{wave}{m}": (m, wave) for m in range(2, HIGHEST_RIPPLE + 1) for wave in ("cos", "sin")
}
"""Harmonics of a ring's radius. The first is left to the centre, from which one ring cannot be
told."""


def _monomial(power: int, line: Array) -> Array:
    return line**power


class Term(NamedTuple):
    """Fields of the `Detector`, which either move the ions or add counts.

    Attributes:
        step: Given the basis and the mean signal of a pixel, a change that is no longer small: it
            moves the image by about the width of a Gaussian, or doubles it.
        remedy: What a warning says if the term was held, and the residuals ask for it.
        powers, profile: For a term that adds counts, each field has two powers (i, j). One unit
            of it adds profile(i, row) x profile(j, column) to a pixel, counted from the centre. A
            term that moves ions is in `Detector.coordinates`.
        prior: For a random field, the names of its length, which is the unit of those rows and
            columns, and of its depth, which is that of the counts. Its fields are standard normal.
        reach: The radius, over r_max, out to which a fit needs pixels to tell it from the signal.
        shared: Whether it belongs to the spectrometer, and so to all the images of a fit.
        odd: Whether, to first order, it changes only the odd harmonics of an even image.
    """

    fields: tuple[str, ...]
    step: Callable[[Basis, float], float]
    remedy: str = ""
    powers: Sequence[tuple[int, int]] = ()
    profile: Callable[[int, Array], Array] = _monomial
    prior: tuple[str, ...] = ()
    reach: float = 1.0
    shared: bool = False
    odd: bool = False

    @property
    def adds_counts(self) -> bool:
        return bool(self.powers)


def _glow(power: int, line: Array) -> Array:
    """With independent standard normal amplitudes, products of two of these add up to a random
    field that is alike everywhere and in all directions, and smooth over the unit."""
    return line**power * np.exp(-(line**2) / 2) / math.sqrt(math.factorial(power))


CENTRE = Term(("row", "column"), lambda basis, level: basis.sigma, odd=True)
AXIS = Term(("axis",), lambda basis, level: 3.0, 'Its axis seems to be tilted: set axis="auto".')
ELLIPSE = Term(
    ("stretch", "shear"),
    lambda basis, level: basis.sigma / basis.r_max,
    'Its rings seem to be elliptical: set ellipse="auto".',
    shared=True,
)
DISTORTION = ELLIPSE._replace(
    fields=tuple(RIPPLES), remedy='Its rings seem to be out of round: set distortion="auto".'
)
BACKGROUND = Term(
    ("background",),
    lambda basis, level: level,
    'It seems to lie on a background: set background="auto".',
    powers=[(0, 0)],
    reach=1.25,
)
SLOPE = Term(
    ("background_down", "background_right"),
    lambda basis, level: level / basis.r_max,
    powers=[(1, 0), (0, 1)],
    reach=1.6,
    odd=True,
)
CURVATURE = Term(
    ("background_down2", "background_down_right", "background_right2"),
    lambda basis, level: level / basis.r_max**2,
    powers=[(2, 0), (1, 1), (0, 2)],
    reach=2.0,
)
_GLOWS = [(down, right) for down in range(7) for right in range(7 - down)]
GLOW = Term(
    tuple(f"glow_{down}_{right}" for down, right in _GLOWS),
    lambda basis, level: 1.0,
    powers=_GLOWS,
    profile=_glow,
    prior=("glow_length", "glow_depth"),
)
"""Smooth stray counts, such as room light."""
GLOW_LENGTH = 0.45
"""Of a disc's radius: the shortest length at which the fields of `GLOW` cover it."""

TERMS = (CENTRE, AXIS, ELLIPSE, DISTORTION, BACKGROUND, SLOPE, CURVATURE, GLOW)
TERM_OF = {name: term for term in TERMS for name in term.fields}


def is_shared(name: str) -> bool:
    return TERM_OF[name].shared
