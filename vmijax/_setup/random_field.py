"""A smooth random field of unknown spectrum, fitted to linear observations of unit noise."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from vmijax._model.efficiency import waves

_FINEST = 7.0
"""Pixels. Finer structure averages out over a channel."""
_MOST_FREQUENCIES = 10
"""The cost grows as the sixth power of this."""
_RUNG = 1.6
"""The ratio of neighbouring lengths. A mixture of two imitates any length between them."""
_LONGEST = 0.7
"""Of the radius. A longer field is a mere slope, which says nothing of what symmetry hides."""
_MOST_STEPS = 8


@dataclass(frozen=True, eq=False)
class Modes:
    """Products of `waves` that hold any smooth field on a disc. Their amplitudes are independent.

    Attributes:
        used: Which of the products count as modes.
        white: Each mode's variance in white noise whose mean over a square pixel has variance 1.
        spectra: [length, mode]: the same in a field of variance 1, smoothed over each length.
    """

    frequencies: np.ndarray
    used: np.ndarray
    white: np.ndarray
    lengths: np.ndarray
    spectra: np.ndarray

    @classmethod
    def on_disc(cls, radius: float, pitch: float) -> "Modes":
        # The midpoint rule over frequency: the period clears the disc, the more for long waves.
        spacing = 2 * np.pi / (2.3 * radius)
        count = min(math.ceil(1 / (_FINEST * pitch * spacing) + 1.9), _MOST_FREQUENCIES)
        steps = np.arange(max(count, 4)) + 0.5
        frequencies = spacing * (steps - 1.4 * np.tanh(steps / 2))
        widths = spacing * (1 - 0.7 / np.cosh(steps / 2) ** 2) / np.pi
        k, width = (np.concatenate([[0.0], each, each]) for each in (frequencies, widths))
        squares, white = np.add.outer(k**2, k**2), np.outer(width, width)
        used = (white > 0) & (squares < 1.1 * k[-1] ** 2)
        lengths = _RUNG ** np.arange(math.log(_LONGEST * radius * k[-1], _RUNG)) / k[-1]
        spectra = np.exp(-np.outer(lengths**2, squares[used])) * white[used]
        return cls(frequencies, used, white[used], lengths, 4 * np.pi * (spectra.T * lengths**2).T)

    def at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """[point, mode]."""
        down, across = np.nonzero(self.used)
        return waves(self.frequencies, rows)[:, down] * waves(self.frequencies, columns)[:, across]

    def tables(self, amplitudes: np.ndarray, zero: np.ndarray) -> np.ndarray:
        """From [field, mode] to [field, wave, wave], less each field's value at `zero`."""
        tables = np.zeros((len(amplitudes), *self.used.shape))
        tables[:, self.used], tables[:, 0, 0] = amplitudes, -amplitudes @ zero
        return tables


class Posterior(NamedTuple):
    """The modes' amplitudes, under a mixture of lengths with the variances `powers`.

    Attributes:
        explained: The degrees of freedom that the field takes from the observations.
        information, slope: Twice the Fisher matrix of the powers, and twice their score.
    """

    powers: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    explained: float
    information: np.ndarray
    slope: np.ndarray


@dataclass(frozen=True, eq=False)
class Evidence:
    """The normal equations of the modes' amplitudes."""

    spectra: np.ndarray
    normal: np.ndarray
    score: np.ndarray

    @classmethod
    def of(cls, modes: Modes, design: np.ndarray, observed: np.ndarray) -> "Evidence":
        return cls(modes.spectra, design.T @ design, design.T @ observed)

    def first_guess(self) -> tuple[float, np.ndarray]:
        """The chance that noise alone shows as much at some length, and rough powers.

        This is the score test, with its distribution taken as a scaled chi^2.
        """
        found, expected = self.spectra @ self.score**2, self.spectra @ np.diag(self.normal)
        spread = np.sum(self.spectra @ self.normal**2 * self.spectra, axis=1)
        chances = special.chdtrc(expected**2 / spread, found * expected / spread)
        return float(chances.min()), np.maximum(found - expected, 0.0) / spread / len(spread)

    def given(self, powers: np.ndarray) -> Posterior:
        diagonal = np.diag(self.normal)
        prior = powers @ self.spectra + 1e-7 / (diagonal + 1e-9 * diagonal.max())
        scale = np.sqrt(np.outer(prior, prior))
        identity = np.eye(len(prior))
        root = linalg.cholesky(identity + scale * self.normal, lower=True, check_finite=False)
        lower = linalg.lapack.dpotri(root, lower=True, overwrite_c=True)[0]
        left = lower + np.tril(lower, -1).T
        covariance, learnt = scale * left, (identity - left) / scale
        mean = covariance @ self.score
        return Posterior(
            powers,
            mean,
            covariance,
            len(prior) - np.trace(left),
            self.spectra @ learnt**2 @ self.spectra.T,
            self.spectra @ ((mean / prior) ** 2 - np.diag(learnt)),
        )

    def likeliest(self, powers: np.ndarray, steps: int = _MOST_STEPS) -> Posterior:
        """Maximise the marginal likelihood by Fisher scoring, with no power below zero."""
        posterior = self.given(powers)
        for _ in range(steps):
            information, powers = posterior.information, posterior.powers
            size = np.sqrt(np.diag(information))
            root = np.linalg.cholesky(information / np.outer(size, size) + 1e-9 * np.eye(len(size)))
            target = np.linalg.solve(root, (posterior.slope + information @ powers) / size)
            step = optimize.nnls(root.T, target)[0] / size - powers
            if step @ information @ step < 0.2:  # a third of a standard error
                break
            # Short of the whole step, so that no length is ever ruled out.
            posterior = self.given(powers + 0.85 * step)
        return posterior
