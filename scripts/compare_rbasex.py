"""The default fit beside rBasex, on Dribinski's and Gerber's test images with few and many ions.

PyAbel makes the images. rBasex is given the true centre and orders, and with a regulariser it gets
the strength that is closest to the truth, which no user could choose. Needs `vmijax[peers]`.
"""

import argparse
import functools
import warnings

import abel
import numpy as np
from _replicas import print_table

import vmijax

IMAGES = {"Dribinski": (361, 2, 2.0), "Gerber": (513, 4, 2**0.5)}
"""The side at which each was published, its highest order, and the width of its peaks."""
FINER = 4
STRENGTHS = 10.0 ** np.arange(-1, 5.1, 0.5)
FIRST_RADIUS = 5


def speed_of(image: np.ndarray, order: int, regulariser: object = None) -> np.ndarray:
    found = abel.rbasex.rbasex_transform(image, order=order, reg=regulariser, out=None)[1]
    return 4 * np.pi * found.r**2 * found.harmonics()[0]


@functools.cache
def true_speed(name: str, side: int) -> np.ndarray:
    """From a finer image, since pixels would widen the peaks. Its sum is 1."""
    _, order, width = IMAGES[name]
    fine = abel.tools.analytical.SampleImage(FINER * (side - 1) + 1, name, FINER * width)
    own = abel.tools.vmi.Distributions("center", order=order).image(fine.func)
    speed = own.r**2 * own.harmonics()[0]
    return FINER * speed[::FINER] / speed.sum()


def distances(name: str, ions: float, seed: int, side: int) -> dict[str, float]:
    """Each method's relative L2 error of the speed distribution."""
    _, order, width = IMAGES[name]
    sample, truth = (
        abel.tools.analytical.SampleImage(side, name, width),
        ions * true_speed(name, side),
    )
    scale = ions / sample.abel.sum()
    image = np.random.default_rng(seed).poisson(scale * sample.abel.clip(0)).astype(float)

    def distance(speed: np.ndarray) -> float:
        miss = (speed - truth)[FIRST_RADIUS:]
        return float(np.linalg.norm(miss) / np.linalg.norm(truth[FIRST_RADIUS:]))

    with warnings.catch_warnings(action="ignore", category=vmijax.FitWarning):
        found = {"vmijax": distance(vmijax.invert(image).parameters.speed(np.arange(len(truth))))}
    found["rBasex, positive"] = distance(speed_of(image, order, "pos"))
    for label, kind in (("best L2", "L2"), ("best difference", "diff")):
        found[label] = min(distance(speed_of(image, order, (kind, s))) for s in STRENGTHS)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicas", type=int, default=2, help="for each row (2)")
    parser.add_argument("--quick", action="store_true", help="one small image")
    options = parser.parse_args()
    cases = [(name, power) for name in IMAGES for power in range(3, 8)]
    rows = []
    for name, power in cases[1:2] if options.quick else cases:
        side, replicas = (121, 1) if options.quick else (IMAGES[name][0], options.replicas)
        found = [distances(name, 10.0**power, seed, side) for seed in range(replicas)]
        means = {method: np.mean([each[method] for each in found]) for method in found[0]}
        cells = {method: f"{100 * mean:.1f}" for method, mean in means.items()}
        rows.append(
            {"Image": name, "Ions": f"1e{power}", **cells, "Best": min(means, key=means.get)}
        )
    print_table(rows)


if __name__ == "__main__":
    main()
