"""More processes on this machine, which share the work with this one."""

import os
import threading
from collections.abc import Hashable
from concurrent import futures
from contextlib import suppress
from typing import Any

import jax

from .chunks import Backlog, Chunk, Work, compute
from .parcels import CannotTravel, Parcel

_INHERITED = ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")
_THREAD_COUNTS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
# loky would take compiled code for a leak, and restart the process.
_ENVIRONMENT = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"} | dict.fromkeys(_THREAD_COUNTS, "1")


def _begin_helping(lifeline: Any, options: dict[str, Any]) -> None:
    def end_with_parent() -> None:
        # Nothing is ever sent. On every system, the pipe closes when the parent ends.
        with suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    for name, value in options.items():
        jax.config.update(name, value)


class Helper:
    """A process that starts at its first task, shares the cache of compiled code, and ends with us.

    It is `warm` once it has finished a chunk.
    """

    def __init__(self) -> None:
        self._pool: Any = None
        self.warm = False

    def submit(self, *call: Any) -> futures.Future[Chunk]:
        if self._pool is None:
            from loky import ProcessPoolExecutor
            from loky.backend import get_context

            self._lifeline = get_context().Pipe(duplex=False)
            options = {name: jax.config.values[name] for name in _INHERITED}
            self._pool = ProcessPoolExecutor(
                1,
                initializer=_begin_helping,
                initargs=(self._lifeline[0], options),
                env=_ENVIRONMENT,
            )
        return self._pool.submit(*call)

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)
            for end in self._lifeline:
                end.close()


class SharedRun:
    """One backlog, worked off by this thread and by helpers, each fed from a thread of its own.

    A helper takes a while to import and to compile. Until it has finished a chunk we never wait for
    it, but do its task ourselves. So helpers may start early, and do not hold up a short run.
    """

    def __init__(self, work: Work, backlog: Backlog) -> None:
        self._work, self._backlog = work, backlog
        self._changed, self._over = threading.Condition(), threading.Event()
        self._lent: set[Hashable] = set()
        self._unsure: dict[Hashable, Any] = {}
        self._error: Exception | None = None

    def run(self, helpers: list[Helper], delay: float) -> None:
        """Returns when the backlog wants no more. The helpers join in after `delay` seconds."""
        try:
            with self._changed:
                taken = self._backlog.take()
            with suppress(CannotTravel):
                parcel = Parcel(self._work) if helpers and taken else None
                for helper in helpers if parcel else ():
                    arguments = helper, parcel, delay
                    threading.Thread(target=self._feed, args=arguments, daemon=True).start()
            while taken:
                chunk = compute(self._work, taken[1])
                with self._changed:
                    self._backlog.finish(taken[0], chunk)
                    taken = self._next_own()
                    self._changed.notify_all()
        finally:
            with self._changed:
                self._over.set()
                self._changed.notify_all()

    def _next_own(self) -> tuple[Hashable, Any] | None:
        while self._error is None:
            if taken := self._backlog.take():
                return taken
            for label in filter(self._backlog.wants, self._unsure):
                self._lent.remove(label)
                return label, self._unsure.pop(label)
            if not any(map(self._backlog.wants, self._lent)):
                return None
            self._changed.notify_all()
            self._changed.wait(1.0)  # On Windows, Ctrl-C does not end a wait.
        raise self._error

    def _feed(self, helper: Helper, parcel: Parcel, delay: float) -> None:
        self._over.wait(delay)
        try:
            while self._lend(helper, parcel):
                helper.warm = True
        except Exception as error:
            with self._changed:
                self._error = error
                self._changed.notify_all()

    def _lend(self, helper: Helper, parcel: Parcel) -> bool:
        """Has the helper do one task. False if it is to do no more."""
        with self._changed:
            taken = None
            while not self._over.is_set() and not (taken := self._backlog.take()):
                self._changed.wait()
            if taken is None:
                return False
            label, task = taken
            self._lent.add(label)
            self._unsure[label] = task
            try:
                future = helper.submit(*parcel.call(task))
            except CannotTravel:
                self._changed.notify_all()
                return False
            if helper.warm:
                del self._unsure[label]
        try:
            chunk = future.result()
        except CannotTravel:
            chunk = None
        except futures.BrokenExecutor:
            raise ValueError(
                "A process ended in the middle of its work, perhaps for lack of memory; go on "
                "with fewer --processes."
            ) from None
        with self._changed:
            if label in self._lent and chunk is None:
                self._unsure[label] = task
            elif label in self._lent and chunk is not None and not self._over.is_set():
                self._lent.remove(label)
                self._unsure.pop(label, None)
                self._backlog.finish(label, chunk)
            self._changed.notify_all()
        return chunk is not None
