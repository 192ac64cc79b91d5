"""Regularisers: any JAX function of the `Parameters`, added to minus the log-likelihood.

They add and scale. A term that is multiplied by a number keeps that strength. A bare term gets its
strength from the data:

>>> import jax.numpy as jnp
>>> mixture = smoothness() + 3.0 * ridge()  # the first is chosen, the second is 3
>>> mine = Regulariser(lambda p: jnp.sum((p.coefficients / p.scale) ** 4), name="quartic")
"""

from vmijax._options.regularisers import (
    Regulariser,
    adaptive,
    angular_damping,
    entropy,
    ridge,
    smoothness,
    total_variation,
)

__all__ = [
    "Regulariser",
    "adaptive",
    "angular_damping",
    "entropy",
    "ridge",
    "smoothness",
    "total_variation",
]
