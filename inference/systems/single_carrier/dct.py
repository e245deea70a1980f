"""The DCT phase estimator of Bhatti and Moeneclaey, and its mean squared error in closed form.

Once the pilots' angles are taken, the estimate is linear in them. So under Wiener phase noise its
error has two parts: the pilots' noise, and a floor from what the few terms cannot follow.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ....models.systems import dct_basis

_PATIENCE = 8
_WORST_CONDITION = 1e8


class _SubBlock(NamedTuple):
    """A sub-block's pilots, and the matrix from their angles to its phases, (symbols, pilots)."""

    pilots: slice
    matrix: np.ndarray
    terms: int
    noise_gain: np.ndarray
    floor_gain: np.ndarray


@lru_cache(maxsize=256)
def _fit(
    length: int, positions: tuple[int, ...], energies: tuple[float, ...], terms: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Least squares, weighted by energy; and by symbol, the error per unit of E|w|² and of q."""
    at, sizes, basis = np.array(positions), np.sqrt(energies), dct_basis(length, terms)
    design = sizes[:, None] * basis[at]
    if terms > len(at) or np.linalg.cond(design) > _WORST_CONDITION:
        return None
    matrix = basis @ np.linalg.pinv(design) * sizes
    # E(θ_i − θ_j)² = q |i − j|, and each row of the matrix sums to one.
    to_pilots, between = np.abs(np.arange(length)[:, None] - at), np.abs(at[:, None] - at)
    floor = np.sum(matrix * (to_pilots - matrix @ between / 2), axis=1)
    return matrix, matrix**2 @ (0.5 / sizes**2), np.maximum(floor, 0)


def _edges(length: int, positions: np.ndarray, block_length: int) -> np.ndarray:
    """Equal sub-blocks; one without a pilot joins its neighbour."""
    count = -(-length // block_length)
    edges = np.arange(count + 1) * length // count
    occupied = np.diff(np.searchsorted(positions, edges)) > 0
    return np.concatenate([[0], edges[:-1][occupied][1:], [length]])


class DctEstimator:
    """The estimator for one layout of pilots.

    Args:
        positions: Of the pilots, in increasing order.
        pilots: Their complex values.
        terms: Over the whole burst; sub-blocks share them in proportion to their pilots. None
            gives each sub-block the number with the least closed-form error.
        block_length: A longer burst is split.

    Attributes:
        noise_term, floor: The two parts of the mean squared error, in rad², (symbols,).
    """

    def __init__(
        self,
        length: int,
        positions: np.ndarray,
        pilots: np.ndarray,
        noise_variance: float,
        phase_step_variance: float,
        terms: int | None = None,
        block_length: int = 400,
    ) -> None:
        if terms is not None and terms > len(positions):
            raise ValueError(f"dct_terms is {terms}, but there are only {len(positions)} pilots.")
        self._positions, self._pilots, self._blocks = positions, pilots, []
        self._variances = noise_variance, phase_step_variance
        edges = _edges(length, positions, block_length)
        firsts, energies = np.searchsorted(positions, edges), np.abs(pilots) ** 2
        shares = np.diff(np.round(firsts * (terms or 0) / len(positions)).astype(int))
        for index, share in enumerate(shares):
            own = slice(firsts[index], firsts[index + 1])
            layout = (
                int(edges[index + 1] - edges[index]),
                tuple((positions[own] - edges[index]).tolist()),
                tuple(energies[own].astype(np.float32).tolist()),
            )
            count = self._least_error(layout) if terms is None else max(int(share), 1)
            fit = _fit(*layout, count)
            if fit is None:
                raise ValueError(
                    f"The pilots lie too close together to fit {terms} DCT terms; lower dct_terms."
                )
            self._blocks.append(_SubBlock(own, fit[0], count, *fit[1:]))
        self.terms = sum(block.terms for block in self._blocks)
        self.noise_term = noise_variance * np.concatenate([b.noise_gain for b in self._blocks])
        self.floor = phase_step_variance * np.concatenate([b.floor_gain for b in self._blocks])

    def _least_error(self, layout: tuple[int, tuple[int, ...], tuple[float, ...]]) -> int:
        errors = [np.inf]
        while len(errors) <= np.argmin(errors) + _PATIENCE and (fit := _fit(*layout, len(errors))):
            errors.append(self._variances[0] * fit[1].mean() + self._variances[1] * fit[2].mean())
        return int(np.argmin(errors))

    def __call__(self, received: np.ndarray) -> np.ndarray:
        """The phases, in the shape of `received`, (..., symbols)."""
        seen, parts = received[..., self._positions] * self._pilots.conj(), []
        for block in self._blocks:
            own = seen[..., block.pilots]
            # About their mean, the angles rarely wrap.
            mean = np.angle(own.sum(axis=-1, keepdims=True))
            part = mean + np.angle(own * np.exp(-1j * mean)) @ block.matrix.T
            if parts:
                part -= 2 * np.pi * np.round((part[..., :1] - parts[-1][..., -1:]) / (2 * np.pi))
            parts.append(part)
        return np.concatenate(parts, axis=-1)
