"""How noise in the images reaches the parameters.

A fit is a chain of stages. Each solves J^T W (data - model) = penalty' for some parameters, with
the earlier ones held. Differentiating that equation gives the stage's answer to its own data and
to the earlier parameters, and so the covariance of the whole chain.
"""

import functools
from typing import NamedTuple

import numpy as np

from vmijax._data.measurement import Measurement
from vmijax._inference.estimate import OF_THE_PROBE, Estimate, Stage
from vmijax._inference.linear import inverse
from vmijax._inference.objective import add_at


class Covariance(NamedTuple):
    total: np.ndarray
    probe: np.ndarray
    """The part of `total` that is due to the probe image."""


class _Linearised(NamedTuple):
    places: np.ndarray
    images: tuple[int, ...]
    inverse: np.ndarray
    coupling: np.ndarray
    """The rows of J^T W J at `places`."""


class Response:
    """The stages of an estimate, linearised at its solution."""

    def __init__(self, estimate: Estimate) -> None:
        self.estimate = estimate
        layout, measurements = estimate.layout, estimate.measurements
        self.means = [estimate.mean(each) for each in measurements]
        self.weights = [
            fit_weights(each, mean, estimate.method)
            for each, mean in zip(measurements, self.means, strict=True)
        ]
        self.jacobians = [m.linearise(layout, estimate.vector, layout.shapes) for m in measurements]
        self.stages = [self._linearised(stage) for stage in estimate.stages]

    def _normal(self, weights: dict[int, np.ndarray]) -> np.ndarray:
        """The sum of J^T diag(weights) J over some of the images."""
        total = np.zeros((self.estimate.layout.size,) * 2)
        for image, values in weights.items():
            jacobian, places = self.jacobians[image]
            add_at(total, places, jacobian.normal(values))
        return total

    def _linearised(self, stage: Stage) -> _Linearised:
        estimate, places = self.estimate, self.estimate.layout.places(*stage.blocks)
        coupling = self._normal({image: self.weights[image] for image in stage.images})[places]
        normal = coupling.take(places, axis=1)
        if stage.method == "gradient":
            normal += estimate.penalty[places][:, places]
        kept = estimate.vector[places] != 0
        answer = inverse(normal, stage.method, estimate.cutoff, kept, estimate.steps)
        return _Linearised(places, stage.images, answer, coupling)

    def covariance(self) -> Covariance:
        layout = self.estimate.layout
        of_probe = np.zeros(layout.size, bool)
        if layout.has_probe_image:
            of_probe[[*layout.detector_places(layout.arrangements[-1]).values()]] = True
        # Without a probe image, a beta' that is fitted comes from the sample's images.
        if layout.has_probe_image or np.isin(layout.places("probe_beta"), self.estimate.held).all():
            of_probe[layout.places(*OF_THE_PROBE)] = True
        sample, probe = self._part(False, ~of_probe), self._part(True, of_probe)
        return Covariance(sample + probe, probe)

    def _part(self, isotropic: bool, owned: np.ndarray) -> np.ndarray:
        """The covariance due to one kind of image, and to the priors on what they `owned`."""
        estimate = self.estimate
        covariance = np.zeros((estimate.layout.size,) * 2)
        if not owned.any():
            return covariance
        earlier, mine = estimate.held, owned[estimate.held]
        covariance[np.ix_(earlier, earlier)] = estimate.held_covariance * np.outer(mine, mine)
        for stage in self.stages:
            places = stage.places
            carried = -stage.inverse @ stage.coupling[:, earlier]
            cross = carried @ covariance[np.ix_(earlier, earlier)]
            within = cross @ carried.T
            if scatter := {
                image: self.weights[image] ** 2 * measurement.variance(self.means[image])
                for image, measurement in enumerate(estimate.measurements)
                if image in stage.images and measurement.arrangement.isotropic == isotropic
            }:
                # Counting the prior as data makes the error bar cover what it smoothed away.
                prior = estimate.penalty.multiply(owned[:, None]).multiply(owned[None, :])
                noise = (self._normal(scatter) + prior)[places].take(places, axis=1)
                within += stage.inverse @ noise @ stage.inverse
            add_at(covariance, places, within)
            covariance[np.ix_(places, earlier)] = cross
            covariance[np.ix_(earlier, places)] = cross.T
            earlier = np.concatenate([earlier, places])
        return covariance

    def shrinkage(self) -> np.ndarray:
        """How far the regularisers of C have moved the parameters: minus a fit to the residuals."""
        stage, layout = self.stages[-1], self.estimate.layout
        score, shift = np.zeros((2, layout.size))
        for image in stage.images:
            jacobian, places = self.jacobians[image]
            excess = self.means[image] - self.estimate.measurements[image].data
            score[places] += jacobian.pull_back((self.weights[image] * excess)[None])[0]
        size = len(layout.places("coefficients"))
        shift[stage.places] = stage.inverse[:, :size] @ score[:size]
        return shift

    def influences(self, gradient: np.ndarray) -> list[np.ndarray]:
        """d result / d pixel, in tiles, for each image, given d result / d parameters."""
        influences = {}
        for stage in reversed(self.stages):
            direction = np.zeros_like(gradient)
            direction[stage.places] = stage.inverse @ gradient[stage.places]
            gradient = gradient - direction[stage.places] @ stage.coupling
            for image in stage.images:
                influences[image] = self.weights[image] * self._change(image, direction)
        return [influences[image] for image in range(len(self.weights))]

    def _change(self, image: int, direction: np.ndarray) -> np.ndarray:
        """J direction. The image is bilinear in C and beta', so a difference is all but exact."""
        estimate, measurement = self.estimate, self.estimate.measurements[image]
        step = 1e-3 / max(np.max(np.abs(direction) / self._sizes), 1e-300)
        ends = (estimate.layout.unravel(estimate.vector + s * direction) for s in (step, -step))
        after, before = (measurement.mean(measurement.arrangement.cloud(end)) for end in ends)
        return (after - before) / (2 * step)

    @functools.cached_property
    def _sizes(self) -> np.ndarray:
        """The typical size of each parameter."""
        layout, sizes = self.estimate.layout, np.ones(self.estimate.layout.size)
        for at in map(layout.places, ("coefficients", "probe_profile")):
            sizes[at] = np.abs(self.estimate.vector[at]).max(initial=1e-300)
        return sizes


def fit_weights(measurement: Measurement, mean: np.ndarray, method: str) -> np.ndarray:
    """Like pBasex, the linear paths weight all pixels alike, unless a variance was given."""
    given = measurement.view.frame.variance is not None
    if method == "gradient" or measurement.arrangement.isotropic or given:
        return measurement.likelihood(mean).weights(mean)
    return measurement.live
