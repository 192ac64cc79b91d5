"""The weighted linear fit that every path starts from.

By turns it solves for C and the detector, updates the weights, and learns the adaptive prior. The
prior matters to the detector too: an ellipse along the axis looks exactly like a beta_2(r) that
swings across each ring, and only its smoothness tells the two apart.
"""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vmijax._data.jacobian import Jacobian
from vmijax._data.measurement import Measurement
from vmijax._fitting.equations import FIRM, PilotEquations
from vmijax._fitting.prior import AdaptivePrior, ceiling_of
from vmijax._inference.laplace import NormalEquations
from vmijax._inference.score_test import ScoreTest
from vmijax._inference.strength import StrengthCurve
from vmijax._model import recoil
from vmijax._model.annuli import Annuli
from vmijax._model.renderer import Cloud
from vmijax._model.terms import GLOW, TERM_OF, is_shared

_LEAST_ROUNDS, _MOST_ROUNDS = 3, 16
_PARTS = 3
_FALSE_ALARM = 0.003
"""The chance that a symmetric image is taken for a lopsided one."""
LENIENT = 0.01
"""The strength where beta_l(r) may be far from steady, since the centre or the probe is off."""
_ALIKE = 0.1
"""Weights that are a tenth off cost a hundredth of the information, and cause no bias."""


@dataclass(frozen=True, eq=False)
class Pilot:
    """A first fit, with the prior that it learnt.

    Attributes:
        measurement: At the fitted detector.
        detector_covariance: Over the fields that were fitted.
        settled: Whether the detector came to rest.
        equations: For C alone, at the last `weights`.
        weights: None if the pixels have been sorted again since.
    """

    measurement: Measurement
    cloud: Cloud
    prior: AdaptivePrior
    curve: StrengthCurve
    detector_covariance: np.ndarray
    settled: bool
    equations: PilotEquations
    weights: np.ndarray | None

    @property
    def given_strength(self) -> float | None:
        return self.curve.chosen if self.curve.criterion == "fixed" else None

    def tuned(self, strength: float | None, near: float = 1.0) -> "Pilot":
        """Solved again under this strength, or under that of the greatest evidence."""
        prior, curve = self.equations.tuned(self.prior, strength, near)
        coefficients = self.equations.coefficients(self.equations.posterior(prior))
        return replace(
            self, cloud=self.cloud._replace(coefficients=coefficients), prior=prior, curve=curve
        )


class _Weighed(NamedTuple):
    """Weights with their Fisher matrix for C, which costs more than all the rest of a round.

    It serves only for the very pixels and probe that it had. A background is all but a sum of the
    Gaussians, and the small difference that tells it from them would be lost in any error.
    """

    annuli: Annuli
    weights: np.ndarray
    fisher: np.ndarray

    @classmethod
    def of(cls, pilot: Pilot, cloud: Cloud) -> "_Weighed | None":
        """A pilot's, if it had this cloud's probe."""
        if pilot.weights is None or not np.array_equal(pilot.cloud.beta, cloud.beta):
            return None
        return cls(pilot.measurement.annuli, pilot.weights, pilot.equations.of_density)

    def serves(self, measurement: Measurement, weights: np.ndarray) -> bool:
        return self.annuli is measurement.annuli and _weigh_alike(self.weights, weights)


def fit_pilot(
    measurement: Measurement,
    cloud: Cloud,
    strength: float | None = None,
    earlier: Pilot | None = None,
    in_place: bool = False,
    free: tuple[str, ...] | None = None,
    of_probe: bool = False,
) -> Pilot:
    """Fit the coefficients of the `cloud`, choosing the prior's strength unless it is given.

    An `earlier` fit of the same cloud saves the first round, and may lend its Fisher matrix. A
    detector that is all but `in_place` needs only two rounds; the first then takes more iterations
    of empirical Bayes, so that there are six in all. `free` names the fields of the detector to
    fit, if not all that the view leaves free. A pilot `of_probe` is of a probe image.
    """
    free = measurement.view.free if free is None else free
    shaped = any(map(is_shared, free))
    # Where one side is seen alone, a shift looks like a change of beta, which a firm prior resists.
    held = LENIENT if "row" in free and not shaped and measurement.is_unmatched else FIRM
    # Left free where lines mix, beta would hide from the evidence how unsteady it is. In a joint
    # fit it would trade with the probe's, and the solver would crawl.
    uniform = cloud.beta.shape[1] == 1 and not of_probe
    mixed = uniform and not _rests_on_prior(measurement, measurement.view.free)
    options = in_place, free, mixed and (earlier is None or earlier.prior.is_mixed)
    pilot = _fit_under(held, measurement, cloud, strength, earlier, *options)
    # Where lines blend, it must not count on more steadiness than the evidence shows.
    if _rests_on_prior(measurement, free) and (chosen := pilot.curve.chosen) < held / 10:
        return _fit_under(chosen, pilot.measurement, pilot.cloud, strength, pilot, *options)
    return pilot


