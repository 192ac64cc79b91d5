"""Fit one image."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from tqdm import tqdm

from vmijax._api.fit import Fit
from vmijax._api.request import Request
from vmijax._inference.solve import solve
from vmijax._model.arrays import with_64_bits
from vmijax._setup.preparation import prepare
from vmijax._setup.unevenness import allow_for_efficiency


@with_64_bits
def fit_image(image: Any, probe: Any, request: Request, progress: bool) -> Fit:
    """`probe` is an image, hits, a `KnownProbe`, or None for uniform detection."""
    with _stages(progress) as report:
        report("finding the centre and the noise")
        view = request.sample_view(request.sample.frame(image))
        samples, settings = [(view, request.angles)], request.settings
        preparation = prepare(samples, request.probe_of(probe), settings, report)
        preparation, efficiency = allow_for_efficiency(preparation, settings)
        report("fitting")
        estimate = replace(solve(preparation, settings), efficiency=efficiency)
        fit = Fit(estimate, settings, request.calibration)
        report("error bars and diagnostics")
        _ = fit.warnings
    return fit


@contextlib.contextmanager
def _stages(shown: bool) -> Iterator[Callable[[str], None]]:
    with tqdm(bar_format="[{elapsed}] {desc}", leave=False, disable=not shown) as line:
        yield line.set_description_str
