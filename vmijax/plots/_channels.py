"""The result and the channels that a figure shows."""

import functools
import warnings
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from vmijax._errors import FitWarning, InputError
from vmijax._results.analysis import Analysis
from vmijax._results.channel import Channel, Channels, windows_of
from vmijax._results.scan_analysis import ScanAnalysis

_Arguments = ParamSpec("_Arguments")
_Drawn = TypeVar("_Drawn")


def of_one_fit(draw: Callable[_Arguments, _Drawn]) -> Callable[_Arguments, _Drawn]:
    remedy = (
        "Give the fit itself. A scan has plots.trace, plots.carpet and plots.fourier, and lines "
        "have their own plot()."
    )
    return _only_of("fit", lambda result: isinstance(result, Analysis), remedy, draw)


def of_a_scan(draw: Callable[_Arguments, _Drawn]) -> Callable[_Arguments, _Drawn]:
    remedy = "Give the scan itself, and its channels after it. One fit has plots.report."
    return _only_of("scan", lambda result: hasattr(result, "delays"), remedy, draw)


def _only_of(
    name: str, suits: Callable[[object], bool], remedy: str, draw: Callable[_Arguments, _Drawn]
) -> Callable[_Arguments, _Drawn]:
    """Refuse any other result as the argument `name`, before it fails on what it lacks."""

    @functools.wraps(draw)
    def checked(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Drawn:
        result = arguments[0] if arguments else keywords.get(name)
        if not suits(result):
            raise InputError(
                f"plots.{draw.__name__} draws one {name}, and was given a "
                f"{type(result).__name__}. {remedy}"
            )
        return draw(*arguments, **keywords)

    return checked


def name_of(channel: Channel) -> str:
    return "{:g} to {:g} pixels".format(*channel.range)


def measured(result: Analysis | ScanAnalysis, channels: Channels) -> list[Channel]:
    """Ranges become channels, and None those found in the spectrum. Drawing does not warn again."""
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        if channels is None:
            return result.channels()
        given = [channels] if isinstance(channels, Channel) else list(channels)
        pairs = zip(given, windows_of(given) if given else [], strict=True)
        return [c if isinstance(c, Channel) else result.channel(*window) for c, window in pairs]
