"""Sums discrete sites out over their trellis by the forward algorithm, and draws them backwards."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.nn import logsumexp

from ...numerics import categorical, take
from ...program import Plan, Values
from ..joint import continuous_sites
from ..kernel import Kernel
from ..particle import Particle
from ..proposals import Proposer
from .states import Branching, Memory, Trellis, resolution, unsummed

# In place of −inf, since the gradient of a sum over −inf alone is NaN.
_FLOOR = -1e30


def steers(plan: Plan) -> bool:
    """Whether the prior of a continuous site depends on a discrete one that has memory."""
    names, densities = {site.name for site in unsummed(plan)}, plan.structure.flow["density"]
    return any(densities[site.name].sources & names for site in continuous_sites(plan))


def by_step(plan: Plan, values: Values) -> Values:
    """Those of the scan."""
    return {name: part for name, part in values.items() if not plan.variables[name].static}


def joint_weights(weights: Any) -> jax.Array:
    """Log prior plus log likelihood; the second may be NaN where the first is −inf."""
    impossible = weights.log_prior == -jnp.inf
    return jnp.where(impossible, -jnp.inf, weights.log_prior + weights.log_likelihood)


def _advance(belief: jax.Array, table: jax.Array, successors: jax.Array) -> tuple[Any, Any]:
    """The next states' log-weights less a constant, and that constant."""
    branches, ends = jnp.maximum(belief[:, None] + table, _FLOOR).ravel(), successors.ravel()
    peaks = jnp.full_like(belief, _FLOOR).at[ends].max(jax.lax.stop_gradient(branches))
    mass = jnp.zeros_like(belief).at[ends].add(jnp.exp(branches - peaks[ends]))
    return peaks - peaks.max() + jnp.log(jnp.where(mass > 0, mass, 1)), peaks.max()


def forward(first: jax.Array, tables: jax.Array, successors: jax.Array) -> tuple[Any, Any]:
    """The states' log-law before each step, (steps, states), and each entry's log-weight."""

    def step(belief: jax.Array, inputs: Any) -> tuple[jax.Array, Any]:
        following, shift = _advance(belief, *inputs)
        return following, (belief, shift)

    last, (beliefs, shifts) = jax.lax.scan(step, first, (tables, successors))
    masses = logsumexp(jnp.vstack([beliefs, last]), axis=1)
    return beliefs - masses[:-1, None], jnp.append(masses[0], shifts + jnp.diff(masses))


def _smooth(first: jax.Array, tables: jax.Array, successors: jax.Array) -> tuple[Any, Any]:
    """`forward`'s beliefs, and the branches' posterior: the gradient of the log of their sum."""

    def total(tables: jax.Array) -> tuple[jax.Array, jax.Array]:
        beliefs, totals = forward(first, tables, successors)
        return totals.sum(), beliefs

    posterior, beliefs = jax.grad(total, has_aux=True)(tables)
    return beliefs, jnp.maximum(posterior, 0)


