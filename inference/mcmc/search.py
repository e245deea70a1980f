"""Finds where a posterior's mass is, and how it is shared between modes, for NUTS to start from.

At the horizon h = n + β a population has the target p(x) p(y₁ … yₙ | x) p(yₙ₊₁ | x)^β. The mean
weights of its stages multiply to its evidence. See Chopin (2002), and Del Moral, Doucet and Jasra (2006).

Chains that start from the prior rarely find a frequency. Here populations drawn from the prior
are given the data little by little, and follow them with Hamiltonian and Gibbs moves in the whole
burst's space. No particle filter takes part. Several populations never mix, so that their disagreement
measures the error of the modes' weights.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

from ..backend import to_numpy
from ..numerics import BandMetric, Hamiltonian, annealing, in_parts, select
from ..progress import Progress
from .burst import BurstDensity, PointLayout, Swept

POPULATIONS = 4
# The members are computed in this many parts, for as many cores.
PARTS = 2
_JUMPS = 4
_MAX_STAGES = 2000


class SearchError(Exception):
    """The search has no result; the message says why."""


class Found(NamedTuple):
    """Points (populations, members, size), and each population's estimate of the log-evidence.

    `stride` is the median number of steps that a stage took in, in the later half of the stages.
    """

    points: np.ndarray
    log_evidences: np.ndarray
    stride: float = 0.0


class Search:
    """The compiled search. `joint` gives the burst for some data."""

    def __init__(self, joint: Callable[[Any], BurstDensity], layout: PointLayout) -> None:
        self.joint, self.layout = joint, layout
        # Of 24 populations of 48, half missed the lock on two streams of 64-QAM with one pilot.
        large = len(layout.steps) <= 20 or layout.lookahead
        self._members = 256 if large else 96 if layout.has_path and layout.size <= 20 else 48
        self.hamiltonian = Hamiltonian(self._conditional, PARTS, layout.steps[: layout.size])
        self._renew, self._jump, self._sweep = map(
            to_numpy, (self._renewals, self._jumps, self._sweeps)
        )

    def blank(self, count: int | None = None) -> np.ndarray:
        """Zeros in the form of `count` points, or of all the members."""
        shape = count or POPULATIONS * self._members, len(self.layout.steps)
        return np.zeros(shape, jnp.result_type(float))

    def _scales(self, points: np.ndarray) -> np.ndarray:
        """The spread of each static, continuous coordinate."""
        size = self.layout.size
        return np.std(points[:, :size][:, self.layout.steps[:size] == 0], axis=0)

    def _log_density(self, point: jax.Array, data: Any, horizon: Any) -> jax.Array:
        powers = annealing.powers(horizon, self.layout.entries)
        return jnp.sum(self.joint(data).terms(point).tempered(powers))

    def _conditional(self, vector: jax.Array, own: jax.Array, common: Any) -> jax.Array:
        terms = self.joint(common[0]).conditional(jnp.append(vector, own))
        return jnp.sum(terms.tempered(annealing.powers(common[1], self.layout.entries)))

    def _sweeps(self, key: jax.Array, points: jax.Array, data: Any, horizon: Any) -> Swept:
        sweep, powers = self.joint(data).sweep, annealing.powers(horizon, self.layout.entries)
        inputs = jax.random.split(key, len(points)), points
        return self._each(lambda each: sweep(each[0], each[1], powers)._replace(pmfs={}), inputs)

    def _each(self, function: Callable[[Any], Any], members: Any) -> Any:
        if not self.layout.sweeps:
            return jax.vmap(function)(members)
        # A trellis, or a block's candidates, for all members at once would not fit in the cache.
        return jax.lax.map(function, members, batch_size=None if self.layout.has_path else 16)

    def metric(self, points: np.ndarray, data: Any, horizon: float) -> BandMetric:
        """`Hamiltonian.metric`, for the continuous coordinates that `horizon` has reached."""
        vectors, own = np.split(points, [self.layout.size], axis=1)
        active = self.layout.steps[: self.layout.size] < np.ceil(horizon)
        if not self.layout.size:
            return BandMetric(
                np.zeros((0, 0), points.dtype), *[np.zeros((0, 0, 0), points.dtype)] * 3
            )
        return self.hamiltonian.metric(vectors, own, (data, horizon), active)

    def move(
        self, random: np.random.Generator, points: Any, data: Any, horizon: float, step: Any
    ) -> tuple[np.ndarray, float | None]:
        """Moves that keep the target at `horizon`. Also returns the Hamiltonian step size."""
        layout, moves = self.layout, 2 if horizon < self.layout.entries else 10
        rounds, metric = moves // 2 if layout.sweeps else 1, None

        def sweep(points: np.ndarray) -> Swept:
            return in_parts(self._sweep, PARTS, random, points, data, horizon)

        for _ in range(rounds):
            swept = sweep(points) if layout.sweeps else None
            points = points if swept is None else np.asarray(swept.point)
            if not np.any(layout.steps[: layout.size] < horizon):
                continue
            metric = metric or self.metric(points, data, horizon)
            vectors, own = np.split(points, [layout.size], axis=1)
            vectors, step = self.hamiltonian.move(
                random, vectors, own, (data, horizon), metric, moves // rounds, step
            )
            moved = np.hstack([vectors, own])
            if swept is not None and (layout.has_path or layout.lookahead) and horizon % 1:
                # The moves saw a power inside the sum over paths, and the weights have it outside.
                gain = sweep(moved).excess - swept.excess
                accept = -random.exponential(size=len(gain)) < gain
                moved = np.where(accept[:, None], moved, points)
            points = moved
        return points, step

    def _renewals(
        self, key: jax.Array, points: jax.Array, data: Any, kept: Any, alike: Any
    ) -> tuple[jax.Array, jax.Array]:
        joint = self.joint(data)

        def one(index: jax.Array, vector: jax.Array) -> tuple[jax.Array, jax.Array]:
            own_key = jax.random.fold_in(key, jnp.where(alike, 0, index))
            vector = jnp.where(joint.steps < kept, vector, joint.extend(own_key, vector, kept))
            return vector, joint.likelihood(vector, kept)

        return self._each(lambda each: one(*each), (jnp.arange(len(points)), points))

    def renew(
        self, random: np.random.Generator, points: Any, data: Any, kept: int, alike: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draws all but the first `kept` entries from the prior; also returns the log-likelihoods.

        With `alike`, the points of the first half share their random numbers.
        """
        return in_parts(self._renew, PARTS, random, points, data, kept, alike)

    def _jumps(
        self, key: jax.Array, points: jax.Array, data: Any, horizon: Any, scales: jax.Array
    ) -> jax.Array:
        """Long steps in one static coordinate, which can reach a mode that the population has lost."""
        count = len(points)

        def jump(
            index: jax.Array, state: tuple[jax.Array, jax.Array]
        ) -> tuple[jax.Array, jax.Array]:
            which, size, accept = jax.random.uniform(jax.random.fold_in(key, index), (3, count))
            coordinate = (which * len(scales)).astype(int)
            step = jnp.sign(size - 0.5) * 2 * 10 ** (-5 * jnp.abs(size - 0.5)) * scales[coordinate]
            proposed = state[0].at[jnp.arange(count), coordinate].add(jnp.where(index > 0, step, 0))
            density = self._each(lambda point: self._log_density(point, data, horizon), proposed)
            return select(
                (index == 0) | (jnp.log(accept) < density - state[1]), (proposed, density), state
            )

        jumps = 1 if self.layout.has_path else _JUMPS
        return jax.lax.fori_loop(0, jumps + 1, jump, (points, jnp.zeros(count)))[0]

    def from_prior(self, random: np.random.Generator, data: Any) -> Found:
        """Populations that have seen no data."""
        points = self.renew(random, self.blank(), data, 0)[0]
        return Found(points.reshape(POPULATIONS, self._members, -1), np.zeros(POPULATIONS))

    def run(self, random: np.random.Generator, data: Any, progress: bool) -> Found:
        points, members, entries = self.blank(), self._members, self.layout.entries
        horizon, log_evidences, scales, step = 0.0, np.zeros(POPULATIONS), None, None
        horizons = [horizon]
        with Progress("searching for modes", entries, progress) as bar:
            for _ in range(_MAX_STAGES):
                points, likelihood = self.renew(random, points, data, int(np.ceil(horizon)))
                if self.layout.lookahead:
                    likelihood = likelihood[:, : int(np.ceil(horizon)) - 1 + self.layout.lookahead]
                scales = self._scales(points) if scales is None else scales
                horizon, log_weights = annealing.advance(
                    np.asarray(likelihood, float).reshape(POPULATIONS, members, -1), horizon
                )
                log_evidences += logsumexp(log_weights, axis=1) - np.log(members)
                if log_evidences.max() < -1e200:
                    raise SearchError(
                        f"no draw from the prior can explain step {int(np.ceil(horizon)) - 2}"
                    )
                points = points[annealing.survivors(random, log_weights)]
                # With a lookahead, the newest symbols are still those from the prior.
                if len(scales) and not self.layout.lookahead:
                    points = in_parts(self._jump, PARTS, random, points, data, horizon, scales)
                points, step = self.move(random, points, data, horizon, step)
                bar.update(int(horizon) - bar.n)
                horizons.append(horizon)
                if horizon >= entries:
                    stride = float(np.median(np.diff(horizons[len(horizons) // 2 - 1 :])))
                    return Found(points.reshape(POPULATIONS, members, -1), log_evidences, stride)
        raise SearchError(
            f"the search for modes did not reach the last step in {_MAX_STAGES} stages"
        )
