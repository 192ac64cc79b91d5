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
from vmijax._first_look.centre import centroid, find_centre, reflection_centre
from vmijax._first_look.mirror_line import find_tilt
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
_CLEARLY = 1.5
"""The ratio of two costs that the roughness of these fits does not cause."""
_ROUNDS = 4
"""Of reweighting, in each of which the centre may move by one shell."""


class Reading(NamedTuple):
    """A centre, as indices into the frame's array, and Akaike's criterion of the fit about it."""

    cost: float
    centre: np.ndarray


def choose_centre(
    blocks: Blocks, proposed: Sequence[np.ndarray] = (), odd: bool = False
) -> tuple[np.ndarray, np.ndarray | None]:
    """The best of the searches' centres and of those `proposed`, and any rival that is as good."""
    ridges, (middle, spread) = find_centre(blocks), centroid(blocks)
    starts = [ridges, *proposed, reflection_centre(blocks), middle]
    reach = SURE * spread / 2 + max(math.dist(start, middle) for start in starts)
    binned = blocks.around(middle, 2 * math.ceil(reach)).at_most(_ACROSS)
    # The final fit finds its way from a block or so away.
    near, distinct = max(2.0 * binned.size, _ROUGH * spread), [ridges]
    for start in starts:
        distinct += [start] * all(math.dist(start, other) > near for other in distinct)
    if len(distinct) == 1 or min(binned.signal.shape) < _BASIS.l_max:
        return ridges, None
    first, *others = _readings(binned, distinct, odd)
    others = [other for other in others if math.dist(other.centre, first.centre) > near]
    # Only the search by ridges has seen every pixel, so it is the more exact, and wins a tie.
    first = Reading(first.cost / _CLEARLY, ridges)
    best, *rest = sorted([first, *others], key=lambda each: each.cost)
    close = [r.centre for r in rest if r.cost < best.cost + SURE]
    rivals = [centre for centre in close if math.dist(centre, best.centre) > spread / 2]
    inside = np.clip(best.centre, -0.5, np.array(blocks.signal.shape) - 0.5)
    return inside, rivals[0] if rivals else None


def is_better_centre(blocks: Blocks, centre: np.ndarray, rival: np.ndarray) -> bool:
    """Whether the fit about the first is surely better than that about the second."""
    first, second = _readings(blocks.at_most(_ACROSS), [centre, rival], odd=False, fitted=())
    return first.cost < second.cost - SURE**2


def _readings(
    blocks: Blocks, starts: Sequence[np.ndarray], odd: bool, fitted: tuple[str, ...] = CENTRE.fields
) -> list[Reading]:
    """From each start, about the better of the image's two mirror lines."""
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
    for start in starts:
        view = View(frame, Detector(*(scale * start)), Noise("gaussian", 0.0))
        tilt = find_tilt(view).angle
        lines = (replace(view.detector, axis=tilt + turn) for turn in (0, 90))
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
    level, names = 0.0, BACKGROUND.fields
    for done in range(_ROUNDS):
        measurement = Measurement.of(view, basis, Arrangement())
        precision = measurement.weights(measurement.data)
        squares = precision * (measurement.data - measurement.mean(cloud) - level) ** 2 * (done > 0)
        weights = precision * (SURE + 1) / (SURE + squares)
        jacobian = Jacobian.of_density(measurement.renderer, measurement.derivatives(cloud))
        jacobian = jacobian.extended(measurement.detector_slopes(names, cloud), size)
        fisher = jacobian.normal(weights)
        (score,) = jacobian.pull_back((weights * measurement.data)[None])
        np.einsum("ii->i", fisher)[:] += 1e-9 * fisher.diagonal().max()
        nodes = _non_negative(
            NormalEquations(fisher, score).marginal(np.arange(size)).along(from_nodes)
        )
        coefficients = from_nodes @ nodes
        rest = np.linalg.solve(
            fisher[size:, size:], score[size:] - fisher[size:, :size] @ coefficients
        )
        (mean,) = jacobian.push(np.append(coefficients, rest)[None])
        cloud = cloud._replace(coefficients=coefficients.reshape(basis.shape))
        level, steps = rest[0] * view.frame.pitch**2, np.clip(rest[1:], -1, 1)
        moved = view.detector.moved(dict(zip(view.free, steps, strict=False)))
        view, names = replace(view, detector=moved), BACKGROUND.fields + view.free
    misfit = (SURE + 1) * np.log1p(precision * (measurement.data - mean) ** 2 / SURE).sum()
    centre = np.array([view.detector.row, view.detector.column])
    return Reading(misfit + 2 * np.count_nonzero(nodes), centre)


def _non_negative(equations: NormalEquations) -> np.ndarray:
    root = np.linalg.cholesky(equations.fisher)
    target = np.linalg.solve(root, equations.score)
    return optimize.nnls(root.T, target, maxiter=30 * len(target))[0]
