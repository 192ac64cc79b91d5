"""Minus the log-posterior of one or two images, as a pure function of the flat parameters."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import numpy as np

from vmijax._data.likelihood import Likelihood
from vmijax._data.measurement import Exposure
from vmijax._model.arrays import Array, namespace
from vmijax._model.parameters import Layout, Parameters
from vmijax._model.renderer import Renderer


@dataclass(frozen=True, eq=False)
class Observation:
    """An exposure's place in a fit: the sample's image, or the probe's."""

    exposure: Exposure
    layout: Layout
    is_probe: bool = False

    def factors(self, parameters: Parameters) -> tuple[Array, Array]:
        return _factors(parameters, self.is_probe)

    def mean(self, vector: np.ndarray) -> np.ndarray:
        signal = self.exposure.renderer.signal(*self.factors(self.layout.unravel(vector)))
        return signal + self.exposure.background

    def image_term(self, vector: np.ndarray) -> "ImageTerm":
        """This image's part of the objective, with any Gaussian variances taken at `vector`."""
        exposure = self.exposure
        likelihood = exposure.likelihood(self.mean(vector))
        return ImageTerm(exposure.renderer, exposure.background, likelihood, self.is_probe)

    @property
    def detector_fields(self) -> dict[str, int]:
        """The fitted fields of the detector that move this image, and their places."""
        names, prefix = self.layout.detector_names, "probe_" * self.is_probe
        own = {name: prefix + name for name in ("row", "column", "axis", "background")}
        own |= {"stretch": "stretch", "shear": "shear"}
        return {f: self.layout.detector[names.index(n)] for f, n in own.items() if n in names}

    def linearise(self, vector: np.ndarray, with_probe: bool, with_detector: bool) -> "Jacobian":
        factors = self.factors(self.layout.unravel(vector))
        fields = self.detector_fields if with_detector else {}
        places = [self.layout.probe_profile if self.is_probe else self.layout.coefficients]
        places += [self.layout.probe_beta] * with_probe + [np.array([*fields.values()], dtype=int)]
        return Jacobian(
            self.exposure,
            self.exposure.renderer.shell_derivatives(*factors, with_probe),
            self.exposure.templates(tuple(fields), *factors),
            np.concatenate(places),
            self.layout.size,
        )


@dataclass(frozen=True, eq=False)
class Jacobian:
    """The derivative J of an image with respect to the parameters at `places`."""

    exposure: Exposure
    shells: np.ndarray
    templates: np.ndarray
    places: np.ndarray
    size: int

    def normal(self, weights: np.ndarray) -> np.ndarray:
        """J^T diag(weights) J, over the whole vector."""
        whole = np.zeros((self.size, self.size))
        part = self.exposure.normal_matrix(weights, self.shells, self.templates)
        whole[np.ix_(self.places, self.places)] = part
        return whole


def _factors(parameters: Parameters, is_probe: bool) -> tuple[Array, Array]:
    """The probe's image is an isotropic sample seen through the same detection function."""
    coefficients = parameters.probe_profile[:, None] if is_probe else parameters.coefficients
    return coefficients, parameters.probe_beta


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ImageTerm:
    renderer: Renderer
    background: Array
    likelihood: Likelihood
    is_probe: bool = field(metadata={"static": True})

    def mean(self, parameters: Parameters) -> Array:
        return self.renderer.signal(*_factors(parameters, self.is_probe)) + self.background


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Penalty:
    """A quadratic form, plus any regularisers times their strengths."""

    layout: Layout
    precision: Array
    scale: Array
    strengths: Array = field(default_factory=lambda: np.zeros(0))
    functions: tuple[Callable[[Parameters], Array], ...] = field(
        default=(), metadata={"static": True}
    )

    def __call__(self, vector: Array) -> Array:
        return 0.5 * vector @ self.precision @ vector + self.regularisers(vector)

    def regularisers(self, vector: Array) -> Array:
        parameters = self.layout.unravel(vector, self.scale)
        values = (self.strengths[i] * f(parameters) for i, f in enumerate(self.functions))
        return sum(values, namespace(vector).zeros(()))

    def curvature(self, vector: np.ndarray) -> np.ndarray:
        """The Hessian, with any negative curvature of the regularisers left out."""
        if not self.functions:
            return np.asarray(self.precision)
        hessian = np.array(_regulariser_hessian(self, vector))
        try:
            np.linalg.cholesky(hessian + (1e-9 * hessian.max() + 1e-300) * np.eye(len(vector)))
        except np.linalg.LinAlgError:
            values, vectors = np.linalg.eigh(hessian)
            hessian = (vectors * np.maximum(values, 0.0)) @ vectors.T
        return self.precision + hessian


@jax.jit
def _regulariser_hessian(penalty: Penalty, vector: Array) -> Array:
    return jax.hessian(penalty.regularisers)(vector)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Objective:
    """A pytree, so that its arrays are arguments of a compiled program and not constants in it."""

    images: tuple[ImageTerm, ...]
    penalty: Penalty

    def __call__(self, vector: Array) -> Array:
        parameters = self.penalty.layout.unravel(vector)
        misfit = sum(image.likelihood.misfit(image.mean(parameters)) for image in self.images)
        return misfit + self.penalty(vector)
