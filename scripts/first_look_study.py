"""Centre, axis and warnings on random simulated frames with the flaws of real ones.

Each frame is fitted with default options and axis="auto". With --bias, one scene is fitted with
each flaw alone instead, for the error of <cos^2 theta>. Prints a Markdown table.
"""

import argparse
import math
import sys
import warnings
from typing import NamedTuple

import numpy as np
from _flawed_frames import FLAWS, Scene, flawed_scene, random_scene
from tqdm import tqdm

import vmijax
from vmijax import simulate

CENTRE_TOLERANCE, AXIS_TOLERANCE = 0.5, 5.0
CLEAR_ANISOTROPY = 0.3
"""The size of the ions' mean beta_2 from which an image is held to show its axis."""


class Outcome(NamedTuple):
    flaws: tuple[str, ...]
    miss: float
    """Of the centre, in pixels; infinite for a refusal."""
    axis_right: bool
    warned: bool

    @property
    def right(self) -> bool:
        return self.miss < CENTRE_TOLERANCE and self.axis_right


def fitted(scene: Scene, **options: object) -> vmijax.Fit:
    with warnings.catch_warnings(action="ignore", category=vmijax.FitWarning):
        if scene.geometry:
            return vmijax.align(*scene.images, geometry=scene.geometry, **options)
        return vmijax.invert(scene.images[0], **options)


def judge(seed: int, verbose: bool) -> Outcome:
    scene = random_scene(seed)
    try:
        fit = fitted(scene, axis="auto")
    except vmijax.InputError:
        return Outcome(scene.flaws, math.inf, False, True)
    betas = [7.5 * (ring.moment(2) - 1 / 3) for ring in scene.rings]
    shows = abs(np.average(betas, weights=[ring.share for ring in scene.rings])) > CLEAR_ANISOTROPY
    turned = abs((fit.axis - scene.axis + 90) % 180 - 90)
    miss = math.dist(fit.centre, scene.centre)
    outcome = Outcome(scene.flaws, miss, turned < AXIS_TOLERANCE or not shows, bool(fit.warnings))
    if verbose and (not outcome.right or (outcome.warned and not scene.flaws)):
        print(seed, scene.flaws, f"{miss:.2f} px, {turned:.0f} deg", fit.warnings, file=sys.stderr)
    return outcome


def placement_table(outcomes: list[Outcome]) -> list[list[str]]:
    groups = {"all": outcomes, "flawless": [o for o in outcomes if not o.flaws]}
    groups |= {flaw: [o for o in outcomes if flaw in o.flaws] for flaw in FLAWS}
    table = [
        [
            "Frames",
            "Number",
            "Right",
            "Wrong, and warned",
            "Wrong, silently",
            "Warned",
            "Median miss (pixels)",
        ]
    ]
    for name, group in groups.items():
        if group:
            wrong = [o.warned for o in group if not o.right]
            counts = (
                len(group),
                len(group) - len(wrong),
                sum(wrong),
                len(wrong) - sum(wrong),
                sum(o.warned for o in group),
            )
            table.append([name, *map(str, counts), f"{np.median([o.miss for o in group]):.2f}"])
    return table


def bias_table(flaws: tuple[str, ...], replicas: int, count: float) -> list[list[str]]:
    truths, windows = (0.6, 0.7), ((22, 48), (48, 76))
    rings = [
        simulate.Ring(radius, 3, 1, simulate.aligned(cos2), simulate.linear_probe(floor, 2))
        for radius, cos2, floor in zip((35, 60), truths, (0.35, 0.2), strict=True)
    ]
    table = [["Flaw", "Largest miss, parallel", "Largest miss, perpendicular"]]
    for flaw in tqdm(("none", *flaws), disable=None):
        table.append([flaw])
        for geometry in ("parallel", "perpendicular"):
            misses = []
            for seed in range(replicas):
                fit = fitted(
                    flawed_scene(rings, count, (181, 191), (88.6, 97.3), 0, geometry, (flaw,), seed)
                )
                with warnings.catch_warnings(action="ignore", category=vmijax.FitWarning):
                    misses += [
                        fit.channel(*w).cos2 - t for w, t in zip(windows, truths, strict=True)
                    ]
            table[-1].append(f"{np.abs(misses).max():.4f}")
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=200, help="how many (200)")
    parser.add_argument("--first", type=int, default=7000, help="the seed to count from (7000)")
    parser.add_argument("--bias", action="store_true", help="each flaw alone, at a million ions")
    parser.add_argument("--replicas", type=int, default=4, help="of each, with --bias (4)")
    parser.add_argument("--verbose", action="store_true", help="name the frames that go wrong")
    parser.add_argument("--quick", action="store_true", help="three frames")
    options = parser.parse_args()
    if options.bias:
        table = (
            bias_table((), 1, 3e4) if options.quick else bias_table(FLAWS, options.replicas, 1e6)
        )
    else:
        seeds = range(
            options.first + 1, options.first + 1 + (3 if options.quick else options.frames)
        )
        table = placement_table([judge(s, options.verbose) for s in tqdm(seeds, disable=None)])
    table.insert(1, ["---"] * len(table[0]))
    print("\n".join(f"| {' | '.join(cells)} |" for cells in table))


if __name__ == "__main__":
    main()