def _rests_on_prior(measurement: Measurement, free: tuple[str, ...]) -> bool:
    """An ellipse, and with odd orders the centre, is told by the steadiness of beta alone."""
    return any(map(is_shared, free)) or ("row" in free and measurement.renderer.basis.odd)


def _fit_under(
    held: float,
    measurement: Measurement,
    cloud: Cloud,
    strength: float | None,
    earlier: Pilot | None,
    in_place: bool,
    free: tuple[str, ...],
    mixed: bool,
) -> Pilot:
    """With the detector found under the strength that is `held`, and a prior that is not mixed."""
    basis, least = measurement.renderer.basis, 2 if in_place else _LEAST_ROUNDS
    glows, known = GLOW.fields[0] in free, None
    if earlier is not None and earlier.equations.basis == basis:
        known = _Weighed.of(earlier, cloud)
        cloud = cloud._replace(coefficients=earlier.cloud.coefficients)
        first, mean, equations = 2, measurement.mean(cloud), earlier.equations
        prior = replace(earlier.prior.untuned, strength=held, is_mixed=False)
    else:
        first, mean, prior, equations = 1, measurement.smoothed(), None, None
    pending: dict[str, float] = {}
    taken: dict[str, float] = {}
    demands: list[bool] = []
    for done in range(first, _MOST_ROUNDS + 1):
        names = tuple(name for name in free if done > 1 or TERM_OF[name].adds_counts)
        weights = measurement.weights(mean)
        known = known if known and known.serves(measurement, weights) else None
        weights = weights if known is None else known.weights
        if equations and not all(TERM_OF[name].adds_counts for name in names):
            cloud = cloud._replace(coefficients=equations.without_ripples(cloud.coefficients))
        equations = _equations(measurement, weights, cloud, names, known)
        if done > 1:
            known = _Weighed(measurement.annuli, weights, equations.of_density)
        for _ in range(1 if done > 1 else 4 if in_place else 2):
            prior = _learnt(equations, prior, held, glows)
        posterior, size = equations.posterior(prior), equations.size
        # On a broad ring lopsidedness is much like a shift, so it stays only if it is demanded.
        lopsided = posterior.gains[size + len(names) :]
        demands.append(ScoreTest.of_chi2(lopsided.sum(), _PARTS).chance <= _FALSE_ALARM)
        # Once it has come back it stays, or the centre could swing with it for ever.
        if len(lopsided) and not (demands[-1] or (False, True) in itertools.pairwise(demands[1:])):
            equations = equations.holding(np.zeros(_PARTS))
            posterior = posterior.leading(size + len(names))
        cloud = cloud._replace(coefficients=equations.coefficients(posterior))
        steps, scales = posterior.mean[size:][: len(names)], _scales(measurement, names)
        change = steps - np.array([pending.get(name, 0.0) for name in names])
        errors = np.sqrt(np.diag(posterior.covariance(size)))[: len(names)]
        # The image is linear in counts that are added, so one step finds them.
        at_rest = np.abs(change) <= np.maximum(errors / 2, scales / (10 if in_place else 100))
        at_rest |= np.array([TERM_OF[name].adds_counts for name in names], dtype=bool)
        pending = dict(zip(names, steps.tolist(), strict=True))
        if done == _MOST_ROUNDS or (at_rest.all() and done >= least):
            break
        # Small steps stay linear, which saves sorting the pixels again.
        if far := np.any(np.abs(steps) > scales / 10):
            last = np.array([taken.get(name, 0.0) for name in names])
            if (last / scales) @ (steps / scales) < 0:  # or it might swing to and fro for ever
                pending = {name: step / 2 for name, step in pending.items()}
            measurement, taken, pending = _moved(measurement, pending), pending, {}
        stray = {name: step for name, step in pending.items() if TERM_OF[name].adds_counts}
        fitted = _moved(measurement, stray).mean(cloud)
        # Halfway, since weights that chase the fit oscillate when counts are few.
        mean = fitted if far or done == 1 else (mean + fitted) / 2
        if glows:
            prior = _learnt(equations, prior, held, glows)
        else:  # whose posterior is at hand
            prior = equations.learn(posterior, held)
    assert prior is not None and equations is not None
    prior = replace(prior, is_mixed=mixed)
    prior, curve = equations.tuned(prior, strength, earlier.curve.chosen or 1.0 if earlier else 1.0)
    placing = replace(prior.unshrunk if glows else prior, is_mixed=False)
    if glows:
        posterior = equations.posterior(placing)
        pending = dict(zip(names, posterior.mean[size:].tolist(), strict=False))
    amplitudes = posterior.mean[size:]
    shaped = any(map(is_shared, names))
    mistaken = equations.mistaken_slopes(posterior) if shaped or "row" in names else 0.0
    if shaped:  # an ellipse was told from a slope of beta_2 by holding that
        posterior = equations.posterior(replace(placing, loosest=np.inf))
    covariance = posterior.covariance(size) + mistaken
    equations = equations.holding(amplitudes)
    cloud = cloud._replace(coefficients=equations.coefficients(equations.posterior(prior)))
    moved = _moved(measurement, pending)
    return Pilot(
        moved,
        cloud,
        prior,
        curve,
        covariance[: len(names), : len(names)],
        bool(at_rest.all()),
        equations,
        weights if moved.annuli is measurement.annuli else None,
    )


