"""Delay scans of OCS (2 K, kick 4) with no probe image, and the rotor that is fitted to them.

A scan has 40 frames of 10,000 ions, or 200 faint ones of 300. Prints a Markdown table.
"""

import time
import warnings

import _replicas as replicas
import numpy as np
from _replicas import each

import vmijax
from vmijax import rotor, simulate

SHAPE, CENTRE = (116, 120), (57.3, 60.6)
DELAYS = np.r_[-5:-1:5j, 1:8:7j, 35:47:14j, 76:88:14j]
TRUTH = {"temperature": 2.0, "kick": 4.0, "zero": 0.0}
LINES = {24: (0.35, 2), 42: (0.25, 4)}  # by radius, the probe's floor and power
ROWS = {  # the geometry, what tells the probe, and the sample
    "perpendicular, D known": ("perpendicular", "known", "lines"),
    "perpendicular": ("perpendicular", "frames", "lines"),
    "parallel, isotropic": ("parallel", "isotropic", "lines"),
    "perpendicular, sloping": ("perpendicular", "frames", "sloping"),
    "parallel, isotropic, faint": ("parallel", "isotropic", "faint"),
}


def model(p: dict, delays: np.ndarray, l_max: int = 16) -> dict:
    pulse = {"kick": p["kick"], "duration": 0.3, "j_max": 44, "l_max": l_max}
    return {"beta": rotor.beta(delays - p["zero"], b=6.0815, temperature=p["temperature"], **pulse)}


def rings(sample: str, beta: np.ndarray, slopes: np.ndarray) -> list[simulate.Ring]:
    def axes(cosine: np.ndarray) -> np.ndarray:
        return np.maximum(np.polynomial.legendre.legval(cosine, beta), 0.0)

    if sample != "sloping":
        return [
            simulate.Ring(radius, 2.5, axes=axes, probe=simulate.linear_probe(*probe))
            for radius, probe in LINES.items()
        ]
    return [
        simulate.Ring(
            33,
            6.5,
            axes=lambda c, s: 1 + (axes(c) - 1) * np.clip(0.7 + slopes[0] * s, 0, 1),
            probe=lambda c, s: np.exp(np.maximum(1.2 + slopes[1] * s, 0) * (c**2 - 1)),
        )
    ]


def exact_probe() -> vmijax.Detection:
    basis, cosine = vmijax.Basis(r_max=60, k_max=60, l_max=0, sigma=0.6), np.linspace(-1, 1, 9)
    curves = [simulate.linear_probe(*probe)(cosine) for probe in LINES.values()]
    beta = np.polynomial.legendre.legfit(cosine, np.transpose(curves), 4).T.round(12)
    return vmijax.Detection((beta / beta[:, :1])[1 * (basis.radii > 33)], basis=basis)


def run(trial: tuple) -> dict:
    replica, name = trial
    geometry, told, sample = ROWS[name]
    delays, count = (DELAYS.repeat(5), 300) if sample == "faint" else (DELAYS, 10_000)
    windows = [(10.0, 55.0)] if sample == "sloping" else [(15.0, 33.0), (33.0, 51.0)]
    rng = np.random.default_rng(replicas.seed_of(replica, geometry, sample))
    slopes, beta = rng.uniform(-1, 1, 2) * (0.1, 0.3), model(TRUTH, delays, 30)["beta"]
    by_order = np.transpose([beta.get(l, 0 * delays) for l in range(31)])
    samples = [rings(sample, row, slopes) for row in by_order]
    drawn = (
        simulate.ions(s, count, geometry=geometry, seed=int(rng.integers(2**31))) for s in samples
    )
    frames = [simulate.image(ions, SHAPE, CENTRE) for ions in drawn]
    options = {"known": {"probe": exact_probe()}, "isotropic": {"isotropic": (-5, -1)}}.get(
        told, {}
    )
    with warnings.catch_warnings(action="ignore", category=vmijax.FitWarning):
        scan = vmijax.align(frames, geometry=geometry, delays=delays, channels=windows, **options)
        traces = scan.channels()
        result = {
            "miss": [[*(t.cos2 - [simulate.moment(s, *t.range) for s in samples])] for t in traces],
            "error": [[*trace.cos2_err] for trace in traces],
            "warnings": scan.warnings,
        }
        if sample == "sloping" or told == "known":
            return result
        off, begun = rng.choice([-0.5, 0.5], 3), time.process_time()
        start = {"temperature": 2 * (1 + off[0]), "kick": 4 * (1 + off[1]), "zero": off[2]}
        fits = [scan.refit(model, start, channel=window) for window in windows]
    return result | {
        "value miss": [[fit.values[name] - TRUTH[name] for name in TRUTH] for fit in fits],
        "value error": [[*fit.values_err.values()] for fit in fits],
        "misfit": [fit.misfit for fit in fits],
        "rejected": [not fit.describes_data for fit in fits],
        "seconds": (time.process_time() - begun) / len(fits),
    }


def rms(values: np.ndarray, axis: tuple[int, ...]) -> np.ndarray:
    return np.sqrt(np.nanmean(values**2, axis=axis))


def trace_row(name: str, results: list[dict]) -> dict[str, str]:
    miss, error = (np.array([result[key] for result in results]) for key in ("miss", "error"))
    warned, by_scan = np.array([bool(r["warnings"]) for r in results]), rms(miss / error, (1, 2))
    return {
        "Scans": f"{name} ({len(results)})",
        "rms miss": each(1000 * rms(miss, (0, 2)), ".1f"),
        "Mean miss": each(1000 * np.nanmean(miss, (0, 2)), ".1f"),
        "rms pull": each(rms(miss / error, (0, 2)), ".2f"),
        "Worst scan's": f"{by_scan.max():.2f}",
        "Warned": str(warned.sum()),
        "Worst unwarned": f"{by_scan[~warned].max(initial=0):.2f}",
    }


def rotor_row(name: str, results: list[dict]) -> dict[str, str]:
    miss, error, misfit, rejected, seconds = (
        np.array([result[key] for result in results])
        for key in ("value miss", "value error", "misfit", "rejected", "seconds")
    )
    return {
        "Fits": f"{name} ({misfit.size})",
        "rms miss": each(rms(miss, (0, 1)), ".3f"),
        "Mean miss": each(miss.mean(axis=(0, 1)), ".3f"),
        "rms pull": each(rms(miss / error, (0, 1)), ".2f"),
        "Misfit": f"{misfit.mean():.2f}",
        "Rejected": str(rejected.sum()),
        "Most seconds": f"{seconds.max():.0f}",
    }


def main() -> None:
    options, names = replicas.parser(__doc__, 20).parse_args(), list(ROWS)
    if options.quick:
        names, options.replicas = names[2:3], 1
    fewer = {"lines": 1, "sloping": 2, "faint": 4}  # these take longer
    counts = {name: options.replicas // fewer[ROWS[name][2]] for name in names}
    trials = [(i, name) for i in range(options.replicas) for name in names if i < counts[name]]
    results = replicas.run_all(run, trials, options)
    rows = {name: [r for t, r in results.items() if t[1] == name] for name in names if counts[name]}
    print("<cos^2 theta> of each channel, in thousandths\n")
    replicas.print_table([trace_row(*row) for row in rows.items()])
    print("\nThe temperature in K, the kick, and the zero in ps, from a start 50% and 0.5 ps off\n")
    replicas.print_table([rotor_row(*row) for row in rows.items() if "misfit" in row[1][0]])


if __name__ == "__main__":
    main()
