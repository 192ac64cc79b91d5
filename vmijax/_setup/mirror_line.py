"""An image has two mirror lines, and only one of them is the axis of its cloud."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vmijax._data.view import View
from vmijax._model.legendre import legendre
from vmijax._setup.pilot import Pilot


def about_the_better_line(pilot: Pilot, refit: Callable[[View], Pilot]) -> Pilot:
    """This fit, or that of the same image about the other line."""
    fitted = pilot.measurement.view
    quarter = -90.0 if fitted.detector.axis > 2 else 90.0
    rival = refit(replace(fitted, detector=fitted.detector.moved({"axis": quarter})))
    # About the wrong line, a ring inverts to lobes of both signs with a beta(r) that swings.
    return rival if _negative_share(rival) < 0.5 * _negative_share(pilot) - 0.002 else pilot


def _negative_share(pilot: Pilot) -> float:
    basis = pilot.measurement.renderer.basis
    density = pilot.cloud.coefficients @ legendre(np.linspace(-1, 1, 101), basis.orders).T
    ions = density * basis.radii[:, None] ** 2
    return float(-np.minimum(ions, 0).sum() / np.abs(ions).sum())
