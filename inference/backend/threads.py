"""Runs compiled code on several cores. Running and compiling release the GIL, so threads are enough."""

import contextvars
import os
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, TypeVar

import jax
import scipy.linalg  # noqa: F401  JAX's LAPACK is SciPy's, which must be loaded to be limited.
from threadpoolctl import ThreadpoolController

Output = TypeVar("Output")


def _portable(work: Callable[[], Output]) -> Callable[[], Output]:
    """`work` with this thread's context, and the precision that a `with` block has chosen in it."""
    double = jax.dtypes.canonicalize_dtype(float).itemsize == 8

    def call() -> Output:
        with jax.enable_x64(double):
            return work()

    return partial(contextvars.copy_context().run, call)


def in_threads(function: Callable[..., Output], calls: Sequence[tuple[Any, ...]]) -> list[Output]:
    """`function` of each tuple of arguments."""
    if len(calls) == 1:
        return [function(*calls[0])]
    works = [_portable(partial(function, *arguments)) for arguments in calls]
    with ThreadPoolExecutor(min(len(calls), os.cpu_count() or 1)) as pool:
        return list(pool.map(lambda work: work(), works))


def in_background(work: Callable[[], Output]) -> Future[Output]:
    pool = ThreadPoolExecutor(1)
    future = pool.submit(_portable(work))
    pool.shutdown(wait=False)
    return future


_pools, _limits, _lock = cache(ThreadpoolController), list[Any](), threading.Lock()


@contextmanager
def one_blas_thread() -> Generator[None]:
    """Threads of BLAS gain nothing on small matrices, and spin on the cores that others need."""
    # The limit is the whole process's, so whoever leaves last restores what the first one found.
    with _lock:
        _limits.append(_pools().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            _limits.pop().restore_original_limits()
