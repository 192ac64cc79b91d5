"""`vmijax invert` and `vmijax align`."""

import contextlib
import re
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from vmijax._api.calls import align, invert
from vmijax._api.fit import Fit
from vmijax._api.lines import Lines
from vmijax._api.scan import Scan
from vmijax._api.scan_input import is_scan
from vmijax._cli import inputs, outputs
from vmijax._cli.printing import file_warnings, show, wants_progress
from vmijax._cli.records import fit_record, line_records, scan_records
from vmijax._errors import InputError
from vmijax._io.summing import sum_name
from vmijax._results.channel import Channel, check_range
from vmijax._results.summary import summarise


def analyse(arguments: Namespace) -> bool:
    """Fit, write and print. Returns whether every fit converged."""
    for window in arguments.ranges or ():
        check_range(*window)
    if "lines_csv" in arguments and "lines" not in arguments:
        raise InputError("--lines-csv needs lines to list. Add --lines.")
    arguments.files = [path for pattern in arguments.files for path in inputs.matches(pattern)]
    with file_warnings() as (doubts, unsaved):
        outputs.check_outputs(arguments, inputs.input_files(arguments))
        result = _fit(arguments)
    channels, lines = result._measured(arguments.ranges), None
    # The numbers come first. A line that cannot be fitted, or a closed pipe, costs no file.
    try:
        try:
            if isinstance(result, Fit) and "lines" in arguments:
                lines = result.lines(arguments.lines)
        finally:
            _show(result, channels, lines, doubts, arguments)
    finally:
        outputs.write_files(result, channels, arguments)
        if lines is not None and "lines_csv" in arguments:
            lines.to_csv(arguments.lines_csv)
    if unsaved:
        raise InputError(unsaved[0])
    return bool(np.all(result.converged)) and (lines is None or lines.converged)


def _show(
    result: Fit | Scan,
    channels: Sequence[Channel],
    lines: Lines | None,
    doubts: Sequence[str],
    arguments: Namespace,
) -> None:
    if isinstance(result, Fit):
        summary, frames = summarise(result, channels), [fit_record(result, channels)]
    else:
        summary, frames = result._summary(channels), scan_records(result, channels)
    summary = replace(summary, warnings=(*doubts, *summary.warnings))
    if lines is not None:
        frames[0]["lines"], table = line_records(lines), lines._summarise()
        warnings = dict.fromkeys([*summary.warnings, *table.warnings])
        summary = replace(summary, further=table.rows, warnings=tuple(warnings))
    show(summary, {"frames": frames}, arguments)


def _fit(arguments: Namespace) -> Fit | Scan:
    call: Callable[..., Any] = align if arguments.command == "align" else invert
    keywords = inputs.fit_keywords(call, arguments) | {"progress": wants_progress(arguments)}
    data = inputs.read_data(arguments)
    if call is align and not ("probe" in arguments or "geometries" in arguments or is_scan(data)):
        raise InputError("align needs --probe, --geometries or a scan. See vmijax align --help.")
    if "probe" in arguments:
        keywords["probe"] = inputs.read_probe(arguments)
    if is_scan(data):
        keywords |= _scan_keywords(arguments)
    with _naming_the_file(arguments):
        result = call(data, **keywords)
    if isinstance(result, Fit):
        result.source = (", ".join if "geometries" in arguments else sum_name)(arguments.files)
    return result


def _scan_keywords(arguments: Namespace) -> dict[str, Any]:
    if "spectrum_csv" in arguments:
        raise InputError(
            "--spectrum-csv is for one image, and this is a scan. Save it with -o, and call "
            "vmijax.load(...).spectrum() in Python."
        )
    for name in {"fitted", "slice", "lines"}.intersection(vars(arguments)):
        raise InputError(
            f"--{name} is for one image, and this is a scan. Give one frame, or add them up with "
            "--sum."
        )
    given = vars(arguments).get
    return {"channels": arguments.ranges, "output": given("result"), "client": given("scheduler")}


@contextlib.contextmanager
def _naming_the_file(arguments: Namespace) -> Iterator[None]:
    """The calls see arrays, so their refusals name no file."""
    try:
        yield
    except InputError as error:
        about_probe = str(error).startswith("The probe image")
        names = [arguments.probe] if about_probe else arguments.files
        if numbered := re.match(r"Image (\d+):", str(error)):
            names = [arguments.files[int(numbered[1]) - 1]]
        if len(names) > 1 or names[0] in str(error):
            raise
        raise InputError(f"{names[0]}: {error}") from None
