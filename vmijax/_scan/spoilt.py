"""Frames with light that is not the sample's, found on thumbnails before anything is planned.

A frame may differ from the others in any way that ions can: a revival, a new channel, a hundred
times the signal. So it is spoilt only by a glare over the whole camera, or by light that the other
frames lack and that has no mirror image.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from vmijax._data.filters import over_nine
from vmijax._data.view import View
from vmijax._model.detector import Detector
from vmijax._scan.thumbnails import DARK, HARMFUL, Thumbnailer

_DIM, _USUAL = 0.3, 0.75
"""Quantiles: of a frame's blocks just above its floor, and of the frames for their usual light."""
_ROUGHER = 2.0
"""The factor by which the dark blocks of a frame with a glare scatter more than the others'."""
_CONTRAST = 1.5
"""So many times a block's usual light, or its mirror image's, is not explained by them."""
_SURE = 8.0
"""Standard deviations."""
_ORDINARY = 24
"""Frames from which the centre is found."""


def find_spoilt(
    thumbnails: dict[int, np.ndarray],
    blocks: Thumbnailer,
    look: Callable[[list[int]], View | None],
    odd: bool,
) -> dict[int, str]:
    """Why each spoilt frame is so. `look` gives the view of the sum of some frames, if it can."""
    thumbnails = {i: each for i, each in thumbnails.items() if np.isfinite(each).any()}
    if len(thumbnails) < 3:
        return {}
    indices, light = np.array([*thumbnails]), np.array([*thumbnails.values()])
    floors, dim = np.array([np.quantile(a[np.isfinite(a)], [DARK, _DIM]) for a in light]).T
    light -= floors[:, None, None]
    known, light = np.isfinite(light), np.nan_to_num(np.maximum(light, 0.0))
    signals = np.tensordot(light, blocks.pixels, 2)
    signal, floor = np.median(signals), np.median(floors)
    glare = (floors - floor) * blocks.pixels.sum() > np.maximum(signals, signal)
    glare &= floors - floor > _SURE * np.median(np.abs(floors - floor))
    # Light brings noise, or is uneven. A camera's offset does neither, and each frame fits its own.
    glare &= dim - floors > _ROUGHER * np.median(dim - floors)
    reasons = dict.fromkeys(
        indices[glare].tolist(),
        "It is lit all over, far more than the other frames, as by room light. Take it again, or "
        "fit it alone.",
    )

    usual = np.quantile(light, _USUAL, axis=0, method="lower")
    unusual = np.tensordot(np.maximum(light - _CONTRAST * usual, 0.0), blocks.pixels, 2)
    suspects = ~glare & (unusual > HARMFUL * signal)
    ranked = np.argsort(np.where(glare, np.inf, unusual), kind="stable")
    ordinary = ranked[: min(_ORDINARY, (len(ranked) + 1) // 2)]
    view = look(indices[ordinary].tolist()) if suspects.any() else None
    if view is None or (odd and "axis" in view.free):
        return reasons
    mirror = _mirror(view.detector, blocks, odd)
    one_ion = 0.0
    if not view.exact_noise:
        one_ion = _light_of_one_ion(np.where(known, light, np.nan)[ordinary], mirror, blocks)
    for index in np.flatnonzero(suspects):
        own, brightness = np.where(known[index], light[index], np.inf), signals[index] / signal
        explained = _explained(own, usual, max(brightness, 1.0), mirror, blocks)
        stray = np.maximum(light[index] - _CONTRAST * explained, 0.0) * blocks.pixels
        variance = view.noise.variance(light[index] + floors[index])
        variance = np.maximum(variance, one_ion * light[index]) * blocks.pixels
        # A faint wash shows only in several blocks together.
        sure = stray > _SURE * np.sqrt(variance)
        sure |= over_nine(np.add, stray) > _SURE * np.sqrt(over_nine(np.add, variance))
        if stray[sure].sum() > HARMFUL * signal:
            row, column = blocks.origin + blocks.pitch * np.argwhere(stray == stray.max())[0]
            reasons[int(indices[index])] = (
                f"It has light near row {row:.0f}, column {column:.0f} that has no mirror image "
                "and that the other frames lack, as from a discharge. Take it again, or set those "
                "pixels to NaN." + " If the sample is oriented, fit odd orders." * (not odd)
            )
    return reasons


def _explained(
    light: np.ndarray, usual: np.ndarray, brightness: float, mirror: np.ndarray, blocks: Thumbnailer
) -> np.ndarray:
    """The light that each block may have, by the other frames and by its own mirror image."""
    # A neighbour of the mirror image may stand in for it, so the centre need not be exact.
    brightest = ndimage.maximum_filter(light, 3)
    # The lobe of a revival can fill one block, while its mirror image is split among four.
    gained = np.maximum(light - brightness * usual, 0.0)
    gained = over_nine(np.add, gained * np.maximum(blocks.pixels, 1))
    brightest, gained = (
        ndimage.map_coordinates(a, mirror, order=0, cval=np.inf) for a in (brightest, gained)
    )
    return np.maximum(brightest, usual + gained / np.maximum(blocks.pixels, 1))


def _light_of_one_ion(light: np.ndarray, mirror: np.ndarray, blocks: Thumbnailer) -> float:
    """The variance of a block's sum over that sum, from thumbnails that are NaN where unknown.

    A camera's flashes cover several pixels, so their noise hardly shows between neighbours. It does
    in how a block's difference from its mirror image changes from frame to frame.
    """

    def mirrored(values: np.ndarray) -> np.ndarray:
        return ndimage.map_coordinates(values, mirror, order=0, cval=np.nan)

    scatter = np.var([each - mirrored(each) for each in light], axis=0, ddof=1)
    per_pixel = light.mean(axis=0) / np.maximum(blocks.pixels, 1)
    expected = (per_pixel + mirrored(per_pixel))[np.isfinite(scatter)]
    return float(np.nansum(scatter) / (expected.sum() + 1e-300))


def _mirror(detector: Detector, blocks: Thumbnailer, odd: bool) -> np.ndarray:
    """The index of each block's image through the centre, or with `odd` orders in the axis."""
    angle = math.radians(detector.axis)
    along = np.array([-math.cos(angle), math.sin(angle)])
    reflection = 2 * odd * np.outer(along, along) - np.eye(2)
    centre = np.array([detector.row, detector.column]) - blocks.origin
    offsets = np.moveaxis(np.indices(blocks.pixels.shape), 0, -1) * blocks.pitch - centre
    return np.moveaxis(np.round((centre + offsets @ reflection) / blocks.pitch), -1, 0)
