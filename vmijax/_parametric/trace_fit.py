"""Fitting a user's model to one channel in all the frames of a scan.

The data are each frame's counts x beta_l. The errors that the frames share are parameters with a
standard normal prior, and where the model gives no counts each frame's are solved for.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from vmijax._data.likelihood import Gaussian
from vmijax._data.measurement import Measurement
from vmijax._errors import InputError
from vmijax._inference.covariance import Covariance
from vmijax._inference.linear import pseudo_inverse
from vmijax._inference.optimise import Optimum, minimise
from vmijax._inference.problem import Problem
from vmijax._inference.score_test import ScoreTest
from vmijax._model.arrays import Array
from vmijax._model.layout import Layout
from vmijax._parametric.density import by_name, flattened, names_of, remembered, trying
from vmijax._parametric.density_fit import NOT_CONVERGED, ValueTable, determined_values

TraceFunction = Callable[[dict[str, Array], np.ndarray], Mapping[str, Any]]

_FORM = 'Return any of {"counts": ..., "cos2": ..., "beta": {l: ...}}, with a value for each delay.'
_MOST_STEPS = 60
_SURE = 5.0
"""Error bars, by which the ions of all frames must stand above zero."""
_HOPELESS = 10.0
"""A misfit at which widened error bars mean nothing."""


class Moments(Protocol):
    orders: tuple[int, ...]
    values: np.ndarray

    def errors(self, curves: np.ndarray, counted: bool) -> tuple[np.ndarray, np.ndarray]: ...


@dataclass(frozen=True, eq=False)
class TraceTable(ValueTable):
    """All that is kept of the fit.

    Attributes:
        orders: Those that the model gives, with 0 for the counts.
        curves: The measured values, their errors and the model's: [3, fitted frame, order].
    """

    channel: tuple[float, float]
    orders: tuple[int, ...]
    curves: np.ndarray


class TraceModel:
    """The user's function, from flat values to [fitted frame, order]. Order 0 is the counts."""

    def __init__(
        self,
        function: TraceFunction,
        start: Any,
        delays: np.ndarray,
        fitted: np.ndarray,
        known: tuple[int, ...],
    ) -> None:
        if not callable(function):
            raise InputError(f"model is {function!r}; give a function of (p, delays).")
        self.shapes, self.start = flattened(start)
        self.names, self.orders = names_of(self.shapes), known

        def curves(values: Array) -> Array:
            # A copy, since a model may shift its delays in place.
            given = _by_order(function(by_name(self.shapes, values), delays.copy()), len(delays))
            self.orders = tuple(l for l in known if l in given)
            if not self.orders:
                raise InputError(
                    f"The model gives none of the scan's orders, which end at {known[-1]}. {_FORM} "
                    "Odd orders need a scan with odd=True."
                )
            return jnp.stack([given[l][fitted] for l in self.orders], axis=1)

        self.curves, self._slopes = remembered(curves), remembered(jax.jacfwd(curves))
        with trying("model(p, delays)", self.shapes):
            first = self.curves(self.start)
        for delay in delays[fitted][~np.isfinite(first).all(axis=1)]:
            raise InputError(
                f"At the start, the model is NaN or infinite at delay {delay:g}. Mend it, or "
                "choose another start. rotor.beta is NaN if its j_max is too low."
            )

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """[fitted frame, order, value]."""
        slopes = self._slopes(values)
        for index in np.flatnonzero(~np.isfinite(slopes).all(axis=(0, 1))):
            raise InputError(
                f"The model's derivative along {self.names[index]} is not finite at "
                f"{values[index]:.6g}. Guard roots, powers and exponents, inside any jnp.where too."
            )
        return slopes


def _by_order(result: Any, frames: int) -> dict[int, Array]:
    """What a model returned, checked."""
    if not isinstance(result, Mapping) or not isinstance(beta := result.get("beta", {}), Mapping):
        raise InputError(f"The model's result, or its beta, is no dictionary. {_FORM}")
    for name in [
        *(set(result) - {"counts", "cos2", "beta"}),
        *(l for l in beta if isinstance(l, str)),
    ]:
        raise InputError(f"The model returns {name!r}. {_FORM}")
    if "cos2" in result and 2 in beta:
        raise InputError("The model gives both cos2 and beta[2], which are one thing. Give one.")
    given = {l: values for l, values in beta.items() if l}
    if "cos2" in result:
        given[2] = 7.5 * jnp.asarray(result["cos2"]) - 2.5
    if "counts" in result:
        given[0] = result["counts"]
    for values in given.values():
        if jnp.shape(values) not in ((), (frames,)) or jnp.iscomplexobj(values):
            raise InputError(
                f"The model returns {jnp.result_type(values)} of shape {jnp.shape(values)} for "
                f"{frames} delays. Give one real number for each."
            )
    return {l: jnp.broadcast_to(jnp.asarray(v, dtype=float), (frames,)) for l, v in given.items()}


class _Matrix(NamedTuple):
    """What a `Problem` needs of a `Jacobian`."""

    columns: np.ndarray
    places: np.ndarray

    def pull_back(self, residuals: np.ndarray) -> np.ndarray:
        return residuals @ self.columns

    def normal(self, weights: np.ndarray) -> np.ndarray:
        return self.columns.T * weights @ self.columns


