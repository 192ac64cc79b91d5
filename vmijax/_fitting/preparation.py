"""From raw frames to pilot fits: the noise, the detector and the basis, each informing the rest."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from vmijax._data.measurement import Measurement
from vmijax._data.probe import KnownProbe, UnknownProbe
from vmijax._data.view import View
from vmijax._first_look.extent import find_extent, with_background_if_seen
from vmijax._first_look.mirror_line import choose_axes, turned_if_wrong
from vmijax._first_look.scatter import refine_noise, with_subtracted_noise
from vmijax._fitting.pilot import Pilot, fit_pilot
from vmijax._fitting.pooling import pooled
from vmijax._fitting.resolution import Needs, choose_basis, probe_order, sharpest_first
from vmijax._fitting.shortfall import missing_order, missing_radius
from vmijax._model.annuli import Annuli, annulus_width
from vmijax._model.basis import Basis
from vmijax._model.harmonics import Harmonics
from vmijax._model.layout import Arrangement
from vmijax._model.legendre import legendre
from vmijax._model.probing import Probing
from vmijax._model.recoil import ByChannel, sharpening
from vmijax._model.renderer import Cloud
from vmijax._model.terms import RIPPLES, is_shared
from vmijax._options.settings import Settings

Angles = tuple[float, float]
_MOST_PASSES = 4
_ARC = 16
"""Pixels along a ring for each harmonic that is taken out of the noise: a few flashes."""


@dataclass(frozen=True, eq=False)
class Preparation:
    samples: tuple[Pilot, ...]
    probe: Pilot | KnownProbe | UnknownProbe | None = None
    """A probe image is inverted as an ordinary one."""
    recoil: ByChannel = field(default_factory=ByChannel)
    strength: float | None = None
    """Of the prior that several samples share; None leaves it to the evidence."""

    @functools.cached_property
    def pooled(self) -> tuple[Pilot, np.ndarray]:
        return pooled(self.samples, self.strength)


def prepare(
    samples: Sequence[tuple[View, Angles]],
    probe: View | KnownProbe | UnknownProbe | None,
    settings: Settings,
    report: Callable[[str], None] = lambda stage: None,
    search: bool = True,
) -> Preparation:
    """Survey and fit, and again if the fits moved a detector, changed a noise or lack a term.

    Without `search`, the views' detectors are taken to be close already.
    """
    views = [view for view, _ in samples] + ([probe] if isinstance(probe, View) else [])
    if search:
        cylindrical = [angles[0] % 180 == 0 for _, angles in samples] + [True]
        circular = isinstance(probe, View) and samples[0][1] == (90, 90)
        views = choose_axes(views, cylindrical[: len(views)], circular)
    views, lone = _backgrounds_alike(views), search and probe is None
    if search and settings.distortion:
        views = [_with_ripples(view) for view in views]
    lowest = (0, 1 + settings.probe_odd, 2)
    sines = probe is not None and any(Harmonics.of((0,), lowest, *a).sines for _, a in samples)
    probe = probe._under(settings.given_recoil) if isinstance(probe, KnownProbe) else probe
    angles = [each for _, each in samples]
    pilots: list[Pilot] = []
    basis: Basis | None = None
    needs, settled = Needs(), False
    for done in range(_MOST_PASSES):
        coarse = search and done == 0 and any(is_shared(n) for view in views for n in view.free)
        report("choosing the basis")
        chosen = _basis(views, len(samples), settings, sines, coarse, needs)
        if search and done == 0 and not coarse and not all(view.exact_noise for view in views):
            # Under the first noise, the survey may have taken noise for detail.
            views = _backgrounds_alike([_measured(view, chosen, sines) for view in views])
            chosen = _basis(views, len(samples), settings, sines, coarse, needs)
        if not (basis and _serves(basis, chosen) and basis.l_max >= min(needs.order, chosen.l_max)):
            basis, pilots = chosen, []
        order = basis.l_max  # of the last image
        if isinstance(probe, View):
            order = probe_order(views[-1], basis.r_max, settings, needs)
        if settled and pilots and order == pilots[-1].equations.basis.l_max:
            break  # what the residuals asked for is beyond the limits
        earlier: Sequence[Pilot | None] = pilots or (None,) * len(views)
        source: Pilot | KnownProbe | UnknownProbe | None
        if isinstance(probe, View):
            report("first fit of the probe image")
            source = _fit_probe(views[-1], basis, order, settings, earlier[-1])
        else:
            source = probe
        report("first fit")
        pilots = _fit_samples(zip(views, angles, earlier, strict=False), source, basis, settings)
        before, views = views, _backgrounds_alike([refined(pilot) for pilot in pilots])
        if lone and done == 0 and (turned := turned_if_wrong(views[0])) is not views[0]:
            views, pilots = [turned], []
        alike = all(are_alike(a, b, basis) for a, b in zip(before, views, strict=True))
        if settled := bool(pilots) and alike and not coarse:
            pairs = zip(pilots, views, strict=True)
            pilots = [replace(p, measurement=p.measurement.seeing(view)) for p, view in pairs]
            met, needs = needs, _needs(pilots, len(samples), settings, needs)
            if needs == met:
                break
    fitted = pilots[-1] if isinstance(probe, View) else probe
    own = tuple(pilots[: len(samples)])
    return Preparation(own, fitted, settings.given_recoil, settings.adaptive_strength)


def _fit_samples(
    samples: Iterable[tuple[View, Angles, Pilot | None]],
    probe: Pilot | KnownProbe | UnknownProbe | None,
    basis: Basis,
    settings: Settings,
) -> list[Pilot]:
    """Each comes with its earlier pilot, if it has one. A probe image's pilot is listed last."""
    recoil, (orders, beta) = settings.given_recoil, _detection(probe, basis, settings)
    cloud = Cloud(np.zeros(basis.shape), beta, recoil.at(basis.radii))
    stepwise = isinstance(probe, KnownProbe) and probe._stepwise
    pilots = [probe] if isinstance(probe, Pilot) else []
    for number, (view, angles, earlier) in enumerate(samples):
        probing = Probing(orders, *angles, stepwise, recoil.measured)
        arrangement = Arrangement(probing, number=number)
        measurement = Measurement.of(_sharing(view, pilots), basis, arrangement)
        pilots.insert(number, fit_pilot(measurement, cloud, settings.adaptive_strength, earlier))
    return pilots


