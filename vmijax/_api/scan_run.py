"""Fit a scan: survey the frames, make a plan or take up an earlier one, and stream the frames."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from tqdm import tqdm

from vmijax._api import scan_resume
from vmijax._api.request import Request
from vmijax._api.scan import Scan
from vmijax._api.scan_input import Images, labelled
from vmijax._api.scan_planning import make_plan, spoilt_frames
from vmijax._api.scan_probe import plan_with_own_probe, unaligned_frames
from vmijax._api.scan_workers import connected, in_batches
from vmijax._data.probe import UnknownProbe
from vmijax._errors import InputError
from vmijax._io.scan_file import ScanRecord
from vmijax._model.arrays import with_64_bits
from vmijax._results.channel import windows_of
from vmijax._scan.drift import with_drift_doubt
from vmijax._scan.fitter import Fitter
from vmijax._scan.survey import Item, Screen, Survey, checksums_of
from vmijax._threads import in_threads, thread_count

_T = TypeVar("_T")
_BATCH_FRAMES, _BATCH_PIXELS = 16, 18_000_000
_SAMPLED_RUNS = 12


@with_64_bits
def fit_scan(data: Any, probe: Any, request: Request, keywords: dict[str, Any]) -> Scan:
    """`probe` is an image, hits, a `KnownProbe`, an `UnknownProbe`, or None if it is uniform."""
    frames, delays, sources = labelled(data, keywords["delays"], keywords["sources"])
    windows = None if keywords["channels"] is None else windows_of(keywords["channels"])
    output, own_probe = keywords["output"], isinstance(probe, UnknownProbe)
    unaligned = unaligned_frames(keywords.get("isotropic"), delays, len(frames))
    options = keywords | {
        "probe": "own" if own_probe else probe,
        "delays": delays,
        "channels": windows,
    }
    if probe is not None:
        options |= dict(zip(("omega", "alpha"), request.angles, strict=True))
    earlier = scan_resume.earlier_run(output, request.settings, options)

    with (
        connected(keywords["client"]) as client,
        tqdm(total=len(frames), unit="frame", leave=False, disable=not keywords["progress"]) as bar,
    ):
        bar.set_description("reading")
        images = Images.of(frames)
        size = min(_BATCH_FRAMES, max(_BATCH_PIXELS // max(math.prod(images.shape), 1), 1))
        how = request, output is not None, own_probe, size, client, bar
        survey = _survey(images, *how)
        if spoilt := spoilt_frames(images, survey, request):
            images = replace(images, spoilt=spoilt)
            survey = _survey(images, *how)
        if earlier is not None:
            scan_resume.require_same_frames(output, earlier, survey.checksums)
            record, record.sources = earlier, sources
        else:
            plan_for = functools.partial(make_plan, images, survey, request, bar.set_description)
            if own_probe:
                plan = plan_with_own_probe(plan_for, probe, images, survey, unaligned)
            else:
                plan = plan_for(probe)
            plan = with_drift_doubt(plan, survey.usable, images.each)
            plan = replace(plan, windows=tuple(windows or plan.windows))
            record = ScanRecord(plan, sources, delays, request.calibration)
            if output is not None:
                record.fingerprint = scan_resume.fingerprint(options, plan, survey.checksums)

        bar.set_description("fitting")
        bar.reset()
        bar.update(len(record.outcomes))
        checkpoint = scan_resume.Checkpoint(output, record, written=earlier is not None)
        checkpoint.write()
        size = size if request.settings.method == "svd" else 1
        remaining, fitter = images[len(record.outcomes) :], Fitter(record.plan)
        if client is None and len(remaining):
            fitter.prepare()
        try:
            for outcomes in _spread(fitter, remaining, size, client, record.plan.working_memory):
                record.outcomes += outcomes
                bar.update(len(outcomes))
                checkpoint.write_if_due()
        finally:
            checkpoint.write()
    return Scan(record)


def _spread(
    function: Callable[[Sequence[Item]], _T], images: Images, size: int, client: Any, room: int = 0
) -> Iterator[_T]:
    """Over the cluster, or else over the cores. Each batch needs `room` bytes beside its frames."""
    if client is not None:
        return in_batches(function, images, size, client)
    threads = thread_count(room + 16 * (size + 1) * math.prod(images.shape))
    return in_threads(function, in_batches(list, images, size, None), threads)


def _survey(
    images: Images,
    request: Request,
    checksums: bool,
    whole: bool,
    size: int,
    client: Any,
    bar: tqdm,
) -> Survey:
    """Of the `whole` scan, or of a sample if that will do."""
    screen, settings = Screen(images.empty(request.sample)), request.settings
    survey = Survey.of(screen, False, [])
    bar.reset()
    fixed = settings.l_max is not None and settings.r_max is not None
    if fixed and not whole and len(images) > 2 * _SAMPLED_RUNS * size:
        # No rare frame can change the basis, so a sample serves and the rest are read only once.
        for start in np.linspace(0, len(images) - size, _SAMPLED_RUNS, dtype=int).tolist():
            survey.skip_to(start)
            of_batch = functools.partial(Survey.of, screen, False)
            survey.extend(*in_batches(of_batch, images[start : start + size], size, client))
        if len(survey.usable) >= size:
            for part in _spread(checksums_of, images, size, client) if checksums else ():
                survey.checksums += part
                bar.update(len(part))
            return survey
        survey = Survey.of(screen, False, [])
    for surveyed in _spread(functools.partial(Survey.of, screen, checksums), images, size, client):
        survey.extend(surveyed)
        bar.update(len(surveyed.reasons))
    if not len(survey.usable):
        raise InputError(f"None of the {len(images)} frames can be used. {survey.reasons[0]}")
    return survey
