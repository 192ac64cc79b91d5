"""How noise in the images reaches the parameters.

A fit is a chain of stages. Each solves J^T W (data - model) = penalty' for some parameters, with
the earlier ones held. Differentiating that equation gives the stage's answer to its own data and
to the earlier parameters, and so the covariance of the whole chain.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from vmijax._data.measurement import Measurement
from vmijax._inference.estimate import OF_THE_PROBE, Estimate, Stage
from vmijax._inference.hidden_modes import pull_back_modes
from vmijax._inference.linear import inverse
from vmijax._inference.objective import add_at
from vmijax._model.efficiency import Efficiency
from vmijax._model.recoil import LARGEST
from vmijax._threads import blas_threads_for


class Covariance(NamedTuple):
    total: np.ndarray
    probe: np.ndarray
    """The part of `total` that is due to the probe image's noise."""
    detector: np.ndarray | None = None
    """[parameter, mode]: times its transpose, the part that is due to the detector."""

    def of(self, jacobian: np.ndarray) -> np.ndarray:
        """[part, result, result] for a Jacobian's rows: the total, the probe's, the detector's."""
        moves = jacobian[:, :0] if self.detector is None else jacobian @ self.detector
        total, probe = (jacobian @ part @ jacobian.T for part in (self.total, self.probe))
        return np.array([total, probe, moves @ moves.T])

    def times(self, factor: float) -> "Covariance":
        moves = None if self.detector is None else np.sqrt(factor) * self.detector
        return Covariance(factor * self.total, factor * self.probe, moves)


