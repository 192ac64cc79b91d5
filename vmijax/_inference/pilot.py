"""The weighted linear fit that every path starts from.

By turns it solves for C and the detector, updates the weights, and learns the adaptive prior. The
prior matters to the detector too: an ellipse along the axis looks exactly like a beta_2(r) that
swings across each ring, and only its smoothness tells the two apart.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from vmijax._inference.filters import blur
from vmijax._inference.prior import AdaptivePrior, smooth
from vmijax._inference.strength import StrengthCurve
from vmijax._inference.view import Exposure
from vmijax._model.basis import Basis

_STRENGTHS = np.logspace(-3, 2, 6)
_FIRST_STRENGTH = 10.0
_LEAST_ROUNDS, _MOST_ROUNDS = 3, 25


@dataclass(frozen=True, eq=False)
class Pilot:
    exposure: Exposure
    """At the fitted detector."""
    coefficients: np.ndarray
    prior: AdaptivePrior
    curve: StrengthCurve
    detector_covariance: np.ndarray
    """Over `exposure.view.free`."""
    settled: bool
    """Whether the detector came to rest."""
    fisher: np.ndarray
    score: np.ndarray
    """With `fisher`, the normal equations for C at the last weights."""


def fit_pilot(exposure: Exposure, beta: np.ndarray, strength: float | None = None) -> Pilot:
    """Fit under the detection `beta`[k, l'], choosing the prior's strength unless it is given."""
    basis, free = exposure.imager.basis, exposure.view.free
    size = basis.shape[0] * basis.shape[1]
    frame = exposure.view.frame
    mean = exposure.rings.gather(blur(frame.values, 1.5 * basis.spacing / frame.pitch + 2))
    coefficients, prior, curve = np.zeros(basis.shape), None, None
    pending: dict[str, float] = {}
    settled = False
    for done in range(_MOST_ROUNDS):
        names = free if done else tuple(name for name in free if name == "background")
        templates = exposure.templates(names, coefficients, beta)
        if "row" in names and not basis.odd:
            templates = np.concatenate([templates, _lopsidedness(exposure, coefficients, beta)])
        weights = exposure.likelihood(mean).weights(mean)
        shells = exposure.imager.shell_derivatives(coefficients, beta, with_probe=False)
        normal = exposure.normal_matrix(weights, shells, templates)
        excess = weights * (exposure.data - exposure.background)
        system = _System(
            basis,
            normal,
            exposure.pull_back(excess[None], shells, templates)[0],
            _damping(exposure, names, normal),
        )

        still = settled or not set(free) - {"background"} or done > _MOST_ROUNDS // 2
        ready = still and done >= _LEAST_ROUNDS - 1
        if prior is None:
            prior = system.learn(
                system.factor(None), _FIRST_STRENGTH if strength is None else strength
            )
        prior = system.learn(system.factor(prior), prior.strength)
        if ready and curve is None:
            curve = system.scan(prior, _STRENGTHS if strength is None else np.array([strength]))
            prior = replace(prior, strength=curve.chosen)
        factor = system.factor(prior)
        solution = linalg.cho_solve(factor, system.score, check_finite=False)
        coefficients, extra = solution[:size].reshape(basis.shape), solution[size:]
        own = np.eye(len(solution), len(names), -size)
        covariance = own.T @ linalg.cho_solve(factor, own, check_finite=False)

        steps = dict(zip(names, extra, strict=False))
        change = np.array([step - pending.get(name, 0.0) for name, step in steps.items()])
        pending = steps
        quiet = np.maximum(0.5 * np.sqrt(np.diag(covariance)), 2e-3 * _scales(exposure, names))
        settled = bool(done > 0 and np.all(np.abs(change) <= quiet))
        finished = curve is not None and (settled or done == _MOST_ROUNDS - 1)
        far = any(
            abs(step) > 0.1 * scale
            for step, scale in zip(steps.values(), _scales(exposure, names), strict=True)
        )
        if steps and (finished or far):
            exposure, pending = _moved(exposure, steps), {}
        if finished:
            break
        fitted = exposure.imager.signal(coefficients, beta) + exposure.background
        fitted = fitted + pending.get("background", 0.0) * frame.pitch**2
        # Halfway, since weights that chase the fit oscillate when counts are few.
        mean = fitted if far or not done else (mean + fitted) / 2
        prior = system.learn(factor, prior.strength)
    assert prior is not None and curve is not None
    score = system.score[:size] - normal[:size, size:] @ extra
    return Pilot(
        exposure, coefficients, prior, curve, covariance, settled, normal[:size, :size], score
    )


@dataclass(frozen=True, eq=False)
class _System:
    """The normal equations for C, then the templates, at fixed weights."""

    basis: Basis
    normal: np.ndarray
    score: np.ndarray
    damping: np.ndarray

    def factor(self, prior: AdaptivePrior | None) -> tuple[np.ndarray, bool]:
        matrix = self.normal.copy()
        diagonal = np.einsum("ii->i", matrix)
        size = len(matrix) - len(self.damping)
        if prior is None:
            diagonal[:size] += 1e-4 * diagonal[:size] + 1e-9 * diagonal[:size].max()
        else:
            precision = prior.precision(self.basis).tocoo()
            matrix[precision.row, precision.col] += precision.data
        diagonal[size:] += self.damping
        diagonal *= 1 + 1e-11
        return linalg.cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)

    def learn(self, factor: tuple[np.ndarray, bool], strength: float) -> AdaptivePrior:
        count, width = self.basis.shape
        size = count * width
        solution = linalg.cho_solve(factor, self.score, check_finite=False)
        profile = np.zeros((len(solution), count))
        profile[:size:width] = smooth(np.eye(count)).T
        root = linalg.solve_triangular(factor[0], profile, lower=True, check_finite=False)
        coefficients, fisher = solution[:size].reshape(count, width), self.normal[:size, :size]
        return AdaptivePrior.learn(self.basis, coefficients, np.sum(root**2, 0), fisher, strength)

    def scan(self, prior: AdaptivePrior, strengths: np.ndarray) -> StrengthCurve:
        """Minus twice the log of the evidence for each strength."""

        def cost(strength: float) -> float:
            trial = replace(prior, strength=strength)
            factor = self.factor(trial)
            explained = self.score @ linalg.cho_solve(factor, self.score, check_finite=False)
            occam = 2 * np.log(np.diag(factor[0])).sum() - trial.log_determinant(self.basis)
            return occam - explained

        return StrengthCurve.through("evidence", strengths, np.array([cost(s) for s in strengths]))


def _scales(exposure: Exposure, names: tuple[str, ...]) -> np.ndarray:
    """A step of each field that moves the image by about the width of a Gaussian."""
    basis = exposure.imager.basis
    relative = basis.sigma / basis.r_max
    level = np.abs(exposure.data).sum() / exposure.live.sum() / exposure.view.frame.pitch**2
    known = {"row": basis.sigma, "column": basis.sigma, "axis": 3.0, "background": level}
    return np.array([known.get(name, relative) for name in names])


def _damping(exposure: Exposure, names: tuple[str, ...], normal: np.ndarray) -> np.ndarray:
    """Keeps a step finite when the image does not determine it, such as the axis of a round one."""
    size = np.prod(exposure.imager.basis.shape)
    return np.concatenate(
        [1 / (10 * _scales(exposure, names)) ** 2, np.ones(len(normal) - size - len(names))]
    )


def _lopsidedness(exposure: Exposure, coefficients: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """Images of cos(theta) g for its inner, middle and outer parts.

    A brighter top than bottom would otherwise be mistaken for a shift of the centre.
    """
    basis = exposure.imager.basis
    share = np.cumsum(np.maximum(coefficients[:, 0], 0.0) * basis.radii**2 + 1e-300)
    knots = np.interp([0.15, 0.5, 0.85], share / share[-1], basis.radii)
    parts = [np.interp(basis.radii, knots, corner) for corner in np.eye(3)]
    over_r = coefficients / np.maximum(basis.radii, basis.sigma)[:, None]
    _, z = exposure.coordinates
    return np.stack([z * exposure.imager.signal(over_r * part[:, None], beta) for part in parts])


def _moved(exposure: Exposure, steps: dict[str, float]) -> Exposure:
    view = replace(exposure.view, detector=exposure.view.detector.moved(steps))
    if set(steps) == {"background"}:
        return replace(exposure, view=view)
    return Exposure.of(view, exposure.imager.basis, exposure.probing)
