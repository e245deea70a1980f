"""The QRD-M detector: a QR decomposition turns MIMO detection into a tree, searched with a beam.

The matrices are tiny and come in large batches, so their algebra is written out, not left to LAPACK.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

_EXCLUDED = 1e30


class Beam(NamedTuple):
    """Indices of points, (survivors, streams), and their squared distances up to a constant."""

    labels: jax.Array
    distances: jax.Array


def _triangular(rest: jax.Array) -> jax.Array:
    """[R, Qᴴ y] for `rest` = [Q R, y], by modified Gram-Schmidt."""
    rows = []
    for index in range(rest.shape[1] - 1):
        column = rest[:, index, None]
        energy = jnp.sum(column.real**2 + column.imag**2)
        direction = column * jax.lax.rsqrt(jnp.where(energy > 0, energy, 1))
        rows.append(jnp.sum(direction.conj() * rest, axis=0))
        rest = rest - direction * rows[-1]
    return jnp.stack(rows)


def qrd_m(
    matrix: jax.Array, vector: jax.Array, points: jax.Array, known: jax.Array, beam_width: int
) -> Beam:
    """The best symbol vectors d that a beam finds for `vector` = `matrix` d + white noise.

    Args:
        matrix: Complex, (receive antennas, streams), with no fewer rows than columns.
        vector: Complex, (receive antennas,).
        points: The constellation, (points,).
        known: A stream's symbol, or NaN if it is to be found, (streams,). Its label is then 0.
        beam_width: M, the number of paths that each level keeps.
    """
    streams, free = len(known), jnp.isnan(known)
    # The search starts at the last column: known streams go there, and then the strongest.
    order = jnp.argsort(jnp.where(free, jnp.sum(jnp.abs(matrix) ** 2, axis=0), jnp.inf))
    triangle = _triangular(jnp.column_stack([matrix[:, order], vector]))
    candidates = jnp.where(free[:, None], points, known[:, None])[order]
    penalties = jnp.where(free[:, None] | (jnp.arange(len(points)) == 0), 0, _EXCLUDED)[order]

    rests, distances = triangle[None, :, -1], jnp.zeros(1)
    labels = jnp.zeros((1, 0), jnp.int32)
    for level in reversed(range(streams)):
        errors = rests[:, None] - candidates[level][:, None] * triangle[: level + 1, level]
        last = errors[..., level]
        distances = (distances[:, None] + last.real**2 + last.imag**2 + penalties[level]).ravel()
        rests = errors[..., :level].reshape(len(distances), level)
        parents, label = jnp.divmod(jnp.arange(len(distances), dtype=jnp.int32), len(points))
        labels = jnp.column_stack([label, labels[parents]])
        if len(distances) > beam_width:
            kept = jax.lax.top_k(-distances.astype(jnp.float32), beam_width)[1]
            rests, distances, labels = rests[kept], distances[kept], labels[kept]
    return Beam(labels[:, jnp.argsort(order)], distances)


def equalize(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """The linear MMSE estimates of the streams, scaled to be unbiased, (streams,)."""
    streams = matrix.shape[1]
    gram = matrix.conj().T @ matrix

    def eliminate(index: jax.Array, table: jax.Array) -> jax.Array:
        row = table[index] / table[index, index].real
        return (table - table[:, index, None] * row).at[index].set(row)

    table = jnp.column_stack([gram + jnp.eye(streams), gram, matrix.conj().T @ vector])
    solved = jax.lax.fori_loop(0, streams, eliminate, table)[:, streams:]
    bias = jnp.diag(solved).real
    return solved[:, -1] / jnp.where(bias > 0, bias, 1)