class _Trace:
    """What a `Problem` needs of a `Measurement`: the moments up to an order, whitened.

    The vector holds the amplitudes of the shared errors, and then the model's values.
    """

    def __init__(
        self, moments: Moments, model: TraceModel, values: np.ndarray, highest: float
    ) -> None:
        self.model, self.counted = model, model.orders[0] == 0
        self.angular = [i for i, l in enumerate(model.orders) if 0 < l <= highest]
        rows = [0, *(moments.orders.index(model.orders[i]) for i in self.angular)]
        curves = model.curves(values)
        if self.counted:
            curves = curves[:, :1] * np.c_[np.ones(len(curves)), curves[:, 1:]]
        covariances, shared = moments.errors(curves, self.counted)
        self.moments, self.covariances = moments.values[:, rows], covariances[:, rows][..., rows]
        variances = self.covariances[:, 0, 0]
        if not self.moments[:, 0].sum() > _SURE * np.sqrt(variances.sum()) or variances.min() <= 0:
            raise InputError("The channel has no signal to fit. Check its radii.")
        self.whitener = np.linalg.inv(np.linalg.cholesky(self.covariances))
        self.data, self.shared = self._whiten(self.moments), self.whitener @ shared[:, rows]
        self.first = shared.shape[-1]

    def _whiten(self, moments: np.ndarray) -> np.ndarray:
        return np.einsum("fab,fb->fa", self.whitener, moments)

    def _parts(self, vector: np.ndarray) -> tuple[np.ndarray, ...]:
        """The counts, the moments of one ion, and what the shared errors add."""
        curves, moved = self.model.curves(vector[self.first :]), self.shared @ vector[: self.first]
        unit = self._whiten(np.c_[np.ones(len(curves)), curves[:, self.angular]])
        best = np.sum(unit * (self.data - moved), axis=1) / np.sum(unit**2, axis=1)
        return (curves[:, 0] if self.counted else best)[:, None], unit, moved

    def mean_at(self, layout: Layout, vector: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):  # such a step is then rejected
            counts, unit, moved = self._parts(vector)
            return (counts * unit + moved).ravel()

    def linearise(self, layout: Layout, vector: np.ndarray, blocks: Any) -> _Matrix:
        (counts, unit, _), slopes = self._parts(vector), self.model.slopes(vector[self.first :])
        along = counts[..., None] * self.whitener[..., 1:] @ slopes[:, self.angular]
        along += self.counted * unit[..., None] * slopes[:, :1]
        columns = np.concatenate([self.shared, along], axis=-1)
        if not self.counted:  # each frame's counts take up what they can
            unit = unit / np.linalg.norm(unit, axis=1, keepdims=True)
            columns -= unit[..., None] * (unit[:, None] @ columns)
        return _Matrix(columns.reshape(-1, len(vector)), np.arange(len(vector)))

    def likelihood(self, mean: np.ndarray, bounded: bool) -> Gaussian:
        return Gaussian(self.data.ravel(), np.ones(self.data.size))

    def solved(self, layout: Layout, values: np.ndarray, optimiser: Any) -> Optimum:
        start = np.r_[np.zeros(self.first), values]
        problem = Problem(
            layout,
            (cast(Measurement, self),),
            (),
            np.zeros(len(start)),
            sparse.eye_array(len(start), format="csr"),
            sparse.diags_array(1.0 * (np.arange(len(start)) < self.first), format="csr"),
            start,
            model_values=len(values),
        )
        return minimise(problem, optimiser, None if optimiser else _MOST_STEPS)

    def curves(self, values: np.ndarray) -> np.ndarray:
        """As in a `TraceTable`. A ratio is NaN in a frame with too few ions."""
        counts, expected = self.moments[:, :1], self.model.curves(values)
        counts_err = np.sqrt(self.covariances[:, 0, :1])
        known = np.where(counts > 3 * counts_err, counts, np.nan)
        rows = np.eye(self.moments.shape[1])[1:] - expected[:, self.angular, None] * np.eye(
            1, self.moments.shape[1]
        )
        errors = np.sqrt(np.einsum("fla,fab,flb->fl", rows, self.covariances, rows))
        measured = np.c_[counts, self.moments[:, 1:] / known], np.c_[counts_err, errors / known]
        return np.array([*(each[:, 1 - self.counted :] for each in measured), expected])


def fit_trace(
    layout: Layout,
    moments: Moments,
    model: TraceModel,
    channel: tuple[float, float],
    optimiser: Any,
) -> TraceTable:
    values = model.start
    # The lowest order goes first, since the higher ones have many false minima.
    for highest in (min(filter(None, model.orders), default=0), math.inf, math.inf):
        trace = _Trace(moments, model, values, highest)
        optimum = trace.solved(layout, values, optimiser)
        values = optimum.point.x[trace.first :]
    curvature = optimum.local.laplace.curvature(trace.first)
    idle = np.abs(model.slopes(values)).max(axis=(0, 1)) == 0
    determined, doubts = determined_values(model.names, curvature * np.outer(~idle, ~idle), idle)
    freedoms = trace.data.size - len(trace.data) * (not trace.counted) - determined.sum()
    test = ScoreTest.of_chi2(2 * optimum.point.value, max(freedoms, 1))
    hopeless = test.significant and test.ratio > _HOPELESS
    if not optimum.converged:
        doubts.append(NOT_CONVERGED)
    if test.significant:
        widened = f"The error bars are widened {test.ratio**0.5:.2g} times, but may miss the bias."
        outcome = "No value has an error bar." if hopeless else widened
        doubts.append(
            f"The model does not describe the scan: chi^2 is {test.chi2:.0f}, where noise explains "
            f"{test.expected:.0f}. {outcome} Check the model and the start."
            + " Leave out counts if the source is unsteady."
            * trace.counted
        )
    covariance = pseudo_inverse(curvature) * (test.ratio if test.significant else 1.0)
    return TraceTable(
        model.shapes,
        np.where(determined, values, np.nan),
        Covariance(covariance, 0 * covariance, np.zeros((len(values), 0))),
        determined & (optimum.converged and not hopeless),
        test.ratio,
        not test.significant,
        optimum.converged,
        tuple(doubts),
        channel,
        model.orders,
        trace.curves(values),
    )
