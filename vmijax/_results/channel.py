"""One channel: all the ions between two radii."""

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from vmijax._display import short_repr
from vmijax._errors import InputError
from vmijax._model.arrays import Array, with_64_bits
from vmijax._model.complex_step import values_and_jacobians
from vmijax._model.observables import (
    Averages,
    angular_weights,
    channel_weights,
    moment_weights,
    of_totals,
    order_index,
)
from vmijax._model.parameters import Parameters, totals
from vmijax._model.recoil import Window
from vmijax._options.settings import check_number
from vmijax._results.calibration import Calibration

SIGNIFICANT = 3.0
"""A ratio is quoted only if its denominator stands this many error bars above zero."""
_COMMON = ("range", "warnings", "r", "_across")
_Result = TypeVar("_Result", bound="AngularMoments")


@dataclass(frozen=True, eq=False)
class AngularMoments:
    """beta_l with its covariance, which fix every moment of cos(theta)."""

    beta: dict[int, Any]
    beta_err: dict[int, Any]
    _beta_covariance: np.ndarray = field(repr=False)

    def beta_l(self, l: int) -> Any:
        """beta[l], under the name that it also has inside an observable."""
        return [*self.beta.values()][order_index(l, list(self.beta))]

    def moment(self, n: int) -> Any:
        """<cos^n theta>. Odd powers measure orientation, and need a fit with `odd`."""
        return self._sum(moment_weights(n, list(self.beta)))

    def moment_err(self, n: int) -> Any:
        return self._sum_err(moment_weights(n, list(self.beta)))

    def angular(self, theta: ArrayLike) -> Any:
        """P(theta), whose mean over the sphere is 1. The axes of `theta`, in degrees, come last."""
        return self._sum(angular_weights(theta, list(self.beta)))

    def angular_err(self, theta: ArrayLike) -> Any:
        return self._sum_err(angular_weights(theta, list(self.beta)))

    def _sum(self, weights: np.ndarray) -> Any:
        """Of weights[..., l] beta_l."""
        return np.inner(np.stack(list(self.beta.values()), axis=-1), weights)

    def _sum_err(self, weights: np.ndarray) -> Any:
        pairs = weights[..., :, None] * weights[..., None, :]
        return standard_error(np.tensordot(self._beta_covariance, pairs, ((-2, -1), (-2, -1))))


@dataclass(frozen=True, eq=False)
class Channel(AngularMoments):
    """The ions with range[0] <= r <= range[1] in three dimensions. In a scan, values are arrays.

    Each `_err` is one standard deviation. What a channel without signal cannot tell is NaN.

    Attributes:
        beta: beta_l by order l.
        counts: The ions, corrected to uniform detection, in the image's units.
        radius, width: The mean and standard deviation of r, in pixels.
        energy: The mean kinetic energy; NaN without a calibration.
        cos2: <cos^2 theta> of the molecules.
        cos2_probe_err: The part of `cos2_err`, in quadrature, that is due to the probe image.
        cos2_detector_err: The part that is due to the detector: its uneven efficiency, and the
            blur of a camera's flashes.
        cos2_2d: <cos^2 theta_2D> of the image's own pixels between the same radii. The fit
            stands in for those that are missing.
        overlap: The mean of D over the molecules, over D's maximum.
        recoil: The angle of non-axial recoil that was taken out, in degrees.
        warnings: Reasons to doubt this channel.
    """

    range: tuple[float, float]
    counts: Any
    counts_err: Any
    radius: Any
    radius_err: Any
    width: Any
    width_err: Any
    energy: Any
    energy_err: Any
    cos2: Any
    cos2_err: Any
    cos2_probe_err: Any
    cos2_2d: Any
    cos2_2d_err: Any
    overlap: Any
    overlap_err: Any
    warnings: tuple[str, ...] = ()
    recoil: Any = 0.0
    recoil_err: Any = 0.0
    cos2_detector_err: Any = 0.0
    _across: Callable[["Channel", str], np.ndarray] | None = field(default=None, repr=False)

    def covariance(self, name: str) -> np.ndarray:
        """In a scan, that of "cos2", "counts", "beta_2" or another value, as frames x frames.

        Its diagonal is the squared `_err`. The rest is due to the probe and the detector.
        """
        if self._across is None:
            raise InputError("Only a scan's channel has a covariance over frames. Use propagate.")
        return self._across(self, name)

    @property
    def budget(self) -> dict[str, Any]:
        """The shares of "counting", "probe" and "detector" in the variance of cos2 and beta_2."""
        return error_budget(self.cos2_err, self.cos2_probe_err, self.cos2_detector_err)

    def __repr__(self) -> str:
        return short_repr(self, "range", "counts", "radius", "cos2", "warnings")


Channels: TypeAlias = Iterable[tuple[float, float] | Channel] | None


def standard_error(variance: Array) -> Any:
    """Rounding can leave a variance of zero just below it."""
    return np.sqrt(np.maximum(variance, 0.0))


def root_error(square: Array, error: Array) -> Any:
    """Of the root of a fitted square, which may well be zero.

    It is the usual one far from zero, and puts the root no further from zero than the square is.
    """
    secant = standard_error(square) + standard_error(square - SIGNIFICANT * error)
    return error / np.maximum(secant, np.sqrt(error) + 1e-300)


