"""A fit's posterior in the form that samplers take."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from vmijax._errors import InputError
from vmijax._inference.estimate import Estimate
from vmijax._inference.laplace import Laplace
from vmijax._inference.problem import Problem
from vmijax._model.arrays import Array, in_64_bits, namespace
from vmijax._model.parameters import Parameters
from vmijax._parametric.nuisance import Freedom, Nuisance, apparatus


@dataclass(frozen=True, eq=False)
class Target:
    """A density over z, which has no bounds and is about standard normal. Its methods are pure."""

    _vector: np.ndarray = field(repr=False)
    _directions: np.ndarray = field(repr=False)
    _unravel: Callable[[Array], Parameters] = field(repr=False)
    _log_density: Callable[[Array], Array] = field(repr=False)

    def __repr__(self) -> str:
        return f"Target(dimensions={len(self.start)})"

    @property
    def start(self) -> np.ndarray:
        """The z of the fit itself."""
        return np.zeros(self._directions.shape[1])

    @in_64_bits
    def parameters(self, z: Array) -> Parameters:
        return self._unravel(self._at(z))

    @in_64_bits
    def log_density(self, z: Array) -> Array:
        """Up to a constant."""
        return self._log_density(self._at(z))

    def _at(self, z: Array) -> Array:
        if np.shape(z) != self.start.shape:
            raise InputError(
                f"z has shape {np.shape(z)}, not {self.start.shape}. For a batch, use jax.vmap."
            )
        return self._vector + namespace(z).asarray(self._directions) @ z


def whitening(estimate: Estimate, curvature: np.ndarray) -> np.ndarray:
    """[vector, z]: steps of one standard deviation, given the prior's `curvature`."""
    layout = estimate.layout
    places = layout.places("coefficients", "probe_profile")
    identity = sparse.eye_array(len(places))
    freedoms = [Freedom(places, identity, identity), *apparatus(estimate)]
    directions = Nuisance.of(estimate, freedoms).directions[:, :-1]
    problem = Problem.over(
        tuple(layout.shapes), layout, estimate.measurements, estimate.vector, estimate.penalty
    )
    weights = [each.weights(estimate.mean(each)) for each in estimate.measurements]
    whole = (
        directions.T @ (problem.fisher(problem.first.jacobians, weights) + curvature) @ directions
    )
    return directions @ Laplace(np.ascontiguousarray(whole)).unwhiten(np.eye(len(whole)))
