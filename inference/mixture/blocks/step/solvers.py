"""Solves for a step's symbols, by a solver that suits their number.

The rows are r + B δs, for symbols s with Gaussian factors of the variances V. Their posterior has the
precision S = V⁻¹ + BᵀB. `Dense` forms B. `Clustered` takes only products with it, and keeps of S the tiles
of the clusters, so that N symbols cost N log N.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy.linalg.lapack import dtrtri  # pyright: ignore[reportAttributeAccessIssue]

from .chain import root_of
from .clusters import MOST_COLOURS, Clusters
from .detector import Factors
from .stages import ROUNDING, Stages

PROBES = 8

_NARROWEST = 1e-4  # a factor's variance, over what the rows alone leave of it
_MOST_ITERATIONS, _SOLVED = 30, 0.3  # the squared error, in standard deviations


@lru_cache(maxsize=8)
def signs(clusters: int, width: int) -> np.ndarray:
    """Probes whose mean outer product is I: exactly within a narrow cluster, and by chance between."""
    random, count = np.random.default_rng(0), np.arange(max(width, PROBES))
    walsh = 1.0 - 2 * (np.bitwise_count(count[:PROBES, None] & count[:width]) % 2)
    more = random.choice([-1, 1], (PROBES, clusters, -(-width // PROBES))).repeat(PROBES, axis=2)
    return (walsh[:, None] * more[..., :width]).reshape(PROBES, -1)


def through(tiles: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`rows` (..., size) times the matrix that has `tiles` (count, width, width) on its diagonal."""
    if not rows.size:
        return rows
    if tiles.shape[1] == 2:
        found = rows * np.einsum("cii->ci", tiles).ravel()
        found[..., ::2] += rows[..., 1::2] * tiles[:, 1, 0]
        found[..., 1::2] += rows[..., ::2] * tiles[:, 0, 1]
        return found
    parts = rows.reshape(-1, *tiles.shape[:2]).swapaxes(0, 1)
    return (parts @ tiles).swapaxes(0, 1).reshape(rows.shape)


