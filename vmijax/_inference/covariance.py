"""How noise in the images reaches the parameters.

A fit is a chain of stages. Each solves J^T W (data - model) = penalty' for some parameters, with
the earlier ones held. Differentiating that equation gives the stage's answer to its own data and
to the earlier parameters, and so the covariance of the whole chain.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from vmijax._inference.estimate import Estimate
from vmijax._inference.linear import landweber_inverse, truncated_inverse
from vmijax._inference.objective import Observation


class Covariance(NamedTuple):
    total: np.ndarray
    probe: np.ndarray
    """The part of `total` that is due to the probe image."""


@dataclass(frozen=True, eq=False)
class Stage:
    places: np.ndarray
    images: tuple[int, ...]
    inverse: np.ndarray
    coupling: np.ndarray
    """The rows of J^T W J at `places`."""


class Response:
    """The stages of an estimate, linearised at its solution."""

    def __init__(self, estimate: Estimate) -> None:
        self.estimate = estimate
        self.weights, normals, self._score_covariances = [], [], []
        for observation in estimate.observations:
            mean = observation.mean(estimate.vector)
            weights = fit_weights(observation, mean, estimate.method)
            jacobian = observation.linearise(estimate.vector, with_probe=True, with_detector=True)
            self.weights.append(weights)
            normals.append(jacobian.normal(weights))
            self._score_covariances.append(
                jacobian.normal(weights**2 * observation.exposure.variance(mean))
            )

        layout = estimate.layout
        probe = np.concatenate([layout.probe_beta, layout.probe_profile])
        chain: list[tuple[np.ndarray, tuple[int, ...]]] = [(layout.coefficients, (0,))]
        if layout.has_probe_image:
            both = np.concatenate([layout.coefficients, probe])
            chain = [(both, (0, 1))] if estimate.joint else [(probe, (1,)), *chain]
        self.stages = []
        for places, images in chain:
            coupling = np.sum([normals[image][places] for image in images], axis=0)
            inverse = self._invert(coupling[:, places], places, linear=images == (0,))
            self.stages.append(Stage(places, images, inverse, coupling))

    def _invert(self, normal: np.ndarray, places: np.ndarray, linear: bool) -> np.ndarray:
        estimate = self.estimate
        method = estimate.method if linear else "gradient"
        if method == "gradient":
            normal = normal + estimate.penalty[places][:, places]
        scale = column_norms(normal)
        outer = np.outer(scale, scale)
        if method == "svd":
            return truncated_inverse(normal / outer, estimate.cutoff) / outer
        if method == "landweber":
            kept = estimate.vector[places] != 0
            return landweber_inverse(normal / outer, kept, estimate.steps) / outer
        return linalg.inv(normal / outer + 1e-11 * np.eye(len(scale)), assume_a="pos") / outer

    def covariance(self) -> Covariance:
        layout = self.estimate.layout
        # The probe image fixes beta', its own profile and detector, and the ellipse.
        of_probe = np.arange(layout.size) >= len(layout.coefficients)
        of_probe[layout.detector] = [
            name.startswith("probe_") or (layout.has_probe_image and name in ("stretch", "shear"))
            for name in layout.detector_names
        ]
        sample, probe = (self._part(image, of_probe == bool(image)) for image in (0, 1))
        return Covariance(sample + probe, probe)

    def _part(self, image: int, owned: np.ndarray) -> np.ndarray:
        """The covariance due to one image, and to the priors on the parameters that it `owned`."""
        estimate = self.estimate
        covariance = np.zeros((estimate.layout.size,) * 2)
        if not owned.any():
            return covariance
        held = estimate.held
        covariance[np.ix_(held, held)] = estimate.held_covariance * np.outer(
            owned[held], owned[held]
        )
        earlier = held
        for stage in self.stages:
            places = stage.places
            carried = -stage.inverse @ stage.coupling[:, earlier]
            cross = carried @ covariance[np.ix_(earlier, earlier)]
            within = cross @ carried.T
            if image in stage.images:
                # Counting the prior as data makes the error bar cover what it smoothed away.
                own = np.outer(owned[places], owned[places])
                prior = estimate.penalty[places][:, places].toarray() * own
                noise = self._score_covariances[image][np.ix_(places, places)] + prior
                within += stage.inverse @ noise @ stage.inverse
            covariance[np.ix_(places, places)] = within
            covariance[np.ix_(places, earlier)], covariance[np.ix_(earlier, places)] = (
                cross,
                cross.T,
            )
            earlier = np.concatenate([earlier, places])
        return covariance

    def shrinkage(self) -> np.ndarray:
        """How far the regularisers of C have moved the parameters: minus a fit to the residuals."""
        vector, observation = self.estimate.vector, self.estimate.observations[0]
        exposure, stage = observation.exposure, self.stages[-1]
        shells = observation.linearise(vector, with_probe=False, with_detector=False).shells
        excess = self.weights[0] * (observation.mean(vector) - exposure.data)
        (score,) = exposure.renderer.pull_back(excess[None], shells)
        shift = np.zeros_like(vector)
        shift[stage.places] = stage.inverse[:, : len(score)] @ score
        return shift

    def directions(self, gradient: np.ndarray) -> list[np.ndarray]:
        """For each image a vector v, such that a result with this gradient has d/d data = W J v."""
        directions = [np.zeros_like(gradient) for _ in self.weights]
        for stage in reversed(self.stages):
            answer = stage.inverse @ gradient[stage.places]
            gradient = gradient - answer @ stage.coupling
            for image in stage.images:
                directions[image][stage.places] = answer
        return directions


def fit_weights(observation: Observation, mean: np.ndarray, method: str) -> np.ndarray:
    """Like pBasex, the linear paths weight all pixels alike, unless a variance was given."""
    exposure = observation.exposure
    if method == "gradient" or observation.is_probe or exposure.view.frame.variance is not None:
        return exposure.likelihood(mean).weights(mean)
    return exposure.live


def column_norms(normal: np.ndarray) -> np.ndarray:
    """The length of each basis image, with a floor for those that no pixel sees."""
    squares = np.diag(normal)
    return np.sqrt(np.where(squares > 0, squares, 1.0))