class Paths:
    """The paths through a trellis. `values` are the continuous sites, with time first in the scan."""

    def __init__(self, kernel: Kernel, trellis: Trellis) -> None:
        self.kernel, self.plan = kernel, kernel.plan
        self.trellis: Trellis = jax.tree.map(jnp.asarray, trellis)
        self._branching, self._count = Branching(kernel), self.trellis.founders.shape[1]
        self.times = jnp.arange(self.plan.structure.length)

    def first(self, log_weights: jax.Array) -> jax.Array:
        """Those of the first states, with the spare states shut."""
        real = jnp.arange(self._count) < self._branching.num_starts
        return jnp.where(real, jnp.maximum(log_weights, _FLOOR), _FLOOR)

    def _follow(self, state: tuple[Particle, Memory], time: Any, given: Values) -> Any:
        (particle, memories), founders = state, self.trellis.founders[time]
        memories = self._branching.remember(particle, memories, time, given, founders)
        return self._branching.follow(particle, time, given), memories

    def _unroll(self, values: Values) -> tuple[Any, Particle, Any]:
        """The static part's weights, the first particle, and all that enters each step."""
        first, memories, head = self._branching.start(values, self._count)

        def step(state: Any, inputs: Any) -> tuple[Any, Any]:
            particle, memories = self._follow((first._replace(carry=state[0]), state[1]), *inputs)
            return (particle.carry, memories), state

        inputs = self.times, by_step(self.plan, values)
        carries, memories = jax.lax.scan(step, (first.carry, memories), inputs)[1]
        return head, first, (carries, self.trellis.memories or memories, *inputs)

    def tables(self, values: Values) -> tuple[Any, Any]:
        """The weights of the first states, and of all branches, (steps, states, outcomes)."""
        head, first, entering = self._unroll(values)
        return head, jax.vmap(
            lambda carry, *rest: self._branching.weigh(first._replace(carry=carry), *rest)
        )(*entering)

    def terms(self, head: Any, tables: Any) -> tuple[jax.Array, jax.Array]:
        """Log prior and log likelihood, each (1 + steps,), with the paths summed out."""
        beliefs, totals = forward(
            self.first(joint_weights(head)), joint_weights(tables), self.trellis.successors
        )
        leaving = logsumexp(jnp.maximum(tables.log_prior, _FLOOR), axis=2)
        prior = logsumexp(jnp.vstack([self.first(head.log_prior), beliefs + leaving]), axis=1)
        return prior, totals - prior

    def extend(self, key: jax.Array, values: Values, kept: Any) -> Values:
        """Keeps the first `kept` of the static part and the steps, and draws the rest from the prior."""
        proposer, branching = Proposer(self.kernel), self._branching
        steered = steers(self.plan)

        def renew(key: jax.Array, particle: Particle | None, time: Any, old: Values) -> Values:
            chance = take(proposer.randomness(key, 1, particle is None), 0)
            drawn, keep = proposer.draw(particle, time, chance)[0], time + 1 < kept
            return {name: jnp.where(keep, old[name], drawn[name]) for name in old}

        def step(carried: Any, inputs: Any) -> tuple[Any, Values]:
            (state, belief), (time, old) = carried, inputs
            state_key, draw_key = jax.random.split(jax.random.fold_in(key, time + 1))
            memory = take(state[1], categorical(state_key, belief))
            given = renew(draw_key, branching.recall(state[0], memory), time, old)
            if steered:
                table = joint_weights(branching.weigh(state[0], state[1], time, given))
                belief = _advance(belief, table, self.trellis.successors[time])[0]
            return (self._follow(state, time, given), belief), given

        moving = by_step(self.plan, values)
        static = {name: part for name, part in values.items() if name not in moving}
        static = renew(jax.random.fold_in(key, 0), None, -1, static)
        first, memories, head = branching.start(static, self._count)
        start = (first, memories), self.first(joint_weights(head))
        return static | jax.lax.scan(step, start, (self.times, moving))[1]

    def draw_branches(self, key: jax.Array, filtered: jax.Array) -> tuple[jax.Array, jax.Array]:
        """One path's states and outcomes, from the branches' log-weights given the data so far."""
        width = self._branching.width

        def back(later: jax.Array, inputs: Any) -> tuple[jax.Array, jax.Array]:
            own_key, table, successors = inputs
            table = jnp.where((successors == later) | (later < 0), table, -jnp.inf)
            branch = categorical(own_key, table.ravel())
            return branch // width, branch

        inputs = jax.random.split(key, len(self.times)), filtered, self.trellis.successors
        return jnp.divmod(jax.lax.scan(back, jnp.int32(-1), inputs, reverse=True)[1], width)

    def sites_along(self, indices: jax.Array) -> Values:
        """The discrete sites, from the index of the first state and those of each step's outcome."""
        branching = self._branching
        starts, outcomes = jax.tree.map(jnp.asarray, (branching.starts, branching.outcomes))
        return take(starts, indices[0]) | take(outcomes, indices[1:])

    def complete(self, key: jax.Array, values: Values) -> tuple[Values, Values]:
        """All sites, with the discrete ones drawn exactly; and the probabilities of those."""
        path_key, symbol_key = jax.random.split(key)
        values, kernel, branching = dict(values), self.kernel, self._branching
        head, tables = self.tables(values)
        beliefs, posterior = _smooth(
            self.first(joint_weights(head)), joint_weights(tables), self.trellis.successors
        )
        states, outcomes = self.draw_branches(path_key, beliefs[..., None] + joint_weights(tables))
        probabilities = {}
        for options, index, law in (
            (branching.starts, states[0], posterior[0, : branching.num_starts].sum(axis=1)),
            (branching.outcomes, outcomes, posterior.sum(axis=1)),
        ):
            for name, table in options.items():
                matches = table[..., None] == self.plan.variables[name].outcomes
                values[name] = jnp.asarray(table)[index]
                probabilities[name] = jnp.tensordot(law, matches.astype(law.dtype), 1)
        if tables.table is not None:
            keys = jax.random.split(symbol_key, len(self.times))
            symbols = jax.vmap(kernel.draw_symbols)(
                keys, tables.table[self.times, states, outcomes]
            )
            values |= {
                name: part.astype(self.plan.variables[name].dtype) for name, part in symbols.items()
            }
            mixed = jnp.einsum("tso,tso...->t...", posterior, jnp.nan_to_num(jnp.exp(tables.table)))
            probabilities |= jax.vmap(kernel.symbol_probabilities)(jnp.log(mixed))
        return kernel.program.replay(key, values)[0], probabilities

    def holds(self, values: Values) -> jax.Array:
        """Whether the branches that the trellis merges do leave the same memory at `values`."""
        _, first, entering = self._unroll(values)
        branches = jnp.arange(self._count * self._branching.width)

        def check(carry: Any, memories: Memory, time: Any, given: Values) -> jax.Array:
            particle = first._replace(carry=carry)
            each = self._branching.remember(particle, memories, time, given, branches)
            merged = take(each, self.trellis.founders[time][self.trellis.successors[time].ravel()])
            pairs = zip(jax.tree.leaves(each), jax.tree.leaves(merged), strict=True)
            apart = [jnp.abs(a * 1.0 - b).max() > 100 * resolution(a * 1.0) for a, b in pairs]
            return ~jnp.any(jnp.array(apart))

        return jax.vmap(check)(*entering).all()

    def pinned(self, values: Values) -> jax.Array:
        """Whether the continuous sites alone give the discrete ones away, at most steps."""
        head, tables = self.tables(values)
        posterior = _smooth(self.first(head.log_prior), tables.log_prior, self.trellis.successors)[
            1
        ]
        return jnp.median(jnp.sum(posterior > 1e-12, axis=(1, 2))) <= 1
