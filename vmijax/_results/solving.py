"""A fit's optimum as a pure function of its pixels and its settings."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vmijax._data.view import View
from vmijax._errors import InputError
from vmijax._fitting.preparation import Preparation
from vmijax._fitting.start import prior_at
from vmijax._inference.estimate import Stage
from vmijax._inference.pure import Changes, PureProblem
from vmijax._inference.strength import LEARNT
from vmijax._model.arrays import Array, in_64_bits, is_traced
from vmijax._model.parameters import Parameters
from vmijax._model.recoil import ByChannel, by_channel
from vmijax._options.settings import check_number
from vmijax._results.densities import Densities


class Solving(Densities):
    @property
    def _preparation(self) -> Preparation | None:
        """The first steps of the fit, if it still has them."""
        return None

    @in_64_bits
    def solve(
        self,
        image: Array | None = None,
        probe: Array | None = None,
        omega: Array | None = None,
        alpha: Array | None = None,
        recoil: Any = None,
        strengths: Mapping[str, Array] | None = None,
    ) -> Parameters:
        """The optimum for other pixels or settings; None keeps the fit's.

        It is pure JAX, and works under `jit`, `vmap` and `grad`. The basis, the pixels that are
        used, the detector, the noise and the learnt prior are the fit's. If it cannot converge, the
        result is NaN.

        Args:
            image, probe: Of the shape of `image.data`. Of several geometries, `image` is the first,
                or a list of them all.
            omega, alpha: The probe's direction in the first image.
            recoil: Degrees, or {(low, high): degrees}.
            strengths: By their names in `strengths`.
        """
        estimate, layout = self._estimate, self._estimate.layout
        if estimate.method != "gradient":
            raise InputError(f"solve needs the gradient method, not {estimate.method}. Use again.")
        images, angles = self._other_images(image, probe), self._other_angles(omega, alpha)
        blur, strengths = (
            self._other_recoil(recoil),
            self._other_strengths({} if strengths is None else strengths),
        )
        vector = jnp.asarray(estimate.vector)
        for stage in estimate.stages:
            problem = self._pure(stage, blur.channels)
            own = [strength for name, strength in strengths.items() if name not in LEARNT]
            changes = Changes(
                tuple(images[index] for index in stage.images),
                angles,
                jnp.asarray(blur.squares) if blur.channels else None,
                self._prior_change(problem, strengths),
                jnp.array(own, dtype=float) if own else None,
            )
            vector = problem.optimum(vector, changes)
        parameters = self.unravel(vector)
        if blur.channels:
            parameters = replace(parameters, recoil_squared=blur.at(layout.basis.radii))
        return (
            parameters if angles is None else replace(parameters, omega=angles[0], alpha=angles[1])
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_pure_problems"}

    def _pure(self, stage: Stage, channels: tuple[tuple[float, float], ...]) -> PureProblem:
        if (stage, channels) not in self._pure_problems:
            estimate = replace(self._estimate, prior=self._learnt)
            options = (
                self._settings if "coefficients" in stage.blocks else self._settings.for_the_probe
            )
            problem = replace(
                estimate.problem(stage), penalty=self._penalty, positivity=options.bound
            )
            with jax.ensure_compile_time_eval():
                self._pure_problems[stage, channels] = PureProblem(problem, channels)
        return self._pure_problems[stage, channels]

    @functools.cached_property
    def _pure_problems(self) -> dict[Any, PureProblem]:
        return {}

    def _other_images(self, image: Any, probe: Any) -> list[Array | None]:
        views = self._estimate.views
        images: list[Any] = [None] * len(views)
        several = isinstance(image, list | tuple) and np.ndim(image[0]) == 2
        for number, each in enumerate(image if several else [image]):
            images[self._image_index(False, number)] = each
        if probe is not None:
            if not self._estimate.layout.has_probe_image:
                raise InputError("This fit has no probe image. Leave out probe.")
            images[-1] = probe
        for each, view in zip(images, views, strict=True):
            if each is not None and np.shape(each) != view.frame.values.shape:
                raise InputError(
                    f"An image has shape {np.shape(each)}, but the fit's has "
                    f"{view.frame.values.shape}. Give the same pixels; for a batch, use jax.vmap."
                )
            if each is not None and not is_traced(each):
                _check_pixels(np.asarray(each, dtype=float), view)
        return [each if each is None else jnp.asarray(each, dtype=float) for each in images]

    def _other_angles(self, omega: Any, alpha: Any) -> tuple[Array, Array] | None:
        if omega is None and alpha is None:
            return None
        probing = self._probed("omega or alpha")
        angles = {"omega": omega, "alpha": alpha}
        omega, alpha = (
            getattr(probing, name) if value is None else _scalar(name, value, -360, 360)
            for name, value in angles.items()
        )
        return omega, alpha

    def _other_recoil(self, recoil: Any) -> ByChannel:
        if recoil is None:
            return ByChannel()
        if self._probed("recoil").recoil or self._settings.fits_recoil or callable(recoil):
            raise InputError("solve can change only a recoil that was given in degrees, or none.")
        estimate = self._estimate
        if np.diag(estimate.held_covariance)[
            np.isin(estimate.held, estimate.layout.places("probe_beta"))
        ].any():
            raise InputError("Recoil blurs a saved probe too. Fit with the probe image itself.")
        return by_channel(recoil)

    def _other_strengths(self, given: Mapping[str, Array]) -> dict[str, Array]:
        """Those of all the regularisers, and of the learnt priors that were given."""
        curves = self._estimate.strengths
        if not isinstance(given, Mapping):
            raise InputError(f"strengths takes values by name, from {', '.join(curves) or 'none'}.")
        for name in given.keys() - curves.keys():
            raise InputError(
                f"The fit has no strength {name!r}; it has {', '.join(curves) or 'none'}."
            )
        own = {name: curve.chosen for name, curve in curves.items() if name not in LEARNT}
        return own | {name: _scalar(name, value, 0, np.inf) for name, value in given.items()}

    def _prior_change(self, problem: PureProblem, strengths: Mapping[str, Array]) -> Array | None:
        """A learnt prior is linear in its strength, on either side of one knot."""
        changes = []
        for name in strengths.keys() & set(LEARNT):
            if self._preparation is None:
                raise InputError(
                    f"A result file cannot vary the strength {name}. Fit the image anew."
                )
            knots, matrices = prior_at(self._preparation, self._estimate.layout, name)
            reduced = (problem.problem.reduced(each.toarray()) for each in matrices)
            low, middle, high = (each[problem.prior_places] for each in reduced)
            for strength, sign in ((strengths[name], 1), (self.strengths[name].chosen, -1)):
                below, above = jnp.minimum(strength, knots[1]), jnp.maximum(strength, knots[1])
                changes.append(sign * below * (middle - low) / knots[1])
                changes.append(sign * above * (high - middle) / (knots[2] - knots[1]))
        return sum(changes) if changes else None

    def _probed(self, setting: str) -> Any:
        if len((probing := self._estimate.layout.probing).orders) == 1:
            raise InputError(f"This fit has uniform detection, and so no {setting}. Use align.")
        return probing


def _check_pixels(image: np.ndarray, view: View) -> None:
    used = image[view.frame.used]
    if not np.isfinite(used).all():
        raise InputError("An image has NaN in pixels that the fit uses. Fill them, or fit anew.")
    if view.noise.likelihood == "poisson" and used.min() < 0:
        raise InputError("The fit is one of counts, but an image has negative pixels. Fit it anew.")


def _scalar(name: str, value: Any, low: float, high: float) -> Array:
    if np.ndim(value):
        raise InputError(f"{name} has shape {np.shape(value)}. Give one number, or use jax.vmap.")
    if not is_traced(value):
        check_number(name, np.asarray(value).item(), low, high)
    return jnp.asarray(value, dtype=float)
