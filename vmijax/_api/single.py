"""Fit the images of one sample."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from tqdm import tqdm

from vmijax._api.again import Groundwork
from vmijax._api.fit import Fit
from vmijax._api.request import Request
from vmijax._errors import about
from vmijax._fitting.preparation import Angles
from vmijax._model.arrays import with_64_bits


@with_64_bits
def fit_images(
    images: Sequence[tuple[Any, Angles]], probe: Any, request: Request, progress: bool
) -> Fit:
    """`probe` is an image, hits, a `KnownProbe`, an `UnknownProbe`, or None if it is uniform."""
    settings, frames = request.settings, []
    with _stages(progress) as report:
        report("finding the centre and the noise")
        for number, (image, angles) in enumerate(images, start=1):
            with about(name := f"Image {number}" * (len(images) > 1)):
                frames.append((request.sample.frame(image), angles, name))
        samples, probe = request.views(frames, probe)
        groundwork = Groundwork.of(samples, probe, settings, report)
        fit = Fit(groundwork.solved(settings), settings, request.calibration)
        fit._groundwork = groundwork
        report("error bars and diagnostics")
        _ = fit.warnings
    return fit


@contextlib.contextmanager
def _stages(shown: bool) -> Iterator[Callable[[str], None]]:
    with tqdm(bar_format="[{elapsed}] {desc}", leave=False, disable=not shown) as line:
        yield line.set_description_str
