"""`vmijax invert` and `vmijax align`."""

import contextlib
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

from vmijax._api.calls import align, invert
from vmijax._cli import inputs, outputs
from vmijax._cli.printing import show, wants_progress
from vmijax._cli.records import fit_record
from vmijax._errors import InputError
from vmijax._results.channel import check_range
from vmijax._results.summary import summarise

_PROBE = "The probe image"


def analyse(arguments: Namespace) -> bool:
    """Fit, write and print. Returns whether every fit converged."""
    for window in arguments.ranges or ():
        check_range(*window)
    outputs.check_outputs(arguments, inputs.input_files(arguments))
    call: Callable[..., Any] = align if arguments.command == "align" else invert
    keywords = inputs.fit_keywords(call, arguments) | {"progress": wants_progress(arguments)}
    if call is align:
        keywords["probe"] = inputs.read_probe(arguments)
    source = arguments.files[0]
    image = inputs.read_image(source, arguments)
    with _naming(source, vars(arguments).get("probe")):
        fit = call(image, **keywords)
    fit.source = source
    channels = fit._measured(arguments.ranges)
    try:
        outputs.write_fit(fit, channels, arguments)
    finally:  # a full disk must not cost the numbers too
        show(summarise(fit, channels), {"frames": [fit_record(fit, channels)]}, arguments)
    return fit.converged


@contextlib.contextmanager
def _naming(source: str, probe: str | None) -> Iterator[None]:
    """The calls see arrays, so their refusals name no file."""
    try:
        yield
    except InputError as error:
        name = probe if probe and str(error).startswith(_PROBE) else source
        raise InputError(str(error) if name in str(error) else f"{name}: {error}") from None
