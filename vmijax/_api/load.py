"""`load`: read back what was saved."""

import os
from typing import Any

from vmijax._api.fit import Fit, Probe
from vmijax._api.scan import load_scan
from vmijax._api.scan_refit import ScanRefit
from vmijax._errors import InputError
from vmijax._io.result_file import FilePath, open_result
from vmijax._io.result_parametric import read_trace_refit
from vmijax._io.result_setup import read_probe


def load(path: FilePath) -> Any:
    """The `Fit`, `Probe` or `Scan` in a file that was written by `save` or by the command line.

    Raises:
        InputError: The file is not a result, is damaged, or has a newer format.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"load takes the name of one file, not a {type(path).__name__}.")
    with open_result(path) as file:
        if file.attrs["kind"] == "fit":
            return Fit._read(file)
        if file.attrs["kind"] == "probe":
            return Probe._of(read_probe(file))
        table = read_trace_refit(file) if "refit" in file else None
    return load_scan(path) if table is None else ScanRefit(load_scan(path), table)
