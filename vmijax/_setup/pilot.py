"""The weighted linear fit that every path starts from.

By turns it solves for C and the detector, updates the weights, and learns the adaptive prior. The
prior matters to the detector too: an ellipse along the axis looks exactly like a beta_2(r) that
swings across each ring, and only its smoothness tells the two apart.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from vmijax._data.filters import blur
from vmijax._data.measurement import Jacobian, Measurement
from vmijax._model.background import SHAPES
from vmijax._model.basis import Basis
from vmijax._model.detector import EFFECTS
from vmijax._model.renderer import Cloud
from vmijax._setup.prior import AdaptivePrior, ceiling_of, smooth
from vmijax._setup.strength import StrengthCurve

_Factor = tuple[np.ndarray, bool]
_STRENGTHS = np.logspace(-3, 2, 6)
_FIRM = 10.0
"""The strength under which the detector is found."""
_LEAST_ROUNDS, _MOST_ROUNDS = 3, 16


@dataclass(frozen=True, eq=False)
class Pilot:
    measurement: Measurement
    """At the fitted detector."""
    cloud: Cloud
    prior: AdaptivePrior
    curve: StrengthCurve
    detector_covariance: np.ndarray
    """Over `measurement.view.free`."""
    settled: bool
    """Whether the detector came to rest."""
    fisher: np.ndarray
    score: np.ndarray
    """With `fisher`, the normal equations for C at the last weights."""


def fit_pilot(
    measurement: Measurement, cloud: Cloud, strength: float | None = None, rough: bool = False
) -> Pilot:
    """Fit the coefficients of the `cloud`, choosing the prior's strength unless it is given.

    A `rough` fit is only good for measuring the noise on its residuals.
    """
    basis, frame, free = measurement.renderer.basis, measurement.view.frame, measurement.view.free
    least, most = (2, 2) if rough else (_LEAST_ROUNDS, _MOST_ROUNDS)
    mean = measurement.annuli.gather(blur(frame.values, 1.5 * basis.spacing / frame.pitch + 2))
    prior = None
    pending: dict[str, float] = {}
    for done in range(1, most + 1):
        names = free if done > 1 else tuple(name for name in free if name in SHAPES)
        system = _System.of(measurement, mean, cloud, names)
        prior = system.learn(system.factor(prior or system.learn(system.factor(None))))
        factor = system.factor(prior)
        coefficients, extra = system.solve(factor)
        cloud = cloud._replace(coefficients=coefficients)

        steps, scales = extra[: len(names)], _scales(measurement, names)
        change = steps - np.array([pending.get(name, 0.0) for name in names])
        errors = np.sqrt(np.diag(system.covariance(factor, len(names))))
        settled = bool(np.all(np.abs(change) <= np.maximum(errors / 2, scales / 100)))
        pending = dict(zip(names, steps.tolist(), strict=True))
        if done == most or (settled and done >= least):
            break
        # Small steps stay linear, which saves sorting the pixels again.
        if far := np.any(np.abs(steps) > scales / 10):
            measurement, pending = _moved(measurement, pending), {}
        stray = {name: step for name, step in pending.items() if name in SHAPES}
        fitted = _moved(measurement, stray).mean(cloud)
        # Halfway, since weights that chase the fit oscillate when counts are few.
        mean = fitted if far or done == 1 else (mean + fitted) / 2
        prior = system.learn(factor)

    assert prior is not None
    given = _FIRM if rough and strength is None else strength
    curve = system.scan(prior, _STRENGTHS if given is None else np.array([given]))
    prior = replace(prior, strength=curve.chosen)
    covariance = system.covariance(system.factor(prior), len(names))
    system = system.holding(extra)
    cloud = cloud._replace(coefficients=system.solve(system.factor(prior))[0])
    measurement = _moved(measurement, pending)
    return Pilot(measurement, cloud, prior, curve, covariance, settled, system.normal, system.score)


@dataclass(frozen=True, eq=False)
class _System:
    """The normal equations for C, then whole columns of the Jacobian, at fixed weights."""

    basis: Basis
    normal: np.ndarray
    score: np.ndarray
    damping: np.ndarray
    ceiling: np.ndarray

    @classmethod
    def of(
        cls,
        measurement: Measurement,
        mean: np.ndarray,
        cloud: Cloud,
        names: tuple[str, ...],
    ) -> "_System":
        """Weighted for the image `mean`, and linear in the detector's `names` about the fit."""
        renderer, columns = measurement.renderer, measurement.detector_slopes(names, cloud)
        if "row" in names and not renderer.basis.odd:
            columns = np.concatenate([columns, _lopsidedness(measurement, cloud)])
        jacobian = Jacobian(renderer, renderer.derivatives(cloud), columns)
        weights = measurement.likelihood(mean).weights(mean)
        excess = weights * (measurement.data - measurement.background)
        # Keeps a step finite when the image does not determine it, such as a round one's axis.
        damping = np.ones(len(columns))
        damping[: len(names)] = 1 / (10 * _scales(measurement, names)) ** 2
        (score,) = jacobian.pull_back(excess[None])
        return cls(renderer.basis, jacobian.normal(weights), score, damping, ceiling_of(measurement, cloud))

    @property
    def size(self) -> int:
        return len(self.normal) - len(self.damping)

    def holding(self, extra: np.ndarray) -> "_System":
        """The equations for C alone, with the columns' amplitudes fixed."""
        normal, coupling = np.hsplit(self.normal[: self.size], [self.size])
        score = self.score[: self.size] - coupling @ extra
        return replace(self, normal=normal, score=score, damping=extra[:0])

    def solve(self, factor: _Factor) -> tuple[np.ndarray, np.ndarray]:
        """C, and the columns' amplitudes."""
        solution = linalg.cho_solve(factor, self.score, check_finite=False)
        return solution[: self.size].reshape(self.basis.shape), solution[self.size :]

    def covariance(self, factor: _Factor, count: int) -> np.ndarray:
        """Of the first `count` columns."""
        root = factor[0][self.size :, self.size :]
        inverse = np.linalg.inv(np.tril(root))
        return (inverse.T @ inverse)[:count, :count]

    def factor(self, prior: AdaptivePrior | None) -> _Factor:
        matrix, size = self.normal.copy(), self.size
        diagonal = np.einsum("ii->i", matrix)
        if prior is None:
            diagonal[:size] += 1e-4 * diagonal[:size] + 1e-9 * diagonal[:size].max()
            diagonal[:size] += 1 / np.outer(2 * self.ceiling, 2 * np.array(self.basis.orders) + 1).ravel() ** 2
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
        variance = np.sum(root**2, 0)
        return AdaptivePrior.learn(self.basis, coefficients, variance, fisher, _FIRM, self.ceiling)

    def scan(self, prior: AdaptivePrior, strengths: np.ndarray) -> StrengthCurve:
        """Minus twice the log of the evidence for each strength."""

        def cost(strength: float) -> float:
            trial = replace(prior, strength=strength)
            factor = self.factor(trial)
            explained = self.score @ linalg.cho_solve(factor, self.score, check_finite=False)
            occam = 2 * np.log(np.diag(factor[0])).sum() - trial.log_determinant(self.basis)
            return occam - explained

        return StrengthCurve.through("evidence", strengths, np.array([cost(s) for s in strengths]))


