"""A fit's objective and its optimum as pure JAX functions, of its pixels and settings too.

The steps are the engine's own, on JAX arrays. They start from the fit's curvature, which is taken
afresh only if they are slow. Derivatives come from the equation of the optimum, not from the steps.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vmijax._data.likelihood import Likelihood
from vmijax._data.measurement import Measurement
from vmijax._inference.constraints import Inequalities
from vmijax._inference.newton import NewtonStep, interior_step, solver
from vmijax._inference.optimise import well_within
from vmijax._inference.problem import Problem
from vmijax._model.annuli import POWERS
from vmijax._model.arrays import Array
from vmijax._model.recoil import ByChannel, Window
from vmijax._model.renderer import Renderer

_TOLERANCE = 0.02
_STEPS_A_ROUND, _MOST_STEPS = 25, 300
_SHORTEST = 1e-6
"""Of a step. If the objective does not fall even then, the curvature is to blame."""


class Changes(NamedTuple):
    """What differs from the fit. None keeps the fit's.

    Attributes:
        images: One for each of its measurements.
        angles: omega and alpha of the first.
        recoil: The squared angle in each of `PureProblem.recoil_channels`.
        prior: What is added to its precision, as the values at `PureProblem.prior_places`.
        strengths: Of its penalty.
    """

    images: tuple[Array | None, ...]
    angles: tuple[Array, Array] | None = None
    recoil: Array | None = None
    prior: Array | None = None
    strengths: Array | None = None


class _State(NamedTuple):
    x: Array
    multipliers: Array
    gain: Array
    count: Array


class PureProblem:
    """A `Problem` that starts at its optimum, and whose directions select places of the vector."""

    def __init__(self, problem: Problem, recoil_channels: tuple[Window, ...] = ()) -> None:
        self.problem, self.recoil_channels = problem, recoil_channels
        self.prior_places = problem.precision.nonzero()
        self._places = problem.directions.tocsc().indices
        self._inequalities = Inequalities.of(problem)
        self._fisher = problem.first.misfit_curvature()
        # The optimum itself lies too near its bounds for other pixels to move it quickly.
        bounded = self._inequalities.bounds
        self._start = well_within(problem, self._fisher) if bounded else (problem.start, np.ones(0))
        self.optimum = jax.jit(self._optimum)

    def _optimum(self, origin: Array, changes: Changes) -> Array:
        """The vector, from one that has what is held. It is NaN if the steps do not converge."""
        held = jax.lax.stop_gradient((origin, changes))
        # One member of a batch at a time stays in the cache, and takes only its own steps.
        x, multipliers, gain, _ = jax.custom_batching.sequential_vmap(self._minimum)(*held)
        weights = multipliers / self._inequalities.slack(x)
        precondition = solver(self._inequalities.added_to(self._curvature(x, *held), weights))

        def gradient(point: Array) -> Array:
            # Each bound pushes back as it is neared, in proportion to its multiplier.
            force = multipliers - weights * self._inequalities.rows(point - x)
            slope = jax.grad(self._objective, 2)(origin, changes, point)
            return slope - self._inequalities.pull_back(force, len(x))

        def invert(hessian: Any, values: Array) -> Array:
            def by_cg(matrix: Any, right: Array) -> Array:
                return jax.scipy.sparse.linalg.cg(matrix, right, M=precondition, tol=1e-9)[0]

            return jax.lax.custom_linear_solve(hessian, values, by_cg, symmetric=True)

        root = jax.lax.custom_root(gradient, x, lambda _, x: x, invert)
        return self._vector(origin, root * jnp.where(gain < _TOLERANCE, 1.0, jnp.nan))

    def _minimum(self, origin: Array, changes: Changes) -> _State:
        inequalities = self._inequalities
        objective = functools.partial(self._objective, origin, changes)

        def steps(state: _State, curvature: Array) -> _State:
            def step(state: _State) -> _State:
                x, multipliers = state.x, state.multipliers
                value, gradient = jax.value_and_grad(objective)(x)
                if inequalities.bounds:
                    here = x, gradient, inequalities.slack(x), multipliers
                    newton = interior_step(curvature, inequalities, *here, _TOLERANCE)
                else:
                    free = -solver(curvature)(gradient)
                    newton = NewtonStep(free, -gradient @ free / 2, multipliers)

                def rises(length: Array) -> Array:
                    most = value + length * newton.share * newton.gap
                    return ~(objective(x + length * newton.step) <= most) & (length > _SHORTEST)

                length = jax.lax.while_loop(rises, lambda length: 0.4 * length, jnp.ones(()))
                multipliers += length * (newton.multipliers - multipliers)
                return _State(x + length * newton.step, multipliers, newton.gain, state.count + 1)

            last = state.count + _STEPS_A_ROUND
            return jax.lax.while_loop(
                lambda s: (s.gain > _TOLERANCE) & (s.count < last), step, state
            )

        def one_round(carried: tuple[_State, Array]) -> tuple[_State, Array]:
            state, curvature = carried
            afresh = functools.partial(self._curvature, state.x, origin, changes, True)
            curvature = jax.lax.cond(state.count > 0, afresh, lambda: curvature)
            return steps(state, curvature), curvature

        def unfinished(carried: tuple[_State, Array]) -> Array:
            return (carried[0].gain > _TOLERANCE) & (carried[0].count < _MOST_STEPS)

        x, multipliers = self._start
        state = _State(jnp.asarray(x), jnp.asarray(multipliers), jnp.array(np.inf), jnp.array(0))
        return jax.lax.while_loop(
            unfinished, one_round, (state, self._curvature(state.x, origin, changes))
        )[0]

    def _vector(self, origin: Array, x: Array) -> Array:
        return jnp.asarray(origin).at[self._places].set(x)

    def _objective(self, origin: Array, changes: Changes, x: Array) -> Array:
        total = self._prior(origin, changes, x)
        for renderer, likelihood, cubics, each in self._images(origin, changes):
            signal = renderer.gain * renderer.annuli.evaluate(cubics(x))
            total += likelihood.misfit(signal + each.background)
        return total

    def _prior(self, origin: Array, changes: Changes, x: Array) -> Array:
        (rows, columns), penalty = self.prior_places, self.problem.penalty
        total = self._precision(changes) @ (x[rows] * x[columns]) / 2
        if penalty is None:
            return total
        strengths = penalty.strengths if changes.strengths is None else changes.strengths
        return total + replace(penalty, strengths=strengths)(self._vector(origin, x))

    def _precision(self, changes: Changes) -> Array:
        values = jnp.asarray(self.problem.precision.toarray()[self.prior_places])
        return values if changes.prior is None else values + changes.prior

    def _curvature(self, x: Array, origin: Array, changes: Changes, afresh: bool = False) -> Array:
        """That of Gauss and Newton."""
        if self.problem.penalty is None:
            total = (
                jnp.zeros(self._fisher.shape).at[self.prior_places].set(self._precision(changes))
            )
        else:
            values, vectors = jnp.linalg.eigh(jax.hessian(self._prior, 2)(origin, changes, x))
            total = vectors * jnp.maximum(values, 0.0)[None] @ vectors.T
        if not afresh:
            return total + self._fisher
        for renderer, likelihood, cubics, each in self._images(origin, changes):
            annuli, design = renderer.annuli, jax.jacfwd(cubics)(x)
            mean = renderer.gain * annuli.evaluate(cubics(x)) + each.background
            powers = jnp.asarray(annuli.offset)[:, None] ** np.arange(POWERS)[None, :, None]
            terms = powers[:, :, None] * jnp.asarray(annuli.waves)[:, None]
            terms = terms.reshape(len(terms), -1, terms.shape[-1])
            by_tile = terms * (likelihood.curvature(mean) * renderer.gain**2)[:, None] @ terms.mT
            gram = jax.ops.segment_sum(by_tile, annuli.annulus, annuli.count)
            design = design.reshape(annuli.count, -1, len(x))
            total += jnp.tensordot(design, gram @ design, ((0, 1), (0, 1)))
        return total

    def _images(
        self, origin: Array, changes: Changes
    ) -> list[tuple[Renderer, Likelihood, Any, Measurement]]:
        """Each with the function from x to its cubics."""
        problem, layout, found = self.problem, self.problem.layout, []

        def cubics(each: Measurement, renderer: Renderer, x: Array) -> Array:
            cloud = each.arrangement.cloud(layout.unravel(self._vector(origin, x)))
            if changes.recoil is not None:
                recoil = ByChannel(self.recoil_channels, changes.recoil)
                cloud = cloud._replace(recoil=recoil.at(layout.basis.radii))
            return renderer.cubics(cloud)

        images = zip(problem.measurements, problem.likelihoods, changes.images, strict=True)
        for each, likelihood, image in images:
            renderer = each.renderer
            if changes.angles is not None and each.arrangement == layout.arrangements[0]:
                renderer = each.turned(*changes.angles)
            if image is not None:
                pixels = image.ravel()[np.maximum(each.annuli.pixel, 0)]
                likelihood = replace(likelihood, data=jnp.where(each.live > 0, pixels, 0.0))
            found.append((renderer, likelihood, functools.partial(cubics, each, renderer), each))
        return found
