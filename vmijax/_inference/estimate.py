"""The outcome of a fit, from which every number and error bar follows."""

import functools
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from vmijax._data.measurement import Exposure, Probing
from vmijax._data.view import View
from vmijax._inference.objective import Observation
from vmijax._model.parameters import Layout, Parameters
from vmijax._setup.strength import StrengthCurve


@dataclass(frozen=True, eq=False)
class Estimate:
    layout: Layout
    vector: np.ndarray
    scale: float
    views: tuple[View, ...]
    """The sample's, then the probe image's if there is one."""
    method: str
    joint: bool
    penalty: sparse.csr_array
    """The curvature of the regularisers and of the active bounds."""
    held: np.ndarray
    """The places of parameters that were found beforehand: the detector, and a known probe."""
    held_covariance: np.ndarray
    converged: bool
    steps: int
    settled: bool = True
    """Whether the search for the detector came to rest."""
    cutoff: float = 0.0
    strengths: dict[str, StrengthCurve] = field(default_factory=dict)
    exposures: tuple[Exposure, ...] = ()
    """Kept from the fit to save time; otherwise they are rebuilt from the views."""

    @property
    def parameters(self) -> Parameters:
        return self.layout.unravel(self.vector, self.scale)

    @functools.cached_property
    def observations(self) -> tuple[Observation, ...]:
        exposures = self.exposures or exposures_of(self.views, self.layout)
        return tuple(Observation(e, self.layout, bool(i)) for i, e in enumerate(exposures))


def exposures_of(views: tuple[View, ...], layout: Layout) -> tuple[Exposure, ...]:
    probing = Probing(layout.probe_orders, layout.omega, layout.alpha)
    sample = Exposure.of(views[0], layout.basis, probing)
    return (sample, *(probe_exposure(view, layout) for view in views[1:]))


def probe_exposure(view: View, layout: Layout) -> Exposure:
    """An isotropic sample, with the probe's axis along z."""
    return Exposure.of(
        view, replace(layout.basis, l_max=0, odd=False), Probing(layout.probe_orders)
    )
