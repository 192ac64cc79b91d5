"""The files that a command writes, all checked before the long work starts."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from vmijax._api.fit import Fit
from vmijax._errors import InputError
from vmijax._io.atomic import atomic_write, check_output
from vmijax._io.result_file import FilePath, check_replaceable
from vmijax._results.channel import Channel

_OUTPUTS = ("result", "save_probe", "csv", "spectrum_csv", "plot")
_FIGURES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg")


def check_outputs(arguments: Namespace, inputs: Sequence[FilePath]) -> None:
    outputs = {name: path for name, path in vars(arguments).items() if name in _OUTPUTS}
    taken = set()
    for name, path in outputs.items():
        check_output(path, inputs)
        if (place := Path(path).resolve()) in taken:
            raise InputError(f"{path} is named for two outputs. Give each its own file.")
        taken.add(place)
        if name != "plot":
            check_replaceable(path)
        elif Path(path).suffix.lower() not in _FIGURES:
            raise InputError(f"{path} names no kind of figure. End it in {', '.join(_FIGURES)}.")


def write_fit(fit: Fit, channels: Sequence[Channel], arguments: Namespace) -> None:
    if "result" in arguments:
        fit.save(arguments.result)
    if "save_probe" in arguments:
        fit.probe.save(arguments.save_probe)
    if "csv" in arguments:
        fit.to_csv(arguments.csv, channels)
    if "spectrum_csv" in arguments:
        fit.spectrum_to_csv(arguments.spectrum_csv)
    if "plot" in arguments:
        write_report(fit, channels, arguments.plot)


def write_report(fit: Fit, channels: Sequence[Channel], path: FilePath) -> None:
    from matplotlib.figure import Figure

    from vmijax import plots

    with atomic_write(path) as temporary:
        plots.report(fit, channels, Figure()).savefig(temporary)
