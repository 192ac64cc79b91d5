"""The default fit of one frame of a scan, on its cells.

It has the prior and the likelihood of a single image's fit, and learns that prior from this frame
alone. Two Fisher matrices serve the whole fit, and the last factor gives the steps and the errors.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from vmijax._data.likelihood import Likelihood
from vmijax._inference.optimise import TOLERANCE
from vmijax._model import cholesky
from vmijax._model.recoil import Window
from vmijax._options.regularisers import is_adaptive
from vmijax._options.settings import Settings
from vmijax._scan.cells import Pooled
from vmijax._scan.plan import FrameFit, Plan
from vmijax._setup.equations import NormalEquations
from vmijax._setup.pilot import equations_for
from vmijax._setup.prior import AdaptivePrior

_LESSONS = 5, 1
"""How often the prior is learnt again, under the first weights and under the second. A single fit
has as many in all; with fewer, the gaps between rings stay loose and the errors grow."""
_MOST_STEPS = 100


class Curvature(NamedTuple):
    """J^T diag(weights) J + penalty, for C, as a Cholesky factor."""

    weights: np.ndarray
    root: np.ndarray


class Solution(NamedTuple):
    coefficients: np.ndarray
    background: float
    background_variance: float
    penalty: sparse.csr_array
    converged: bool
    steps: int
    curvature: Curvature | None = None


def can_pool(settings: Settings) -> bool:
    """Whether this is the default fit, with at most another strength."""
    plain = settings.positivity == "none" and settings.optimiser is None and not settings.max_steps
    adaptive = [is_adaptive(term) for term in settings.terms] == [True]
    return settings.method == "gradient" and plain and adaptive


def fit_pooled(plan: Plan, frame: Pooled) -> Solution:
    system, weights, prior = _learn(plan, frame)
    (prior, _), basis = system.tuned(prior, plan.settings.adaptive_strength), plan.layout.basis
    factor = system.factor(prior)
    coefficients, step = system.solve(factor)
    background = frame.view.detector.background + step.sum()
    frame = frame.holding(frame.data, frame.view.noise, background)
    # As in a single fit, the background is held from here on. C comes first in the factor.
    root = np.asfortranarray(factor[0][: coefficients.size, : coefficients.size])
    penalty = prior.precision(basis)
    coefficients, converged, steps = _descend(frame, coefficients.ravel(), penalty, root)
    return Solution(
        coefficients.reshape(basis.shape),
        float(background),
        float(system.covariance(factor, len(step)).sum()),
        penalty,
        converged,
        steps,
        Curvature(weights, root),
    )


def _learn(plan: Plan, frame: Pooled) -> tuple[NormalEquations, np.ndarray, AdaptivePrior]:
    """The normal equations, their weights, and the frame's own prior."""
    names, mean, prior = ("background",) * plan.fits_background, frame.smoothed(), None
    for stage, lessons in enumerate(_LESSONS, start=1):
        last = stage == len(_LESSONS)
        system = equations_for(frame if last else frame.rough, mean, plan.cloud, names)
        for _ in range(lessons):
            prior = system.learn(factor := system.factor(prior))
        if not last:
            coefficients, step = system.solve(factor)
            mean = frame.mean(plan.cloud._replace(coefficients=coefficients))
            mean += np.tensordot(step, frame.detector_slopes(names, plan.cloud), axes=1)
    assert prior is not None
    return system, frame.likelihood(mean).weights(mean), prior


def _descend(
    frame: Pooled, start: np.ndarray, penalty: sparse.csr_array, root: np.ndarray
) -> tuple[np.ndarray, bool, int]:
    """Conjugate gradients, preconditioned by `root`, until a single fit's test of optimality."""
    renderer, vector = frame.renderer, start
    mean = renderer.push(vector[None])[0] + frame.background
    likelihood = frame.likelihood(mean)
    direction, previous, before = np.zeros_like(vector), np.zeros_like(vector), np.inf
    for steps in range(_MOST_STEPS):
        pull = penalty @ vector
        gradient = renderer.pull_back(likelihood.slope(mean)[None], renderer.shared)[0] + pull
        newton = cholesky.solve(root, gradient)
        if gradient @ newton / 2 < TOLERANCE:
            return vector, True, steps
        direction = max(newton @ (gradient - previous) / before, 0.0) * direction - newton
        if direction @ gradient >= 0:
            direction = -newton
        previous, before = gradient, gradient @ newton
        change = renderer.push(direction[None])[0]
        bend = direction @ (penalty @ direction)
        length = _step_length(
            likelihood, mean, change, direction @ gradient, direction @ pull, bend
        )
        vector, mean = vector + length * direction, mean + length * change
    return vector, False, _MOST_STEPS


def _step_length(
    likelihood: Likelihood,
    mean: np.ndarray,
    change: np.ndarray,
    slope: float,
    pull: float,
    bend: float,
) -> float:
    """Newton's step along a line, shortened while it overshoots by much.

    The whole objective starts with this `slope`. The penalty has the slope `pull`, and `bend`.
    """
    length = -slope / (np.vdot(likelihood.curvature(mean) * change, change) + bend)
    for _ in range(16):
        there = np.vdot(likelihood.slope(mean + length * change), change) + pull + length * bend
        if there < -slope / 4:
            break
        length *= max(slope / (slope - there), 0.1)
    return float(length)


def pooled_covariances(
    plan: Plan,
    frame: Pooled,
    fit: FrameFit,
    windows: Sequence[Window],
    curvature: Curvature | None = None,
) -> np.ndarray:
    """[window, part, total, total], as `Response` gives them, but from one solve for each total."""
    layout, renderer, penalty = plan.layout, frame.renderer, fit.whole_penalty
    cloud = plan.cloud._replace(coefficients=fit.coefficients)
    mean = frame.mean(cloud)
    if curvature is None:
        weights = frame.likelihood(mean).weights(mean)
        normal = renderer.fisher(weights, renderer.shared) + penalty
        np.einsum("ii->i", normal)[:] *= 1 + 1e-11
        curvature = Curvature(weights, cholesky.factorise(normal))

    totals = [plan.totals_slopes(window) for window in windows]
    density = np.concatenate([each.density for each in totals])
    answers = cholesky.solve(curvature.root, density.T)
    influences = curvature.weights * renderer.rough.push(answers.T)
    flat = influences.reshape(len(density), -1)
    # Counting the prior as data makes the error bar cover what it smoothed away.
    noise = (flat * frame.variance(mean).ravel()) @ flat.T + answers.T @ (penalty @ answers)

    shifts = frame.detector_slopes(layout.detector_names, cloud).reshape(-1, flat.shape[1]) @ flat.T
    noise += shifts.T @ plan.detector_covariance_of(fit) @ shifts
    slopes = np.concatenate([each.probe(fit.coefficients) for each in totals])
    if plan.probe_covariance.any():
        slopes -= renderer.rough.pull_back_probe(influences, cloud)
    moves = (flat * (mean - frame.background).ravel()) @ plan.pooled_modes
    parts = plan.error_parts(noise, slopes, moves)
    each = np.split(np.arange(len(density)), len(windows))
    return np.array([parts[:, at[:, None], at] for at in each])
