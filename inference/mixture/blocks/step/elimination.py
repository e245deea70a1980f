"""Takes a step's symbols out of its linearisation.

The rows are r + A δy + B δs, for the vector y and the symbols s. With the symbols' precision S and C = BᵀA,
they follow the vector by −S⁻¹ C δy. What is left is a message to the vector, of the curvature
AᵀA − Cᵀ S⁻¹ C. For N symbols and k unknowns that costs k N log N + k² N.
"""

from typing import Any

import numpy as np

from .chain import LinearMap, Message, over, positive, root_of
from .detector import Factors
from .groups import OBSERVATIONS, Groups
from .solvers import Dense, SymbolSystem, through
from .stages import Stages

_DOUBTFUL = 0.02  # a factor's variance, over what the rows leave of it, that is worth its rows of C
_BATCH = 16


class Expansion:
    """A step's rows, linearised `at` a step, a vector and symbols. The lists go by group.

    Args:
        doubt: The variances of the symbols' factors. Of C, it needs only the rows of doubtful symbols.

    Attributes:
        own: The group's rows.
        slopes: Aᵀ, for the entries that are seen; `echo` and `scales` have the same inputs.
        coupled: The tiles for which it has C, with their `columns`; `cross` is that C, transposed.
        matched: Bᵀr; and `echoed` is the echo's slope in the symbols.
    """

    def __init__(
        self, stages: Stages, groups: Groups, solver: Dense, at: tuple[Any, ...], doubt: np.ndarray
    ) -> None:
        (_, self.vector, self.symbols), self.groups, self.solver = at, groups.each, solver
        products = stages.kernel("observations", *at)
        value, slopes, self.rows = groups.linearised(OBSERVATIONS, products)
        count, end = stages.num_rows, stages.num_rows + len(stages.echo)
        owns = [g.rows[g.rows < count] for g in self.groups]
        self.slopes = [x[:, : len(own)] for x, own in zip(slopes, owns, strict=True)]
        self.own = [own if len(own) < count else slice(count) for own in owns]
        self.echo, self.scales = (value[count:end], slopes[0][:, count:end]), slopes[0][:, end:]
        self.count = np.count_nonzero((self.rows.present > 0) | (self.rows.residual != 0))
        self.grams = [x @ x.T for x in self.slopes]

        told, bounds = np.einsum("cii->ci", solver.gram), np.cumsum([0, *map(len, slopes)])
        doubts = (doubt.reshape(told.shape) * told).max(axis=1, initial=0)
        doubtful = np.flatnonzero(doubts > _DOUBTFUL)
        columns = np.arange(told.size).reshape(told.shape)[doubtful].ravel()
        weights = np.eye(1 + end - count, end, count - 1)
        weights[0, :count] = value[:count]
        # C takes a product for each unknown, or else one for each coordinate of those symbols.
        self.is_whole = len(slopes) == 1 or len(told) == 1 or len(columns) >= bounds[-1]
        self.coupled = self.columns = slice(None)
        if not told.size:  # Nothing to pull onto, and the unknowns times the rows may be very many.
            weights = np.zeros((len(weights) + bounds[-1], 0))
        elif self.is_whole:
            weights = np.vstack([weights, np.zeros((bounds[-1], end))])
            for first, own, x in zip(bounds[:-1], self.own, self.slopes, strict=True):
                weights[1 + end - count + first :][: len(x), own] = x
        pulled = np.split(solver.pull(weights), [1, *bounds[:-1] + 1 + end - count])
        (self.matched,), self.echoed, *self.cross = pulled
        if not self.is_whole:
            self.coupled, self.columns, moved = doubtful, columns, self._moved_by(columns)
            self.cross = [x @ moved[:, own].T for x, own in zip(self.slopes, self.own, strict=True)]

    def _moved_by(self, columns: np.ndarray) -> np.ndarray:
        """Those columns of B, transposed."""
        batches = np.pad(columns, (0, -len(columns) % _BATCH)).reshape(-1, _BATCH, 1)
        parts = [self.solver.push(1.0 * (x == np.arange(len(self.symbols)))) for x in batches]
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


class Elimination(SymbolSystem):
    """An `Expansion` without its symbols. The lists go by group.

    Attributes:
        gains: The slope of the coupled symbols' mean in the seen entries of the vector.
        freedom: The rows, less those that the symbols take up.
        leaving: With an echo, the map from a vector to the next state; else None.
    """

    def __init__(
        self, found: Expansion, factors: Factors, blur: float, energy: float, echo: np.ndarray
    ) -> None:
        super().__init__(found.solver, factors, blur, energy)
        self.found, variance, residual = found, self.factors.variance, found.rows.residual
        self.freedom = max(found.count - np.sum(1 - self.variances / variance), 1)
        apart = factors.mean - found.symbols
        self.shift = self.solved(pull := apart / variance - found.matched / blur)
        cost = residual @ residual / blur + apart @ (apart / variance) - pull @ self.shift
        level = float(found.rows.offset - (cost + self.volume + found.count * np.log(blur)) / 2)
        # Symbols in much doubt cancel nearly all of AᵀA, and so the tiles alone would not do.
        if found.is_whole and np.sum(variance) > energy * len(variance) / 5:
            self.gains = [self.solved(x / -blur, share=1e-3) for x in found.cross]
        else:
            self.gains = [through(self.inverse[found.coupled], x / -blur) for x in found.cross]
        residual, self.messages = residual + self.solver.push(self.shift), []
        for i, g in enumerate(found.groups):
            size = len(g.vector)
            slope, curvature = np.zeros(size), np.zeros((size, size))
            slope[g.seen] = found.slopes[i] @ residual[found.own[i]] / -blur
            own = found.grams[i] + self.gains[i] @ found.cross[i].T
            own = (own + own.T) / (2 * blur)
            own = positive(own) if self.solver.leakage else own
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

    def symbols(self, vectors: np.ndarray) -> np.ndarray:
        """Their mean, given each of the `vectors` (..., size)."""
        found = self.found
        moves = vectors - (found.vector if self.leaving is None else self.leaving.at)
        pull = self.solver.pull(found.moved(moves)) / -self.blur
        moved = self.solved(pull) if pull.ndim == 1 else through(self.inverse, pull)
        return found.symbols + self.shift + moved + moves[..., self._places] @ self._echo

    def covariances(self, width: int, more: Any = 0.0) -> np.ndarray:
        """Given the vector, which tells the echo."""
        blocks = super().covariances(width, more)
        echo = self._echo.T.reshape(len(blocks), width, len(self._echo))
        return blocks - echo @ echo.mT
