"""Resamplers: from a key and log-weights (particles,) to as many indices of ancestors.

Particle i gets N Wⁱ offspring on average. Each scheme places N positions in (0, 1) along the running total
of the weights: at random, one in each Nth, or evenly. See Douc, Cappé and Moulines (2005).
"""

import jax
import jax.numpy as jnp

from ..backend import running_total


def _cumulative(log_weights: jax.Array) -> jax.Array:
    total = running_total(jnp.exp(log_weights - jnp.max(log_weights)))
    return total / total[-1]


def at_positions(log_weights: jax.Array, positions: jax.Array) -> jax.Array:
    """The particles found at `positions` in [0, 1] along the cumulative weights."""
    cumulative = _cumulative(log_weights)
    below_one = 1 - jnp.finfo(cumulative.dtype).epsneg
    found = jnp.searchsorted(cumulative, jnp.minimum(positions, below_one), side="right")
    return found.astype(jnp.int32)


def _from_totals(totals: jax.Array) -> jax.Array:
    """Ancestors, from the running total of the numbers of offspring."""
    ends = jnp.zeros(len(totals), jnp.int32).at[totals].add(1, mode="drop")
    return running_total(ends)


def systematic(key: jax.Array, log_weights: jax.Array) -> jax.Array:
    """One uniform draw places an even comb over the cumulative weights.

    From log-weights, (particles,), it gives as many indices of ancestors.

    >>> systematic(jax.random.key(0), jnp.log(jnp.array([0.0, 1.0, 0.0]))).tolist()
    [1, 1, 1]
    """
    size, cumulative = len(log_weights), _cumulative(log_weights)
    totals = jnp.ceil(size * cumulative - jax.random.uniform(key)).astype(jnp.int32)
    return _from_totals(jnp.where(cumulative < 1, totals, size))


def stratified(key: jax.Array, log_weights: jax.Array) -> jax.Array:
    """One uniform draw in each of as many equal strata as there are particles.

    From log-weights, (particles,), it gives as many indices of ancestors.

    >>> stratified(jax.random.key(0), jnp.log(jnp.array([0.0, 1.0, 0.0]))).tolist()
    [1, 1, 1]
    """
    size = len(log_weights)
    return at_positions(log_weights, (jnp.arange(size) + jax.random.uniform(key, (size,))) / size)


def multinomial(key: jax.Array, log_weights: jax.Array) -> jax.Array:
    """Independent draws.

    From log-weights, (particles,), it gives as many indices of ancestors.

    >>> multinomial(jax.random.key(0), jnp.log(jnp.array([0.0, 1.0, 0.0]))).tolist()
    [1, 1, 1]
    """
    return at_positions(log_weights, jax.random.uniform(key, log_weights.shape))


def residual(key: jax.Array, log_weights: jax.Array) -> jax.Array:
    """The whole part of each expected count for certain, and the remainder multinomially.

    From log-weights, (particles,), it gives as many indices of ancestors.

    >>> residual(jax.random.key(0), jnp.log(jnp.array([0.0, 1.0, 0.0]))).tolist()
    [1, 1, 1]
    """
    size = len(log_weights)
    expected = size * jax.nn.softmax(log_weights)
    whole = jnp.floor(expected)
    totals = running_total(whole.astype(jnp.int32))
    remainder = jnp.where(jnp.any(expected > whole), jnp.log(expected - whole), log_weights)
    certain = jnp.arange(size) < totals[-1]
    return jnp.where(certain, _from_totals(totals), multinomial(key, remainder))
