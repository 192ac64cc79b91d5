"""Error bars and derivatives for any JAX function of a fit's parameters."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special
from tqdm import tqdm

from vmijax._data.probe import KnownProbe
from vmijax._display import short_repr
from vmijax._errors import InputError
from vmijax._fitting.bootstrap import refits
from vmijax._inference.interval import profile_limits
from vmijax._inference.posterior import Posterior
from vmijax._inference.sensitivity import image_derivative
from vmijax._model.arrays import Array, with_64_bits
from vmijax._model.parameters import Parameters
from vmijax._options.own_code import Missing
from vmijax._options.settings import check_number
from vmijax._results.analysis import issue
from vmijax._results.channel import error_budget, standard_error
from vmijax._results.solving import Solving

Observable = Callable[[Parameters], Array]

_NARROW = (
    "The interval is under half as wide as the error bar says. The basis allows only some angular "
    "shapes, so its ends are not the data's alone. Quote the error bar, or raise l_max."
)


@dataclass(frozen=True, eq=False)
class Propagated:
    """A value with its uncertainty.

    Attributes:
        err: One standard deviation, in the shape of `value`.
        probe_err: The part of `err`, in quadrature, that is due to the probe image.
        covariance: Of `value.ravel()`, or of its leaves one after the other.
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
        errors = self.err, self.probe_err, self.detector_err
        return {
            source: jax.tree.map(lambda *parts, s=source: error_budget(*parts)[s], *errors)
            for source in ("counting", "probe", "detector")
        }


