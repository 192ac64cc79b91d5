"""The weighted linear fit that every path starts from.

By turns it solves for C and the detector, updates the weights, and learns the adaptive prior. The
prior matters to the detector too: an ellipse along the axis looks exactly like a beta_2(r) that
swings across each ring, and only its smoothness tells the two apart.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from vmijax._data.filters import blur
from vmijax._data.measurement import Exposure
from vmijax._model.basis import Basis
from vmijax._setup.prior import AdaptivePrior, smooth
from vmijax._setup.strength import StrengthCurve

_Factor = tuple[np.ndarray, bool]
_STRENGTHS = np.logspace(-3, 2, 6)
_FIRM = 10.0
"""The strength under which the detector is found."""
_LEAST_ROUNDS, _MOST_ROUNDS = 3, 16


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


def fit_pilot(
    exposure: Exposure, beta: np.ndarray, strength: float | None = None, rough: bool = False
) -> Pilot:
    """Fit under the detection `beta`[k, l'], choosing the prior's strength unless it is given.

    A `rough` fit is only good for measuring the noise on its residuals.
    """
    basis, frame, free = exposure.renderer.basis, exposure.view.frame, exposure.view.free
    least, most = (2, 2) if rough else (_LEAST_ROUNDS, _MOST_ROUNDS)
    mean = exposure.annuli.gather(blur(frame.values, 1.5 * basis.spacing / frame.pitch + 2))
    coefficients, prior = np.zeros(basis.shape), None
    pending: dict[str, float] = {}
    for done in range(1, most + 1):
        names = free if done > 1 else tuple(name for name in free if name == "background")
        system = _System.of(exposure, mean, coefficients, beta, names)
        prior = system.learn(system.factor(prior or system.learn(system.factor(None))))
        factor = system.factor(prior)
        coefficients, extra = system.solve(factor)

        steps, scales = extra[: len(names)], _scales(exposure, names)
        change = steps - np.array([pending.get(name, 0.0) for name in names])
        errors = np.sqrt(np.diag(system.covariance(factor, len(names))))
        settled = bool(np.all(np.abs(change) <= np.maximum(errors / 2, scales / 100)))
        pending = dict(zip(names, steps.tolist(), strict=True))
        if done == most or (settled and done >= least):
            break
        # Small steps stay linear, which saves sorting the pixels again.
        if far := np.any(np.abs(steps) > scales / 10):
            exposure, pending = _moved(exposure, pending), {}
        fitted = exposure.renderer.signal(coefficients, beta) + exposure.background
        fitted = fitted + pending.get("background", 0.0) * frame.pitch**2
        # Halfway, since weights that chase the fit oscillate when counts are few.
        mean = fitted if far or done == 1 else (mean + fitted) / 2
        prior = system.learn(factor)

    assert prior is not None
    given = _FIRM if rough and strength is None else strength
    curve = system.scan(prior, _STRENGTHS if given is None else np.array([given]))
    prior = replace(prior, strength=curve.chosen)
    covariance = system.covariance(system.factor(prior), len(names))
    system = system.holding(extra)
    coefficients, _ = system.solve(system.factor(prior))
    exposure = _moved(exposure, pending) if pending else exposure
    return Pilot(
        exposure, coefficients, prior, curve, covariance, settled, system.normal, system.score
    )


@dataclass(frozen=True, eq=False)
class _System:
    """The normal equations for C, then the templates, at fixed weights."""

    basis: Basis
    normal: np.ndarray
    score: np.ndarray
    damping: np.ndarray

    @classmethod
    def of(
        cls,
        exposure: Exposure,
        mean: np.ndarray,
        coefficients: np.ndarray,
        beta: np.ndarray,
        names: tuple[str, ...],
    ) -> "_System":
        """Weighted for the image `mean`, and linear in the detector's `names` about the fit."""
        basis, templates = exposure.renderer.basis, exposure.templates(names, coefficients, beta)
        if "row" in names and not basis.odd:
            templates = np.concatenate([templates, _lopsidedness(exposure, coefficients, beta)])
        weights = exposure.likelihood(mean).weights(mean)
        shells = exposure.renderer.shell_derivatives(coefficients, beta, with_probe=False)
        excess = weights * (exposure.data - exposure.background)
        # Keeps a step finite when the image does not determine it, such as a round one's axis.
        damping = np.ones(len(templates))
        damping[: len(names)] = 1 / (10 * _scales(exposure, names)) ** 2
        normal = exposure.normal_matrix(weights, shells, templates)
        return cls(basis, normal, exposure.pull_back(excess[None], shells, templates)[0], damping)

    @property
    def size(self) -> int:
        return len(self.normal) - len(self.damping)

    def holding(self, extra: np.ndarray) -> "_System":
        """The equations for C alone, with the templates' amplitudes fixed."""
        normal, coupling = np.hsplit(self.normal[: self.size], [self.size])
        return _System(self.basis, normal, self.score[: self.size] - coupling @ extra, extra[:0])

    def solve(self, factor: _Factor) -> tuple[np.ndarray, np.ndarray]:
        """C, and the templates' amplitudes."""
        solution = linalg.cho_solve(factor, self.score, check_finite=False)
        return solution[: self.size].reshape(self.basis.shape), solution[self.size :]

    def covariance(self, factor: _Factor, count: int) -> np.ndarray:
        """Of the first `count` templates."""
        root = factor[0][self.size :, self.size :]
        inverse = np.linalg.inv(np.tril(root))
        return (inverse.T @ inverse)[:count, :count]

    def factor(self, prior: AdaptivePrior | None) -> _Factor:
        matrix, size = self.normal.copy(), self.size
        diagonal = np.einsum("ii->i", matrix)
        if prior is None:
            diagonal[:size] += 1e-4 * diagonal[:size] + 1e-9 * diagonal[:size].max()
        else:
            precision = prior.precision(self.basis).tocoo()
            matrix[precision.row, precision.col] += precision.data
        diagonal[size:] += self.damping
        diagonal *= 1 + 1e-11
        return linalg.cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)

    def learn(self, factor: _Factor) -> AdaptivePrior:
        (count, width), size = self.basis.shape, self.size
        profile = np.zeros((len(self.score), count))
        profile[:size:width] = smooth(np.eye(count)).T
        root = linalg.solve_triangular(factor[0], profile, lower=True, check_finite=False)
        coefficients, fisher = self.solve(factor)[0], self.normal[:size, :size]
        return AdaptivePrior.learn(self.basis, coefficients, np.sum(root**2, 0), fisher, _FIRM)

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
    basis = exposure.renderer.basis
    relative = basis.sigma / basis.r_max
    level = np.abs(exposure.data).sum() / exposure.live.sum() / exposure.view.frame.pitch**2
    known = {"row": basis.sigma, "column": basis.sigma, "axis": 3.0, "background": level}
    return np.array([known.get(name, relative) for name in names])


def _lopsidedness(exposure: Exposure, coefficients: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """Images of cos(theta) g for its inner, middle and outer parts.

    A brighter top than bottom would otherwise be mistaken for a shift of the centre.
    """
    basis = exposure.renderer.basis
    share = np.cumsum(np.maximum(coefficients[:, 0], 0.0) * basis.radii**2 + 1e-300)
    knots = np.interp([0.15, 0.5, 0.85], share / share[-1], basis.radii)
    parts = [np.interp(basis.radii, knots, corner) for corner in np.eye(3)]
    over_r = coefficients / np.maximum(basis.radii, basis.sigma)[:, None]
    _, z = exposure.coordinates
    return np.stack([z * exposure.renderer.signal(over_r * part[:, None], beta) for part in parts])


def _moved(exposure: Exposure, steps: dict[str, float]) -> Exposure:
    view = replace(exposure.view, detector=exposure.view.detector.moved(steps))
    if set(steps) == {"background"}:
        return replace(exposure, view=view)
    return Exposure.of(view, exposure.renderer.basis, exposure.probing)
