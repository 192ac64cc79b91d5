"""The rim of a background so faint that it lights no region: its ions are counted one by one.

A few hundred of them, level up to a circle and absent beyond it, are unlike any sphere of ions. It
takes Poisson's own law to tell, and all the images of the camera together.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize, special

from vmijax._data.filters import over_nine
from vmijax._first_look.blocks import CLEAR, FINE, SURE, Blocks
from vmijax._first_look.outline import BINS, DARK, Outline, circle_around, profiles
from vmijax._first_look.rim import BLURS, SHARP, WARINESS, Rim, edge_shapes

_DEPTHS = np.geomspace(0.42, 0.125, 5)
"""Of the radius: the stretches within the edge that are tried, from the longest."""
_NEAR = 0.1
"""Of the radius: the band about a rough circle in which the edge is sought."""
_STRAY = 0.01
"""The part of the level that may lie beyond the edge, so that a stray ion does not move it."""
_SOFTNESSES = (1.0, 0.25)
"""In blocks. A soft edge finds the way, and a sharp one the place."""
_FEWEST = SURE**2
"""Ions, fewer of which show no shape."""
_TWO_MORE = 2 * 2
"""The chi^2 that Akaike's criterion asks of two more parameters."""
_ITERATIONS = 20


def find_faint_rim(images: Sequence[Blocks]) -> Rim | None:
    """None unless it is likely."""
    if not all(each.event for each in images):  # a variance that is given tells of no ions
        return None
    counted = [_ions(each.at_most(FINE)) for each in images]
    blocks = replace(counted[0], signal=np.sum([each.signal for each in counted], axis=0))
    if (outline := _edge_of_disc(blocks)) is None or outline.radius < BINS / 2 * blocks.size:
        return None
    places, (steps, _, limbs, balls) = edge_shapes()
    # The outermost ring may reach into the stretch, so either reading has that of a shell too.
    tails = limbs[1:, : BINS // 2 : 3].reshape(-1, 2 * BINS)
    near = np.abs(places) <= BINS // 8
    places, steps = places[near], steps[: SHARP - 1, near]
    for depth in _DEPTHS:
        width = depth * outline.radius / BINS
        by_sector, _, area = profiles(blocks, outline, width)
        profile = by_sector.sum(axis=0), area.sum(axis=0)
        step = _likeliest(steps, tails, *profile)
        if step.deviance < BINS + CLEAR * math.sqrt(2 * BINS):
            break
    else:
        return None
    level = step.ions.sum() / max(area[:, :BINS].sum(), 1)
    # Where every block is lit, unevenness outweighs the noise of counting.
    if step.ions[step.clear].sum() < _FEWEST or level * blocks.size**2 > 1:
        return None
    sphere = _likeliest(np.concatenate([limbs, balls])[:, ::2], tails, *profile)
    odds = sphere.deviance - step.deviance - _TWO_MORE  # the circle's centre was fitted to a step
    odds -= _anisotropy(by_sector[:, step.clear], area[:, step.clear])
    stake = level * blocks.pixels[outline.beyond(*blocks.grid) < 0].sum() / blocks.signal.sum()
    if odds < CLEAR + WARINESS / 2 * stake**2:
        return None
    blur, place = np.unravel_index(step.shape, steps.shape[:2])
    rim = Rim.of_step(outline, width * places[place], width * BLURS[blur], blocks.size)
    return replace(rim, certain=odds > CLEAR**2 + WARINESS * stake**2, stake=stake, likely=True)


def _ions(blocks: Blocks) -> Blocks:
    """With the signal in ions, and zero where there is only a camera's offset and noise."""
    sums, pixels = (ndimage.uniform_filter(a, 9) for a in (blocks.signal, blocks.pixels))
    offset = np.quantile((sums / np.maximum(pixels, 1e-9))[blocks.pixels > 0], DARK)
    signal = blocks.signal - offset * blocks.pixels
    noise = np.sqrt(np.quantile(blocks.variance[blocks.pixels > 0], DARK))
    # A flash lights the pixels around it too, and the noise of nine is three times that of one.
    lit = (over_nine(np.add, signal) > 3 * SURE * noise) & (signal > CLEAR * noise)
    return replace(blocks, signal=lit * signal / blocks.event)


def _edge_of_disc(blocks: Blocks) -> Outline | None:
    """The likeliest edge of a level disc, near the circle through the outermost ions."""
    if (rough := circle_around(blocks.signal > 0, blocks.size)) is None:
        return None
    near = np.abs(rough.beyond(*blocks.grid)) < _NEAR * rough.radius
    arrays = np.broadcast_arrays(*blocks.grid, blocks.signal, blocks.pixels)
    rows, columns, ions, pixels = (each[near] for each in arrays)
    if not ions.any():
        return None

    def misfit(circle: np.ndarray, softness: float) -> tuple[float, np.ndarray]:
        """Minus the log-likelihood at the best level, and its gradient."""
        down, right = rows - circle[0], columns - circle[1]
        distance = np.sqrt(down**2 + right**2) + 1e-9
        inside = special.expit((circle[2] - distance) / softness)
        shape = inside + _STRAY
        level = ions.sum() / (pixels @ shape)
        slope = (level * pixels - ions / shape) * inside * (1 - inside) / softness
        gradient = [slope @ (down / distance), slope @ (right / distance), slope.sum()]
        return -ions @ np.log(level * shape), np.array(gradient)

    circle = np.append(rough.centre, rough.radius)
    for softness in _SOFTNESSES:
        circle = optimize.minimize(misfit, circle, (softness * blocks.size,), jac=True, tol=0.1).x
    return Outline(circle[:2], circle[2:])


class _Reading(NamedTuple):
    deviance: float
    shape: int
    ions: np.ndarray
    """Those of that shape, in each bin."""
    clear: np.ndarray
    """Whether it far outweighs the tail there."""


def _likeliest(
    shapes: np.ndarray, tails: np.ndarray, ions: np.ndarray, pixels: np.ndarray
) -> _Reading:
    """The best sum of one of the shapes, one of the tails, and the level beyond the edge."""
    dark = pixels * (ions[BINS + 2 :].sum() + 0.5) / max(pixels[BINS + 2 :].sum(), 1)
    own, tail = (each.reshape(-1, len(ions)) * pixels for each in (shapes, tails))
    own, tail = (each / (each.sum(axis=1, keepdims=True) + 1e-300) for each in (own, tail))
    own, tail = own[:, None], tail[None]
    first = second = np.full((own.shape[0], tail.shape[1], 1), ions.sum() / 2)
    for _ in range(_ITERATIONS):  # of expectation and maximisation
        ratio = ions / (first * own + second * tail + dark + 1e-300)
        first = first * np.vecdot(ratio, own)[..., None]
        second = second * np.vecdot(ratio, tail)[..., None]
    deviances = 2 * special.kl_div(ions, first * own + second * tail + dark).sum(axis=-1)
    i, j = np.unravel_index(np.argmin(deviances), deviances.shape)
    fitted = first[i, j] * own[i, 0]
    clear = fitted > SURE * second[i, j] * tail[0, j]
    return _Reading(float(deviances[i, j]), int(i), fitted, clear)


def _anisotropy(ions: np.ndarray, pixels: np.ndarray) -> float:
    """The chi^2 that a beta_2 about any axis gains, beyond its price, from [sector, bin]."""
    expected = (pixels * ions.sum(axis=0) / np.maximum(pixels.sum(axis=0), 1)).sum(axis=1)
    wave = np.exp(4j * np.pi * np.arange(len(ions)) / len(ions))
    chi2 = 2 * abs(wave @ (ions.sum(axis=1) - expected)) ** 2 / (ions.sum() + 1)
    return max(chi2 - _TWO_MORE, 0.0)
