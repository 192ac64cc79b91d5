"""Standard output gets a table or one JSON document; standard error gets the warnings."""

import json
import math
import sys
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from vmijax._results.summary import Summary
from vmijax._version import __version__


def show(summary: Summary, document: dict[str, Any], arguments: Namespace) -> None:
    if arguments.json:
        document = document | {"warnings": summary.warnings, "version": __version__}
        text = json.dumps(_plain(document), indent=1, allow_nan=False)
    else:
        # A table that is kept must carry its warnings. On a terminal they follow it anyway.
        on_terminal = sys.stdout.isatty() and sys.stderr.isatty()
        text = (replace(summary, warnings=()) if on_terminal else summary).text()
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    for message in summary.warnings:
        print(f"vmijax: warning: {message}", file=sys.stderr)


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
