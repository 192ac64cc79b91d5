"""Smooth stray counts, such as room light, as the `GLOW` of an image's detector.

Like the efficiency, they are taken for a random field. What breaks the image's symmetry is
measured. The rest keeps its prior variance, since no fit can tell it from a broad cloud.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from vmijax._fitting.pilot import Pilot, fit_pilot
from vmijax._inference.laplace import Laplace
from vmijax._model.detector import Detector
from vmijax._model.terms import GLOW

_LENGTH = 0.45
"""Of the radius: the shortest at which the fields of `GLOW` cover the disc."""


class Glow(NamedTuple):
    """The amplitudes of those fields on a disc of this radius, and their covariance."""

    radius: float
    mean: np.ndarray
    covariance: np.ndarray

    @staticmethod
    def shapes(
        detector: Detector, radius: float, rows: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """Each field at a list of points: [point, field]."""
        detector = detector.having({GLOW.unit: _LENGTH * radius})
        return np.transpose([detector.shape(name, rows, columns) for name in GLOW.fields])

    def within(self, shapes: np.ndarray, level: np.ndarray, flat: np.ndarray) -> "Glow":
        """Given that, with the `flat` background, it is no larger than the image's own `level`.

        That limits the symmetric part. The points count as about one observation for each field.
        """
        weights = len(self.mean) / len(level) / level**2
        precision = np.linalg.inv(self.covariance)
        posterior = Laplace(
            precision + (shapes.T * weights) @ shapes,
            precision @ self.mean - (weights * flat) @ shapes,
        )
        return Glow(self.radius, posterior.mean, posterior.covariance())

    def added_to(self, pilot: Pilot) -> Pilot:
        """The pilot fitted again, with this glow held and its error among the detector's."""
        view = pilot.measurement.view
        fields = dict(zip(GLOW.fields, self.mean.tolist(), strict=True))
        detector = view.detector.having(fields | {GLOW.unit: _LENGTH * self.radius})
        lit = pilot.measurement.seeing(replace(view, detector=detector))
        pilot = fit_pilot(lit, pilot.cloud, pilot.given_strength, earlier=pilot)
        view = replace(pilot.measurement.view, free=view.free + GLOW.fields)
        return replace(
            pilot,
            measurement=replace(pilot.measurement, view=view),
            detector_covariance=linalg.block_diag(pilot.detector_covariance, self.covariance),
        )
