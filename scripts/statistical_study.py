"""Bias, scatter and coverage of <cos^2 theta> with default options, over simulated experiments.

Beside them stand the paper's recipe, the probe ignored, and the 2D value. Those three are given
the true centre and a basis that suits the scene. With --alternatives, the defaults stand beside
other choices of positivity and regulariser instead. Prints a Markdown table.
"""

import argparse
import itertools
import json
import multiprocessing
import os
import warnings
import zlib
from pathlib import Path
from typing import NamedTuple

import _standard_scene as scene
import numpy as np
from tqdm import tqdm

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
    "projected": {"positivity": "projected"},
    "smoothness": {"regulariser": "smoothness"},
    "no regulariser": {"regulariser": None},
    "no regulariser, projected": {"regulariser": None, "positivity": "projected"},
}
CONTESTED = [("perpendicular", "weak", 1e4), ("parallel", "strong", 1e5)]
"""The rows on which the options are compared."""


class Trial(NamedTuple):
    seed: int
    geometry: str
    alignment: str
    count: float
    analysis: str


def gradient_fit(trial: Trial, aligned: np.ndarray, probe: np.ndarray) -> dict:
    with warnings.catch_warnings(action="ignore", category=vmijax.FitWarning):
        fit = vmijax.align(aligned, probe, geometry=trial.geometry, **OPTIONS[trial.analysis])
        channels = [fit.channel(*window) for window in scene.CHANNELS]
    return {
        "cos2": [channel.cos2 for channel in channels],
        "error": [channel.cos2_err for channel in channels],
        "flat": [channel.cos2_2d for channel in channels],
        "warnings": [*fit.warnings, *(w for channel in channels for w in channel.warnings)],
    }


def polar_fits(trial: Trial, aligned: np.ndarray, probe: np.ndarray) -> dict:
    l_max = 10 if trial.alignment == "weak" else 18
    sample_basis, probe_basis = (vmijax.Basis(192, 48, order, 3.0) for order in (l_max, 4))
    aligned, probe = (
        polar.rebin(image, scene.CENTRE, r_max=192, shape=(96, 256)) for image in (aligned, probe)
    )
    inverted = polar.invert(probe, probe_basis, method="landweber", positivity="projected")
    detection = inverted.detection(*scene.ANGLES[trial.geometry])
    fits = {
        "recipe": polar.invert(aligned, sample_basis, detection=detection),
        "ignored": polar.invert(aligned, sample_basis),
    }
    return {name: [fit.cos2(*window) for window in scene.CHANNELS] for name, fit in fits.items()}


def run(trial: Trial) -> tuple[Trial, dict]:
    seed = zlib.crc32(repr(trial[:-1]).encode())
    images = scene.images(trial.geometry, scene.ALIGNMENTS[trial.alignment], trial.count, seed)
    return trial, (polar_fits if trial.analysis == "polar" else gradient_fit)(trial, *images)


def run_all(trials: list[Trial], jobs: int, record: Path | None) -> dict[Trial, dict]:
    lines = record.read_text().splitlines() if record and record.exists() else []
    results = {Trial(*trial): result for trial, result in map(json.loads, lines)}
    missing = [trial for trial in trials if trial not in results]
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the workers
    with multiprocessing.get_context("spawn").Pool(jobs) as pool:
        for trial, result in tqdm(pool.imap(run, missing), total=len(missing), disable=None):
            results[trial] = result
            if record:
                with record.open("a") as file:
                    print(json.dumps([trial, result]), file=file)
        pool.close()
        pool.join()
    return {trial: results[trial] for trial in trials}


def table_row(geometry: str, alignment: str, count: float, results: list[dict]) -> dict[str, str]:
    def column(name: str) -> np.ndarray:
        return np.array([result[name] for result in results if name in result])

    def rms(name: str) -> np.ndarray:
        return np.sqrt(np.nanmean((column(name) - truth) ** 2, axis=0))

    def both(values: np.ndarray, form: str) -> str:
        return ", ".join(format(value, form) for value in values)

    truth, error = scene.ALIGNMENTS[alignment], column("error")
    miss = column("cos2") - truth
    bound = np.array(CRAMER_RAO[geometry, alignment]) * np.sqrt(1e5 / count)
    row = {
        "Scene": f"{geometry}, {alignment}",
        "Ions": f"1e{np.log10(count):.0f}",
        "Bias / error bar": both(miss.mean(axis=0) / error.mean(axis=0), "+.2f"),
        "Coverage, %": both(100 * np.mean(np.abs(miss) < error, axis=0), ".0f"),
        "Fits warned": str(sum(bool(result.get("warnings")) for result in results)),
        "rms / bound": both(rms("cos2") / bound, ".2f"),
        "rms": both(1000 * rms("cos2"), ".3g"),
    }
    if len(column("recipe")):
        rivals = {"Paper's recipe": "recipe", "Probe ignored": "ignored", "2D value": "flat"}
        row |= {heading: both(1000 * rms(name), ".3g") for heading, name in rivals.items()}
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicas", type=int, default=100, help="for each row (100)")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes (one a core)")
    parser.add_argument("--record", type=Path, help="keep each result here, and resume from it")
    parser.add_argument("--alternatives", action="store_true", help="compare options, on two rows")
    parser.add_argument("--quick", action="store_true", help="two replicas of one row")
    options = parser.parse_args()
    rows = [(*case, count) for case in CRAMER_RAO for count in (1e4, 1e5, 1e6)]
    analyses = ["default", "polar"]
    if options.alternatives:
        rows, analyses = CONTESTED, list(OPTIONS)
    if options.quick:
        rows, options.replicas, options.jobs = rows[:1], 2, 1
    product = itertools.product(analyses, range(options.replicas), rows)
    trials = [Trial(seed, *row, analysis) for analysis, seed, row in product]
    results = run_all(trials, options.jobs, options.record)

    def line(row: tuple, *names: str) -> dict[str, str]:
        chosen = [r for t, r in results.items() if t[1:4] == row and t.analysis in names]
        return table_row(*row, chosen)

    if options.alternatives:
        table = [{"Options": name} | line(row, name) for row in rows for name in analyses]
    else:
        table = [line(row, *analyses) for row in rows]
    print(f"{options.replicas} replicas a row; inner channel, outer channel; rms in thousandths\n")
    lines = [list(table[0]), ["---"] * len(table[0]), *(row.values() for row in table)]
    print("\n".join(f"| {' | '.join(cells)} |" for cells in lines))


if __name__ == "__main__":
    main()
