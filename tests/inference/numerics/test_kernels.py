import subprocess
import sys
from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from carrierzoo.inference.numerics import Kept, batched, in_few_kernels, quickly_compiled
from carrierzoo.inference.numerics.compiling import kept

RANDOM = np.random.default_rng(0)
MATRICES, TABLE = RANDOM.normal(size=(5, 3, 3)), RANDOM.normal(size=(4, 3)) + 1j
LABELS = np.array([3, 0, 2, 2, 1, 0, 3])


def mixed(matrix, label):
    """Operations with a rule of their own, without one, and that need a kernel apart."""
    row = jnp.asarray(TABLE)[label] * jnp.exp(1j * matrix[0, 0])
    root = jnp.linalg.cholesky(matrix @ matrix.T + np.eye(3))
    chosen = jnp.where(row.real > 0, matrix.T[::-1, 1], 2.0).reshape(3, 1) + jnp.stack(
        [row, row], 1
    )
    total = jax.lax.scan(lambda sum_, x: (0.5 * sum_ + x, sum_), jnp.zeros(3), matrix)[0]
    joined = jnp.concatenate([jnp.sort(total), jnp.ones(2), jnp.fft.fft(row).imag[::2]])
    return chosen, root.sum(axis=0), joined.at[label].add(1.0).max(), label + 1, jnp.arange(2.0)


def assert_alike(found, expected):
    for one, other in zip(found, expected, strict=True):
        assert (one.shape, one.dtype) == (other.shape, other.dtype)
        np.testing.assert_allclose(one, other, rtol=1e-12, atol=1e-12)


EVERY_PAIR = jax.vmap(jax.vmap(mixed, (None, 0)), (0, None))


@pytest.mark.parametrize(
    ("axes", "plain", "labels"),
    [((0, 1), EVERY_PAIR, LABELS), ((0, 0), jax.vmap(mixed), LABELS[:5])],
)
def test_a_batch_in_the_last_axes_gives_what_vmap_gives(axes, plain, labels):
    found = jax.jit(batched(mixed, *axes))(MATRICES, labels)
    assert_alike(found, jax.jit(plain)(MATRICES, labels))


def test_few_kernels_give_what_many_give():
    fused = in_few_kernels(EVERY_PAIR)
    assert "xla_cpu_small_call" in jax.jit(fused).lower(MATRICES, LABELS).as_text()
    assert_alike(quickly_compiled(fused)(MATRICES, LABELS), jax.jit(EVERY_PAIR)(MATRICES, LABELS))


def test_inputs_that_the_compiler_finds_it_can_do_without():
    def function(used, cancelled, empty, unread):
        for _ in range(4):
            used = jnp.sin(used) + jnp.where(True, 1.0, cancelled) + empty.sum() + 0 * unread
        return used, cancelled

    def with_constants(values):
        table = jnp.sort(jnp.cos(jnp.arange(3.0)))
        return function(values + table, table, jnp.sort(jnp.zeros((0, 2))), np.arange(3))

    values = np.ones(3)
    assert_alike(quickly_compiled(in_few_kernels(with_constants))(values), with_constants(values))
    arguments = np.arange(3.0), np.ones(3), np.zeros((0, 2)), np.arange(3)
    assert_alike(quickly_compiled(in_few_kernels(function))(*arguments), function(*arguments))


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    """A folder for kept code, and a way to forget what this process holds."""
    monkeypatch.setattr(kept, "_path", lambda *key: tmp_path / "own" / str(hash(repr(key))))
    monkeypatch.setattr(kept, "_in_memory", OrderedDict())
    return tmp_path / "own", kept._in_memory.clear


def test_kept_code_is_found_by_name_and_shape_and_a_damaged_file_is_compiled_again(own_cache):
    (folder, forget), traces = own_cache, []

    def run(name, size=3):
        def function(values):
            traces.append(name)
            return jnp.cumsum(values)

        np.testing.assert_array_equal(Kept(function, name)(np.ones(size)), np.arange(size) + 1)
        return len(traces)

    assert [run("a"), run("a"), run("b"), run("a", 4), run(None), run(None)] == [1, 1, 2, 3, 4, 5]
    forget()
    assert run("a") == 5
    for path in folder.iterdir():
        path.write_bytes(path.read_bytes()[:-10])
    forget()
    assert run("a") == 6
    forget()
    assert run("a") == 6


def test_code_that_another_is_compiling_is_waited_for_and_not_traced_again(own_cache):
    pytest.importorskip("fcntl")
    path, traces = own_cache[0] / "shared", []

    def function(values):
        traces.append(None)
        return jnp.cumsum(values)

    # The first call returns while its compiler is still at work.
    both = [kept._begin(function, True, (np.ones(3),), path) for _ in range(2)]
    assert [each.result()(np.ones(3))[-1] for each in both] == [3, 3] and len(traces) == 1


_LATER_PROCESS = """
import sys, jax, jax.numpy as jnp, numpy as np
from carrierzoo.inference.numerics import Kept

def function(matrix):
    print("traced")
    return jnp.linalg.cholesky(matrix), jnp.linalg.inv(matrix), jnp.fft.fft(jnp.sort(matrix))

jax.config.update("jax_compilation_cache_dir", sys.argv[1])
print(*(round(float(abs(each).max()), 3) for each in Kept(function, "a")(4 * np.eye(40))))
"""


def test_a_new_process_runs_kept_code_that_calls_libraries(tmp_path):
    command = [sys.executable, "-c", _LATER_PROCESS, tmp_path]
    first, later = (subprocess.check_output(command, text=True).split() for _ in range(2))
    assert first == ["traced", "2.0", "0.25", "4.0"] and later == first[1:]
