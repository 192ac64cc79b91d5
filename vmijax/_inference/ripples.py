"""Would the fit be better with rings that are not round? One step of Gauss and Newton tells."""

from typing import NamedTuple

import numpy as np

from vmijax._data.measurement import Measurement
from vmijax._inference.covariance import Response
from vmijax._model.detector import RIPPLES
from vmijax._model.renderer import Cloud
from vmijax._setup.contrasts import swelling_of

_LARGEST = 0.05
"""A prior on each ripple, which keeps the step finite where the image does not determine it."""


class Ripples(NamedTuple):
    """The distortion that the residuals ask for.

    Attributes:
        chi2: What it would gain.
        size: Its root mean square, as a part of the radius.
        change: That of what it does to the image, as a part of the signal.
    """

    chi2: float
    size: float
    change: float


def find_ripples(response: Response) -> Ripples:
    """An ellipse along the axis is fitted too, but not counted: a beta(r) can look just like it."""
    estimate, count = response.estimate, len(RIPPLES)
    score, direct, absorbed, signal = np.zeros(count), *np.zeros((2, count, count)), 0.0
    for stage in response.stages:
        cross = np.zeros((count, estimate.layout.size))
        for image in stage.images:
            measurement, weights = estimate.measurements[image], response.weights[image]
            mean, (jacobian, places) = response.means[image], response.jacobians[image]
            slopes = _slopes(measurement, measurement.arrangement.cloud(estimate.parameters))
            # Scaled in place, since they are the largest arrays of a fit.
            root = np.sqrt(weights)
            slopes *= root
            cross[:, places] += np.vstack([jacobian.pull_back((s * root)[None]) for s in slopes])
            # The linear paths' weights are in no unit of the noise.
            telling = np.einsum("sij,sij->ij", slopes, slopes)
            unit = np.sum(telling * weights * measurement.variance(mean)) / (telling.sum() + 1e-300)
            rows = slopes.reshape(count, -1)
            score += rows @ (root * (measurement.data - mean)).ravel()
            direct += rows @ rows.T
            signal += np.sum(weights * (mean - measurement.background) ** 2)
        absorbed += cross[:, stage.places] @ stage.inverse @ cross[:, stage.places].T
    unit = 1.0 if estimate.method == "gradient" else unit
    covariance = np.linalg.inv((direct - absorbed) / unit + np.eye(count) / _LARGEST**2)
    counted = np.array([name != "ripple_cos2" for name in RIPPLES])
    step, block = (covariance @ score / unit)[counted], np.ix_(counted, counted)
    return Ripples(
        float(step @ np.linalg.solve(covariance[block], step)),
        float(np.sqrt(step @ step / 2)),
        float(np.sqrt(step @ direct[block] @ step / max(signal, 1e-300))),
    )


def _slopes(measurement: Measurement, cloud: Cloud) -> np.ndarray:
    """`Measurement.detector_slopes` for all the ripples at a tenth of the cost, about the axis."""
    y, z = measurement.coordinates
    turn = ((z + 1j * y) / np.maximum(measurement.annuli.radius, 1e-9)).astype(np.complex64)
    wave, slopes = swelling_of(measurement, cloud) * turn, np.empty((len(RIPPLES), *y.shape))
    for slope, (_, part) in zip(slopes, RIPPLES.values(), strict=True):
        if part == "cos":
            wave *= turn
        slope[:] = wave.real if part == "cos" else wave.imag
    return slopes
