"""Several geometries and non-axial recoil, over simulated experiments of a million ions an image.

The scene is the standard one at half the size. Prints a Markdown table.
"""

import time
import warnings
from dataclasses import replace

import _replicas as replicas
import _standard_scene as scene
import numpy as np
from _replicas import each

import vmijax
from vmijax import simulate

SHAPE, CENTRE, CHANNELS = (200, 212), (98.3, 107.6), [(38, 62), (62, 88)]
BOTH = ("parallel", "perpendicular")
ROWS = {  # the alignment, the geometries, whether there is a probe image, the recoil and its option
    "no probe image, weak": ("weak", BOTH, False, (0, 0), None),
    "no probe image, strong": ("strong", BOTH, False, (0, 0), None),
    "given, parallel": ("weak", BOTH[:1], True, (20, 5), "given"),
    "given, perpendicular": ("strong", BOTH[1:], True, (17, 8), "given"),
    "fitted, weak": ("weak", BOTH, True, (17, 8), "auto"),
    "fitted, strong": ("strong", BOTH, True, (20, 5), "auto"),
    "fitted, axial": ("weak", BOTH, True, (0, 0), "auto"),
    "ignored": ("weak", BOTH, True, (17, 8), None),
}


def run(trial: tuple) -> dict:
    _, name, count = trial
    alignment, geometries, probed, angles, option = ROWS[name]
    rings = [
        replace(ring, radius=ring.radius / 2, width=ring.width / 2, recoil=angle)
        for ring, angle in zip(scene.rings(scene.ALIGNMENTS[alignment]), angles, strict=True)
    ]

    def image(sample: list[simulate.Ring], geometry: str | None) -> np.ndarray:
        seed = replicas.seed_of(*trial, geometry)
        ions = simulate.ions(sample, count, geometry=geometry, seed=seed)
        return simulate.image(ions, SHAPE, CENTRE)

    images = {geometry: image(rings, geometry) for geometry in geometries}
    probe = image(simulate.probe_only(rings), None) if probed else None
    recoil = dict(zip(CHANNELS, angles, strict=True)) if option == "given" else option
    with warnings.catch_warnings(action="ignore", category=vmijax.FitWarning):
        start = time.process_time()
        fit = vmijax.align(images, probe, recoil=recoil)
        channels = [fit.channel(*window) for window in CHANNELS]
    names = ("cos2", "cos2_err", "recoil", "recoil_err")
    found = {name: [getattr(channel, name) for channel in channels] for name in names}
    return found | {"warnings": fit.warnings, "seconds": time.process_time() - start}


def table_row(name: str, results: list[dict]) -> dict[str, str]:
    alignment, _, _, angles, option = ROWS[name]
    row = {"Case": name, "Recoil": each(angles, "g")}
    quantities = [("cos2", "", scene.ALIGNMENTS[alignment], 1000, ".1f")]
    quantities += [("recoil", " of recoil", angles, 1, ".2f")] * (option == "auto")
    for key, label, truth, unit, form in quantities:
        values, errors = (np.array([r[key + end] for r in results]) for end in ("", "_err"))
        miss = values - truth
        row[f"Worst miss{label}"] = each(unit * np.abs(miss).max(axis=0), form)
        row[f"Error bar{label}"] = each(unit * errors.mean(axis=0), form)
        row[f"rms pull{label}"] = each(np.sqrt(np.mean((miss / errors) ** 2, axis=0)), ".2f")
        row.setdefault("Fits warned", str(sum(bool(result["warnings"]) for result in results)))
    return row


def main() -> None:
    parser = replicas.parser(__doc__, 16)
    options = parser.parse_args()
    names, count = list(ROWS), 1e6
    if options.quick:
        names, count, options.replicas = names[2:3], 1e5, 2
    trials = [(replica, name, count) for replica in range(options.replicas) for name in names]
    results = replicas.run_all(run, trials, options)
    print(f"{options.replicas} replicas a row; <cos^2 theta> in thousandths, recoil in degrees\n")
    replicas.print_table(
        [table_row(name, [r for t, r in results.items() if t[1] == name]) for name in names]
    )


if __name__ == "__main__":
    main()
