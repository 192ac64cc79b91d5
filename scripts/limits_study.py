"""How wrong a default fit can be at the limits that the manual names, on simulated ions.

Prints a Markdown table, with a row for each limit.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import _replicas as replicas
import numpy as np

import vmijax
from vmijax import simulate

SHAPE, CENTRE = (136, 140), (67.3, 70.6)
ROWS, COLUMNS = np.indices(SHAPE)
DETECTOR = np.hypot(ROWS - 66, COLUMNS - 68) < 64
GLOW = np.exp(-((ROWS - 66) ** 2 + (COLUMNS - 68) ** 2) / (2 * 45**2))


@dataclass(frozen=True)
class Scene:
    rings: list[simulate.Ring]
    ions: float
    channel: tuple[float, float]
    stray: float = 0.0
    """Counts in all, spread evenly within the detector's rim, or as a glow."""
    glows: bool = False
    ellipse: tuple[float, float] = (1.0, 0.0)
    wear: float = 0.0
    recorded: Callable[[np.ndarray], np.ndarray] = np.asarray

    def image(self, seed: int) -> np.ndarray:
        ions = simulate.ions(self.rings, self.ions, seed=seed)
        spread = GLOW if self.glows else DETECTOR
        stray = np.random.default_rng(seed).poisson(self.stray * spread / spread.sum())
        efficiency = simulate.worn(SHAPE, self.wear, 25, seed=seed) if self.wear else 1.0
        counts = simulate.image(ions, SHAPE, CENTRE, ellipse=self.ellipse, efficiency=efficiency)
        return self.recorded(counts + stray)


def ring(radius: float, width: float, beta: float, share: float = 1.0) -> simulate.Ring:
    return simulate.Ring(radius, width, share, axes=simulate.anisotropy({2: beta}))


def saturated(counts: np.ndarray) -> np.ndarray:
    return np.minimum(counts, counts.max() // 4)


def halved(counts: np.ndarray) -> np.ndarray:
    return np.where(CENTRE[1] - 2 < COLUMNS, counts, np.nan)


def quartered(counts: np.ndarray) -> np.ndarray:
    return counts[:78, :81]


ALIGNED = [simulate.Ring(40, 2, axes=simulate.aligned(0.9))]
OVERLAPPING = [ring(37, 2.5, 1.5), ring(44, 2.5, -0.6)]
ON_A_BROAD_RING = [ring(40, 0.6, 1.5), ring(40, 8, -0.6, 3)]
SCENES = {
    "A channel that cuts between two rings; 5,000 ions": Scene(OVERLAPPING, 5e3, (28, 40.5)),
    "One 2 pixels wide, about a sharp line on a broad ring; 5,000 ions": Scene(
        ON_A_BROAD_RING, 5e3, (39, 41)
    ),
    "The same, with 100,000 ions": Scene(ON_A_BROAD_RING, 1e5, (39, 41)),
    "4,000 aligned ions, and 200 stray ones inside a rim": Scene(ALIGNED, 4e3, (30, 50), 200),
    "The same, with 1,000 stray ones on a camera": Scene(
        ALIGNED, 4e3, (30, 50), 1e3, recorded=simulate.photograph
    ),
    "100,000 aligned ions, and 20,000 counts of a broad glow near the centre": Scene(
        ALIGNED, 1e5, (30, 50), 2e4, glows=True
    ),
    "The same, with 200,000 counts of it": Scene(ALIGNED, 1e5, (30, 50), 2e5, glows=True),
    "An outermost line of 300 ions, with β_2 = 0": Scene(
        [ring(30, 2, 1, 32), ring(52, 2.5, 0)], 1e4, (44, 60)
    ),
    "A million aligned ions, saturated at a quarter of the peak": Scene(
        ALIGNED, 1e6, (30, 50), recorded=saturated
    ),
    "Half an image of a broad ring; 100,000 ions": Scene(
        [ring(40, 6, 1)], 1e5, (20, 60), recorded=halved
    ),
    "A quarter of an image, and 8% wear; 600,000 ions in the whole": Scene(
        [ring(40, 4, 1)], 6e5, (20, 60), wear=0.08, recorded=quartered
    ),
    "A 5% ellipse along the axis, on a ring 5% wide; 100,000 ions": Scene(
        [ring(40, 2, 1)], 1e5, (30, 50), ellipse=(1.05, 0.0)
    ),
}


def run(trial: tuple) -> dict:
    scene = SCENES[trial[0]]
    with warnings.catch_warnings(action="ignore", category=vmijax.FitWarning):
        fit = vmijax.invert(scene.image(replicas.seed_of(*trial)))
        channel = fit.channel(*scene.channel)
    return {
        "miss": channel.cos2 - simulate.moment(scene.rings, *scene.channel),
        "error": channel.cos2_err,
        "centre": float(np.hypot(*np.subtract(fit.centre, CENTRE))),
        "warned": bool(fit.warnings or channel.warnings),
    }


def row(name: str, results: list[dict]) -> dict[str, str]:
    misses, errors, centres, warned = (
        np.array([result[key] for result in results])
        for key in ("miss", "error", "centre", "warned")
    )
    pulls = np.abs(misses / errors)
    return {
        "Scene": name,
        "Mean miss": f"{np.nanmean(misses):+.4f}",
        "rms pull": f"{np.sqrt(np.nanmean(pulls**2)):.1f}",
        "Worst pull": f"{np.nanmax(pulls):.1f}",
        "Fits warned": str(warned.sum()),
        "No value": str(np.isnan(misses).sum()),
        "Centre's worst miss": f"{centres.max():.2f}",
    }


def main() -> None:
    options = replicas.parser(__doc__, replicas=20).parse_args()
    names, count = (list(SCENES)[:1], 2) if options.quick else (list(SCENES), options.replicas)
    results = replicas.run_all(run, [(name, n) for name in names for n in range(count)], options)
    replicas.print_table([row(name, [results[name, n] for n in range(count)]) for name in names])


if __name__ == "__main__":
    main()
