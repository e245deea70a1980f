"""The posterior of one static site, on a grid that is refined only where the mass can be.

At each point θ, log p(θ | y) = log p(θ) + Σₜ log Σₛ p(s) p(yₜ | s, θ) − log p(y), with s the step's symbols.
The evidence p(y) is the sum over the points, each times its width.

A frequency's posterior has many modes, each a ten-thousandth of the range wide. But a log-density
whose second derivative is above −C cannot rise between two points, h apart, by more than C h² / 8
over the higher one. So a coarse grid can rule most of the range out, and a finer one most of the
rest. C is the sum over the steps of the largest curvature that autodiff finds in each.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from ..errors import FilterError
from ..program import Data, Values
from ..results import Moments
from .tables import Axis, Solution, Summary, Tables, TooSlow, check_peaks

_FIRST_CELLS = 256
_BLOCK = 64
_PROBES = np.arange(1, 16) * (5**0.5 - 1) / 2 % 1  # uneven, so that no period hides between them
_MAX_ENTRIES = 2**26
_MAX_CELLS = 2**46
_WIDENINGS = 10
_IMPOSSIBLE = -1e9  # in place of a step's log-density of −inf
_AT_CLIFFS = 2e-3  # of the weight
_NEGLIGIBLE_AT_EDGE = 14


class Tolerances(NamedTuple):
    """How far below the peak, in log-density, points are kept; and when a grid is fine enough.

    Its spacing is then at most `spacing` / √C, and no point has more than `largest_weight`.
    """

    depth: float
    spacing: float
    largest_weight: float


EXACT, FAST = Tolerances(50, 1.0, 0.15), Tolerances(20, 1.5, 0.65)


class Level(NamedTuple):
    """The grid that resolves the posteriors given the data up to each of `steps`."""

    steps: np.ndarray
    points: np.ndarray
    width: float
    weights: np.ndarray
    log_evidences: np.ndarray


class _Outside(Exception):
    """There is mass at an open end of the axis."""


class StaticSolver:
    """Smooths, filters and draws for a program whose unknown is static."""

    def __init__(self, tables: Tables, fast: bool, most_work: float) -> None:
        self.tables, self.accuracy, self._most_work = tables, FAST if fast else EXACT, most_work

    def _log_densities(self, points: np.ndarray, data: Data, steps: np.ndarray) -> np.ndarray:
        # Blocks of one size, so that nothing compiles again.
        blocks = np.resize(points, (-(-len(points) // _BLOCK), _BLOCK))
        terms = (np.asarray(self.tables.terms(block, block, data), float) for block in blocks)
        terms = (np.where(part == -np.inf, _IMPOSSIBLE, part) for part in terms)
        return np.hstack([part.cumsum(axis=0)[steps + 1] for part in terms])[:, : len(points)]

    def _refine(self, axis: Axis, data: Data, steps: np.ndarray) -> Iterator[Level]:
        depth, spacing, largest_weight = self.accuracy
        cells, index, work = _FIRST_CELLS, np.arange(_FIRST_CELLS), 0
        while len(index) * len(steps) <= _MAX_ENTRIES and cells <= _MAX_CELLS:
            points, width = axis.centres(cells, index), axis.width(cells)
            if (work := work + len(points) * self.tables.outcomes) > self._most_work:
                raise TooSlow
            densities = self._log_densities(points, data, steps)
            peaks = densities.max(axis=1)
            # A narrow support may lie between the points, next to those that the fewest steps rule out.
            is_missed = peaks < _IMPOSSIBLE / 2
            is_hopeless = len(index) > 16 * _FIRST_CELLS or cells > _MAX_CELLS**0.5
            check_peaks(np.where(is_missed & is_hopeless, -np.inf, peaks), steps)
            densities -= peaks[:, None]
            probes = np.append((_PROBES * len(points)).astype(int), densities[-1].argmax())
            bends = np.asarray(self.tables.curvatures(points[probes], data), float)
            coarseness = width * np.sqrt(bends.cumsum()[steps + 1])

            weights = np.exp(densities)
            totals = weights.sum(axis=1)
            excess = np.maximum(coarseness / spacing, 1 / (totals * largest_weight))
            # A cliff, as at the edge of bounded noise, has no curvature, and its place is a cell off.
            bent = np.diff(densities, 2) < -4 * coarseness[:, None] ** 2 - 1
            at_cliffs = (
                np.sum(weights[:, 1:-1] * (bent & (np.diff(index, 2) == 0)), axis=1) / totals
            )
            excess = np.maximum(excess, np.where(is_missed, 16, at_cliffs / _AT_CLIFFS))
            done, ends = excess <= 1, (index == 0) | (index == cells - 1)
            if not axis.closed and np.any(densities[done][:, ends] > -_NEGLIGIBLE_AT_EDGE):
                raise _Outside
            if done.any():
                kept = np.any(densities[done] > -depth, axis=0)
                weights = (weights / totals[:, None])[done][:, kept]
                evidences = (peaks + np.log(totals * width))[done]
                yield Level(steps[done], points[kept], width, weights, evidences)
            if done.all():
                return

            ceilings = (densities + coarseness[:, None] ** 2 / 8)[~done]
            # The bound holds between two points, and so not beyond the outermost.
            alive = index[np.any(ceilings > -depth, axis=0) | ends]
            factor = int(np.clip(min(np.ceil(excess.max()), 2 * _BLOCK / len(alive)), 2, 16))
            around = np.arange(-(factor // 2), factor + factor // 2)
            cells, steps = cells * factor, steps[~done]
            index = np.unique(np.clip(alive[:, None] * factor + around, 0, cells - 1))
        raise FilterError(
            f"The posterior of {self.tables.site.name!r} is too sharp or too rugged for a grid; "
            "check the model's noise, or take a shorter burst."
        )

    def _levels(self, data: Data, steps: np.ndarray) -> list[Level]:
        axis = self.tables.axis(self.tables.site, data)
        for _ in range(_WIDENINGS):
            try:
                return list(self._refine(axis, data, steps))
            except _Outside:
                axis = axis.widened()
        raise FilterError(
            f"The posterior of {self.tables.site.name!r} lies far outside its prior; check the prior."
        )

    def _summarise(self, level: Level, weights: np.ndarray, data: Data) -> Summary:
        size = _BLOCK // 2
        while size < len(level.points):
            size *= 4
        padded = np.zeros((self.tables.length, size))
        padded[:, : len(level.points)] = weights
        points = np.resize(level.points, size)
        return jax.device_get(self.tables.summarise(points, points, padded, data))

    def solve(self, bursts: list[Data]) -> Iterator[Solution]:
        for data in bursts:
            (level,) = self._levels(data, np.array([self.tables.length - 1]))
            smoothed = self._summarise(level, level.weights, data)
            yield Solution(float(level.log_evidences[0]), smoothed, None, level)

    def filtered(self, data: Data, _: Level) -> dict[str, Moments]:
        result = None
        for level in self._levels(data, np.arange(self.tables.length)):
            weights = np.zeros((self.tables.length, len(level.points)))
            weights[level.steps] = level.weights
            part = self._summarise(level, weights, data).sites
            result = result or jax.tree.map(np.array, part)
            for whole, own in zip(jax.tree.leaves(result), jax.tree.leaves(part), strict=True):
                whole[level.steps] = own[level.steps]
        assert result is not None
        return result

    def draw(self, random: np.random.Generator, data: Data, level: Level, count: int) -> Values:
        points = random.choice(level.points, count, p=level.weights[0] / level.weights[0].sum())
        points = points + level.width * random.uniform(-0.5, 0.5, count)
        return {self.tables.site.name: self.tables.values(self.tables.site.name, points, data)}