def error_budget(total: Array, probe: Array, detector: Array) -> dict[str, Any]:
    """Each source's share of the variance, from the parts of an error bar."""
    total = total * nan_unless(total > 0)
    of_probe, of_detector = (probe / total) ** 2, (detector / total) ** 2
    counting = np.maximum(1 - of_probe - of_detector, 0.0)
    return {"counting": counting, "probe": of_probe, "detector": of_detector}


def check_range(low: float, high: float) -> None:
    check_number("The channel's lower radius", low, 0, math.inf)
    check_number("The channel's upper radius", high, 0, math.inf)
    if not low < high:
        raise InputError(f"The channel {low:g}:{high:g} is empty. Give the smaller radius first.")


def windows_of(channels: Channels) -> list[tuple[float, float]]:
    """The radii of channels that a user gave, checked."""
    listed = channels if isinstance(channels, Iterable) else ()
    ranges = [item.range if isinstance(item, Channel) else item for item in listed]
    if not ranges or any(np.shape(window) != (2,) for window in ranges):
        raise InputError(
            f"channels is {channels!r}; give a list of pairs of radii, such as [(128, 172)]."
        )
    for window in ranges:
        check_range(*window)
    return [(float(low), float(high)) for low, high in ranges]


def nan_unless(condition: Array) -> np.ndarray:
    return np.where(condition, 1.0, np.nan)


def averages_of(orders: tuple[int, ...], sums: np.ndarray) -> tuple[Averages, Averages]:
    """The values and their derivatives, from each frame's totals."""
    values, jacobians = values_and_jacobians(functools.partial(of_totals, orders=orders), sums)
    return values, jax.tree.map(np.nan_to_num, jacobians)


@with_64_bits
def measure_channel(
    parameters: Parameters,
    covariances: np.ndarray,
    window: Window,
    one_ion: np.ndarray,
    flat: tuple[np.ndarray, ...],
    calibration: Calibration | None,
    recoil_squared_err: Array = 0.0,
) -> Channel:
    """A channel of arrays over the frames, with their errors. One image is one frame.

    Args:
        parameters: With C[frame, k, l].
        covariances: Of the channel's totals: [frame, part, total, total]. The parts are those of
            `Covariance.of`; the detector's may be left out.
        one_ion: What an ion adds to each frame.
        flat: <cos^2 theta_2D> and its error.
        recoil_squared_err: At each Gaussian.
    """
    orders = parameters.basis.orders
    sums = totals(parameters, channel_weights(parameters.basis, *window))
    values, jacobians = averages_of(orders, sums)

    def error(jacobian: np.ndarray, part: int = 0) -> np.ndarray:
        if part == covariances.shape[1]:
            return np.zeros(jacobian.shape[:-1])
        variance = np.einsum("f...a,fab,f...b->f...", jacobian, covariances[:, part], jacobian)
        return standard_error(variance)

    errors = jax.tree.map(error, jacobians)
    # Where no ion fell there is no variance either, and a ripple of the fit would pass for signal.
    significant = values.counts > SIGNIFICANT * np.maximum(errors.counts, SIGNIFICANT * one_ion)
    known = nan_unless(significant & (errors.counts > 0))
    # Without the order 2 the fit has assumed isotropy, not measured it.
    angular = known * nan_unless((2 in orders) & (errors.cos2 > 0))
    per_square = known * (calibration.constant if calibration else np.nan)
    measured = {"counts": values.counts, "counts_err": errors.counts}
    for name, source, factor in (
        ("radius", "radius", known),
        ("width", "width", known),
        ("energy", "square_radius", per_square),
        ("cos2", "cos2", angular),
        ("overlap", "overlap", known),
    ):
        measured[name] = factor * getattr(values, source)
        measured[f"{name}_err"] = factor * getattr(errors, source)
    nearest = np.abs(np.nan_to_num(values.radius)[:, None] - parameters.basis.radii).argmin(axis=1)
    squares = 0.0 if parameters.recoil_squared is None else parameters.recoil_squared
    impossible = np.minimum(squares, 0.0)  # the model is off by at least that much
    square, square_err = (
        np.broadcast_to(each, parameters.basis.shape[:1])[nearest]
        for each in (np.maximum(squares, 0.0), np.hypot(recoil_squared_err, impossible))
    )
    beta_covariance = jacobians.beta @ covariances[:, 0] @ jacobians.beta.mT
    return Channel(
        beta=dict(zip(orders, known * values.beta.T, strict=True)),
        beta_err=dict(zip(orders, known * errors.beta.T, strict=True)),
        _beta_covariance=known[:, None, None] * beta_covariance,
        range=window,
        cos2_probe_err=angular * error(jacobians.cos2, part=1),
        cos2_detector_err=angular * error(jacobians.cos2, part=2),
        recoil=known * np.sqrt(square),
        recoil_err=known * root_error(square, square_err),
        cos2_2d=flat[0],
        cos2_2d_err=flat[1],
        **measured,
    )


def one_frame(trace: Channel, index: int) -> Channel:
    """A channel in one of its frames, with plain numbers."""
    return mapped(lambda values: values.item(index) if values.ndim == 1 else values[index], trace)


def mapped(function: Callable[..., Any], *results: _Result) -> _Result:
    """Apply a function to each array that differs between frames, across results of one kind."""
    changed: dict[str, Any] = {}
    for name in (item.name for item in fields(results[0]) if item.name not in _COMMON):
        parts = [getattr(result, name) for result in results]
        if isinstance(parts[0], dict):
            changed[name] = {l: function(*(part[l] for part in parts)) for l in parts[0]}
        else:
            changed[name] = function(*parts)
    return replace(results[0], **changed)
