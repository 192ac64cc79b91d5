"""The fit of an experiment that has not been done, from the images that it is expected to give."""

from dataclasses import replace
from typing import Any

import numpy as np

from vmijax._api.again import Groundwork
from vmijax._api.geometries import require_determined
from vmijax._data.measurement import Measurement
from vmijax._data.view import View
from vmijax._errors import InputError
from vmijax._fitting.bootstrap import probe_of
from vmijax._fitting.preparation import Angles
from vmijax._model.terms import GLOW, TERM_OF
from vmijax._options.settings import check_number
from vmijax._results.uncertainty import UncertainAnalysis


def expected_groundwork(
    fit: UncertainAnalysis, ions: float | None, probe_ions: float | None, angles: Angles | None
) -> Groundwork:
    """The basis and the prior are chosen anew, as they would be for so many ions."""
    estimate, layout, settings = fit._estimate, fit._estimate.layout, fit._settings
    for name, count in (("ions", ions), ("probe_ions", probe_ions)):
        check_number(name, count, 100, np.inf)
    if probe_ions is not None and not layout.has_probe_image:
        raise InputError("This fit has no probe image. Leave out probe_ions.")
    arrangements = list(layout.arrangements)
    if angles is not None:
        probing = replace(fit._probed("geometry"), omega=angles[0], alpha=angles[1])
        arrangements = [replace(arrangements[0], probing=probing)]
        arrangements += layout.arrangements[-1:] * layout.has_probe_image
    views = []
    for each in arrangements:
        own = estimate.measurements[-1 if each.isotropic else each.number]
        before = own.renderer.signal(own.arrangement.cloud(estimate.parameters)).sum()
        wanted = probe_ions if each.isotropic else ions
        exposure = 1.0 if wanted is None else wanted * own.view.noise.slope / before
        model = Measurement.of(own.view, layout.basis, each)
        signal = np.maximum(model.renderer.signal(each.cloud(estimate.parameters)), 0.0)
        image = np.nan_to_num(model.image(signal * (before / signal.sum())))
        views.append(_exposed(own.view, image, exposure))
    probe = probe_of(estimate, views, fit._known_probe, settings)
    directions = [(each.probing.omega, each.probing.alpha) for each in arrangements]
    samples = list(zip(views, directions, strict=False))
    if angles is not None and not layout.has_probe_image:
        require_determined(
            [angles], probe if "probe_beta" not in estimate.stages[0].blocks else None, settings
        )
    groundwork = Groundwork.of(samples, probe, replace(settings, efficiency="uniform"))
    return groundwork._replace(efficiency=estimate.efficiency)


def _exposed(view: View, signal: np.ndarray, exposure: float) -> View:
    """With this signal and its own background, without scatter, for so many times as long."""
    frame, noise = view.frame, view.noise
    if not noise.slope:
        raise InputError("This image's noise does not tell its number of ions. Fit counts.")
    stray = view.stray
    values = signal + stray + (0.0 if frame.background is None else frame.background)
    maps = {"values": np.where(frame.used, values, np.nan)}
    maps |= {name: getattr(frame, name) for name in ("background", "background_variance")}
    longer: dict[str, Any] = {
        name: each if each is None else exposure * each for name, each in maps.items()
    }
    levels = [name for name, term in TERM_OF.items() if term.adds_counts and not term.prior]
    levels = [name for name in (*levels, GLOW.prior[1]) if view.detector[name]]
    dark: dict[str, Any] = {"constant": exposure * noise.constant, "base": exposure * noise.base}
    return replace(
        view,
        frame=replace(frame, **longer, clipped=None),
        detector=view.detector.having({name: exposure * view.detector[name] for name in levels}),
        noise=replace(noise, **dark, unit=noise.slope),  # a unit says that it is known
        seeks_background=False,
    )
