"""Whether the centre of a scan with odd orders drifts along the axis.

Any other drift spoils the frames' fits, and shows there. This one is fitted well, as orientation.
So the first few frames and the last few get a centre of their own, as a single image does.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from vmijax._first_look.blocks import CLEAR
from vmijax._model.terms import CENTRE
from vmijax._scan.groups import mean_view, pilot_of
from vmijax._scan.plan import Plan

_AT_EACH_END = 4
"""Frames. A shift that is clear in so many is about the least that would bias one of them."""
_NEGLIGIBLE = 0.1
"""Pixels. At a radius of 100 that moves <cos theta> by the error bar of a million ions."""


def with_drift_doubt(
    plan: Plan, usable: np.ndarray, read: Callable[[np.ndarray], Iterable[np.ndarray]]
) -> Plan:
    """`read` gives the frames at some of the `usable` indices."""
    count = min(_AT_EACH_END, len(usable) // 2)
    if not (plan.layout.basis.odd and count):
        return plan
    first, first_error = _shift(plan, read(usable[:count]))
    last, last_error = _shift(plan, read(usable[-count:]))
    # The ends lie apart in a steady drift, and both off the mean in one that turns back.
    shifts = np.abs([first, last, last - first])
    errors = np.array([first_error, last_error, math.hypot(first_error, last_error)])
    if np.all(shifts < np.maximum(CLEAR * errors, _NEGLIGIBLE * plan.view.frame.pitch)):
        return plan
    doubt = (
        f"The centre seems to drift along the axis: it is {first:+.2f} pixels off in the first "
        f"frames, and {last:+.2f} in the last. Odd orders take that for orientation. Shift the "
        "frames to one centre, or fit them one by one. An orientation that changes across a ring "
        "can look the same."
    )
    return replace(plan, warnings=(*plan.warnings, doubt))


def _shift(plan: Plan, images: Iterable[np.ndarray]) -> tuple[float, float]:
    """How far along the axis these frames' centre lies from the plan's, and the error of that."""
    view, shared = mean_view(plan, images), plan.view.detector
    pilot = pilot_of(plan, replace(view, free=CENTRE.fields + view.free))
    own, angle = pilot.measurement.view.detector, math.radians(shared.axis)
    along = np.array([-math.cos(angle), math.sin(angle)])
    shift = along @ (own.row - shared.row, own.column - shared.column)
    return shift, math.sqrt(along @ pilot.detector_covariance[:2, :2] @ along)
