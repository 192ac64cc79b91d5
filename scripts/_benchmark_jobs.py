"""What the benchmark times. Each job imports what it needs, since it has a process to itself."""

import json
import os
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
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


def _svd_scan(frames, side: int, order: int) -> list[np.ndarray]:
    """The whole disc, as rBasex fits it, with Gaussians 2 pixels apart; error bars included."""
    import vmijax

    basis = {"l_max": order, "r_max": side // 2, "k_max": side // 4}
    where = {"centre": scenes.centre(side), "channels": scenes.windows(side)}
    return [c.cos2 for c in vmijax.invert(frames, method="svd", **basis, **where).channels()]


def svd_stack(folder: Path, order: int, count: int, truth: float) -> dict:
    pool = list(np.load(folder / "stack.npy"))
    side, found = len(pool[0]), {}
    found["cold"], cos2 = timed(_svd_scan, pool, side, order)
    found |= {"error": rms(cos2, truth), "memory": megabytes()}
    for kind, frames in (("uint16", pool), ("float64", [frame.astype(float) for frame in pool])):
        repeats = count // len(pool)
        few, _ = timed(_svd_scan, frames, side, order)
        many, _ = timed(_svd_scan, frames * (repeats + 1), side, order)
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


def align_process(folder: Path, side: int, geometry: str, truth: float) -> dict:
    """The whole command, with its compilation cache in the folder."""
    command = [sys.executable, "-m", "vmijax", "align", "aligned.npy", "--probe", "probe.npy"]
    command += ["--geometry", geometry, "--json"]
    command += [f"--channel={low}:{high}" for low, high in scenes.windows(side)]
    environment = os.environ | {"VMIJAX_CACHE": str(folder / "cache")}
    options = {"cwd": folder, "env": environment, "stdout": subprocess.PIPE, "check": True}
    seconds, finished = timed(subprocess.run, command, **options)
    (frame,) = json.loads(finished.stdout)["frames"]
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


def gradient_scan(folder: Path, geometry: str, truths: list[float]) -> dict:
    import vmijax

    frames, probe = vmijax.read(folder / "aligned.npy"), np.load(folder / "probe.npy")

    def run(frames) -> list:
        windows = scenes.windows(len(probe))
        return vmijax.align(frames, probe, geometry=geometry, channels=windows).channels()

    # The most aligned frame sets the basis, so alone it is fitted as it is in the scan.
    best = int(np.argmax(truths))
    cold, _ = timed(run, frames[best : best + 1])
    warm, _ = timed(run, frames[best : best + 1])
    whole, channels = timed(run, frames)
    return {
        "cold": cold,
        "warm": warm,
        "further": (whole - warm) / (len(frames) - 1),
        "error": rms([channel.cos2 for channel in channels], truths),
        "error bar": rms([channel.cos2_err for channel in channels], 0),
        "flat": rms([channel.cos2_2d for channel in channels], truths),
        "memory": megabytes(),
    }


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