class UncertainAnalysis(Solving):
    """Adds the calls that take an observable: a JAX function from `Parameters` to any pytree."""

    @with_64_bits
    def propagate(self, function: Observable) -> Propagated:
        """The value of `function`, and its covariance by autodiff.

        For example, `fit.propagate(lambda p: p.channel(128, 172).cos2 - p.channel(80, 120).cos2)`.
        """
        flat, unflatten = self._flattened(function)
        value, jacobian = self._linearised(flat)(self._estimate.vector)
        parts = self._covariance.of(jacobian).parts
        errors = [*standard_error(np.einsum("pii->pi", parts)), 0 * value]
        err, probe_err, detector_err = map(unflatten, errors[:3])
        return Propagated(unflatten(value), err, probe_err, parts[0], detector_err)

    @with_64_bits
    def sensitivity(self, function: Observable, setting: str) -> Any:
        """How the value of `function` would change if the fit assumed another setting.

        `setting` is "omega", "alpha" or "axis" (per degree), "centre_row" or "centre_column" (per
        pixel), or "background", each for the sample's image alone. On the gradient path it may also
        be "recoil" (per degree, in all channels at once) or a name in `strengths`.
        """
        (flat, unflatten), start = self._flattened(function), self.parameters
        if self._is_solvable and (solve := self._solve_along(setting)):
            return unflatten(jax.jvp(lambda step: flat(solve(step)), (0.0,), (1.0,))[1])
        first = self._estimate.measurements[0]
        change = np.nan_to_num(first.image(image_derivative(first, start, setting)))
        slopes = -np.tensordot(self._influences(flat, 0), change)
        if setting in ("omega", "alpha"):  # the overlap depends on omega itself
            angle = jnp.asarray(getattr(start, setting))
            slopes += jax.jacfwd(lambda angle: flat(replace(start, **{setting: angle})))(angle)
        return unflatten(slopes)

    @with_64_bits
    def influence(self, function: Observable, *, probe: bool = False, image: int = 0) -> Any:
        """The derivative of `function` with respect to each pixel of the image, or the probe's.

        `image` chooses among several of the sample. The image's two axes come last. The detector
        and the regulariser are held fixed.
        """
        flat, unflatten = self._flattened(function)
        return unflatten(self._influences(flat, self._image_index(probe, image)))

    @with_64_bits
    def interval(self, function: Observable, level: float = 0.6827) -> tuple[Any, Any]:
        """The lowest and the highest value of `function` at this level of confidence.

        They come from the profile of the likelihood, within the bounds and under the lenient prior,
        and so hold for a line too faint for an error bar. Each element costs about ten solves.
        """
        check_number("level", level, 1e-3, 1 - 1e-9)
        estimate, (flat, unflatten) = self._estimate, self._flattened(function)
        if estimate.method != "gradient":
            raise InputError(f"interval needs the gradient method, not {estimate.method}.")
        own = replace(estimate, prior=self._learnt, restraint=None, efficiency=None)
        problem = own.problem(estimate.stages[-1], lenient=self._penalty is None)
        problem = replace(problem, penalty=self._penalty, positivity=self._settings.bound)
        linearise = self._linearised(flat)
        values, rows = linearise(estimate.vector)
        errors = standard_error(np.diag(self._covariance.of(rows).total))
        # What the problem holds fixed adds its error in quadrature.
        held = Posterior(
            own.problem(estimate.stages[-1], lenient=True), restraint=estimate.restraint
        )
        others = np.maximum(errors**2 - np.diag(held.covariance_of(rows).total), 0.0)
        depth, limits = float(special.ndtri((1 + level) / 2)), np.tile(values, (2, 1))
        for i in np.flatnonzero(errors > 0).tolist():

            def one(vector: np.ndarray, i: int = i) -> tuple[float, np.ndarray]:
                value, slope = linearise(vector)
                return value[i], slope[i]

            limits[:, i] = profile_limits(problem, one, errors[i], depth, others[i])
        # Counts end at zero. Any other end that is so near comes from the basis, not the data.
        narrow = (limits[1] - limits[0] < depth * errors) & (
            np.abs(limits).min(axis=0) > errors / 10
        )
        issue([_NARROW] * bool(narrow.any()), stacklevel=4)
        return unflatten(np.minimum(limits[0], values)), unflatten(np.maximum(limits[1], values))

    @with_64_bits
    def bootstrap(
        self, function: Observable, replicas: int = 50, *, seed: int = 0, progress: bool = False
    ) -> Any:
        """The values of `function` on refits of images drawn from this fit, along a first axis.

        Their standard deviation is a check on `propagate`. Each replica costs a fit.
        """
        check_number("replicas", replicas, 2, np.inf, whole=True)
        known = None if self._estimate.layout.has_probe_image else self._known_probe
        estimates = refits(self._estimate, self._settings, known, replicas, seed)
        values, failed = [], 0
        for estimate in tqdm(estimates, "bootstrap", replicas, leave=False, disable=not progress):
            parameters = replace(estimate.parameters, _energy_scale=self.parameters._energy_scale)
            values.append(_as_tree(function(parameters)))
            failed += not estimate.converged
        issue([f"{failed} of the {replicas} replicas did not converge."] * bool(failed), 4)
        return jax.tree.map(lambda *rows: np.array(rows), *values)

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

    @property
    def _is_solvable(self) -> bool:
        """If not, the linear response of the error bars stands in for that of `solve`."""
        terms = (term.function for term in self._settings.terms)
        whole = self._estimate.prior.shape[0] and not any(isinstance(t, Missing) for t in terms)
        return bool(whole) and self._estimate.method == "gradient"

    def _solve_along(self, setting: str) -> Callable[[Array], Parameters] | None:
        """The optimum after a step of this setting, if `solve` takes it."""
        if setting in ("omega", "alpha") and self.detection is not None:
            angle = getattr(self.parameters, setting)
            return lambda step: self.solve(**{setting: angle + step})
        if setting == "recoil":
            channels, squares, _ = self._settings.given_recoil
            angles = dict(zip(channels, np.sqrt(squares), strict=True)) or {(0, np.inf): 0.0}
            return lambda step: self.solve(recoil={c: angle + step for c, angle in angles.items()})
        if setting in self.strengths:
            return lambda step: self.solve(
                strengths={setting: self.strengths[setting].chosen + step}
            )
        return None

    def _influences(self, flat: Observable, index: int) -> np.ndarray:
        """[element, row, column]."""
        each = self._estimate.measurements[index]
        if not self._is_solvable:
            _, rows = self._linearised(flat)(self._estimate.vector)
            tiles = self._posterior.influences(rows)[each.arrangement.name]
            return np.nan_to_num([each.image(row) for row in tiles])

        def solved(image: Array) -> Array:
            if each.arrangement.isotropic:
                return flat(self.solve(probe=image))
            others = [view.frame.values for view in self._estimate.views[:index]]
            return flat(self.solve([*others, image]))

        return np.asarray(jax.jacrev(solved)(np.nan_to_num(each.view.frame.values)))

    def _flattened(self, function: Observable) -> tuple[Observable, Callable[[Array], Any]]:
        """With its elements in one array, and the way back from an array with any further axes."""
        if not callable(function):
            raise InputError(
                f"{function!r:.40} is no function of the parameters. Give one such as "
                "lambda p: p.channel(80, 110).cos2."
            )
        shapes = jax.eval_shape(lambda p: _as_tree(function(p)), self.parameters)
        leaves, tree = jax.tree.flatten(shapes)

        def flat(parameters: Parameters) -> Array:
            return jnp.concatenate(
                [*map(jnp.ravel, jax.tree.leaves(_as_tree(function(parameters))))]
            )

        def unflatten(values: Array) -> Any:
            parts = np.split(np.asarray(values), np.cumsum([leaf.size for leaf in leaves])[:-1])
            pairs = zip(parts, leaves, strict=True)
            return jax.tree.unflatten(
                tree, [p.reshape(leaf.shape + p.shape[1:])[()] for p, leaf in pairs]
            )

        return flat, unflatten

    def _linearised(
        self, flat: Observable
    ) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """From a vector to the values, and their gradients as rows."""
        both = jax.jit(jax.jacrev(lambda v: (flat(self.unravel(v)),) * 2, has_aux=True))
        return lambda vector: tuple(map(np.array, both(vector)[::-1]))  # type: ignore[return-value]


def _as_tree(value: Any) -> Any:
    """Of float arrays. A plain list or tuple of equal shapes is one array, as NumPy takes it."""
    if type(value) in (list, tuple):
        with contextlib.suppress(TypeError, ValueError):
            return jnp.asarray(value, dtype=float)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=float), value)
