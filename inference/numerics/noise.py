"""Random numbers at the speed that a filter's inner loop needs."""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri

from .switch import plain_jax


def quick_key(key: jax.Array) -> jax.Array:
    """A Philox key. On a CPU that is one kernel, where the default generator is a loop of them.

    It takes longer to compile, though, so moves, which draw in many places, do without.
    """
    if plain_jax():
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="philox4x32")


def once(value: jax.Array) -> jax.Array:
    """`value`, computed once. XLA repeats all that leads to a value in each use, but no division."""
    return value / jnp.where(jnp.isnan(value), 2, 1)


def _uniform(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """The middles of 2²³ equal cells of (0, 1), in float32, whose special functions are vectorised."""
    levels = (jax.random.bits(key, shape, jnp.uint32) >> 9).astype(jnp.float32)
    return once((levels + 0.5) * 2.0**-23)


def quick_normal(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Standard normal draws of the default type, in a third of the time of `jax.random.normal`.

    They take 2²³ equally likely values, the outermost at ±5.3, so no probability is off by over 2e-7.
    """
    if plain_jax():
        return jax.random.normal(key, shape)
    return once(jax.lax.erf_inv(2 * _uniform(key, shape) - 1)).astype(float) * math.sqrt(2)


def truncated_normal(key: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
    """Standard normal draws between bounds, by inversion. Beyond ±12.5 they are the nearer bound."""
    # Mirrored into the lower tail, where a probability keeps its digits.
    sign = jnp.where(low + high > 0, -1, 1)
    uniform = jax.random.uniform(key, low.shape) if plain_jax() else _uniform(key, low.shape)
    first, second = (once(ndtr((sign * bound).astype(uniform.dtype))) for bound in (low, high))
    level = first + (second - first) * uniform
    draws = sign * once(
        ndtri(once(jnp.minimum(level, 1 - jnp.finfo(uniform.dtype).epsneg)))
    ).astype(float)
    return jnp.clip(jnp.where(level > 1e-36, draws, 0), low, high)
