"""Random numbers at the speed that a filter's inner loop needs."""

import jax
import jax.numpy as jnp
import numpy as np


def quick_key(key: jax.Array) -> jax.Array:
    """A Philox key. On a CPU that is one kernel, where the default generator is a loop of them.

    It takes longer to compile, though, so moves, which draw in many places, do without.
    """
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="philox4x32")


def once(value: jax.Array) -> jax.Array:
    """`value`, computed once. XLA repeats all that leads to a value in each use, but no division."""
    return value / jnp.where(jnp.isnan(value), 2, 1)


def quick_normal(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Standard normal draws of the default type, in a third of the time of `jax.random.normal`.

    They take 2²³ equally likely values, the outermost at ±5.3, so no probability is off by over 2e-7.
    """
    levels = (jax.random.bits(key, shape, jnp.uint32) >> 9).astype(jnp.float32)
    uniform = once((levels + 0.5) * 2.0**-22 - 1)
    return once(jax.lax.erf_inv(uniform)).astype(float) * float(np.sqrt(2))


def truncated_normal(key: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
    """Standard normal draws between bounds, by inversion; infinite if both are far out in a tail."""
    low, high = (once(jax.lax.erf(bound / float(np.sqrt(2)))) for bound in (low, high))
    level = once(low + (high - low) * jax.random.uniform(key, low.shape))
    return once(jax.lax.erf_inv(level)) * float(np.sqrt(2))
