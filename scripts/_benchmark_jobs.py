"""What the benchmark times. Each job imports what it needs, since it has a process to itself."""

import functools
import json
import os
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import _benchmark_scenes as scenes
import _peers
import numpy as np


def clock() -> float:
    if os.environ.get("VMIJAX_BENCHMARK_CLOCK") != "cpu":
        return time.perf_counter()
    return sum(os.times()[2:4]) + time.process_time()


def timed(function: Callable, *arguments, **keywords) -> tuple[float, object]:
    start = clock()
    result = function(*arguments, **keywords)
    return clock() - start, result


def megabytes(usage: resource.struct_rusage | None = None) -> float:
    """The peak resident memory of this process, or of the one whose `usage` is given."""
    usage = usage or resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def rms(values, truth) -> float:
    return float(np.sqrt(np.mean((np.asarray(values) - truth) ** 2)))


def _cos2(r: np.ndarray, moments: np.ndarray, side: int) -> list[float]:
    sums = [moments[(r >= low) & (r <= high)].sum(axis=0) for low, high in scenes.windows(side)]
    return [1 / 3 + 2 / 15 * total[1] / total[0] for total in sums]


def _svd_scan(frames, side: int, order: int, **options: str) -> list[np.ndarray]:
    """The whole disc, as rBasex fits it, with Gaussians 2 pixels apart; error bars included."""
    import vmijax

    basis = {"l_max": order, "r_max": side // 2, "k_max": side // 4}
    where = {"centre": scenes.centre(side), "channels": scenes.windows(side)}
    scan = vmijax.invert(frames, method="svd", **basis, **where, **options)
    return [c.cos2 for c in scan.channels()]


def svd_stack(folder: Path, order: int, count: int, truth: float) -> dict:
    pool = list(np.load(folder / "stack.npy"))
    side, found = len(pool[0]), {}
    found["cold"], cos2 = timed(_svd_scan, pool, side, order)
    found |= {"error": rms(cos2, truth), "memory": megabytes()}
    # Repeated noise can pass for wear, whose one-off cost would then be put down to the frames.
    scan = functools.partial(_svd_scan, side=side, order=order, efficiency="uniform")
    for kind, frames in (("uint16", pool), ("float64", [frame.astype(float) for frame in pool])):
        repeats = count // len(pool)
        few, _ = timed(scan, frames)
        with warnings.catch_warnings(action="ignore"):  # that the repeated noise fits poorly
            many, _ = timed(scan, frames * (repeats + 1))
        found[kind] = (many - few) / (repeats * len(pool))
    return found


def rbasex_stack(folder: Path, order: int, count: int, truth: float) -> dict:
    pool = list(np.load(folder / "stack.npy"))
    side, found = len(pool[0]), {}

    def invert(frame: np.ndarray) -> list[float]:
        return _cos2(*_peers.rbasex(frame, scenes.centre(side), side // 2, order), side)

    def transform(frames: list[np.ndarray]) -> None:
        """The transform alone, without the Legendre moments or the channels."""
        from abel.rbasex import rbasex_transform

        for frame in frames:
            rbasex_transform(frame, scenes.centre(side), side // 2, order, out=None)

    with warnings.catch_warnings(action="ignore"):  # of ill-conditioning at the centre
        found["cold"], cos2 = timed(list, map(invert, pool))
    found |= {"error": rms(cos2, truth), "memory": megabytes()}
    repeats = max(count // len(pool) // 8, 1)
    for kind, frames in (("uint16", pool), ("float64", [frame.astype(float) for frame in pool])):
        found[kind] = timed(transform, frames * repeats)[0] / (repeats * len(pool))
    return found


def _commands(folder: Path, *commands: list) -> tuple[float, list[bytes]]:
    """The time of these commands of vmijax, run at once with their cache in the folder."""
    environment = os.environ | {"VMIJAX_CACHE": str(folder / "cache")}
    options = {"cwd": folder, "env": environment, "capture_output": True}

    def run(command: list) -> bytes:
        finished = subprocess.run([sys.executable, "-m", "vmijax", *command], **options)
        if not finished.stdout:
            raise RuntimeError(finished.stderr.decode())
        return finished.stdout

    with ThreadPoolExecutor(len(commands)) as pool:
        start = clock()
        outputs = list(pool.map(run, commands))
        return clock() - start, outputs


def invert_process(folder: Path, path: Path) -> float:
    """The second run, when the cache is warm."""
    _commands(folder, ["invert", path])
    return _commands(folder, ["invert", path])[0]


def pyabel_process(folder: Path, path: Path) -> float:
    """The quicker of two runs, since the first may read PyAbel from the disk."""
    command = [sys.executable, _peers.__file__, path]
    return min(timed(subprocess.run, command, check=True, capture_output=True)[0] for _ in range(2))


def own_probe_process(folder: Path, path: Path) -> dict:
    seconds, _ = _commands(folder, ["align", path, "--probe", path, "--geometry", "parallel"])
    return {"seconds": seconds, "memory": megabytes(resource.getrusage(resource.RUSAGE_CHILDREN))}


def align_processes(folder: Path, side: int, geometry: str, truth: float, count: int) -> dict:
    command = ["align", "aligned.npy", "--probe", "probe.npy", "--geometry", geometry, "--json"]
    command += [f"--channel={low}:{high}" for low, high in scenes.windows(side)]
    seconds, outputs = _commands(folder, *[command] * count)
    (frame,) = json.loads(outputs[0])["frames"]
    return {
        "seconds": seconds,
        "error": rms([channel["cos2"] for channel in frame["channels"]], truth),
        "memory": megabytes(resource.getrusage(resource.RUSAGE_CHILDREN)),
    }


def pbasex_basis(folder: Path, radius: int, truth: float) -> dict:
    image = np.load(folder / "aligned.npy").astype(float)
    centres = np.arange(radius // 2) * 2.0 + 0.5
    seconds, basis = timed(_peers.pbasex_basis, radius, centres, 1.4, 4)
    cos2 = _cos2(*_peers.pbasex(image, scenes.centre(len(image)), basis), len(image))
    return {"seconds": seconds, "error": rms(cos2, truth), "memory": megabytes()}


def gradient_scan(folder: Path, geometry: str, truths: list[float], repeats: int) -> dict:
    frames, probe = list(np.load(folder / "aligned.npy")), np.load(folder / "probe.npy")

    def run(frames: list[np.ndarray]) -> list:
        import vmijax

        windows = scenes.windows(len(probe))
        return vmijax.align(frames, probe, geometry=geometry, channels=windows).channels()

    # The most aligned frame sets the basis, so alone it is fitted as it is in the scan.
    best = frames[int(np.argmax(truths))]
    cold, warm = (timed(run, [best])[0] for _ in range(2))
    if repeats > 1:
        run(frames[::10])  # whatever else a scan of several frames compiles
    whole, channels = timed(run, frames)
    found = {"cold": cold, "warm": warm, "whole": whole, "memory": megabytes()}
    if repeats > 1:
        run(frames * repeats)
    return found | {
        "further": (whole - warm) / (len(frames) - 1),
        "error": rms([channel.cos2 for channel in channels], truths),
        "error bar": rms([channel.cos2_err for channel in channels], 0),
        "flat": rms([channel.cos2_2d for channel in channels], truths),
        "longer memory": megabytes(),
    }


def rbasex_frame(folder: Path) -> float:
    """The transform alone, at order 4, with its basis in memory."""
    from abel.rbasex import rbasex_transform

    frames = np.load(folder / "aligned.npy").astype(float)
    side = frames.shape[1]

    def transform() -> None:
        for frame in frames:
            rbasex_transform(frame, scenes.centre(side), side // 2, 4, out=None)

    with warnings.catch_warnings(action="ignore"):  # of ill-conditioning at the centre
        return min(timed(transform)[0] for _ in range(3)) / len(frames)


def render_and_project(folder: Path, side: int) -> dict:
    """`project` is timed on a sample of the pixels, since its cost is the same for each."""
    import jax

    import vmijax

    basis = vmijax.Basis(r_max=side / 2, k_max=side // 4, l_max=8, sigma=1.5)
    profile = np.exp(-0.5 * ((basis.radii - 0.3 * side) / 5) ** 2)
    coefficients = np.outer(profile, [1.0, 1.5, 0.8, 0.3, 0.1])
    detection, centre = vmijax.Detection([1.0, 0.0, 0.8], omega=90.0), (side / 2 - 0.3,) * 2
    pixels = np.random.default_rng(0).choice(side**2, side**2 // 64, replace=False)
    rows, columns = np.divmod(pixels, side)
    y, z = columns - centre[1], centre[0] - rows
    functions = {
        "render": (lambda c: vmijax.render(c, basis, (side, side), centre, detection), 10),
        "project": (lambda c: vmijax.project(c, basis, y, z, detection), 2),
    }
    found, images = {}, {}
    with jax.enable_x64(True):
        for name, (function, runs) in functions.items():
            call = jax.jit(function)
            images[name] = np.asarray(call(coefficients))
            times = [timed(lambda f=call: np.asarray(f(coefficients)))[0] for _ in range(runs)]
            found[name] = min(times) * side**2 / images[name].size
    difference = np.abs(images["render"].flat[pixels] - images["project"]).max()
    return found | {"difference": difference / images["render"].max()}


def stack_on_disk(folder: Path) -> dict:
    import vmijax

    frames = vmijax.read(folder / "stack.npy")
    _svd_scan(frames[:2], frames.shape[1], 4)
    return {"seconds": timed(_svd_scan, frames, frames.shape[1], 4)[0], "memory": megabytes()}


def hits_on_disk(folder: Path, side: int) -> dict:
    import vmijax

    def run() -> None:
        hits = vmijax.read(folder / "hits.npy", hits=True, delay_column=2)
        vmijax.invert(hits, method="svd", l_max=4, channels=scenes.windows(side)).channels()

    return {"seconds": timed(run)[0], "memory": megabytes()}


def narrow_rings(folder: Path, radii: list[float]) -> dict:
    import vmijax

    image = np.load(folder / "narrow.npy")
    seconds, fit = timed(vmijax.invert, image, l_max=4)
    inner, outer = np.reshape(radii, (-1, 2)).T
    peaks, between = fit.parameters.speed(radii), fit.parameters.speed((inner + outer) / 2)
    widths = [2.355 * fit.channel(radius - 3, radius + 3).width for radius in radii]
    return {
        "seconds": seconds,
        "valley": float(np.max(between / peaks.reshape(-1, 2).min(axis=1))),
        "width": float(np.max(widths)),
        "memory": megabytes(),
    }


def replicas_by_solve(folder: Path, count: int) -> dict:
    """The seconds for so many replicas of one image: by `solve`, compiling too, and by fits."""
    import jax

    import vmijax
    from vmijax import simulate

    jax.config.update("jax_enable_x64", True)
    rings = [simulate.Ring(r, 2.5, axes=simulate.aligned(0.6)) for r in (25, 45)]
    images = np.array(
        [
            simulate.image(simulate.ions(rings, 1e5, seed=seed), (128, 128), (63.3, 64.6))
            for seed in range(count)
        ],
        dtype=float,
    )
    fit = vmijax.invert(images[0])
    fit.channel(35, 55)
    solve = jax.vmap(lambda image: fit.solve(image).channel(35, 55).cos2)
    return {
        "solve": timed(lambda: solve(images).block_until_ready())[0],
        "fits": timed(lambda: [vmijax.invert(image).channel(35, 55) for image in images])[0],
    }
