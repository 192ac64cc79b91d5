"""The nuisance parameters of the detector, in groups that are fitted or tested together.

To add one, list it in `TERMS`. A view that names its fields in `free` then has them fitted, with
their errors in every result and their values in the result file. One that does not can test them.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from vmijax._model.arrays import Array
from vmijax._model.basis import Basis

HIGHEST_RIPPLE = 6
RIPPLES = {
    f"ripple_{wave}{m}": (m, wave) for m in range(2, HIGHEST_RIPPLE + 1) for wave in ("cos", "sin")
}
"""Harmonics of a ring's radius. The first is left to the centre, from which one ring cannot be
told."""


class Term(NamedTuple):
    """Fields of the `Detector`, which either move the ions or add counts.

    Attributes:
        step: Given the basis and the mean signal of a pixel, a change that is no longer small: it
            moves the image by about the width of a Gaussian, or doubles it.
        remedy: What a warning says if the term was held, and the residuals ask for it.
        shapes: For a term that adds counts, what one unit of each field adds to a pixel, given the
            rows and columns from the centre. One that moves ions is in `Detector.coordinates`.
        reach: The radius, over r_max, out to which a fit needs pixels to tell it from the signal.
        shared: Whether it belongs to the spectrometer, and so to all the images of a fit.
        odd: Whether, to first order, it changes only the odd harmonics of an even image.
    """

    fields: tuple[str, ...]
    step: Callable[[Basis, float], float]
    remedy: str = ""
    shapes: Callable[[Array, Array], Sequence[Array]] | None = None
    reach: float = 1.0
    shared: bool = False
    odd: bool = False

    @property
    def adds_counts(self) -> bool:
        return self.shapes is not None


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
    shapes=lambda rows, columns: [1.0],
    reach=1.25,
)
SLOPE = Term(
    ("background_down", "background_right"),
    lambda basis, level: level / basis.r_max,
    shapes=lambda rows, columns: [rows, columns],
    reach=1.6,
    odd=True,
)
CURVATURE = Term(
    ("background_down2", "background_down_right", "background_right2"),
    lambda basis, level: level / basis.r_max**2,
    shapes=lambda rows, columns: [rows**2, rows * columns, columns**2],
    reach=2.0,
)

TERMS = (CENTRE, AXIS, ELLIPSE, DISTORTION, BACKGROUND, SLOPE, CURVATURE)
TERM_OF = {name: term for term in TERMS for name in term.fields}


def is_shared(name: str) -> bool:
    return TERM_OF[name].shared
