"""The order of a scan's files, and the delays written in their names."""

import math
import os
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from vmijax._errors import InputError
from vmijax._sources import warn_of_file

PathT = TypeVar("PathT", bound=str | os.PathLike[str])

# Times in femtoseconds, and a delay stage's positions in micrometres.
_TIMES = {"as": 1e-3, "fs": 1.0, "ps": 1e3, "ns": 1e6}
_LENGTHS = {"um": 1.0, "\N{MICRO SIGN}m": 1.0, "\N{GREEK SMALL LETTER MU}m": 1.0, "mm": 1e3}
_SIZES = _TIMES | _LENGTHS
_UNIT = rf"(?:{'|'.join(_SIZES)})(?![a-z])"
_MINUS = ("-", "m", "neg", "minus")
_DASHES = str.maketrans(dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}", "-"))
_EXTENSIONS = re.compile(r"(\.[a-z][a-z0-9]{0,3})+$")
_NUMBER = re.compile(
    r"(?P<text>\D*?)(?P<sign>(?:neg|minus|pos|plus)_?|[-+mp]?)"
    r"(?P<digits>(?:\d+(?:[.,p]\d+)?|(?<![^-+_= ])\.\d+)"
    rf"(?:e[-+]\d\d?(?!\d)|e\d\d?(?={_UNIT}|\W|_|$))?)(?:[ _]?(?P<unit>{_UNIT}))?"
)


class _Number(NamedTuple):
    before: str
    value: float
    unit: str | None
    match: re.Match[str]


def _parse(paths: list[PathT]) -> list[tuple[list[_Number], str]]:
    """The numbers in each path, and the text after the last."""
    names = [_EXTENSIONS.sub("", os.fsdecode(p).lower()).translate(_DASHES) for p in paths]
    matches = [list(_NUMBER.finditer(name)) for name in names]
    signs: dict[tuple[int, str], set[str]] = {}
    for found in matches:
        for place, match in enumerate(found):
            signs.setdefault((place, match["text"]), set()).add(match["sign"])

    def number(place: int, match: re.Match[str]) -> _Number:
        text, sign = match["text"], match["sign"]
        # A hyphen or a letter is a sign if other names differ there, or after a separator.
        varies = len(signs[place, text]) > 1
        detached = not text[-1].isalnum() if text else place == 0
        plain = sign in "+-" or sign.startswith("minus")
        signed = varies or (detached and (plain or match["unit"] in _TIMES))
        value = float(re.sub("[,p]", ".", match["digits"]))
        value = -value if signed and sign.rstrip("_") in _MINUS else value
        return _Number(text if signed else text + sign, value, match["unit"], match)

    return [
        ([number(*item) for item in enumerate(found)], name[found[-1].end() if found else 0 :])
        for name, found in zip(names, matches, strict=True)
    ]


def sort_naturally(paths: Iterable[PathT]) -> list[PathT]:
    """Sort names by the value of the numbers in them, with signs and units of time.

    >>> sort_naturally(["t1ps", "t-100fs", "t20fs"]), sort_naturally(["scan-10", "scan-2"])
    (['t-100fs', 't20fs', 't1ps'], ['scan-2', 'scan-10'])
    """
    paths = list(paths)
    keys = [
        [(n.before, n.value * _SIZES.get(n.unit or "", 1.0)) for n in numbers] + [(rest, -np.inf)]
        for numbers, rest in _parse(paths)
    ]
    return [paths[i] for i in sorted(range(len(paths)), key=lambda i: (keys[i], str(paths[i])))]


def delays_from_names(paths: Iterable[PathT]) -> np.ndarray:
    """The one number that varies between the names, or the one such with a unit.

    The delays keep the unit of the names; a mixture of units takes the smallest.
    """
    paths = list(paths)
    rows = [numbers for numbers, _ in _parse(paths)]

    def refusal(cause: str) -> InputError:
        return InputError(
            f"No delays can be taken from names such as {', '.join(map(str, paths[:2]))}: {cause}. "
            "Give the delays as a list, or put one in each name, as in scan_-1.5ps."
        )

    if len({len(row) for row in rows}) > 1:
        units = _TIMES if any(n.unit in _TIMES for row in rows for n in row) else _LENGTHS
        rows = [[n for n in row if n.unit in units] for row in rows]
        if {len(row) for row in rows} != {1}:
            raise refusal("they do not all follow one pattern")
    places = [
        place
        for place in zip(*rows, strict=True)
        if len({(n.value, n.unit) for n in place}) > 1
        or (len(rows) == 1 and place[0].unit in _TIMES)
    ]
    for units in (_TIMES, _LENGTHS):
        places = [place for place in places if any(n.unit in units for n in place)] or places
    if len(places) != 1:
        raise refusal("several numbers vary" if places else "no number varies")
    (numbers,) = places
    found = {n.unit for n in numbers if n.value}
    if len(found) > 1 and not (found <= _TIMES.keys() or found <= _LENGTHS.keys()):
        raise refusal("only some have a unit" if None in found else "times and lengths are mixed")
    if cause := _other_reading(numbers):
        raise refusal(cause)
    _warn_of_underscores(numbers, str(paths[0]))
    smallest = min((_SIZES.get(unit or "", 1.0) for unit in found), default=1.0)
    scaled = [n.value * (_SIZES.get(n.unit or "", smallest) / smallest) for n in numbers]
    return np.array([float(f"{value:.15g}") for value in scaled]) + 0.0  # no rounding tail, no -0


def _other_reading(numbers: Sequence[_Number]) -> str:
    """Why the names could as well mean other delays, if they could."""
    digits = [n.match["digits"] for n in numbers]
    if not all(math.isfinite(n.value) for n in numbers):
        return "a number is too long"
    for n in numbers:
        start, end = n.match.span("digits")
        name = n.match.string
        if re.search(r"\d[.,p]$", name[:start]) or re.match(r"[.,p]\d", name[end:]):
            return "with several points in a row of digits, it is unclear where a number starts"
    if len({re.split(r"[_/\\ =-]", n.before)[-1] for n in numbers if n.value}) > 1:
        return "they differ just before the number, in what may be a sign or a point"
    wholes, _, parts = zip(*(d.partition(".") for d in digits), strict=True)
    padded = any(re.fullmatch(r"0\d+", whole) for whole in wholes)
    if padded and all(w.isdecimal() for w in wholes) and len(set(parts)) > 1 and all(parts):
        counts = sorted(map(int, wholes))
        if counts == list(range(counts[0], counts[0] + len(counts))):
            return "what stands before the point may be a counter"
    grouped = [d for d in digits if "," in d]
    thousands = all(re.fullmatch(r"[1-9]\d{0,2},\d{3}", d) for d in grouped)
    if grouped and thousands and len(grouped) < len(digits):
        return "the comma may separate thousands"
    return ""


def _warn_of_underscores(numbers: Sequence[_Number], name: str) -> None:
    """In 0_25ps, 0_50ps, 1_00ps the first number repeats and is 0, as no counter does."""
    found = [re.search(r"(\d+)[_-]$", n.match.string[: n.match.start("digits")]) for n in numbers]
    wholes = [match[1] for match in found if match]
    if "0" in wholes and len(set(wholes)) < len(wholes):
        warn_of_file(
            name,
            "and the other names may have _ or - for a decimal point, but only the digits after "
            "it are taken for the delay. If so, give the delays as a list.",
        )
