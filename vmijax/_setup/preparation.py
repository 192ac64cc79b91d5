"""From raw frames to pilot fits: the noise, the detector and the basis, each informing the rest."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from vmijax._data.measurement import Exposure, Probing
from vmijax._data.probe import KnownProbe
from vmijax._data.view import View
from vmijax._model.basis import Basis
from vmijax._model.harmonics import Harmonics
from vmijax._model.legendre import legendre
from vmijax._options.regularisers import is_adaptive
from vmijax._options.settings import Settings
from vmijax._setup.pilot import Pilot, fit_pilot
from vmijax._setup.resolution import choose_basis
from vmijax._setup.scatter import refine_noise
from vmijax._setup.survey import angular_detail, highest_order, with_background_if_seen

_ELLIPSE = ("stretch", "shear")
_MOST_PASSES = 4
_COSTLY = 1000
"""Coefficients beyond which it pays to settle the noise before fitting with care."""


@dataclass(frozen=True, eq=False)
class Preparation:
    sample: Pilot
    probe_beta: np.ndarray
    """The detection under which the sample was fitted: [k, l']."""
    probe: Pilot | None = None
    """The probe image, inverted as an ordinary one."""


def prepare(
    sample: View,
    probe: View | KnownProbe | None,
    angles: tuple[float, float],
    settings: Settings,
    report: Callable[[str], None] = lambda stage: None,
    search: bool = True,
) -> Preparation:
    """Survey and fit, and again if the fit moved the detector or changed the noise by much.

    Without `search`, the views' detectors are taken to be close already.
    """
    views = [sample, probe] if isinstance(probe, View) else [sample]
    sines = probe is not None and Harmonics.of((0,), (0, 1 + settings.probe_odd, 2), *angles).sines
    for done in range(_MOST_PASSES):
        turn = search and done == 0
        coarse = turn and any(set(view.free) & {"axis", "stretch"} for view in views)
        report("choosing the basis")
        basis = choose_basis(views, settings, sines, coarse)
        costly = done == 0 and not coarse and math.prod(basis.shape) > _COSTLY
        rough = costly and not all(view.exact_noise for view in views)
        probe_pilot, probing, beta = None, Probing(), np.ones((basis.shape[0], 1))
        if isinstance(probe, KnownProbe):
            probing, beta = Probing(probe.orders, *angles), probe.at(basis)
        elif probe is not None:
            report("first fit of the probe image")
            probe_pilot, beta = fit_probe_pilot(views[1], basis, settings, turn)
            probing = Probing(probe_pilot.exposure.renderer.basis.orders, *angles)
            views[0] = _with_ellipse_of(views[0], probe_pilot.exposure.view)
        report("first fit")
        pilot = _fit(views[0], basis, probing, beta, adaptive_strength(settings), turn, rough)
        before = views
        views = [refined(pilot, beta)] + ([refined(probe_pilot, None)] if probe_pilot else [])
        alike = all(_alike(a, b, basis) for a, b in zip(before, views, strict=True))
        if alike and not (coarse or rough):
            break
    return Preparation(pilot, beta, probe_pilot)


def adaptive_strength(settings: Settings) -> float | None:
    return next((term.strength for term in settings.terms if is_adaptive(term)), None)


def fit_probe_pilot(
    view: View, basis: Basis, settings: Settings, turn: bool
) -> tuple[Pilot, np.ndarray]:
    """The probe image's fit, and its smoothed beta'[k, l'], pulled in until D is positive."""
    l_max = settings.probe_l_max
    if l_max is None:
        detail = angular_detail(view, basis.r_max, settings.probe_odd, sines=False)
        highest = highest_order(detail)
        l_max = min(max(highest + highest % 2 + 2, 4), 24)
    basis = replace(basis, l_max=l_max, odd=settings.probe_odd)
    uniform = np.ones((basis.shape[0], 1))
    pilot = _fit(view, basis, Probing(), uniform, settings.probe_smoothness, turn)
    beta = pilot.prior.beta.copy()
    lowest = np.min(beta @ legendre(np.linspace(-1, 1, 201), basis.orders).T, axis=1)
    beta[:, 1:] *= (0.99 / np.maximum(1 - lowest, 0.99))[:, None]
    return pilot, beta


def _fit(
    view: View,
    basis: Basis,
    probing: Probing,
    beta: np.ndarray,
    strength: float | None,
    turn: bool,
    rough: bool = False,
) -> Pilot:
    """An image has two mirror lines. To `turn` is to try both as the axis."""
    pilot = fit_pilot(Exposure.of(view, basis, probing), beta, strength, rough)
    if not (turn and "axis" in view.free):
        return pilot
    fitted = pilot.exposure.view
    quarter = -90.0 if fitted.detector.axis > 2 else 90.0
    turned = replace(fitted, detector=fitted.detector.moved({"axis": quarter}))
    rival = fit_pilot(Exposure.of(turned, basis, probing), beta, strength)
    # About the wrong line, a ring inverts to lobes of both signs with a beta(r) that swings.
    return rival if _negative_share(rival) < 0.5 * _negative_share(pilot) - 0.002 else pilot


def _negative_share(pilot: Pilot) -> float:
    basis = pilot.exposure.renderer.basis
    density = pilot.coefficients @ legendre(np.linspace(-1, 1, 101), basis.orders).T
    ions = density * basis.radii[:, None] ** 2
    return float(-np.minimum(ions, 0).sum() / np.abs(ions).sum())


def refined(pilot: Pilot, beta: np.ndarray | None) -> View:
    """The pilot's view, with the noise measured again on its residuals."""
    exposure = pilot.exposure
    if exposure.view.exact_noise:
        return exposure.view
    beta = np.ones((len(pilot.coefficients), 1)) if beta is None else beta
    fitted = exposure.image(
        exposure.renderer.signal(pilot.coefficients, beta) + exposure.background
    )
    noise = refine_noise(exposure.view.noise, exposure.view.frame, fitted)
    return with_background_if_seen(replace(exposure.view, noise=noise))


def _with_ellipse_of(view: View, probe: View) -> View:
    """The detector is the same, and the probe image, with ions all round, shows its shape best."""
    if "stretch" not in probe.free:
        return view
    detector = replace(view.detector, stretch=probe.detector.stretch, shear=probe.detector.shear)
    return replace(view, detector=detector, free=tuple(n for n in view.free if n not in _ELLIPSE))


def _alike(before: View, after: View, basis: Basis) -> bool:
    corners = np.array([[1, 0, -1, 0], [0, 1, 0, -1]]) * basis.r_max
    points = before.detector.row + corners[0], before.detector.column + corners[1]
    radii = [np.hypot(*view.detector.coordinates(*points)) for view in (before, after)]
    level = np.nanmean(after.frame.values[after.radius < basis.r_max]) * np.array([1.0, 3.0])
    ratio = (after.noise.variance(level) + 1e-300) / (before.noise.variance(level) + 1e-300)
    turned = abs(before.detector.axis - after.detector.axis)
    return bool(
        np.abs(radii[0] - radii[1]).max() < 0.3 * basis.spacing
        and turned < 2
        and before.free == after.free
        and np.abs(np.log(ratio)).max() < 0.15
    )
