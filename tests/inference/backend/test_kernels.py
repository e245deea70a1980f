import jax
import jax.numpy as jnp
import numpy as np
import pytest

from carrierzoo.inference.backend.batching import batched
from carrierzoo.inference.backend.compiling import Compiled
from carrierzoo.inference.backend.kernels import in_few_kernels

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
    assert_alike(Compiled(fused)(MATRICES, LABELS), jax.jit(EVERY_PAIR)(MATRICES, LABELS))


def test_inputs_that_the_compiler_finds_it_can_do_without():
    def function(used, cancelled, empty, unread):
        for _ in range(4):
            used = jnp.sin(used) + jnp.where(True, 1.0, cancelled) + empty.sum() + 0 * unread
        return used, cancelled

    def with_constants(values):
        table = jnp.sort(jnp.cos(jnp.arange(3.0)))
        return function(values + table, table, jnp.sort(jnp.zeros((0, 2))), np.arange(3))

    values = np.ones(3)
    assert_alike(Compiled(in_few_kernels(with_constants))(values), with_constants(values))
    arguments = np.arange(3.0), np.ones(3), np.zeros((0, 2)), np.arange(3)
    assert_alike(Compiled(in_few_kernels(function))(*arguments), function(*arguments))


def test_the_special_functions_of_priors_stay_inside_one_kernel():
    """A new JAX may write one with an operation of its own, which would cut the filter's loop apart."""

    def function(values):
        special = jax.scipy.special
        each = special.ndtr, special.log_ndtr, special.ndtri, special.erfinv, special.gammaln
        return jax.lax.fori_loop(0, 2, lambda _, x: jnp.tanh(sum(f(x) for f in each)) ** 2, values)

    code = jax.jit(in_few_kernels(function)).lower(np.full(3, 0.3)).as_text()
    assert code.count("xla_cpu_small_call") == 1
