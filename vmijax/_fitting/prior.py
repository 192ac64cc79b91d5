"""The default regulariser, which adapts to the spectrum.

It says two things. The radial profile is near zero where the data show no signal. And the angular
shape beta_l(r) changes slowly within a ring, but is free to jump in the gap between two and where
one lies on another. Both are linearised about a first fit, so the penalty is a quadratic form in C
and the fit stays convex.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, ndimage, sparse

from vmijax._data.measurement import Measurement
from vmijax._first_look.blocks import CLEAR
from vmijax._model.basis import Basis
from vmijax._model.renderer import Cloud

_Terms = list[tuple[np.ndarray, np.ndarray]]
"""Pairs (places, weights), standing for the array sum of weights * vector[places]."""
_Entries = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Rows, columns and values of a matrix; those that repeat add up."""
_LEAST_STIFFNESS = 10.0
"""Keeps beta_l(r) tame where there is no signal: a precision for each step of beta / sqrt(2l+1)."""
_LENIENT_STIFFNESS = 3.0
"""The same for the error bars: in a valley of few ions, beta_2 may cross its range in two steps."""
_BEND = 10.0
"""A strength on steps and this many times as much on their changes smooth about alike."""
_EMPTY = 16.0
"""The information below which a Gaussian holds no signal."""
_PLAIN = 1000.0
"""The information above which a Gaussian shows its angular shape, however faint beside others."""
_GAP = 0.5
"""The part of its variance that a Gaussian without signal keeps as its envelope."""
_PRIOR_WIDTH = 1.5
"""The prior's standard deviation of C[k, 0], over the envelope."""
_ROUGHNESS = 2.5
"""The weight of the second differences of C[k, 0] over the envelope, beside its size."""
_LENIENT_ROUGHNESS = 1.3
"""The same for the error bars, which must allow for a line that is sharper than its envelope."""
_LENIENT_STRENGTH = 1.5
"""The most that the error bars count on. A few ions cannot show that beta_l is any steadier."""
_MISSED = 2.0
"""Error bars of a lone Gaussian, within which a line can hide."""
_MIXED, _LENIENT_MIXED = 1e4, 15.0
"""The weight of `mixing`. For beta_l to follow a line on a continuum, it must outweigh the
greatest strength on bends: 1000, or 14 in the lenient prior. The fit gets ten times that, since
smoothing hides how fast the share of a sharp line changes."""


