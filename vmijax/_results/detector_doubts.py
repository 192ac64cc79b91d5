"""Faults of the detector that the error bars do not cover, each with its remedy."""

from collections.abc import Iterator

from vmijax._inference.covariance import Response
from vmijax._inference.ripples import find_ripples
from vmijax._model.detector import RIPPLES

DEEPEST = 0.15
"""The unevenness of a badly worn detector. What is deeper has some other cause."""
_SIGNIFICANT = 30.0
"""chi^2 of nine ripples, which noise reaches once in 2,000 fits."""
_HARMLESS = 0.05
"""The change of the image by which a ring's width grows by a quarter of a percent."""


def detector_warnings(response: Response, held_back: bool) -> Iterator[str]:
    """A fit that was `held_back` from the data leaves residuals that pass for distortion."""
    estimate = response.estimate
    depth = 0.0 if estimate.efficiency is None else estimate.efficiency.depth
    if depth > DEEPEST:
        yield (
            f"The signal departs from its symmetry as if the efficiency varied by {depth:.0%}, "
            "which is more than wear explains. The error bars are widened to match, but check the "
            "centre, the axis, the background and the mask."
        )
    if held_back or RIPPLES.keys() & set(estimate.layout.detector_names):
        return
    ripples = find_ripples(response)
    if ripples.chi2 > _SIGNIFICANT and ripples.change > max(_HARMLESS, depth):
        yield (
            f"The rings are not round: their radius varies by {ripples.size:.1%} or more, which "
            'widens them and biases beta. Set distortion to "auto".'
        )
