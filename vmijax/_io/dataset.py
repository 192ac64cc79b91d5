"""Results as xarray datasets."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from vmijax._io import export
from vmijax._results.analysis import Analysis
from vmijax._results.channel import Channel
from vmijax._results.scan_analysis import ScanAnalysis

if TYPE_CHECKING:
    from xarray import Dataset


def to_dataset(result: Analysis | ScanAnalysis, channels: Sequence[Channel]) -> "Dataset":
    """The spectrum over `r` and the channels over `channel`, in types that netCDF can store."""
    try:
        import xarray
    except ImportError as error:
        raise ImportError("to_xarray needs xarray: pip install xarray.") from error

    spectrum, calibration = result.spectrum(), result.calibration
    coordinates: dict[str, Any] = {
        "r": ("r", spectrum.r, {"units": "pixel"}),
        "l": list(spectrum.beta),
        "probe_l": list(spectrum.probe_beta),
        "channel": ["{:g}:{:g}".format(*channel.range) for channel in channels],
    }
    frames: tuple[str, ...] = ()
    if isinstance(result, ScanAnalysis):
        frames = ("frame",) if result.delays is None else ("delay",)
        coordinates[frames[0]] = range(len(result)) if result.delays is None else result.delays
        coordinates["source"] = frames, list(result.sources)
    else:
        coordinates["source"] = result.source

    radial = ["speed", "density", "cos2", "overlap", "beta", "probe_beta"]
    summed = ["counts", "radius", "width", "cos2", "cos2_2d", "overlap", "beta"]
    if calibration:
        coordinates["energy"] = "r", spectrum.energy, {"units": calibration.unit}
        radial.append("energy_distribution")
        summed.append("energy")

    def variable(name: str, values: Any, *axes: str) -> "xarray.Variable":
        if not isinstance(values, dict):
            return xarray.Variable((*frames, *axes), values)
        order = "probe_l" if name.startswith("probe") else "l"
        return xarray.Variable((*frames, *axes, order), np.stack([*values.values()], axis=-1))

    variables = {"converged": variable("converged", result.converged)}
    for name, values in export.with_errors(spectrum, radial).items():
        variables[name] = variable(name, values, "r")
    tables = [export.with_errors(c, summed) | export.orientation(c) for c in channels]
    for name in tables[0]:
        each = [variable(name, table[name]) for table in tables]
        variables[f"channel_{name}"] = xarray.Variable.concat(each, "channel").transpose(
            *frames, ...
        )
    doubts = [*result.warnings, *(doubt for channel in channels for doubt in channel.warnings)]
    # A copy, since a fit keeps its spectrum.
    return xarray.Dataset(variables, coordinates, {"warnings": "\n".join(doubts)}).copy(deep=True)
