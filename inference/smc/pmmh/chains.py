"""One run of PMMH: a search from the prior, the choice of the particle count, and the chains."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ...backend import in_threads
from ...numerics import annealing
from ...program import Data
from ...progress import Progress, counted
from ...results import Exported, Mode, diagnose, failed_check
from .evidence import FilterEvidence
from .walking import State, Walker, new_seed

CHAINS = 4
MAX_PARTICLES = 20_000
# A chain sticks at each lucky estimate. It does most for its cost when their logarithm has a
# standard deviation near 1.
_BEST_SPREAD, _MAX_SPREAD, _SEARCH_SPREAD = 0.9, 1.2, 3.0
_SEARCH_MOVES = 3
_MAX_STAGES = 500
_CHUNK = 100
_WARMUP_CHUNKS = 3
_MAX_LENGTHS = 8
_SMOOTHED_STATES, _EXPORTED_STATES, _PATHS = 16, 50, 5  # of each chain; and paths from each


class NoChains(Exception):
    """The chains cannot start; the message says why."""


def _points(states: Sequence[State]) -> np.ndarray:
    return np.array([state.point for state in states])


class PmmhRun:
    """`count` is the number of particles, and `spread` the standard deviation of its log-evidence."""

    def __init__(
        self, evidence: FilterEvidence, key: jax.Array, data: Data, count: int, progress: bool
    ) -> None:
        self._evidence, self._data, self._progress = evidence, data, progress
        self._key, seed_key = jax.random.split(key)
        self._random = np.random.default_rng(np.asarray(jax.random.bits(seed_key, (4,))))
        self._entries, self._exact = 1 + evidence.structure.length, evidence.is_exact(data)
        self.count, self.spread = 1 if self._exact else count, 0.0
        self._estimate = evidence.estimator(self.count, data)

    def _each(self, function: Callable[[np.random.Generator, Any], Any], items: Any) -> list[Any]:
        """Each item has its own generator, so the result does not depend on the threads."""
        pairs = list(zip(self._random.spawn(len(items)), items, strict=True))
        return in_threads(function, pairs)

    def _read(self, states: Sequence[State], entries: int) -> list[State]:
        return in_threads(State.at, [(self._estimate, s.point, s.seed, entries) for s in states])

    def _measure_spread(self, states: Sequence[State], entries: int) -> float:
        def variance(random: np.random.Generator, state: State) -> float:
            runs = [
                self._estimate(state.point, new_seed(random), entries)[1].sum() for _ in range(12)
            ]
            return float(np.var(runs, ddof=1)) if np.isfinite(runs).all() else np.inf

        return float(np.median(self._each(variance, states[:: len(states) // 7][:7]))) ** 0.5

    def _choose_count(self, states: Sequence[State], entries: int, limit: float) -> None:
        """Raises the count until the spread is below `limit`. The variance falls as one over it."""
        while not self._exact:
            self.spread = self._measure_spread(states, entries)
            if self.spread <= limit:
                return
            if self.count >= MAX_PARTICLES:
                raise NoChains(
                    f"the log-evidence still has a standard deviation of {self.spread:.1f} with "
                    f"{self.count} particles; give a proposal, or use a shorter range"
                )
            factor = min((self.spread / _BEST_SPREAD) ** 2, 10)
            self.count = min(math.ceil(self.count * factor), MAX_PARTICLES)
            self._estimate = self._evidence.estimator(self.count, self._data)

    def _stage(self, states: list[State], horizon: float) -> tuple[list[State], float]:
        """Brings more data in, resamples each population by itself, and moves the members."""
        members = len(states) // CHAINS
        likelihood = np.array([state.likelihood for state in states]).reshape(CHAINS, members, -1)
        horizon, log_weights = annealing.advance(likelihood, horizon)
        if log_weights.max() < -1e200:
            raise NoChains(f"no draw from the prior can explain step {math.ceil(horizon) - 2}")
        states = [states[index] for index in annealing.survivors(self._random, log_weights)]
        walker = Walker(self._evidence.circles, _points(states), _points(states))

        def move(random: np.random.Generator, state: State) -> State:
            for _ in range(_SEARCH_MOVES):
                state = walker.step(random, self._estimate, state, horizon)
            return state

        return self._each(move, states), horizon

    def search(self) -> list[State]:
        """One population for each chain, led from the prior to the posterior as the data come in."""
        members = max(32, 8 * len(self._evidence.circles))
        points = self._evidence.from_prior(
            jax.random.split(self._key, CHAINS * members), self._data
        )
        # An extreme draw can round to the edge of its support, which has no finite coordinate.
        points = np.nan_to_num(np.asarray(points, float), posinf=30, neginf=-30)
        states = [State(point, new_seed(self._random), 0, np.zeros(0)) for point in points]
        horizon = 0.0
        with Progress("searching for the posterior", self._entries, self._progress) as bar:
            for _ in range(_MAX_STAGES):
                if horizon == self._entries:
                    self._choose_count(states, self._entries, _MAX_SPREAD)
                    return self._read(states, self._entries)
                # The filters read no further than twice the data that are in.
                if horizon == (entries := len(states[0].likelihood)):
                    if entries > 16:
                        self._choose_count(states, entries, _SEARCH_SPREAD)
                    states = self._read(states, min(max(2 * entries, 8), self._entries))
                states, horizon = self._stage(states, horizon)
                bar.update(int(horizon) - bar.n)
        raise NoChains(f"the search did not reach the last step in {_MAX_STAGES} stages")

    def _extend(self, walker: Walker, chains: list[list[State]], count: int, bar: Any) -> None:
        def walk(random: np.random.Generator, chain: list[State]) -> None:
            for _ in range(min(_CHUNK, count - done)):
                state = walker.step(random, self._estimate, chain[-1], self._entries)
                # Only the last state needs its likelihood, which is as long as the series.
                chain[-1] = chain[-1]._replace(likelihood=np.zeros(0))
                chain.append(state)

        for done in range(0, count, _CHUNK):
            self._each(walk, chains)
            bar.update(CHAINS * min(_CHUNK, count - done))

    def _mode(self, chains: list[list[State]]) -> Mode:
        points = np.array([_points(chain[1:]) for chain in chains])
        values = self._evidence.values(points.reshape(-1, points.shape[-1]), self._data)
        draws = {
            name: np.asarray(part).reshape(points.shape[:2] + part.shape[1:])
            for name, part in values.items()
        }
        return Mode(
            draws,
            diagnose(self._evidence.sites, draws, {})
            | {
                "acceptance": float(np.diff(points, axis=1).any(axis=2).mean()),
                "particles": self.count,
                "log-evidence sd": self.spread,
            },
        )

    def sample(self, members: list[State], num_draws: int) -> Mode:
        """Chains of `num_draws`, or of a multiple of that if they need it to pass the checks."""
        circles, recent = self._evidence.circles, _points(members)
        walker = Walker(circles, recent, recent)
        populations = np.array_split(np.arange(len(members)), CHAINS)
        chains = [[members[self._random.choice(each)]] for each in populations]
        with Progress("chains", None, self._progress) as bar:
            for _ in range(_WARMUP_CHUNKS):
                self._extend(walker, chains, _CHUNK, bar)
                recent = np.vstack([_points(chain[_CHUNK // 2 :]) for chain in chains])
                # The search's members stay in the archive, so that a mode with no chain is in reach.
                walker = Walker(circles, np.vstack([_points(members), recent[::4]]), recent)
            chains, mode = [chain[-1:] for chain in chains], None
            while (
                mode is None
                or failed_check(mode.diagnostics)
                and len(chains[0]) <= _MAX_LENGTHS * num_draws
            ):
                self._extend(walker, chains, num_draws, bar)
                mode = self._mode(chains)
        self._chains = chains
        by_chain = [
            self._evidence.probabilities(self.count, self._data, *_thinned(chain, _SMOOTHED_STATES))
            for chain in chains
        ]
        return Mode(mode.draws, mode.diagnostics, _stacked(by_chain))

    def paths(self) -> Exported:
        """Draws of every latent site, from some states of the chains."""
        by_chain = [
            self._evidence.paths(self.count, self._data, *_thinned(chain, _EXPORTED_STATES), _PATHS)
            for chain in counted(self._chains, "drawing the states")
        ]
        return Exported(_stacked(by_chain), {})


def _thinned(chain: list[State], count: int) -> tuple[np.ndarray, np.ndarray]:
    some = [chain[index] for index in np.linspace(1, len(chain) - 1, count).astype(int)]
    return _points(some), np.array([state.seed for state in some])


def _stacked(parts: list[Any]) -> Any:
    return jax.tree.map(lambda *each: np.stack(each), *parts)
