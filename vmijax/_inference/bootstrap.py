"""The parametric bootstrap: draw images from a fit, and fit them the same way."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from vmijax._data.probe import KnownProbe
from vmijax._data.view import View
from vmijax._inference.estimate import Estimate
from vmijax._inference.objective import Observation
from vmijax._inference.solve import solve
from vmijax._options.settings import Settings
from vmijax._setup.preparation import prepare


def refits(
    estimate: Estimate, settings: Settings, known: KnownProbe | None, replicas: int, seed: int
) -> Iterator[Estimate]:
    """The basis is kept. The detector, the regulariser and the probe are found afresh."""
    layout, rng = estimate.layout, np.random.default_rng(seed)
    basis = layout.basis
    fixed = {name: getattr(basis, name) for name in ("r_max", "k_max", "l_max", "sigma")}
    settings = replace(
        settings, **fixed, probe_l_max=max(layout.probe_orders) if layout.has_probe_image else None
    )
    for _ in range(replicas):
        views = [_redrawn(o, estimate.vector, rng) for o in estimate.observations]
        drawn = known and _redrawn_probe(known, rng)
        probe = views[1] if layout.has_probe_image else drawn
        preparation = prepare(views[0], probe, (layout.omega, layout.alpha), settings, search=False)
        yield solve(preparation, drawn, settings)


def _redrawn(observation: Observation, vector: np.ndarray, rng: np.random.Generator) -> View:
    exposure, mean = observation.exposure, observation.mean(vector)
    noise = exposure.view.noise
    if noise.likelihood == "poisson":
        values = noise.slope * rng.poisson(np.maximum(mean, 0.0) / noise.slope)
    else:
        values = rng.normal(mean, np.sqrt(exposure.variance(mean)))
    return replace(exposure.view, frame=replace(exposure.view.frame, values=exposure.image(values)))


def _redrawn_probe(probe: KnownProbe, rng: np.random.Generator) -> KnownProbe:
    if probe.covariance is None:
        return probe
    beta = probe.beta.copy()
    noise = rng.multivariate_normal(
        np.zeros(len(probe.covariance)), probe.covariance, method="eigh", check_valid="ignore"
    )
    beta[:, 1:] += noise.reshape(len(beta), -1)
    return replace(probe, beta=beta)
