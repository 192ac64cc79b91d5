"""Faults of the camera, which show without any geometry: saturation, bad lines and padding."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from vmijax._data.filters import over_nine
from vmijax._data.frame import Frame
from vmijax._data.noise import Noise
from vmijax._first_look.blocks import SURE, UNEVEN, Blocks
from vmijax._first_look.scatter import choose_noise

_NEIGHBOURS = 7
"""The lines on each side, or the values below, with which one is compared."""
_PIECES = 48
"""Into which a line is cut."""
_TAPER = 9
"""The lines over which the edge of what is lit is followed."""
_MARKED = 1000
"""A mark is this many times as far off as any reading, on under one pixel in as many."""
_CUBIC = np.array([-1, 4, 4, -1]) / 6
"""The value between two neighbours on each side, from the cubic through them."""


def find_marks(frame: Frame) -> np.ndarray:
    """A few pixels that are orders of magnitude off all the rest: a camera's mark for a bad one."""
    values = frame.values[frame.used]
    gaps = np.abs(frame.values - np.median(values[:: 1 + len(values) // _MARKED]))
    largest = np.sort(gaps[frame.used])[-2 - len(values) // _MARKED :]
    jumps = np.flatnonzero((largest[1:] > _MARKED * largest[:-1]) & (largest[:-1] > 0))
    return gaps > (largest[jumps[0]] if len(jumps) else np.inf)


def fills_a_byte(frame: Frame) -> bool:
    """As an image does that was scaled to be saved as a picture."""
    return bool(np.nanmax(frame.values) == np.iinfo(np.uint8).max and frame.is_whole)


def find_saturation(frame: Frame) -> float | None:
    """The highest value, if the values end there abruptly where noise would let them tail off."""
    values = frame.values[frame.used]
    top = values.max()
    piled = np.count_nonzero(values == top)
    if piled < SURE**2:
        return None
    levels, counts = (a[-_NEIGHBOURS:] for a in np.unique(values[values < top], return_counts=True))
    if len(levels) < 2:
        return None
    # Where a crest without noise is rounded to whole numbers, its top step can be twice the next.
    usual = 2 * counts.max()
    if piled > usual + SURE * np.sqrt(usual):
        return float(top)
    if piled <= counts[-1] / 2 or piled**2 <= SURE**2 * counts[-1]:
        return None
    # Clipped pixels do not scatter, so the noise is taken from the rest.
    noise = choose_noise(frame.without(frame.values == top), "gaussian")
    return float(top) if noise.variance(top) > (top - levels[-1]) ** 2 else None


def find_clipped(frame: Frame, level: float, noise: Noise) -> tuple[np.ndarray, np.ndarray]:
    """The pixels that are likely to clip, judged by their neighbours, and those that are stuck.

    To judge a pixel by its own value would keep only the low draws, which is a bias. A lone clipped
    pixel therefore stays, and is off by only a part of its noise. But one that lies far above all
    its neighbours is stuck, and tells nothing of the ions.
    """

    def around(image: np.ndarray) -> np.ndarray:
        return over_nine(np.add, image) - image

    clipped, scatter = frame.values >= level, np.sqrt(noise.variance(np.array(level)))
    stuck = clipped & (around((frame.values > level - SURE * scatter).view(np.uint8)) == 0)
    used = frame.used & ~stuck
    values = np.where(used, np.minimum(frame.values, level), 0.0)
    at_risk = around(values) / np.maximum(around(used.astype(float)), 1) > level - 2.5 * scatter
    beside = around((clipped & ~stuck).view(np.uint8)) > 0
    return used & (beside | at_risk & ndimage.maximum_filter(beside, _NEIGHBOURS)), stuck


def find_bad_lines(blocks: Blocks) -> tuple[np.ndarray, np.ndarray]:
    """Which rows, and which columns, differ from their neighbours all along their length."""
    rows, columns = (
        _bad_rows(*(_pieces(a) for a in turned), event=blocks.event)
        for turned in (blocks.arrays, [a.T for a in blocks.arrays])
    )
    return rows, columns


def find_padding(frame: Frame) -> np.ndarray:
    """The zeros beyond an edge up to which the image is lit. No camera measured them."""
    lit = frame.used & (frame.values != 0)
    return frame.used & (_padded(lit.sum(axis=1))[:, None] | _padded(lit.sum(axis=0)))


def _padded(lit: np.ndarray) -> np.ndarray:
    """From the number of pixels that are lit in each line.

    Whatever is round tapers off, so the third band of lines has at least twice as many as the
    first. Where a frame cuts it, they have about as many.
    """
    padded = np.zeros(len(lit), bool)
    for flip in (slice(None), slice(None, None, -1)):
        start = int(np.argmax(lit[flip] > 0))
        first, _, third = (band.sum() for band in np.array_split(lit[flip][start:][:_TAPER], 3))
        padded[flip][:start] = first > SURE**2 and first**2 / 2 < third**2 < 2 * first**2
    return padded


def _spread(deviations: np.ndarray) -> np.ndarray:
    """Their standard deviation along the last axis, from their median size."""
    return 1.5 * np.median(np.abs(deviations), axis=-1)


def _pieces(image: np.ndarray, count: int = _PIECES) -> np.ndarray:
    length = -(-image.shape[1] // count) if count < _PIECES else max(image.shape[1] // count, 4)
    return np.add.reduceat(image, np.arange(0, image.shape[1], length), axis=1)


def _bad_rows(
    signal: np.ndarray, variance: np.ndarray, pixels: np.ndarray, *, event: float
) -> np.ndarray:
    """The arrays hold sums over the pieces of each row."""

    def nearby(image: np.ndarray) -> np.ndarray:
        return ndimage.uniform_filter1d(image, 2 * _NEIGHBOURS + 1, axis=0)

    # Missing pixels are filled from the rows around, or a masked row would seem dead.
    usual = nearby(signal) / np.maximum(nearby(pixels), 1e-9)
    filled = signal + usual * (pixels.max(axis=0) - pixels)
    totals = filled.sum(axis=1)
    windows = sliding_window_view(np.pad(totals, _NEIGHBOURS, "reflect"), 2 * _NEIGHBOURS + 1)
    typical = np.median(windows, axis=1)
    spread = _spread(windows - typical[:, None])
    noise = np.maximum(variance.sum(axis=1), ndimage.median_filter(variance.sum(axis=1), 5))
    # A row must stand out from how its neighbours differ, or else be off by a factor of two.
    beside = windows[:, _NEIGHBOURS + np.array([-2, -1, 1, 2])]
    # A node of the distribution is a dark row too, but the cubic through its neighbours dips there.
    lowest = np.minimum(beside.min(axis=1), beside @ _CUBIC)
    dark = lowest - 2 * totals > SURE * np.sqrt(noise + event**2)
    glaring = (totals > 2 * np.abs(beside.max(axis=1))) | dark
    glaring[[0, -1]] = False  # with neighbours on one side only, it may be the end of a slope
    least = SURE * np.sqrt(np.maximum(noise + event**2, ~glaring * spread**2))
    bad = _bright_all_along(filled)
    for row in np.flatnonzero(np.abs(totals - typical) > least):
        others = filled[max(row - _NEIGHBOURS, 0) : row + _NEIGHBOURS + 1]
        others = others[np.argsort(others.sum(axis=1))[len(others) // 4 : -(len(others) // 4)]]
        excess = np.sign(totals[row] - typical[row]) * (filled[row] - others.mean(axis=0))
        # A spot, or the top of a ring, lies in a few pieces.
        rest = np.sort(excess)[:-3].sum()
        bad[row] |= rest > max(excess.sum() / 2, 0.8 * least[row])
    for flip in (slice(None), slice(None, None, -1)):
        good = [(a * ~bad[:, None])[flip] for a in (signal, variance, pixels)]
        bad[flip][: _edge_band(*good, event=event)] = True
    return bad & pixels.any(axis=1)


def _bright_all_along(signal: np.ndarray) -> np.ndarray:
    """The rows that outshine their neighbours in too many pieces, whatever rings they cross."""
    beside = sliding_window_view(np.pad(signal, ((2, 2), (0, 0)), "edge"), 5, axis=0)
    beside = beside[..., [0, 1, 3, 4]]
    highest = np.maximum(beside.max(axis=-1), beside @ _CUBIC)
    wins, pieces = np.sum(signal > highest + UNEVEN * np.abs(highest), axis=1), signal.shape[1]
    # By chance a piece is the brightest of five. Some cameras give every row a level of its own.
    offsets = np.median(signal - np.median(beside, axis=-1), axis=1)
    unusual = offsets > SURE * _spread(offsets)
    return unusual & (wins > pieces / 5 + SURE * np.sqrt(pieces * 4 / 25))


def _edge_band(
    signal: np.ndarray, variance: np.ndarray, pixels: np.ndarray, *, event: float
) -> int:
    """How many of the first rows are on a level of their own, as where a sensor's edge glows."""
    widths = np.arange(1, len(signal) // 10 + 1)
    edges = np.stack([0 * widths, widths, 2 * widths, 3 * widths])
    total, spread, count = (
        np.diff(np.pad(_pieces(a, 6), ((1, 0), (0, 0))).cumsum(axis=0)[edges], axis=0)
        for a in (signal, variance, pixels)
    )
    count = np.where(count > 0, count, np.nan)
    level, noise = total / count, (spread + event**2) / count**2
    step, trend = level[0] - level[1], level[1] - level[2]
    noise = np.sqrt(noise[0] + noise[1] + (UNEVEN * (level[1] - level[2])) ** 2) + 1e-300
    # The step must stand out from the image's own slope, along the whole edge.
    clear = np.nan_to_num((np.abs(step) - 2 * np.abs(trend)) / noise)
    clear *= np.sign(step) == np.sign(np.nansum(step, axis=1, keepdims=True))
    score = np.sort(clear, axis=1)[:, 0] * np.sqrt(clear.shape[1])
    sharpness = (score > SURE) * np.nansum(np.abs(step) / noise, axis=1)
    return int(widths[np.argmax(sharpness)]) if sharpness.any() else 0
