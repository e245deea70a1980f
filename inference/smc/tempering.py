"""Brings one step's weight in by stages, each followed by resampling and moves of static sites.

The stages pass through p(x) × weight^β for 0 < β ≤ 1, and each β is the largest that keeps the
effective sample size (Del Moral, Doucet and Jasra, 2006).

A move rereads the past, so the stages have a budget that keeps their total cost linear in time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..density import Advance, Randomness, map_batched
from ..numerics import (
    effective_size,
    genealogy,
    largest_power,
    normalise,
    put,
    reweight,
    survival,
    take,
    take_cells,
)
from ..program import Values
from .moves import Cloud, Mover, with_pending
from .updates import FilterState, ParticleUpdate, Proposed, Weighed

# Stages may have reread this many times the steps so far: in the ordinary course, and to save a
# step that would leave less than _COLLAPSE of the effective size.
_ROUTINE_BUDGET = 12
_RESCUE_BUDGET = 50
_COLLAPSE = 0.3
# A stage's moves are repeated, up to this often, while the cloud is still climbing.
_MAX_ROUNDS = 5


class History(NamedTuple):
    """The stored sites (steps, particles, ...), and each particle's parent in the step before."""

    paths: Values
    parents: jax.Array


def trace_back(history: History, last: Any, chosen: jax.Array, into: Values) -> Values:
    """Writes the paths of the particles `chosen` at step `last` into the first steps of `into`.

    Cells that were filtered apart follow the particles' axis, in `chosen` as in the parents.
    """

    def step(back: jax.Array, state: tuple[jax.Array, Values]) -> tuple[jax.Array, Values]:
        index, time = state[0], last - back
        values, parents = take_cells(take(history, time), index, chosen.ndim - 1)
        return parents, put(state[1], time, values)

    return jax.lax.fori_loop(0, last + 1, step, (chosen, into))[1]


class _Past(NamedTuple):
    """What moves need of the steps so far.

    Attributes:
        log_joint: The density of each particle's path and the data.
        spent: The number of steps that stages have reread.
        pending: The log-likelihood of observations before the scan, until a step has taken it.
    """

    log_joint: jax.Array
    history: History | None
    spent: jax.Array
    pending: jax.Array


class _Tempering(NamedTuple):
    """A step part of the way in. `remaining` is the power of its weight that is still to come."""

    key: jax.Array
    cloud: Cloud
    parents: jax.Array | None
    families: genealogy.Families
    log_weights: jax.Array
    remaining: jax.Array
    log_predictive: jax.Array
    ess: jax.Array
    stages: jax.Array

    @property
    def rest(self) -> jax.Array:
        return jnp.where(self.remaining > 0, self.remaining * self.cloud.after.log_weight, 0)


def _move(
    mover: Mover, key: jax.Array, cloud: Cloud, time: jax.Array, power: jax.Array, num_moves: int
) -> Cloud:
    """Rounds of `num_moves` sweeps. In equilibrium one round leaves the mean density where it was."""

    def height(cloud: Cloud) -> jax.Array:
        return cloud.log_past + power * cloud.after.log_weight

    def round_of_sweeps(state: tuple[Cloud, jax.Array, jax.Array]) -> Any:
        start, rounds, _ = state

        def sweep(index: jax.Array, cloud: Cloud) -> Cloud:
            return mover.sweep(jax.random.fold_in(key, index), cloud, time, power)

        # By its traced bound this is a `while`, which `simplified` can enter.
        end = jax.lax.fori_loop(rounds * num_moves, (rounds + 1) * num_moves, sweep, start)
        gain = height(end) - height(start)
        climbing = gain.mean() > 0.5 + 4 * gain.std() / jnp.sqrt(len(gain))
        return end, rounds + 1, climbing

    first = cloud, jnp.zeros((), int), jnp.asarray(True)
    return jax.lax.while_loop(lambda s: s[2] & (s[1] < _MAX_ROUNDS), round_of_sweeps, first)[0]