@dataclass(frozen=True, eq=False)
class AdaptivePrior:
    """A Gaussian prior on C, scaled to a first estimate of the distribution."""

    envelope: np.ndarray
    """The size of C[k, 0]: its estimate, or its uncertainty where that is larger."""
    beta: np.ndarray
    """The smoothed beta_l at each Gaussian."""
    information: np.ndarray
    """The squared signal-to-noise ratio of each Gaussian."""
    activity: np.ndarray
    """The mean square of each order above 0, over the largest. A faint one can change little."""
    unseen: np.ndarray
    """The size of a C[k, 0] that the data could have missed."""
    mixing: np.ndarray
    """From `_mixing`."""
    strength: float
    """About the square of the length, in Gaussians, over which the largest order is smoothed."""
    persistence: float = 0.0
    """The Gaussians over which a slope of beta_l keeps its course, as across a broad channel."""
    loosest: float = math.inf
    """The most strength that acts on steps. The rest acts on bends, and leaves a slope free."""
    restored: np.ndarray | float = 1.0
    """The part of each step of beta_l that survives the recoil. Of the rest nothing was learnt."""
    is_mixed: bool = False
    """Whether it heeds the `mixing`. The lenient prior always does."""
    is_lenient: bool = False
    width: float = _PRIOR_WIDTH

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
        smoothed, largest = smooth(coefficients), 2 * np.array(basis.orders) + 1
        # g >= 0 means |beta_l| <= 2l + 1. So the higher orders show ions that a probe all but hides
        # from the lowest, whose estimate the prior would otherwise shrink to nothing.
        implied = np.max(np.abs(smoothed) / largest, axis=1)
        smoothed[:, 0] = np.where(implied > np.abs(smoothed[:, 0]), implied, smoothed[:, 0])
        size = np.sqrt(smoothed[:, 0] ** 2 + _GAP * profile_variance)
        k = np.arange(count)
        blocks = fisher.reshape(count, width, count, width)[k, :, k]
        beta = smoothed * (smoothed[:, :1] / size[:, None] ** 2)
        beta[:, 0] = 1.0
        per_amplitude = np.einsum("kl,klm,km->k", beta, blocks, beta)
        information = per_amplitude * np.maximum(smoothed[:, 0] ** 2 - profile_variance, 0.0)
        unseen = np.minimum(_MISSED / np.sqrt(per_amplitude + 1e-300), ceiling)
        sizes = np.minimum(size, ceiling), beta, information, np.ones(width - 1), unseen
        prior = cls(*sizes, _mixing(smoothed[:, 0], np.sqrt(profile_variance)), strength)
        prior = prior.for_shape(beta, basis.orders)

        # The ratio C[k, l] / C[k, 0], weighted by its precision and smoothed as the prior says.
        weight, ratios = per_amplitude * smoothed[:, 0], np.ones_like(beta)
        if width > 1:  # one tridiagonal system, with one order after the other
            steps = np.zeros((width - 1, count + 1))
            steps[:, 1:-1] = prior.stiffness.T
            diagonal = weight * smoothed[:, 0] + 1e-3 + steps[:, :-1] + steps[:, 1:]
            banded, score = [-steps[:, :-1].ravel(), diagonal.ravel()], weight * smoothed[:, 1:].T
            solution = linalg.solveh_banded(banded, score.ravel(), check_finite=False)
            ratios[:, 1:] = solution.reshape(-1, count).T
        return replace(prior, beta=ratios)

    def for_shape(self, beta: np.ndarray, orders: tuple[int, ...]) -> "AdaptivePrior":
        """With the `activity` of this beta[k, l]."""
        squares = np.minimum(self.information, _PLAIN) @ beta**2 / (2 * np.array(orders) + 1)
        # An order that happens to be small counts with those above it.
        squares = np.maximum.accumulate(squares[:0:-1] + 1e-300)[::-1]
        return replace(self, activity=squares / squares.max(initial=0.0) + 1e-3, restored=1.0)

    @property
    def lenient(self) -> "AdaptivePrior":
        """For the error bars. This prior was learnt from the counts that it judges, so it takes a
        gap that they cannot see into for an empty one. The lenient one does not."""
        return replace(self, is_lenient=True, strength=min(self.strength, _LENIENT_STRENGTH))

    @property
    def untuned(self) -> "AdaptivePrior":
        """With all its strength on the steps of beta_l."""
        return replace(self, persistence=0.0, loosest=math.inf)

    @property
    def unshrunk(self) -> "AdaptivePrior":
        """For telling ions from stray light. This prior pulls each Gaussian towards zero, so all
        together would hand much of a broad cloud to the light. Here they pull as hard as one."""
        return replace(self, width=self.width * math.sqrt(len(self.envelope)))

    @property
    def _size(self) -> np.ndarray:
        return np.hypot(self.envelope, self.unseen) if self.is_lenient else self.envelope

    @property
    def peak(self) -> float:
        """The largest C[k, 0] that is no noise."""
        return float(np.max(self.envelope * (self.information > CLEAR**2)) or self.envelope.max())

    @property
    def _shared(self) -> np.ndarray:
        """The information that each Gaussian has in common with the next."""
        return np.minimum(self.information[1:], self.information[:-1])

    @property
    def _steadiness(self) -> np.ndarray:
        mixing = self.mixing * (_LENIENT_MIXED if self.is_lenient else _MIXED * self.is_mixed)
        unmixed = self._shared / (1 + self._shared * mixing)
        return np.outer(unmixed, 1 / self.activity) * self.restored

    @property
    def stiffness(self) -> np.ndarray:
        """The precision of each step of beta_l / sqrt(2l + 1) to the next Gaussian: [k, l > 0]."""
        strength = min(self.strength, self.loosest)
        least = _LENIENT_STIFFNESS if self.is_lenient else _LEAST_STIFFNESS
        return strength * self._steadiness + least

    @property
    def _rigidity(self) -> np.ndarray:
        """The precision of the difference between two successive steps."""
        released = max(self.strength - self.loosest, 0.0) * _BEND
        both = self.persistence**2 * self.stiffness
        both = both + released * self._steadiness
        return np.minimum(both[1:], both[:-1])

    def _shape_terms(self, stiffness: np.ndarray) -> Iterator[list[tuple[slice, np.ndarray]]]:
        """Sums over neighbouring Gaussians of weights times beta_l / sqrt(2l + 1)."""
        for stencil, precision in (((-1, 1), stiffness), ((1, -2, 1), self._rigidity)):
            if precision.any():
                root = np.sqrt(precision)
                yield [(slice(i, i + len(root)), sign * root) for i, sign in enumerate(stencil)]

    def profile_precision(self) -> sparse.csr_array:
        """The precision matrix of C[:, 0]."""
        count = len(self.envelope)
        return _matrix(_squares(self._profile_terms(np.arange(count))), count)

    def _profile_terms(self, places: np.ndarray) -> list[_Terms]:
        relative = 1 / (self.width * self._size)
        roughness = _LENIENT_ROUGHNESS if self.is_lenient else _ROUGHNESS
        bend = zip((slice(-2), slice(1, -1), slice(2, None)), (1, -2, 1), strict=True)
        return [
            [(places, relative)],
            [(places[part], weight * roughness**0.5 * relative[part]) for part, weight in bend],
        ]

    def beta_precision(self, orders: tuple[int, ...]) -> sparse.csr_array:
        """The precision matrix of beta[:, 1:].ravel(), where beta itself is the parameter.

        That is the probe's case. It may change no more over a long gap than over a short one, or
        it would wander there to fit the other image's noise.
        """
        gaps, _ = ndimage.label(self._shared < _EMPTY)
        taming = 2 * _LEAST_STIFFNESS * (np.bincount(gaps)[gaps] - 1) * (gaps > 0)
        count, scale = len(self.envelope), 2 * np.array(orders[1:]) + 1.0
        index = np.arange(count * len(scale)).reshape(count, -1)
        terms = [
            [(index[side], weight / np.sqrt(scale)) for side, weight in sides]
            for sides in self._shape_terms(self.stiffness + taming[:, None])
        ]
        bounded = np.broadcast_to(1 / np.sqrt(count * scale), index.shape)
        return _matrix(_squares([*terms, [(index, bounded)]]), index.size)

    def precision(self, basis: Basis) -> sparse.csr_array:
        """The precision matrix of C.ravel()."""
        return _matrix(self._entries(basis), self.beta.size)

    def add_to(self, matrix: np.ndarray, basis: Basis) -> None:
        """Add `precision` to the leading block of a dense matrix."""
        rows, columns, values = self._entries(basis)
        np.add.at(matrix.reshape(-1), rows * len(matrix) + columns, values)

    def _entries(self, basis: Basis) -> _Entries:
        count, width = basis.shape
        scale = 2 * np.array(basis.orders) + 1.0
        index = np.arange(count * width).reshape(count, width)
        terms, first = [], index[:, :1].repeat(width - 1, axis=1)
        for sides in self._shape_terms(self.stiffness):
            # A change of C_l / envelope, less the part that only follows a change of C_0.
            beta = sum(self.beta[side, 1:] for side, _ in sides) / len(sides)
            change: _Terms = []
            for side, weight in sides:
                factor = weight / np.sqrt(scale[1:]) / self.envelope[side, None]
                change += [(index[side, 1:], factor), (first[side], -factor * beta)]
            terms.append(change)
        # |beta_l| <= 2l + 1 for any distribution; this only settles what no pixel sees.
        bounded = [(index, 1 / (count**0.5 * np.outer(self._size, scale)))]
        return _squares([*terms, bounded, *self._profile_terms(index[:, 0])])

    @property
    def log_determinant(self) -> float:
        """Of `precision`, up to a term that does not depend on the strength."""
        # That of the steps is tridiagonal, with one order after the other.
        rigidity = np.zeros((len(self.activity), len(self.envelope)))
        rigidity[:, 1:-1] = self._rigidity.T
        before, after = rigidity[:, :-1].ravel(), rigidity[:, 1:].ravel()
        banded = np.array([-before, self.stiffness.T.ravel() + before + after])
        return 2 * float(np.log(linalg.cholesky_banded(banded)[1]).sum()) if banded.size else 0.0


