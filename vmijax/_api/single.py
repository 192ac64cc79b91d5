"""Fit the images of one sample."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from tqdm import tqdm

from vmijax._api.again import Groundwork
from vmijax._api.fit import Fit
from vmijax._api.hit_grid import HitGrid, as_one
from vmijax._api.request import PROBE_IMAGE, Request
from vmijax._errors import about
from vmijax._fitting.preparation import Angles
from vmijax._model.arrays import with_64_bits
from vmijax._sources import Hits


@with_64_bits
def fit_images(
    images: Sequence[tuple[Any, Angles]], probe: Any, request: Request, progress: bool
) -> Fit:
    """`probe` is an image, hits, a `KnownProbe`, an `UnknownProbe`, or None if it is uniform."""
    settings, frames = request.settings, []
    with _stages(progress) as report:
        report("finding the centre and the noise")
        names = [f"Image {number + 1}" * (len(images) > 1) for number in range(len(images))]
        grids = [*map(_grid, (image for image, _ in images), names), _grid(probe, PROBE_IMAGE)]
        *grids, of_probe = as_one(grids)
        for (image, angles), name, grid in zip(images, names, grids, strict=True):
            with about(name):
                frames.append((request.sample.frame(image, grid), angles, name))
        groundwork = Groundwork.of(*request.views(frames, probe, of_probe), settings, report)
        fit = Fit(groundwork.solved(settings), settings, request.calibration)
        fit._groundwork = groundwork
        report("error bars and diagnostics")
        _ = fit.warnings
    return fit


def _grid(data: Any, name: str) -> HitGrid | None:
    with about(name):
        return HitGrid.around([data]) if isinstance(data, Hits) else None


@contextlib.contextmanager
def _stages(shown: bool) -> Iterator[Callable[[str], None]]:
    with tqdm(bar_format="[{elapsed}] {desc}", leave=False, disable=not shown) as line:
        yield line.set_description_str
