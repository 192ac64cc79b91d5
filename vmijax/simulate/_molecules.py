"""The molecules of one ring that the probe picks, by rejection sampling.

Molecules are proposed cell by cell, in proportion to an envelope on their chance there. That wastes
few, even where the probe is nearly blind to the sample.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter

from vmijax._errors import InputError
from vmijax.simulate._rings import REACH, Ring, abundance, line_shape, mean_weight, takes_s, weight
from vmijax.simulate._sphere import COSINES, EDGES, MIDDLES, WEIGHTS, WIDTHS, sine

_COS_AZIMUTHS = np.cos(np.linspace(0, np.pi, 65))
_MARGIN = 1.05
"""With the neighbouring cells, it covers what falls between the samples of an envelope."""
_SLICE = 1 / 8
"""A cell's extent in s: the Gaussian then varies so little in it that a fifth is rejected."""


class Molecules(NamedTuple):
    cosine: np.ndarray
    azimuth: np.ndarray
    """Measured from the probe's own."""
    cos_azimuth: np.ndarray
    speed: np.ndarray


class Source(NamedTuple):
    """Counts are relative to one ion from an isotropic sample."""

    proposed: np.ndarray
    detected: float
    select: Callable[[np.ndarray, np.random.Generator], Molecules]
    """From the cells of the molecules proposed to those that are detected."""


def source_of(ring: Ring, omega: float) -> Source:
    depends_on_speed = takes_s(ring.axes) or takes_s(ring.probe)
    return (_speed_dependent if depends_on_speed else _separable)(ring, omega)


def _separable(ring: Ring, omega: float) -> Source:
    """Direction and speed are independent, so the cells are zones of the sphere."""
    molecules = (WEIGHTS * weight(ring, "axes", COSINES)).reshape(-1, 3).sum(axis=1)
    molecules *= ring.share / (molecules.sum() * mean_weight(ring, "probe"))
    highest, mean = _over_azimuths(_chance(ring, omega, MIDDLES[:, None], _COS_AZIMUTHS))
    envelope = _MARGIN * maximum_filter(highest, 3)

    def select(zone: np.ndarray, rng: np.random.Generator) -> Molecules:
        place, azimuth, uniform = rng.random((3, len(zone)))
        cosine, azimuth = EDGES[zone] + place * WIDTHS[zone], np.pi * (2 * azimuth - 1)
        cos_azimuth = np.cos(azimuth)
        seen = np.flatnonzero(uniform * envelope[zone] < _chance(ring, omega, cosine, cos_azimuth))
        speed = np.abs(rng.normal(ring.radius, ring.width, len(seen)))
        return Molecules(cosine[seen], azimuth[seen], cos_azimuth[seen], speed)

    return Source(molecules * envelope, float(molecules @ mean), select)


def _speed_dependent(ring: Ring, omega: float) -> Source:
    """The cells are zones by slices of the line. Coarse zones do, as the axes are rejected too."""
    edges, starts = EDGES[::4], np.arange(-REACH, REACH, _SLICE)
    widths = np.diff(edges)
    middles, slices = (edges[:-1] + widths / 2)[:, None], starts + _SLICE / 2
    density = weight(ring, "axes", middles, slices) * line_shape(slices)
    chance = _chance(ring, omega, middles[..., None], _COS_AZIMUTHS[::2], slices[:, None])
    highest, mean = _over_azimuths(chance)
    envelope = _MARGIN * maximum_filter(density * highest, 3)
    volumes = abundance(ring) * _SLICE * widths[:, None] / 2

    def select(cell: np.ndarray, rng: np.random.Generator) -> Molecules:
        zone, layer = np.divmod(cell, len(starts))
        place, depth, azimuth, uniform = rng.random((4, len(cell)))
        cosine, s = edges[zone] + place * widths[zone], starts[layer] + depth * _SLICE
        azimuth = np.pi * (2 * azimuth - 1)
        cos_azimuth = np.cos(azimuth)
        kept = weight(ring, "axes", cosine, s) * _chance(ring, omega, cosine, cos_azimuth, s)
        kept *= line_shape(s) / envelope.take(cell)
        if np.any(kept > 1):
            raise InputError(
                "The ring's axes or probe has a peak too narrow to draw. Broaden it to a few "
                "degrees and half a width, or make it a ring of its own."
            )
        seen = np.flatnonzero(uniform < kept)
        speed = np.abs(ring.radius + ring.width * s[seen])
        return Molecules(cosine[seen], azimuth[seen], cos_azimuth[seen], speed)

    return Source((volumes * envelope).ravel(), float(np.sum(volumes * density * mean)), select)


def _chance(
    ring: Ring, omega: float, cosine: np.ndarray, cos_phi: np.ndarray, s: np.ndarray | float = 0.0
) -> np.ndarray:
    to_probe = math.cos(omega) * cosine + math.sin(omega) * sine(cosine) * cos_phi
    return weight(ring, "probe", np.clip(to_probe, -1, 1), s)


def _over_azimuths(chance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The maximum and the mean."""
    return chance.max(axis=-1), np.trapezoid(chance, axis=-1) / (chance.shape[-1] - 1)
