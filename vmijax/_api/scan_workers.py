"""Apply a function to a scan's frames, a few at a time and in order: here, or on a Dask cluster."""

import collections
import contextlib
import itertools
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from vmijax import _version
from vmijax._api.scan_input import Images
from vmijax._errors import InputError
from vmijax._scan.survey import Item

_T = TypeVar("_T")
_CONNECT_SECONDS = 10
_TIMEOUT_SECONDS = 30  # more than a worker takes to start again
_TRIES = 2  # one death may be chance
_MOST_LOST = 3  # and a tenth of the frames so far; beyond that the fault is the cluster's
_MORE_MEMORY = "Give the workers more memory, or bin the images; their logs tell the cause."


@contextlib.contextmanager
def connected(client: Any) -> Iterator[Any]:
    """A client as it is, or one of our own for a scheduler's address."""
    if not isinstance(client, str):
        if client is not None and not (hasattr(client, "submit") and hasattr(client, "nthreads")):
            raise InputError(
                f"client is a {type(client).__name__}. Give a dask.distributed.Client, or its "
                "scheduler's address."
            )
        yield client
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A cluster needs Dask. Run pip install 'dask[distributed]'.") from None
    try:
        own = Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {client} ({error}). Start one with `dask scheduler`, "
            "and give the address that it prints."
        ) from None
    with own:
        yield own


def in_batches(
    function: Callable[[Sequence[Item]], _T], images: Images, size: int, client: Any
) -> Iterator[_T]:
    """The batches are the same either way, so a cluster gives the serial result."""
    if client is not None:
        yield from _on_cluster(function, images, size, client)
        return
    items = iter(images)
    while batch := list(itertools.islice(items, size)):
        yield function(batch)


class _WorkerDied(Exception):
    """A task's worker died."""


def _on_cluster(
    function: Callable[[Sequence[Item]], _T], images: Images, size: int, client: Any
) -> Iterator[_T]:
    if not client.nthreads() and not images.lost:
        warnings.warn("The cluster has no workers yet; the scan waits for one.", stacklevel=2)
    done = 0
    while done < len(images):
        try:
            for result in _streamed(function, images[done:], size, client, bool(images.lost)):
                done += size
                yield result
        except _WorkerDied:
            yield _frame_by_frame(function, images[done : done + size], client)
            done += size


def _streamed(
    function: Callable[[Sequence[Item]], _T],
    images: Images,
    size: int,
    client: Any,
    after_deaths: bool,
) -> Iterator[_T]:
    """`after_deaths`: frames may have killed the workers, which then may never come back."""
    from distributed import Event

    def submit(task: Callable[..., Any], *arguments: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return client.submit(task, *arguments, pure=False)

    def take() -> _T:
        result = _result(pending[0][0], client, after_deaths)
        Event(pending.popleft()[1], client).clear()
        return result

    _require_our_version(client)
    # The result of a task, unlike scattered data, is made again when its worker dies.
    shared = submit(_identity, function)
    pending: collections.deque[tuple[Any, str]] = collections.deque()
    try:
        for start in range(0, len(images), size):
            batch, token = images[start : start + size], f"vmijax-{uuid.uuid4().hex}"
            pending.append((submit(_apply, shared, batch, _version.__version__, token), token))
            # Enough to keep every worker busy, and no more, so that the frames stream.
            while len(pending) > 2 * sum(client.nthreads().values()) + 1:
                yield take()
        while pending:
            yield take()
    finally:
        client.cancel([shared, *(future for future, _ in pending)])
        for _, token in pending:
            Event(token, client).clear()


def _frame_by_frame(function: Callable[[Sequence[Item]], _T], batch: Images, client: Any) -> _T:
    """A batch whose worker died, with the frames marked that kill workers on their own."""

    def attempt(part: Images) -> list[_T]:
        for _ in range(_TRIES):
            with contextlib.suppress(_WorkerDied):
                return list(_streamed(function, part, len(part), client, after_deaths=True))
        return []

    for index in range(len(batch)):
        results = attempt(batch[index : index + 1])
        if results and len(batch) == 1:
            return results[0]
        if not results:
            batch.lost[batch.start + index] = f"Every worker that took it died. {_MORE_MEMORY}"
            if len(batch.lost) > _MOST_LOST + (batch.start + index) // 10:
                raise InputError(f"Frame after frame kills its workers. {_MORE_MEMORY}")
    if not (results := attempt(batch)):
        raise InputError(f"{len(batch)} frames at once kill a worker. {_MORE_MEMORY}")
    return results[0]


def _result(future: Any, client: Any, after_deaths: bool) -> Any:
    from distributed import KilledWorker

    empty_waits = 0  # waits in a row that ended with no worker
    while True:
        try:
            return future.result(timeout=_TIMEOUT_SECONDS)
        except (KilledWorker, _WorkerDied):
            raise _WorkerDied from None
        except Exception as error:
            if future.status == "error" or not isinstance(error, TimeoutError):
                _require_our_version(client)  # one that joined since may not even read its task
                raise
        empty_waits = 0 if client.nthreads() else empty_waits + 1
        if empty_waits == 2 and after_deaths:
            raise InputError(f"The cluster's workers died, and none came back. {_MORE_MEMORY}")
        if empty_waits == 2:
            warnings.warn("The cluster has no workers; the scan waits for one.", stacklevel=2)


def _require_our_version(client: Any) -> None:
    def version() -> str:  # a local function travels whole, so any worker can run it
        try:
            return __import__("vmijax._version")._version.__version__
        except ImportError:
            return ""

    for worker, found in client.run(version, on_error="ignore").items():
        _compare(found, _version.__version__, f"The worker at {worker}")


def _compare(theirs: str, ours: str, worker: str) -> None:
    if theirs != ours:
        raise InputError(
            f"{worker} has {f'vmijax {theirs}' if theirs else 'no vmijax'}, but this is vmijax "
            f"{ours}. Install the same version on every worker."
        )


def _identity(value: _T) -> _T:
    return value


def _apply(
    function: Callable[[Sequence[Item]], _T], images: Images, version: str, token: str
) -> _T:
    from distributed import Event

    _compare(_version.__version__, version, "A worker")
    # Dask would hand a deadly batch to one worker after another, and blame its neighbours too.
    if (begun := Event(token)).is_set():
        raise _WorkerDied
    begun.set()
    return function(list(images))
