"""Stated limits, checked before anything large is allocated."""

import contextlib
import math
import os
from collections.abc import Sequence
from pathlib import Path

from vmijax._errors import InputError

MAX_SIDE = 8192
MAX_ORDER = 100
MAX_HITS = 2_000_000_000
MAX_FRAMES = 1_000_000
MAX_DELAYS = 20_000

# Limit, usage and the name of the reclaimable file cache, for control groups v2 and v1.
_CGROUPS = (
    ("/sys/fs/cgroup", "memory.max", "memory.current", "inactive_file"),
    (
        "/sys/fs/cgroup/memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_inactive_file",
    ),
)


def _number_after(word: str, path: Path) -> int:
    words = path.read_text().split()
    return int(words[words.index(word) + 1])


def available_memory() -> float:
    """Bytes that this process can still take; infinite where the system does not say."""
    bounds = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        bounds.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, ValueError):
        bounds.append(1024 * _number_after("MemAvailable:", Path("/proc/meminfo")))
    for folder, limit, usage, cache in _CGROUPS:
        with contextlib.suppress(OSError, ValueError):
            free = int(Path(folder, limit).read_text()) - int(Path(folder, usage).read_text())
            bounds.append(free + _number_after(cache, Path(folder, "memory.stat")))
    return min(bound for bound in bounds if bound > 0)


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse `what`, a noun phrase, if it needs more memory than is available."""
    if n_bytes < 2**24:  # not worth asking the system, frame after frame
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
