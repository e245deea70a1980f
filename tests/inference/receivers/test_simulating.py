"""`simulate` in a user's own loop."""

import gc
from pathlib import Path

import jax
import pytest

from carrierzoo.inference.receivers import simulate

MAPS = Path("/proc/self/maps")


@pytest.mark.skipif(not MAPS.exists(), reason="only Linux lists a process's memory maps")
def test_it_keeps_no_compiled_code_for_each_burst():
    counts = []
    for seeds in (range(2), range(2, 8)):
        for seed in seeds:
            simulate("blind-cfo", jax.random.key(seed), num_symbols=10)
        gc.collect()
        counts.append(MAPS.read_bytes().count(b"\n"))
    # One burst's code takes dozens, and a process dies at 65,530.
    assert counts[1] - counts[0] < 30
