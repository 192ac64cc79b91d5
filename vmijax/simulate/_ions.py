"""From a sample to the velocities of its fragments."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from vmijax._errors import InputError
from vmijax._limits import require_memory
from vmijax.simulate._checks import check_number, check_whole
from vmijax.simulate._molecules import Molecules, source_of
from vmijax.simulate._rings import Ring, checked_rings
from vmijax.simulate._sphere import sine

_GEOMETRIES = {"parallel": (0.0, 0.0), "perpendicular": (90.0, 0.0), "circular": (90.0, 90.0)}
_BATCH = 2**16


def ions(
    rings: Sequence[Ring],
    count: float,
    *,
    geometry: str | None = None,
    omega: float | None = None,
    alpha: float | None = None,
    seed: int = 0,
) -> np.ndarray:
    """The velocities (x, y, z) of Poisson(`count`) detected ions, as (n, 3), in random order.

    The probe's axis has polar angle `omega` from z and azimuth `alpha` from x, both 0 unless
    given. Or name a `geometry`: "parallel", "perpendicular" or "circular".
    """
    rings = [ring for ring in checked_rings(rings) if ring.share > 0]
    check_number("count", count, low=0)
    check_whole("seed", seed)
    require_memory(80 * count, f"A list of {count:.3g} ions", "Add up images of fewer ions.")
    polar, azimuth = _probe_angles(geometry, omega, alpha)
    sources = [source_of(ring, polar) for ring in rings]
    detected = sum(source.detected for source in sources)
    if detected == 0:
        raise InputError(
            "No ion can be detected. Give a ring a share above 0, and a probe that sees some "
            "of its molecular axes in this geometry."
        )
    rng = np.random.default_rng(seed)
    batches = [np.empty((0, 3))]
    for ring, source in zip(rings, sources, strict=True):
        for cells in _proposals(source.proposed * (count / detected), rng):
            batches.append(_fragments(source.select(cells, rng), ring.recoil, azimuth, rng))
    velocities = np.concatenate(batches)
    return velocities.take(rng.permutation(len(velocities)), axis=0)


def _proposals(expected: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Each molecule's cell, in batches. Poisson counts stay Poisson when thinned and when added."""
    batches = math.ceil(expected.sum() / _BATCH)
    for _ in range(batches):
        yield np.repeat(np.arange(len(expected)), rng.poisson(expected / batches))


def _fragments(
    molecules: Molecules, recoil: float, alpha: float, rng: np.random.Generator
) -> np.ndarray:
    cosine, azimuth, cos_azimuth, speed = molecules
    sin_azimuth = np.copysign(sine(cos_azimuth), azimuth)
    cos_phi = math.cos(alpha) * cos_azimuth - math.sin(alpha) * sin_azimuth
    sin_phi = math.sin(alpha) * cos_azimuth + math.cos(alpha) * sin_azimuth
    across, along = speed * sine(cosine), speed * cosine
    if recoil == 0:
        return np.column_stack([across * cos_phi, across * sin_phi, along])
    # 1 - cos(gamma) is exponential up to 2, and the remainder of an exponential is just that.
    cos_gamma = 1 - rng.exponential(math.radians(recoil) ** 2, len(speed)) % 2
    sin_gamma, bearing = sine(cos_gamma), rng.uniform(-np.pi, np.pi, len(speed))
    south, east = sin_gamma * np.cos(bearing), speed * sin_gamma * np.sin(bearing)
    across, along = cos_gamma * across + south * along, cos_gamma * along - south * across
    x, y = across * cos_phi - east * sin_phi, across * sin_phi + east * cos_phi
    return np.column_stack([x, y, along])


def _probe_angles(
    geometry: str | None, omega: float | None, alpha: float | None
) -> tuple[float, float]:
    """Omega and alpha in radians."""
    if geometry is not None:
        if omega is not None or alpha is not None:
            raise InputError("A geometry sets omega and alpha. Give its name or the angles.")
        if not isinstance(geometry, str) or geometry not in _GEOMETRIES:
            raise InputError(
                f"The geometry {geometry!r} is unknown. Give one of {', '.join(_GEOMETRIES)}, "
                "or omega and alpha."
            )
        omega, alpha = _GEOMETRIES[geometry]
    omega, alpha = (0.0 if angle is None else angle for angle in (omega, alpha))
    check_number("omega", omega)
    check_number("alpha", alpha)
    return math.radians(omega), math.radians(alpha)
