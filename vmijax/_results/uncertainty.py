"""Error bars and derivatives for any JAX function of a fit's parameters."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from vmijax._data.probe import KnownProbe
from vmijax._errors import InputError
from vmijax._inference.bootstrap import refits
from vmijax._inference.objective import ImageTerm
from vmijax._inference.sensitivity import data_derivatives, image_derivative
from vmijax._model.arrays import Array, in_64_bits, with_64_bits
from vmijax._model.parameters import Parameters
from vmijax._options.settings import check_number
from vmijax._results.analysis import Analysis, issue
from vmijax._results.channel import standard_error

Observable = Callable[[Parameters], Array]


@dataclass(frozen=True, eq=False)
class Propagated:
    """A value with its uncertainty.

    Attributes:
        err: One standard deviation, in the shape of `value`.
        probe_err: The part of `err`, in quadrature, that is due to the probe image.
        covariance: Of `value.ravel()`.
    """

    value: Any
    err: Any
    probe_err: Any
    covariance: np.ndarray


class UncertainAnalysis(Analysis):
    """Adds the calls that take an observable: a JAX function from `Parameters` to an array."""

    @with_64_bits
    def propagate(self, function: Observable) -> Propagated:
        """The value of `function`, and its covariance by autodiff.

        For example, `fit.propagate(lambda p: p.channel(128, 172).cos2 - p.channel(80, 120).cos2)`.
        """
        value, jacobian = self._linearise(function)
        total, probe = (jacobian @ part @ jacobian.T for part in self._covariance)
        err, probe_err = (standard_error(np.diag(c)).reshape(value.shape) for c in (total, probe))
        return Propagated(value[()], err[()], probe_err[()], total)

    @with_64_bits
    def sensitivity(self, function: Observable, setting: str) -> Any:
        """How the value of `function` would change if the fit assumed another setting.

        `setting` is "omega", "alpha" or "axis" (per degree), "centre_row" or "centre_column" (per
        pixel), or "background". It is changed for the sample's image alone.
        """
        value, jacobian = self._linearise(function)
        change = image_derivative(self._estimate.observations[0], self._estimate.vector, setting)
        answers = [-np.sum(data_derivatives(self._response, row)[0] * change) for row in jacobian]
        return np.reshape(answers, value.shape)[()]

    @with_64_bits
    def influence(self, function: Observable, *, probe: bool = False) -> np.ndarray:
        """The derivative of `function` with respect to each pixel of the image, or the probe's.

        The image's two axes come last. The detector and the regulariser are held fixed.
        """
        if probe and not self._estimate.layout.has_probe_image:
            raise InputError("This fit has no probe image. Leave out probe=True.")
        value, jacobian = self._linearise(function)
        exposure = self._estimate.observations[probe].exposure
        maps = np.array(
            [exposure.image(data_derivatives(self._response, row)[probe]) for row in jacobian]
        )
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
            values.append(np.asarray(function(estimate.parameters), dtype=float))
            failed += not estimate.converged
        issue([f"{failed} of the {replicas} replicas did not converge."] * bool(failed), 4)
        return np.array(values)

    @in_64_bits
    def log_likelihood(self, parameters: Parameters) -> Array:
        """Of all the fit's images, up to a constant. Pure, for a sampler to jit and differentiate.

        It holds no prior. The detector's fields enter to first order about their fitted values.
        """
        total, fitted = 0.0, self.parameters.detector
        for term, templates in self._image_terms:
            mean = term.mean(parameters)
            for name, template in templates.items():
                mean = mean + (parameters.detector[name] - fitted[name]) * template
            total = total - term.likelihood.misfit(mean)
        return total

    @property
    def vector(self) -> np.ndarray:
        """The free parameters as one flat array, for samplers."""
        return self._estimate.vector.copy()

    @property
    def covariance(self) -> np.ndarray:
        """The covariance of `vector`."""
        return self._covariance.total.copy()

    def unravel(self, vector: Array) -> Parameters:
        """The `Parameters` that a flat array stands for. Pure."""
        return self._estimate.layout.unravel(vector, self._estimate.scale)

    @property
    def _known_probe(self) -> KnownProbe | None:
        layout = self._estimate.layout
        if len(layout.probe_orders) == 1:
            return None
        block = self._covariance.total[np.ix_(layout.probe_beta, layout.probe_beta)]
        beta = self.parameters.probe_beta
        return KnownProbe(
            self.basis.radii, layout.probe_orders, beta, block if block.any() else None
        )

    @functools.cached_property
    def _image_terms(self) -> list[tuple[ImageTerm, dict[str, np.ndarray]]]:
        layout, vector, terms = self._estimate.layout, self._estimate.vector, []
        for observation in self._estimate.observations:
            templates = observation.linearise(
                vector, with_probe=False, with_detector=True
            ).templates
            places = observation.detector_fields.values()
            names = [layout.detector_names[place - layout.detector[0]] for place in places]
            terms.append((observation.image_term(vector), dict(zip(names, templates, strict=True))))
        return terms

    def _linearise(self, function: Observable) -> tuple[np.ndarray, np.ndarray]:
        """The value, and the Jacobian of its elements as rows."""

        def twice(vector: Array) -> tuple[Array, Array]:
            value = jnp.asarray(function(self.unravel(vector)), dtype=float)
            return value.ravel(), value

        jacobian, value = jax.jit(jax.jacrev(twice, has_aux=True))(self._estimate.vector)
        return np.asarray(value), np.asarray(jacobian)
