"""The density of a whole burst, as a function of one unconstrained real vector.

    log p(x, y) = log p(static sites) + Σₜ log p(xₜ, yₜ | the past) + log |dx / dvector|

This is what gradient methods need. Symbols are summed out, and so is a discrete Markov chain, by
the forward algorithm. If the plan has a Kalman part, that is integrated out.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp

from ..numerics import bcjr, categorical, select, take
from ..program import Data, Plan, Values, Variable, configurations, count_configurations
from .chain import by_state
from .coordinates import Coordinates, unbounded_priors
from .excerpt import Excerpt, ExcerptProgram
from .kernel import Kernel
from .particle import Particle, Weights
from .proposals import Proposer

_MAX_CHAIN_STATES = 32


class Terms(NamedTuple):
    """Log prior and log likelihood, each (1 + steps,); the first entry is for the static sites."""

    prior: jax.Array
    likelihood: jax.Array

    def tempered(self, powers: jax.Array) -> jax.Array:
        """By entry. One whose likelihood has no power yet is left out altogether."""
        return jnp.where(powers > 0, self.prior + powers * self.likelihood, 0)


def joint_weights(weights: Any) -> jax.Array:
    """Log prior plus log likelihood; the second may be NaN where the first is −inf."""
    impossible = weights.log_prior == -jnp.inf
    return jnp.where(impossible, -jnp.inf, weights.log_prior + weights.log_likelihood)


def summed_over_paths(first: tuple[jax.Array, ...], tables: Any, successors: Any) -> Terms:
    """From the first states' log priors and whole log-weights, and the branches' `Weights`."""
    states, totals = bcjr.forward(first[1], joint_weights(tables), successors)
    leaving = logsumexp(jnp.maximum(tables.log_prior, bcjr.FLOOR), axis=2)
    prior = logsumexp(jnp.vstack([first[0], states + leaving]), axis=1)
    return Terms(prior, totals - prior)


def renewed(
    kernel: Kernel, kept: Any, key: jax.Array, particle: Particle | None, time: Any, old: Values
) -> Values:
    """The sites `old` if they are among the first `kept` entries, and else a draw from their prior."""
    proposer, keep = Proposer(kernel), (0 if particle is None else time + 1) < kept
    drawn = proposer.draw(particle, time, take(proposer.randomness(key, 1, particle is None), 0))[0]
    return {name: jnp.where(keep, old[name], drawn[name]) for name in old}


def through_steps(step: Callable[[Any, Any], Any], first: Any, inputs: Any, at_once: bool) -> Any:
    """The carries that enter the steps, and their outputs, for `step(carry, input)` as in a scan.

    `at_once` is for steps whose results do not depend on the carry. It halves a gradient's cost.
    """
    if not at_once:

        def scanned(carry: Any, now: Any) -> Any:
            following, output = step(carry, now)
            return following, (carry, output)

        return jax.lax.scan(scanned, first, inputs)[1]
    later, outputs = jax.vmap(partial(step, first))(inputs)
    return jax.tree.map(
        lambda one, rest: jnp.concatenate([one[None], rest[:-1]]), first, later
    ), outputs


def chain_sites(plan: Plan) -> list[Variable]:
    """The sampled discrete sites, if they are a first-order chain with few states."""
    sites = [variable for variable in plan.with_role("sampled") if variable.discrete]
    if plan.linear or plan.trellis or any(site.outcomes is None for site in sites):
        return []
    few = count_configurations(sites, jointly=True) <= _MAX_CHAIN_STATES
    return sites if few and plan.structure.forgets({site.name for site in sites}) else []


class Joint(Coordinates):
    """A plan bound to data: its density, and draws from it.

    Attributes:
        forgets: Whether the carry that leaves a step is free of the one that enters it.
        held: The discrete sites that are neither symbols nor a chain, and so must be given.
    """

    def __init__(
        self,
        plan: Plan,
        data: Data,
        *,
        sum_chain: bool = True,
        unbounded: bool = False,
        excerpt: Excerpt | None = None,
    ) -> None:
        kernel = Kernel(plan, data, lean=True)
        if unbounded:
            kernel.program.priors = unbounded_priors(plan)
        if excerpt:
            kernel.program = ExcerptProgram(**vars(kernel.program), excerpt=excerpt)
            kernel.length = excerpt.length
        self.forgets = not any(leaf.sources for leaf in plan.structure.from_carry["carry"])
        self.chain = chain_sites(plan) if sum_chain else []
        self._states = configurations(self.chain, jointly=True)
        self._num_states = count_configurations(self.chain, jointly=True)
        # An outcome of the chain is its next state.
        self._successors = np.tile(np.arange(self._num_states), (self._num_states, 1))
        summed = {variable.name for variable in self.chain}
        held = [
            v for v in plan.with_role("static") + plan.stored if v.discrete and v.name not in summed
        ]
        super().__init__(plan, kernel, held)

    def _start(self, values: Values) -> tuple[Weights, Particle]:
        """The static part's weights, and one copy of the first particle for each state of the chain."""
        particle = self.kernel.follow(None, 0, values)
        copies = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, (self._num_states, *leaf.shape)), particle
        )
        return self.kernel.weigh(None, 0, values), copies

    def _for_states(self, function: Callable[[Values], Any]) -> Any:
        return jax.vmap(function, axis_size=self._num_states)(self._states)

    def _follow(self, particles: Particle, time: Any, given: Values) -> Particle:
        return self._for_states(
            lambda state: self.kernel.follow(take(particles, 0), time, given | state)
        )

    def _weigh(self, particles: Particle, time: Any, given: Values) -> Weights:
        """Weights with the leading axes (previous state, state)."""
        return jax.vmap(
            lambda p: self._for_states(lambda state: self.kernel.weigh(p, time, given | state))
        )(particles)

    def _tables(self, values: Values) -> tuple[Weights, Weights]:
        head, first = self._start(values)
        inputs = (self.times, self._by_step(values))
        if self.plan.linear or self.plan.trellis:
            start = take(first, 0)
            tables = jax.lax.scan(lambda p, now: self.kernel.visit(p, *now), start, inputs)[1]
            return head, jax.tree.map(lambda table: table[:, None, None], tables)

        # Only the carry is sequential. The densities, which cost more, then run for all steps at once.
        def step(carry: Any, now: Any) -> tuple[Any, Any]:
            return self._follow(first._replace(carry=carry), *now).carry, None

        carries = through_steps(step, first.carry, inputs, self.forgets)[0]
        return head, jax.vmap(lambda carry, now: self._weigh(first._replace(carry=carry), *now))(
            carries, inputs
        )

    def _certain_start(self) -> jax.Array:
        return jnp.full(self._num_states, bcjr.FLOOR, jnp.result_type(float)).at[0].set(0)

    def terms(self, vector: jax.Array, held: Values) -> Terms:
        values, log_jacobian = self.constrain(vector, held)
        head, tables = self._tables(values)
        if self.chain:
            terms = summed_over_paths((self._certain_start(),) * 2, tables, self._successors)
            prior, likelihood = take(terms, slice(1, None))
        else:
            prior, likelihood = tables.log_prior[:, 0, 0], tables.log_likelihood[:, 0, 0]
        return Terms(
            jnp.append(head.log_prior, prior) + log_jacobian,
            jnp.append(head.log_likelihood, likelihood),
        )

    def log_likelihoods(self, values: Values) -> jax.Array:
        """Of each step, with its symbols summed out. `values` have all other sites."""
        return self._tables(values)[1].log_likelihood[:, 0, 0]

    def log_density(self, vector: jax.Array, held: Values) -> jax.Array:
        terms = self.terms(vector, held)
        return jnp.sum(terms.prior + terms.likelihood)

    def extend(self, key: jax.Array, values: Values, kept: Any) -> Values:
        """Keeps the first `kept` of the static part and the steps, and draws the rest from the prior."""
        renew = partial(renewed, self.kernel, kept)

        def step(state: tuple[Particle, jax.Array], inputs: Any) -> tuple[Any, Values]:
            (particles, belief), (time, old) = state, inputs
            state_key, draw_key = jax.random.split(jax.random.fold_in(key, time + 1))
            given = renew(draw_key, take(particles, categorical(state_key, belief)), time, old)
            if self.chain:
                branches = belief[:, None] + joint_weights(self._weigh(particles, time, given))
                belief = jax.nn.log_softmax(bcjr.merged(branches, self._successors))
            return (self._follow(particles, time, given), belief), given

        static = renew(
            jax.random.fold_in(key, 0), None, 0, {v.name: values[v.name] for v in self._static}
        )
        start = self._start(static)[1], self._certain_start()
        return static | jax.lax.scan(step, start, (self.times, self._by_step(values)))[1]

    def carry_after(self, values: Values, count: Any) -> list[jax.Array]:
        """The carry that `count` steps leave. A site that is not in `values` gets a placeholder."""
        program, known = self.kernel.program, self._fillers | values

        def step(carry: list[jax.Array], inputs: Any) -> tuple[list[jax.Array], None]:
            time, given = inputs[0], known | inputs[1]
            following = program.step(known, carry, time, lambda name, _: given[name]).carry
            return select(time < count, following, carry), None

        first = program.start(lambda name, _: known[name]).carry
        return jax.lax.scan(step, first, (self.times, self._by_step(values)))[0]

    def draw_discrete(self, key: jax.Array, values: Values) -> tuple[Values, Values]:
        """Exact draws of the chain and the symbols given the rest, and the symbols' probabilities."""
        tables = self._tables(values)[1]
        probabilities = jax.vmap(self.kernel.symbol_probabilities, axis_size=len(self.times))
        if self.plan.trellis and tables.branches is not None:
            trellis = self.plan.trellis
            filtered = jax.vmap(partial(by_state, trellis))(tables.branches[:, 0, 0])
            drawn = bcjr.sample(key, filtered, trellis.successors)[1]
            table = jnp.log(bcjr.smooth(filtered, trellis.successors).sum(axis=1))
            return jax.vmap(self.kernel.configured)(drawn), probabilities(table)
        chain_key, symbol_key = jax.random.split(key)
        previous = states = jnp.zeros(len(self.times), jnp.int32)
        if self.chain:
            weights = joint_weights(tables)
            before = bcjr.forward(self._certain_start(), weights, self._successors)[0]
            previous, states = bcjr.sample(chain_key, before[..., None] + weights, self._successors)
        table = None if tables.table is None else tables.table[self.times, previous, states]
        symbols = jax.vmap(self.kernel.draw_symbols)(
            jax.random.split(symbol_key, len(self.times)), table
        )
        chain = {name: jnp.asarray(options)[states] for name, options in self._states.items()}
        return chain | symbols, probabilities(table)
