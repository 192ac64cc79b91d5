"""Bias, scatter and coverage of <cos^2 theta> with default options, over simulated experiments.

Prints a Markdown table for each set of scenes. Beside narrow rings stand the paper's recipe, the
probe ignored and the 2D value, which are given the true centre and a basis that suits the scene.
Beside broad channels stands the fit in two steps. With --alternatives, the defaults stand beside
other choices of positivity and regulariser instead.
"""

import functools
import itertools
import warnings

import _broad_scenes as broad
import _replicas as replicas
import _standard_scene as scene
import numpy as np
from _replicas import each

import vmijax
from vmijax import polar

CRAMER_RAO = {
    ("parallel", "weak"): (0.0024, 0.0032),
    ("parallel", "strong"): (0.0007, 0.0009),
    ("perpendicular", "weak"): (0.0020, 0.0023),
    ("perpendicular", "strong"): (0.0005, 0.0006),
    ("circular", "weak"): (0.0021, 0.0030),
    ("circular", "strong"): (0.0006, 0.0007),
}
"""The least error of each channel at 1e5 ions an image, were the rings' shapes known."""
OPTIONS = {
    "default": {},
    "no bound": {"positivity": "none"},
    "smoothness": {"regulariser": "smoothness"},
    "no regulariser": {"regulariser": None},
    "neither": {"regulariser": None, "positivity": "none"},
}
CONTESTED = [
    ("weak", "perpendicular", 1e4),
    ("strong", "parallel", 1e5),
    ("broad", "perpendicular", 1e6),
    ("frame-filling", "parallel", 1e4),
]
"""The rows on which the options are compared."""
TABLES = {
    "narrow": [(a, g, count) for g, a in CRAMER_RAO for count in (1e4, 1e5, 1e6)],
    "broad": list(itertools.product(broad.LINES, scene.ANGLES, (1e3, 1e4, 1e5, 1e6, 1e7))),
}


def measured(fit: vmijax.Fit, windows: list) -> dict:
    channels = [fit.channel(*window) for window in windows]
    return {
        "cos2": [channel.cos2 for channel in channels],
        "error": [channel.cos2_err for channel in channels],
        "2D value": [channel.cos2_2d for channel in channels],
        "warnings": [*fit.warnings, *(w for channel in channels for w in channel.warnings)],
    }


def polar_fits(images: list, geometry: str, l_max: int) -> dict:
    sample_basis, probe_basis = (vmijax.Basis(192, 48, order, 3.0) for order in (l_max, 4))
    aligned, probe = (polar.rebin(i, scene.CENTRE, r_max=192, shape=(96, 256)) for i in images)
    inverted = polar.invert(probe, probe_basis, method="landweber", positivity="projected")
    detection = inverted.detection(*scene.ANGLES[geometry])
    fits = {
        "Paper's recipe": polar.invert(aligned, sample_basis, detection=detection),
        "Probe ignored": polar.invert(aligned, sample_basis),
    }
    return {name: [fit.cos2(*window) for window in scene.CHANNELS] for name, fit in fits.items()}


def run(trial: tuple) -> dict:
    """The default, alone or with its rivals, or one of the other `OPTIONS`."""
    replica, name, geometry, count, analysis = trial
    seed = replicas.seed_of(replica, geometry, name, count)
    if name in broad.LINES:
        images, windows = broad.images(name, geometry, count, seed), broad.CHANNELS[name]
    else:
        images, windows = (
            scene.images(geometry, scene.ALIGNMENTS[name], count, seed),
            scene.CHANNELS,
        )
    warnings.simplefilter("ignore", vmijax.FitWarning)  # they are counted
    omega, alpha = scene.ANGLES[geometry]
    fit = vmijax.align(*images, omega=omega, alpha=alpha, **OPTIONS.get(analysis, {}))
    result = measured(fit, windows)
    if analysis in OPTIONS:
        return result
    if name in broad.LINES:
        return result | {"Two steps": measured(fit.again(joint=False), windows)["cos2"]}
    return result | polar_fits(images, geometry, 10 if name == "weak" else 18)


