"""A scan with no probe image: which of its frames tell the detection function, and their plan."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from vmijax._api.request import Request
from vmijax._api.scan_input import Images
from vmijax._data.probe import KnownProbe, UnknownProbe
from vmijax._errors import InputError
from vmijax._fitting.preparation import Angles
from vmijax._scan.groups import mean_view
from vmijax._scan.own_probe import Group, first_probe, with_own_probe
from vmijax._scan.plan import Plan
from vmijax._scan.survey import Survey

_NEAR_THE_NORMAL = 30.0
"""Degrees. Beyond this, only unaligned frames are asked about D."""
_GROUPS = 4


def _sees_depth(angles: Angles) -> bool:
    """Whether the probe points along the detector's normal, or nearly."""
    omega, alpha = np.radians(angles)
    return bool(abs(np.sin(omega) * np.cos(alpha)) > np.cos(np.radians(_NEAR_THE_NORMAL)))


def require_own_probe(request: Request, isotropic: Any) -> None:
    """Refuse a scan that no amount of ions would let show its probe."""
    settings = request.settings
    if isotropic is None and not _sees_depth(request.angles):
        raise InputError(
            "With no probe image, only a perpendicular scan can part the detection function from "
            "the alignment. Say at which delays the sample is unaligned, with "
            "isotropic=(low, high) (--isotropic A:B), or give a probe."
        )
    if settings.probe_l_max is not None and settings.probe_l_max < 2:
        raise InputError("probe_l_max is below 2. Raise it; for uniform detection use invert.")
    if settings.probe_odd and _sees_depth(request.angles):
        raise InputError(
            "No image shows the odd orders of a probe that points at the detector. Leave out "
            "probe_odd, or give a probe."
        )


def unaligned_frames(isotropic: Any, delays: np.ndarray | None, count: int) -> np.ndarray:
    """Whether each frame's delay is within `isotropic`."""
    if isotropic is None:
        return np.zeros(count, bool)
    try:
        low, high = np.array(isotropic, dtype=float).reshape(2)
    except (TypeError, ValueError):
        raise InputError(
            f"isotropic is {isotropic!r}; give two delays, such as (-5, -1)."
        ) from None
    if delays is None:
        raise InputError("isotropic is a range of delays, but the frames have none. Give delays.")
    if not (within := (delays >= low) & (delays <= high)).any():
        raise InputError(
            f"No delay lies within isotropic, {low:g} to {high:g}; they run from {delays.min():g} "
            f"to {delays.max():g}. Give those at which the sample is unaligned, the lower first."
        )
    return within


def plan_with_own_probe(
    plan_for: Callable[[KnownProbe], Plan],
    unknown: UnknownProbe,
    images: Images,
    survey: Survey,
    unaligned: np.ndarray,
) -> Plan:
    """A plan for uniform detection leads to a first D, and a plan for that to the last."""
    plan = plan_for(KnownProbe(np.zeros(1), unknown.orders, np.eye(len(unknown.orders))[:1]))
    first = first_probe(plan, [*_groups(plan, images, survey, unaligned)])
    # Its errors would hide a channel whose D is loose. But without them, its noise is a misfit.
    plan = plan_for(replace(first, covariance=None))
    if plan.warnings:
        plan = replace(plan, warnings=plan_for(first).warnings)
    plan = with_own_probe(plan, [*_groups(plan, images, survey, unaligned)])
    return replace(plan, unaligned=unaligned)


def _groups(plan: Plan, images: Images, survey: Survey, unaligned: np.ndarray) -> Iterator[Group]:
    probing, usable = plan.layout.probing, survey.usable

    def group(indices: np.ndarray, isotropic: bool) -> Group:
        return Group(mean_view(plan, images.each(indices)), len(indices), isotropic)

    if (before := unaligned[usable]).any():
        yield group(usable[before], True)
    elif unaligned.any():
        raise InputError("None of the frames within isotropic can be used. Widen it.")
    if _sees_depth((probing.omega, probing.alpha)):
        if before.all():
            raise InputError("A perpendicular scan needs aligned frames too. Narrow isotropic.")
        stretches = survey.stretches(plan.view.detector)[~before]
        ranks = np.digitize(
            stretches, np.linspace(stretches.min(), stretches.max(), _GROUPS + 1)[1:-1]
        )
        yield from (group(usable[~before][ranks == rank], False) for rank in np.unique(ranks))
