"""Channels as broad as those of a real Coulomb explosion, on a frame that barely holds them."""

import numpy as np
from _standard_scene import ANGLES

from vmijax import simulate

SHAPE, CENTRE = (145, 156), (73.3, 76.8)
LINES = {  # radius, width, and the concentration of the alignment with its change in each width
    "broad": (45, 8, 6.0, 1.2),
    "frame-filling": (58, 10, 4.0, 0.8),
}
CHANNELS = {"broad": [(25, 44), (46, 68)], "frame-filling": [(30, 56), (56, 70)]}


def rings(scene: str, geometry: str) -> list[simulate.Ring]:
    """The alignment and the probe both sharpen outwards."""
    radius, width, kappa, slope = LINES[scene]

    def axes(cosine: np.ndarray, s: np.ndarray) -> np.ndarray:
        return np.exp(np.maximum(kappa + slope * s, 0.0) * (cosine**2 - 1))

    def probe(cosine: np.ndarray, s: np.ndarray) -> np.ndarray:
        aside = cosine**2 if geometry == "circular" else 1 - cosine**2
        return np.exp(-np.maximum(1.6 + 0.4 * s, 0.0) * aside)

    return [simulate.Ring(radius, width, axes=axes, probe=probe)]


def truth(scene: str, geometry: str) -> list[float]:
    return [simulate.moment(rings(scene, geometry), *window) for window in CHANNELS[scene]]


def images(scene: str, geometry: str, count: float, seed: int) -> list[np.ndarray]:
    sample, (omega, alpha) = rings(scene, geometry), ANGLES[geometry]
    clouds = (
        simulate.ions(sample, count, omega=omega, alpha=alpha, seed=2 * seed),
        simulate.ions(simulate.probe_only(sample), count, seed=2 * seed + 1),
    )
    return [simulate.image(cloud, SHAPE, CENTRE) for cloud in clouds]
