"""Sums discrete sites out over their trellis by the forward algorithm, and draws them backwards."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from ...numerics import bcjr, categorical, take
from ...program import Plan, Values
from ..coordinates import continuous_sites
from ..joint import Terms, joint_weights, renewed, summed_over_paths
from ..kernel import Kernel
from ..particle import Particle
from .states import Branching, Memory, Trellis, resolution, unsummed


def steers(plan: Plan) -> bool:
    """Whether the prior of a continuous site depends on a discrete one that has memory."""
    names, densities = {site.name for site in unsummed(plan)}, plan.structure.flow["density"]
    return any(densities[site.name].sources & names for site in continuous_sites(plan))


def by_step(plan: Plan, values: Values) -> Values:
    """Those of the scan."""
    return {name: part for name, part in values.items() if not plan.variables[name].static}


class Paths:
    """The paths through a trellis. `values` are the continuous sites, with time first in the scan."""

    def __init__(self, kernel: Kernel, trellis: Trellis) -> None:
        self.kernel, self.plan = kernel, kernel.plan
        self.trellis: Trellis = jax.tree.map(jnp.asarray, trellis)
        self._branching, self._count = Branching(kernel), self.trellis.founders.shape[1]
        self.times = jnp.arange(kernel.length)

    def first(self, log_weights: jax.Array) -> jax.Array:
        """Those of the first states, with the spare states shut."""
        real = jnp.arange(self._count) < self._branching.num_starts
        return jnp.where(real, jnp.maximum(log_weights, bcjr.FLOOR), bcjr.FLOOR)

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

    def terms(self, head: Any, tables: Any) -> Terms:
        """With the paths summed out."""
        first = self.first(head.log_prior), self.first(joint_weights(head))
        return summed_over_paths(first, tables, self.trellis.successors)

    def filtered(self, first: jax.Array, tables: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The branches' log-weights given the steps so far, and the log-weight of each entry."""
        states, totals = bcjr.forward(self.first(first), tables, self.trellis.successors)
        return states[..., None] + tables, totals

    def extend(self, key: jax.Array, values: Values, kept: Any) -> Values:
        """Keeps the first `kept` of the static part and the steps, and draws the rest from the prior."""
        renew, branching, steered = (
            partial(renewed, self.kernel, kept),
            self._branching,
            steers(self.plan),
        )

        def step(carried: Any, inputs: Any) -> tuple[Any, Values]:
            (state, belief), (time, old) = carried, inputs
            state_key, draw_key = jax.random.split(jax.random.fold_in(key, time + 1))
            memory = take(state[1], categorical(state_key, belief))
            given = renew(draw_key, branching.recall(state[0], memory), time, old)
            if steered:
                table = joint_weights(branching.weigh(state[0], state[1], time, given))
                belief = bcjr.merged(belief[:, None] + table, self.trellis.successors[time])
                belief -= belief.max()
            return (self._follow(state, time, given), belief), given

        moving = by_step(self.plan, values)
        static = {name: part for name, part in values.items() if name not in moving}
        static = renew(jax.random.fold_in(key, 0), None, -1, static)
        first, memories, head = branching.start(static, self._count)
        start = (first, memories), self.first(joint_weights(head))
        return static | jax.lax.scan(step, start, (self.times, moving))[1]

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
        filtered = self.filtered(joint_weights(head), joint_weights(tables))[0]
        posterior = bcjr.smooth(filtered, self.trellis.successors)
        states, outcomes = bcjr.sample(path_key, filtered, self.trellis.successors)
        probabilities = {}
        for options, index, distribution in (
            (branching.starts, states[0], posterior[0, : branching.num_starts].sum(axis=1)),
            (branching.outcomes, outcomes, posterior.sum(axis=1)),
        ):
            for name, table in options.items():
                matches = table[..., None] == self.plan.variables[name].outcomes
                values[name] = jnp.asarray(table)[index]
                probabilities[name] = jnp.tensordot(
                    distribution, matches.astype(distribution.dtype), 1
                )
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
        filtered = self.filtered(head.log_prior, tables.log_prior)[0]
        posterior = bcjr.smooth(filtered, self.trellis.successors)
        return jnp.median(jnp.sum(posterior > 1e-12, axis=(1, 2))) <= 1
