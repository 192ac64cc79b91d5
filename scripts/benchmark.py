"""Time vmijax beside PyAbel's rBasex and pbasex, on the same simulated ions, in a table.

Every job has a fresh process, so that cold times and peak memory are its own. Only ratios within
one run mean anything, and only on an otherwise idle machine. The peers come with vmijax[peers].
"""

import argparse
import functools
import multiprocessing
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

import _benchmark_jobs as jobs
import _benchmark_scenes as scenes
import numpy as np

HEADINGS = ("Case", "Measure", "vmijax", "Beside", "Ratio", "Target")
Row = tuple[str, ...]


@dataclass(frozen=True)
class Bench:
    folder: Path
    quick: bool

    def run(self, job: Callable, *arguments):
        if self.quick:
            return job(self.folder, *arguments)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(job, self.folder, *arguments).result()

    def size(self, full: int, quick: int) -> int:
        return quick if self.quick else full


def seconds(value: float) -> str:
    return f"{value:.3g} s" if value >= 0.1 else f"{1e3 * value:.3g} ms"


def times(ratio: float, target: str = "", met: bool = True) -> tuple[str, str]:
    return f"{ratio:.2g}" if ratio < 10 else f"{ratio:.0f}", target + ", **missed**" * (not met)


def errors_and_memory(ours: dict, peer: dict, name: str) -> Iterator[Row]:
    yield "rms error of cos2", f"{ours['error']:.4f}", f"{name} {peer['error']:.4f}", "", ""
    yield "peak memory", f"{ours['memory']:.0f} MB", f"{name} {peer['memory']:.0f} MB", "", ""


def stack(bench: Bench, side: int, order: int, count: int) -> Iterator[Row]:
    targeted = (side, order) == (513, 4)
    side, count = bench.size(side, 129), bench.size(count, 640)
    truth = bench.run(scenes.stack, side, order, bench.size(scenes.POOL, 8))
    ours, peer = (bench.run(j, order, count, truth) for j in (jobs.svd_stack, jobs.rbasex_stack))
    yield (f"SVD stack, {side}², order {order}",)
    for measure, key in (
        ("each further frame, uint16", "uint16"),
        ("each further frame, float64", "float64"),
        ("first frames, cold, with import", "cold"),
    ):
        ratio = peer[key] / ours[key]
        target = ("at least 1.5", ratio >= 1.5) if targeted and key != "cold" else ()
        yield measure, seconds(ours[key]), f"rBasex {seconds(peer[key])}", *times(ratio, *target)
    yield from errors_and_memory(ours, peer, "rBasex")


