"""The particle filter, as two pure functions: `init` and `step`.

Each of N particles xⁱ is drawn from a proposal q, and weighed:

    wₜⁱ = Wₜ₋₁ⁱ p(yₜ | xₜⁱ) p(xₜⁱ | xₜ₋₁ⁱ) / q(xₜⁱ),   p(yₜ | the steps before) ≈ Σ wₜⁱ,   Wₜⁱ = wₜⁱ / Σ wₜ.

Whatever the plan marginalises is summed or integrated out of p (Doucet, de Freitas, Murphy and
Russell, 2000). See Chopin and Papaspiliopoulos, An Introduction to Sequential Monte Carlo (2020).

A step resamples if the weights have grown uneven, lets an `ParticleUpdate` advance and weigh the particles,
and reports on them. The resampler, the proposals and the move are functions that can be swapped.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from ..backend import with_quick_phasors
from ..density import Advance, Kernel, Particle, Proposal, Proposer, Randomness, map_batched
from ..numerics import effective_size, genealogy, reweight, select, take
from ..program import Data, Plan, Window
from ..results import Moments, moments
from .conjugate import ConjugateUpdate
from .moves import Move, Mover, population_move
from .tempering import TemperedUpdate
from .updates import ApartUpdate, FilterState, ParticleUpdate, Proposed, Weighed, advance_all


class StepInfo(NamedTuple):
    """What one step reports.

    Attributes:
        filtered: Moments by site, given the data up to and including this step.
        ess: The lowest effective sample size in the step, before any resampling.
        log_predictive: log p(this step's data | earlier data).
        stages: The number of tempering stages, each with its moves.
        misfit: The sum of the squared standardised residuals of the Gaussian observations, and
            their number; under the model, the first is on average the second.
        undefined: The weight of the particles that were dropped because their density was NaN.
        evidence_variance: The Monte Carlo variance of the log-evidence so far. It rises in jumps.
    """

    filtered: dict[str, Moments]
    ess: jax.Array
    log_predictive: jax.Array
    stages: jax.Array
    misfit: jax.Array
    undefined: jax.Array
    evidence_variance: jax.Array


@dataclass(frozen=True, eq=False)
class FilterConfig:
    """Everything about a filter that is fixed at compile time."""

    plan: Plan
    num_particles: int
    resample: Callable[[jax.Array, jax.Array], jax.Array]
    threshold: float
    proposals: Mapping[str, Proposal]
    num_moves: int
    move: Move = population_move

    @property
    def moves(self) -> bool:
        static = self.plan.with_role("static") and not self.plan.conjugate
        return bool(self.num_moves and self.threshold and static)

    @cached_property
    def shared_covariance(self) -> bool:
        """Whether the Kalman covariance is the same in all particles, at the start and ever after."""
        if not self.plan.linear:
            return True
        varies = False

        # `vmap` calls a function's own rule only for an argument that differs between particles.
        @custom_vmap
        def watch(covariance: jax.Array) -> jax.Array:
            return covariance

        @watch.def_vmap
        def notice(_: int, batched: list[bool], covariance: jax.Array) -> tuple[jax.Array, bool]:
            nonlocal varies
            varies = varies or batched[0]
            return covariance, batched[0]

        def two_steps(data: Data) -> None:
            proposer = Proposer(Kernel(self.plan, data), self.proposals)

            def one_particle(first: Randomness, second: Randomness) -> None:
                start = proposer.advance(None, 0, first).particle
                # Whatever the start is, the rest of a later particle is its own.
                own = jax.random.bernoulli(second.key)
                later = map_batched(lambda rest: select(own, rest, rest), True, start)
                watch(start.belief.covariance)
                watch(proposer.advance(later, 0, second).particle.belief.covariance)

            key = jax.random.key(0)
            jax.vmap(one_particle)(proposer.randomness(key, 2, True), proposer.randomness(key, 2))

        jax.eval_shape(two_steps, self.plan.structure.arguments.data)
        return not varies


class Filter:
    """`FilterConfig` bound to data. `lean` is as for a `Kernel`."""

    def __init__(
        self, settings: FilterConfig, data: Data | Window, first_step: Any = 0, lean: bool = False
    ) -> None:
        self.settings, self.plan, self.count = settings, settings.plan, settings.num_particles
        self.kernel = Kernel(self.plan, data, first_step, lean)
        self.proposer = Proposer(self.kernel, settings.proposals)
        self.shared = settings.shared_covariance
        self._identity = jnp.arange(self.count, dtype=jnp.int32)
        self._even = jnp.full(self.count, -jnp.log(self.count), jnp.result_type(float))
        self._update = self._choose_update()

    def _choose_update(self) -> ParticleUpdate:
        settings = self.settings
        if self.plan.apart:
            return ApartUpdate(self.proposer, settings.resample)
        if self.plan.conjugate:
            return ConjugateUpdate(self.proposer, self.shared, self.plan.conjugate)
        if settings.moves:
            mover = Mover(self.proposer, self.shared, settings.move)
            return TemperedUpdate(mover, settings.num_moves, settings.resample, self._uneven)
        return ParticleUpdate(self.proposer, self.shared)

    def pick(self, particles: Particle, index: jax.Array) -> Particle:
        return map_batched(lambda population: take(population, index), self.shared, particles)

    def init(self, key: jax.Array) -> FilterState:
        chance = self.proposer.randomness(key, self.count, static=True)
        first = advance_all(self.proposer, self.shared, None, 0, chance)
        log_weights, log_evidence = reweight(self._even, first.log_weight)
        step, ess = jnp.zeros((), int), effective_size(log_weights)
        families = genealogy.founders(
            self.count, deep=bool(self.plan.structure.latent(static=True))
        )
        state = FilterState(first.particle, log_weights, log_evidence, step, ess, families=families)
        return self._update.start(state, first)

    def step(
        self, key: jax.Array, state: FilterState
    ) -> tuple[FilterState, StepInfo, Advance, jax.Array]:
        """Also returns what each particle did in the step, and its parent."""
        return with_quick_phasors(lambda: self._step(key, state))

    def partial_step(self, key: jax.Array, state: FilterState, keep: Callable[..., Any]) -> Any:
        """What `keep` takes from the results of `step`. No work is done for the rest of them."""
        return with_quick_phasors(lambda: keep(*self._step(key, state)), simplify=True)

    def _step(
        self, key: jax.Array, state: FilterState
    ) -> tuple[FilterState, StepInfo, Advance, jax.Array]:
        resample_key, chance_key, move_key = jax.random.split(key, 3)
        state, parents = self._resample(resample_key, state)
        chance = self.proposer.randomness(chance_key, self.count)
        proposed = self._update.propose(move_key, state, parents, chance)
        proposed, undefined = _drop_undefined(proposed)
        weighed = self._update.weigh(move_key, proposed)
        state = weighed.state._replace(
            particles=weighed.after.particle,
            log_evidence=state.log_evidence + weighed.log_predictive,
            step=state.step + 1,
            ess=1 / (weighed.weights @ weighed.weights),
        )
        return state, self._report(weighed, state.ess, undefined), weighed.after, weighed.parents

    def _uneven(self, ess: jax.Array) -> jax.Array:
        return (ess < self.settings.threshold * self.count) | (self.settings.threshold >= 1)

    def _resample(self, key: jax.Array, state: FilterState) -> tuple[FilterState, jax.Array]:
        def resample() -> tuple[Particle, jax.Array, Any, jax.Array]:
            parents = self.settings.resample(key, state.log_weights).astype(jnp.int32)
            families = genealogy.descend(state.families, state.log_weights, state.ess, parents)
            return self.pick(state.particles, parents), self._even, families, parents

        def keep() -> tuple[Particle, jax.Array, Any, jax.Array]:
            return state.particles, state.log_weights, state.families, self._identity

        if self.settings.threshold == 0 or self.plan.apart:
            return state, self._identity
        particles, log_weights, families, parents = jax.lax.cond(
            self._uneven(state.ess), resample, keep
        )
        return state._replace(
            particles=particles, log_weights=log_weights, families=families
        ), parents

    def _report(self, weighed: Weighed, ess: jax.Array, undefined: jax.Array) -> StepInfo:
        after, weights = weighed.after, weighed.weights
        filtered = {
            v.name: moments(
                v,
                weights,
                after.values[v.name],
                after.variances.get(v.name),
                after.probabilities.get(v.name),
            )
            for v in self.plan.reported
        }
        power = weights @ jnp.where(weights > 0, after.misfit[0], 0)
        return StepInfo(
            filtered,
            jnp.minimum(weighed.lowest_ess, ess),
            weighed.log_predictive,
            weighed.stages,
            jnp.stack([power, after.misfit[1][0]]),
            undefined,
            weighed.state.families.variance.sum(),
        )


def _drop_undefined(proposed: Proposed) -> tuple[Proposed, jax.Array]:
    """An extreme draw from a heavy-tailed prior can overflow. Also returns the weight of those."""
    after, log_weights = proposed.after, proposed.state.log_weights
    is_undefined = jnp.isnan(after.log_weight)
    undefined = jax.lax.cond(
        is_undefined.any(), lambda: jnp.exp(log_weights) @ is_undefined, lambda: jnp.zeros(())
    )
    after = after._replace(log_weight=jnp.where(is_undefined, -jnp.inf, after.log_weight))
    return proposed._replace(after=after), undefined
