"""Derivatives of a result with respect to what the fit took as given.

They follow from differentiating the fit's optimality condition, at a fixed regulariser and with the
expected curvature, so no refit is needed.
"""

from dataclasses import replace

import jax
import numpy as np

from vmijax._data.measurement import Exposure
from vmijax._errors import InputError
from vmijax._inference.covariance import Response
from vmijax._inference.objective import Observation
from vmijax._model.arrays import Array
from vmijax._model.harmonics import angular_table

_DETECTOR_FIELDS = {
    "axis": "axis",
    "centre_row": "row",
    "centre_column": "column",
    "background": "background",
}
SETTINGS = ("omega", "alpha", *_DETECTOR_FIELDS)


def data_derivatives(response: Response, gradient: np.ndarray) -> list[np.ndarray]:
    """d result / d pixel, in tiles, for each image, given d result / d parameters."""
    estimate = response.estimate
    derivatives = []
    for observation, weights, direction in zip(
        estimate.observations, response.weights, response.directions(gradient), strict=True
    ):
        # The image is bilinear in its two factors, so this difference is exact.
        step = np.abs(estimate.vector).max() / max(np.abs(direction).max(), 1e-300) * 1e-3
        after, before = (observation.mean(estimate.vector + s * direction) for s in (step, -step))
        derivatives.append(weights * (after - before) / (2 * step))
    return derivatives


def image_derivative(observation: Observation, vector: np.ndarray, setting: str) -> np.ndarray:
    """d model / d setting, in tiles. To the fit, raising the model is lowering the data."""
    layout, exposure = observation.layout, observation.exposure
    factors = observation.factors(layout.unravel(vector))
    if setting in _DETECTOR_FIELDS:
        return exposure.templates((_DETECTOR_FIELDS[setting],), *factors)[0]
    if setting not in SETTINGS:
        raise InputError(
            f"There is no derivative for {setting!r}; choose from {', '.join(SETTINGS)}."
        )
    # Turning the probe breaks the image's mirror symmetry.
    harmonics = replace(exposure.annuli.harmonics, sines=True)
    renderer = Exposure.of(exposure.view, layout.basis, exposure.probing, harmonics).renderer

    def table(angles: dict[str, Array]) -> Array:
        return angular_table(
            layout.basis.orders, layout.probe_orders, harmonics=harmonics, **angles
        )

    angles = {"omega": float(layout.omega), "alpha": float(layout.alpha)}
    tangent = {name: float(name == setting) for name in angles}
    _, turned = jax.jit(lambda: jax.jvp(table, (angles,), (tangent,)))()
    return replace(renderer, table=np.asarray(turned)).signal(*factors)
