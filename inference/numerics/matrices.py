"""Factors and inverses of small positive definite matrices, in forms that suit `vmap` and `grad`.

LAPACK costs more than the arithmetic of a tiny matrix; and in jaxlib 0.10 two large batched calls
at once can deadlock a small thread pool. So none of these makes a batched call.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap

from ..backend import once

UNROLLED = 8  # rows, up to which an algorithm is written out


@jax.custom_jvp
def invert(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The inverse and the log-determinant of a positive definite matrix, by Gauss-Jordan sweeps."""
    if not len(matrix):  # a link with nothing continuous to learn
        return matrix, jnp.zeros((), matrix.dtype)

    def sweep(rest: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        pivot, here = rest[index, index], jnp.arange(len(rest)) == index
        row = jnp.where(here, 1, rest[index]) / pivot
        others = jnp.where(here, 0, rest) - jnp.outer(rest[:, index], row)
        return jnp.where(here[:, None], row, others), jnp.log(pivot)

    inverse, log_pivots = jax.lax.scan(sweep, matrix, jnp.arange(len(matrix)))
    return inverse, log_pivots.sum()


@invert.defjvp
def _invert_jvp(primals: Any, tangents: Any) -> Any:
    """In closed form: through the sweeps, a gradient would store a matrix for every row.

    That of the whole update would be quicker still, but it loses all its digits under a wide prior.
    """
    inverse, log_determinant = invert(*primals)
    turned = inverse @ tangents[0]
    return (inverse, log_determinant), (-turned @ inverse, jnp.trace(turned))


def square_root(covariance: jax.Array) -> jax.Array:
    """A matrix S with S Sᵀ = `covariance`, which may be singular."""
    size = len(covariance)
    floor = 10 * size * jnp.finfo(covariance.dtype).eps * jnp.diag(covariance)

    def eliminate(rest: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        usable = rest[index, index] > floor[index]
        pivot = jnp.sqrt(jnp.where(usable, rest[index, index], 1))
        column = once(jnp.where(usable, rest[index] / pivot, 0))
        return rest - jnp.outer(column, column), column

    if size == 0:
        return covariance
    return jax.lax.scan(eliminate, covariance, jnp.arange(size), unroll=size <= UNROLLED)[1].T


def invert_lower(matrix: jax.Array) -> jax.Array:
    """The inverse of a lower triangular matrix."""

    def substitute(rest: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        row = once(rest[index] / matrix[index, index])
        return rest - jnp.outer(matrix[:, index], row), row

    return jax.lax.scan(substitute, jnp.eye(len(matrix)), jnp.arange(len(matrix)))[1]


@jax.custom_jvp
def large_root(covariance: jax.Array) -> jax.Array:
    """`square_root`, with the closed-form derivative of a Cholesky factor: quicker, if it is large."""
    return square_root(covariance)


@large_root.defjvp
def _large_root_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    root = large_root(*primals)
    used, size = jnp.diag(root) > 0, len(root)
    regular = root + jnp.diag(~used)

    inverse = invert_lower(regular)
    lower_half = (jnp.tri(size) - jnp.eye(size) / 2) * used
    return root, regular @ (inverse @ tangents[0] @ inverse.T * lower_half)


@sequential_vmap
def _large_whitener(matrix: jax.Array) -> jax.Array:
    root = jnp.linalg.cholesky(matrix, symmetrize_input=False)
    return jax.scipy.linalg.solve_triangular(root, jnp.eye(len(root)), lower=True)


def whitener(matrix: jax.Array) -> jax.Array:
    """L⁻¹, for `matrix` = L Lᵀ."""
    if not 0 < (size := len(matrix)) <= UNROLLED:
        return _large_whitener(matrix) if size else matrix
    lower: list[list[jax.Array]] = []
    rows: list[jax.Array] = []
    for i, unit in enumerate(jnp.eye(size)):
        row: list[jax.Array] = []
        for j in range(i):
            row.append((matrix[i, j] - sum(row[k] * lower[j][k] for k in range(j))) / lower[j][j])
        lower.append([*row, jnp.sqrt(matrix[i, i] - sum(each**2 for each in row))])
        rows.append((unit - sum(row[k] * rows[k] for k in range(i))) / lower[i][i])
    return jnp.stack(rows)
