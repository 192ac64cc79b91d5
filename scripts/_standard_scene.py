"""Two Coulomb-explosion channels like those of I+ from 1,4-diiodobenzene, simulated ion by ion."""

import numpy as np

from vmijax import simulate

SHAPE, CENTRE, CHANNELS = (480, 512), (238.3, 259.6), [(80, 120), (128, 172)]
ANGLES = {"parallel": (0, 0), "perpendicular": (90, 0), "circular": (90, 90), "oblique": (50, 35)}
ALIGNMENTS = {"weak": 0.5804, "strong": 0.9062}
"""<cos^2 theta> of Watson distributions with concentrations of 2.5 and 11.3."""


def rings(cos2: float, geometry: str = "parallel") -> list[simulate.Ring]:
    probes = [simulate.linear_probe(0.35, 2), simulate.linear_probe(0.15, 4)]
    if geometry == "circular":
        probes = [simulate.circular_probe(0.45, 2), simulate.circular_probe(0.25, 4)]
    axes = simulate.aligned(cos2)
    return [
        simulate.Ring(100, 6, 0.55, axes, probes[0]),
        simulate.Ring(150, 7, 0.45, axes, probes[1]),
    ]


def ions(geometry: str, cos2: float, count: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The velocities behind the aligned image, and behind the probe image."""
    sample, (omega, alpha) = rings(cos2, geometry), ANGLES[geometry]
    return (
        simulate.ions(sample, count, omega=omega, alpha=alpha, seed=2 * seed),
        simulate.ions(simulate.probe_only(sample), count, seed=2 * seed + 1),
    )


def images(geometry: str, cos2: float, count: float, seed: int) -> list[np.ndarray]:
    return [simulate.image(cloud, SHAPE, CENTRE) for cloud in ions(geometry, cos2, count, seed)]