@functools.cache
def truth_of(name: str, geometry: str) -> list[float] | float:
    return broad.truth(name, geometry) if name in broad.LINES else scene.ALIGNMENTS[name]


def table_row(name: str, geometry: str, count: float, results: list[dict]) -> dict[str, str]:
    def column(key: str) -> np.ndarray:
        return np.array([result[key] for result in results])

    def rms(key: str) -> np.ndarray:
        return np.sqrt(np.nanmean((column(key) - truth) ** 2, axis=0))

    truth = truth_of(name, geometry)
    miss, error = column("cos2") - truth, column("error")
    row = {
        "Scene": f"{geometry}, {name}",
        "Ions": f"1e{np.log10(count):.0f}",
        "Bias / error bar": each(np.nanmean(miss, axis=0) / np.nanmean(error, axis=0), "+.2f"),
        "Coverage, %": each(100 * np.mean(np.abs(miss) < error, axis=0), ".0f"),
        "Fits warned": str(sum(bool(result["warnings"]) for result in results)),
        "rms": each(1000 * rms("cos2"), ".3g"),
    }
    if (geometry, name) in CRAMER_RAO:
        bound = np.array(CRAMER_RAO[geometry, name]) * np.sqrt(1e5 / count)
        row["rms / bound"] = each(rms("cos2") / bound, ".2f")
    if "Two steps" in results[0]:
        row["rms / two steps"] = each(rms("cos2") / rms("Two steps"), ".2f")
        row["Widest bar / narrowest"] = each(np.nanmax(error, 0) / np.nanmin(error, 0), ".2f")
    if "Probe ignored" in results[0]:
        rivals = ("Paper's recipe", "Probe ignored", "2D value")
        row |= {rival: each(1000 * rms(rival), ".3g") for rival in rivals}
    return row


def main() -> None:
    parser = replicas.parser(__doc__, 40)
    parser.add_argument("--table", action="append", choices=TABLES, help="only this; repeatable")
    parser.add_argument("--alternatives", action="store_true", help="compare options, on four rows")
    parser.add_argument("--alone", action="store_true", help="the default without its rivals")
    options = parser.parse_args()
    tables = [TABLES[name] for name in options.table or TABLES]
    analyses = ["default" if options.alone else "with rivals"]
    if options.alternatives:
        tables, analyses = [CONTESTED], list(OPTIONS)
    if options.quick:
        tables, options.replicas = [rows[:1] for rows in tables], 2
    product = itertools.product(range(options.replicas), itertools.chain(*tables), analyses)
    results = replicas.run_all(run, [(n, *row, analysis) for n, row, analysis in product], options)

    print(f"{options.replicas} replicas a row; inner channel, outer channel; rms in thousandths")
    for rows in tables:
        print()
        replicas.print_table(
            [
                ({"Options": analysis} if options.alternatives else {})
                | table_row(*row, [r for t, r in results.items() if t[1:] == (*row, analysis)])
                for row, analysis in itertools.product(rows, analyses)
            ]
        )
        own = [(t, r) for t, r in results.items() if t[1:4] in rows and t[4] == analyses[0]]
        pulls = np.array([np.subtract(r["cos2"], truth_of(*t[1:3])) / r["error"] for t, r in own])
        pulls = pulls[np.isfinite(pulls)]
        print(
            f"\nMisses over error bars, in all rows: mean {pulls.mean():+.2f}, rms "
            f"{np.sqrt(np.mean(pulls**2)):.2f}, worst {np.abs(pulls).max():.1f}; "
            f"{np.mean(np.abs(pulls) < 1):.0%} of {len(pulls)} are covered."
        )


if __name__ == "__main__":
    main()
