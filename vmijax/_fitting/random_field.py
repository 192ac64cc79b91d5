"""A smooth random field of unknown spectrum, fitted to linear observations of unit noise."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from vmijax._inference.laplace import Laplace
from vmijax._inference.score_test import ScoreTest
from vmijax._model.efficiency import waves

_FINEST = 7.0
"""Pixels. Finer structure averages out over a channel."""
_MOST_FREQUENCIES = 10
"""The cost grows as the sixth power of this."""
_RUNG = 1.6
"""The ratio of neighbouring lengths. A mixture of two imitates any length between them."""
_LONGEST = 1.0
"""Of the radius. Such a field is little more than a slope, as is any longer one."""
_DEEPEST = 0.25
"""The scale of a prior on the depth. A long field of absurd depth could mimic anything."""
_DISAGREEMENT = 5.0
"""chi^2 that part of the observations gains from powers of its own, rarely by chance."""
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
        shortest, longest = 1 / k[-1], _LONGEST * radius
        lengths = np.geomspace(shortest, longest, round(math.log(longest / shortest, _RUNG)) + 1)
        spectra = np.exp(-np.outer(lengths**2, squares[used])) * white[used]
        return cls(frequencies, used, white[used], lengths, 4 * np.pi * (spectra.T * lengths**2).T)

    @property
    def cell(self) -> float:
        """The side of a cell, of which four or five fit into the shortest wave."""
        return 1.4 / float(self.frequencies[-1])

    def at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """[point, mode]."""
        down, across = np.nonzero(self.used)
        by_row, by_column = (waves(self.frequencies, line) for line in (rows, columns))
        return by_row.take(down, axis=1) * by_column.take(across, axis=1)

    def tables(self, amplitudes: np.ndarray, zero: np.ndarray) -> np.ndarray:
        """From [field, mode] to [field, wave, wave], less each field's value at `zero`."""
        tables = np.zeros((len(amplitudes), *self.used.shape))
        tables[:, self.used], tables[:, 0, 0] = amplitudes, -amplitudes @ zero
        return tables


class FieldPosterior(NamedTuple):
    """The modes' amplitudes, under a mixture of lengths with the variances `powers`.

    Attributes:
        widths, left: Their prior's standard deviations, and their covariance in those units.
        explained: The degrees of freedom that the field takes from the observations.
        gain: Twice the logarithm of its odds against no field at all.
        information, slope: Twice the Fisher matrix of the powers, and twice their score.
    """

    powers: np.ndarray
    mean: np.ndarray
    widths: np.ndarray
    left: np.ndarray
    explained: float
    gain: float
    information: np.ndarray
    slope: np.ndarray

    def widening(self, reach: np.ndarray) -> float:
        """Student's factor: the variance `reach` @ powers is itself measured on a few patches."""
        parts = reach * self.powers
        active = parts > 0.01 * parts.sum()
        information = self.information[np.ix_(active, active)]
        freedom = parts.sum() ** 2 / (reach[active] @ np.linalg.solve(information, reach[active]))
        return math.sqrt(1 + 2 / max(freedom - 2, 2))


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

        This is the score test in the limit of a narrow prior, where it needs no inverse.
        """
        found, expected = self.spectra @ self.score**2, self.spectra @ np.diag(self.normal)
        spread = np.sum(self.spectra @ self.normal**2 * self.spectra, axis=1)
        tests = map(ScoreTest, found, expected, np.sqrt(2 * spread))
        powers = np.clip((found - expected) / spread, 0.0, _DEEPEST**2) / len(spread)
        return min(test.chance for test in tests), powers

    def given(self, powers: np.ndarray) -> FieldPosterior:
        diagonal = np.diag(self.normal)
        prior = powers @ self.spectra + 1e-7 / (diagonal + 1e-9 * diagonal.max())
        # The amplitudes are in units of their prior widths.
        widths, spectra = np.sqrt(prior), self.spectra / prior
        curvature = self.normal * widths
        curvature *= widths[:, None]
        np.einsum("ii->i", curvature)[:] += 1
        posterior = Laplace(curvature, widths * self.score)
        left = posterior.covariance()
        learnt, squares = 1 - np.diag(left), left**2
        np.fill_diagonal(squares, learnt**2)
        return FieldPosterior(
            powers,
            widths * posterior.mean,
            widths,
            left,
            learnt.sum(),
            -posterior.cost - 2 * powers.sum() / _DEEPEST**2,
            spectra @ squares @ spectra.T,
            spectra @ (posterior.mean**2 - learnt) - 2 / _DEEPEST**2,
        )

    def rejects(self, powers: np.ndarray) -> bool:
        """Whether these observations ask for other powers."""
        if not self.normal.any():
            return False
        start = self.given(powers)
        return self.likeliest(start).gain > start.gain + _DISAGREEMENT

    def likeliest(self, posterior: FieldPosterior, steps: int = _MOST_STEPS) -> FieldPosterior:
        """Maximise the powers' posterior by Fisher scoring, with no power below zero."""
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
