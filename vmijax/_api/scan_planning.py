"""Choose what a scan's frames share.

The mean of the frames gives the detector and the channels, and the probe is fitted beside it. The
mean hides a brief revival, so the basis is chosen for the most extreme frames instead.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from vmijax._api.fit import Fit
from vmijax._api.request import Request
from vmijax._api.scan_input import Images
from vmijax._data.frame import Frame
from vmijax._data.noise import Noise
from vmijax._data.probe import KnownProbe
from vmijax._data.view import View
from vmijax._errors import InputError
from vmijax._first_look.camera_faults import fills_a_byte, find_saturation
from vmijax._first_look.extent import well_seen
from vmijax._first_look.first_view import Placement
from vmijax._first_look.overflow import has_overflowed
from vmijax._first_look.scatter import choose_noise
from vmijax._fitting.pilot import Pilot, fit_pilot
from vmijax._fitting.preparation import prepare, refined
from vmijax._fitting.resolution import choose_basis, sharpest_first
from vmijax._fitting.solve import solve
from vmijax._fitting.start import starting_point
from vmijax._fitting.unevenness import allow_for_efficiency
from vmijax._inference.estimate import Estimate
from vmijax._inference.laplace import Laplace
from vmijax._model.basis import Basis
from vmijax._model.harmonics import Harmonics
from vmijax._model.terms import GLOW, TERM_OF
from vmijax._options.settings import Settings
from vmijax._results.altered import OVERFLOW, alterations
from vmijax._scan.changing_background import background_shares, find_flare
from vmijax._scan.plan import Plan
from vmijax._scan.spoilt import find_spoilt
from vmijax._scan.survey import Screen, Survey, averaged
from vmijax._scan.thumbnails import Thumbnailer

_MEAN = "the mean of the frames"
_NOISE_SAMPLES = 7
_SAME_NOISE = 1.25
_MANY_FRAMES = 0.25
_CHANGING = (
    "An uneven background changes from frame to frame, and frame {} has the most. {} Fit frames "
    "that are alike as a scan of their own."
)
_AS_IONS = "It was taken for ions; if it is not, the frames that have it are biased."
_AS_THE_MEAN = "All were taken to have as much as their mean, which biases those that differ."


def spoilt_frames(images: Images, survey: Survey, request: Request) -> dict[int, str]:
    """The surveyed frames that stray light has spoilt, with the reason for each."""
    blocks, settings = Thumbnailer(images.empty(request.sample)), request.settings
    thumbnails = dict(zip(survey.usable.tolist(), survey.thumbnails, strict=True))
    look = functools.partial(_look, images, request)
    return find_spoilt(thumbnails, blocks, look, settings.odd or settings.probe_odd)


def _look(images: Images, request: Request, indices: Sequence[int]) -> View | None:
    """The first view of the sum of these frames, with all their background; None if it fails."""
    odd = request.settings.odd or request.settings.probe_odd
    if odd and Harmonics.of((0,), (0, 1, 2), *request.angles).sines:
        return None  # the images have no symmetry
    frame = Screen(images.empty(request.sample)).masked(images.total(indices))
    frame = replace(frame, background=None, variance=None)
    try:
        return request.views([(frame, request.angles, "")], None)[0][0][0]
    except InputError:
        return None


def make_plan(
    images: Images,
    survey: Survey,
    request: Request,
    report: Callable[[str], None],
    probe: Any,
) -> Plan:
    settings, empty = request.settings, images.empty(request.sample)
    mean, patchy = survey.mean(empty), survey.patchy(empty)
    reference = _fit_mean(mean.without(patchy), probe, request, report)
    flat, doubts = _changing_background(images, survey, request, reference._estimate.views[0])
    if flat:
        reference = _fit_mean(mean.without(patchy), probe, request, report, flat=True)
    estimate = reference._estimate
    # The mean may keep a glow, which would otherwise pass for an uneven efficiency.
    fitted = _with_flat_background(estimate.views[0]) if flat else estimate.views[0]
    own_background = ("background",) * ("background" in fitted.free)
    frame = _for_one_frame(fitted, mean, patchy, request.sample.placement)
    frame = replace(frame, variance=empty.variance)
    view = replace(fitted, frame=frame, free=own_background, seeks_background=False)

    report("choosing the basis for the frames")
    groups = [[*images.each(group)] for group in survey.extremes(view.detector)]
    basis = _basis(view, groups, estimate, settings)
    names, covariance = _shared_errors(reference, fitted.free)
    arrangements = estimate.layout.arrangements[:1]
    plan = Plan(
        view,
        replace(estimate.layout, basis=basis, arrangements=arrangements, detector_names=names),
        _probe(probe, reference, settings),
        covariance,
        shared_noise=False,
        settings=settings,
        windows=tuple(reference._ranges),
        warnings=(*doubts, *map(_about_the_mean, reference.warnings)),
        in_cells=settings.is_default_fit,
        saturation=_saturation(frame, groups, request.sample.placement),
        efficiency=estimate.efficiency,
        probe_moves=_probe_moves(reference),
    )
    report("measuring the noise")
    ranked = survey.by_brightness()
    spread = np.unique(np.linspace(0, len(ranked) - 1, _NOISE_SAMPLES).round().astype(int))
    samples = [*images.each(ranked[spread])]
    plan = _with_noise(plan, [*map(Screen(frame).masked, samples)])
    return replace(plan, warnings=(*plan.warnings, *_alterations(plan, samples, fitted.noise.spot)))


def _alterations(plan: Plan, frames: Sequence[np.ndarray], spot: float) -> list[str]:
    """Those that a typical one of these frames shows. Their mean shows only the flashes' `spot`."""
    if len(frames) == 1:
        return []
    if any(has_overflowed(Frame(each.astype(float))) for each in frames):
        return [OVERFLOW.format(Image="A frame")]
    typical = replace(
        plan.view,
        frame=Screen(plan.view.frame).masked(frames[len(frames) // 2]),
        noise=replace(plan.view.noise, spot=spot),
        fills_a_byte=plan.saturation is None and any(fills_a_byte(Frame(each)) for each in frames),
        copies=1,  # which their mean has shown already
    )
    return [message.format(Image="Each frame") for message in alterations(typical)]


def _shared_errors(reference: Fit, kept: tuple[str, ...]) -> tuple[tuple[str, ...], np.ndarray]:
    """The detector's fields whose errors reach all frames, and their covariance.

    Of the background's fields, the frames have only those that are `kept`.
    """
    estimate = reference._estimate
    layout, odd = estimate.layout, estimate.measurements[0].annuli.harmonics.odd
    places = layout.detector_places(layout.arrangements[0])
    # To first order, the centre's error moves only what is odd.
    names = [
        name
        for name in sorted(places, key=lambda name: name == "background")
        if (name in kept if TERM_OF[name].adds_counts else odd or not TERM_OF[name].odd)
    ]
    at = [places[name] for name in names]
    covariance = reference._covariance.total[np.ix_(at, at)]
    if "background" in names:
        # Each frame fits its own level, so it shares only what follows an error of the rest.
        follows = Laplace(covariance[:-1, :-1].copy()).whiten(covariance[:-1, -1])
        covariance[-1, -1] = follows @ follows
    return tuple(names), covariance


def _changing_background(
    images: Images, survey: Survey, request: Request, mean: View
) -> tuple[bool, tuple[str, ...]]:
    """Whether the frames must have a flat background, unlike their `mean`; and any warning."""
    thumbnails, blocks = np.array(survey.thumbnails), Thumbnailer(images.empty(request.sample))
    usable = survey.usable.tolist()
    most = find_flare(thumbnails, blocks, lambda at: _look(images, request, [usable[at]]))
    flat, taken = False, _AS_IONS
    if (shares := background_shares(thumbnails, blocks, mean, most is not None)) is not None:
        # Frames that lack it must not have the others' taken away.
        most, flat = int(np.argmax(shares)), bool(np.quantile(shares, _MANY_FRAMES) < 0.5)
        taken = _AS_IONS if flat else _AS_THE_MEAN
    return flat, () if most is None else (_CHANGING.format(usable[most], taken),)


def _fit_mean(
    frame: Frame, probe: Any, request: Request, report: Callable[[str], None], flat: bool = False
) -> Fit:
    """With `flat`, its background may have no shape."""
    settings = replace(
        request.settings,
        method="gradient",
        cutoff=None,
        joint=False,
        positivity="none",
        regulariser="auto",
        optimiser=None,
        max_steps=None,
    )
    report("finding the centre")
    samples, probe = request.views([(frame, request.angles, _MEAN.capitalize())], probe)
    if flat:
        samples = [(_with_flat_background(view), angles) for view, angles in samples]
    preparation = prepare(samples, probe, settings, report)
    preparation, efficiency = allow_for_efficiency(preparation, settings)
    # For the detector and the channels alone, the first fit is enough.
    finish = solve if isinstance(preparation.probe, Pilot) else starting_point
    return Fit(replace(finish(preparation, settings), efficiency=efficiency), settings)


def _with_flat_background(view: View) -> View:
    shaped = [name for name in view.free if TERM_OF[name].adds_counts and name != "background"]
    free = dict.fromkeys([*(name for name in view.free if name not in shaped), "background"])
    detector = view.detector.having(dict.fromkeys([*shaped, *GLOW.prior], 0.0))
    return replace(view, detector=detector, free=tuple(free), seeks_background=False)


def _probe(given: Any, reference: Fit, settings: Settings) -> KnownProbe | None:
    if isinstance(given, KnownProbe):
        return KnownProbe._of(given)._under(settings.given_recoil)
    return reference._known_probe


def _probe_moves(reference: Fit) -> np.ndarray | None:
    layout, moves = reference._estimate.layout, reference._covariance.detector
    efficiency = reference._estimate.efficiency
    if moves is None or efficiency is None or not layout.has_probe_image:
        return None
    moves = moves[layout.places("probe_beta"), : len(efficiency.hidden)]
    return moves.reshape(*layout.shapes["probe_beta"], moves.shape[1])


def _for_one_frame(fitted: View, mean: Frame, patchy: np.ndarray, placement: Placement) -> Frame:
    """The pixels that only some frames lack go back in."""
    inner, outer = placement.inner_radius or 0.0, placement.outer_radius or np.inf
    restored = patchy & (fitted.radius >= inner) & (fitted.radius <= outer)
    return replace(fitted.frame, values=np.where(restored, mean.values, fitted.frame.values))


def _basis(
    mean: View, groups: Sequence[Sequence[np.ndarray]], estimate: Estimate, settings: Settings
) -> Basis:
    r_max, sines = (
        estimate.layout.basis.r_max,
        estimate.measurements[0].annuli.harmonics.sines,
    )
    if settings.method != "gradient" and not (settings.r_max or settings.k_max):
        r_max = well_seen(mean, r_max)
    views = []
    for group in groups:
        frame = Screen(mean.frame).masked(np.mean(group, axis=0, dtype=float))
        frame = averaged(frame, frame.values, len(group))
        views.append(replace(mean, frame=frame, noise=choose_noise(frame, "auto")))
    views = sharpest_first(views, r_max, settings, sines)
    return choose_basis([*views, *estimate.views[1:]], replace(settings, r_max=r_max), sines)


def _saturation(
    mean: Frame, groups: Sequence[Sequence[np.ndarray]], placement: Placement
) -> float | None:
    """The mean blurs the level at which the camera clips, but the extreme frames reach it."""
    if not isinstance(placement.saturation, str):
        return placement.saturation
    screen = Screen(mean)
    found = [find_saturation(screen.masked(image)) for group in groups for image in group]
    return max((x for x in (*found, mean.flaws.saturation) if x is not None), default=None)


def _with_noise(plan: Plan, frames: Sequence[Frame]) -> Plan:
    """The noise of the first and brightest frame serves all, unless one of the others disagrees."""
    noises = [choose_noise(frame, plan.settings.likelihood) for frame in frames]
    noise = noises[0]
    shared = all(_alike(noise, *pair, plan) for pair in zip(noises, frames, strict=True))
    if shared and not noise.unit and frames[0].variance is None:
        measurement = plan.seeing(frames[0], noise, plan.view.detector.background)
        noise = refined(fit_pilot(measurement, plan.cloud, plan.settings.adaptive_strength)).noise
    return replace(plan, view=replace(plan.view, noise=noise), shared_noise=shared)


def _alike(common: Noise, own: Noise, frame: Frame, plan: Plan) -> bool:
    if common.unit and own.unit:
        return bool(np.isclose(common.unit, own.unit))
    values = frame.values[frame.used & (plan.view.radius < plan.layout.basis.r_max)]
    ratio = common.variance(values).sum() / own.variance(values).sum()
    return bool(1 / _SAME_NOISE < ratio < _SAME_NOISE)


def _about_the_mean(message: str) -> str:
    named = message.replace("the image", _MEAN).replace("The image", _MEAN.capitalize())
    return named if "probe image" in named or named != message else f"In {_MEAN}: {message}"
