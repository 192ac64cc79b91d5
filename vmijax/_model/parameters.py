"""The parameters of a fit, as regularisers, observables and samplers see them."""

import math
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import jax
import numpy as np

from vmijax._display import short_repr
from vmijax._errors import InputError
from vmijax._model import observables
from vmijax._model.arrays import Array, namespace
from vmijax._model.basis import Basis, radial_functions
from vmijax._model.detection import Detection

_LEAVES = ("coefficients", "probe_beta", "probe_profile", "detector", "scale", "basis")
_FURTHER_LEAVES = ("brightness", "recoil_squared")


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, eq=False)
class Parameters:
    """What a regulariser, an observable or a sampler is a function of. A pytree.

    Attributes:
        coefficients: C[k, l], of shape `basis.shape`.
        probe_beta: beta'_l at each Gaussian, a column for each of `probe_orders`. The first column
            is 1, and under uniform detection it is the only one.
        probe_profile: C'[k, 0] of the probe image; empty if none was fitted.
        detector: The fitted fields of the detector, by name.
        scale: The largest C[k, 0] of a first fit. It is a constant, not a parameter: dividing by
            it makes a regulariser independent of the image's units.
        omega, alpha: The probe's direction in the first image. Plain numbers are constants, and
            arrays are leaves.
        brightness: The molecules behind each further image of the sample, over the first's; None
            if there is one image.
        recoil_squared: The square of the recoil at each Gaussian, in degrees; None if axial.
    """

    coefficients: Array
    probe_beta: Array
    probe_profile: Array
    detector: dict[str, Array]
    scale: Array
    basis: Basis
    probe_orders: tuple[int, ...]
    omega: Array
    alpha: Array
    brightness: Array | None = None
    recoil_squared: Array | None = None
    _energy_scale: float | None = field(default=None, repr=False)

    def __repr__(self) -> str:
        return short_repr(self, "coefficients", "probe_beta", "basis")

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        angles = [name for name in ("omega", "alpha") if not isinstance(vars(self)[name], Real)]
        names = (*_LEAVES, *_FURTHER_LEAVES, *angles)
        fixed = tuple(item for item in vars(self).items() if item[0] not in names)
        return [(jax.tree_util.GetAttrKey(n), vars(self)[n]) for n in names], (names, fixed)

    @classmethod
    def tree_unflatten(cls, fixed: tuple[Any, ...], leaves: Any) -> "Parameters":
        return cls(**dict(zip(fixed[0], leaves, strict=True)), **dict(fixed[1]))

    @property
    def detection(self) -> Detection:
        """The detection function, as `project` takes it."""
        spread = np.eye(max(self.probe_orders) + 1)[list(self.probe_orders)]
        return Detection(self.probe_beta @ spread, self.omega, self.alpha, self.basis)

    def channel(self, low: float, high: float) -> observables.ChannelValues:
        """The ions with low <= r <= high, with the names of a result's channel."""
        if not 0 <= low < high:
            raise InputError(f"The channel {low:g}:{high:g} is empty. Give 0 <= low < high.")
        weights = observables.channel_weights(self.basis, low, high)
        values = observables.of_totals(totals(self, weights), self.basis.orders)
        if 2 not in self.basis.orders:  # isotropy was assumed, not measured
            values = values._replace(cos2=values.cos2 * math.nan)
        xp, squared = namespace(self.coefficients, self.recoil_squared), 0.0
        if self.recoil_squared is not None:
            squared = weights[0] @ (self.coefficients[:, 0] * self.recoil_squared) / values.counts
        energy = (self._energy_scale or math.nan) * values.square_radius
        recoil = xp.sqrt(xp.maximum(squared, 1e-300))
        return observables.ChannelValues(values, self.basis.orders, (low, high), energy, recoil)

    def speed(self, r: Array) -> Array:
        """The speed distribution: ions per pixel of radius."""
        r = namespace(r).asarray(r, dtype=float)
        return observables.speed(radial_functions(self.basis, r) @ self.coefficients[:, 0], r)


def totals(parameters: Parameters, weights: Array) -> Array:
    """The sums from which `of_totals` makes a channel. All may have leading axes."""
    coefficients, orders = parameters.coefficients, parameters.basis.orders
    seen = observables.overlap_weights(
        parameters.probe_beta, parameters.probe_orders, orders, parameters.omega
    )
    xp = namespace(coefficients, seen, weights)
    moments = weights @ coefficients
    detected = xp.einsum("...k,...kl,...kl->...", weights[..., 0, :], seen, coefficients)
    return xp.concatenate([moments[..., 0, :], moments[..., 1:, 0], detected[..., None]], axis=-1)
