"""Use every core across frames. Each task stands alone, so the results ignore the thread count."""

import collections
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from vmijax._limits import available_memory

_A = TypeVar("_A")
_T = TypeVar("_T")
_MOST_THREADS = 8
"""Part of each task holds Python's lock, so more would only wait."""


def thread_count(bytes_each: float) -> int:
    """One for each core that this process may use, as far as half the free memory goes."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    return max(1, int(min(cores, _MOST_THREADS, available_memory() / 2 / bytes_each)))


def in_threads(function: Callable[[_A], _T], tasks: Iterable[_A], threads: int) -> Iterator[_T]:
    """Like `map`. It takes only enough tasks to keep the threads busy, so that they stream."""
    if threads == 1:
        yield from map(function, tasks)
        return
    pending: collections.deque[Future[_T]] = collections.deque()
    pool = ThreadPoolExecutor(threads, "vmijax")
    try:
        for task in tasks:
            pending.append(pool.submit(function, task))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
