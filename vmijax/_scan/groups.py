"""The mean of some of a scan's frames, and its first fit under the scan's plan."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from vmijax._data.measurement import Measurement
from vmijax._data.view import View
from vmijax._first_look.scatter import choose_noise
from vmijax._fitting.pilot import Pilot, fit_pilot
from vmijax._fitting.preparation import refined
from vmijax._scan.plan import Plan
from vmijax._scan.survey import Screen, Survey


def mean_view(plan: Plan, images: Iterable[np.ndarray]) -> View:
    """Of these frames, which are taken one at a time."""
    screen = Screen(plan.view.frame)
    survey = Survey.of(screen, False, [])
    for image in images:
        survey.extend(Survey.of(screen, False, [image]))
    frame = survey.mean(screen.frame).without(survey.patchy(screen.frame))
    if not plan.shared_noise:
        return replace(plan.view, frame=frame, noise=choose_noise(frame, plan.settings.likelihood))
    noise, count = plan.view.noise, len(survey.reasons)
    sizes = {name: getattr(noise, name) / count for name in ("slope", "constant", "unit")}
    return replace(plan.view, frame=frame, noise=replace(noise, **sizes))


def pilot_of(plan: Plan, view: View) -> Pilot:
    """It fits the fields of the detector that the view leaves free."""
    measurement = Measurement.of(view, plan.layout.basis, plan.layout.arrangements[0])
    pilot = fit_pilot(measurement, plan.cloud, in_place=True)
    if plan.shared_noise:
        return pilot
    return fit_pilot(pilot.measurement.seeing(refined(pilot)), plan.cloud, in_place=True)
