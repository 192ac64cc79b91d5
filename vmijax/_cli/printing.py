"""Standard output gets a table or one JSON document; standard error gets the warnings."""

import contextlib
import json
import math
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from vmijax._cli.stdout import write_out
from vmijax._results.summary import Summary
from vmijax._sources import FileWarning, UnsavedWarning
from vmijax._version import __version__


def show(summary: Summary, document: dict[str, Any], arguments: Namespace) -> None:
    """A table or a document that is kept carries its warnings, but none is seen twice."""
    together = _streams_meet()
    if arguments.json:
        document = document | {"warnings": summary.warnings, "version": __version__}
        text = json.dumps(_plain(document), indent=1, allow_nan=False)
    else:
        text = (replace(summary, warnings=()) if together else summary).text()
    write_out(text + "\n")
    for message in () if together and arguments.json else summary.warnings:
        print(f"vmijax: warning: {message}", file=sys.stderr)


def _streams_meet() -> bool:
    """Whether output and errors go to one terminal, file or pipe."""
    try:
        out, err = (os.fstat(stream.fileno()) for stream in (sys.stdout, sys.stderr))
    except (AttributeError, OSError, ValueError):  # they are closed, or are no files
        return sys.stdout is sys.stderr
    on_terminal = sys.stdout.isatty() and sys.stderr.isatty()
    return on_terminal or (out.st_ino != 0 and os.path.samestat(out, err))


@contextlib.contextmanager
def file_warnings() -> Iterator[tuple[list[str], list[str]]]:
    """Gives two lists: at the end, a message for each kind of doubt; and the failed saves."""
    by_cause: dict[str, list[str]] = {}
    doubts: list[str] = []
    unsaved: list[str] = []

    def note(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        if isinstance(message, UnsavedWarning):
            unsaved.append(str(message))
        elif isinstance(message, FileWarning):
            by_cause.setdefault(message.cause, []).append(str(message))
        else:
            print(f"vmijax: warning: {message}", file=sys.stderr)

    with warnings.catch_warnings(action="always", category=FileWarning):
        warnings.showwarning = note
        yield doubts, unsaved
    for messages in by_cause.values():
        others = len(set(messages)) - 1
        doubts.append(messages[0] + f" The same holds for {others} more." * (others > 0))


def wants_progress(arguments: Namespace) -> bool:
    return vars(arguments).get("progress", sys.stderr.isatty())


def _plain(value: Any) -> Any:
    """In the types of strict JSON, which has null where there is no finite number."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
