"""Runs the Gaussian-sum filter over a burst, within a limit on its work."""

from contextlib import suppress
from functools import partial
from typing import Any

import jax
import numpy as np

from ...backend import Effort
from ...numerics import Belief, on_host, take
from ...program import Data
from ..fitting import fit
from ..lattice import HISTORIES, Histories, Lattice, Starts, Survivors
from ..receiver import MixturePass, MixtureReceiver, Unexplained
from ..space import Prepared, Space
from .filter import HORIZON, Limits, run_steps
from .scoring import LANES
from .start import begin, find_periods, first_survivors

_SUSTAINED, _PEAK = 8, 32  # times `num_survivors`; and times that again, at most
# In nats behind the best. The first drops about 1e-6 of the weight in a step; the second is enough for
# the evidence.
_DEPTH, _SEARCH_DEPTH = 15.0, 8.0
_WIDENING = 5.0  # times the posterior's deviations, for a start that needs no acquiring


class SurvivorReceiver(MixtureReceiver):
    """The limits are those of `MixtureKalman`.

    Attributes:
        sustained: The survivors that any step may keep.
        peak: Those that some steps may keep.
    """

    def __init__(self, space: Space, width: int, gives_quantiles: bool = False) -> None:
        super().__init__(space, width, gives_quantiles)
        # About the microseconds that a survivor's step takes.
        cost = max(1, space.num_choices / 16) * max(1, space.point_size / 3) ** 1.5
        self.sustained = _SUSTAINED * width
        self.peak = max(
            int(self.sustained * min(width, _PEAK) / cost), self.sustained, space.num_openings
        )
        self.most_smoothed = HISTORIES * int(np.clip(width // 4, 1, 8))
        self._room, self._is_compiling = (self.peak // LANES + 2) * LANES, False
        summarise = self.summarised if space.is_whole else None
        self._run = self.compiled(f"steps {self._room}", partial(run_steps, space, summarise))
        self._begin = self.compiled("begin", partial(begin, space))
        self._periods = self.compiled("periods", partial(find_periods, space), Effort.QUICK)

    def starts(self, prepared: Prepared, prior: Belief | None = None) -> Starts:
        return first_survivors(self.space, partial(self._begin, prepared), self.peak // 4, prior)

    def _entering(self, survivors: Survivors) -> tuple[Survivors, Any]:
        """In the filter's arrays, with weights that sum to 1; and their number."""
        whole, count = self.blank_survivors(self._room), min(len(survivors.log_weight), self._room)
        weight = np.exp(survivors.log_weight - np.logaddexp.reduce(survivors.log_weight))
        leaves = map(jax.tree.leaves, (whole, survivors._replace(log_weight=weight)))
        for array, own in zip(*leaves, strict=True):
            array[:count] = own[:count]
        return whole, np.int32(count)

    def _limits(self, depth: float) -> Limits:
        return Limits(np.int64(self.sustained), np.int64(HORIZON * self.peak), np.float64(depth))

    def filter(
        self, prepared: Prepared, starts: Starts, pause: int = 0, depth: float = _DEPTH
    ) -> Lattice:
        if not np.isfinite(starts.survivors.log_weight.max()):
            raise Unexplained(0)
        periods, length = np.zeros(self.space.size), self.structure.length
        if self.space.turning:
            periods = np.asarray(self._periods(prepared, self.length, take(starts.survivors, 0)))
        paused = last = starts.survivors
        first, limits, pages = 0, self._limits(depth), []
        while first < length:
            steps = np.int64(first), np.int64(pause if first < pause else length)
            found = self._run(prepared, periods, *self._entering(last), limits, *steps)
            taken, records, edges, nodes, limits = on_host(found)
            records, first = take(records, slice(taken)), first + int(taken)
            if not records.num_nodes[-1]:
                raise Unexplained(first - 1)
            edges = take(edges, slice(records.num_edges.sum()))
            # A copy, so that the rest of the page is freed.
            pages.append((records, edges if first == length else jax.tree.map(np.copy, edges)))
            last = take(nodes, np.arange(records.num_nodes[-1]))
            last = last._replace(log_weight=np.log(last.log_weight / last.log_weight.sum()))
            paused = last if first == pause else paused
        return Lattice(starts, pages, last, paused, periods)

    def _compile_ahead(self, prepared: Prepared) -> None:
        """The two largest passes compile on another core while the rest are traced."""
        if self._is_compiling:
            return
        self._is_compiling, space, nought = True, self.space, np.int64(0)
        periods, entering = np.zeros(space.size), self._entering(self.blank_survivors(1))
        self._run.start_compiling(prepared, periods, *entering, self._limits(0), nought, nought)
        if self.roles.fitted:
            prepared = jax.tree.map(lambda leaf: np.stack([leaf] * HISTORIES), prepared)

        def blank(*shape: int, kind: type = float) -> Any:
            return np.zeros((HISTORIES, *shape), kind)

        steps = space.capacity
        paths = Histories(blank(steps, kind=int), blank(steps, space.point_size))
        starts = blank(kind=int), blank(space.start_size)
        normals = blank(space.start_size + steps * space.noise_size)
        self.smooth.start_compiling(prepared, self.length, periods, *starts, paths, normals)

    def _log_joint(self, data: Data, prior: Any, fitted: np.ndarray) -> float:
        prepared, log_prior = self.prepare(data, fitted)
        with suppress(Unexplained):
            lattice = self.filter(prepared, self.starts(prepared, prior), depth=_SEARCH_DEPTH)
            return float(
                np.nan_to_num(lattice.log_evidence + log_prior, nan=-np.inf, neginf=-np.inf)
            )
        return -np.inf

    def _prior_for_search(self, data: Data, prepared: Prepared) -> Belief | None:
        """Where acquiring is costly, the passes of a search start about where the first one locked."""
        lattice = self.filter(prepared, self.starts(prepared), depth=_SEARCH_DEPTH)
        if lattice.steps.num_nodes.max() <= self.width:
            return None
        size = self.roles.fitted_size
        done = MixturePass(data, lattice, Belief(np.zeros(size), np.zeros((size, size))), 0.0)  # pyright: ignore
        best = np.full(HISTORIES, lattice.final.argmax())
        origin, first = take(
            on_host(self.accounts(done, best, np.random.default_rng(0))[0][0].fit.start), 0
        )
        variances, axes = np.linalg.eigh(first.root.T @ first.root)
        widened = np.minimum(_WIDENING**2 * variances, 1)
        # Along an axis of which the samples tell little, the prior stays as it is.
        mean = axes @ ((origin + first.shift) @ axes * (widened < 1))
        return Belief(mean, axes * widened @ axes.T)  # pyright: ignore

    def run(self, data: Data, pause: int = 0) -> MixturePass:
        mode, sd = np.zeros(self.roles.fitted_size), np.ones(self.roles.fitted_size)
        prepared, log_prior = self.prepare(data, mode)
        self._compile_ahead(prepared)
        if len(mode):
            search = partial(self._log_joint, data, self._prior_for_search(data, prepared))
            mode, sd, _ = fit(search, mode, sd)
            prepared, log_prior = self.prepare(data, mode)
        lattice = self.filter(prepared, self.starts(prepared), pause)
        return MixturePass.of(data, lattice, mode, sd, float(log_prior))

    def representatives(self, lattice: Lattice, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Half go by weight, and half by their part in the state's variance, which finds the rivals."""
        weights, (means, covariances) = lattice.final, lattice.last.state
        squares = (means - weights @ means) ** 2
        squares /= weights @ (squares + np.diagonal(covariances, 0, 1, 2)) + 1e-300
        between = weights @ squares
        chances = weights * (1 + squares.sum(axis=1) / (between.sum() + 1e-300))
        order = np.argsort(means[:, between.argmax()] if len(between) else -weights, kind="stable")
        totals = np.cumsum(chances[order])
        places = order[np.searchsorted(totals, (np.arange(count) + 0.5) / count * totals[-1])]
        return places, weights[places] / chances[places]
