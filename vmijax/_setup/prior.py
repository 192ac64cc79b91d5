"""The default regulariser, which adapts to the spectrum.

It says two things. The radial profile is near zero where the data show no signal. And the angular
shape beta_l(r) changes slowly within a ring but is free to jump in the gap between two. Both are
linearised about a first fit, so the penalty is a quadratic form in C and the fit stays convex.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, ndimage, sparse

from vmijax._data.measurement import Measurement
from vmijax._model.basis import Basis
from vmijax._model.renderer import Cloud

_Terms = list[tuple[np.ndarray, np.ndarray]]
"""Pairs (places, weights), standing for the array sum of weights * vector[places]."""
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
        ceiling: np.ndarray,
    ) -> "AdaptivePrior":
        """From a fit, the variance of its `smooth`ed C[:, 0], and the data's Fisher matrix."""
        count, width = coefficients.shape
        smoothed = smooth(coefficients)
        envelope = np.minimum(np.sqrt(smoothed[:, 0] ** 2 + _GAP * profile_variance), ceiling)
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
    def peak(self) -> float:
        """The largest C[k, 0] that is no noise."""
        return float(np.max(self.envelope * (self.information > 9)) or self.envelope.max())

    @property
    def stiffness(self) -> np.ndarray:
        """The precision of each step of beta_l / sqrt(2l + 1) from one Gaussian to the next."""
        shared = np.minimum(self.information[1:], self.information[:-1])
        return self.strength * shared + _LEAST_STIFFNESS

    def profile_precision(self) -> sparse.sparray:
        """The precision matrix of C[:, 0]."""
        count = len(self.envelope)
        return _squares(self._profile_terms(np.arange(count)), count)

    def _profile_terms(self, places: np.ndarray) -> list[_Terms]:
        relative = 1 / (_ROOM * self.envelope)
        bend = zip((slice(-2), slice(1, -1), slice(2, None)), (1, -2, 1), strict=True)
        return [
            [(places, relative)],
            [(places[part], weight * _ROUGHNESS**0.5 * relative[part]) for part, weight in bend],
        ]

    def beta_precision(self, orders: tuple[int, ...]) -> sparse.sparray:
        """The precision matrix of beta[:, 1:].ravel(), where beta itself is the parameter.

        That is the probe's case. It may change no more over a long gap than over a short one, or
        it would wander there to fit the other image's noise.
        """
        gaps, _ = ndimage.label(np.minimum(self.information[1:], self.information[:-1]) < _EMPTY)
        taming = 2 * _LEAST_STIFFNESS * (np.bincount(gaps)[gaps] - 1) * (gaps > 0)
        over_k = _walk(self.stiffness + taming) + sparse.eye_array(len(self.envelope)) / len(
            self.envelope
        )
        return sparse.kron(over_k, sparse.diags_array(1 / (2 * np.array(orders[1:]) + 1.0)))

    def precision(self, basis: Basis) -> sparse.sparray:
        """The precision matrix of C.ravel()."""
        count, width = basis.shape
        scale = 2 * np.array(basis.orders) + 1.0
        index = np.arange(count * width).reshape(count, width)
        # A step of C_l / envelope, less the part that only follows a step of C_0.
        weight = np.sqrt(self.stiffness[:, None] / scale[1:])
        beta = (self.beta[1:, 1:] + self.beta[:-1, 1:]) / 2
        step: _Terms = []
        for side, sign in ((slice(1, None), 1.0), (slice(None, -1), -1.0)):
            factor = sign * weight / self.envelope[side, None]
            first = np.broadcast_to(index[side, :1], beta.shape)
            step += [(index[side, 1:], factor), (first, -factor * beta)]
        # |beta_l| <= 2l + 1 for any distribution; this only settles what no pixel sees.
        bounded = [(index, 1 / (count**0.5 * np.outer(self.envelope, scale)))]
        return _squares([step, bounded, *self._profile_terms(index[:, 0])], index.size)

    def log_determinant(self, basis: Basis) -> float:
        """Of `precision`, up to a term that does not depend on the strength."""
        return (len(basis.orders) - 1) * float(np.log(self.stiffness).sum())


def ceiling_of(measurement: Measurement, cloud: Cloud) -> np.ndarray:
    """About the largest C[k, 0] that the pixels at each Gaussian's own radius allow.

    A density is not negative, so a shell is no brighter than the image at its edge. That holds
    with no inversion, and so also where the frame shows only a part of the edge. There a fit alone
    cannot tell an empty shell from one that hides its ions outside the frame, and whose projection
    stands in for the real ones.
    """
    renderer, annuli = measurement.renderer, measurement.annuli
    excess, variance, area = (
        np.bincount(annuli.annulus, values.sum(axis=1))
        for values in (
            measurement.data - measurement.background,
            measurement.variance(measurement.data),
            renderer.gain,
        )
    )
    seen, basis = np.flatnonzero(area), renderer.basis
    noise = np.sqrt(variance + measurement.view.noise.slope**2)
    # One that the frame barely sees is taken to be empty, unless its pixels plainly say otherwise.
    share = np.minimum(area / (np.pi * annuli.width**2 * (2 * np.arange(len(area)) + 1)), 1.0)
    level = (np.maximum(excess - (1 - share) * noise, 0.0) + share * noise)[seen] / area[seen]
    # Inwards of its middle, since that is where a shell is brightest.
    radii = np.maximum(basis.radii - basis.sigma / 2, 0.0)
    own = np.minimum(radii / annuli.width, annuli.count - 1).astype(int)
    kernel = renderer.kernel[own, 0, np.arange(len(own))]
    unit = np.sum(kernel * renderer.derivatives(cloud).density[:, :, 0, 0], axis=1)
    return np.interp(radii, (seen + 0.5) * annuli.width, level) / np.abs(unit)


def smooth(rows: np.ndarray) -> np.ndarray:
    """A 1-2-1 average along the first axis, which removes the noisiest alternation."""
    padded = np.concatenate([rows[:1], rows, rows[-1:]])
    return (padded[:-2] + 2 * rows + padded[2:]) / 4


def _walk(stiffness: np.ndarray) -> sparse.sparray:
    """The precision matrix of a random walk whose steps have these precisions."""
    k, root = np.arange(len(stiffness)), np.sqrt(stiffness)
    return _squares([[(k + 1, root), (k, -root)]], len(k) + 1)


def _squares(sums: list[_Terms], size: int) -> sparse.sparray:
    """The matrix of the quadratic form that adds up the squares of these sums."""
    pairs = [pair for terms in sums for pair in itertools.product(terms, repeat=2)]
    entries = [(np.ravel(i), np.ravel(j), np.ravel(a * b)) for (i, a), (j, b) in pairs]
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape=(size, size))
