"""Overlapping lines, each with its own alignment and detection: their sum is no product g D.

With the shares f and 1 - f, the sum has a further term f (1 - f) (g_2 - g_1) (D_2 - D_1). The fit
takes nearly all of it into g, so the residuals do not show it. The spectrum does: the logarithm of
one line curves down everywhere, and between two lines it curves up.
"""

from typing import NamedTuple

import numpy as np

from vmijax._inference.estimate import Estimate
from vmijax._model.basis import radial_functions, shell_integrals
from vmijax._model.legendre import cosine_moments

_SIGNIFICANT = 4.0
"""Many radii and widths are tried."""


class Overlap(NamedTuple):
    bias: float
    """Of <cos^2 theta> in the two lines, to about a factor of two."""
    radius: float


def worst_overlap(estimate: Estimate, covariance: np.ndarray) -> Overlap | None:
    """The one of the largest bias, if that is more than the counting error."""
    layout, basis, parameters = estimate.layout, estimate.layout.basis, estimate.parameters
    places = layout.places("coefficients")[:: basis.shape[1]]
    if layout.has_probe_image:
        places = layout.places("probe_profile")
    r = np.arange(0, basis.r_max, basis.spacing / 2)
    radial = radial_functions(basis, r)
    to_speed = 4 * np.pi * r[:, None] ** 2 * radial
    speed = to_speed @ estimate.vector[places]
    scatter = to_speed @ covariance[np.ix_(places, places)] @ to_speed.T
    second = parameters.probe_beta @ np.equal(layout.probing.orders, 2)
    detection = radial @ second / radial.sum(axis=1)

    found = []
    for reach in (2, 4, 6, 10):
        for middle in range(2 * reach, len(r) - 2 * reach):
            three, close = (middle + step * np.arange(-1, 2) for step in (reach, reach // 2))
            inner, centre, outer = speed[three]
            slope, excess = np.array([outer, -2 * centre, inner]), inner * outer - centre**2
            if min(speed[three]) <= 0 or speed[close[0]] * speed[close[2]] <= centre**2:
                continue
            if (
                excess**2 < _SIGNIFICANT**2 * slope @ scatter[np.ix_(three, three)] @ slope
                or excess < 0
            ):
                continue
            # f is a logistic curve, and the upward curvature tells how steep.
            mixed = centre * r[reach] / (2 * np.sqrt(1 + np.log(inner * outer / centre**2)))
            share = mixed / np.trapezoid(
                speed[middle - 2 * reach : middle + 2 * reach + 1], dx=r[1]
            )
            sides = r[middle + reach * np.arange(-2, 3, 2)]
            moments = [
                shell_integrals(basis, *sides[i : i + 2]) @ parameters.coefficients for i in (0, 1)
            ]
            if (ions := min(each[0] for each in moments)) <= 0:
                continue
            cos2 = [each @ cosine_moments(2, basis.orders) / each[0] for each in moments]
            bias = abs(share * (cos2[1] - cos2[0]) * (detection[three[2]] - detection[three[0]]))
            variance = estimate.views[0].noise.slope / ions
            if estimate.views[0].frame.variance is not None:  # an ion's size is then unknown
                variance = scatter[middle, middle] / centre**2
            if bias > 0.5 * np.sqrt(variance):
                found.append(Overlap(float(bias), float(r[middle])))
    return max(found, default=None)
