"""<cos^2 theta> against the truth: for each probe, on hard scenes and detectors, and on each path.

Every row is one experiment of a million ions an image, drawn ion by ion, and fitted with no options
but those shown. Prints Markdown tables.
"""

import argparse
import math
import warnings
from collections.abc import Iterator, Sequence

import _standard_scene as scene
import numpy as np

import vmijax
from vmijax import polar, simulate

COUNT, GEOMETRY, TRUTH = 1e6, "perpendicular", scene.ALIGNMENTS["weak"]
PAPER = {"r_max": 256, "k_max": 128, "l_max": 20, "sigma": 1.2}
HEADINGS = ("Case", "Miss", "Error bar", "Centre's miss", "Warnings")
Row = tuple[str, ...]


def thousandths(values: Sequence[float], form: str = "+.1f") -> str:
    return ", ".join(format(1000 * value, form) for value in values)


def judged(name: str, fit: vmijax.Fit, truth=TRUTH, windows=scene.CHANNELS) -> Row:
    channels = [fit.channel(*window) for window in windows]
    doubts = len(fit.warnings) + sum(len(channel.warnings) for channel in channels)
    return (
        name + ", **not converged**" * (not fit.converged),
        thousandths(np.subtract([channel.cos2 for channel in channels], truth)),
        thousandths([channel.cos2_err for channel in channels], ".1f"),
        f"{math.dist(fit.centre, scene.CENTRE):.3f}",
        str(doubts),
    )


def probes() -> Iterator[Row]:
    for geometry, (omega, alpha) in scene.ANGLES.items():
        for alignment, truth in scene.ALIGNMENTS.items():
            images = scene.images(geometry, truth, COUNT, seed=0)
            fit = vmijax.align(*images, omega=omega, alpha=alpha)
            yield judged(f"{geometry}, {alignment}", fit, truth)


def scenes() -> Iterator[Row]:
    def fitted(name: str, geometry: str, *rings: simulate.Ring) -> Row:
        clouds = (
            simulate.ions(rings, COUNT, geometry=geometry, seed=0),
            simulate.ions(simulate.probe_only(rings), COUNT, seed=1),
        )
        images = (simulate.image(cloud, scene.SHAPE, scene.CENTRE) for cloud in clouds)
        windows = [(ring.radius - 3 * ring.width, ring.radius + 3 * ring.width) for ring in rings]
        truths = [ring.moment(2) for ring in rings]
        return judged(name, vmijax.align(*images, geometry=geometry), truths, windows)

    smooth = simulate.linear_probe(0.3, 2)
    yield fitted(
        "Rings at 45, 130 and 205, with 0.25, 0.8 and 0.5",
        "perpendicular",
        simulate.Ring(45, 4, axes=simulate.aligned(0.25), probe=smooth),
        simulate.Ring(130, 3, axes=simulate.aligned(0.8), probe=simulate.linear_probe(0.2, 4)),
        simulate.Ring(205, 8, axes=simulate.aligned(0.5), probe=smooth),
    )
    axes = simulate.aligned(0.7)
    yield fitted(
        "Probes exp(2 cos²) and 0.3 + \\|cos\\|",
        "parallel",
        simulate.Ring(100, 6, axes=axes, probe=lambda cosine: np.exp(2 * cosine**2)),
        simulate.Ring(150, 7, axes=axes, probe=lambda cosine: 0.3 + np.abs(cosine)),
    )
    fit = vmijax.align(*scene.images("parallel", 0.97, COUNT, seed=0), geometry="parallel")
    yield judged("⟨cos²θ⟩ = 0.97", fit, 0.97)
    strong = scene.ALIGNMENTS["strong"]
    images = np.array(scene.images("parallel", strong, COUNT, seed=0))
    fit = vmijax.align(
        *images + np.random.default_rng(0).poisson(3, images.shape), geometry="parallel"
    )
    yield judged("Parallel, strong, on 3 counts a pixel", fit, strong)


