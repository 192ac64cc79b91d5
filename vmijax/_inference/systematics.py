"""Faults of the detector that no image can tell from the sample, and that all images share.

Each is a mode with a standard normal amplitude. It is never fitted, and only widens the errors.
"""

from dataclasses import dataclass

import numpy as np

from vmijax._data.bins import PolarBins, turns
from vmijax._data.jacobian import Jacobian
from vmijax._data.measurement import Measurement
from vmijax._data.pooled import Pooled
from vmijax._model.annuli import POWERS
from vmijax._model.efficiency import Efficiency
from vmijax._model.recoil import LARGEST
from vmijax._model.renderer import Cloud

_SECTORS = 64
"""Three to the shortest wave of any mode, at the edge of the signal."""


@dataclass(frozen=True)
class Systematics:
    """The hidden modes of the efficiency, and then the blur of a camera's flashes."""

    efficiency: Efficiency | None = None
    flashes: bool = False

    @property
    def modes(self) -> int:
        return self.flashes + (0 if self.efficiency is None else len(self.efficiency.hidden))

    def moves(
        self, measurement: Measurement, cloud: Cloud, signal: np.ndarray, influences: np.ndarray
    ) -> np.ndarray:
        """How far each mode moves the sums of influence x pixel: [influence, mode]."""
        parts = [np.zeros((len(influences), 0))]
        if self.efficiency is not None:
            bins, modes = _binned_modes(self.efficiency, measurement)
            parts.append(
                np.array([bins.sums(each * signal).ravel() for each in influences]) @ modes
            )
        if self.flashes:
            parts.append(np.tensordot(influences, _blur(measurement, cloud), axes=2)[:, None])
        return np.hstack(parts)

    def scores(
        self,
        measurement: Measurement,
        cloud: Cloud,
        signal: np.ndarray,
        jacobian: Jacobian,
        weights: np.ndarray,
    ) -> np.ndarray:
        """J^T W (what each mode adds to the image): [mode, parameter]."""
        parts = [np.zeros((0, len(jacobian.places)))]
        if self.efficiency is not None:
            parts.append(pull_back_modes(self.efficiency, measurement, jacobian, weights * signal))
        if self.flashes:
            parts.append(jacobian.pull_back((weights * _blur(measurement, cloud))[None]))
        return np.vstack(parts)


def pull_back_modes(
    efficiency: Efficiency, measurement: Measurement, jacobian: Jacobian, image: np.ndarray
) -> np.ndarray:
    """J^T (image x mode), as [mode, parameter]."""
    bins, modes = _binned_modes(efficiency, measurement)
    if isinstance(measurement, Pooled):
        return jacobian.pull_back(image * modes.T.reshape(-1, *image.shape))
    annuli, renderer = measurement.annuli, measurement.renderer
    by_bin = bins.moments(renderer.gain * image, annuli.offset, annuli.waves, annuli.count)
    by_mode = np.moveaxis(by_bin @ modes.reshape(*bins.shape, -1), -1, 0)
    by_mode = by_mode.reshape(len(by_mode), annuli.count, POWERS, -1)
    summing = bins.weighted(image)
    direct = np.reshape([summing @ each.ravel() for each in jacobian.columns], (-1, len(modes)))
    return np.hstack([renderer.pull_back_sums(by_mode, jacobian.separated), (direct @ modes).T])


def _binned_modes(efficiency: Efficiency, measurement: Measurement) -> tuple[PolarBins, np.ndarray]:
    """Bins so small that a mode is level over each, and those levels: [bin, mode]."""
    annuli, live = measurement.annuli, measurement.live
    if isinstance(measurement, Pooled):
        return PolarBins(np.arange(live.size), live.shape, live), measurement.modes(efficiency)
    # The steps between sectors must not pass for one of the image's own harmonics.
    sectors = _SECTORS + 4 * (annuli.harmonics.degree // 4)
    bins = PolarBins.of(annuli.annulus[:, None], turns(*measurement.coordinates), sectors)
    summing, pixels = bins.weighted(live), np.maximum(bins.sums(live).ravel(), 1)
    middles = (summing @ at.ravel() / pixels for at in measurement.positions)
    return bins, efficiency.hidden_at(*middles)


def _blur(measurement: Measurement, cloud: Cloud) -> np.ndarray:
    """What the flashes add to the image. They smear directions as a recoil of spot / r would."""
    radii = np.maximum(measurement.renderer.basis.radii, 1e-9)
    smear = np.minimum(np.degrees(measurement.view.noise.spot / radii), LARGEST) ** 2
    blurred = cloud._replace(recoil=smear if cloud.recoil is None else smear + cloud.recoil)
    return measurement.mean(blurred) - measurement.mean(cloud)
