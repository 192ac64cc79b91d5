"""How far <cos^2 theta> moves when an assumption of the method fails, on simulated ions.

Prints a Markdown table, with one experiment for each failure and geometry.
"""

import argparse
import warnings
from functools import partial

import _replicas as replicas
import numpy as np
from scipy import sparse, spatial

import vmijax
from vmijax import simulate

SHAPE, CENTRE, CHANNEL = (160, 168), (79.3, 84.6), (25, 75)
COUNT = 300_000
PROBE = simulate.linear_probe(0.25, 2)
RESOLVED = 3.0
"""Pixels. Hits of one shot that lie closer are counted as one."""


def ring(cos2: float, probe=PROBE, radius: float = 50.0) -> simulate.Ring:
    return simulate.Ring(radius, 5, axes=simulate.aligned(cos2), probe=probe)


def drawn(rings: list[simulate.Ring], geometry: str) -> tuple[np.ndarray, np.ndarray, float]:
    """The ions of the aligned image and of the probe image, and the true <cos^2 theta>."""
    aligned = simulate.ions(rings, COUNT, geometry=geometry, seed=0)
    isotropic = simulate.ions(simulate.probe_only(rings), COUNT, seed=1)
    return aligned, isotropic, simulate.moment(rings, *CHANNEL)


def merging(per_shot: int, geometry: str) -> tuple[np.ndarray, np.ndarray, float]:
    def merged(ions: np.ndarray) -> np.ndarray:
        ions = np.random.default_rng(2).permutation(ions)
        shots = 2 * RESOLVED * (np.arange(len(ions)) // per_shot)  # too far apart to merge
        tree = spatial.KDTree(np.column_stack([shots, ions[:, 1:]]))
        first, second = tree.query_pairs(RESOLVED, output_type="ndarray").T
        touching = sparse.coo_array((np.ones(len(first)), (first, second)), (len(ions),) * 2)
        _, spots = sparse.csgraph.connected_components(touching)
        return np.transpose([np.bincount(spots, each) / np.bincount(spots) for each in ions.T])

    aligned, isotropic, truth = drawn([ring(0.8)], geometry)
    return merged(aligned), merged(isotropic), truth


def elliptical(normal: float, across: float, geometry: str) -> tuple[np.ndarray, np.ndarray, float]:
    """Axes with the density exp(-normal x^2 - across y^2)."""

    def density(vectors: np.ndarray) -> np.ndarray:
        return np.exp(-(vectors**2 @ [normal, across, 0]) / np.sum(vectors**2, axis=1))

    rng, unaligned = np.random.default_rng(2), simulate.probe_only([ring(0.8)])
    ions = simulate.ions(unaligned, 8 * COUNT, geometry=geometry, seed=0)
    axes = rng.normal(size=(10 * COUNT, 3))
    truth = np.average(axes[:, 2] ** 2 / np.sum(axes**2, axis=1), weights=density(axes))
    aligned = ions[rng.random(len(ions)) < density(ions)]
    return aligned, simulate.ions(unaligned, COUNT, seed=1), truth


SATURATED = simulate.linear_probe(0.9, 2)
ROWS = {
    "None": partial(drawn, [ring(0.8)]),
    "Two lines overlap, at 0.8 and 0.5, and the first one's probe is nearly uniform": partial(
        drawn, [ring(0.8, SATURATED, 45), ring(0.5, radius=55)]
    ),
    "The core of the focus is at 0.8 and saturates the probe; its wings are at 0.5": partial(
        drawn, [ring(0.8, SATURATED), ring(0.5)]
    ),
    "Hits within 3 pixels merge, at 15 ions a shot": partial(merging, 15),
    "The same, at 50 ions a shot": partial(merging, 50),
    "The axes spread 1.4 times as far along the detector's normal as across it": partial(
        elliptical, 4, 8
    ),
    "The reverse": partial(elliptical, 8, 4),
}


def miss(name: str, geometry: str) -> str:
    *clouds, truth = ROWS[name](geometry)
    with warnings.catch_warnings(action="ignore", category=vmijax.FitWarning):
        fit = vmijax.align(*(simulate.image(c, SHAPE, CENTRE) for c in clouds), geometry=geometry)
        channel = fit.channel(*CHANNEL)
    warned = ", warned" * bool(fit.warnings or channel.warnings)
    return f"{channel.cos2 - truth:+.4f} ± {channel.cos2_err:.4f}{warned}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one experiment")
    names, geometries = list(ROWS), ("parallel", "perpendicular")
    if parser.parse_args().quick:
        names, geometries = names[3:4], geometries[:1]
    replicas.print_table(
        [{"Failure": name} | {f"Miss, {g}": miss(name, g) for g in geometries} for name in names]
    )


if __name__ == "__main__":
    main()
