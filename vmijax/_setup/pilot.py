"""The weighted linear fit that every path starts from.

By turns it solves for C and the detector, updates the weights, and learns the adaptive prior. The
prior matters to the detector too: an ellipse along the axis looks exactly like a beta_2(r) that
swings across each ring, and only its smoothness tells the two apart.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from vmijax._data.filters import blur
from vmijax._data.measurement import Jacobian, Measurement
from vmijax._model.background import SHAPES
from vmijax._model.detector import EFFECTS, is_shared
from vmijax._model.recoil import restorable
from vmijax._model.renderer import Cloud
from vmijax._setup.equations import FIRM, Factor, NormalEquations
from vmijax._setup.prior import AdaptivePrior, ceiling_of
from vmijax._setup.strength import StrengthCurve

_LEAST_ROUNDS, _MOST_ROUNDS = 3, 16
_PARTS = 3
_LENIENT = 0.01
"""The strength of a rough fit. A firm one would leave structure that passes for noise."""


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
    equations: NormalEquations
    """For C alone, at the last weights."""


def fit_pilot(
    measurement: Measurement,
    cloud: Cloud,
    strength: float | None = None,
    rough: bool = False,
    earlier: Pilot | None = None,
) -> Pilot:
    """Fit the coefficients of the `cloud`, choosing the prior's strength unless it is given.

    A `rough` fit is only good for measuring the noise on its residuals. An `earlier` fit of the
    same cloud saves the first round.
    """
    basis, frame, free = measurement.renderer.basis, measurement.view.frame, measurement.view.free
    least, most = (2, 2) if rough else (_LEAST_ROUNDS, _MOST_ROUNDS)
    # On one side alone, a shift looks like a change of beta, and a firm prior would trade the two.
    shifts = "row" in free and not any(map(is_shared, free))
    held = _LENIENT if shifts and measurement.is_one_sided else FIRM
    if earlier is not None and earlier.equations.basis == basis:
        cloud = cloud._replace(coefficients=earlier.cloud.coefficients)
        first, mean, prior = (
            2,
            measurement.mean(cloud),
            replace(earlier.prior, strength=held, persistence=0.0, loosest=np.inf),
        )
    else:
        first, prior = 1, None
        mean = measurement.annuli.gather(blur(frame.values, 1.5 * basis.spacing / frame.pitch + 2))
    pending: dict[str, float] = {}
    fisher, lopsided = None, False
    for done in range(first, most + 1):
        names = free if done > 1 else tuple(name for name in free if name in SHAPES)
        system = equations_for(measurement, mean, cloud, names, fisher)
        prior = prior or system.learn(system.factor(None), held)
        prior = system.learn(system.factor(prior), held)
        factor = system.factor(prior)
        tested = len(system.damping) > len(names)
        lopsided = tested and _is_lopsided(system, factor, prior, names, lopsided)
        if tested and not lopsided:
            system = system.without_last(_PARTS)
            factor = factor[0][:-_PARTS, :-_PARTS], factor[1]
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
        after = fitted if far or done == 1 else (mean + fitted) / 2
        kept = not far and done > 1 and _weigh_alike(measurement, mean, after)
        mean, fisher = (
            (mean, system.normal[: system.size, : system.size]) if kept else (after, None)
        )
        prior = system.learn(factor, held)

    assert prior is not None
    given = _LENIENT if rough and strength is None else strength
    prior, curve = system.tuned(prior, given, earlier.curve.chosen or 1.0 if earlier else 1.0)
    if any(map(is_shared, names)):  # an ellipse was told from a slope of beta_2 by holding that
        factor = system.factor(replace(prior, loosest=np.inf))
    covariance, system = system.covariance(factor, len(names)), system.holding(extra)
    cloud = cloud._replace(coefficients=system.solve(system.factor(prior))[0])
    measurement = _moved(measurement, pending)
    return Pilot(measurement, cloud, prior, curve, covariance, settled, system)


def equations_for(
    measurement: Measurement,
    mean: np.ndarray,
    cloud: Cloud,
    names: tuple[str, ...],
    fisher: np.ndarray | None = None,
) -> NormalEquations:
    """Weighted for the image `mean`, and linear in the detector's `names` about the fit."""
    renderer, columns = measurement.renderer, measurement.detector_slopes(names, cloud)
    if "row" in names and not renderer.basis.odd and _shows_both_ends(measurement):
        columns = np.concatenate([columns, _lopsidedness(measurement, cloud)])
    jacobian = Jacobian(renderer, renderer.derivatives(cloud), columns)
    weights = measurement.likelihood(mean).weights(mean)
    (score,) = jacobian.pull_back((weights * (measurement.data - measurement.background))[None])
    # Keeps a step finite when the image does not determine it, such as a round one's axis.
    damping = np.ones(len(columns))
    damping[: len(names)] = 1 / (10 * _scales(measurement, names)) ** 2
    basis, ceiling = renderer.basis, ceiling_of(measurement, cloud)
    restored = 1.0 if cloud.recoil is None else restorable(cloud.recoil, basis.orders)
    normal = jacobian.normal(weights, fisher)
    return NormalEquations(basis, normal, score, damping, ceiling, restored)


