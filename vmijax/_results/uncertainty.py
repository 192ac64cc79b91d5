"""Error bars and derivatives for any JAX function of a fit's parameters."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from vmijax._data.likelihood import Likelihood
from vmijax._data.measurement import Measurement
from vmijax._data.probe import KnownProbe
from vmijax._display import short_repr
from vmijax._errors import InputError
from vmijax._fitting.bootstrap import refits
from vmijax._inference.sensitivity import image_derivative
from vmijax._model.arrays import Array, in_64_bits, is_traced, with_64_bits
from vmijax._model.parameters import Parameters
from vmijax._options.settings import check_number
from vmijax._results.analysis import Analysis, issue
from vmijax._results.channel import error_budget, standard_error

Observable = Callable[[Parameters], Array]


@dataclass(frozen=True, eq=False)
class Propagated:
    """A value with its uncertainty.

    Attributes:
        err: One standard deviation, in the shape of `value`.
        probe_err: The part of `err`, in quadrature, that is due to the probe image.
        covariance: Of `value.ravel()`.
        detector_err: The part of `err` that is due to the detector.
    """

    value: Any
    err: Any
    probe_err: Any
    covariance: np.ndarray
    detector_err: Any = 0.0

    def __repr__(self) -> str:
        return short_repr(self, "value", "err")

    @property
    def budget(self) -> dict[str, Any]:
        """The shares of "counting", "probe" and "detector" in the variance of each value."""
        return error_budget(self.err, self.probe_err, self.detector_err)


class UncertainAnalysis(Analysis):
    """Adds the calls that take an observable: a JAX function from `Parameters` to an array."""

    @with_64_bits
    def propagate(self, function: Observable) -> Propagated:
        """The value of `function`, and its covariance by autodiff.

        For example, `fit.propagate(lambda p: p.channel(128, 172).cos2 - p.channel(80, 120).cos2)`.
        """
        value, jacobian = self._linearise(function)
        parts = self._covariance.of(jacobian).parts
        errors = standard_error(np.einsum("pii->pi", parts)).reshape(-1, *value.shape)
        of_detector = errors[2] if len(errors) > 2 else 0 * errors[0]
        return Propagated(value[()], errors[0], errors[1], parts[0], of_detector)

    @with_64_bits
    def sensitivity(self, function: Observable, setting: str) -> Any:
        """How the value of `function` would change if the fit assumed another setting.

        `setting` is "omega", "alpha" or "axis" (per degree), "centre_row" or "centre_column" (per
        pixel), or "background". It is changed for the sample's image alone.
        """
        value, jacobian = self._linearise(function)
        change = image_derivative(self._estimate.measurements[0], self.parameters, setting)
        answers = [-np.sum(self._influence(row, 0) * change) for row in jacobian]
        return np.reshape(answers, value.shape)[()]

    @with_64_bits
    def influence(self, function: Observable, *, probe: bool = False, image: int = 0) -> np.ndarray:
        """The derivative of `function` with respect to each pixel of the image, or the probe's.

        `image` chooses among several of the sample. The image's two axes come last. The detector
        and the regulariser are held fixed.
        """
        index = self._image_index(probe, image)
        value, jacobian = self._linearise(function)
        measurement = self._estimate.measurements[index]
        maps = np.array([measurement.image(self._influence(row, index)) for row in jacobian])
        return np.nan_to_num(maps).reshape(value.shape + maps.shape[1:])

    @with_64_bits
    def bootstrap(
        self, function: Observable, replicas: int = 50, *, seed: int = 0, progress: bool = False
    ) -> np.ndarray:
        """The values of `function` on refits of images drawn from this fit, along a first axis.

        Their standard deviation is a check on `propagate`. Each replica costs a fit.
        """
        check_number("replicas", replicas, 2, np.inf, whole=True)
        known = None if self._estimate.layout.has_probe_image else self._known_probe
        estimates = refits(self._estimate, self._settings, known, replicas, seed)
        values, failed = [], 0
        for estimate in tqdm(estimates, "bootstrap", replicas, leave=False, disable=not progress):
            parameters = replace(estimate.parameters, _energy_scale=self.parameters._energy_scale)
            values.append(np.asarray(function(parameters), dtype=float))
            failed += not estimate.converged
        issue([f"{failed} of the {replicas} replicas did not converge."] * bool(failed), 4)
        return np.array(values)

    @in_64_bits
    def log_likelihood(self, parameters: Parameters) -> Array:
        """Of all the fit's images, up to a constant. Pure, for a sampler to jit and differentiate.

        It holds no prior. The detector's fields enter to first order about their fitted values.
        """
        total, fitted = 0.0, self.parameters.detector
        first = self._probed_as(parameters)
        for index, (own, likelihood, slopes) in enumerate(self._likelihoods):
            measurement = own if index else first
            mean = measurement.mean(measurement.arrangement.cloud(parameters))
            for name, slope in slopes.items():
                mean = mean + (parameters.detector[name] - fitted[name]) * slope
            total = total - likelihood.misfit(mean)
        return total

    @property
    def vector(self) -> np.ndarray:
        """The parameters as one flat array, for samplers."""
        return self._estimate.vector.copy()

    @property
    def covariance(self) -> np.ndarray:
        """The covariance of `vector`."""
        return self._covariance.total.copy()

    @property
    def free(self) -> np.ndarray:
        """The places in `vector` that were fitted. The others were given, and have no variance."""
        estimate = self._estimate
        given = estimate.held[np.diag(estimate.held_covariance) == 0]
        return np.setdiff1d(np.arange(estimate.layout.size), given)

    @property
    def _known_probe(self) -> KnownProbe | None:
        layout = self._estimate.layout
        if len(layout.probing.orders) == 1:
            return None
        return KnownProbe._fitted(layout, self._estimate.vector, self._covariance.total)

    @functools.cached_property
    def _likelihoods(self) -> list[tuple[Measurement, Likelihood, dict[str, np.ndarray]]]:
        estimate, found, bounded = self._estimate, [], self._settings.bound != "none"
        for each in estimate.measurements:
            names = tuple(estimate.layout.detector_places(each.arrangement))
            slopes = each.detector_slopes(names, each.arrangement.cloud(estimate.parameters))
            named = dict(zip(map(each.arrangement.detector_name, names), slopes, strict=True))
            found.append((each, each.likelihood(estimate.mean(each), bounded), named))
        return found

    def _probed_as(self, parameters: Parameters) -> Measurement:
        """The first image's model, with the probe at these parameters' angles."""
        own, first = self.parameters, self._estimate.measurements[0]
        shapes = (jax.tree.map(np.shape, jax.tree.leaves(each)) for each in (parameters, own))
        if (parameters.basis, parameters.probe_orders, next(shapes)) != (
            own.basis,
            own.probe_orders,
            next(shapes),
        ):
            raise InputError(
                "These parameters have another basis or shape than the fit's. Start from "
                "fit.parameters or fit.unravel; for another basis, use vmijax.render."
            )
        omega, alpha = parameters.omega, parameters.alpha
        if is_traced((omega, alpha)):
            raise InputError(
                "log_likelihood cannot be traced along omega or alpha. Give numbers, or build the "
                "likelihood on vmijax.render, which can."
            )
        probing = replace(first.arrangement.probing, omega=float(omega), alpha=float(alpha))
        if probing == first.arrangement.probing:
            return first
        return Measurement.of(first.view, own.basis, replace(first.arrangement, probing=probing))

    def _influence(self, gradient: np.ndarray, index: int) -> np.ndarray:
        name = self._estimate.layout.arrangements[index].name
        return self._posterior.influences(gradient[None])[name][0]

    def _linearise(self, function: Observable) -> tuple[np.ndarray, np.ndarray]:
        """The value, and the Jacobian of its elements as rows."""

        def twice(vector: Array) -> tuple[Array, Array]:
            value = jnp.asarray(function(self.unravel(vector)), dtype=float)
            return value.ravel(), value

        jacobian, value = jax.jit(jax.jacrev(twice, has_aux=True))(self._estimate.vector)
        return np.asarray(value), np.asarray(jacobian)
