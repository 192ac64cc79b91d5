"""Every value of a channel is a function of a few `totals`, which are linear in C."""

from dataclasses import replace

import numpy as np

from vmijax._model.complex_step import values_and_jacobians
from vmijax._model.layout import Layout
from vmijax._model.observables import channel_weights
from vmijax._model.parameters import totals
from vmijax._model.recoil import Window


def totals_jacobian(layout: Layout, vector: np.ndarray, window: Window) -> np.ndarray:
    """[total, vector]. The totals are sums over Gaussians, so each is taken as a channel alone."""
    parameters, places = layout.unravel(vector), layout.local_places
    weights = channel_weights(layout.basis, *window).T[:, None, :, None]

    def of_each(local: np.ndarray) -> np.ndarray:
        coefficients, beta = layout.split_local(local[..., None, :])
        return totals(replace(parameters, coefficients=coefficients, probe_beta=beta), weights)

    _, slopes = values_and_jacobians(of_each, vector[places])
    rows = np.zeros((slopes.shape[1], layout.size))
    rows[:, places] = slopes.swapaxes(0, 1)
    return rows
