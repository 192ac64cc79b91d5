"""The channels that a figure shows."""

import warnings
from collections.abc import Iterable
from typing import Protocol

from vmijax._errors import FitWarning, InputError
from vmijax._results.channel import Channel

Channels = Iterable[Channel | tuple[float, float]]


class HasChannels(Protocol):
    def channel(self, low: float, high: float) -> Channel: ...

    def channels(self) -> list[Channel]: ...


def measured(result: HasChannels, channels: Channels | None) -> list[Channel]:
    """Ranges become channels, and None those found in the spectrum. Drawing does not warn again."""
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        if channels is None:
            return result.channels()
        return [c if isinstance(c, Channel) else result.channel(*_range(c)) for c in channels]


def _range(channel: tuple[float, float]) -> tuple[float, float]:
    try:
        low, high = channel
    except (TypeError, ValueError):
        raise InputError(
            f"{channel!r} is not a channel. Give a list of them, as in [(80, 120), (128, 172)]."
        ) from None
    return low, high