def _detection(
    probe: Pilot | KnownProbe | UnknownProbe | None, basis: Basis, settings: Settings
) -> tuple[tuple[int, ...], np.ndarray]:
    """The orders l', and beta'[k, l']. An unknown probe starts as a uniform one."""
    if isinstance(probe, KnownProbe):
        return probe.orders, probe.at(basis)
    if isinstance(probe, Pilot):
        orders = probe.equations.basis.orders
        restoring = sharpening(settings.given_recoil.damping(basis.radii, orders))
        return orders, _positive(probe.prior.beta * restoring, orders)
    orders = Probing().orders if probe is None else probe.orders
    return orders, np.ones((basis.shape[0], 1)) * np.eye(len(orders))[:1]


def prepared_again(
    preparation: Preparation, beta: np.ndarray, recoil: ByChannel, settings: Settings
) -> Preparation:
    """The samples' pilots under another probe and recoil."""
    first = preparation.samples[0]
    cloud = first.cloud._replace(beta=beta, recoil=recoil.at(first.equations.basis.radii))
    samples = tuple(
        fit_pilot(pilot.measurement, cloud, settings.adaptive_strength)
        for pilot in preparation.samples
    )
    return replace(preparation, samples=samples, recoil=recoil)


def _needs(pilots: Sequence[Pilot], samples: int, settings: Settings, met: Needs) -> Needs:
    """Of what the user left open. A basis that fell short of a need could not afford it."""
    radius, orders = met.radius, [met.order, met.probe_order]
    for number, pilot in enumerate(pilots):
        measurement, of_probe = pilot.measurement, number == samples
        mean, l_max = measurement.mean(pilot.cloud), pilot.equations.basis.l_max
        if settings.r_max is None and not met.radius:
            radius = max(radius, missing_radius(measurement, mean) or 0.0)
        if (settings.l_max, settings.probe_l_max)[of_probe] is None and l_max >= orders[of_probe]:
            orders[of_probe] = max(orders[of_probe], missing_order(measurement, mean, l_max) or 0)
    return Needs(radius, *orders)


def _serves(basis: Basis, wanted: Basis) -> bool:
    """A few orders more or less lie within the margin, and are not worth a fresh start."""
    return (
        replace(basis, l_max=wanted.l_max) == wanted
        and abs(basis.l_max - wanted.l_max) <= wanted.l_max / 6
    )


