import threading

import jax
import jax.numpy as jnp
import numpy as np

from carrierzoo.inference.backend.threads import in_threads


def test_threads_run_at_once_and_keep_the_callers_precision(monkeypatch):
    monkeypatch.setattr("os.cpu_count", lambda: 2)
    both = threading.Barrier(2, timeout=60)

    def precision(_):
        both.wait()
        return jnp.result_type(float)

    with jax.enable_x64(False):
        assert in_threads(precision, [(0,), (1,)]) == [np.float32] * 2