def _scales(measurement: Measurement, names: tuple[str, ...]) -> np.ndarray:
    """A step of each field that moves the image by about the width of a Gaussian."""
    basis = measurement.renderer.basis
    level = (
        np.abs(measurement.data).sum() / measurement.live.sum() / measurement.view.frame.pitch**2
    )
    return np.array([EFFECTS[name].step(basis) if name in EFFECTS else level for name in names])


def _lopsidedness(measurement: Measurement, cloud: Cloud) -> np.ndarray:
    """Images of cos(theta) g for its inner, middle and outer parts.

    A brighter top than bottom would otherwise be mistaken for a shift of the centre.
    """
    renderer, basis = measurement.renderer, measurement.renderer.basis
    share = np.cumsum(np.maximum(cloud.coefficients[:, 0], 0.0) * basis.radii**2 + 1e-300)
    knots = np.interp([0.15, 0.5, 0.85], share / share[-1], basis.radii)
    parts = [np.interp(basis.radii, knots, corner)[:, None] for corner in np.eye(3)]
    over_r = cloud.coefficients / np.maximum(basis.radii, basis.sigma)[:, None]
    _, z = measurement.coordinates
    return np.stack([z * renderer.signal(cloud._replace(coefficients=over_r * p)) for p in parts])


def _moved(measurement: Measurement, steps: dict[str, float]) -> Measurement:
    if not steps:
        return measurement
    view = replace(measurement.view, detector=measurement.view.detector.moved(steps))
    if set(steps) <= set(SHAPES):
        return measurement.seeing(view)
    return Measurement.of(view, measurement.renderer.basis, measurement.arrangement)
