"""`vmijax invert` and `vmijax align`."""

import contextlib
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

from vmijax._api.calls import align, invert
from vmijax._api.fit import Fit
from vmijax._api.scan import Scan
from vmijax._api.scan_input import is_scan
from vmijax._cli import inputs, outputs
from vmijax._cli.printing import show, wants_progress
from vmijax._cli.records import fit_record, scan_records
from vmijax._errors import InputError
from vmijax._results.channel import check_range
from vmijax._results.summary import summarise


def analyse(arguments: Namespace) -> bool:
    """Fit, write and print. Returns whether every fit converged."""
    for window in arguments.ranges or ():
        check_range(*window)
    outputs.check_outputs(arguments, inputs.input_files(arguments))
    call: Callable[..., Any] = align if arguments.command == "align" else invert
    keywords = inputs.fit_keywords(call, arguments) | {"progress": wants_progress(arguments)}
    data = inputs.read_data(arguments)
    if arguments.command == "align":
        keywords["probe"] = inputs.read_probe(arguments)
    if is_scan(data):
        keywords |= _scan_keywords(arguments)
    with _naming_the_file(arguments):
        result = call(data, **keywords)
    return _report_scan(result, arguments) if is_scan(data) else _report_fit(result, arguments)


def _scan_keywords(arguments: Namespace) -> dict[str, Any]:
    if "spectrum_csv" in arguments:
        raise InputError(
            "--spectrum-csv is for one image, and this is a scan. Save it with -o, and call "
            "vmijax.load(...).spectrum() in Python."
        )
    given = vars(arguments).get
    return {"channels": arguments.ranges, "output": given("result"), "client": given("scheduler")}


def _report_fit(fit: Fit, arguments: Namespace) -> bool:
    fit.source = arguments.files[0]
    channels = fit._measured(arguments.ranges)
    try:
        outputs.write_files(fit, channels, arguments)
    finally:  # a full disk must not cost the numbers too
        show(summarise(fit, channels), {"frames": [fit_record(fit, channels)]}, arguments)
    return fit.converged


def _report_scan(scan: Scan, arguments: Namespace) -> bool:
    channels = scan._measured(arguments.ranges)
    try:
        outputs.write_files(scan, channels, arguments)
    finally:
        show(scan._summary(channels), {"frames": scan_records(scan, channels)}, arguments)
    return bool(scan.converged.all())


@contextlib.contextmanager
def _naming_the_file(arguments: Namespace) -> Iterator[None]:
    """The calls see arrays, so their refusals name no file."""
    try:
        yield
    except InputError as error:
        about_probe = str(error).startswith("The probe image")
        names = [arguments.probe] if about_probe else arguments.files
        if len(names) > 1 or names[0] in str(error):
            raise
        raise InputError(f"{names[0]}: {error}") from None