def _weigh_alike(measurement: Measurement, *means: np.ndarray) -> bool:
    """Weights that are a tenth off cost a hundredth of the information, and cause no bias."""
    before, after = (measurement.likelihood(mean).weights(mean) for mean in means)
    live = measurement.live > 0
    return bool(np.mean(np.log(after[live] / before[live]) ** 2) < 0.1**2)


def _scales(measurement: Measurement, names: tuple[str, ...]) -> np.ndarray:
    """A step of each field that moves the image by about the width of a Gaussian."""
    basis = measurement.renderer.basis
    level = (
        np.abs(measurement.data).sum() / measurement.live.sum() / measurement.view.frame.pitch**2
    )
    return np.array([EFFECTS[name].step(basis) if name in EFFECTS else level for name in names])


def _shows_both_ends(measurement: Measurement) -> bool:
    """Of the axis. With one alone, the even orders describe a brighter top as well."""
    _, z = measurement.coordinates
    return bool(abs(np.sum(measurement.live * z)) < 0.8 * np.sum(measurement.live * np.abs(z)))


def _lopsidedness(measurement: Measurement, cloud: Cloud) -> np.ndarray:
    """Images of cos(theta) g for its inner, middle and outer parts.

    A brighter top than bottom would otherwise be mistaken for a shift of the centre.
    """
    renderer, basis = measurement.renderer, measurement.renderer.basis
    share = np.cumsum(np.maximum(cloud.coefficients[:, 0], 0.0) * basis.radii**2 + 1e-300)
    knots = np.interp(np.linspace(0.15, 0.85, _PARTS), share / share[-1], basis.radii)
    parts = [np.interp(basis.radii, knots, corner)[:, None] for corner in np.eye(_PARTS)]
    over_r = cloud.coefficients / np.maximum(basis.radii, basis.sigma)[:, None]
    _, z = measurement.coordinates
    return np.stack([z * renderer.signal(cloud._replace(coefficients=over_r * p)) for p in parts])


def _is_lopsided(
    system: NormalEquations,
    factor: Factor,
    prior: AdaptivePrior,
    names: tuple[str, ...],
    already: bool,
) -> bool:
    """On a broad ring it looks much like a shift, so it is kept only if the image demands it.

    Where the frame shows one end alone, the misfit of a firm prior looks lopsided too, and so does
    what a step of the centre leaves over. It is first believed only if it outweighs both.
    """

    def explained(factor: Factor) -> np.ndarray:
        """The chi^2 that each column takes away, beyond those before it."""
        return (system.solve(factor)[1] @ np.tril(factor[0][system.size :, system.size :])) ** 2

    chance = special.chdtri(_PARTS, 0.003)
    significant = bool(explained(factor)[-_PARTS:].sum() > chance)
    if already or not significant:
        return significant
    leniently = explained(system.factor(replace(prior, strength=_LENIENT)))
    by_shift = leniently[names.index("row")] + leniently[names.index("column")]
    return bool(leniently[-_PARTS:].sum() > max(chance, by_shift))


def _moved(measurement: Measurement, steps: dict[str, float]) -> Measurement:
    if not steps:
        return measurement
    view = replace(measurement.view, detector=measurement.view.detector.moved(steps))
    if set(steps) <= set(SHAPES):
        return measurement.seeing(view)
    return Measurement.of(view, measurement.renderer.basis, measurement.arrangement)
