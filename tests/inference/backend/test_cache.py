"""Compiled code is found again by its name, and never where anything else has changed."""

import os
import subprocess
import sys
import time
from collections import OrderedDict
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from carrierzoo.inference.backend import Compiled, Effort, compiling, store


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(compiling, "current_store", lambda: store.Store(tmp_path))
    monkeypatch.setattr(compiling, "_shared", OrderedDict())
    return tmp_path


@pytest.fixture
def run(folder):
    """Calls a function of some name, and returns how often any has been traced."""
    traces = []

    def call(name, size=3, forget=False):
        def function(values):
            traces.append(name)
            return jnp.cumsum(values)

        if forget:
            compiling._shared.clear()
        found = Compiled(function, Effort.QUICK, name)(np.ones(size))
        np.testing.assert_array_equal(found, np.arange(size) + 1)
        return len(traces)

    return call


def test_code_is_found_by_name_and_shape_and_a_damaged_file_is_compiled_again(run, folder):
    assert [run("a"), run("a"), run("b"), run("a", 4), run(None), run(None)] == [1, 1, 2, 3, 4, 5]
    assert run("a", forget=True) == 5
    for path in folder.iterdir():
        path.write_bytes(path.read_bytes()[:-10])
    assert [run("a", forget=True), run("a", forget=True)] == [6, 6]


def test_another_option_of_jax_is_other_code(run):
    assert run("a") == 1
    with jax.default_prng_impl("rbg"):
        assert [run("a"), run("a", forget=True)] == [2, 2]
    with jax.threefry_partitionable(not jax.config.jax_threefry_partitionable):
        assert run("a") == 3


def test_nothing_is_stored_or_loaded_once_the_source_on_disk_has_changed(run, folder, monkeypatch):
    run("a")
    monkeypatch.setattr(compiling, "_source", lambda: b"edited")
    assert [run("a", forget=True), run("b")] == [2, 3] and len(list(folder.iterdir())) == 1


def test_the_switch_turns_the_cache_off(run, monkeypatch):
    monkeypatch.setenv("CARRIERZOO_PLAIN_JAX", "1")
    assert store.current_store() is None
    monkeypatch.setattr(compiling, "current_store", store.current_store)
    assert [run("a"), run("a")] == [1, 2]


def test_the_files_unused_for_longest_go_beyond_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_LIMIT", 3700)
    kept = store.Store(tmp_path)
    for age, name in enumerate("abc"):
        kept.put(name, bytes(1000))
        os.utime(tmp_path / name, (age, age))
    assert kept.get("a") == bytes(1000)
    kept.put("d", bytes(1000))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "c", "d"]


def test_a_full_disk_leaves_nothing_behind(tmp_path, monkeypatch):
    write, kept = Path.write_bytes, store.Store(tmp_path)

    def cut_short(path, content):
        write(path, content[:10])
        raise OSError("No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", cut_short)
        kept.put("a", bytes(100))
    assert not list(tmp_path.iterdir())
    kept.put("a", bytes(100))
    assert kept.get("a") == bytes(100)


def test_a_wait_for_another_process_is_announced_and_ends(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(store, "_SILENT", 0.05)
    monkeypatch.setattr(store, "_PATIENCE", 1.0)
    (claim := tmp_path / "a.lock").touch()
    os.utime(claim, (time.time() + 100,) * 2)  # even if the other machine's clock is ahead
    with store.Store(tmp_path).claimed("a"):
        assert "Waiting for another process" in caplog.text
    assert not claim.exists()


_LATER_PROCESS = """
import sys, jax, jax.numpy as jnp, numpy as np
from carrierzoo.inference.backend import Compiled

def function(matrix):
    print("traced")
    return jnp.linalg.cholesky(matrix), jnp.linalg.inv(matrix), jnp.fft.fft(jnp.sort(matrix))

jax.config.update("jax_compilation_cache_dir", sys.argv[1])
print(*(round(float(abs(each).max()), 3) for each in Compiled(function, name="a")(4 * np.eye(40))))
"""


@pytest.mark.slow
def test_a_new_process_runs_stored_code_that_calls_libraries(tmp_path):
    command = [sys.executable, "-c", _LATER_PROCESS, tmp_path]
    first, later = (subprocess.check_output(command, text=True).split() for _ in range(2))
    assert first == ["traced", "2.0", "0.25", "4.0"] and later == first[1:]
