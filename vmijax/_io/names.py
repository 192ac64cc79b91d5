"""The order of a scan's files, and the delays written in their names."""

import os
import re
from collections.abc import Iterable
from typing import NamedTuple, TypeVar

import numpy as np

from vmijax._errors import InputError

PathT = TypeVar("PathT", bound=str | os.PathLike[str])

_FEMTOSECONDS = {"fs": 1.0, "ps": 1e3, "ns": 1e6}
_EXTENSIONS = re.compile(r"(\.[a-z][a-z0-9]{0,3})+$")
_NUMBER = re.compile(
    r"(?P<text>\D*?)(?P<sign>[-+mp]?)(?P<digits>\d+(?:[.,p]\d+)?(?:e[-+]\d\d?(?!\d))?)"
    r"(?:[ _]?(?P<unit>[fpn]s)(?![a-z]))?"
)


class _Number(NamedTuple):
    before: str
    value: float
    unit: str | None


def _parse(paths: list[PathT]) -> list[tuple[list[_Number], str]]:
    """The numbers in each path, and the text after the last."""
    names = [_EXTENSIONS.sub("", os.fsdecode(path).lower()) for path in paths]
    matches = [list(_NUMBER.finditer(name.replace("\N{MINUS SIGN}", "-"))) for name in names]
    signs: dict[tuple[int, str], set[str]] = {}
    for found in matches:
        for place, match in enumerate(found):
            signs.setdefault((place, match["text"]), set()).add(match["sign"])

    def number(place: int, match: re.Match[str]) -> _Number:
        text, sign = match["text"], match["sign"]
        # A hyphen or a letter is a sign if other names differ there, or after a separator.
        varies = len(signs[place, text]) > 1
        detached = not text[-1].isalnum() if text else place == 0
        signed = varies or (detached and (sign in "+-" or match["unit"] is not None))
        value = float(re.sub("[,p]", ".", match["digits"]))
        negative = signed and sign in ("-", "m")
        return _Number(
            text if signed else text + sign, -value if negative else value, match["unit"]
        )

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
        [(n.before, n.value * _FEMTOSECONDS.get(n.unit or "", 1.0)) for n in numbers]
        + [(rest, -np.inf)]
        for numbers, rest in _parse(paths)
    ]
    return [paths[i] for i in sorted(range(len(paths)), key=lambda i: (keys[i], str(paths[i])))]


def delays_from_names(paths: Iterable[PathT]) -> np.ndarray:
    """The one number that varies between the names, or the one such with a unit of time.

    The delays keep the unit of the names; a mixture of fs, ps and ns takes the smallest.
    """
    paths = list(paths)
    rows = [numbers for numbers, _ in _parse(paths)]

    def refusal(cause: str) -> InputError:
        return InputError(
            f"No delays can be taken from names such as {', '.join(map(str, paths[:2]))}: {cause}. "
            "Give the delays as a list, or put one in each name, as in scan_-1.5ps."
        )

    if len({len(row) for row in rows}) > 1:
        rows = [[n for n in row if n.unit] for row in rows]
        if {len(row) for row in rows} != {1}:
            raise refusal("they do not all follow one pattern")
    places = [
        place
        for place in zip(*rows, strict=True)
        if len({(n.value, n.unit) for n in place}) > 1 or (len(rows) == 1 and place[0].unit)
    ]
    places = [place for place in places if any(n.unit for n in place)] or places
    if len(places) != 1:
        raise refusal("several numbers vary" if places else "no number varies")
    units = {n.unit for n in places[0] if n.value}
    if None in units and len(units) > 1:
        raise refusal("only some have a unit")
    smallest = min((_FEMTOSECONDS.get(unit or "", 1.0) for unit in units), default=1.0)
    scaled = [n.value * (_FEMTOSECONDS.get(n.unit or "", smallest) / smallest) for n in places[0]]
    return np.array([float(f"{value:.15g}") for value in scaled]) + 0.0  # no rounding tail, no -0
