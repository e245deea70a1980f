"""Work that goes on beside a reference must never trace at the same time as it."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from carrierzoo.inference.numerics import Staged, in_threads, lend_tracing, meanwhile


def test_what_was_traced_runs_beside_the_work_and_anything_else_waits_for_it():
    events, has_run = [], threading.Event()

    def double(values):
        events.append(f"traced {len(values)}")
        return 2 * values

    def work():
        events.append("worked" if has_run.wait(60) else "the call waited for the work")

    staged = Staged(double)
    with meanwhile(work):
        staged.trace(np.ones(2))
        lend_tracing()
        assert staged(np.ones(2)).tolist() == [2, 2]
        has_run.set()
        staged(np.ones(3))
    assert events == ["traced 2", "worked", "traced 3"]


@pytest.mark.parametrize("lends", [True, False])
def test_the_works_error_reaches_the_caller(lends):
    with pytest.raises(ZeroDivisionError), meanwhile(lambda: 1 / 0):
        if lends:
            lend_tracing()


def test_threads_run_at_once_and_keep_the_callers_precision(monkeypatch):
    monkeypatch.setattr("os.cpu_count", lambda: 2)
    both = threading.Barrier(2, timeout=60)

    def precision(_):
        both.wait()
        return jnp.result_type(float)

    with jax.enable_x64(False):
        assert in_threads(precision, [0, 1]) == [np.float32] * 2
