"""The channels that a figure shows."""

import warnings

from vmijax._errors import FitWarning
from vmijax._results.analysis import Analysis
from vmijax._results.channel import Channel, Channels, windows_of
from vmijax._results.scan_analysis import ScanAnalysis


def name_of(channel: Channel) -> str:
    return "{:g} to {:g} pixels".format(*channel.range)


def measured(result: Analysis | ScanAnalysis, channels: Channels) -> list[Channel]:
    """Ranges become channels, and None those found in the spectrum. Drawing does not warn again."""
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        if channels is None:
            return result.channels()
        given = list(channels)
        pairs = zip(given, windows_of(given) if given else [], strict=True)
        return [c if isinstance(c, Channel) else result.channel(*window) for c, window in pairs]
