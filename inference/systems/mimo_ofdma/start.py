"""Finds the offsets in the first block, at one receive antenna.

An extended Kalman filter that starts from a channel of zero sees no offset at all, since the
offset multiplies the channel. Given the offsets, though, the channels integrate out exactly, so a
grid can score each user's offset in turn.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ...numerics import Belief
from .links import Block, Links
from .schmidt import narrowed, solve

_SWEEPS = 3
_SPACING = 0.04  # subcarrier spacings, far inside the likelihood's main lobe
_NEWTON_STEPS = 4


class Start(NamedTuple):
    """The first block, and `good_start` for it; with a first axis of antennas, as `ANTENNA_AXES`."""

    block: Block
    belief: Belief


def offset_profile(
    links: Links, block: Block, prior: Belief, point: jax.Array, user: Any
) -> Callable[[jax.Array], tuple[jax.Array, jax.Array]]:
    """From an offset of `user` to its log-likelihood, up to a constant, and the link's mean state.

    The user's channel is integrated out, and so are the others' states, linearised at `point`.
    """
    residual = links.residual(point, block)
    slope = residual.jacobian * (links.labels != user)
    own = links.signal(user, point.reshape(links.shape)[user], block)
    error = residual.value - own + slope @ (prior.mean - point)
    others = narrowed(prior.covariance, slope.T @ slope)
    error = error - slope @ (others @ (slope.T @ error))
    spread = jnp.sqrt(jnp.diag(prior.covariance)).reshape(links.shape)[user, 1:]

    def at(offset: jax.Array) -> tuple[jax.Array, jax.Array]:
        def signal(standard: jax.Array) -> jax.Array:
            return links.signal(user, jnp.append(offset, spread * standard), block)

        columns = jax.jacfwd(signal)(jnp.zeros_like(spread))
        overlap = slope.T @ columns
        information = columns.T @ columns - overlap.T @ (others @ overlap)
        score = -columns.T @ error
        standard, log_determinant = solve(jnp.eye(len(spread)) + information, score)
        return (score @ standard - log_determinant) / 2, jnp.append(offset, spread * standard)

    return at


def good_start(links: Links, block: Block) -> Belief:
    """The posterior's mode after the first block, and the covariance there."""
    prior, bound = links.prior(), links.max_offset
    users, size = links.shape
    intervals = jnp.ceil(2 * bound / _SPACING - 1e-3).astype(int).clip(2)

    def sweep(index: jax.Array, point: jax.Array) -> jax.Array:
        user = index % users
        profile = offset_profile(links, block, prior, point, user)

        def keep_better(step: jax.Array, best: jax.Array) -> jax.Array:
            offset = bound * (2 * step / intervals - 1)
            # The slight preference for zero decides only when the block tells nothing.
            score = profile(offset)[0] - 1e-3 * offset**2
            return jnp.where(score > best[0], jnp.stack([score, offset]), best)

        best = jax.lax.fori_loop(0, intervals + 1, keep_better, jnp.array([-jnp.inf, 0], float))
        return point.at[user * size].set(best[1])

    def newton(index: jax.Array, belief: Belief) -> Belief:
        residual = links.residual(belief.mean, block)
        covariance = narrowed(prior.covariance, residual.jacobian.T @ residual.jacobian)
        mean = prior.mean - covariance @ (residual.jacobian.T @ residual(prior.mean))
        # The first step starts from channels of zero, and can only find those.
        return Belief(jnp.where(links.is_offset & (index == 0), belief.mean, mean), covariance)

    point = jax.lax.fori_loop(0, _SWEEPS * users, sweep, prior.mean)
    return jax.lax.fori_loop(0, 1 + _NEWTON_STEPS, newton, prior._replace(mean=point))
