"""Runs chunks of work here or in other processes, and keeps those that are finished."""

import json
import os
import time
from collections import Counter
from collections.abc import Callable, Generator, Hashable, Iterable, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from ...inference import announce
from ...models.blocks import whole_number
from .chunks import VERSIONS, WARNINGS, Backlog, Chunk, Work
from .cluster import cluster_width, connected, on_cluster
from .helpers import Helper, SharedRun
from .identity import fingerprint
from .store import claim, load_chunk, save_chunk, versions

# Work that ends sooner starts no other process.
_SECONDS_ALONE = 3.0


class _List:
    """The backlog of tasks that are all known beforehand."""

    def __init__(self, tasks: Iterable[Any], done: Callable[[], Any]) -> None:
        self._tasks, self._done = enumerate(list(tasks)), done
        self.chunks: dict[int, Chunk] = {}

    def take(self) -> tuple[Hashable, Any] | None:
        return next(self._tasks, None)

    def wants(self, label: int) -> bool:
        return True

    def finish(self, label: int, chunk: Chunk) -> None:
        self.chunks[label] = chunk
        self._done()


class _Kept:
    """A backlog whose chunks come from `folder` where they can, and are saved there."""

    def __init__(
        self, backlog: Backlog, folder: Path | None, name: str, warned: Counter[str]
    ) -> None:
        self._backlog, self._folder, self._name, self._warned = backlog, folder, name, warned
        self._paths: dict[Hashable, Path] = {}

    def take(self) -> tuple[Hashable, Any] | None:
        while (taken := self._backlog.take()) and self._folder is not None:
            path = self._folder / f"{fingerprint((self._name, taken[1]))}.npz"
            if (chunk := load_chunk(path)) is None:
                self._paths[taken[0]] = path
                break
            self.finish(taken[0], chunk)
        return taken

    def wants(self, label: Hashable) -> bool:
        return self._backlog.wants(label)

    def finish(self, label: Hashable, chunk: Chunk) -> None:
        if label in self._paths:
            save_chunk(self._paths.pop(label), chunk)
        self._warned.update(chunk.pop(WARNINGS).tolist())
        used = json.loads(str(chunk.pop(VERSIONS, "{}")))
        self._warned.update(
            f"A worker computed with {name} {used[name]}, and this process has {own}."
            for name, own in versions().items()
            if name in ("jax", "numpyro") and used.get(name, own) != own
        )
        self._backlog.finish(label, chunk)


class Executor:
    """Where work runs, and where it is kept.

    Attributes:
        folder: Finished chunks are saved here and never computed again; None keeps nothing.
        client: A `distributed.Client`; None computes on this machine.
        num_processes: How many do so, this one among them.
        progress_bar: Whether the work should show one.
        warned: How often each warning has come from the work.
    """

    def __init__(
        self,
        folder: Path | None = None,
        client: Any = None,
        progress_bar: bool = False,
        num_processes: int = 1,
    ) -> None:
        self.folder, self.client, self.progress_bar = folder, client, progress_bar
        self.num_processes = num_processes
        self.warned: Counter[str] = Counter()
        self._seconds = 0.0
        self._helpers = [Helper() for _ in range(num_processes - 1)]

    @property
    def width(self) -> int:
        """How many tasks at once keep every worker busy."""
        return self.num_processes if self.client is None else cluster_width(self.client)

    def map(
        self,
        work: Work,
        tasks: Iterable[Any],
        *,
        done: Callable[[], Any] = lambda: None,
        name: str | None = None,
    ) -> list[Chunk]:
        """`work(task)` for each task, in order.

        Args:
            work: A pure function that returns arrays by name; bind the rest with `partial`.
            done: Called once for each finished task.
            name: What its chunks are stored under; by default the fingerprint of `work`.
        """
        backlog = _List(tasks, done)
        self.run(work, backlog, name)
        return [backlog.chunks[index] for index in range(len(backlog.chunks))]

    def run(self, work: Work, backlog: Backlog, name: str | None = None) -> None:
        """As `map`, for tasks that are chosen as the chunks come in."""
        if name is None:
            name = "" if self.folder is None else fingerprint(work)
        backlog, start = _Kept(backlog, self.folder, name, self.warned), time.perf_counter()
        if self.client is not None:
            on_cluster(self.client, work, backlog)
        else:
            SharedRun(work, backlog).run(self._helpers, max(_SECONDS_ALONE - self._seconds, 0))
        self._seconds += time.perf_counter() - start

    def close(self) -> None:
        for helper in self._helpers:
            helper.close()


@contextmanager
def execution(
    run: Callable[[], Mapping[str, Any]],
    out: str | os.PathLike[str] | None,
    scheduler: Any,
    num_processes: int,
    progress_bar: bool,
) -> Generator[Executor]:
    """The executor of one whole run, which `run()` describes. Its warnings come as one, at the end.

    Args:
        out: The run's folder, if it has one.
        scheduler: The address of a Dask scheduler, a `distributed.Client`, or None.
    """
    num_processes = whole_number("num_processes", num_processes, 1)
    with connected(scheduler) as client:
        if out is not None:
            claim(Path(out), run())
        folder = None if out is None else Path(out) / "chunks"
        with closing(Executor(folder, client, progress_bar, num_processes)) as executor:
            yield executor
    if executor.warned:
        # One for each method and point of a sweep, and one of all that name no burst.
        examples = {}
        for message, _ in executor.warned.most_common():
            place, names_burst, _ = message.partition(", burst")
            examples.setdefault(names_burst and place, message)
        lines = "".join(f"\n  {message}" for message in examples.values())
        announce(f"The runs gave {executor.warned.total()} warning(s), such as:{lines}")
