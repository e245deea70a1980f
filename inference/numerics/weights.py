"""Arithmetic on log-weights."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

from .resampling import at_positions


def effective_size(log_weights: jax.Array) -> jax.Array:
    weights = jnp.exp(log_weights - jnp.max(log_weights))
    return jnp.sum(weights) ** 2 / jnp.sum(weights**2)


def effective_share(log_weights: np.ndarray) -> float:
    """`effective_size` over the number of weights, on the host."""
    return float(1 / np.sum(softmax(log_weights) ** 2) / log_weights.size)


def pareto_k(log_weights: np.ndarray) -> float:
    """Hill's estimate of the shape of the weights' tail."""
    ordered = np.sort(log_weights, axis=None)[::-1]
    count = max(int(min(len(ordered) / 5, 3 * len(ordered) ** 0.5)), 1)
    return float(np.mean(ordered[:count]) - ordered[count])


def normalise(
    log_weights: jax.Array, increments: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """New log-weights, the log of the mean increment under the old ones, and the plain new weights.

    The old log-weights are normalised, and so are the new.
    """
    # A particle that is already dead stays so, even if it has since run into NaN.
    combined = jnp.where(log_weights == -jnp.inf, -jnp.inf, log_weights + increments)
    peak = jnp.max(combined)
    peak = jnp.where(peak == -jnp.inf, 0, peak)
    weights = jnp.exp(combined - peak)
    mass = jnp.sum(weights)
    total = peak + jnp.log(mass)
    return combined - total, total, weights / mass


def reweight(log_weights: jax.Array, increments: jax.Array) -> tuple[jax.Array, jax.Array]:
    return normalise(log_weights, increments)[:2]


def survival(log_weights: jax.Array, increments: jax.Array) -> jax.Array:
    """The share of the effective size that `increments` leave (Zhou, Johansen and Aston's CESS)."""
    return jnp.exp(
        2 * reweight(log_weights, increments)[1] - reweight(log_weights, 2 * increments)[1]
    )


def largest_power(log_weights: jax.Array, increments: jax.Array, limit: jax.Array) -> jax.Array:
    """The largest power up to `limit` of the increments that leaves half of the effective size."""

    def halve(_: int, bounds: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        middle = (bounds[0] + bounds[1]) / 2
        mild = survival(log_weights, limit * jnp.exp(middle) * increments) >= 0.5
        return jnp.where(mild, middle, bounds[0]), jnp.where(mild, bounds[1], middle)

    # In logs: at a high SNR the first power is a millionth.
    low, _ = jax.lax.fori_loop(0, 10, halve, (jnp.full_like(limit, -25), jnp.zeros_like(limit)))
    return jnp.where(survival(log_weights, limit * increments) >= 0.5, limit, limit * jnp.exp(low))


def categorical(key: jax.Array, log_weights: jax.Array) -> jax.Array:
    """Draws along the first axis. One uniform for each is far cheaper than a Gumbel per outcome."""
    weights = jnp.exp(log_weights - jnp.max(log_weights, axis=0))
    cumulative = jnp.cumsum(weights, axis=0)
    level = jax.random.uniform(key, weights.shape[1:]) * cumulative[-1]
    return jnp.sum(cumulative[:-1] <= level, axis=0, dtype=jnp.int32)


def choose(key: jax.Array, log_weights: jax.Array, count: int) -> jax.Array:
    """`count` indices in random order, stratified so that they add little noise."""
    comb_key, order_key = jax.random.split(key)
    found = at_positions(
        log_weights, (jnp.arange(count) + jax.random.uniform(comb_key, (count,))) / count
    )
    return jax.random.permutation(order_key, found)
