"""A fit's likelihood, prior and posterior, as pure functions for a sampler."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from vmijax._data.likelihood import Likelihood, Poisson
from vmijax._data.measurement import Measurement
from vmijax._errors import InputError
from vmijax._inference.linear import pseudo_inverse
from vmijax._inference.mallows import names_of
from vmijax._inference.penalty import Penalty
from vmijax._model.arrays import Array, in_64_bits, is_traced, with_64_bits
from vmijax._model.parameters import Parameters
from vmijax._model.terms import TERM_OF
from vmijax._options.regularisers import is_adaptive
from vmijax._parametric.target import Target, whitening
from vmijax._results.analysis import Analysis

_Image = tuple[Measurement, Likelihood, dict[str, np.ndarray]]
"""With its derivatives along the detector's fields."""


class Densities(Analysis):
    @in_64_bits
    def log_likelihood(self, parameters: Parameters) -> Array:
        """Of all the fit's images, up to a constant. Pure, for a sampler to jit and differentiate.

        It holds no prior. The detector's fields enter to first order about their fitted values.
        """
        return self._log_likelihood(parameters, self._likelihoods)

    @in_64_bits
    def log_prior(self, parameters: Parameters) -> Array:
        """With `log_likelihood`, what the fit maximised within its bounds. Pure.

        It holds the regularisers, and what is known of a probe that was fitted beforehand.
        """
        self._probed_as(parameters)
        return self._log_prior(self._estimate.layout.ravel(parameters))

    @property
    @with_64_bits
    def posterior(self) -> Target:
        """For a sampler, such as blackjax's or NumPyro's NUTS.

        It has no bound on g, and so the misfit goes on as a parabola below half the fitted mean.
        """
        estimate, smooth = self._estimate, []
        for each, _, slopes in self._likelihoods:
            likelihood = each.likelihood(mean := estimate.mean(each))
            if isinstance(likelihood, Poisson):
                likelihood = replace(likelihood, floor=np.maximum(likelihood.floor, mean / 2))
            smooth.append((each, likelihood, slopes))

        def log_density(vector: Array) -> Array:
            return self._log_likelihood(self.unravel(vector), smooth) + self._log_prior(vector)

        curvature = self._gaussian_prior[0].toarray()
        if self._penalty is not None:
            curvature += self._penalty.curvature(estimate.vector)
        return Target(estimate.vector, whitening(estimate, curvature), self.unravel, log_density)

    def _log_prior(self, vector: Array) -> Array:
        precision, mean = self._gaussian_prior
        offset, penalty = jnp.asarray(vector) - mean, self._penalty
        total = precision.data @ (offset[precision.row] * offset[precision.col]) / 2
        return -total - (0.0 if penalty is None else penalty(vector))

    @functools.cached_property
    def _gaussian_prior(self) -> tuple[sparse.coo_array, np.ndarray]:
        """Its precision and its mean, over the vector."""
        estimate, layout = self._estimate, self._estimate.layout
        precision, mean = self._learnt.toarray(), np.zeros(layout.size)
        known = np.isin(estimate.held, layout.places("probe_beta"))
        if (places := estimate.held[known]).size and estimate.held_covariance[known].any():
            inverse = pseudo_inverse(estimate.held_covariance[np.ix_(known, known)])
            precision[np.ix_(places, places)], mean[places] = inverse, estimate.vector[places]
        for arrangement in layout.arrangements:
            for name, place in layout.detector_places(arrangement).items():
                precision[place, place] += bool(TERM_OF[name].prior)
        return sparse.coo_array(precision), mean

    @property
    def _learnt(self) -> sparse.csr_array:
        if not self._estimate.prior.shape[0]:
            raise InputError("This result's file is too old to hold its prior. Fit the image anew.")
        return self._estimate.prior

    @functools.cached_property
    def _penalty(self) -> Penalty | None:
        """The regularisers but the adaptive one."""
        estimate, terms = self._estimate, [t for t in self._settings.terms if not is_adaptive(t)]
        strengths = np.array([estimate.strengths[name].chosen for name in names_of(terms)])
        functions = tuple(term.function for term in terms)
        return Penalty(estimate.layout, estimate.scale, strengths, functions) if terms else None

    def _log_likelihood(self, parameters: Parameters, images: list[_Image]) -> Array:
        total, fitted = 0.0, self.parameters.detector
        first = self._probed_as(parameters)
        for index, (own, likelihood, slopes) in enumerate(images):
            measurement = own if index else first
            mean = measurement.mean(measurement.arrangement.cloud(parameters))
            for name, slope in slopes.items():
                mean = mean + (parameters.detector[name] - fitted[name]) * slope
            total = total - likelihood.misfit(mean)
        return total

    @functools.cached_property
    def _likelihoods(self) -> list[_Image]:
        estimate, found, bounded = self._estimate, [], self._settings.bound != "none"
        for each in estimate.measurements:
            names = tuple(estimate.layout.detector_places(each.arrangement))
            slopes = each.detector_slopes(names, each.arrangement.cloud(estimate.parameters))
            named = dict(zip(map(each.arrangement.detector_name, names), slopes, strict=True))
            found.append((each, each.likelihood(estimate.mean(each), bounded), named))
        return found

    def _probed_as(self, parameters: Parameters) -> Measurement:
        """The first image's model, with the probe at these parameters' angles."""
        if not isinstance(parameters, Parameters):
            raise InputError("This takes Parameters. Make them from a vector with fit.unravel.")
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
