"""How the files in this folder were made, from simulated ions, by vmijax at commit b2e3c2a.

They stand for what users have on their disks, so they must never be made again by later code.
"""

import json
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import vmijax
from vmijax import simulate

FOLDER = Path(__file__).resolve().parent
sys.path.insert(0, str(FOLDER.parents[1]))
from test_released_files import numbers_2  # noqa: E402

SHAPE, CENTRE = (56, 60), (27.4, 30.2)
BASIS = {"r_max": 26, "k_max": 12, "l_max": 4}
PROBING = {"probe_l_max": 2, **BASIS}
WEAR = simulate.worn(SHAPE, 0.08, 8.0)


def image(cos2, seed, geometry=None, count=3e4, recoil=0.0, shape=SHAPE, centre=CENTRE, **detector):
    probe, axes = geometry and simulate.linear_probe(0.4, 2), simulate.aligned(cos2)
    rings = [
        simulate.Ring(9, 2.2, 0.3, None, probe, recoil),
        simulate.Ring(18, 2.2, 0.7, axes, probe, recoil),
    ]
    ions = simulate.ions(rings, count, geometry=geometry, seed=seed)
    return simulate.image(ions, shape, centre, **detector)


def two_shells(p, r, cos_theta):
    shells = p["height"] * jnp.exp(-0.5 * ((r - p["radius"]) / 2.2) ** 2) / r**2
    return shells[0] + shells[1] * jnp.exp(p["kappa"] * cos_theta**2)


def results():
    rng, energy = np.random.default_rng(0), vmijax.Calibration(0.005, "eV")
    fit = vmijax.invert(image(0.5, 1), calibration=energy, **BASIS)
    yield "fit", fit
    yield "lines", fit.lines([9, 18])

    dome = 30 - 15 * np.sum((np.indices((84, 84)) - 42) ** 2, axis=0) / 60**2
    wide = image(0.5, 2, count=1e5, shape=(84, 84), centre=(41.3, 42.6))
    yield "dome", vmijax.invert(wide + rng.poisson(dome), **BASIS)

    photograph = simulate.photograph(image(0.5, 3, count=1e5), spot=1.0, brightness=20.0)
    photograph[3] += 900
    clipped = np.minimum(photograph, np.quantile(photograph, 0.985).round())
    yield "camera", vmijax.invert(clipped, rim=(27, 30, 30), spot=2, **BASIS)

    def experiment(**options):
        names = ("parallel", "perpendicular")
        images = {name: image(0.55, 4 + n, name, **options) for n, name in enumerate(names)}
        return images, image(1 / 3, 6, "parallel", **options)

    images, isotropic = experiment()
    yield "geometries", vmijax.align(images, isotropic, **PROBING)
    yield "no-probe", vmijax.align(images, **PROBING)
    recoiled = vmijax.align(*experiment(recoil=12.0, count=3e5), recoil="auto", **PROBING)
    yield "recoil", recoiled
    yield "probe", recoiled.probe

    crossed = {"geometry": "perpendicular", **PROBING}
    flawed = {"count": 3e5, "efficiency": WEAR, "distortion": {3: (0.02, 20.0)}}
    images, isotropic = experiment(**flawed)
    worn = vmijax.align(images["perpendicular"], isotropic, distortion="auto", **crossed)
    yield "worn", worn
    start = {"height": [1e3, 1e3], "radius": [9.0, 18.0], "kappa": 1.0}
    yield "refit", worn.refit(two_shells, start)

    isotropic = image(1 / 3, 7, "parallel", 3e5, efficiency=WEAR)
    frames = [
        image(cos2, 8 + n, "perpendicular", 1e5, efficiency=WEAR) + rng.poisson(2.0, SHAPE)
        for n, cos2 in enumerate((0.36, 0.5))
    ]
    frames.insert(1, np.zeros(SHAPE))
    series = {"delays": [-1, 0, 2.5], "channels": [(13.5, 24)], "background": "auto", **crossed}
    yield "scan", vmijax.align(frames, isotropic, recoil=5.0, calibration=energy, **series)
    yield "scan-svd", vmijax.align(frames, isotropic, method="svd", **series)
    yield "scan-bounded", vmijax.align(frames, isotropic, positivity="projected", **series)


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
        for key, value in numbers_2(vmijax.load(path)).items()
    ]
    path.with_suffix(".json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
