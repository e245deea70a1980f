"""Storvik's update (2002) for a static site that is a coefficient of sampled Gaussian sites.

Given a particle's path, such a site has a Gaussian likelihood. Its two coefficients are carried
along, and the site is drawn afresh from its conditional distribution at every step. Nothing is reread, so
this streams; but the statistics come from paths that merge, so it is slower to mix than moves.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from ..backend import quick_normal, truncated_normal
from ..density import Advance, Kernel, Particle, Proposer, Randomness, particle_axes
from ..numerics import pack, take
from ..program import Values
from .updates import FilterState, ParticleUpdate, Proposed


def _increment(kernel: Kernel, name: str, particle: Particle, time: Any, path: Values) -> jax.Array:
    """What one step adds to the likelihood's (precision, precision × mean)."""
    given = take(kernel.plan.configurations, 0) | path
    density = kernel.structure.flow["density"]

    def residual(value: jax.Array) -> jax.Array:
        moved = particle._replace(static=particle.static | {name: value})
        sites = kernel.execute(moved, time, lambda site, _: given[site]).sites.values()
        return pack(site.residual() for site in sites if name in density[site.name].sources)

    at_zero, slope = jax.jvp(residual, (jnp.zeros(()),), (jnp.ones(()),))
    return jnp.stack([jnp.sum(slope**2), -jnp.sum(slope * at_zero)])


def _redraw(kernel: Kernel, name: str, key: jax.Array, statistics: jax.Array) -> jax.Array:
    """Draws of the site, (particles,), from its prior times the likelihoods `statistics`."""
    fillers = kernel.structure.placeholders()
    prior = kernel.execute(None, 0, lambda site, _: fillers[site]).sites[name].base
    precision, information = statistics.T
    if type(prior) is dist.Normal:
        precision = precision + 1 / prior.variance
        information = information + prior.mean / prior.variance
        noise = quick_normal(key, precision.shape)
        return information / precision + noise / jnp.sqrt(precision)

    # Without information the distribution is flat, as is a Gaussian a thousand times wider than the range.
    faint = 1e-6 / (prior.high - prior.low) ** 2
    mean = (information + faint * prior.mean) / (precision + faint)
    sd = jax.lax.rsqrt(precision + faint)
    noise = truncated_normal(key, (prior.low - mean) / sd, (prior.high - mean) / sd)
    return jnp.clip(mean + sd * noise, prior.low, prior.high)


class ConjugateUpdate(ParticleUpdate):
    """Redraws the site `name` before each step, and adds the step to its statistics."""

    def __init__(self, proposer: Proposer, shared: bool, name: str) -> None:
        super().__init__(proposer, shared)
        self._name = name

    def start(self, state: FilterState, first: Advance) -> FilterState:
        return state._replace(statistics=jnp.zeros((len(state.log_weights), 2)))

    def propose(
        self, key: jax.Array, state: FilterState, parents: jax.Array, chance: Randomness
    ) -> Proposed:
        kernel, name, statistics = self.kernel, self._name, take(state.statistics, parents)
        particles = state.particles._replace(static={name: _redraw(kernel, name, key, statistics)})
        proposed = super().propose(key, state._replace(particles=particles), parents, chance)
        statistics += jax.vmap(
            lambda particle, path: _increment(kernel, name, particle, state.step, path),
            (particle_axes(self.shared), 0),
        )(particles, proposed.after.path)
        return proposed._replace(state=proposed.state._replace(statistics=statistics))