class _Linearised(NamedTuple):
    places: np.ndarray
    images: tuple[int, ...]
    inverse: np.ndarray
    coupling: np.ndarray
    """The rows of J^T W J at `places`."""
    earlier: np.ndarray
    carried: np.ndarray
    """How the stage answers the parameters at the places `earlier`."""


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
        self.stages: list[_Linearised] = []
        self._fishers: dict[int, np.ndarray] = {}
        earlier = estimate.held
        for stage in estimate.stages:
            self.stages.append(self._linearised(stage, earlier))
            earlier = np.concatenate([earlier, self.stages[-1].places])

    @property
    def _is_regular(self) -> bool:
        """Whether the default prior holds every parameter, so that differences stay precise."""
        return "adaptive" in self.estimate.strengths

    def _scatter(self, image: int) -> np.ndarray:
        """The variance of each pixel times its weight."""
        variance = self.estimate.measurements[image].variance(self.means[image])
        return self.weights[image] ** 2 * variance

    def _linearised(self, stage: Stage, earlier: np.ndarray) -> _Linearised:
        estimate, places = self.estimate, self.estimate.layout.places(*stage.blocks)
        coupling = np.zeros((estimate.layout.size,) * 2)
        for image in stage.images:
            jacobian, at = self.jacobians[image]
            fisher = jacobian.normal(self.weights[image])
            add_at(coupling, at, fisher)
            if self._is_regular and self.estimate.measurements[image].arrangement.isotropic:
                self._fishers[image] = fisher
        del fisher
        coupling = coupling[places]
        normal = coupling.take(places, axis=1)
        if stage.method == "gradient":
            penalty = estimate.penalty[places][:, places].tocoo()
            np.add.at(normal, penalty.coords, penalty.data)
        kept = estimate.vector[places] != 0
        answer = inverse(normal, stage.method, estimate.cutoff, kept, estimate.steps)
        carried = -answer @ coupling[:, earlier]
        return _Linearised(places, stage.images, answer, coupling, earlier, carried)

    def covariance(self, flashes: bool = False) -> Covariance:
        """With `flashes`, the blur of a camera counts as a fault of the detector."""
        layout = self.estimate.layout
        of_probe = np.zeros(layout.size, bool)
        if layout.has_probe_image:
            of_probe[[*layout.detector_places(layout.arrangements[-1]).values()]] = True
        # Without a probe image, a beta' that is fitted comes from the sample's images.
        if layout.has_probe_image or np.isin(layout.places("probe_beta"), self.estimate.held).all():
            of_probe[layout.places(*OF_THE_PROBE)] = True
        total, probe = self._part(False, np.ones_like(of_probe)), self._part(True, of_probe)
        estimate = self.estimate
        faults = [] if estimate.efficiency is None else [self.moves(estimate.efficiency)]
        if flashes and any(view.noise.spot for view in estimate.views):
            faults.append(self._answer(self._blur))
        if not faults:
            return Covariance(total, probe)
        moves = np.hstack(faults)
        total += moves @ moves.T
        return Covariance(total, probe, moves)

    def moves(self, efficiency: Efficiency) -> np.ndarray:
        """How far each hidden mode, which all the images share, moves each parameter."""

        def pull(image: int) -> np.ndarray:
            measurement, jacobian = self.estimate.measurements[image], self.jacobians[image][0]
            weighted = self.weights[image] * (self.means[image] - measurement.background)
            return pull_back_modes(efficiency, measurement, jacobian, weighted)

        return self._answer(pull)

    def _blur(self, image: int) -> np.ndarray:
        """The pull of the flashes, which smear directions as a recoil of spot / r would."""
        estimate, measurement = self.estimate, self.estimate.measurements[image]
        radii = np.maximum(estimate.layout.basis.radii, 1e-9)
        smear = np.minimum(np.degrees(measurement.view.noise.spot / radii), LARGEST) ** 2
        cloud = measurement.arrangement.cloud(estimate.parameters)
        cloud = cloud._replace(recoil=smear if cloud.recoil is None else smear + cloud.recoil)
        change = measurement.mean(cloud) - self.means[image]
        return self.jacobians[image][0].pull_back((self.weights[image] * change)[None])

    def _answer(self, pull: Callable[[int], np.ndarray]) -> np.ndarray:
        """[parameter, change] for a few changes of the data, given J^T W change of each image."""
        pulls = [pull(image).T for image in range(len(self.jacobians))]
        moves = np.zeros((self.estimate.layout.size, pulls[0].shape[1]))
        for stage in self.stages:
            score = np.zeros_like(moves)
            for image in stage.images:
                score[self.jacobians[image][1]] += pulls[image]
            own = stage.inverse @ score[stage.places]
            moves[stage.places] = own + stage.carried @ moves[stage.earlier]
        return moves

    def _part(self, isotropic: bool, owned: np.ndarray) -> np.ndarray:
        """The covariance due to the priors on what is `owned`, and to all or `isotropic` images."""
        estimate = self.estimate
        covariance = np.zeros((estimate.layout.size,) * 2)
        if not owned.any():
            return covariance
        held, mine = estimate.held, owned[estimate.held]
        covariance[np.ix_(held, held)] = estimate.held_covariance * np.outer(mine, mine)
        for stage in self.stages:
            places, earlier = stage.places, stage.earlier
            cross = stage.carried @ covariance[np.ix_(earlier, earlier)]
            within = cross @ stage.carried.T
            arrangements = estimate.layout.arrangements
            images = [i for i in stage.images if arrangements[i].isotropic or not isotropic]
            if images and self._is_regular and not isotropic:
                # The weights are the inverse variances but in faint pixels, which lie far out.
                within += stage.inverse
                within -= _sandwich(stage.inverse, self._overstated(images), places)
            elif images:
                within += _sandwich(stage.inverse, self._noise(images, owned), places)
            add_at(covariance, places, within)
            covariance[np.ix_(places, earlier)] = cross
            covariance[np.ix_(earlier, places)] = cross.T
        return covariance

    def _noise(self, images: list[int], owned: np.ndarray) -> np.ndarray:
        """The covariance of these images' score."""
        # Counting the prior as data makes the error bar cover what it smoothed away.
        noise = self.estimate.penalty.multiply(owned[:, None]).multiply(owned[None, :]).toarray()
        for image in images:
            jacobian, at = self.jacobians[image]
            if (fisher := self._fishers.pop(image, None)) is None:
                add_at(noise, at, jacobian.normal(self._scatter(image)))
            else:
                add_at(noise, at, fisher)
                noise -= self._overstated([image])
        return noise

    def _overstated(self, images: list[int]) -> np.ndarray:
        """By how much the Fisher matrix of these images exceeds the covariance of their score."""
        excess = np.zeros((self.estimate.layout.size,) * 2)
        for image in images:
            (jacobian, at), weights = self.jacobians[image], self.weights[image]
            lack = weights - self._scatter(image)
            add_at(excess, at, jacobian.normal(lack * (lack > 1e-9 * weights)))
        return excess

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


def _sandwich(answer: np.ndarray, noise: np.ndarray, places: np.ndarray) -> np.ndarray:
    """answer @ noise[places, places] @ answer, through the triangular root of the noise."""
    # A row that is only rounding would be scaled up below, into one that fits no covariance.
    rows = np.flatnonzero(np.diag(noise)[places] * np.diag(answer) > 1e-20)
    if not len(rows):
        return np.zeros_like(answer)
    noise = noise[places[rows]].take(places[rows], axis=1)
    size = np.sqrt(np.diag(noise))
    noise /= size
    noise /= size[:, None]
    with blas_threads_for(len(places)):
        root, order, rank, _ = linalg.lapack.dpstrf(noise.T, lower=True, overwrite_a=True)
        root[rank:, rank:] = 0.0
        side = answer[rows[order - 1]]
        side *= size[order - 1, None]
        half = linalg.blas.dtrmm(1.0, root, side.T, side=1, lower=True, overwrite_b=True)
        return half @ half.T


def fit_weights(measurement: Measurement, mean: np.ndarray, method: str) -> np.ndarray:
    """Like pBasex, the linear paths weight all pixels alike, unless a variance was given."""
    given = measurement.view.frame.variance is not None
    if method == "gradient" or measurement.arrangement.isotropic or given:
        return measurement.likelihood(mean).weights(mean)
    return measurement.live
