"""The default regulariser, which adapts to the spectrum.

It says two things. The radial profile is near zero where the data show no signal. And the angular
shape beta_l(r) changes slowly within a ring but is free to jump in the gap between two. Both are
linearised about a first fit, so the penalty is a quadratic form in C and the fit stays convex.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, ndimage, sparse

from vmijax._model.basis import Basis

_LEAST_STIFFNESS = 10.0
"""Keeps beta_l(r) tame where there is no signal: a precision for each step of beta / sqrt(2l+1)."""
_EMPTY = 16.0
"""The information below which a Gaussian holds no signal."""
_GAP = 0.5
"""The part of its variance that a Gaussian without signal keeps as its envelope."""
_ROOM = 1.5
"""The prior's standard deviation of C[k, 0], over the envelope."""
_ROUGHNESS = 0.3
"""The weight of the profile's second differences, beside its size."""


@dataclass(frozen=True, eq=False)
class AdaptivePrior:
    """A Gaussian prior on C, scaled to a first estimate of the distribution."""

    envelope: np.ndarray
    """The size of C[k, 0]: its estimate, or its uncertainty where that is larger."""
    beta: np.ndarray
    """The smoothed beta_l at each Gaussian."""
    information: np.ndarray
    """The squared signal-to-noise ratio of each Gaussian."""
    strength: float
    """About the square of the length, in Gaussians, over which beta_l is smoothed."""

    @classmethod
    def learn(
        cls,
        basis: Basis,
        coefficients: np.ndarray,
        profile_variance: np.ndarray,
        fisher: np.ndarray,
        strength: float,
    ) -> "AdaptivePrior":
        """From a fit, the variance of its `smooth`ed C[:, 0], and the data's Fisher matrix."""
        count, width = coefficients.shape
        smoothed = smooth(coefficients)
        envelope = np.sqrt(smoothed[:, 0] ** 2 + _GAP * profile_variance)
        k = np.arange(count)
        blocks = fisher.reshape(count, width, count, width)[k, :, k]
        beta = smoothed * (smoothed[:, :1] / envelope[:, None] ** 2)
        beta[:, 0] = 1.0
        largest = 2 * np.array(basis.orders) + 1
        beta = np.clip(beta, -largest, largest)
        per_amplitude = np.einsum("kl,klm,km->k", beta, blocks, beta)
        significant = np.maximum(smoothed[:, 0] ** 2 - profile_variance, 0.0)
        prior = cls(envelope, beta, per_amplitude * significant, strength)
        # The ratio C[k, l] / C[k, 0], weighted by its precision and smoothed as the prior says.
        precision = per_amplitude * smoothed[:, 0] ** 2
        system = _walk(prior.stiffness).toarray() + np.diag(precision + 1e-3)
        beta = linalg.solve(
            system, per_amplitude[:, None] * smoothed[:, :1] * smoothed, assume_a="pos"
        )
        beta[:, 0] = 1.0
        return replace(prior, beta=beta)

    @property
    def stiffness(self) -> np.ndarray:
        """The precision of each step of beta_l / sqrt(2l + 1) from one Gaussian to the next."""
        shared = np.minimum(self.information[1:], self.information[:-1])
        return self.strength * shared + _LEAST_STIFFNESS

    def profile_precision(self) -> sparse.sparray:
        """The precision matrix of C[:, 0]."""
        relative = sparse.diags_array(1 / (_ROOM * self.envelope))
        bends = _differences(len(self.envelope), 2) @ relative
        return relative @ relative + _ROUGHNESS * bends.T @ bends

    def beta_precision(self, orders: tuple[int, ...]) -> sparse.sparray:
        """The precision matrix of beta[:, 1:].ravel(), where beta itself is the parameter.

        That is the probe's case. It may change no more over a long gap than over a short one, or
        it would wander there to fit the other image's noise.
        """
        gaps, _ = ndimage.label(np.minimum(self.information[1:], self.information[:-1]) < _EMPTY)
        taming = 2 * _LEAST_STIFFNESS * (np.bincount(gaps)[gaps] - 1) * (gaps > 0)
        over_k = _walk(self.stiffness + taming) + sparse.eye_array(len(self.envelope)) / len(self.envelope)
        return sparse.kron(over_k, sparse.diags_array(1 / (2 * np.array(orders[1:]) + 1.0)))

    def precision(self, basis: Basis) -> sparse.sparray:
        """The precision matrix of C.ravel()."""
        count, width = basis.shape
        scale = 2 * np.array(basis.orders) + 1.0
        index = np.arange(count * width).reshape(count, width)
        # A step of C_l / envelope, less the part that only follows a step of C_0.
        weight = np.sqrt(self.stiffness[:, None] / scale[1:])
        beta = (self.beta[1:, 1:] + self.beta[:-1, 1:]) / 2
        values, columns = [], []
        for side, sign in ((slice(1, None), 1.0), (slice(None, -1), -1.0)):
            factor = sign * weight / self.envelope[side, None]
            values += [factor, -factor * beta]
            columns += [index[side, 1:], np.broadcast_to(index[side, :1], beta.shape)]
        rows = np.tile(np.arange(beta.size), 4)
        steps = sparse.csr_array(
            (np.ravel(values), (rows, np.ravel(columns))), shape=(beta.size, index.size)
        )
        first = sparse.csr_array(
            (np.ones(count), (np.arange(count), index[:, 0])), (count, index.size)
        )
        # |beta_l| <= 2l + 1 for any distribution; this only settles what no pixel sees.
        bounded = 1 / (count * np.outer(self.envelope, scale).ravel() ** 2)
        return (
            steps.T @ steps
            + first.T @ self.profile_precision() @ first
            + sparse.diags_array(bounded)
        )

    def log_determinant(self, basis: Basis) -> float:
        """Of `precision`, up to a term that does not depend on the strength."""
        return (len(basis.orders) - 1) * float(np.log(self.stiffness).sum())


def smooth(rows: np.ndarray) -> np.ndarray:
    """A 1-2-1 average along the first axis, which removes the noisiest alternation."""
    padded = np.concatenate([rows[:1], rows, rows[-1:]])
    return (padded[:-2] + 2 * rows + padded[2:]) / 4


def _walk(stiffness: np.ndarray) -> sparse.sparray:
    """The precision matrix of a random walk whose steps have these precisions."""
    steps = _differences(len(stiffness) + 1, 1)
    return steps.T @ sparse.diags_array(stiffness) @ steps


def _differences(count: int, order: int) -> sparse.sparray:
    matrix = sparse.eye_array(count, format="csr")
    for _ in range(order):
        matrix = matrix[1:] - matrix[:-1]
    return matrix
