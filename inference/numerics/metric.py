"""A square root A of a Gaussian's covariance, from a precision H that is a band with a border.

A point is the static unknowns s, and then the path, cut into blocks x₁ … xₙ of which only neighbours
meet in H. Eliminating the blocks from the last to the first, and then s, gives the Gaussian as

    s = corner z₀,    xₖ = rootₖ zₖ + gainₖ xₖ₋₁ + pullₖ s,    for standard normal z.

So time and memory are linear in the length, and a static unknown moves with all that it trades
against. Without blocks the corner is a dense factor. See Rue and Held, Gaussian Markov Random
Fields (2005), chapter 2.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Precision(NamedTuple):
    """The parts of H. The last block is filled up with zeros.

    Attributes:
        corner: Of s with itself, (static, static).
        blocks, below: Of each block with itself and with the one before, (blocks, size, size).
        border: Of each block with s, (blocks, size, static).
    """

    corner: np.ndarray
    blocks: np.ndarray
    below: np.ndarray
    border: np.ndarray


class BandMetric(NamedTuple):
    """The terms of the equations above."""

    corner: Any
    roots: Any
    gains: Any
    pulls: Any

    def color(self, normal: jax.Array) -> jax.Array:
        """A z."""
        (count, size, static), path = self.pulls.shape, len(normal) - len(self.corner)
        first = self.corner @ normal[:static]
        if not count:
            return first
        padded = jnp.pad(normal[static:], (0, count * size - path)).reshape(count, size)
        own = jnp.einsum("kij,kj->ki", self.roots, padded) + self.pulls @ first
        blocks = jax.lax.scan(
            lambda last, now: (now[0] @ last + now[1],) * 2,
            jnp.zeros_like(own[0]),
            (self.gains, own),
        )[1]
        return jnp.append(first, blocks.ravel()[:path])

    def transposed(self, gradient: jax.Array) -> jax.Array:
        """Aᵀ g: a gradient in the point, as one in z."""
        return jax.vjp(self.color, gradient)[1](gradient)[0]

    def variances(self) -> np.ndarray:
        """The diagonal of A Aᵀ, with the zeros that fill up the last block."""
        size, static = self.pulls.shape[1:]
        parts = [np.sum(self.corner**2, axis=1)]
        given_static, regression = np.zeros((size, size)), np.zeros((size, static))
        for root, gain, pull in zip(self.roots, self.gains, self.pulls, strict=True):
            given_static = root @ root.T + gain @ given_static @ gain.T
            regression = pull + gain @ regression
            parts.append(np.diag(given_static) + np.sum((regression @ self.corner) ** 2, axis=1))
        return np.concatenate(parts)


def _root(matrix: np.ndarray, diagonal: np.ndarray, rounding: float) -> np.ndarray:
    """R with R Rᵀ = |matrix|⁻¹, where `diagonal` is not zero. A negative curvature counts by its size."""
    root, active = np.zeros_like(matrix), diagonal > 0
    if active.any():
        both, scale = np.ix_(active, active), diagonal[active] ** -0.5
        eigenvalues, axes = np.linalg.eigh(matrix[both] * scale * scale[:, None])
        floor = rounding * max(eigenvalues.max(), 1)
        root[both] = scale[:, None] * axes / np.sqrt(np.maximum(np.abs(eigenvalues), floor))
    return root


def factorise(precision: Precision, least: np.ndarray, dtype: Any) -> BandMetric:
    """The metric of `precision`, in `dtype`.

    Args:
        least: For each coordinate, the least that its diagonal may be. With zero it does not move.
    """
    corner, blocks, below, border = (np.array(part, float) for part in precision)
    (count, size, static), rounding = border.shape, 10 * float(np.finfo(dtype).eps)
    least = np.pad(least, (0, static + count * size - len(least)))
    diagonal = np.append(np.diag(corner), np.diagonal(blocks, axis1=1, axis2=2))
    diagonal = np.where(least > 0, np.maximum(np.abs(diagonal), least), 0)
    by_block = diagonal[static:].reshape(count, size)
    np.fill_diagonal(corner, diagonal[:static])
    blocks[:, range(size), range(size)] = by_block
    roots, gains, pulls = np.zeros_like(blocks), np.zeros_like(below), np.zeros_like(border)
    for k in reversed(range(count)):
        roots[k] = root = _root(blocks[k], by_block[k], rounding)
        gains[k], pulls[k] = -root @ (root.T @ below[k]), -root @ (root.T @ border[k])
        corner += border[k].T @ pulls[k]
        if k:
            blocks[k - 1] += below[k].T @ gains[k]
            border[k - 1] += below[k].T @ pulls[k]
    parts = _root(corner, diagonal[:static], rounding), roots, gains, pulls
    return BandMetric(*(part.astype(dtype) for part in parts))


def band_probes(size: int, static: int, reach: int) -> np.ndarray:
    """Vectors whose products with H give all of it, if no entry of the path is over `reach` off its diagonal.

    Columns 2 reach + 1 apart share no row, and so can share a probe (Curtis, Powell and Reid, 1974).
    """
    colours = np.append(np.arange(static), static + np.arange(size - static) % (2 * reach + 1))
    return colours == np.arange(colours.max() + 1)[:, None]


def from_products(products: np.ndarray, static: int, reach: int, block: int) -> Precision:
    """H from its products with `band_probes`, (probes, size), in blocks of at least `reach`."""
    path = products.shape[1] - static
    count = -(-path // block)
    padded = np.pad(products[:, static:], [(0, 0), (0, count * block - path)])
    rows = np.arange(count * block).reshape(count, block, 1)

    def entries(columns: np.ndarray) -> np.ndarray:
        def read(row: np.ndarray, column: np.ndarray) -> np.ndarray:
            return padded[static + column % (2 * reach + 1), row]

        inside = (np.abs(rows - columns) <= reach) & (columns >= 0)
        return np.where(inside, read(rows, columns) + read(columns, rows), 0) / 2

    columns = rows.transpose(0, 2, 1)
    border = padded[:static].T.reshape(count, block, static)
    return Precision(products[:static, :static], entries(columns), entries(columns - block), border)