def detectors() -> Iterator[Row]:
    clouds, rng = scene.ions(GEOMETRY, TRUTH, COUNT, seed=0), np.random.default_rng(0)

    def exposed(**detector) -> np.ndarray:
        return np.array([simulate.image(c, scene.SHAPE, scene.CENTRE, **detector) for c in clouds])

    clean, tilted = exposed(), exposed(axis=27)
    pedestal = clean + rng.poisson(3, clean.shape)
    patched = clean.astype(float)
    patched[:, 80:120, 230:290] = patched[:, 300:330, 150:200] = patched[:, :, 340] = np.nan
    hits = [vmijax.Hits(*simulate.hits(cloud, scene.CENTRE).T) for cloud in clouds]
    for name, images, options in (
        ("A perfect detector", clean, {}),
        ("A tilt of 27°, given", tilted, {"axis": 27}),
        ('The same, `axis="auto"`', tilted, {"axis": "auto"}),
        ('A 3% ellipse, `ellipse="auto"`', exposed(ellipse=(1.03, 35)), {"ellipse": "auto"}),
        ("A pedestal of 3 counts a pixel", pedestal, {}),
        ("The same, less a background image", pedestal - rng.poisson(3, clean.shape), {}),
        ("NaN patches and a dead column", patched, {}),
        ("A frame that cuts the outer ring", clean[:, :370, :390], {}),
        ("The same ions as hit lists", hits, {}),
    ):
        yield judged(name, vmijax.align(*images, geometry=GEOMETRY, **options))


def paths() -> Iterator[Row]:
    """At the paper's settings."""
    images = scene.images(GEOMETRY, TRUTH, COUNT, seed=0)
    for options in (
        {},
        {"joint": False},
        {"positivity": "softplus"},
        {"method": "svd"},
        {"method": "landweber"},
        {"method": "landweber", "positivity": "projected"},
    ):
        name = ", ".join(f"`{key}={value!r}`" for key, value in options.items()) or "Default"
        yield judged(name, vmijax.align(*images, geometry=GEOMETRY, **PAPER, **options))
    aligned, probe = (polar.rebin(i, scene.CENTRE, r_max=256, shape=(256, 256)) for i in images)
    basis = vmijax.Basis(**PAPER)
    inverted = polar.invert(probe, basis, method="landweber", positivity="projected")
    fit = polar.invert(aligned, basis, detection=inverted.detection(*scene.ANGLES[GEOMETRY]))
    misses = [fit.cos2(*window) - TRUTH for window in scene.CHANNELS]
    yield "`vmijax.polar`, on 256 x 256 cells", thousandths(misses), "", "", ""


def bootstrap() -> Iterator[Row]:
    fit = vmijax.align(*scene.images(GEOMETRY, TRUTH, COUNT / 10, seed=0), geometry=GEOMETRY)
    yield judged("1e5 ions, by autodiff", fit)
    values = fit.bootstrap(lambda p: [p.channel(*window).cos2 for window in scene.CHANNELS], 100)
    yield "By a bootstrap of 100", "", thousandths(values.std(axis=0, ddof=1), ".1f"), "", ""


TABLES = {table.__name__: table for table in (probes, scenes, detectors, paths, bootstrap)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--table", action="append", choices=TABLES, help="only this; repeatable")
    parser.add_argument("--quick", action="store_true", help="only the first row")
    options = parser.parse_args()
    warnings.simplefilter("ignore", vmijax.FitWarning)  # they are counted
    print("<cos^2 theta> in thousandths, from the inner channel outwards; the centre in pixels.")
    for name in options.table or TABLES:
        print(f"\n{name}\n\n| {' | '.join(HEADINGS)} |\n" + "|---" * len(HEADINGS) + "|")
        for row in TABLES[name]():
            print(f"| {' | '.join(row)} |", flush=True)
            if options.quick:
                return


if __name__ == "__main__":
    main()
