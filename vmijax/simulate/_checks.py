"""Checks of the simulator's arguments."""

import math
from numbers import Integral, Real
from typing import Any

from vmijax._errors import InputError


def pair(name: str, value: Any, form: str) -> tuple[Any, Any]:
    try:
        first, second = value
    except (TypeError, ValueError):
        raise InputError(f"{name} is {value!r}; give two numbers, {form}.") from None
    for number in (first, second):
        check_number(f"Part of {name}", number)
    return first, second


def check_number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> None:
    if not (isinstance(value, Real) and math.isfinite(value) and low <= float(value) <= high):
        raise InputError(f"{name} is {value!r}; give a finite number{_span(low, high)}.")


def check_whole(name: str, value: Any, low: int = 0, high: float = math.inf) -> None:
    if not (isinstance(value, Integral) and low <= int(value) <= high):
        raise InputError(f"{name} is {value!r}; give a whole number{_span(low, high)}.")


def _span(low: float, high: float) -> str:
    return (f" from {low}" if low > -math.inf else "") + (f" to {high}" if high < math.inf else "")
