"""The normal equations of a linear fit, and the adaptive prior that is learnt from them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from vmijax._first_look.blocks import CLEAR
from vmijax._fitting.prior import AdaptivePrior, smooth
from vmijax._inference.laplace import Laplace, NormalEquations
from vmijax._inference.strength import StrengthCurve
from vmijax._model.basis import Basis, usual_slopes

_POWERS = range(-7, 3)
"""Of ten: the strengths to choose from."""
FIRM = 10.0
"""The strength under which the detector is found."""
_PERSISTENCE = 8.0
"""On broad channels the evidence changes little between 6 and 12."""
_ONE_MORE = 2.0
"""The chi^2 that Akaike's criterion asks of one more parameter, here the persistence."""
_LOOSE = 0.1
"""The evidence prefers no slope to one that it barely sees, and an error bar would then miss it.
Under this strength, the slope across a channel is left to the data."""
_BLURS, _NEARBY = (1, 2, 4), 9
"""The blurs that are tried, in widths of a Gaussian, and the Gaussians whose losses add up."""


@dataclass(frozen=True, eq=False)
class PilotEquations:
    """For C, then further columns of the Jacobian, at fixed weights.

    Attributes:
        damping: The precision of a weak prior on each further column's amplitude.
        ceiling: From `ceiling_of`.
        restored: The part of each C[k, l] that can be had back after the recoil. A prior that
            learnt the rest would hold on to amplified noise, and make it look well known.
    """

    basis: Basis
    data: NormalEquations
    damping: np.ndarray
    ceiling: np.ndarray
    restored: np.ndarray | float

    @property
    def size(self) -> int:
        return len(self.data.score) - len(self.damping)

    @property
    def of_density(self) -> np.ndarray:
        """The Fisher matrix for C alone."""
        return self.data.fisher[: self.size, : self.size]

    def holding(self, amplitudes: np.ndarray) -> "PilotEquations":
        """With the last few columns held at these amplitudes."""
        count, (fisher, score) = len(self.data.score) - len(amplitudes), self.data
        data = NormalEquations(
            fisher[:count, :count], score[:count] - fisher[:count, count:] @ amplitudes
        )
        return replace(self, data=data, damping=self.damping[: count - self.size])

    def coefficients(self, posterior: Laplace) -> np.ndarray:
        return posterior.mean[: self.size].reshape(self.basis.shape)

    def mistaken_slopes(self, posterior: Laplace) -> np.ndarray:
        """The covariance that the sample's `usual_slopes` give the further columns."""
        changes = usual_slopes(self.basis, self.coefficients(posterior))
        moves = posterior.solve(self.data.fisher[:, : self.size] @ changes)[self.size :]
        return moves @ moves.T

    def without_ripples(self, coefficients: np.ndarray) -> np.ndarray:
        """At each radius, blurred as far as the data there allow.

        A fine basis follows the noise. Its ripples would pass for sharp rings, which pin the centre
        wherever it happens to be.
        """
        widths = np.multiply(_BLURS, self.basis.sigma / self.basis.spacing)
        blurred = np.array([ndimage.gaussian_filter1d(coefficients, w, axis=0) for w in widths])
        lost = (coefficients - blurred).reshape(len(_BLURS), -1)
        chi2 = (lost * (lost @ self.of_density)).reshape(blurred.shape).sum(axis=-1)
        nearby = ndimage.convolve1d(chi2, np.ones(_NEARBY), mode="constant")
        widest = np.cumprod(nearby < CLEAR**2, axis=0).sum(axis=0)
        k = np.arange(len(widest))
        # Near the origin, an order that turns within a spacing follows single ions.
        shown = self.basis.orders <= np.pi * k[:, None]
        return np.array([coefficients, *blurred])[widest, k] * shown

    def posterior(self, prior: AdaptivePrior | None) -> Laplace:
        """With no prior yet, only the ceiling and a little damping hold C."""
        matrix, size = self.data.fisher.copy(), self.size
        diagonal = np.einsum("ii->i", matrix)
        if prior is None:
            largest = np.outer(2 * self.ceiling, 2 * np.array(self.basis.orders) + 1).ravel()
            diagonal[:size] += 1e-4 * diagonal[:size] + 1 / largest**2
        else:
            prior.add_to(matrix, self.basis)
        diagonal[size:] += self.damping
        return Laplace(matrix, self.data.score)

    def learn(self, posterior: Laplace, strength: float = FIRM) -> AdaptivePrior:
        """One iteration of empirical Bayes."""
        (count, width), size = self.basis.shape, self.size
        profile = np.zeros((len(self.data.score), count), order="F")
        profile[:size:width] = smooth(np.eye(count)).T
        variance = np.sum(posterior.whiten(profile) ** 2, 0)
        fit = self.restored * self.coefficients(posterior), variance
        prior = AdaptivePrior.learn(self.basis, *fit, self.of_density, strength, self.ceiling)
        return replace(prior, restored=np.broadcast_to(self.restored, (count, width))[1:, 1:] ** 4)

    def tuned(
        self, prior: AdaptivePrior, strength: float | None, near: float = 1.0
    ) -> tuple[AdaptivePrior, StrengthCurve]:
        def cost(prior: AdaptivePrior) -> float:
            return self.posterior(prior).cost - prior.log_determinant

        return search_strengths(cost, prior, strength, near)


def search_strengths(
    cost: Callable[[AdaptivePrior], float],
    prior: AdaptivePrior,
    strength: float | None,
    near: float = 1.0,
) -> tuple[AdaptivePrior, StrengthCurve]:
    """The prior of the least cost, or else with the `strength` that is given.

    The search starts `near` a strength.
    """

    def downhill(prior: AdaptivePrior, start: int) -> StrengthCurve:
        """By powers of ten, until the least cost has a neighbour on either side."""
        costs: dict[int, float] = {}
        best = max(start, _POWERS[0])
        while missing := {best - 1, best, best + 1}.intersection(_POWERS).difference(costs):
            costs |= {power: cost(replace(prior, strength=10.0**power)) for power in missing}
            best = min(costs, key=costs.__getitem__)
        powers, values = np.array(sorted(costs.items())).T
        return StrengthCurve.through("evidence", 10**powers, values)

    prior = prior.untuned
    if strength is not None:
        curve = StrengthCurve.fixed(strength)
    elif (curve := downhill(prior, round(np.log10(near)))).chosen < 1:
        # beta_l changes within a Gaussian or two. That may be a steady slope.
        steady = replace(prior, persistence=_PERSISTENCE)
        rival = downhill(steady, round(np.log10(curve.chosen) - 1.5))
        if rival.costs.min() + _ONE_MORE < curve.costs.min():
            prior, curve = steady, rival
    return replace(prior, strength=curve.chosen, loosest=_LOOSE), curve
