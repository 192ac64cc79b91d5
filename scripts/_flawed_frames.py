"""Random simulated frames with the flaws of real ones."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from vmijax import simulate

FLAWS = ("rim", "slope", "lines", "saturation", "spot", "blemishes", "cropped", "worn", "camera")
_CHANCE = 0.25
"""Of each flaw, in a frame that is not kept flawless."""


@dataclass(frozen=True, eq=False)
class Scene:
    images: list[np.ndarray]
    """The sample's, and the probe image if there is a geometry."""
    geometry: str | None
    centre: tuple[float, float]
    axis: float
    rings: list[simulate.Ring]
    flaws: tuple[str, ...]


def random_scene(seed: int, sides: tuple[int, int] = (80, 160)) -> Scene:
    """One in three is flawless, and one in four has a probe image."""
    rng = np.random.default_rng(seed)
    flaws = () if seed % 3 == 0 else tuple(f for f in FLAWS if rng.random() < _CHANCE)
    flaws = flaws or (FLAWS[rng.integers(len(FLAWS))],) * (seed % 3 > 0)
    geometry = ("parallel", "perpendicular")[seed // 4 % 2] if seed % 4 == 0 else None
    rows = rng.integers(*sides)
    shape = (int(rows), int(rows * rng.uniform(0.85, 1.3)))
    half = min(shape) / 2
    centre = tuple(np.array(shape) / 2 + rng.uniform(-0.1, 0.1, 2) * half)
    outermost = half * rng.uniform(0.4, 0.72)
    radii = outermost * np.append(1.0, rng.uniform(0.3, 0.9, rng.integers(3)))
    rings = [_ring(rng, radius, geometry is not None) for radius in radii]
    rings = _as_an_explosion(rings, np.random.default_rng([seed, 2]))
    axis = (0.0, 90.0, rng.uniform(-90, 90))[rng.integers(3)]
    return flawed_scene(
        rings, 10 ** rng.uniform(4, 5.5), shape, centre, axis, geometry, flaws, seed
    )


def _ring(rng: np.random.Generator, radius: float, probed: bool) -> simulate.Ring:
    width = max(0.6, radius * 10 ** rng.uniform(-1.9, -0.85))
    if probed or rng.random() < 0.25:
        axes = simulate.aligned(rng.uniform(0.4, 0.85))
    else:
        axes = simulate.anisotropy({2: rng.uniform(-1, 2)})
    probe = simulate.linear_probe(rng.uniform(0.2, 0.5), 2) if probed else None
    return simulate.Ring(radius, width, radius * rng.uniform(0.3, 1), axes, probe)


def _as_an_explosion(rings: list[simulate.Ring], rng: np.random.Generator) -> list[simulate.Ring]:
    """One in three becomes two broad lobes, and one in four gains a blob of slow ions."""
    outer = rings[0]
    if rng.random() < 1 / 3:
        width, axes = (
            outer.radius * rng.uniform(0.1, 0.22),
            simulate.aligned(rng.uniform(0.7, 0.95)),
        )
        rings = [simulate.Ring(0.85 * outer.radius, width, outer.share, axes, outer.probe)]
    if rng.random() < 1 / 4:
        width, share = outer.radius * rng.uniform(0.05, 0.15), outer.share * rng.uniform(0.02, 0.2)
        rings = [*rings, simulate.Ring(0, width, share)]
    return rings


def flawed_scene(
    rings: list[simulate.Ring],
    count: float,
    shape: tuple[int, int],
    centre: tuple[float, float],
    axis: float,
    geometry: str | None,
    flaws: tuple[str, ...],
    seed: int,
) -> Scene:
    """One detector, with these flaws at random sizes and places, sees both images."""
    rng = np.random.default_rng([seed, 1])
    at_rest = [simulate.Ring(0, rng.uniform(0.5, 1.5), 0.05 * sum(ring.share for ring in rings))]
    sample = rings + at_rest * ("spot" in flaws)
    clouds = [simulate.ions(sample, count, geometry=geometry, seed=2 * seed)]
    if geometry:
        clouds.append(simulate.ions(simulate.probe_only(sample), count, seed=2 * seed + 1))
    efficiency = simulate.worn(shape, seed=seed) if "worn" in flaws else None
    images = [simulate.image(c, shape, centre, axis=axis, efficiency=efficiency) for c in clouds]

    rows, columns = np.indices(shape)
    bright = np.quantile(ndimage.uniform_filter(images[0] * 1.0, 3), 0.98)
    dark, live = np.zeros(shape), np.ones(shape, bool)
    if "slope" in flaws:
        top = rng.uniform(0, 1, 2) * shape
        dome = np.exp(-((rows - top[0]) ** 2 + (columns - top[1]) ** 2) / (2 * min(shape) ** 2))
        dark += bright * rng.uniform(0.02, 0.2) * dome
    if "rim" in flaws:
        middle = np.array(shape) / 2 + rng.uniform(-0.02, 0.02, 2) * min(shape)
        live = np.hypot(rows - middle[0], columns - middle[1]) < min(shape) * rng.uniform(0.44, 0.5)
        dark += bright * 10 ** rng.uniform(-1.7, -0.3)
    dark *= live
    for _ in range(rng.integers(1, 4) * ("blemishes" in flaws)):
        place = centre + rng.uniform(-0.35, 0.35, 2) * min(shape)
        patch = np.hypot(rows - place[0], columns - place[1]) < rng.uniform(0.8, 4)
        if rng.random() < 0.4:
            live, dark = live & ~patch, dark * ~patch
        else:
            dark += bright * rng.uniform(2, 30) * patch
    images = [image * live + rng.poisson(dark) for image in images]

    if "camera" in flaws:
        images = [simulate.photograph(image, spot=1.0, seed=seed) for image in images]
        bright *= 200
    for _ in range(rng.integers(1, 4) * ("lines" in flaws)):
        side, level = rng.integers(2), bright * rng.uniform(0.3, 3)
        line, dead = (rows, columns)[side] == rng.integers(shape[side]), rng.random() < 0.3
        images = [i * ~line if dead else i + rng.poisson(level * line) for i in images]
    if "saturation" in flaws:
        ceiling = np.ceil(np.quantile(images[0], rng.uniform(0.97, 0.995)))
        images = [np.minimum(image, ceiling) for image in images]
    if "cropped" in flaws:
        # To a half, or to a little more.
        left = max(int(centre[1] - rng.choice([0, 0.2]) * rings[0].radius), 0)
        images, centre = [image[:, left:] for image in images], (centre[0], centre[1] - left)
    return Scene(images, geometry, centre, axis, rings, flaws)
