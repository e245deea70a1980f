"""Work on a Dask cluster."""

import warnings
from collections.abc import Generator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

from .chunks import Backlog, Work
from .parcels import Parcel

_CONNECT_SECONDS = 10
_TASKS_PER_WORKER = 4
_LOST = (
    "The Dask scheduler was lost, or dropped the work; it needs carrierzoo too. "
    "A run with a folder goes on from its finished chunks when you start it again."
)


@contextmanager
def connected(scheduler: Any) -> Generator[Any]:
    """A `distributed.Client` for an address; a client, or None, is passed on as it is."""
    if not isinstance(scheduler, str):
        yield scheduler
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("A scheduler needs Dask: in the clone, pip install '.[dask]'.") from None
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"No Dask scheduler answers at {scheduler!r}.") from error
    with client:
        with _asking_the_scheduler():
            workers = client.nthreads()
        if not workers:
            warnings.warn(f"{scheduler} has no worker yet; waiting for one.", stacklevel=2)
        yield client


@contextmanager
def _asking_the_scheduler() -> Generator[None]:
    # A client without its scheduler raises errors of many kinds, down to a bare `Exception`.
    try:
        yield
    except Exception as error:
        raise ValueError(_LOST) from error


def cluster_width(client: Any) -> int:
    with _asking_the_scheduler():
        return _TASKS_PER_WORKER * max(len(client.nthreads()), 1)


def _result(future: Any) -> Any:
    from distributed import KilledWorker

    with _asking_the_scheduler():
        failure = future.exception()
        if failure is None:
            return future.result()
    if isinstance(failure, KilledWorker):
        raise ValueError("One chunk of work ended several workers in turn; give them more memory.")
    if isinstance(failure, CancelledError) or "deserialization of the task graph" in str(failure):
        raise ValueError(_LOST) from failure
    raise failure


def on_cluster(client: Any, work: Work, backlog: Backlog) -> None:
    """Keeps the workers busy until the backlog wants no more."""
    from distributed import as_completed

    parcel, pending, finished = Parcel(work), {}, as_completed(loop=client.loop)
    try:
        while True:
            width = cluster_width(client)
            while len(pending) < width and (taken := backlog.take()):
                call = parcel.call(taken[1])
                with _asking_the_scheduler():
                    future = client.submit(*call, pure=False)
                pending[future] = taken[0]
                finished.add(future)
            if not any(map(backlog.wants, pending.values())):
                return
            future = next(finished)
            backlog.finish(pending.pop(future), _result(future))
    finally:
        with suppress(Exception):
            if client.status == "running":
                client.cancel(list(pending))
