"""The parameters of a fit, and their places in one flat vector."""

from dataclasses import dataclass, field

import jax
import numpy as np

from vmijax._model import observables
from vmijax._model.arrays import Array, namespace
from vmijax._model.basis import Basis, radial_functions
from vmijax._model.detection import Detection


@jax.tree_util.register_dataclass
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
    """

    coefficients: Array
    probe_beta: Array
    probe_profile: Array
    detector: dict[str, Array]
    scale: Array
    basis: Basis
    probe_orders: tuple[int, ...] = field(metadata={"static": True})
    omega: float = field(metadata={"static": True})
    alpha: float = field(metadata={"static": True})

    @property
    def detection(self) -> Detection:
        """The detection function, as `project` takes it."""
        spread = np.eye(max(self.probe_orders) + 1)[list(self.probe_orders)]
        return Detection(self.probe_beta @ spread, self.omega, self.alpha, self.basis)

    def channel(self, low: float, high: float) -> observables.ChannelValues:
        """The ions with low <= r <= high: counts, radius, width, cos2, beta and overlap."""
        return channel_values(self, observables.channel_weights(self.basis, low, high))

    def speed(self, r: Array) -> Array:
        """The speed distribution: ions per pixel of radius."""
        r = namespace(r).asarray(r, dtype=float)
        return observables.speed(radial_functions(self.basis, r) @ self.coefficients[:, 0], r)


def channel_values(parameters: Parameters, weights: Array) -> observables.ChannelValues:
    """As `Parameters.channel`, with the window as an array so that one program serves all."""
    orders = parameters.basis.orders
    seen = observables.overlap_weights(
        parameters.probe_beta, parameters.probe_orders, orders, parameters.omega
    )
    return observables.channel(parameters.coefficients, seen, orders, weights)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    """The vector holds C, beta'_l for l > 0, the probe image's profile, then detector fields."""

    basis: Basis
    probe_orders: tuple[int, ...] = (0,)
    omega: float = 0.0
    alpha: float = 0.0
    has_probe_image: bool = False
    detector_names: tuple[str, ...] = ()

    def _part(self, number: int) -> np.ndarray:
        gaussians, orders = self.basis.shape
        sizes = [orders, len(self.probe_orders) - 1, self.has_probe_image]
        edges = np.cumsum([0, *(gaussians * size for size in sizes), len(self.detector_names)])
        return np.arange(edges[number], edges[number + 1])

    @property
    def coefficients(self) -> np.ndarray:
        return self._part(0)

    @property
    def probe_beta(self) -> np.ndarray:
        return self._part(1)

    @property
    def probe_profile(self) -> np.ndarray:
        return self._part(2)

    @property
    def detector(self) -> np.ndarray:
        return self._part(3)

    @property
    def size(self) -> int:
        return sum(len(self._part(number)) for number in range(4))

    def unravel(self, vector: Array, scale: Array = 1.0) -> Parameters:
        xp, gaussians = namespace(vector), self.basis.shape[0]
        edges = np.cumsum([len(self._part(number)) for number in range(3)])
        coefficients, beta, profile, detector = xp.split(vector, edges)
        beta = beta.reshape(gaussians, len(self.probe_orders) - 1)
        return Parameters(
            coefficients.reshape(self.basis.shape),
            xp.concatenate([np.ones((gaussians, 1)), beta], axis=1),
            profile,
            {name: detector[index] for index, name in enumerate(self.detector_names)},
            scale,
            self.basis,
            self.probe_orders,
            self.omega,
            self.alpha,
        )

    def ravel(self, parameters: Parameters) -> Array:
        parts = [parameters.coefficients, parameters.probe_beta[:, 1:], parameters.probe_profile]
        parts += [parameters.detector[name] for name in self.detector_names]
        xp = namespace(*parts)
        return xp.concatenate([xp.ravel(part) for part in parts])
