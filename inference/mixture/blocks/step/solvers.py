"""Takes a step's symbols out of its linearisation, by a solver that suits their number.

The rows are r + A δy + B δs, for the vector y and symbols s with Gaussian factors of the variances V.
With S = V⁻¹ + BᵀB and C = BᵀA, the symbols given the vector have the covariance S⁻¹ and follow it by
−S⁻¹ C δy. What is left is a message to the vector, of the curvature AᵀA − Cᵀ S⁻¹ C.

`Dense` forms B. `Clustered` takes only products with it, and keeps of S the blocks of the clusters.
Then N symbols and k unknowns cost k N log N + k² N.
"""

from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy.linalg.lapack import dtrtri  # pyright: ignore[reportAttributeAccessIssue]

from .chain import LinearMap, Message, over, root_of
from .clusters import MOST_COLOURS, Clusters
from .detector import Factors
from .groups import OBSERVATIONS, Groups
from .stages import ROUNDING, Stages

PROBES = 8

_NARROWEST = 1e-4  # a factor's variance, over what the rows alone leave of it
_DOUBTFUL, _BATCH = 0.02, 16  # in the same terms, one that is worth its rows of C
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
        table = np.concatenate(
            [tiles.T, np.repeat(np.eye(width)[..., None], len(tiles), 2)], axis=1
        )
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
        self._push, self._pull, self.times = (
            partial(stages.kernel(x), *at) for x in ("push", "pull", "gram")
        )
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


class Expansion:
    """A step's rows, linearised at a `vector` and `symbols`. The lists go by group.

    Args:
        doubt: The variances of the symbols' factors. Of C, it needs only the rows of doubtful symbols.

    Attributes:
        slopes: Aᵀ, for the entries that are seen; `echo` and `scales` have the same inputs.
        coupled: The tiles for which it has C, and `cross` is that, transposed.
        matched: Bᵀr.
    """

    def __init__(
        self, stages: Stages, groups: Groups, solver: Any, at: tuple[Any, ...], doubt: np.ndarray
    ) -> None:
        (_, self.vector, self.symbols), self.groups = at, groups.each
        value, slopes, self.rows = groups.linearised(
            OBSERVATIONS, partial(stages.kernel("observations"), *at)
        )
        count, echo = stages.num_rows, stages.num_rows + len(stages.echo)
        self.own = [g.rows[g.rows < count] for g in self.groups]
        self.slopes = [x[:, : len(own)] for x, own in zip(slopes, self.own, strict=True)]
        self.own = [own if len(own) < count else slice(count) for own in self.own]
        self.echo, self.scales = (value[count:echo], slopes[0][:, count:echo]), slopes[0][:, echo:]
        self.count = np.count_nonzero((self.rows.present > 0) | (self.rows.residual != 0))
        self.solver: Dense = solver(at)
        self.grams, bounds = [x @ x.T for x in self.slopes], np.cumsum([0, *map(len, slopes)])
        told = np.einsum("cii->ci", self.solver.gram)
        doubtful = np.flatnonzero(
            (doubt.reshape(told.shape) * told).max(axis=1, initial=0) > _DOUBTFUL
        )
        # C takes a product for each unknown, or else one for each coordinate of those symbols.
        is_few = (
            len(self.groups) > 1 and len(doubtful) * told.shape[1] < bounds[-1] and len(told) > 1
        )
        self.coupled = doubtful if is_few else slice(None)
        self.columns = (
            np.arange(told.size).reshape(told.shape)[doubtful].ravel() if is_few else slice(None)
        )
        weights = np.zeros((1 + echo - count + bounds[-1] * (not is_few), echo if told.size else 0))
        if told.size:
            weights[0, :count], weights[1 : 1 + echo - count, count:] = (
                value[:count],
                np.eye(echo - count),
            )
        for first, own, each in (
            zip(bounds, self.own, self.slopes, strict=False) if told.size else ()
        ):
            weights[1 + echo - count + first :][: len(each), own] = each[: len(each) * (not is_few)]
        (self.matched,), self.echoed, *self.cross = np.split(
            self.solver.pull(weights), [1, *bounds[:-1] + 1 + echo - count]
        )
        if is_few:
            moved = self._moved_by(self.columns, told.size)
            self.cross = [
                each @ moved[:, own].T for each, own in zip(self.slopes, self.own, strict=True)
            ]

    def _moved_by(self, columns: Any, size: int) -> np.ndarray:
        """Those columns of B, transposed."""
        units = np.pad(columns, (0, -len(columns) % _BATCH)).reshape(-1, _BATCH, 1) == np.arange(
            size
        )
        parts = [self.solver.push(1.0 * each) for each in units]
        return np.vstack([np.zeros((0, len(self.rows.residual))), *parts])[: len(columns)]

    def moved(self, moves: np.ndarray) -> np.ndarray:
        """The rows' moves, for those of the vector along the last axis."""
        found = np.zeros((*moves.shape[:-1], len(self.rows.residual)))
        for g, own, slope in zip(self.groups, self.own, self.slopes, strict=True):
            found[..., own] = moves[..., g.vector[g.seen]] @ slope
        return found

    def residual(self, vector: np.ndarray, symbols: np.ndarray) -> np.ndarray:
        """As the linearisation has it."""
        moved = self.moved(vector - self.vector)
        return self.rows.residual + moved + self.solver.push(symbols - self.symbols)


