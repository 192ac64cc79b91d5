"""Every value of a channel is a function of a few `totals`, which are linear in C."""

import jax
import numpy as np

from vmijax._model.arrays import Array, quick_jit, with_64_bits
from vmijax._model.layout import Layout
from vmijax._model.observables import channel_weights
from vmijax._model.parameters import totals
from vmijax._model.recoil import Window


@quick_jit
def _jacobian(layout: Layout, vector: Array, weights: Array) -> Array:
    return jax.jacrev(lambda vector: totals(layout.unravel(vector), weights))(vector)


@with_64_bits
def totals_jacobian(layout: Layout, vector: np.ndarray, window: Window) -> np.ndarray:
    return np.asarray(_jacobian(layout, vector, channel_weights(layout.basis, *window)))
