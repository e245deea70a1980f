"""The Schmidt-Kalman approximate Rao-Blackwellised particle filter (SK-APF) of Kim, Pun and Iltis.

Each user has particles over its own offset, drawn from a grid in proportion to prior times
likelihood. Given those its channel is Gaussian, and a Schmidt filter carries it. The other users
enter linearised, through the mean and covariance of their own particles.

An offset only turns the signal, which leaves a user's own covariance as it is. So after the first
block's grid a user's particles share one covariance, with the Jacobians at their mean.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from ...numerics import categorical, choose, effective_size, reweight, systematic
from .links import Block, Links
from .schmidt import Partition, SchmidtBank, predict
from .start import offset_profile

_FIRST_GRID = np.linspace(-1, 1, 101)
# In standard deviations of the offset's step: 0.002 apart at the paper's variance of 1e-5.
_GRID = np.arange(-5, 6) * np.sqrt(0.4)
# Across so short a grid the signal is a parabola, to 2e-5 at that variance: three points fix it.
_NODES = np.array([-1, 0, 1]) * _GRID[-1] * np.sqrt(3) / 2
_INTERPOLATION = np.vander(_GRID, 3) @ np.linalg.inv(np.vander(_NODES, 3))


class Clouds(NamedTuple):
    """All users' particles at one antenna.

    Attributes:
        particles: Each one's offset and mean channel, (users, particles, size).
        log_weights: Normalised, (users, particles).
        rows: As in `SchmidtBank`, given the user's own offsets.
        step_variances: Of an offset's step that is still to be drawn, (users,).
    """

    particles: jax.Array
    log_weights: jax.Array
    rows: jax.Array
    step_variances: jax.Array


class SchmidtParticles:
    """The SK-APF for all users at one receive antenna, as an `Estimator`."""

    def __init__(self, links: Links, num_particles: int) -> None:
        self.links, self._count, self._partition = links, num_particles, Partition(links.labels)
        self._even = jnp.full(num_particles, -np.log(num_particles), float)

    def _moments(self, clouds: Clouds) -> tuple[jax.Array, jax.Array]:
        """The mixtures' mean, and what the particles' spread adds to their covariance."""
        weights = jnp.exp(clouds.log_weights)[..., None]
        means = jnp.sum(weights * clouds.particles, axis=1)
        apart = clouds.particles - means[:, None]
        spreads = ((weights * apart).mT @ apart).at[:, 0, 0].add(clouds.step_variances)
        return means.ravel(), block_diag(*spreads)

    def start(self, key: jax.Array, block: Block, mode: jax.Array) -> Clouds:
        links, prior = self.links, self.links.prior()

        def draw(user: jax.Array, key: jax.Array) -> jax.Array:
            profile = offset_profile(links, block, prior, mode, user)
            log_likelihoods, states = jax.lax.map(profile, links.max_offset * _FIRST_GRID)
            return states[choose(key, log_likelihoods, self._count)]

        offsets = prior.covariance * links.is_offset
        views = self._partition.narrowed_views(
            prior.covariance - offsets, links.residual(mode, block).jacobian, offsets
        )
        users = len(links.users)
        return Clouds(
            jax.vmap(draw)(links.users, jax.random.split(key, users)),
            jnp.tile(self._even, (users, 1)),
            self._partition.own_rows(views),
            jnp.zeros(users),
        )

    def predict(self, key: jax.Array, state: Clouds) -> Clouds:
        links, mean = self.links, self._moments(state)[0]

        def move(user: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
            log_weights = state.log_weights[user]
            uneven = effective_size(log_weights) < self._count / 2
            parents = jnp.where(uneven, systematic(key, log_weights), jnp.arange(self._count))
            moved = jax.vmap(links.advance, (None, 0))(user, state.particles[user, parents])
            return moved, jnp.where(uneven, self._even, log_weights)

        transition, noise = links.transition(mean)
        rows = predict(SchmidtBank(mean, state.rows), transition, noise * ~links.is_offset).rows
        particles, log_weights = jax.vmap(move)(links.users, jax.random.split(key, links.shape[0]))
        return Clouds(particles, log_weights, rows, jnp.diag(noise)[links.is_offset])

    def update(self, key: jax.Array, state: Clouds, block: Block) -> Clouds:
        links, (mean, spread) = self.links, self._moments(state)
        residual = links.residual(mean, block)
        views = self._partition.narrowed_views(state.rows, residual.jacobian, spread)

        def one_user(user: jax.Array, key: jax.Array, view: jax.Array) -> tuple[jax.Array, ...]:
            particles, step = state.particles[user], jnp.sqrt(state.step_variances[user])
            rest = residual.value - links.signal(user, mean.reshape(links.shape)[user], block)

            def error(particle: jax.Array, node: jax.Array) -> jax.Array:
                shifted = jnp.append(particle[0] + step * node, particle[1:])
                return rest + links.signal(user, shifted, block)

            errors = jax.vmap(jax.vmap(error, (None, 0)), (0, None))(particles, jnp.asarray(_NODES))
            scores = errors @ residual.jacobian
            shifts = scores @ view
            # By Woodbury's identity, these are the errors' products under the inverse of Σ.
            products = errors @ errors.mT - scores @ shifts.mT
            distances = jnp.einsum("ma,iab,mb->mi", _INTERPOLATION, products, _INTERPOLATION)
            log_grid = -(distances + _GRID[:, None] ** 2) / 2

            chosen = categorical(key, log_grid)
            own = shifts.reshape(self._count, len(_NODES), *links.shape)[:, :, user]
            particles = particles - jnp.sum(jnp.asarray(_INTERPOLATION)[chosen, :, None] * own, 1)
            return (
                particles.at[:, 0].add(step * jnp.asarray(_GRID)[chosen]),
                reweight(state.log_weights[user], jax.nn.logsumexp(log_grid, axis=0))[0],
            )

        keys = jax.random.split(key, links.shape[0])
        particles, log_weights = jax.vmap(one_user)(links.users, keys, views)
        rows = self._partition.own_rows(views)
        return Clouds(particles, log_weights, rows, jnp.zeros_like(state.step_variances))

    def report(self, state: Clouds) -> tuple[jax.Array, jax.Array, jax.Array]:
        mean, spread = self._moments(state)
        return mean, jnp.diag(state.rows + spread), jax.vmap(effective_size)(state.log_weights)
