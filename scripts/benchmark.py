"""Time vmijax beside PyAbel's rBasex and pbasex, in a table.

Every job has a fresh process, so that cold times and peak memory are its own, and none is told how
many threads to use. Only ratios within one run mean anything, and only on an otherwise idle
machine. The peers come with vmijax[peers].
"""

import argparse
import functools
import multiprocessing
import os
import statistics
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

HEADINGS = ("Case", "Measure", "vmijax", "Beside", "Ratio")
XENON = "Xenon_ATI_VMI_800_nm_649x519.tif"
REAL_IMAGES = ("O2-ANU1024.txt.bz2", XENON, "im_example.asc")
THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")
Row = tuple[str, ...]


@dataclass(frozen=True)
class Bench:
    folder: Path
    quick: bool
    images: Path | None

    def run(self, job: Callable, *arguments):
        if self.quick:
            return job(self.folder, *arguments)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(job, self.folder, *arguments).result()

    def size(self, full: int, quick: int) -> int:
        return quick if self.quick else full

    def found(self, *names: str) -> list[Path]:
        """Those of the experimental images that are at hand."""
        paths = [self.images.resolve() / name for name in names] if self.images else []
        if not (paths := [path for path in paths if path.exists()]):
            print(f"Skipped: --images holds none of {', '.join(names)}.", file=sys.stderr)
        return paths


def seconds(value: float) -> str:
    return f"{value:.3g} s" if value >= 0.1 else f"{1e3 * value:.3g} ms"


def figure(ratio: float) -> str:
    return f"{ratio:.2g}" if ratio < 10 else f"{ratio:,.0f}"


def as_long(ratio: float) -> str:
    return f"{figure(ratio)} times as long" if ratio >= 1 else f"{figure(1 / ratio)} times as fast"


def timing(measure: str, ours: float, name: str, theirs: float) -> Row:
    return measure, seconds(ours), f"{name} {seconds(theirs)}", as_long(ours / theirs)


def memory(ours: dict, name: str = "", theirs: dict | None = None) -> Row:
    beside = f"{name} {theirs['memory']:.0f} MB" if theirs else ""
    return "peak memory", f"{ours['memory']:.0f} MB", beside, ""


def errors_and_memory(ours: dict, peer: dict, name: str) -> Iterator[Row]:
    yield "rms error of cos2", f"{ours['error']:.4f}", f"{name} {peer['error']:.4f}", ""
    yield memory(ours, name, peer)


def real(bench: Bench) -> Iterator[Row]:
    if not (paths := bench.found(*REAL_IMAGES)):
        return
    yield ("Whole `vmijax invert`, experimental images, warm cache",)
    ratios = []
    for path in paths:
        ours, peer = (bench.run(job, path) for job in (jobs.invert_process, jobs.pyabel_process))
        ratios.append(ours / peer)
        yield timing(path.name, ours, "PyAbel", peer)
    yield "geometric mean", "", "", as_long(statistics.geometric_mean(ratios))


def xenon(bench: Bench) -> Iterator[Row]:
    for path in bench.found(XENON):
        found = bench.run(jobs.own_probe_process, path)
        yield ("Whole `vmijax align`, the xenon image as its own probe",)
        yield timing("time", found["seconds"], "PyAbel", bench.run(jobs.pyabel_process, path))
        yield memory(found)


