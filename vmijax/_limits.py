"""Stated limits, checked before anything large is allocated."""

import contextlib
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import psutil

from vmijax._errors import InputError

MAX_SIDE = 8192
MAX_ORDER = 100
MAX_HITS = 2_000_000_000
MAX_FRAMES = 1_000_000
MAX_DELAYS = 20_000

_ALWAYS_THERE = 2**24  # bytes that are not worth asking the system for, frame after frame
_PROC, _CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")
# By controller (none in version 2): the files of limit and usage, and the reclaimable file cache.
_CGROUP_NAMES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def _number_after(words: str, path: Path) -> float:
    """NaN where the system has no such file, or says "max"."""
    try:
        found = re.search(rf"^{words}\s*(-?\d+)", path.read_text(errors="replace"), re.M)
    except OSError:
        return math.nan
    return float(found[1]) if found else math.nan


def _left_in_control_groups() -> Iterator[float]:
    """A batch queue limits the job's own group or one above it, and a container the root."""
    own: dict[str, str] = {}
    with contextlib.suppress(OSError, ValueError):
        for line in (_PROC / "self/cgroup").read_text().splitlines():
            _, controllers, place = line.split(":", 2)
            own |= dict.fromkeys(controllers.split(","), place.lstrip("/"))
    for controller, (limit, usage, cache) in _CGROUP_NAMES.items():
        group = Path(own.get(controller, ""))
        for folder in (_CGROUPS / controller / each for each in (group, *group.parents)):
            reclaimable = _number_after(cache, folder / "memory.stat")
            left = _number_after("", folder / limit) - _number_after("", folder / usage)
            yield left if math.isnan(reclaimable) else left + reclaimable


def _left_under_ulimit() -> Iterator[float]:
    process = psutil.Process()
    used = process.memory_info()
    for resource, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
        if (limit := process.rlimit(resource)[0]) != psutil.RLIM_INFINITY:
            yield limit - taken


def available_memory() -> float:
    """Bytes that this process can still take."""
    machine = psutil.virtual_memory()
    # macOS compresses other programs' memory on demand, so far more can be had than is idle.
    bounds = [machine.total if psutil.MACOS else machine.available]
    if psutil.LINUX:
        bounds += [*_left_in_control_groups(), *_left_under_ulimit()]
    return max(0.0, min(bound for bound in bounds if not math.isnan(bound)))


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse `what`, a noun phrase, if it needs more memory than is available."""
    if n_bytes < _ALWAYS_THERE:
        return
    available = available_memory()
    if n_bytes > available:
        raise InputError(
            f"{what} needs about {n_bytes / 1e9:.3g} GB of memory, but only "
            f"{available / 1e9:.3g} GB is available. {remedy}"
        )


def check_frame_shape(shape: Sequence[int], name: str) -> None:
    """Refuse a frame that is not two-dimensional, is empty or is past the size limit."""
    if len(shape) != 2 or min(shape) < 1:
        raise InputError(
            f"{name}: an image has rows and columns, but this has shape {tuple(shape)}. "
            "Give a two-dimensional array of intensities."
        )
    if max(shape) > MAX_SIDE:
        raise InputError(
            f"{name}: {shape[0]} x {shape[1]} pixels is past the limit of {MAX_SIDE} a side. "
            "Crop or bin the image."
        )