def inverse_roots(tiles: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverses of the tiles' Cholesky factors; and the logarithm of the whole determinant."""
    if len(tiles) == 1:
        found = dtrtri(root_of(tiles[0]), lower=1)[0][None] if tiles.size else tiles
    else:  # LAPACK would be called for each tile, which takes longer than its arithmetic.
        width = tiles.shape[1]
        table = np.hstack([tiles.T, np.repeat(np.eye(width)[..., None], len(tiles), 2)])
        for index in range(width):
            table[index] /= np.sqrt(table[index, index])
            table[index + 1 :] -= table[index, index + 1 : width, None] * table[index]
        found = np.ascontiguousarray(table[:, width:].transpose(2, 0, 1))
    return found, float(-2 * np.log(np.einsum("cii->ci", found)).sum())


class Dense:
    """Products with B, and `gram`: the rows' part of BᵀB as one tile."""

    leakage = 0.0

    def __init__(self, stages: Stages, at: tuple[Any, ...], clusters: Clusters) -> None:
        size, self._rows = len(at[2]), stages.num_rows
        self._slope = np.zeros((0, stages.num_rows + len(stages.echo)))
        self._slope = stages.kernel("push")(*at, np.eye(size)) if size else self._slope
        self.gram = ((rows := self._slope[:, : self._rows]) @ rows.T)[None]

    def push(self, tangents: np.ndarray) -> np.ndarray:
        """The rows' moves, for those of the symbols along the last axis."""
        return tangents @ self._slope[:, : self._rows]

    def times(self, tangents: np.ndarray) -> np.ndarray:
        """Rows of them times BᵀB."""
        return tangents @ self.gram[0]

    def pull(self, weights: np.ndarray) -> np.ndarray:
        """The transpose of `push`. The `weights` are of the rows, and perhaps of the echo after them."""
        return weights @ self._slope[:, : weights.shape[-1]].T


class Clustered(Dense):
    """A tile for each cluster. `leakage` is the share of the symbols' power that falls on others."""

    def __init__(self, stages: Stages, at: tuple[Any, ...], clusters: Clusters) -> None:
        self._push, self._pull = stages.kernel("push", *at), stages.kernel("pull", *at)
        self.times = stages.kernel("gram", *at)
        self._rows, self._outputs = stages.num_rows, stages.num_rows + len(stages.echo)
        count, width = len(clusters.members), 2 * clusters.members.shape[1]
        trial = signs(count, width)[1].reshape(count, width)
        # A missing sample is enough to couple clusters of one colour. Then more colours make it less.
        for colours in (clusters.colours, np.arange(count) % MOST_COLOURS):
            is_own, sizes = (colours == np.c_[: colours.max() + 1])[:, None, :, None], trial[:, :1]
            if is_last := len(is_own) == MOST_COLOURS:
                # Scaled alike, strong clusters do not swamp one that has faded.
                rough = self.pull(signs(self._rows, 1)).reshape(PROBES, count, width)
                sizes = sizes / np.sqrt(np.mean(rough**2, axis=(0, 2)) + 1e-9)[:, None]
            own = is_own * sizes * np.eye(width)[:, None]
            checks = [trial, trial * (colours[:, None] == 0)]
            seeds = np.vstack([own.reshape(-1, count, width), checks])
            found = self.times(seeds.reshape(len(seeds), -1)).reshape(seeds.shape)
            gram = found[:-2].reshape(own.shape)[colours, :, np.arange(count)] / sizes[..., None]
            self.gram = (gram + gram.mT) / 2
            leaks, errors = found[-2:] - np.sum(self.gram * trial[:, None], axis=-1)
            if is_last or np.abs(errors[colours == 0]).max() <= ROUNDING * np.abs(found[-2]).max():
                break
        self.leakage = float(np.sum(leaks**2) / (np.sum(found[-2] ** 2) + 1e-300))  # pyright: ignore
        self.leakage *= self.leakage > ROUNDING**2

    def push(self, tangents: np.ndarray) -> np.ndarray:
        found = self._push(tangents.reshape(-1, tangents.shape[-1]))[:, : self._rows]
        return found.reshape(*tangents.shape[:-1], -1)

    def pull(self, weights: np.ndarray) -> np.ndarray:
        padded = np.zeros((weights.size // weights.shape[-1], self._outputs))
        padded[:, : weights.shape[-1]] = weights
        return self._pull(padded).reshape(*weights.shape[:-1], -1)


class SymbolSystem:
    """S, for `blur` times the noise.

    Attributes:
        factors: As they are used: none is quite certain, so that it can be divided out again.
        inverse: The tiles of S⁻¹, which are rootᵀ root; `variances` is their diagonal.
        volume: log det V S.
    """

    def __init__(self, solver: Dense, factors: Factors, blur: float, energy: float) -> None:
        self.solver, self.blur = solver, blur
        told = np.einsum("cii->ci", solver.gram).ravel() / blur
        variance = np.maximum(factors.variance, _NARROWEST / (told + 1 / energy))
        self.factors = Factors(factors.mean, variance)
        self.root, volume = self._roots(blur)
        self.volume = volume + np.log(variance).sum()
        self.inverse = self.root.mT @ self.root
        self.variances = np.einsum("cii->ci", self.inverse).ravel()

    def _roots(self, noise: Any) -> tuple[np.ndarray, float]:
        diagonal = np.einsum("cii->ci", tiles := self.solver.gram / noise)
        diagonal += 1 / self.factors.variance.reshape(diagonal.shape)
        return inverse_roots(tiles)

    def _times(self, rows: np.ndarray) -> np.ndarray:
        images = self.solver.times(rows.reshape(-1, rows.shape[-1])).reshape(rows.shape)
        return images / self.blur + rows / self.factors.variance

    def solved(self, pulls: np.ndarray, share: float = 0.0) -> np.ndarray:
        """`pulls` (..., size) times S⁻¹. Where clusters leak, the tiles precondition conjugate gradients.

        Those may leave this `share` of the solution's square.
        """

        def inner(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            return np.sum(first * second, axis=-1, keepdims=True) + 1e-300

        found = through(self.inverse, pulls)
        if self.solver.leakage and pulls.size:
            least = np.maximum(share * inner(pulls, found), _SOLVED)
            left, direction, before = pulls - self._times(found), 0, np.inf
            for _ in range(_MOST_ITERATIONS):
                power = inner(left, step := through(self.inverse, left))
                if not np.any(power > least):
                    break
                direction, before = step + power / before * direction, power
                length = power / inner(direction, image := self._times(direction))
                found, left = found + length * direction, left - length * image
        return found

    def errors(self, width: int) -> np.ndarray:
        """`PROBES` of the symbols' error."""
        return through(self.root, signs(len(self.variances) // width, width))

    def covariances(self, width: int, more: Any = 0.0) -> np.ndarray:
        """Each cluster's, with `more` noise in the rows that it reaches.

        What other clusters leak is noise to it too, whose power is taken from probes.
        """
        tiles, solver = self.inverse, self.solver
        if solver.leakage:
            errors = self.errors(width)
            leaks = np.mean((solver.times(errors) - through(solver.gram, errors)) ** 2, axis=0)
            energy = np.trace(solver.gram, axis1=1, axis2=2) + 1e-300
            more = more + leaks.reshape(-1, width).sum(axis=1) / energy
        if np.any(more):
            root = self._roots(self.blur + more[:, None, None])[0]
            tiles = root.mT @ root
        blocks = np.einsum("tiaib->tiab", tiles.reshape(-1, *[tiles.shape[1] // width, width] * 2))
        return blocks.reshape(-1, width, width)
