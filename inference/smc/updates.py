"""The filter's state, and the plain update of it: advance every particle, and weigh it.

The other updates are subclasses. Each changes one or both of these two parts: to keep the static
sites diverse, or to give each cell of a plate its own weights.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..density import Advance, Particle, Proposer, Randomness, particle_axes
from ..numerics import genealogy, normalise, take_cells
from ..program import Plan


class FilterState(NamedTuple):
    """The filter between two steps.

    Attributes:
        particles: Private in form.
        log_weights: Normalised, (particles,).
        log_evidence: Of the data so far.
        step: The index of the next step.
        ess: The effective size of the weights.
        past: What moves of static sites need; None without them.
        statistics: Those of a conjugate site, if there is one.
        families: The particles' ancestors, from which the Monte Carlo error is estimated.
    """

    particles: Particle
    log_weights: jax.Array
    log_evidence: jax.Array
    step: jax.Array
    ess: jax.Array
    past: Any = None
    statistics: jax.Array | None = None
    families: Any = None


class Proposed(NamedTuple):
    """A step before it is weighed.

    Attributes:
        state: As the step found it, after any resampling.
        parents: The index that each particle had before that resampling.
        chance: The step's randomness.
        after: What the step makes of each particle.
    """

    state: FilterState
    parents: jax.Array
    chance: Randomness
    after: Advance


class Weighed(NamedTuple):
    """A step after it is weighed.

    Attributes:
        state: With the new log-weights, and all that the update keeps for itself.
        after: The particles that those weights belong to.
        weights: The same weights, not as logarithms.
        log_predictive, stages: As in `StepInfo`.
        lowest_ess: The lowest effective size on the way to the new weights.
        parents: The index that each of those particles had in the step before; by cell, if the
            cells are filtered apart. Moves keep a history of their own instead.
    """

    state: FilterState
    after: Advance
    weights: jax.Array
    log_predictive: jax.Array
    lowest_ess: jax.Array
    stages: jax.Array
    parents: jax.Array


def advance_axes(shared_covariance: bool) -> Any:
    return Advance(particle_axes(shared_covariance), 0, 0, 0, 0, 0, 0, 0)  # pyright: ignore


def advance_all(
    proposer: Proposer, shared: bool, particles: Particle | None, time: Any, chance: Randomness
) -> Advance:
    """One step of every particle; without particles, the code before the scan."""
    axes = None if particles is None else particle_axes(shared)
    return jax.vmap(proposer.advance, (axes, None, 0), advance_axes(shared))(
        particles, time, chance
    )


class ParticleUpdate:
    """Importance sampling of one step. `shared` says whether particles share a covariance."""

    def __init__(self, proposer: Proposer, shared: bool) -> None:
        self.proposer, self.kernel, self.shared = proposer, proposer.kernel, shared

    def start(self, state: FilterState, first: Advance) -> FilterState:
        """Completes the first state. `first` is the code before the scan, which it has weighed."""
        return state

    def propose(
        self, key: jax.Array, state: FilterState, parents: jax.Array, chance: Randomness
    ) -> Proposed:
        after = advance_all(self.proposer, self.shared, state.particles, state.step, chance)
        return Proposed(state, parents, chance, after)

    def weigh(self, key: jax.Array, proposed: Proposed) -> Weighed:
        state, after = proposed.state, proposed.after
        log_weights, log_predictive, weights = normalise(state.log_weights, after.log_weight)
        return Weighed(
            state._replace(log_weights=log_weights),
            after,
            weights,
            log_predictive,
            jnp.where(self.kernel.first_step + state.step == 0, state.ess, jnp.inf),
            jnp.zeros((), int),
            proposed.parents,
        )


def take_carry(plan: Plan, carry: list[Any], index: jax.Array) -> list[Any]:
    """The carry of the particles `index`, which has the cells last if they are filtered apart."""
    rank = len(plan.cell_shape) if plan.apart else 0
    return [
        take_cells(leaf, index, rank)
        if position in plan.cell_carry
        else leaf[index[(..., *[0] * rank)]]
        for position, leaf in enumerate(carry)
    ]


class ApartUpdate(ParticleUpdate):
    """One filter for each cell of a plate. A joint weight would need particles exponential in cells.

    Every step ends by resampling each cell by its own weights, which leaves all weights even.
    """

    def __init__(
        self, proposer: Proposer, resample: Callable[[jax.Array, jax.Array], jax.Array]
    ) -> None:
        super().__init__(proposer, shared=True)
        self._resample, self._cells = resample, proposer.plan.cell_shape

    def start(self, state: FilterState, first: Advance) -> FilterState:
        count = math.prod(self._cells)
        return state._replace(
            families=jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), state.families)
        )

    def weigh(self, key: jax.Array, proposed: Proposed) -> Weighed:
        state, _, chance, after = proposed
        axes, count = particle_axes(True), len(state.log_weights)
        terms = jax.vmap(self.kernel.weigh, (axes, None, 0))(
            state.particles, state.step, after.path
        )
        increments = terms.cells.likelihood.reshape(count, -1).T
        log_weights, totals, weights = jax.vmap(normalise, (None, 0))(
            state.log_weights, jnp.where(jnp.isnan(increments), -jnp.inf, increments)
        )
        keys = jax.random.split(key, len(totals))
        chosen = jax.vmap(self._resample)(keys, log_weights).astype(jnp.int32)
        parents = chosen.T.reshape(count, *self._cells)
        carry = take_carry(self.kernel.plan, state.particles.carry, parents)
        # Taken again, since a deterministic site may join the cells.
        after = jax.vmap(self.proposer.finish, (axes, None, 0, 0, None), advance_axes(True))(
            state.particles._replace(carry=carry),
            state.step,
            chance.key,
            take_cells(after.path, parents, len(self._cells)),
            0,
        )
        sizes = 1 / jnp.sum(weights**2, axis=1)
        families = jax.vmap(genealogy.descend)(state.families, log_weights, sizes, chosen)
        return Weighed(
            state._replace(families=families),
            after,
            jnp.exp(state.log_weights),
            totals.sum() + terms.common.likelihood[0],
            sizes.min(),
            jnp.zeros((), int),
            parents,
        )
