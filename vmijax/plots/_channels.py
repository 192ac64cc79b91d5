"""The channels that a figure shows."""

import warnings
from typing import Protocol

from vmijax._errors import FitWarning
from vmijax._results.channel import Channel, Channels, windows_of


class HasChannels(Protocol):
    def channel(self, low: float, high: float) -> Channel: ...

    def channels(self) -> list[Channel]: ...


def measured(result: HasChannels, channels: Channels) -> list[Channel]:
    """Ranges become channels, and None those found in the spectrum. Drawing does not warn again."""
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        if channels is None:
            return result.channels()
        given = list(channels)
        pairs = zip(given, windows_of(given) if given else [], strict=True)
        return [c if isinstance(c, Channel) else result.channel(*window) for c, window in pairs]
