"""Runs chunks of work here or on a Dask cluster, and keeps those that are finished."""

import os
import pickle
import sys
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Mapping
from contextlib import contextmanager
from functools import cache, lru_cache
from importlib.metadata import packages_distributions, version
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import numpy as np

from ..inference import FilterWarning
from ._fingerprint import fingerprint, is_users
from ._store import claim, load_chunk, save_chunk

Chunk = dict[str, np.ndarray]
Work = Callable[[Any], Mapping[str, Any]]

_WARNINGS = " warnings "
_CONNECT_SECONDS = 10
# NumPyro has one stack of handlers for a whole process, so a worker's threads must take turns.
_TURN = threading.Lock()


def _compute(work: Work, task: Any) -> Chunk:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FilterWarning)
        arrays = {name: np.asarray(value) for name, value in work(task).items()}
    return arrays | {_WARNINGS: np.array([str(each.message) for each in caught], str)}


# The same function object comes back for the same bytes, and so does its compiled code.
_unpickled = lru_cache(maxsize=8)(pickle.loads)


def _compute_on_worker(work: bytes, task: bytes, float64: bool, release: str) -> Chunk:
    if (own := version("carrierzoo")) != release:
        raise ValueError(f"A worker has carrierzoo {own}; install {release} there, as here.")
    with _TURN:
        jax.config.update("jax_enable_x64", float64)
        return _compute(_unpickled(work), pickle.loads(task))


_installed = cache(packages_distributions)


def _pickled(value: Any) -> bytes:
    """A worker may not have the user's files, so whatever is used of them travels too."""
    import cloudpickle

    modules = [
        module
        for name, module in list(sys.modules.items())
        if isinstance(module, ModuleType)
        and vars(module).get("__file__")
        and module.__name__ == name
        and name.partition(".")[0] not in _installed()
        and is_users(module)
    ]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(value)
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


class Executor:
    """Where work runs, and where it is kept.

    Attributes:
        folder: Finished chunks are saved here and never computed again; None keeps nothing.
        client: A `distributed.Client`; None computes in this process.
        progress_bar: Whether the work should show one.
        warned: How often each warning has come from the work.
    """

    def __init__(
        self, folder: Path | None = None, client: Any = None, progress_bar: bool = False
    ) -> None:
        self.folder, self.client, self.progress_bar = folder, client, progress_bar
        self.warned: Counter[str] = Counter()

    @property
    def width(self) -> int:
        """How many tasks at once keep every worker busy."""
        return 1 if self.client is None else 4 * max(len(self.client.nthreads()), 1)

    def map(
        self,
        work: Work,
        tasks: Iterable[Any],
        *,
        done: Callable[[], Any] = lambda: None,
    ) -> list[Chunk]:
        """`work(task)` for each task, in order.

        Args:
            work: A pure function that returns arrays by name; bind the rest with `partial`.
            done: Called once for each finished task.
        """
        tasks, paths, results = list(tasks), [], {}
        if self.folder is not None:
            name = fingerprint(work)
            paths = [self.folder / f"{fingerprint((name, task))}.npz" for task in tasks]
        for index, path in enumerate(paths):
            if (chunk := load_chunk(path)) is not None:
                results[index] = chunk
                done()
        missing = {index: task for index, task in enumerate(tasks) if index not in results}
        for index, chunk in self._finished(work, missing):
            if paths:
                save_chunk(paths[index], chunk)
            results[index] = chunk
            done()
        for chunk in results.values():
            self.warned.update(chunk.pop(_WARNINGS).tolist())
        return [results[index] for index in range(len(tasks))]

    def _finished(self, work: Work, tasks: dict[int, Any]) -> Generator[tuple[int, Chunk]]:
        if self.client is None or not tasks:
            yield from ((index, _compute(work, task)) for index, task in tasks.items())
            return
        from distributed import KilledWorker, as_completed

        code = _pickled(work)
        setup = bool(jax.numpy.result_type(float) == np.float64), version("carrierzoo")
        futures = {
            self.client.submit(_compute_on_worker, code, _pickled(task), *setup, pure=False): index
            for index, task in tasks.items()
        }
        try:
            for future in as_completed(futures, loop=self.client.loop):
                yield futures[future], future.result()  # pyright: ignore
        except KilledWorker:
            raise ValueError(
                "One chunk of work ended several workers in turn; give them more memory."
            ) from None
        finally:
            self.client.cancel(list(futures))


@contextmanager
def _connected(scheduler: Any) -> Generator[Any]:
    if not isinstance(scheduler, str):
        yield scheduler
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("A scheduler needs Dask: pip install 'carrierzoo[dask]'.") from None
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"No Dask scheduler answers at {scheduler!r}.") from error
    with client:
        if not client.nthreads():
            warnings.warn(f"{scheduler} has no worker yet; waiting for one.", stacklevel=2)
        yield client


@contextmanager
def execution(
    run: Callable[[], Mapping[str, Any]],
    out: str | os.PathLike[str] | None,
    scheduler: Any,
    progress_bar: bool,
) -> Generator[Executor]:
    """The executor of one whole run, which `run()` describes. Its warnings come as one, at the end.

    Args:
        out: The run's folder, if it has one.
        scheduler: The address of a Dask scheduler, a `distributed.Client`, or None.
    """
    with _connected(scheduler) as client:
        if out is not None:
            claim(Path(out), run())
        executor = Executor(None if out is None else Path(out) / "chunks", client, progress_bar)
        yield executor
    if executor.warned:
        warnings.warn(
            f"The runs gave {executor.warned.total()} warning(s), such as: "
            f"{executor.warned.most_common(1)[0][0]}",
            FilterWarning,
            stacklevel=4,
        )
