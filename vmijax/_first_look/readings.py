"""Rival centres, judged by fitting a non-negative density about each to a binned frame.

A search scores some feature of the image, and a lobe or an edge can have that feature too. The fit
has to explain all of the image, with few ions in few shells, and so it has the last word.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from vmijax._data.filters import blur
from vmijax._data.frame import Frame
from vmijax._data.jacobian import Jacobian
from vmijax._data.measurement import Measurement
from vmijax._data.noise import Noise
from vmijax._data.view import View
from vmijax._first_look.blocks import SURE, UNEVEN, Blocks
from vmijax._first_look.centre import RidgeCentre, centroid, find_centre, reflection_centre
from vmijax._first_look.mirror_line import bright_side, find_tilt
from vmijax._first_look.rim import Rim
from vmijax._inference.constraints import node_values
from vmijax._inference.laplace import NormalEquations
from vmijax._model.basis import Basis
from vmijax._model.detector import Detector
from vmijax._model.layout import Arrangement
from vmijax._model.renderer import Cloud
from vmijax._model.terms import BACKGROUND, CENTRE

_BASIS = Basis(r_max=32, k_max=32, l_max=12, sigma=0.75)
"""Every frame is scaled to it, so that one kernel serves all."""
_ACROSS = 80
"""The most blocks along a side."""
_ROUGH = 0.1
"""The part of a block's signal that so coarse a basis may miss."""
_CHANCE = 125.0
"""The chi^2 of ridges that noise explains about its best point, with a margin."""
_ROUNDS = 4
"""Of reweighting, in each of which the centre may move by one shell."""


class Reading(NamedTuple):
    """A centre, as indices into the frame's array, and Akaike's criterion of the fit about it."""

    cost: float
    centre: np.ndarray


def choose_centre(
    blocks: Blocks,
    proposed: Sequence[np.ndarray] = (),
    odd: bool = False,
    rim: Rim | None = None,
    found: RidgeCentre | None = None,
) -> tuple[np.ndarray, np.ndarray | None]:
    """The best of the searches' centres and of those `proposed`, and any rival that is as good.

    `found` is what `find_centre` gives for these blocks, if that is known.
    """
    (ridges, explained), (middle, spread) = found or find_centre(blocks), centroid(blocks)
    starts = [ridges, *proposed, reflection := reflection_centre(blocks), middle]
    if rim and not rim.covers(*ridges):  # a smooth cloud has no ridges, and fits any far centre
        starts[0] = ridges = reflection
    reach = SURE * spread / 2 + max(math.dist(start, middle) for start in starts)
    binned = blocks.around(middle, 2 * math.ceil(reach)).at_most(_ACROSS)
    # The final fit finds its way from a block or so away.
    near, distinct = max(2.0 * binned.size, _ROUGH * spread), [ridges]
    for start in starts:
        distinct += [start] * all(math.dist(start, other) > near for other in distinct)
    if len(distinct) == 1 or min(binned.signal.shape) < _BASIS.l_max:
        return ridges, None
    first, *others = _readings(binned, distinct, odd)
    # Only the search by ridges has seen every pixel, so its centre is the more exact.
    others = [other for other in others if math.dist(other.centre, first.centre) > near]
    # The ridges hold the fine structure that these fits have blurred away. Neither has a known
    # scale, so it is their ratio that counts.
    readings = [first._replace(centre=ridges), *others]
    best, *rest = sorted(
        (Reading(cost / (explained(centre) + _CHANCE), centre) for cost, centre in readings),
        key=lambda each: each.cost,
    )
    close = [other.centre for other in rest if other.cost < (1 + UNEVEN) * best.cost]
    rivals = [centre for centre in close if math.dist(centre, best.centre) > spread / 2]
    inside = np.clip(best.centre, -0.5, np.array(blocks.signal.shape) - 0.5)
    return inside, rivals[0] if rivals else None


def better_centre(blocks: Blocks, rim: Rim, odd: bool) -> np.ndarray | None:
    """The centre, if the fit about it is surely better than that about the middle of the rim."""
    binned, (start, _) = blocks.at_most(_ACROSS), choose_centre(blocks, odd=odd, rim=rim)
    held, free = _readings(binned, [rim.outline.middle, start], odd, held=1)
    # The costs have no known scale, so their ratio must be clear as well as their difference.
    return free.centre if (1 + _ROUGH) ** 2 * free.cost < held.cost - SURE**2 else None