def _basis(
    views: list[View], samples: int, settings: Settings, sines: bool, coarse: bool, needs: Needs
) -> Basis:
    """With the orders of the sample's image that has the most."""
    probe = views[-1] if len(views) > samples else None
    if samples > 1:
        r_max = settings.r_max or max(find_extent(view).radius for view in views)
        views = sharpest_first(views[:samples], r_max, settings, sines) + views[samples:]
    return choose_basis(views, settings, sines, coarse, needs, probe)


def _fit_probe(
    view: View, basis: Basis, l_max: int, settings: Settings, earlier: Pilot | None
) -> Pilot:
    basis = replace(basis, l_max=l_max, odd=settings.probe_odd)
    uniform = Cloud(np.zeros(basis.shape), np.ones((basis.shape[0], 1)))
    measurement = Measurement.of(view, basis, Arrangement())
    return fit_pilot(measurement, uniform, settings.probe_smoothness, earlier, of_probe=True)


def _positive(beta: np.ndarray, orders: tuple[int, ...]) -> np.ndarray:
    """beta'[k, l'], pulled in until D is positive."""
    beta = beta.copy()
    lowest = np.min(beta @ legendre(np.linspace(-1, 1, 201), orders).T, axis=1)
    beta[:, 1:] /= np.maximum((1 - lowest) / 0.99, 1.0)[:, None]
    return beta


def refined(pilot: Pilot) -> View:
    """The pilot's view, with the noise measured again on its residuals."""
    measurement, view = pilot.measurement, pilot.measurement.view
    if view.exact_noise:
        return view
    return _with_noise_about(view, measurement.image(measurement.mean(pilot.cloud)))


def _measured(view: View, basis: Basis, sines: bool) -> View:
    """With the noise measured on what each annulus's own harmonics leave. That needs no inversion,
    and saves a pilot under a noise that may be a hundred times too low."""
    if view.exact_noise:
        return view
    frame, width = view.frame, annulus_width(basis)
    # Under that noise all orders can seem to be there, and so many would leave none of it.
    arc = np.sum(frame.used & (view.radius < basis.r_max)) * frame.pitch / basis.r_max
    harmonics = Harmonics(min(basis.l_max, 2 * math.ceil(arc / _ARC)), basis.odd, sines)
    annuli = Annuli.sort(*view.coordinates, frame.used, basis.r_max, width, harmonics)
    residuals = annuli.residuals(annuli.gather(view.signal))
    residuals = annuli.scatter(residuals, frame.values.shape, np.nan)
    gain = 1.0 if frame.gain is None else frame.gain
    return _with_noise_about(view, frame.values - gain * residuals)


def _with_noise_about(view: View, fitted: np.ndarray) -> View:
    if view.frame.background_variance is None or view.frame.background is not None:
        view = replace(view, noise=refine_noise(view.noise, view.frame, fitted))
    return with_background_if_seen(with_subtracted_noise(view, fitted))


def _backgrounds_alike(views: list[View]) -> list[View]:
    """One camera took them all. A background in one alone would be read as alignment."""
    if not any("background" in view.free for view in views):
        return views
    return [
        replace(view, free=(*view.free, "background"))
        if view.seeks_background and "background" not in view.free
        else view
        for view in views
    ]


def _with_ripples(view: View) -> View:
    """An ellipse, given or fitted, takes the place of the second harmonic."""
    elliptical = "stretch" in view.free or view.detector.ellipse[0] != 1
    names = [name for name, (m, _) in RIPPLES.items() if m > 2 or not elliptical]
    return replace(view, free=(*view.free, *names))


def _sharing(view: View, earlier: Sequence[Pilot]) -> View:
    """The rings' shape is the spectrometer's, and is fitted on one image only.

    That is the probe image if there is one, since it has ions all round.
    """
    shared = {
        name: pilot.measurement.view.detector[name]
        for pilot in earlier
        for name in filter(is_shared, pilot.measurement.view.free)
    }
    free = tuple(name for name in view.free if name not in shared)
    return replace(view, detector=view.detector.having(shared), free=free) if shared else view


def are_alike(before: View, after: View, basis: Basis) -> bool:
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
        and before.frame is after.frame
        and np.abs(np.log(ratio)).max() < 0.15
    )
