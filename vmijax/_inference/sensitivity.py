"""Derivatives of an image with respect to what the fit took as given.

To the fit, raising the model is lowering the data, so `Posterior.influences` saves a refit.
"""

import numpy as np

from vmijax._data.measurement import Measurement
from vmijax._errors import InputError
from vmijax._model.parameters import Parameters

_DETECTOR_FIELDS = {
    "axis": "axis",
    "centre_row": "row",
    "centre_column": "column",
    "background": "background",
}
SETTINGS = ("omega", "alpha", *_DETECTOR_FIELDS)
_STEP = 1e-3


def image_derivative(measurement: Measurement, parameters: Parameters, setting: str) -> np.ndarray:
    """d model / d setting, in tiles."""
    arrangement = measurement.arrangement
    cloud = arrangement.cloud(parameters)
    if setting in _DETECTOR_FIELDS:
        return measurement.detector_slopes((_DETECTOR_FIELDS[setting],), cloud)[0]
    if setting not in SETTINGS:
        raise InputError(
            f"There is no derivative for {setting!r}; choose from {', '.join(SETTINGS)}, or on "
            "the gradient path recoil or the name of a strength."
        )
    angles = {"omega": arrangement.probing.omega, "alpha": arrangement.probing.alpha}
    after, before = (
        measurement.turned(**angles | {setting: angles[setting] + turn}).signal(cloud)
        for turn in (_STEP, -_STEP)
    )
    return (after - before) / (2 * _STEP)
