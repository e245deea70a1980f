"""Runs compiled code on several cores. Running and compiling release the GIL, so threads are enough.

All threads share NumPyro's handlers, so only one of them at a time may trace a model.
"""

import contextvars
import os
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial, wraps
from typing import Any, TypeVar

import jax

Output = TypeVar("Output")


def _portable(work: Callable[[], Output]) -> Callable[[], Output]:
    """`work` with this thread's context, and the precision that a `with` block has chosen in it."""
    double = jax.dtypes.canonicalize_dtype(float).itemsize == 8

    def call() -> Output:
        with jax.enable_x64(double):
            return work()

    return partial(contextvars.copy_context().run, call)


def in_threads(function: Callable[[Any], Output], items: Sequence[Any]) -> list[Output]:
    """`function` of each item. It must trace no model: compile ahead of time."""
    calls = [_portable(partial(function, item)) for item in items]
    with ThreadPoolExecutor(min(len(items), os.cpu_count() or 1)) as pool:
        return list(pool.map(lambda call: call(), calls))


class _Errand:
    def __init__(self, work: Callable[[], Any], pool: ThreadPoolExecutor) -> None:
        self._work, self._pool = _portable(work), pool
        self.future: Future[Any] | None = None

    def start(self) -> Future[Any]:
        self.future = self.future or self._pool.submit(self._work)
        return self.future


_errand = contextvars.ContextVar[_Errand | None]("errand", default=None)
_tracing = threading.RLock()


@contextmanager
def meanwhile(work: Callable[[], Any]) -> Generator[None]:
    """Does `work`, which may trace, from the block's first `lend_tracing` on; or else after it."""
    with ThreadPoolExecutor(1) as pool:
        token = _errand.set(errand := _Errand(work, pool))
        try:
            yield
            errand.start().result()
        finally:
            _errand.reset(token)


def lend_tracing() -> None:
    """Lets the work of `meanwhile` go on beside this thread; if that has failed, raises its error."""
    if (errand := _errand.get()) and errand.start().done():
        reclaim_tracing()


def reclaim_tracing() -> None:
    """Waits for the work that `lend_tracing` has started. It must precede any tracing after that."""
    if (errand := _errand.get()) and errand.future:
        errand.future.result()


def in_turn(function: Callable[..., Output]) -> Callable[..., Output]:
    """For a function that is to be compiled: its tracing waits for that of other threads."""

    @wraps(function)
    def traced(*arguments: Any) -> Output:
        reclaim_tracing()
        with _tracing:
            return function(*arguments)

    return traced
