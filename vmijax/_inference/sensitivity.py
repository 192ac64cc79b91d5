"""Derivatives of an image with respect to what the fit took as given.

To the fit, raising the model is lowering the data, so `Posterior.influences` saves a refit.
"""

from dataclasses import replace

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


def image_derivative(measurement: Measurement, parameters: Parameters, setting: str) -> np.ndarray:
    """d model / d setting, in tiles."""
    arrangement, basis = measurement.arrangement, parameters.basis
    cloud = arrangement.cloud(parameters)
    if setting in _DETECTOR_FIELDS:
        return measurement.detector_slopes((_DETECTOR_FIELDS[setting],), cloud)[0]
    if setting not in SETTINGS:
        raise InputError(
            f"There is no derivative for {setting!r}; choose from {', '.join(SETTINGS)}."
        )
    # Turning the probe breaks the image's mirror symmetry.
    harmonics, probing = replace(measurement.annuli.harmonics, sines=True), arrangement.probing
    renderer, step = Measurement.of(measurement.view, basis, arrangement, harmonics).renderer, 1e-3
    after, before = (
        replace(probing, **{setting: getattr(probing, setting) + turn}).table(basis, harmonics)
        for turn in (step, -step)
    )
    return replace(renderer, table=(after - before) / (2 * step)).signal(cloud)
