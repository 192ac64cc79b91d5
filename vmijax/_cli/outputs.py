"""The files that a command writes, all checked before the long work starts."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from vmijax._api.fit import Fit
from vmijax._api.scan import Scan
from vmijax._errors import InputError
from vmijax._io.atomic import check_output
from vmijax._io.image_file import check_image_output
from vmijax._io.own_files import check_replaceable, new_output
from vmijax._results.channel import Channel
from vmijax._sources import FilePath

_OUTPUTS = ("result", "save_probe", "csv", "spectrum_csv", "lines_csv", "plot", "fitted", "slice")
_FIGURES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg")


def check_outputs(arguments: Namespace, inputs: Sequence[FilePath]) -> None:
    outputs = {name: path for name, path in vars(arguments).items() if name in _OUTPUTS}
    taken = set()
    for name, path in outputs.items():
        # macOS and Windows do not tell capitals apart.
        if (place := str(check_output(path, inputs)).casefold()) in taken:
            raise InputError(f"{path} is named for two outputs. Give each its own file.")
        taken.add(place)
        if name in ("fitted", "slice"):
            check_image_output(path)
        else:
            check_replaceable(path, _FIGURES if name == "plot" else (), "figure")


def write_files(result: Fit | Scan, channels: Sequence[Channel], arguments: Namespace) -> None:
    # A scan has saved itself as it ran.
    if isinstance(result, Fit) and "result" in arguments:
        result.save(arguments.result)
    if "save_probe" in arguments:
        result.probe.save(arguments.save_probe)
    if "csv" in arguments:
        result.to_csv(arguments.csv, channels)
    if isinstance(result, Fit) and "spectrum_csv" in arguments:
        result.spectrum_to_csv(arguments.spectrum_csv)
    if isinstance(result, Fit) and "fitted" in arguments:
        result.save_fitted(arguments.fitted)
    if isinstance(result, Fit) and "slice" in arguments:
        result.save_slice(arguments.slice)
    if "plot" in arguments:
        write_figure(result, channels, arguments.plot)


def write_figure(result: Fit | Scan, channels: Sequence[Channel], path: FilePath) -> None:
    """Drawn without pyplot, so no display is needed."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    from vmijax import plots

    figure = plots.report(result, channels, Figure())
    # A user's matplotlibrc must not crop the width by which a report is known.
    with new_output(path) as buffer, rc_context({"savefig.bbox": None}):
        figure.savefig(buffer, format=Path(path).suffix[1:])