class Elimination:
    """An `Expansion` without its symbols, and with `blur` times its noise.

    Attributes:
        factors: As they were used: none is quite certain, so that it can be divided out again.
        inverse: The tiles of S⁻¹, which are rootᵀ root.
        gains: By group, the slope of the coupled symbols' mean in the seen entries of the vector.
        messages: By group.
        freedom: The rows, less those that the symbols take up.
        leaving: With an echo, the map from a vector to the next state; else None.
    """

    def __init__(
        self, found: Expansion, factors: Factors, blur: float, energy: float, echo: np.ndarray
    ) -> None:
        self.found, self.blur, gram = found, blur, found.solver.gram / blur
        told, diagonal = np.einsum("cii->ci", gram), np.arange(gram.shape[1])
        variance = np.maximum(factors.variance, _NARROWEST / (told.ravel() + 1 / energy))
        self.factors = Factors(factors.mean, variance)
        matrix = gram.copy()
        matrix[:, diagonal, diagonal] += 1 / variance.reshape(told.shape)
        self.root, volume = inverse_roots(matrix)
        self.inverse = self.root.mT @ self.root
        self.variances = self.inverse[:, diagonal, diagonal].ravel()
        self.freedom = max(found.count - np.sum(1 - self.variances / variance), 1)

        apart, residual = factors.mean - found.symbols, found.rows.residual
        self.shift = self.solved(pull := apart / variance - found.matched / blur)
        cost = residual @ residual * (1 / blur - 1) + apart @ (apart / variance) - pull @ self.shift
        cost += volume + np.log(variance).sum() + found.count * np.log(blur)
        level = float(found.rows.offset - (residual @ residual + cost) / 2)
        # Symbols in much doubt cancel nearly all of AᵀA, and so the tiles alone would not do.
        is_free = isinstance(found.coupled, slice) and np.sum(variance) > energy * len(variance) / 5
        solve = (
            partial(self.solved, share=1e-3)
            if is_free
            else partial(through, self.inverse[found.coupled])
        )
        self.gains, self.messages = [solve(x / -blur) for x in found.cross], []
        residual = residual + found.solver.push(self.shift)
        for i, g in enumerate(found.groups):
            size, cross = len(g.vector), found.cross[i]
            slope, curvature = np.zeros(size), np.zeros((size, size))
            slope[g.seen] = found.slopes[i] @ residual[found.own[i]] / -blur
            own = (found.grams[i] + self.gains[i] @ cross.T) / blur
            own = (own + own.T) / 2
            if found.solver.leakage and not np.isfinite(root_of(own.copy())).all():
                powers, axes = np.linalg.eigh(own)
                own = axes * np.maximum(powers, 0) @ axes.T
            curvature[np.ix_(g.seen, g.seen) if len(g.seen) < size else ...] = own
            self.messages.append(Message(found.vector[g.vector], level * (not i), slope, curvature))
        self.leaving, self._places, self._echo = None, echo, np.zeros((0, len(variance)))
        if len(echo):
            self._with_echo(echo)

    def _with_echo(self, echo: np.ndarray) -> None:
        """The vector's noise in the echo's places becomes that part of the symbols' doubt that it shows."""
        found, (group,) = self.found, self.found.groups
        spread, noise = through(self.inverse, found.echoed), np.searchsorted(group.seen, echo)
        self._echo = over(spread.T, root_of(spread @ found.echoed.T)).T
        self.gains[0][noise] = self._echo
        slope, at = np.eye(len(group.vector), len(group.state)), found.vector.copy()
        value, at[echo] = at[group.state], 0
        slope[np.ix_(group.seen, echo)] = found.echo[1] + self.gains[0] @ found.echoed.T
        value[echo] = found.echo[0] + found.echoed @ self.shift
        self.leaving = LinearMap(at, value, slope)

    def solved(self, pulls: np.ndarray, share: float = 0.0) -> np.ndarray:
        """`pulls` (..., size) times S⁻¹. Where clusters leak, the tiles precondition conjugate gradients.

        Those may leave this `share` of the solution's square.
        """
        solver, found = self.found.solver, through(self.inverse, pulls)

        def times(rows: np.ndarray) -> np.ndarray:
            images = solver.times(rows.reshape(-1, rows.shape[-1])).reshape(rows.shape)
            return images / self.blur + rows / self.factors.variance

        def inner(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            return np.sum(first * second, axis=-1, keepdims=True) + 1e-300

        if solver.leakage and pulls.size:
            least = np.maximum(share * inner(pulls, found), _SOLVED)
            left, direction, before = pulls - times(found), 0, np.inf
            for _ in range(_MOST_ITERATIONS):
                power = inner(left, step := through(self.inverse, left))
                if not np.any(power > least):
                    break
                direction, before = step + power / before * direction, power
                length = power / inner(direction, image := times(direction))
                found, left = found + length * direction, left - length * image
        return found

    def symbols(self, vectors: np.ndarray) -> np.ndarray:
        """Their mean, given each of the `vectors` (..., size)."""
        found = self.found
        moves = vectors - (found.vector if self.leaving is None else self.leaving.at)
        pull = found.solver.pull(found.moved(moves)) / -self.blur
        moved = self.solved(pull) if pull.ndim == 1 else through(self.inverse, pull)
        return found.symbols + self.shift + moved + moves[..., self._places] @ self._echo

    def errors(self, width: int) -> np.ndarray:
        """`PROBES` of the symbols' error, given all of the vector but the echo."""
        probes = signs(len(self.shift) // width, width)
        return through(self.root, probes)

    def covariances(self, width: int, spread: float = 0.0) -> np.ndarray:
        """Each cluster's, given the vector.

        What other clusters leak is noise to it, whose power is taken from probes. If it is not
        coupled, so is the doubt about the vector, of the power `spread` in each row.
        """
        count, found, solver = len(self.shift) // width, self.found, self.found.solver
        tiles = self.inverse
        if solver.leakage or not isinstance(found.coupled, slice):
            errors, more = self.errors(width), np.full(count, spread)
            leaks = solver.times(errors) - through(solver.gram, errors)
            more[found.coupled], energy = 0, np.trace(solver.gram, axis1=1, axis2=2) + 1e-300
            more += np.mean(leaks**2, axis=0).reshape(count, width).sum(axis=1) / energy
            matrix = solver.gram / (self.blur + more[:, None, None])
            root = inverse_roots(
                matrix + np.eye(width) / self.factors.variance.reshape(count, width, 1)
            )[0]
            tiles = root.mT @ root
        blocks = np.einsum("tiaib->tiab", tiles.reshape(-1, *[tiles.shape[1] // width, width] * 2))
        echo = self._echo.T.reshape(count, width, len(self._echo))
        return blocks.reshape(count, width, width) - echo @ echo.mT