def _readings(
    blocks: Blocks, starts: Sequence[np.ndarray], odd: bool, held: int = 0
) -> list[Reading]:
    """From each start, about the best of its likely mirror lines. The first few are `held`."""
    rows, columns = blocks.grid
    farthest = max(np.hypot(rows - row, columns - column).max() for row, column in starts)
    scale = (_BASIS.r_max - _ROUNDS) / farthest
    # A blurred projection is that of a blurred cloud, and the basis can follow it.
    seen, width = np.isfinite(blocks.mean), _BASIS.sigma / scale / blocks.size
    smooth = blur(blocks.mean, max(width, 1.0))
    level = np.abs(smooth - np.quantile(smooth[seen], _ROUGH)) * seen
    typical = np.sum(level**2) / (level.sum() + 1e-300)
    noise = (blur(blocks.variance, width) + blocks.event**2 / 2) / np.maximum(blocks.pixels, 1) ** 2
    # Before a fit the noise is rather too large, but no larger than the scatter about the blur.
    scatter = np.nan_to_num(blocks.mean - smooth) ** 2
    noise *= min(np.sum(level * scatter) / (np.sum(level * noise) + 1e-300), 1.0)
    variance = noise + (_ROUGH * level) ** 2 + (UNEVEN * typical) ** 2 + 1e-300
    origin = scale * rows.min(), scale * columns.min()
    frame = Frame(np.where(seen, smooth, np.nan), origin, scale * blocks.size, variance=variance)
    basis, found = replace(_BASIS, odd=odd), []
    for number, start in enumerate(starts):
        fitted = CENTRE.fields * (number >= held)
        view = View(frame, Detector(*(scale * start)), Noise("gaussian", 0.0))
        tilt = find_tilt(view).angle
        axes = [tilt, tilt + 90] + ([bright_side(view)] if odd else [])
        lines = (replace(view.detector, axis=axis) for axis in axes)
        cost, centre = min(
            (_fit(replace(view, detector=line, free=fitted), basis) for line in lines),
            key=lambda r: r.cost,
        )
        found.append(Reading(cost, centre / scale))
    return found


def _fit(view: View, basis: Basis) -> Reading:
    """Of g >= 0, a flat background and the centre, under Student's likelihood.

    That has long tails, so a flaw counts by its area and hardly by its brightness.
    """
    from_nodes = np.kron(np.eye(basis.shape[0]), np.linalg.inv(node_values(basis)))
    cloud, size = Cloud(np.zeros(basis.shape), np.ones((basis.shape[0], 1))), len(from_nodes)
    mean, names = view.frame.values, BACKGROUND.fields
    for _ in range(_ROUNDS):
        measurement = Measurement.of(view, basis, Arrangement())
        precision = measurement.weights(measurement.data)
        squares = precision * np.nan_to_num(measurement.gather(view.frame.values - mean)) ** 2
        weights = precision * (SURE + 1) / (SURE + squares)
        jacobian = Jacobian.of_density(measurement.renderer, measurement.derivatives(cloud))
        jacobian = jacobian.extended(measurement.detector_slopes(names, cloud), size)
        fisher = jacobian.normal(weights)
        (score,) = jacobian.pull_back((weights * measurement.data)[None])
        np.einsum("ii->i", fisher)[:] += (
            1e-9 * np.median(fisher.diagonal()) + 1e-9 * fisher.diagonal()
        )
        nodes = _non_negative(
            NormalEquations(fisher, score).marginal(np.arange(size)).along(from_nodes)
        )
        coefficients = from_nodes @ nodes
        rest = np.linalg.solve(
            fisher[size:, size:], score[size:] - fisher[size:, :size] @ coefficients
        )
        mean = measurement.image(*jacobian.push(np.append(coefficients, rest)[None]))
        cloud = cloud._replace(coefficients=coefficients.reshape(basis.shape))
        steps = np.clip(rest[1:], -1, 1)
        moved = view.detector.moved(dict(zip(view.free, steps, strict=False)))
        view, names = replace(view, detector=moved), BACKGROUND.fields + view.free
    squares = (view.frame.values - mean) ** 2 / view.variance(mean)
    misfit = (SURE + 1) * np.nansum(np.log1p(squares / SURE))
    centre = np.array([view.detector.row, view.detector.column])
    return Reading(misfit + 2 * np.count_nonzero(nodes), centre)


def _non_negative(equations: NormalEquations) -> np.ndarray:
    root = np.linalg.cholesky(equations.fisher)
    target = np.linalg.solve(root, equations.score)
    return optimize.nnls(root.T, target, maxiter=30 * len(target))[0]
