import gc
import os
import time
from pathlib import Path

import jax
import pytest
import scipy.linalg  # noqa: F401 (its BLAS must be loaded before it can be limited)
from threadpoolctl import threadpool_limits

if "PYTEST_XDIST_WORKER" not in os.environ:
    # The day's first import of ArviZ 0.23 writes a file, and fails if two processes do so at once.
    import arviz  # noqa: F401

# These nearly halve the time of compiling, and are read when JAX first computes. XLA aborts on a
# flag that it no longer knows.
_FLAGS = "--xla_backend_optimization_level=1"
if jax.__version_info__ < (0, 11):
    _FLAGS += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
os.environ.setdefault("XLA_FLAGS", _FLAGS)
# Tracing makes millions of objects that live on, and Python would keep going through them.
gc.set_threshold(50_000, 20, 20)

# Test processes run side by side. The environment stays a user's, for the commands that they start.
threadpool_limits(1)

jax.config.update("jax_enable_x64", True)
# Most of the suite's time is compilation, and many tests compile the same code.
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parents[1] / ".pytest_cache/jax"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)


@pytest.fixture(scope="session")
def shared():
    """The folder that holds `recordings/` and `cases/`, which are no part of the project."""
    folder = os.environ.get("CARRIERZOO_SHARED")
    if not folder:
        pytest.skip("set CARRIERZOO_SHARED to the folder that holds recordings/ and cases/")
    return Path(folder)


_counted = [0.0]


@pytest.fixture(autouse=True)
def room_for_compiled_code():
    """Each compiled kernel takes memory maps. Linux allows a process 65,530, and XLA then aborts."""
    maps = Path("/proc/self/maps")
    # Counting them takes longer than most tests do.
    if time.process_time() > _counted[0] + 1 and maps.exists():
        if maps.read_bytes().count(b"\n") > 35_000:
            jax.clear_caches()
        _counted[0] = time.process_time()


@pytest.fixture(autouse=True)
def no_word_of_slowness(monkeypatch):
    """What a test sees on stderr must not depend on the machine's speed."""
    monkeypatch.setattr("carrierzoo.inference.progress._SILENCE", 3600)
