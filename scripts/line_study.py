"""Measure Fit.lines and Fit.refit against simulated ions, and on a photoelectron image of O2-.

Prints a table in Markdown for each study. A pull is a miss over its error bar, and the time is the
call's CPU time over that of the fit before it.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

import vmijax
from vmijax import simulate

OMEGA_E, OMEGA_E_X_E = 1580.19, 11.98
"""Of the ground state of O2, per cm."""
LADDER = (416, 398, 379, 360, 340)
"""The radii of v = 0 to 4."""
DOUBLETS = ((267, 270), (240, 243))


class Size(NamedTuple):
    """Lengths are multiplied by `scale`, and the numbers of ions by its square."""

    scale: float
    replicas: int

    def image(self, rings: Sequence[simulate.Ring], count: float, seed: int, **how: Any) -> Any:
        ions = simulate.ions(rings, count * self.scale**2, seed=seed, **how)
        shape = round(290 * self.scale), round(311 * self.scale)
        return simulate.image(ions, shape, (147.3 * self.scale, 152.8 * self.scale))

    def aligned(self, rings: Sequence[simulate.Ring], count: float, seed: int) -> Callable:
        """The call that fits a pair of images under a perpendicular probe."""
        image = self.image(rings, count, 2 * seed, geometry="perpendicular")
        probe = self.image(simulate.probe_only(rings), count, 2 * seed + 1)
        return lambda: vmijax.align(image, probe, geometry="perpendicular")


class Replica(NamedTuple):
    """`numbers` holds (value, error bar, truth) by name."""

    numbers: dict[str, tuple[float, float, float]]
    time: float
    warned: bool


def timed(call: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = time.process_time()
    return call(*arguments), time.process_time() - start


def watson(kappa: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda cosine: np.exp(kappa * (cosine**2 - 1))


def blend(size: Size, seed: int) -> Replica:
    """Two lines two widths apart, and a third, not listed, four widths on. 1e6 ions."""
    width, betas = max(2 * size.scale, 1.5), (1.5, -0.6, 0.5)
    radii = 99.5 * size.scale + width * np.array([0, 2, 6])
    rings = [
        simulate.Ring(radius, width, axes=simulate.anisotropy({2: beta}))
        for radius, beta in zip(radii, betas, strict=True)
    ]
    fit, before = timed(vmijax.invert, size.image(rings, 1e6, seed))
    lines, taken = timed(fit.lines, np.add(radii[:2], [-0.5, 0.5]))
    numbers = {}
    for line, radius, beta, name in zip(lines, radii, betas, ("inner", "outer"), strict=False):
        numbers[f"{name} radius"] = line.radius, line.radius_err, radius
        numbers[f"{name} width"] = line.width, line.width_err, width
        numbers[f"{name} β_2"] = line.beta[2], line.beta_err[2], beta
    return Replica(numbers, taken / before, bool(lines.warnings))


def overlap(size: Size, seed: int) -> Replica:
    """Two broad lines, each with its own alignment and its own probe. 1e6 ions an image."""
    rings = [
        simulate.Ring(radius * size.scale, width * size.scale, axes=watson(g), probe=watson(d))
        for radius, width, g, d in ((78, 11, 3, 1), (106, 12, 8, 2))
    ]
    fit, before = timed(size.aligned(rings, 1e6, seed))
    lines, taken = timed(fit.lines, [ring.radius for ring in rings])
    numbers = {
        f"{name} ⟨cos²θ⟩": (line.cos2, line.cos2_err, ring.moment(2))
        for name, line, ring in zip(("inner", "outer"), lines, rings, strict=True)
    }
    return Replica(numbers, taken / before, bool(lines.warnings))


def pendular(size: Size, seed: int) -> Replica:
    """A Watson distribution with kappa = 6, by refit from kappa = 2. 3e5 ions an image."""

    def density(p: dict[str, jax.Array], r: jax.Array, cosine: jax.Array) -> jax.Array:
        shell = jnp.exp(-0.5 * ((r - p["radius"]) / p["width"]) ** 2) / r**2
        return p["height"] * shell * jnp.exp(p["kappa"] * (cosine**2 - 1))

    truth = {"radius": 100 * size.scale, "width": 6 * size.scale, "kappa": 6.0}
    ring = simulate.Ring(truth["radius"], truth["width"], axes=watson(6), probe=watson(1.6))
    fit, before = timed(size.aligned([ring], 3e5, seed))
    start = {"height": 1.0, "radius": 97 * size.scale, "width": 4 * size.scale, "kappa": 2.0}
    own, taken = timed(fit.refit, density, start)
    numbers = {name: (own.values[name], own.values_err[name], truth[name]) for name in truth}
    return Replica(numbers, taken / before, bool(own.warnings))


STUDIES = {"blend": (blend, 40), "overlap": (overlap, 12), "pendular": (pendular, 24)}


def table(replicas: Sequence[Replica]) -> Iterator[str]:
    yield "| Number | Mean miss | Rms miss | Worst miss | Error bar | Rms pull |"
    yield "|---|---|---|---|---|---|"
    for name in replicas[0].numbers:
        values, errors, truth = np.transpose([replica.numbers[name] for replica in replicas])
        miss = values - truth
        sizes = np.sqrt(np.mean(miss**2)), np.abs(miss).max(), errors.mean()
        cells = [name, f"{miss.mean():+.4f}", *(f"{size:.4f}" for size in sizes)]
        yield f"| {' | '.join(cells)} | {np.sqrt(np.mean((miss / errors) ** 2)):.2f} |"
    times = [replica.time for replica in replicas]
    yield (
        f"\n{len(replicas)} replicas, {sum(replica.warned for replica in replicas)} with a "
        f"warning. Time: median {np.median(times):.2f}, at most {max(times):.2f}."
    )


def oxygen(path: Path) -> Iterator[str]:
    """The vibrational ladder, after a straight line from r^2 to energy, and the fine structure."""
    fit, before = timed(vmijax.invert, vmijax.read(path))
    lines, taken = timed(fit.lines, [*LADDER, *np.add(LADDER, 2.3), *np.ravel(DOUBLETS)])
    squares = np.array([line.radius**2 for line in lines])
    v = np.arange(len(LADDER)) + 0.5
    levels = OMEGA_E * v - OMEGA_E_X_E * v**2
    slope, offset = np.polyfit(squares[: len(LADDER)], levels, 1)
    yield "| v | Radius | β_2 | Miss, per cm |\n|---|---|---|---|"
    for index, (line, square, level) in enumerate(zip(lines, squares, levels, strict=False)):
        radius = f"{line.radius:.3f} ± {line.radius_err:.3f}"
        beta = f"{line.beta[2]:.2f} ± {line.beta_err[2]:.2f}"
        yield f"| {index} | {radius} | {beta} | {slope * square + offset - level:+.1f} |"
    yield "\n| Doublet | Splitting, per cm |\n|---|---|"
    for first in range(2 * len(LADDER), len(lines), 2):
        radii = np.array([lines[first].radius, lines[first + 1].radius])
        at = [lines.names.index(f"radius[{line}]") for line in (first, first + 1)]
        gradient = 2 * slope * radii * [1, -1]
        error = np.sqrt(gradient @ lines.covariance[np.ix_(at, at)] @ gradient)
        yield f"| {radii[0]:.2f}, {radii[1]:.2f} | {gradient @ radii / 2:.0f} ± {error:.0f} |"
    yield f"\n{len(lines)} lines, {len(lines.warnings)} warnings. Time: {taken / before:.2f}."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=STUDIES, help="these simulated studies alone")
    parser.add_argument("--oxygen", type=Path, metavar="FILE", help="PyAbel's O2-ANU1024.txt.bz2")
    parser.add_argument("--quick", action="store_true", help="one small replica of each")
    options = parser.parse_args()
    warnings.simplefilter("ignore", vmijax.FitWarning)
    for name in STUDIES if options.only is None else options.only:
        study, replicas = STUDIES[name]
        size = Size(0.35, 1) if options.quick else Size(1.0, replicas)
        seeds = tqdm(range(size.replicas), name, leave=False, disable=None)
        print(study.__doc__, "", *table([study(size, seed) for seed in seeds]), "", sep="\n")
    if options.oxygen:
        print(oxygen.__doc__, "", *oxygen(options.oxygen), sep="\n")


if __name__ == "__main__":
    main()
