"""The parametric bootstrap: draw images from a fit, and fit them the same way."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from vmijax._data.measurement import Measurement
from vmijax._data.probe import KnownProbe, UnknownProbe
from vmijax._data.view import View
from vmijax._fitting.approach import approached
from vmijax._fitting.preparation import prepare
from vmijax._fitting.solve import solve
from vmijax._inference.estimate import Estimate
from vmijax._options.settings import Settings


def refits(
    estimate: Estimate, settings: Settings, known: KnownProbe | None, replicas: int, seed: int
) -> Iterator[Estimate]:
    """The basis is kept. The detector, the regulariser and the probe are found afresh."""
    layout, rng = estimate.layout, np.random.default_rng(seed)
    fixed = {name: getattr(layout.basis, name) for name in ("r_max", "k_max", "l_max", "sigma")}
    settings = replace(settings, **fixed, probe_l_max=max(layout.probing.orders))
    angles = [(a.probing.omega, a.probing.alpha) for a in layout.arrangements if not a.isotropic]
    for _ in range(replicas):
        views = [_redrawn(each, estimate.mean(each), rng) for each in estimate.measurements]
        probe = probe_of(estimate, views, known and _redrawn_probe(known, rng), settings)
        samples = list(zip(views, angles, strict=True))
        preparation = prepare(samples, probe, settings, search=False)
        yield solve(approached(preparation, settings, lambda _: layout.recoil_channels), settings)


def probe_of(
    estimate: Estimate, views: list[View], known: KnownProbe | None, settings: Settings
) -> View | KnownProbe | UnknownProbe | None:
    """For a fit like this one of other `views`. A probe image is taken from their end."""
    if estimate.layout.has_probe_image:
        return views.pop()
    if "probe_beta" in estimate.stages[0].blocks:
        return UnknownProbe.up_to(max(estimate.layout.probing.orders), settings.probe_odd)
    return known


def _redrawn(measurement: Measurement, mean: np.ndarray, rng: np.random.Generator) -> View:
    view, noise = measurement.view, measurement.view.noise
    if noise.likelihood == "poisson":
        values = noise.slope * rng.poisson(np.maximum(mean, 0.0) / noise.slope)
    else:
        values = rng.normal(mean, np.sqrt(measurement.variance(mean)))
    return replace(view, frame=replace(view.frame, values=measurement.image(values)))


def _redrawn_probe(probe: KnownProbe, rng: np.random.Generator) -> KnownProbe:
    if probe.covariance is None:
        return probe
    beta = probe.beta.copy()
    noise = rng.multivariate_normal(
        np.zeros(len(probe.covariance)), probe.covariance, method="eigh", check_valid="ignore"
    )
    beta[:, 1:] += noise.reshape(len(beta), -1)
    return replace(probe, beta=beta)