def _learnt(
    equations: PilotEquations, prior: AdaptivePrior | None, strength: float, glows: bool
) -> AdaptivePrior:
    """The next prior. One that was learnt from a cloud which had lost ions to a glow would keep
    them there, so a glow is first held where an `unshrunk` prior puts it."""
    if glows and prior is not None:
        equations = equations.holding(equations.posterior(prior.unshrunk).mean[equations.size :])
    return equations.learn(equations.posterior(prior), strength)


def _equations(
    measurement: Measurement,
    weights: np.ndarray,
    cloud: Cloud,
    names: tuple[str, ...],
    known: _Weighed | None,
) -> PilotEquations:
    """Linear in the detector's `names` about the fit."""
    basis, columns = measurement.renderer.basis, measurement.detector_slopes(names, cloud)
    if "row" in names and not basis.odd and _shows_both_ends(measurement):
        columns = np.concatenate([columns, _lopsidedness(measurement, cloud)], dtype=columns.dtype)
    jacobian = Jacobian.of_density(measurement.renderer, measurement.derivatives(cloud))
    size = len(jacobian.places)
    jacobian = jacobian.extended(columns, size)._replace(known=known and known[1:])
    (score,) = jacobian.pull_back((weights * (measurement.data - measurement.background))[None])
    # Keeps a step finite when the image does not determine it, such as a round one's axis.
    damping = np.ones(len(columns))
    damping[: len(names)] = 1 / (10 * _scales(measurement, names)) ** 2
    for place, name in enumerate(names):
        if TERM_OF[name].prior:  # which is about zero, not about the present value
            damping[place] = 1.0
            score[place - len(columns)] -= measurement.view.detector[name]
    left = measurement.arrangement.probing.recoil.damping(basis.orders)
    left = left if cloud.recoil is None else left * recoil.damping(cloud.recoil, basis.orders)
    restored = left * recoil.sharpening(left)
    data = NormalEquations(jacobian.normal(weights), score)
    return PilotEquations(basis, data, damping, ceiling_of(measurement, cloud), restored)


def _weigh_alike(first: np.ndarray, second: np.ndarray) -> bool:
    live = second > 0
    ratio = np.maximum(first[live] / second[live], _ALIKE)  # a pixel may be new
    return bool(np.mean(np.log(ratio) ** 2) < _ALIKE**2)


def _scales(measurement: Measurement, names: tuple[str, ...]) -> np.ndarray:
    """The `Term.step` of each field."""
    area = measurement.live.sum() * measurement.view.frame.pitch**2
    basis, level = measurement.renderer.basis, np.abs(measurement.data).sum() / area
    return np.array([TERM_OF[name].step(basis, level) for name in names])


def _shows_both_ends(measurement: Measurement) -> bool:
    """Of the axis. With one alone, the even orders describe a brighter top as well."""
    _, z = measurement.coordinates
    return bool(abs(np.sum(measurement.live * z)) < 0.8 * np.sum(measurement.live * np.abs(z)))


def _lopsidedness(measurement: Measurement, cloud: Cloud) -> np.ndarray:
    """Images of cos(theta) g for its inner, middle and outer parts.

    A brighter top than bottom would otherwise be mistaken for a shift of the centre.
    """
    renderer, basis = measurement.renderer, measurement.renderer.basis
    share = np.cumsum(np.maximum(cloud.coefficients[:, 0], 0.0) * basis.radii**3 + 1e-300)
    knots = np.interp(np.linspace(0.15, 0.85, _PARTS), share / share[-1], basis.radii)
    # Ions at rest have no direction to prefer, and so they fix the centre.
    corners = np.eye(_PARTS + 1)[1:]
    parts = [np.interp(basis.radii, np.append(0, knots), corner)[:, None] for corner in corners]
    over_r = cloud.coefficients / np.maximum(basis.radii, basis.sigma)[:, None]
    _, z = measurement.coordinates
    return np.stack([z * renderer.signal(cloud._replace(coefficients=over_r * p)) for p in parts])


def _moved(measurement: Measurement, steps: dict[str, float]) -> Measurement:
    if not steps:
        return measurement
    detector, frame = measurement.view.detector.moved(steps), measurement.view.frame
    row, column = frame.nearest_point((detector.row, detector.column))
    view = replace(measurement.view, detector=replace(detector, row=row, column=column))
    if all(TERM_OF[name].adds_counts for name in steps):
        return measurement.seeing(view)
    return Measurement.of(view, measurement.renderer.basis, measurement.arrangement)
