"""One channel in many frames."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre, polynomial

from vmijax._model import observables
from vmijax._model.annuli import POWERS
from vmijax._model.arrays import Array
from vmijax._results.calibration import Calibration
from vmijax._results.channel import SIGNIFICANT, Channel, standard_error
from vmijax._scan.errors import totals, variance_terms
from vmijax._scan.plan import FrameFit, Plan, Window

_FRAMES_AT_ONCE = 128
_POWERS_OF_COS2 = np.array([[8, 0, 0], [4, 4, 0], [3, 4, 1]]) / 8
"""1, cos^2 and cos^4 in terms of 1, cos(2 Theta) and cos(4 Theta)."""


@functools.partial(jax.jit, static_argnames="orders")
def _values_and_jacobians(
    orders: tuple[int, ...], sums: Array
) -> tuple[observables.ChannelValues, observables.ChannelValues]:
    def of_totals(row: Array) -> observables.ChannelValues:
        # The integrals over the radius are done, so they stand in for C, with unit weights.
        empty, count = jnp.zeros((3, len(orders))), len(orders)
        moments = empty.at[0].set(row[:count]).at[1:, 0].set(row[count:-1])
        return observables.channel(moments, empty.at[0, 0].set(row[-1] / row[0]), orders, np.eye(3))

    return jax.vmap(of_totals)(sums), jax.vmap(jax.jacfwd(of_totals))(sums)


def measure_trace(
    plan: Plan,
    fits: Sequence[FrameFit],
    covariances: np.ndarray,
    window: Window,
    calibration: Calibration | None,
) -> Channel:
    """A channel of arrays over the `fits`, from the `covariances` of their totals."""
    layout, orders = plan.layout, plan.layout.basis.orders
    weights = observables.channel_weights(layout.basis, *window)
    sums = totals(layout, np.array([fit.coefficients for fit in fits]), plan.beta, weights)
    # In blocks of one size, so that one compiled program serves every scan.
    padded = np.pad(sums, ((0, -len(sums) % _FRAMES_AT_ONCE), (0, 0)), mode="edge")
    blocks = padded.reshape(-1, _FRAMES_AT_ONCE, sums.shape[1])
    values, jacobians = jax.tree.map(
        lambda *parts: np.concatenate(parts)[: len(sums)],
        *(_values_and_jacobians(orders, block) for block in blocks),
    )
    jacobians = jax.tree.map(np.nan_to_num, jacobians)

    def error(jacobian: np.ndarray, part: int = 0) -> np.ndarray:
        return standard_error(
            np.einsum("f...a,fab,f...b->f...", jacobian, covariances[:, part], jacobian)
        )

    errors = jax.tree.map(error, jacobians)
    # Where no ion fell there is no variance either, and a ripple of the fit would pass for signal.
    least = SIGNIFICANT**2 * np.array([fit.noise.slope for fit in fits])
    significant = values.counts > np.maximum(SIGNIFICANT * errors.counts, least)
    known = _nan_unless(significant & (errors.counts > 0))
    angular = known * _nan_unless((2 in orders) & (errors.cos2 > 0))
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
    measured["cos2_2d"], measured["cos2_2d_err"] = _flat_cos2(plan, fits, window)
    return Channel(
        beta=dict(zip(orders, known * values.beta.T, strict=True)),
        beta_err=dict(zip(orders, known * errors.beta.T, strict=True)),
        _beta_covariance=known[:, None, None]
        * (jacobians.beta @ covariances[:, 0] @ jacobians.beta.mT),
        range=window,
        cos2_probe_err=angular * error(jacobians.cos2, part=1),
        warnings=(),
        **measured,
    )


def _nan_unless(condition: np.ndarray) -> np.ndarray:
    return np.where(condition, 1.0, np.nan)


def _flat_cos2(
    plan: Plan, fits: Sequence[FrameFit], window: Window
) -> tuple[np.ndarray, np.ndarray]:
    """<cos^2 theta_2D> of the pixels in an annulus, from their annulus sums, and its error."""
    exposure, frame, annuli = plan.exposure, plan.view.frame, plan.exposure.annuli
    harmonics = np.einsum("frph,rp->hf", np.array([f.flat for f in fits]), _annulus(plan, window))
    signal = _POWERS_OF_COS2 @ harmonics

    inside = (annuli.radius >= window[0]) & (annuli.radius <= window[1])
    per_gain = inside * annuli.gather(1.0 if frame.gain is None else 1 / frame.gain)
    cos2 = (exposure.coordinates[1] / np.maximum(annuli.radius, 1e-9)) ** 2 * inside
    squares = per_gain**2 * np.stack([cos2**0, cos2, cos2**2])
    if frame.variance is not None:
        spread = np.tensordot(squares, annuli.gather(frame.variance), 2)[:, None]
    else:
        slope, flat = variance_terms(plan, fits)
        typical = per_gain.sum() / max(np.count_nonzero(per_gain), 1)
        known = np.tensordot(squares, plan.known_background, 2)[:, None]
        spread = slope * (typical * signal + known) + np.outer(squares.sum(axis=(1, 2)), flat)
    total = signal[0] * _nan_unless(signal[0] > SIGNIFICANT * standard_error(spread[0]))
    mean = signal[1] / total
    return mean, standard_error(spread[2] - 2 * mean * spread[1] + mean**2 * spread[0]) / total


def _annulus(plan: Plan, window: Window) -> np.ndarray:
    """In each annulus, the cubic nearest to 1 inside the window and 0 outside: [annulus, power]."""
    annuli = plan.exposure.annuli
    low, high = (
        np.clip(2 * (r / annuli.width - np.arange(annuli.count)) - 1, -1, 1) for r in window
    )
    cubics = np.zeros((annuli.count, POWERS))
    for degree in range(POWERS):
        series = legendre.Legendre.basis(degree).convert(kind=polynomial.Polynomial)
        area = series.integ()(high) - series.integ()(low)
        cubics[:, : degree + 1] += np.outer((degree + 0.5) * area, series.coef.astype(float))
    return cubics