class TemperedUpdate(ParticleUpdate):
    """Runs as many stages as a step needs and the budget allows.

    Args:
        uneven: Whether an effective size calls for resampling.
    """

    def __init__(
        self,
        mover: Mover,
        num_moves: int,
        resample: Callable[[jax.Array, jax.Array], jax.Array],
        uneven: Callable[[jax.Array], jax.Array],
    ) -> None:
        super().__init__(mover.proposer, mover.shared)
        self._mover, self._num_moves = mover, num_moves
        self._resample, self._uneven = resample, uneven

    def start(self, state: FilterState, first: Advance) -> FilterState:
        plan, count = self.kernel.plan, len(state.log_weights)
        shape, identity = (self.kernel.capacity, count), jnp.arange(count, dtype=jnp.int32)
        paths = {v.name: jnp.zeros(shape + v.shape, v.dtype) for v in plan.stored}
        history = History(paths, jnp.broadcast_to(identity, shape)) if paths else None
        log_prior = jax.vmap(lambda static: self.kernel.weigh(None, 0, static).log_prior)(
            first.particle.static
        )
        even = jnp.full_like(state.log_weights, -jnp.log(count))
        return state._replace(
            log_weights=even,
            log_evidence=jnp.zeros(()),
            ess=effective_size(even),
            past=_Past(log_prior, history, jnp.zeros(()), first.log_weight),
        )

    def propose(
        self, key: jax.Array, state: FilterState, parents: jax.Array, chance: Randomness
    ) -> Proposed:
        proposed = super().propose(key, state, parents, chance)
        return proposed._replace(after=with_pending(proposed.after, state.past.pending[parents]))

    def weigh(self, key: jax.Array, proposed: Proposed) -> Weighed:
        time, past = proposed.state.step, proposed.state.past
        end = jax.lax.while_loop(
            lambda so_far: self._wants_stage(so_far, time, past.spent),
            lambda so_far: self._stage(so_far, time),
            self._begin(key, proposed),
        )
        cloud, history = end.cloud, None
        log_weights, rest, weights = normalise(end.log_weights, end.rest)
        if end.parents is not None:
            history = History(put(cloud.paths, time, cloud.after.path), end.parents)
        past = _Past(
            cloud.log_past + cloud.after.log_density,
            history,
            past.spent + end.stages * (time + 1.0),
            jnp.zeros_like(past.pending),
        )
        state = proposed.state._replace(log_weights=log_weights, past=past, families=end.families)
        return Weighed(
            state,
            cloud.after,
            weights,
            end.log_predictive + rest,
            end.ess,
            end.stages,
            proposed.parents,
        )

    @staticmethod
    def _begin(key: jax.Array, proposed: Proposed) -> _Tempering:
        state, parents, chance, after = proposed
        past, history, zero = state.past, state.past.history, jnp.zeros(())
        paths = history.paths if history else {}
        return _Tempering(
            key,
            Cloud(
                state.particles,
                past.log_joint[parents],
                paths,
                chance,
                after,
            ),
            put(history.parents, state.step, parents) if history else None,
            state.families,
            state.log_weights,
            remaining=zero + 1,
            log_predictive=zero,
            ess=zero + len(parents),
            stages=jnp.zeros((), int),
        )

    def _wants_stage(self, state: _Tempering, time: jax.Array, spent: jax.Array) -> jax.Array:
        log_weights, total = reweight(state.log_weights, state.rest)
        rereads = spent / (time + 1) + state.stages
        routine = self._uneven(effective_size(log_weights)) & (rereads < _ROUTINE_BUDGET)
        rescue = (survival(state.log_weights, state.rest) < _COLLAPSE) & (rereads < _RESCUE_BUDGET)
        # The last particles are the answer for the static sites, so they are always moved.
        last = (time == self.kernel.length - 1) & (state.stages == 0)
        return (state.remaining > 0) & jnp.isfinite(total) & (routine | rescue | last)

    def _stage(self, state: _Tempering, time: jax.Array) -> _Tempering:
        key, resample_key, sweep_key = jax.random.split(state.key, 3)
        cloud, parents, count = state.cloud, state.parents, len(state.log_weights)
        power = largest_power(state.log_weights, cloud.after.log_weight, state.remaining)
        log_weights, total = reweight(state.log_weights, power * cloud.after.log_weight)
        chosen = self._resample(resample_key, log_weights).astype(jnp.int32)
        paths = cloud.paths
        if parents is not None:
            paths = trace_back(History(paths, parents), time, chosen, paths)
            parents = jnp.broadcast_to(jnp.arange(count, dtype=jnp.int32), parents.shape)
        before, particle = (
            map_batched(lambda population: take(population, chosen), self.shared, each)
            for each in (cloud.before, cloud.after.particle)
        )
        after = Advance(particle, *take(cloud.after[1:], chosen))
        cloud = Cloud(
            before,
            cloud.log_past[chosen],
            paths,
            take(cloud.chance, chosen),
            after,
        )
        remaining, ess = state.remaining - power, effective_size(log_weights)
        return _Tempering(
            key,
            _move(self._mover, sweep_key, cloud, time, 1 - remaining, self._num_moves),
            parents,
            genealogy.descend(state.families, log_weights, ess, chosen),
            jnp.full_like(log_weights, -jnp.log(count)),
            remaining,
            state.log_predictive + total,
            jnp.minimum(state.ess, ess),
            state.stages + 1,
        )