def _mixing(profile: np.ndarray, error: np.ndarray) -> np.ndarray:
    """For each step, about the squared share of the ions that passes from one line to another.

    The logarithm of one line is concave. That of a sum has, in addition, the variance of its lines'
    logarithmic slopes as curvature. So where it is convex, even within the errors, lines mix.
    """
    low, high = (np.log(np.maximum(a, 1e-300)) for a in (profile - error, np.abs(profile) + error))
    convexity, k = np.zeros(len(profile)), np.arange(len(profile))
    for lag in (1, 2):
        bend = (low[: -2 * lag] - 2 * high[lag:-lag] + low[2 * lag :]) / lag**2
        convexity[lag:-lag] = np.maximum(convexity[lag:-lag], bend)
    # Further on, the share of the waning line falls with the difference of the slopes. It is also
    # no more than all the ions at the convex place, over those at the step.
    distance = np.abs(k[:-1, None] + 0.5 - k) - 0.5
    diluted = high - np.maximum(high[1:], high[:-1])[:, None]
    log_share = np.minimum(diluted, -np.sqrt(convexity) * distance)
    return np.max(convexity * np.exp(2 * log_share), axis=1)


def ceiling_of(measurement: Measurement, cloud: Cloud) -> np.ndarray:
    """About the largest C[k, 0] that the pixels at each Gaussian's own radius allow.

    A density is not negative, so a shell is no brighter than the image at its edge. That holds
    with no inversion, and so also where the frame shows only a part of the edge. There a fit alone
    cannot tell an empty shell from one that hides its ions outside the frame, and whose projection
    stands in for the real ones.
    """
    renderer, annuli = measurement.renderer, measurement.annuli
    (excess, variance, _), area = measurement.profile, measurement.by_annulus(renderer.gain)
    seen, basis = np.flatnonzero(area), renderer.basis
    noise = np.sqrt(variance + measurement.view.noise.slope**2)
    # One that the frame barely sees is taken to be empty, unless its pixels plainly say otherwise.
    share = np.minimum(area / (np.pi * annuli.width**2 * (2 * np.arange(len(area)) + 1)), 1.0)
    level = (np.maximum(excess - (1 - share) * noise, 0.0) + share * noise)[seen] / area[seen]
    # Inwards of its middle, since that is where a shell is brightest.
    radii = np.maximum(basis.radii - basis.sigma / 2, 0.0)
    own = np.minimum(radii / annuli.width, annuli.count - 1).astype(int)
    kernel = renderer.kernel[own, 0, np.arange(len(own))]
    unit = np.sum(kernel * measurement.derivatives(cloud).density[:, :, 0, 0], axis=1)
    return np.interp(radii, (seen + 0.5) * annuli.width, level) / np.abs(unit)


def smooth(rows: np.ndarray) -> np.ndarray:
    """A 1-2-1 average along the first axis, which removes the noisiest alternation."""
    padded = np.concatenate([rows[:1], rows, rows[-1:]])
    return (padded[:-2] + 2 * rows + padded[2:]) / 4


def _squares(sums: list[_Terms]) -> _Entries:
    """The quadratic form that adds up the squares of these sums."""
    entries = []
    for terms in sums:
        places, weights = (np.reshape(part, (len(terms), -1)) for part in zip(*terms, strict=True))
        rows, columns = places.repeat(len(terms), axis=0), np.concatenate([places] * len(terms))
        entries.append((rows.ravel(), columns.ravel(), (weights[:, None] * weights).ravel()))
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    return rows, columns, values


def _matrix(entries: _Entries, size: int) -> sparse.csr_array:
    return sparse.csr_array((entries[2], entries[:2]), shape=(size, size))
