"""First estimates from an image's symmetry alone: its centre, its axis, and its blemishes."""

import numpy as np
from scipy import fft, ndimage

from vmijax._data.filters import block_sums, blur, box_mean
from vmijax._data.frame import Frame
from vmijax._data.view import View

_LARGEST_SIDE = 1100
_BLEMISHES = ((0.05, (3, 9), 0.04), (1.0, (3,), 0.02))
"""The least contrast over the mean level, the boxes it is sought in, and the most it may cover."""


def find_centre(frame: Frame) -> tuple[float, float]:
    """The point through which the image best matches its own reflection, as (row, column)."""
    size = -(-max(frame.values.shape) // _LARGEST_SIDE)
    used = block_sums(frame.used.astype(float), size)
    image = block_sums(np.nan_to_num(frame.corrected), size) / np.where(used > 0, used, np.nan)
    side = min(image.shape)
    smooth = np.where(used > 0, blur(image, 2.0 if side > 128 else 1.0), np.nan)
    # Clipping tames hot spots and the root evens out the noise. Only ridges are kept, so neither a
    # pedestal nor a difference of brightness between top and bottom moves the match.
    finite = smooth[used > 0]
    low = np.quantile(finite, 0.02)
    typical, brightest = np.quantile(finite[finite >= finite.mean()] - low, [0.5, 0.97])
    smooth = np.sqrt(np.clip(smooth - low, 0, min(brightest, 3 * typical)))
    ridges = np.nan_to_num(smooth - blur(smooth, max(side / 40, 4.0)))
    shape = [fft.next_fast_len(2 * length, real=True) for length in ridges.shape]
    match = fft.irfft2(fft.rfft2(ridges, shape) ** 2, shape)
    row, column = np.unravel_index(np.argmax(match), match.shape)
    doubled = (_vertex(match[:, column], row), _vertex(match[row], column))
    found = np.array(frame.origin) + frame.pitch * (size * np.array(doubled) + size - 1) / 2
    return float(found[0]), float(found[1])


def _vertex(curve: np.ndarray, index: np.intp) -> float:
    before, top, after = curve.take([index - 1, index, index + 1], mode="wrap")
    return index + (after - before) / (2 * max(2 * top - before - after, 1e-300))


def find_mirror_line(view: View) -> float:
    """The tilt in degrees, within 45 of upright, of one of the image's two mirror lines."""
    used = view.frame.used
    y, z = (axis[used] for axis in view.coordinates)
    radius, signal = view.radius[used], view.frame.corrected[used]
    ring = (radius * (24 / radius.max())).astype(int)
    signal = signal - (np.bincount(ring, signal) / np.maximum(np.bincount(ring), 1))[ring]
    wave = signal * ((z + 1j * y) / np.maximum(radius, 1e-9)) ** 2
    second = np.bincount(ring, wave.real) + 1j * np.bincount(ring, wave.imag)
    # Squared, so that rings with opposite signs of beta_2 agree.
    return view.detector.axis + float(np.degrees(np.angle(np.sum(second**2)))) / 4


def find_blemishes(view: View) -> np.ndarray:
    """Hot and dead patches: pixels far from both their mirror image and their opposite.

    If these are many, the geometry is at fault, not the detector, and only glaring ones count.
    """
    frame, detector = view.frame, view.detector
    rows, columns = frame.grid
    up, right = detector.row - rows, columns - detector.column
    cos, sin = np.cos(2 * np.radians(detector.axis)), np.sin(2 * np.radians(detector.axis))
    partners = [
        _pixel_at(frame, detector.row + up, detector.column - right),
        _pixel_at(
            frame, detector.row - cos * up - sin * right, detector.column + sin * up - cos * right
        ),
    ]
    gain = 1.0 if frame.gain is None else frame.gain
    used, signal = frame.used, np.nan_to_num(frame.corrected)
    variance = np.nan_to_num(view.variance(frame.values) / gain**2)
    contrasts = {}
    for size in (3, 9):
        share = box_mean(used.astype(float), size)
        share[share < 0.85] = np.nan  # the mean of a lopsided box belongs to another place
        level = box_mean(signal, size) / share
        noise = (box_mean(variance, size) / share + view.noise.slope**2 / size**2) / (
            share * size**2
        )
        # The range around a partner allows for a centre that is still a pixel off.
        lowest = ndimage.minimum_filter(np.nan_to_num(level, nan=-np.inf), 3)
        highest = ndimage.maximum_filter(np.nan_to_num(level, nan=np.inf), 3)
        contrast = np.where(used, np.inf, 0.0)
        for partner in partners:
            low, high, other = (np.append(a, np.nan)[partner] for a in (lowest, highest, noise))
            gap = np.maximum(level - high, low - level)
            nearer = np.abs(np.where(level > high, high, low))
            clear = gap > np.maximum(5 * np.sqrt(np.abs(noise + other)), 0.5 * nearer)
            contrast = np.minimum(contrast, np.where(clear, gap, 0.0))
        contrasts[size] = contrast / np.abs(signal).mean()
    for least, sizes, most in _BLEMISHES:
        found = np.zeros_like(used)
        for size in sizes:
            if contrasts[size].max() > least:
                found |= used & ndimage.maximum_filter(contrasts[size] > least, size + 4)
        if found.sum() <= most * used.sum():
            return found
    return np.zeros_like(used)


def _pixel_at(frame: Frame, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The flat index of the nearest pixel, or -1 outside the frame."""
    height, width = frame.values.shape
    i = np.rint((rows - frame.origin[0]) / frame.pitch).astype(int)
    j = np.rint((columns - frame.origin[1]) / frame.pitch).astype(int)
    return np.where((i >= 0) & (i < height) & (j >= 0) & (j < width), i * width + j, -1)