def align(bench: Bench) -> Iterator[Row]:
    side, geometry, truth = bench.size(513, 97), "parallel", 0.58
    bench.run(scenes.alignment, side, [truth], 1e6, geometry)
    peer = bench.run(jobs.pbasex_basis, side // 2, truth)
    yield (f"Whole `vmijax align`, {side}², 1e6 ions",)
    for cache in ("empty", "warm")[: bench.size(2, 1)]:
        ours = bench.run(jobs.align_processes, side, geometry, truth, 1)
        yield timing(f"{cache} cache", ours["seconds"], "pbasex's basis", peer["seconds"])
    yield from errors_and_memory(ours, peer, "pbasex (no probe)")


def pair(bench: Bench) -> Iterator[Row]:
    side, geometry, truth = bench.size(513, 97), "parallel", 0.58
    bench.run(scenes.alignment, side, [truth], 1e6, geometry)
    _, one, two = (bench.run(jobs.align_processes, side, geometry, truth, n) for n in (1, 1, 2))
    yield (f"Two `vmijax align` processes at once, {side}²",)
    yield timing("time, warm cache", two["seconds"], "one", one["seconds"])


def replicas(bench: Bench) -> Iterator[Row]:
    found = bench.run(jobs.replicas_by_solve, count := bench.size(200, 2))
    yield (f"{count} replicas by `vmap` of `fit.solve`, 128²",)
    yield timing("time, with compiling", found["solve"], "default fits", found["fits"])


def revival(count: int) -> list[float]:
    t = np.linspace(-3, 3, count)
    return (0.36 + np.exp(-(t**2)) * (0.17 + 0.37 * np.sin(2.5 * t))).tolist()


def gradient(bench: Bench) -> Iterator[Row]:
    side, count, geometry = bench.size(513, 97), bench.size(60, 3), "perpendicular"
    truths = revival(count)
    bench.run(scenes.alignment, side, truths, 3e4, geometry)
    found = bench.run(jobs.gradient_scan, geometry, truths, bench.size(5, 1))
    yield (f"Default `align` scan, {side}², 30,000 ions a frame",)
    yield timing("each further frame", found["further"], "rBasex", bench.run(jobs.rbasex_frame))
    yield timing(f"{count} frames", found["whole"], "one", found["warm"])
    yield "one frame, cold, with import", seconds(found["cold"]), "", ""
    beside = f"its error bars {found['error bar']:.4f}; the 2D value {found['flat']:.2f}"
    yield "rms error of cos2", f"{found['error']:.4f}", beside, ""
    yield memory(found, "with five times the frames,", {"memory": found["longer memory"]})


def stack(bench: Bench, side: int, order: int, count: int) -> Iterator[Row]:
    side, count = bench.size(side, 129), bench.size(count, 400)
    truth = bench.run(scenes.stack, side, order, bench.size(scenes.POOL, 8))
    ours, peer = (bench.run(j, order, count, truth) for j in (jobs.svd_stack, jobs.rbasex_stack))
    yield (f"SVD stack, {side}², order {order}",)
    for measure, key in (
        ("each further frame, uint16", "uint16"),
        ("each further frame, float64", "float64"),
        ("first frames, cold, with import", "cold"),
    ):
        yield timing(measure, ours[key], "rBasex", peer[key])
    yield from errors_and_memory(ours, peer, "rBasex")


def render(bench: Bench) -> Iterator[Row]:
    side = bench.size(512, 64)
    found = bench.run(jobs.render_and_project, side)
    yield (f"`vmijax.render`, {side}², order 8, probed",)
    yield timing("a frame, compiled", found["render"], "`project`", found["project"])
    yield "largest difference", f"{found['difference']:.0e} of the peak", "", ""


def tenfold(small: dict, large: dict) -> Iterator[Row]:
    yield timing("time", large["seconds"], "a tenth", small["seconds"])
    yield memory(large, "a tenth", small)


def on_disk(bench: Bench, side: int, count: int) -> dict:
    bench.run(scenes.stack, side, 4, count)
    return bench.run(jobs.stack_on_disk)


def frames(bench: Bench) -> Iterator[Row]:
    side, count = bench.size(257, 129), bench.size(2000, 80)
    yield (f"SVD stack from disk, {side}², {count:,} frames",)
    yield from tenfold(*(on_disk(bench, side, n) for n in (count // 10, count)))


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
    yield "time, cold", seconds(found["seconds"]), "", ""
    yield memory(found)
    yield "widest ring found", f"{found['width']:.2f} pixels", "the truth 2.00", ""
    yield "valley between rings 6 pixels apart", f"{found['valley']:.0%} of the peak", "", ""


CASES = {
    "real": real,
    "gradient": gradient,
    "align": align,
    "xenon": xenon,
    "pair": pair,
    "large": large,
    "render": render,
    "stack": functools.partial(stack, side=513, order=4, count=4000),
    "stack-1025": functools.partial(stack, side=1025, order=4, count=640),
    "stack-order-20": functools.partial(stack, side=513, order=20, count=1280),
    "frames": frames,
    "pixels": pixels,
    "hits": hits,
    "replicas": replicas,
}
QUICK_CASES = ("gradient", "align", "render", "stack")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--case", action="append", choices=CASES, help="run only this; may be repeated"
    )
    parser.add_argument(
        "--images",
        type=Path,
        metavar="FOLDER",
        help=f"where {', '.join(REAL_IMAGES)} are; the cases that need them are otherwise skipped",
    )
    parser.add_argument(
        "--quick",
        action="store_true",
        help="check that the script works, on tiny cases in one process; its figures mean little",
    )
    parser.add_argument(
        "--clock",
        choices=("wall", "cpu"),
        default="wall",
        help="cpu suits a busy machine, but shows no gain from further cores",
    )
    arguments = parser.parse_args()
    os.environ["VMIJAX_BENCHMARK_CLOCK"] = arguments.clock
    if arguments.clock == "wall" and not arguments.quick:
        for name in (*THREAD_VARIABLES, "JAX_COMPILATION_CACHE_DIR"):
            os.environ.pop(name, None)
    try:
        versions = [f"{n} {metadata.version(n)}" for n in ("vmijax", "jax", "PyAbel", "pbasex")]
    except metadata.PackageNotFoundError as error:
        sys.exit(f"{error.name} is not installed. Install the peers: pip install '.[peers]'.")
    print(f"{', '.join(versions)}; {os.cpu_count()} cores; {arguments.clock} time.\n")
    print("| " + " | ".join(HEADINGS) + " |\n" + "|---" * len(HEADINGS) + "|")
    for name in arguments.case or (QUICK_CASES if arguments.quick else CASES):
        with tempfile.TemporaryDirectory() as folder:
            bench = Bench(Path(folder), arguments.quick, arguments.images)
            rows = list(CASES[name](bench))
        for index, row in enumerate(rows[1:]):
            print("| " + " | ".join(["" if index else rows[0][0], *row]) + " |", flush=True)


if __name__ == "__main__":
    main()
