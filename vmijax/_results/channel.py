"""One channel: all the ions between two radii."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import jax
import numpy as np

from vmijax._data.view import View
from vmijax._errors import InputError
from vmijax._inference.covariance import Covariance
from vmijax._model.arrays import Array, with_64_bits
from vmijax._model.legendre import cosine_moments
from vmijax._model.observables import ChannelValues, channel_weights
from vmijax._model.parameters import Layout, channel_values
from vmijax._options.settings import check_number
from vmijax._results.calibration import Calibration

SIGNIFICANT = 3.0
"""A ratio is quoted only if its denominator stands this many error bars above zero."""


@dataclass(frozen=True, eq=False)
class AngularMoments:
    """beta_l with its covariance, which fix every moment of cos(theta)."""

    beta: dict[int, Any]
    beta_err: dict[int, Any]
    _beta_covariance: np.ndarray = field(repr=False)

    def moment(self, n: int) -> Any:
        """<cos^n theta>. Odd powers measure orientation, and need a fit with `odd`."""
        return np.stack(list(self.beta.values()), axis=-1) @ self._weights(n)

    def moment_err(self, n: int) -> Any:
        weights = self._weights(n)
        return standard_error(self._beta_covariance @ weights @ weights)

    def _weights(self, n: int) -> np.ndarray:
        check_number("The power n", n, 0, 200, whole=True)
        if n % 2 and 1 not in self.beta:
            raise InputError(f"<cos^{n} theta> needs odd orders. Fit with odd=True.")
        return cosine_moments(int(n), list(self.beta))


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
        cos2_2d: <cos^2 theta_2D> of the image's own pixels between the same radii.
        overlap: The mean of D over the molecules, over D's maximum.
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


Channels: TypeAlias = Iterable[tuple[float, float] | Channel] | None


def standard_error(variance: Array) -> Any:
    """Rounding can leave a variance of zero just below it."""
    return np.sqrt(np.maximum(variance, 0.0))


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


@jax.jit
def _jacobian(layout: Layout, vector: Array, weights: Array) -> ChannelValues:
    return jax.jacrev(lambda v: channel_values(layout.unravel(v), weights))(vector)


@with_64_bits
def measure_channel(
    layout: Layout,
    vector: np.ndarray,
    covariance: Covariance,
    window: tuple[float, float],
    flat: tuple[float, float],
    calibration: Calibration | None,
) -> Channel:
    """The values and, by autodiff, their errors. `flat` is <cos^2 theta_2D> and its error."""
    weights = channel_weights(layout.basis, *window)
    with np.errstate(divide="ignore", invalid="ignore"):
        values = channel_values(layout.unravel(vector), weights)
    jacobian = jax.tree.map(np.nan_to_num, jax.device_get(_jacobian(layout, vector, weights)))
    errors = jax.tree.map(lambda j: standard_error(np.sum(j @ covariance.total * j, -1)), jacobian)
    known = 1.0 if values.counts > SIGNIFICANT * errors.counts else math.nan
    # Without the order 2 the fit has assumed isotropy, not measured it.
    angular = known if 2 in layout.basis.orders else math.nan
    per_square = calibration.constant * known if calibration else math.nan

    def by_order(row: np.ndarray) -> dict[int, float]:
        return dict(zip(layout.basis.orders, (known * row).tolist(), strict=True))

    return Channel(
        beta=by_order(values.beta),
        beta_err=by_order(errors.beta),
        _beta_covariance=known * jacobian.beta @ covariance.total @ jacobian.beta.T,
        range=window,
        counts=float(values.counts),
        counts_err=float(errors.counts),
        radius=float(known * values.radius),
        radius_err=float(known * errors.radius),
        width=float(known * values.width),
        width_err=float(known * errors.width),
        energy=float(per_square * values.square_radius),
        energy_err=float(per_square * errors.square_radius),
        cos2=float(angular * values.cos2),
        cos2_err=float(angular * errors.cos2),
        cos2_probe_err=float(
            angular * standard_error(jacobian.cos2 @ covariance.probe @ jacobian.cos2)
        ),
        cos2_2d=flat[0],
        cos2_2d_err=flat[1],
        overlap=float(known * values.overlap),
        overlap_err=float(known * errors.overlap),
    )


def flat_cos2(view: View, low: float, high: float) -> tuple[float, float]:
    """<cos^2 theta_2D> of the measured pixels in an annulus, less background, and its error."""
    frame = view.frame
    inside = frame.used & (view.radius >= max(low, 1e-9)) & (view.radius <= high)
    signal = frame.corrected[inside] - view.detector.background * frame.pitch**2 / _gain(
        view, inside
    )
    variance = view.variance(frame.values)[inside] / _gain(view, inside) ** 2
    if not signal.sum() > SIGNIFICANT * math.sqrt(variance.sum()):
        return math.nan, math.nan
    cos2 = (view.coordinates[1][inside] / view.radius[inside]) ** 2
    mean = signal @ cos2 / signal.sum()
    return float(mean), float(math.sqrt(variance @ (cos2 - mean) ** 2) / signal.sum())


def _gain(view: View, pixels: np.ndarray) -> np.ndarray | float:
    return 1.0 if view.frame.gain is None else view.frame.gain[pixels]