def align(bench: Bench) -> Iterator[Row]:
    side, geometry, truth = bench.size(513, 97), "parallel", 0.58
    bench.run(scenes.alignment, side, [truth], 1e6, geometry)
    peer = bench.run(jobs.pbasex_basis, side // 2, truth)
    yield (f"Whole `vmijax align`, {side}², 1e6 ions",)
    for cache, least in (("empty", 6), ("warm", 20))[: bench.size(2, 1)]:
        ours = bench.run(jobs.align_process, side, geometry, truth)
        ratio = peer["seconds"] / ours["seconds"]
        verdict = times(
            ratio, f"{'at least' if cache == 'empty' else 'aim'} {least}", ratio >= least
        )
        beside = f"pbasex's basis {seconds(peer['seconds'])}"
        yield f"{cache} cache", seconds(ours["seconds"]), beside, *verdict
    yield from errors_and_memory(ours, peer, "pbasex (no probe)")


def gradient(bench: Bench) -> Iterator[Row]:
    side, count, geometry = bench.size(513, 97), bench.size(60, 6), "perpendicular"
    t = np.linspace(-3, 3, count)
    truths = (0.36 + np.exp(-(t**2)) * (0.17 + 0.37 * np.sin(2.5 * t))).tolist()
    bench.run(scenes.alignment, side, truths, 3e4, geometry)
    found = bench.run(jobs.gradient_scan, geometry, truths)
    yield (f"Gradient scan, {side}², {count} frames of 30,000 ions",)
    for state in ("cold", "warm"):
        share = found["further"] / found[state]
        verdict = times(share, *(("under 0.1", share < 0.1) if state == "cold" else ()))
        beside = f"the first, {state}, {seconds(found[state])}"
        yield "each further frame", seconds(found["further"]), beside, *verdict
    beside = f"its error bars {found['error bar']:.4f}; the 2D value {found['flat']:.2f}"
    _, verdict = times(0, "under 0.01", found["error"] < 0.01)
    yield "rms error of cos2", f"{found['error']:.4f}", beside, "", verdict
    yield "peak memory", f"{found['memory']:.0f} MB", "", "", ""


def tenfold(small: dict, large: dict, memory_target: bool = False) -> Iterator[Row]:
    ratio = large["seconds"] / small["seconds"]
    verdict = times(ratio, "about 10 at most", ratio < 11)
    yield "time", seconds(large["seconds"]), f"a tenth: {seconds(small['seconds'])}", *verdict
    ratio = large["memory"] / small["memory"]
    verdict = times(ratio, *(("1.5 at most", ratio <= 1.5) if memory_target else ()))
    yield "peak memory", f"{large['memory']:.0f} MB", f"a tenth: {small['memory']:.0f} MB", *verdict


def on_disk(bench: Bench, side: int, count: int) -> dict:
    bench.run(scenes.stack, side, 4, count)
    return bench.run(jobs.stack_on_disk)


def frames(bench: Bench) -> Iterator[Row]:
    side, count = bench.size(257, 129), bench.size(2000, 80)
    yield (f"SVD stack from disk, {side}², {count:,} frames",)
    yield from tenfold(*(on_disk(bench, side, n) for n in (count // 10, count)), True)


def pixels(bench: Bench) -> Iterator[Row]:
    sides, count = (129, 409) if bench.quick else (325, 1025), bench.size(200, 8)
    yield (f"SVD stack from disk, {sides[1]}², {count} frames",)
    yield from tenfold(*(on_disk(bench, side, count) for side in sides))


def hits(bench: Bench) -> Iterator[Row]:
    side, count, found = bench.size(513, 65), bench.size(10_000_000, 200_000), []
    for total in (count // 10, count):
        bench.run(scenes.hits, side, total)
        found.append(bench.run(jobs.hits_on_disk, side))
    yield (f"SVD scan of {count:,} hits at 10 delays, cold",)
    yield from tenfold(*found)


def large(bench: Bench) -> Iterator[Row]:
    side = bench.size(2048, 128)
    found = bench.run(jobs.narrow_rings, bench.run(scenes.narrow_rings, side))
    yield (f"One {side}² image, order 4, rings 2 pixels wide",)
    yield "time, cold", seconds(found["seconds"]), "", "", ""
    _, verdict = times(0, "under 4 GB", found["memory"] < 4000)
    yield "peak memory", f"{found['memory']:.0f} MB", "", "", verdict
    yield "widest ring found", f"{found['width']:.2f} pixels", "the truth 2.00", "", ""
    _, verdict = times(0, "resolved", found["valley"] < 0.5)
    yield (
        "valley between rings 6 pixels apart",
        f"{found['valley']:.0%} of the peak",
        "",
        "",
        verdict,
    )


CASES = {
    "stack": functools.partial(stack, side=513, order=4, count=4000),
    "stack-1025": functools.partial(stack, side=1025, order=4, count=1000),
    "stack-order-20": functools.partial(stack, side=513, order=20, count=2000),
    "align": align,
    "gradient": gradient,
    "frames": frames,
    "pixels": pixels,
    "hits": hits,
    "large": large,
}
QUICK_CASES = ("stack", "align", "gradient", "frames", "large")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--case", action="append", choices=CASES, help="run only this; may be repeated"
    )
    parser.add_argument(
        "--quick",
        action="store_true",
        help="check that the script works, on tiny cases in one process; its figures mean little",
    )
    parser.add_argument(
        "--clock", choices=("wall", "cpu"), default="wall", help="cpu suits a busy machine"
    )
    arguments = parser.parse_args()
    os.environ["VMIJAX_BENCHMARK_CLOCK"] = arguments.clock
    try:
        versions = [f"{n} {metadata.version(n)}" for n in ("vmijax", "jax", "PyAbel", "pbasex")]
    except metadata.PackageNotFoundError as error:
        sys.exit(f"{error.name} is not installed. Install the peers: pip install '.[peers]'.")
    print(f"{', '.join(versions)}; {os.cpu_count()} cores; {arguments.clock} time.\n")
    print("| " + " | ".join(HEADINGS) + " |\n" + "|---" * len(HEADINGS) + "|")
    for name in arguments.case or (QUICK_CASES if arguments.quick else CASES):
        with tempfile.TemporaryDirectory() as folder:
            (title,), *rows = CASES[name](Bench(Path(folder), arguments.quick))
        for index, row in enumerate(rows):
            cells = ["" if index else title, *row[:-1], "" if arguments.quick else row[-1]]
            print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
