"""Integers that have wrapped round, in a sum that was too large or a difference below zero."""

import math

import numpy as np

from vmijax._data.filters import over_nine
from vmijax._data.frame import Frame
from vmijax._first_look.blocks import SURE

_BITS = (8, 16, 32)


def has_overflowed(frame: Frame) -> bool:
    """Whether neighbours leap by nearly the whole range of a type more often than by less.

    In a sound image, the larger a step the rarer it is.
    """
    low, high = np.nanmin(frame.values), np.nanmax(frame.values)
    period = next((2**bits for bits in _BITS if 15 / 16 < (high - low + 1) / 2**bits <= 1), None)
    if period is None or not frame.is_whole:
        return False
    # Saturated and dead pixels leap too, but lie at the very ends.
    faulty = (frame.values == low) | (frame.values == high)
    if period == 2**8 or high - low + 1 < period:  # and hot ones, which lie alone, may come near
        upper = frame.values > low + period / 2
        faulty |= upper & (over_nine(np.add, upper.view(np.uint8)) == 1)
    values = np.where(faulty, np.nan, frame.values)
    steps = np.concatenate([np.abs(np.diff(values, axis=side)).ravel() for side in (0, 1)])
    lesser, leaps = np.histogram(steps[steps > period / 2], 2, (period / 2, period))[0]
    return bool(leaps - lesser > SURE * math.sqrt(leaps + lesser))
