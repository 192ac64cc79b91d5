"""Apply a function to a scan's frames, a few at a time and in order: here, or on a Dask cluster."""

import collections
import contextlib
import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from vmijax._api.scan_input import Images
from vmijax._errors import InputError
from vmijax._scan.survey import Item

_T = TypeVar("_T")
_CONNECT_SECONDS = 10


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


def _on_cluster(
    function: Callable[[Sequence[Item]], _T], images: Images, size: int, client: Any
) -> Iterator[_T]:
    def submit(task: Callable[..., Any], *arguments: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return client.submit(task, *arguments, pure=False)

    if not client.nthreads():
        warnings.warn("The cluster has no workers yet; the scan waits for one.", stacklevel=2)
    # The result of a task, unlike scattered data, is made again when its worker dies.
    shared = submit(_identity, function)
    pending: collections.deque[Any] = collections.deque()
    try:
        for start in range(0, len(images), size):
            pending.append(submit(_apply, shared, images[start : start + size]))
            # Enough to keep every worker busy, and no more, so that the frames stream.
            while len(pending) > 2 * sum(client.nthreads().values()) + 1:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        client.cancel([shared, *pending])


def _identity(value: _T) -> _T:
    return value


def _apply(function: Callable[[Sequence[Item]], _T], images: Images) -> _T:
    return function(list(images))
