"""How noise in the images reaches the parameters, and what else the images ask for.

At its optimum a fit solves J^T W (data - model) = prior' for its free parameters, with the others
held. Differentiating that equation gives its linear response to the data and to what it held, and
so every error bar. The prior counts as data, which makes an error bar cover what it smoothed away.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from vmijax._data.jacobian import Jacobian
from vmijax._data.measurement import Measurement
from vmijax._inference.covariance import Covariance, add_product
from vmijax._inference.laplace import Laplace, NormalEquations
from vmijax._inference.linear import LinearMethod, pseudo_inverse
from vmijax._inference.problem import Problem, congruence, selection
from vmijax._inference.systematics import Systematics
from vmijax._model.renderer import Cloud
from vmijax._threads import blas_threads_for

OF_THE_PROBE = ("probe_beta", "probe_profile")
_NIL = 1e-10
"""A part of a variance that is left out."""


class Held(NamedTuple):
    """Places of the vector that were found or given beforehand, and their covariance."""

    places: np.ndarray
    covariance: Covariance


class _Image(NamedTuple):
    measurement: Measurement
    cloud: Cloud
    mean: np.ndarray
    weights: np.ndarray
    jacobian: Jacobian

    @property
    def signal(self) -> tuple[Measurement, Cloud, np.ndarray]:
        return self.measurement, self.cloud, self.mean - self.measurement.background

    @property
    def score_variance(self) -> np.ndarray:
        """Of weight x pixel. Only in faint pixels and linear methods is it not the weight."""
        return self.weights**2 * self.variance

    @property
    def variance(self) -> np.ndarray:
        """A place where no ion fell is not known to be empty."""
        each = self.measurement
        least = 0.0 if each.given_variance is not None else each.one_ion * (each.live > 0)
        return np.maximum(each.variance(self.mean), least)


@dataclass(eq=False)
class Posterior:
    """A problem, linearised at its `start`, which is the optimum.

    Attributes:
        held: What the problem held, or the posterior of the stage that fitted it.
        linear: The method, if it was not the gradient fit.
        regular: Whether the prior holds every parameter, so that differences stay precise.
        restraint: The gradient, if bounds or a stricter prior held the vector from this problem's
            optimum. That distance is a part of its error.
        reused: The weights of a lone image and its Fisher matrix over x, from the fit itself.
    """

    problem: Problem
    held: "Held | Posterior | None" = None
    systematics: Systematics = field(default_factory=Systematics)
    linear: LinearMethod | None = None
    regular: bool = False
    restraint: np.ndarray | None = None
    reused: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def stages(self) -> list["Posterior"]:
        return [*self.held.stages, self] if isinstance(self.held, Posterior) else [self]

    def covariance(self) -> Covariance:
        """Of the whole vector, from matrices. For a few results, `covariance_of` is quicker."""
        problem, images, directions = self.problem, self._images, self.problem.directions
        of_probe = [image for image in images if image.measurement.arrangement.isotropic]
        coupling = self._factorise(self._fisher_of(images))
        inverse = self._inverse
        carried = -(directions @ (inverse @ coupling))
        carried[self._held.places, np.arange(len(self._held.places))] = 1.0
        shift = inverse @ self._restraint[:, None]
        moves = inverse @ (self._mode_scores @ directions).T if self.systematics.modes else None
        if self.regular and not self.linear:
            # The sandwich, as a correction that involves only the faint pixels, which lie far out.
            noise = _sandwich(inverse, self._overstated(images))
            np.subtract(inverse, noise, out=noise)
        else:
            noise = self._spread_by(images, problem.precision)
        add_product(noise, shift, shift)
        noise = congruence(directions, noise)
        if of_probe or self._probe_precision.nnz:
            probe = congruence(directions, self._spread_by(of_probe, self._probe_precision))
        else:
            probe = np.zeros(noise.shape)  # which takes no memory until it is written to
        moves = None if moves is None else directions @ moves
        own = Covariance.adding(noise, probe, moves)
        return own.plus(self._held.covariance, carried)

    def covariance_of(self, rows: np.ndarray) -> Covariance:
        """Of rows @ vector, from each one's influence on the pixels."""
        response = self._response(rows)
        spread, shift = (
            self._spread(self._influences(response), response, rows),
            response @ self._restraint,
        )
        return spread._replace(total=spread.total + np.outer(shift, shift))

    def influences(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """d (rows @ vector) / d pixel, as [row, tile, slot] by the name of each image."""
        found, carried = {}, rows.copy()
        for image, influence in self._influences(self._response(rows)):
            found[image.measurement.arrangement.name] = influence
            carried[:, image.jacobian.places] -= image.jacobian.pull_back(influence)
        return found | (self.held.influences(carried) if isinstance(self.held, Posterior) else {})

    def moves(self, rows: np.ndarray, places: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """[row, change]: how rows @ vector answers images in which these places truly differ."""
        along = np.zeros_like(rows)
        for image, influence in self._influences(self._response(rows)):
            along[:, image.jacobian.places] += image.jacobian.pull_back(influence)
        return along[:, places] @ changes

    def efficient_score(
        self, columns: Callable[[Measurement, Cloud], np.ndarray], systematics: bool = True
    ) -> NormalEquations:
        """The equations for further parameters, whose derivatives of each image are `columns`.

        Only what the fit cannot mimic of them counts. The noise of what it held, and the detector's
        `systematics`, add to their variance.
        """
        # These are the largest arrays of a fit, so they are worked on in place.
        patterns = [np.asarray(columns(i.measurement, i.cloud), float) for i in self._images]
        rows = np.zeros((len(patterns[0]), len(self.problem.origin)))
        score, slopes = np.zeros(len(rows)), np.zeros((len(rows),) * 2)
        own = np.zeros(rows.shape[1])
        for image, pattern in zip(self._images, patterns, strict=True):
            residual = image.weights * (image.measurement.data - image.mean)
            score += np.tensordot(pattern, residual, 2)
            own[image.jacobian.places] += image.jacobian.pull_back(residual[None])[0]
            pattern *= (root := np.sqrt(image.weights))
            slopes += (flat := pattern.reshape(len(rows), -1)) @ flat.T
            pattern *= root
            rows[:, image.jacobian.places] += image.jacobian.pull_back(pattern)
        response = self._response(rows)
        steps = response @ self.problem.directions.T
        slopes -= steps @ rows.T
        if self.restraint is not None:  # it leaves a score that the fit can mimic
            score += response @ (
                self.problem.precision @ self.problem.start - own @ self.problem.directions
            )
        influences = list(zip(self._images, patterns, strict=True))
        for image, pattern in influences:
            for column, step in zip(pattern, steps[:, image.jacobian.places], strict=True):
                column -= image.weights * image.jacobian.push(step[None])[0]
        spread = self._spread(influences, response, 0 * rows, systematics)
        weighted = slopes.T @ pseudo_inverse(spread.total)
        return NormalEquations(weighted @ slopes, weighted @ score)

    def efficient_score_at(self, places: np.ndarray) -> NormalEquations:
        """The same for freeing these places of the vector, which may be hundreds."""
        problem, fisher = self.problem, self._fisher_of(self._images)
        self._factorise(fisher)
        cross = self._laplace.whiten((fisher[places] @ problem.directions).T)
        scores = np.vstack([-problem.first.misfit_gradient, self._mode_scores])
        mimicked = scores @ problem.directions
        mimicked[0] = -problem.first.gradient
        scores = scores[:, places] - self._laplace.whiten(mimicked.T).T @ cross
        variance = fisher[np.ix_(places, places)] - cross.T @ cross + scores[1:].T @ scores[1:]
        return NormalEquations(variance, scores[0])

    def restrained(self) -> np.ndarray:
        """How far the bounds and the stricter prior hold the vector from this problem's optimum."""
        directions = self.problem.directions
        return directions @ self._response((directions @ self._restraint)[None])[0]

    def shrinkage(self) -> np.ndarray:
        """How far the regularisers of C have moved the vector: minus a fit to the residuals."""
        gradient, places = (
            np.zeros_like(self.problem.origin),
            self.problem.layout.places("coefficients"),
        )
        gradient[places] = self.problem.first.misfit_gradient[places]
        return self.problem.directions @ self._response(gradient[None])[0]

    @functools.cached_property
    def _images(self) -> list[_Image]:
        problem, point, images = self.problem, self.problem.first, []
        layout, method = problem.layout, self.linear.name if self.linear else "gradient"
        for each, mean in zip(problem.measurements, point.means, strict=True):
            weights = self.reused[0] if self.reused else each.weights(mean, method)
            cloud = each.arrangement.cloud(layout.unravel(point.vector))
            jacobian = each.linearise(layout, point.vector, layout.shapes)
            images.append(_Image(each, cloud, mean, weights, jacobian))
        return images

    @functools.cached_property
    def _held(self) -> Held:
        if not isinstance(earlier := self.held, Posterior):
            return earlier or Held(np.zeros(0, int), Covariance(*np.zeros((2, 0, 0))))
        places = np.append(
            earlier._held.places, earlier.problem.layout.places(*earlier.problem.blocks)
        )
        return Held(places, earlier.covariance().of(selection(places, len(self.problem.origin)).T))

    def _fisher_of(self, images: list[_Image]) -> np.ndarray:
        return self.problem.fisher([i.jacobian for i in images], [i.weights for i in images])

    def _factorise(self, fisher: np.ndarray) -> np.ndarray:
        """Take the curvature from the Fisher matrix, and return its block [x, held]."""
        self._normal = self.problem.reduced(fisher)
        return self.problem.directions.T @ fisher[:, self._held.places]

    @functools.cached_property
    def _normal(self) -> np.ndarray:
        """The Fisher matrix over x."""
        if self.reused:
            return self.reused[1]
        weights = [image.weights for image in self._images]
        return self.problem.reduced(self.problem.fisher(self.problem.first.jacobians, weights))

    @functools.cached_property
    def _laplace(self) -> Laplace:
        curvature = self._normal + self.problem.precision
        del self._normal
        return Laplace(curvature)

    @functools.cached_property
    def _inverse(self) -> np.ndarray:
        """Of the curvature. It takes the place of its factor."""
        if self.linear:
            return self.linear.inverse(self._normal, kept=self.problem.start != 0)
        inverse = self._laplace.covariance()
        del self._laplace
        return inverse

    def _response(self, rows: np.ndarray) -> np.ndarray:
        """How rows @ vector answers the score: [row, x]."""
        rows = rows @ self.problem.directions
        if self.linear or "_inverse" in vars(self):
            return rows @ self._inverse
        return self._laplace.solve(rows.T).T

    def _influences(self, response: np.ndarray) -> Iterator[tuple[_Image, np.ndarray]]:
        steps = response @ self.problem.directions.T
        for image in self._images:
            influence = image.jacobian.push(steps[:, image.jacobian.places])
            influence *= image.weights
            yield image, influence

    def _spread(
        self,
        influences: Iterable[tuple[_Image, np.ndarray]],
        response: np.ndarray,
        rows: np.ndarray,
        systematics: bool = True,
    ) -> Covariance:
        """Of results with these influences on each image, and these direct slopes."""
        faults = self.systematics if systematics else Systematics()
        precisions = self.problem.precision, self._probe_precision
        noise, probe = (response @ (precision @ response.T) for precision in precisions)
        carried, moves = rows.copy(), np.zeros((len(rows), faults.modes))
        for image, influence in influences:
            if np.isin(image.jacobian.places, self._held.places).any():
                carried[:, image.jacobian.places] -= image.jacobian.pull_back(influence)
            moves += faults.moves(*image.signal, influence)
            influence *= np.sqrt(image.variance)
            flat = influence.reshape(len(rows), -1)
            noise += (own := flat @ flat.T)
            probe += own * image.measurement.arrangement.isotropic
        own = Covariance.adding(noise, probe, moves if faults.modes else None)
        return own.plus(self._held.covariance, carried[:, self._held.places])

    @property
    def _restraint(self) -> np.ndarray:
        whole = 0 * self.problem.origin if self.restraint is None else self.restraint
        return whole @ self.problem.directions

    @property
    def _probe_precision(self) -> sparse.csr_array:
        """The prior's part that comes from the probe image."""
        problem = self.problem
        if not problem.layout.has_probe_image or not set(OF_THE_PROBE) & set(problem.blocks):
            return sparse.csr_array(problem.precision.shape)
        reached = abs(problem.directions[problem.layout.places(*OF_THE_PROBE)]).sum(axis=0) > 0
        return sparse.csr_array(
            problem.precision.multiply(reached[:, None]).multiply(reached[None])
        )

    @functools.cached_property
    def _mode_scores(self) -> np.ndarray:
        """[mode, vector]."""
        scores = np.zeros((self.systematics.modes, len(self.problem.origin)))
        for image in self._images:
            own = self.systematics.scores(*image.signal, image.jacobian, image.weights)
            scores[:, image.jacobian.places] += own
        return scores

    def _spread_by(self, images: list[_Image], precision: sparse.csr_array) -> np.ndarray:
        """The covariance of x that the noise of these images and this part of the prior cause."""
        variances = [image.score_variance for image in images]
        return _sandwich(self._inverse, self._normal_at(images, variances) + precision)

    def _overstated(self, images: list[_Image]) -> np.ndarray:
        """By how much the Fisher matrix of these images exceeds the covariance of their score."""
        excesses = ((image.weights - image.score_variance, image.weights) for image in images)
        return self._normal_at(
            images, [each * (each > 1e-9 * weights) for each, weights in excesses]
        )

    def _normal_at(self, images: list[_Image], weights: list[np.ndarray]) -> np.ndarray:
        if not images:
            return np.zeros(self.problem.precision.shape)
        own = [image.jacobian.within(self.problem.adjoint.indices) for image in images]
        return self.problem.reduced(self.problem.fisher(own, weights))


def _sandwich(inverse: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """inverse @ noise @ inverse, through the triangular root of the noise."""
    rows = np.flatnonzero(np.diag(noise) * np.diag(inverse) > 0)
    if not len(rows):
        return np.zeros(inverse.shape)
    noise = congruence(selection(rows, len(noise)).T, noise)
    # In error bars. On its own scale, a row that is only rounding would fit no covariance.
    errors = np.sqrt(np.abs(np.diag(inverse)[rows]))
    noise *= errors
    noise *= errors[:, None]
    with blas_threads_for(len(inverse)):
        root, order, rank, _ = linalg.lapack.dpstrf(noise.T, _NIL, lower=True, overwrite_a=True)
        root[rank:, rank:] = 0.0
        side = inverse[rows[order - 1]]
        side /= errors[order - 1, None]
        half = linalg.blas.dtrmm(1.0, root, side.T, side=1, lower=True, overwrite_b=True)
        del noise, root
        return half @ half.T
