"""The pull of the efficiency's hidden modes on a fit, without making an image of each."""

import numpy as np
from scipy import sparse

from vmijax._data.measurement import Jacobian, Measurement
from vmijax._model.annuli import POWERS
from vmijax._model.efficiency import Efficiency

_SECTORS = 64
"""Three to the shortest wave of any mode, at the edge of the signal."""


def pull_back_modes(
    efficiency: Efficiency, measurement: Measurement, jacobian: Jacobian, image: np.ndarray
) -> np.ndarray:
    """J^T (image x mode), as [mode, parameter]. A mode is taken as level over a small cell."""
    annuli, renderer = measurement.annuli, measurement.renderer
    # The steps between sectors must not pass for one of the image's own harmonics.
    sectors = _SECTORS + 4 * (annuli.harmonics.degree // 4)
    sector = (np.arctan2(*measurement.coordinates) / (2 * np.pi) % 1 * sectors).astype(int)
    cell = (annuli.annulus[:, None] * sectors + sector % sectors).ravel()
    cells = annuli.count * sectors

    def sums(values: np.ndarray) -> np.ndarray:
        return np.bincount(cell, values.ravel(), cells)

    pixels = np.maximum(sums(measurement.live), 1)
    middles = (sums(measurement.live * line) / pixels for line in measurement.positions)
    modes = efficiency.hidden_at(*middles)

    waves = annuli.waves.swapaxes(1, 2).reshape(len(cell), -1)
    values, by_power = (renderer.gain * image).ravel(), []
    for _ in range(POWERS):
        summing = sparse.csc_array((values, cell, np.arange(len(cell) + 1)), (cells, len(cell)))
        by_power.append(summing @ waves)
        values = values * annuli.offset.ravel()
    by_cell = np.stack(by_power, axis=1).reshape(annuli.count, sectors, -1)
    by_mode = (modes.reshape(annuli.count, sectors, -1).mT @ by_cell).swapaxes(0, 1)
    by_mode = by_mode.reshape(len(by_mode), annuli.count, POWERS, -1)
    direct = [sums(column * image) @ modes for column in jacobian.columns]
    return np.column_stack([renderer.pull_back_sums(by_mode, jacobian.separated), *direct])
