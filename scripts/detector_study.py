"""Do the error bars hold on real detectors?

Prints a Markdown table of simulated experiments on worn, distorting and photographing detectors.
With --halves, it compares the halves of experimental images instead.
"""

import itertools
import warnings
from pathlib import Path

import _replicas as replicas
import _standard_scene as scene
import numpy as np

import vmijax
from vmijax import simulate

SHAPE, CENTRE, CHANNELS = (290, 300), (143.3, 151.6), [(52, 88), (90, 132)]
TRUTH = scene.ALIGNMENTS["weak"]
WEAR = {
    f"worn, {rms:.0%} over {n} pixels": (rms, n)
    for rms, n in ((0.02, 15), (0.02, 60), (0.05, 30), (0.1, 15), (0.1, 60))
}
DETECTORS = ("flawless", *WEAR, "distorting", "camera")
CALLS = {"invert": None, "align, parallel": "parallel", "align, perpendicular": "perpendicular"}


def simulated(trial: tuple) -> dict:
    _, detector, call, count = trial
    seed, geometry = replicas.seed_of(*trial), CALLS[call]
    probes = [ring.probe if geometry else None for ring in scene.rings(TRUTH)]
    rings = [
        simulate.Ring(radius, width, axes=simulate.aligned(TRUTH), probe=probe)
        for radius, width, probe in zip((70, 110), (4, 5), probes, strict=True)
    ]
    faults, options = {}, {}
    if detector in WEAR:
        faults["efficiency"] = simulate.worn(SHAPE, *WEAR[detector], seed=seed)
    elif detector == "distorting":
        rng, options["distortion"] = np.random.default_rng(seed), "auto"
        faults["distortion"] = {m: (rng.uniform(0, 0.015), rng.uniform(0, 180)) for m in (3, 4)}
    clouds = [simulate.ions(rings, count, geometry=geometry, seed=2 * seed)]
    if geometry:
        clouds.append(simulate.ions(simulate.probe_only(rings), count, seed=2 * seed + 1))
        options["geometry"] = geometry
    images = [simulate.image(cloud, SHAPE, CENTRE, **faults) for cloud in clouds]
    if detector == "camera":
        images = [simulate.photograph(image) for image in images]
    with warnings.catch_warnings(action="ignore", category=vmijax.FitWarning):
        fit = (vmijax.align if geometry else vmijax.invert)(*images, **options)
        channels = [fit.channel(*window) for window in CHANNELS]
    return {
        "miss": [channel.cos2 - TRUTH for channel in channels],
        "error": [channel.cos2_err for channel in channels],
        "growth": [(1 - channel.budget["detector"]) ** -0.5 for channel in channels],
        "warnings": fit.warnings,
    }


def table_row(detector: str, results: dict) -> dict[str, str]:
    row, own = {"Detector": detector}, {t: r for t, r in results.items() if t[1] == detector}
    for call in dict.fromkeys(trial[2] for trial in own):
        pulls = [np.divide(r["miss"], r["error"]) for t, r in own.items() if t[2] == call]
        row[f"rms pull: {call}"] = f"{np.sqrt(np.mean(np.square(pulls))):.2f}"
    errors, growth = (np.array([r[key] for r in own.values()]) for key in ("error", "growth"))
    poor = sum(any("is poor" in doubt for doubt in r["warnings"]) for r in own.values())
    return row | {
        "Median error bar": f"{np.median(errors):.4f}",
        "Over counting alone": f"{growth.mean():.2f}",
        "Called poor": f"{poor} of {len(own)}",
    }


def halves(trial: tuple) -> dict:
    """beta_2 in the strong channels: from the whole image, and from each half."""
    image = vmijax.read(trial[0])
    with warnings.catch_warnings(action="ignore", category=vmijax.FitWarning):
        whole = vmijax.invert(image, axis="auto")
        channels = whole.channels()
        most = max(channel.counts for channel in channels)
        channels = [channel for channel in channels if channel.counts > most / 5]
        rows, columns = np.indices(image.shape) - np.reshape(whole.centre, (2, 1, 1))
        shared = {name: getattr(whole.basis, name) for name in ("r_max", "k_max", "l_max")}
        shared |= {"centre": whole.centre, "rim": whole.flaws.rim, "efficiency": "uniform"}
        shared |= {"axis": whole.axis}
        fits = [
            vmijax.invert(image, mask=sign * side > 0, **shared)
            for side, sign in itertools.product((columns, rows), (1, -1))
        ]
        betas = [[fit.channel(*channel.range).beta[2] for channel in channels] for fit in fits]
    return {
        "differences": (np.subtract(betas[::2], betas[1::2]) / 2).tolist(),
        "error": [channel.beta_err[2] for channel in channels],
        "share": [channel.budget["detector"] for channel in channels],
        "depth": whole.efficiency.depth if whole.efficiency else 0.0,
    }


def halves_row(name: str, results: list[dict]) -> dict[str, str]:
    differences, errors, shares = (
        np.concatenate([result[key] for result in results], axis=-1)
        for key in ("differences", "error", "share")
    )
    pulls = differences / errors
    left, top = np.sqrt(np.mean(pulls**2, axis=1))
    return {
        "Image": name,
        "Channels": str(len(errors)),
        "Unevenness": f"{results[0]['depth']:.0%}" if len(results) == 1 else "",
        "Median error bar": f"{np.median(errors):.3f}",
        "Left, right": f"{left:.2f}",
        "Top, bottom": f"{top:.2f}",
        "Both": f"{np.sqrt(np.mean(pulls**2)):.2f}",
        "Counting alone": f"{np.sqrt(np.mean(pulls**2 / (1 - shares))):.1f}",
    }


def main() -> None:
    parser = replicas.parser(__doc__, 16)
    parser.add_argument("--halves", nargs="+", metavar="FILE", help="of these experimental images")
    options = parser.parse_args()
    if options.halves:
        results = replicas.run_all(halves, [(name,) for name in options.halves], options)
        rows = [halves_row(Path(name).name, [result]) for (name,), result in results.items()]
        print("Half the difference in beta_2, rms, in error bars of the whole image\n")
        replicas.print_table([*rows, halves_row("All", [*results.values()])])
        return
    detectors, calls, count = DETECTORS, list(CALLS), 5e5
    if options.quick:
        detectors, calls, count, options.replicas = DETECTORS[3:4], calls[:1], 1e5, 2
    trials = list(itertools.product(range(options.replicas), detectors, calls, [count]))
    results = replicas.run_all(simulated, trials, options)
    print(
        f"{options.replicas} replicas of two channels a cell; a pull is a miss over its error bar\n"
    )
    replicas.print_table([table_row(detector, results) for detector in detectors])


if __name__ == "__main__":
    main()
