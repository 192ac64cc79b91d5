"""The cores that a call may use. Their number changes a result only by rounding.

BLAS is held to one thread for the length of a call. Its own threads spin while they wait, which
slows all but large matrices, and other processes even more.
"""

import collections
import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  # its BLAS must be loaded to be found
from threadpoolctl import ThreadpoolController

from vmijax._limits import available_memory

_A = TypeVar("_A")
_T = TypeVar("_T")
_MOST_THREADS = 8
"""Part of each task holds Python's lock, so more would only wait."""
LARGE = 1200
"""The side of a matrix whose factorisation lasts long beside the spinning."""
_MANY_TILES = 512
"""Of pixels. A pass over fewer is done before threads would have started."""
_NAME = "vmijax"
_lock = threading.Lock()
_callers: list[Any] = []
_controller = functools.cache(ThreadpoolController)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the process's, so the first caller sets it and the last one lifts it."""
    with _lock:
        _callers.append(_callers[0] if _callers else _controller().limit(limits=1, user_api="blas"))
        if len(_callers) == 1:
            _release_control()
    try:
        yield
    finally:
        with _lock:
            limit = _callers.pop()
            if not _callers:
                limit.restore_original_limits()
                _release_control()


def _release_control() -> None:
    """From threadpoolctl 3.8, a thread that sets a limit shuts out all others until it leaves a
    `with` block. The last caller, and the user's own limits, may be in another thread."""
    with _controller().limit():
        pass


@contextlib.contextmanager
def blas_threads_for(side: int) -> Iterator[None]:
    """Give BLAS its threads back for a large matrix, if the cores are idle."""
    with _lock:
        idle = side >= LARGE and bool(_callers) and _cores() > 1
        threads = _callers[0].get_original_num_threads()["blas"] if idle else None
    if not threads:
        yield
        return
    with _controller().limit(limits=min(threads, _cores()), user_api="blas"):
        yield


def thread_count(bytes_each: float) -> int:
    """One for each core that this process may use, as far as half the free memory goes."""
    return max(1, int(min(_cores(), available_memory() / 2 / bytes_each)))


def _cores() -> int:
    if threading.current_thread().name.startswith(_NAME):  # the cores are taken already
        return 1
    affinity = getattr(os, "sched_getaffinity", None)
    return min(len(affinity(0)) if affinity else os.cpu_count() or 1, _MOST_THREADS)


def in_threads(function: Callable[[_A], _T], tasks: Iterable[_A], threads: int) -> Iterator[_T]:
    """Like `map`. It takes only enough tasks to keep the threads busy, so that they stream."""
    if threads == 1:
        yield from map(function, tasks)
        return
    pending: collections.deque[Future[_T]] = collections.deque()
    pool = ThreadPoolExecutor(threads, _NAME)
    try:
        for task in tasks:
            pending.append(pool.submit(contextvars.copy_context().run, function, task))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def over_tiles(function: Callable[[slice], _T], count: int, step: int) -> list[_T]:
    """Of `step` tiles at a time, in order. The cores share those of a large image."""
    runs = [slice(start, start + step) for start in range(0, count, step)]
    threads = _cores() if count >= _MANY_TILES else 1
    shares = (
        runs[i * len(runs) // threads : (i + 1) * len(runs) // threads] for i in range(threads)
    )
    results = in_threads(lambda share: [*map(function, share)], shares, threads)
    return [each for share in results for each in share]
