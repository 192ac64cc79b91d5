"""From fitted lines to the numbers that are quoted, and the reasons to doubt them."""

from dataclasses import dataclass

import numpy as np

from vmijax._inference.estimate import Estimate
from vmijax._model.basis import shell_integrals
from vmijax._parametric.line_search import CLEAR, LineFit, fit_lines

QUANTITIES = ("counts", "radius", "square_width", "square_radius")
"""Of each line; its beta_l follow. A squared width may scatter below zero."""
_CLEAR_IN_A_BLEND = 4.0
"""Stricter than `CLEAR`, since the errors of a faint blend are far from linear."""
_BLEND = 2.0
"""Widths within which two Gaussians make one peak."""
_BESIDE = np.array([(-7, -5), (-5, -3), (3, 5), (5, 7)])
"""Widths from a line: the far and the near stretch on each side of it."""


@dataclass(frozen=True, eq=False)
class LineTable:
    """All that is kept of a fit of lines. Those that were listed come first.

    Attributes:
        given: The radii that were listed; empty if the lines were found.
        values: [line, quantity]. NaN for a line that the data do not determine.
        covariance: Of `values.ravel()`.
        doubts: One for each line, or an empty text.
        rest: C[k, 0] of everything else.
    """

    given: np.ndarray
    values: np.ndarray
    covariance: np.ndarray
    doubts: tuple[str, ...]
    converged: bool
    rest: np.ndarray

    @property
    def listed(self) -> int:
        return len(self.given) or len(self.values)


def measure_lines(
    estimate: Estimate, covariance: np.ndarray, radii: np.ndarray, given: bool
) -> LineTable:
    """Unless the radii were `given`, the lines that turn up beside them are listed too."""
    fit = fit_lines(estimate, covariance, radii)
    solution = fit.solution
    values, jacobian = _quantities(fit)
    widening = np.sqrt([misfit.ratio if misfit.significant else 1.0 for misfit in fit.misfits])
    jacobian = (jacobian * widening[:, None, None]).reshape(values.size, -1)
    scatter = jacobian @ fit.covariance @ jacobian.T
    counts_err = np.sqrt(np.diag(scatter)).reshape(values.shape)[:, 0]

    failures = _failures(fit, values[:, 0] / counts_err, len(radii), given)
    rest = estimate.layout.split(solution.vector)["coefficients"][:, 0]
    doubts = [
        failures.get(line)
        or _misfit(fit, line)
        or _odd_continuum(fit, line, rest, error)
        or (given and line < len(radii)) * _drawn_away(fit, line)
        for line, error in enumerate(counts_err)
    ]
    order = np.arange(len(values)) if given else np.argsort(values[:, 1])
    values[list(failures)] = np.nan
    at = np.arange(values.size).reshape(values.shape)[order].ravel()
    known = np.where(np.isnan(values), np.nan, 1.0).ravel()
    return LineTable(
        radii if given else radii[:0],
        values[order],
        (scatter * np.outer(known, known))[np.ix_(at, at)],
        tuple(doubts[line] for line in order),
        solution.converged,
        rest,
    )


def _quantities(fit: LineFit) -> tuple[np.ndarray, np.ndarray]:
    """[line, quantity] and its derivatives, by complex steps: exact, with nothing to compile."""
    model, orders = fit.model, len(fit.model.estimate.layout.basis.orders)

    def table(values: np.ndarray) -> np.ndarray:
        ions, (radius, square) = model.columns(values).ions[:, :orders], model.intrinsic(values)
        return np.column_stack([ions[:, 0], radius, square, radius**2 + square, ions / ions[:, :1]])

    values = fit.solution.values
    steps = 1e-30j * np.eye(len(values))
    return table(values), np.dstack([table(values + step).imag * 1e30 for step in steps])


def _failures(
    fit: LineFit, signal_to_noise: np.ndarray, listed: int, given: bool
) -> dict[int, str]:
    """Why some lines have no numbers. `signal_to_noise` is that of their counts."""
    model, starts, (radii, sigmas) = fit.model, fit.model.radii, fit.places
    strayed = given & (np.abs(radii - starts) > (_BLEND + 1) * sigmas + 2 * model.pitch)
    lost = ~(signal_to_noise > CLEAR) | strayed
    places, widths = np.where(lost, starts, radii), np.where(lost, model.widths, sigmas)
    failures = {}
    for line in np.flatnonzero(lost).tolist():
        found = f"; the nearest is at {radii[line]:.4g}" * bool(signal_to_noise[line] > CLEAR)
        failures[line] = (
            f"There is no significant line at r = {starts[line]:.4g}{found}. Check the radius "
            "against the spectrum."
        )
    for line in np.flatnonzero(lost | ~(signal_to_noise > _CLEAR_IN_A_BLEND)).tolist():
        # A far broader line is a continuum to this one, and does not suffer from it.
        blended = (np.abs(places - places[line]) < _BLEND * widths) & (widths < 4 * widths[line])
        blended[line] = True
        if blended.sum() > 1 and blended[:listed].any():
            names = " and ".join(f"{r:.4g}" for r in np.sort(starts[blended]))
            advice = (
                "List one line in their place" if blended[:listed].sum() > 1 else "Use a channel"
            )
            failures |= dict.fromkeys(
                np.flatnonzero(blended).tolist(),
                f"The data cannot part the lines at r = {names}. {advice}, or tie their widths "
                "or their spacing with refit.",
            )
    return failures


def _misfit(fit: LineFit, line: int) -> str:
    misfit, radius = fit.misfits[line], fit.places[0][line]
    return misfit.significant * (
        f"Gaussian lines do not describe the data near r = {radius:.4g}: chi^2 is "
        f"{misfit.ratio:.3g} times what noise explains, and the error bars are widened to match. "
        "List any further line there, or give the shape to refit."
    )


def _drawn_away(fit: LineFit, line: int) -> str:
    radius, start = fit.places[0][line], fit.model.radii[line]
    return bool(fit.drawn_away[line]) * (
        f"The line that was listed at r = {start:.4g} came out as a broad ring at {radius:.4g}. If "
        "a faint line on that ring was meant, it was not found; list both, or collect more ions."
    )


def _odd_continuum(fit: LineFit, line: int, rest: np.ndarray, counts_err: float) -> str:
    """Two shapes of the `rest` trade ions with a line, and leave no misfit."""
    model, (radius, sigma) = fit.model, (each[line] for each in fit.places)
    stretches = np.maximum(radius + sigma * _BESIDE, 0.0)
    ions = np.array([shell_integrals(model.estimate.layout.basis, *at) for at in stretches]) @ rest
    near, far = ions[[1, 2]], ions[[0, 3]]
    if np.all(near > 1.3 * far) and near.sum() > counts_err:
        return (
            f"The continuum peaks beneath the line at r = {radius:.4g}. If those are its wings, "
            "its counts lack them. Use a channel, or give its shape to refit."
        )
    # Level up to the line and gone beyond it, as no Gaussian ring or thermal tail is.
    level = (far < near) & (near < 1.5 * far) & (near > counts_err)
    if np.any(level & (near > 8 * far[::-1])):
        return (
            f"The continuum seems to end beneath the line at r = {radius:.4g}. Its corner can pass "
            "for a part of the line, and bias that by many error bars. Give both shapes to refit."
        )
    return ""
