"""The final fit, by each of the three methods."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from vmijax._data.probe import KnownProbe
from vmijax._inference.covariance import column_norms, fit_weights
from vmijax._inference.cross_validation import choose_strengths
from vmijax._inference.estimate import Estimate, probe_exposure
from vmijax._inference.linear import landweber, truncated_inverse
from vmijax._inference.objective import Objective, Observation, Penalty
from vmijax._inference.optimise import Optimum, Problem, minimise
from vmijax._model.parameters import Layout
from vmijax._options.regularisers import is_adaptive
from vmijax._options.settings import Settings
from vmijax._setup.pilot import Pilot
from vmijax._setup.preparation import Preparation

DEFAULT_CUTOFF = 1e-5
_LANDWEBER_STEPS = 60_000
"""The paper's basis needs up to 40,000."""


def solve(
    preparation: Preparation,
    known: KnownProbe | None,
    settings: Settings,
    report: Callable[[str], None] = lambda stage: None,
) -> Estimate:
    """Fit from the pilots' solution, holding the detector where they found it."""
    estimate = starting_point(preparation, known, settings)
    layout = estimate.layout
    if layout.has_probe_image and not estimate.joint:
        report("fitting the probe")
        free = np.concatenate([layout.probe_beta, layout.probe_profile])
        problem = _problem(estimate, estimate.observations[1:], _penalty(estimate), free, "none")
        estimate = _after(estimate, minimise(problem, estimate.vector))
    report("fitting")
    if settings.method == "gradient":
        return _solve_by_gradient(estimate, preparation.sample, settings)
    return _solve_linearly(estimate, settings)


def starting_point(
    preparation: Preparation, known: KnownProbe | None, settings: Settings
) -> Estimate:
    sample, probe = preparation.sample, preparation.probe
    basis, probing = sample.exposure.renderer.basis, sample.exposure.probing
    pilots = {"": sample} | ({"probe_": probe} if probe else {})
    detector = {
        name if name in ("stretch", "shear") else prefix + name: getattr(view.detector, name)
        for prefix, view in ((prefix, pilot.exposure.view) for prefix, pilot in pilots.items())
        for name in view.free
    }
    layout = Layout(
        basis, probing.orders, probing.omega, probing.alpha, bool(probe), tuple(detector)
    )
    profile = probe.coefficients[:, 0] if probe else np.zeros(0)
    beta = preparation.probe_beta[:, 1:]
    vector = np.concatenate(
        [sample.coefficients.ravel(), beta.ravel(), profile, [*detector.values()]]
    )

    adaptive = settings.method == "gradient" and any(map(is_adaptive, settings.terms))
    strengths = {"adaptive": sample.curve} if adaptive else {}
    blocks = [sample.prior.precision(basis) * float(adaptive)]
    held, covariances = layout.detector, [pilot.detector_covariance for pilot in pilots.values()]
    if probe:
        strengths["probe"] = probe.curve
        blocks += [probe.prior.beta_precision(probing.orders), probe.prior.profile_precision()]
    elif known:
        held = np.concatenate([layout.probe_beta, held])
        covariances.insert(0, known.covariance_at(basis))
    penalty = sparse.block_diag(blocks, format="csr")
    penalty.resize(layout.size, layout.size)

    exposures = (sample.exposure, *([probe_exposure(probe.exposure.view, layout)] if probe else []))
    return Estimate(
        layout,
        vector,
        scale=float(
            np.max(sample.prior.envelope * (sample.prior.information > 9), initial=0.0)
            or sample.prior.envelope.max()
        ),
        views=tuple(exposure.view for exposure in exposures),
        method=settings.method,
        joint=bool(probe) and settings.joint and settings.method == "gradient",
        penalty=penalty,
        held=held,
        held_covariance=linalg.block_diag(*covariances),
        converged=True,
        steps=0,
        settled=all(pilot.settled for pilot in pilots.values()),
        cutoff=(settings.cutoff or DEFAULT_CUTOFF) * (settings.method == "svd"),
        strengths=strengths,
        exposures=exposures,
    )


def _penalty(estimate: Estimate) -> Penalty:
    return Penalty(estimate.layout, estimate.penalty.toarray(), estimate.scale)


def _problem(
    estimate: Estimate,
    observations: tuple[Observation, ...],
    penalty: Penalty,
    free: np.ndarray,
    positivity: str,
) -> Problem:
    images = tuple(observation.image_term(estimate.vector) for observation in observations)
    with_probe = bool(np.isin(estimate.layout.probe_beta, free).any())

    def curvature(vector: np.ndarray) -> np.ndarray:
        total = penalty.curvature(vector)
        for observation, image in zip(observations, images, strict=True):
            weights = image.likelihood.curvature(observation.mean(vector))
            total = total + observation.linearise(vector, with_probe, False).normal(weights)
        return total

    return Problem(Objective(images, penalty), curvature, estimate.layout, free, positivity)


def _after(estimate: Estimate, optimum: Optimum) -> Estimate:
    return replace(
        estimate,
        vector=optimum.vector,
        penalty=sparse.csr_array(estimate.penalty + optimum.bounds),
        converged=estimate.converged and optimum.converged,
        steps=optimum.steps,
    )


def _solve_by_gradient(estimate: Estimate, pilot: Pilot, settings: Settings) -> Estimate:
    layout, penalty = estimate.layout, _penalty(estimate)
    terms = [term for term in settings.terms if not is_adaptive(term)]
    if terms:
        penalty, curves = choose_strengths(
            penalty, terms, estimate.vector, pilot, settings.positivity
        )
        estimate = replace(estimate, strengths=estimate.strengths | curves)
    free, observations = layout.coefficients, estimate.observations[:1]
    if estimate.joint:
        free, observations = (
            np.setdiff1d(np.arange(layout.size), layout.detector),
            estimate.observations,
        )
    problem = _problem(estimate, observations, penalty, free, settings.positivity)
    optimum = minimise(problem, estimate.vector, settings.optimiser, settings.max_steps)
    if terms:
        estimate = replace(estimate, penalty=sparse.csr_array(penalty.curvature(optimum.vector)))
    return _after(estimate, optimum)


def _solve_linearly(estimate: Estimate, settings: Settings) -> Estimate:
    observation, places = estimate.observations[0], estimate.layout.coefficients
    exposure = observation.exposure
    weights = fit_weights(observation, observation.mean(estimate.vector), settings.method)
    shells = observation.linearise(estimate.vector, with_probe=False, with_detector=False).shells
    normal = exposure.renderer.fisher(weights, shells)
    excess = weights * (exposure.data - exposure.background)
    # Basis images of unit length, so that a cut-off or a stop treats every radius alike.
    scale = column_norms(normal)
    normal, score = (
        normal / np.outer(scale, scale),
        exposure.renderer.pull_back(excess[None], shells)[0] / scale,
    )
    if settings.method == "svd":
        values, converged, steps = truncated_inverse(normal, estimate.cutoff) @ score, True, 0
    else:
        orders, projected = estimate.layout.basis.shape[1], settings.positivity == "projected"
        values, converged, steps = landweber(
            normal, score, orders, projected, settings.max_steps or _LANDWEBER_STEPS
        )
    vector = estimate.vector.copy()
    vector[places] = values / scale
    return replace(estimate, vector=vector, converged=estimate.converged and converged, steps=steps)
