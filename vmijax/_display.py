"""Numbers and results in few characters."""

import math
from dataclasses import fields
from typing import Any


def with_error(value: float, error: float) -> str:
    """The value to the second digit of its error, which follows in brackets.

    >>> with_error(0.90614, 0.00031), with_error(449871.2, 812.0), with_error(27.0, 0.0)
    ('0.90614(31)', '449870(810)', '27')
    """
    if not math.isfinite(value):
        return "-"
    if not 1e-8 * abs(value) < error < math.inf:
        return f"{value:.6g}"
    power = math.floor(math.log10(max(abs(value), error)))
    power = 0 if -5 < power < 9 else power
    value, error = value / 10.0**power, error / 10.0**power
    places = 1 - math.floor(math.log10(float(f"{error:.2g}")))
    value_text, error_text = (f"{round(n, places):z.{max(places, 0)}f}" for n in (value, error))
    return f"{value_text}({error_text.lstrip('0.')})" + f"e{power}" * bool(power)


def short_repr(result: Any, *names: str) -> str:
    """One line for a dataclass: these attributes, or else its fields, with arrays by shape."""
    cells = []
    for name in names or [item.name for item in fields(result) if item.repr]:
        value, error = getattr(result, name), getattr(result, f"{name}_err", None)
        if name == "warnings":
            value = len(value)
        if value is not None:
            cells.append(f"{name}={_short(value, error)}")
    return f"{type(result).__name__}({', '.join(cells)})"


def _short(value: Any, error: Any = None) -> str:
    if isinstance(value, float):
        return with_error(value, error) if error and math.isfinite(value) else f"{value:.6g}"
    if isinstance(value, tuple):
        return f"({', '.join(map(_short, value))})"
    if isinstance(value, list):
        return f"[{', '.join(map(_short, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_short(item)}" for key, item in value.items()) + "}"
    if getattr(value, "ndim", 0):
        return f"array{list(value.shape)}"
    return repr(value)
