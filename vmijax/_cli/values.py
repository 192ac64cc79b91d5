"""From the text of one option to its value. Ranges are checked later, where the value is used."""

from argparse import ArgumentTypeError
from collections.abc import Callable
from pathlib import Path
from typing import Any


def _numbers(text: str, counts: tuple[int, ...], form: str) -> tuple[float, ...]:
    try:
        numbers = tuple(map(float, text.split(":")))
    except ValueError:
        numbers = ()
    if len(numbers) not in counts:
        raise ArgumentTypeError(f"cannot read {text!r}; give {form}")
    return numbers


def _numbers_or(counts: tuple[int, ...], form: str, **words: str | None) -> Callable[[str], Any]:
    """A reader of one of `words`, or of numbers between colons; a lone one is no tuple."""

    def convert(text: str) -> Any:
        if text in words:
            return words[text]
        numbers = _numbers(text, counts, form)
        return numbers[0] if counts == (1,) else numbers

    return convert


channel = _numbers_or((2,), "two radii in pixels, such as 128:172")
span = _numbers_or((2,), "two delays, such as -5:-1")
scale = _numbers_or((1, 2), "pixels per unit, or X:Y for one each")
angle_or_auto = _numbers_or((1,), "degrees, or auto", auto="auto")
ellipse = _numbers_or((2,), "RATIO:DEG such as 1.03:40, or auto", auto="auto")
found_or_given = _numbers_or((1,), "a number, auto or none", auto="auto", none=None)
rim = _numbers_or((3,), "ROW:COL:RADIUS, auto or none", auto="auto", none=None)


def recoil(text: str) -> float | str | dict[tuple[float, ...], float]:
    if ":" not in text:
        return angle_or_auto(text)
    form = "degrees, auto, or A:B:DEG for each channel, with commas between"
    return {
        entry[:2]: entry[2] for entry in (_numbers(part, (3,), form) for part in text.split(","))
    }


def geometries(text: str) -> list[str | tuple[float, ...]]:
    form = "a name or OMEGA:ALPHA for each image, with commas between"
    return [_numbers(part, (2,), form) if ":" in part else part.strip() for part in text.split(",")]


def radii(text: str) -> list[float]:
    form = "radii such as 99.5,103.7, or nothing; the images come before a bare --lines"
    return [_numbers(part, (1,), form)[0] for part in text.split(",")]


def number_or_file(text: str) -> float | Path:
    try:
        return float(text)
    except ValueError:
        return Path(text)


def background(text: str) -> float | Path | str:
    return text if text == "auto" else number_or_file(text)


def column(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def gate(text: str) -> tuple[int | str | float, ...]:
    parts = text.rsplit(":", 2)
    window = _numbers(":".join(parts[-2:]), (2,), "LOW:HIGH or COLUMN:LOW:HIGH")
    return (*map(column, parts[:-2]), *window)


def name_and_number(text: str) -> tuple[str, float | None]:
    name, colon, number = text.partition(":")
    return name, _numbers(number, (1,), "a number after the colon")[0] if colon else None


def delays(text: str) -> list[float] | Path | str:
    try:
        return text if text == "names" else [float(delay) for delay in text.split(",")]
    except ValueError:
        return Path(text)
