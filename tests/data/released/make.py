"""How the files in this folder were made, from simulated ions, by vmijax at commit 16b9e9e.

They stand for what users have on their disks, so they must never be made again by later code.
"""

import json
import sys
from pathlib import Path

import numpy as np

import vmijax
from vmijax import regularisers, simulate

FOLDER = Path(__file__).resolve().parent
sys.path.insert(0, str(FOLDER.parents[1]))
from test_released_files import numbers  # noqa: E402

SHAPE, CENTRE = (56, 60), (27.4, 30.2)
BASIS = {"r_max": 26, "k_max": 12, "l_max": 4}
PROBING = {"probe_l_max": 2, **BASIS}


def ions(cos2, seed, cos1=0.0, probed=True, count=3e4, **geometry):
    probe = simulate.linear_probe(0.4, 2) if probed else None
    axes = simulate.aligned(cos2, cos1)
    rings = [simulate.Ring(9, 2.2, 0.3, None, probe), simulate.Ring(18, 2.2, 0.7, axes, probe)]
    return simulate.ions(rings, count, seed=seed, **geometry)


def image(velocities, background=0.0, **detector):
    stray = np.random.default_rng(len(velocities)).poisson(background, SHAPE)
    return simulate.image(velocities, SHAPE, CENTRE, **detector) + stray


def results():
    energy = vmijax.Calibration(0.005, "eV")
    askew = image(ions(0.5, 1, probed=False), 2.0, axis=6.0, ellipse=(1.04, 30.0))
    found = {"axis": "auto", "ellipse": "auto", "background": "auto"}
    yield "detector", vmijax.invert(askew, calibration=energy, **found, **BASIS)

    rows, columns = np.indices(SHAPE)
    maps = {"gain": 0.75 + columns / 128, "background": 3 + rows / 16, "variance": 4.0 + rows}
    analogue = image(ions(0.5, 2, 0.15, probed=False)) * maps["gain"] + maps["background"]
    choices = {"positivity": "projected", "regulariser": 0.1 * regularisers.ridge(), "odd": True}
    masked = {"mask": (rows < 14) & (columns < 22), "inner_radius": 2}
    yield "maps", vmijax.invert(analogue, centre=CENTRE, **maps, **masked, **choices, **BASIS)

    landed = simulate.hits(ions(0.5, 3, probed=False), (100.3, -40.6))
    yield "hits", vmijax.invert(vmijax.Hits(*landed.T), **BASIS)

    isotropic, oblique = image(ions(1 / 3, 4)), {"omega": 60.0, "alpha": 25.0}
    joint = vmijax.align(image(ions(0.5, 5, **oblique)), isotropic, **oblique, **PROBING)
    yield "joint", joint
    yield "probe", joint.probe

    crossed = {"geometry": "perpendicular"}
    aligned = image(ions(0.5, 6, **crossed))
    yield "two-step", vmijax.align(aligned, isotropic, joint=False, **crossed, **PROBING)
    yield "svd", vmijax.align(aligned, isotropic, method="svd", **crossed, **PROBING)
    yield "saved-probe", vmijax.align(aligned, joint.probe, **crossed, **BASIS)

    frames = [image(ions(cos2, 7 + n, **crossed), 0.5) for n, cos2 in enumerate((0.36, 0.5))]
    frames.insert(1, np.zeros(SHAPE))
    series = {"delays": [-1, 0, 2.5], "channels": [(13.5, 24)], "calibration": energy}
    yield "scan", vmijax.align(frames, isotropic, **series, **crossed, **PROBING)
    plain = [image(ions(cos2, 9 + n, probed=False)) for n, cos2 in enumerate((0.36, 0.43, 0.5))]
    yield "scan-svd", vmijax.invert(np.stack(plain), method="svd", **BASIS)


def rounded(value):
    """Nine digits, so that the file stays short."""
    if isinstance(value, list):
        return [rounded(item) for item in value]
    return float(f"{value:.9g}") if isinstance(value, float) else value


for name, result in results():
    path = FOLDER / f"{name}.h5"
    result.save(path)
    lines = [
        f"{json.dumps(key)}: {json.dumps(rounded(np.asarray(value).tolist()))}"
        for key, value in numbers(vmijax.load(path)).items()
    ]
    path.with_suffix(".json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
