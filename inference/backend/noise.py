"""Random numbers at the speed that a filter's inner loop needs."""

import math
from functools import reduce

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri

from .arithmetic import once
from .switch import uses


def _uniform(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """The middles of 2²³ equal cells of (0, 1), in float32, whose special functions are vectorised."""
    levels = (jax.random.bits(key, shape, jnp.uint32) >> 9).astype(jnp.float32)
    return once((levels + 0.5) * 2.0**-23)


def quick_normal(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Standard normal draws of the default type, in a third of the time of `jax.random.normal`.

    They take 2²³ equally likely values, the outermost at ±5.3, so no probability is off by over 2e-7.
    """
    if not uses("single-noise"):
        return jax.random.normal(key, shape)
    return once(jax.lax.erf_inv(2 * _uniform(key, shape) - 1)).astype(float) * math.sqrt(2)


def _quantile(level: jax.Array) -> jax.Array:
    """`ndtri` to 7 digits, by Wichura's AS 241. With one logarithm, XLA vectorises it."""

    def ratio(at: jax.Array, above: list[float], below: list[float]) -> jax.Array:
        top, bottom = (reduce(lambda sum_, term: sum_ * at + term, each) for each in (above, below))
        return jnp.divide(top, bottom)

    offset, root = level - 0.5, jnp.sqrt(-jnp.log(jnp.minimum(level, 1 - level)))
    middle = ratio(
        0.180625 - offset**2,
        [59.109374720, 159.29113202, 50.434271938, 3.3871327179],
        [67.187563600, 78.757757664, 17.895169469, 1],
    )
    near = ratio(
        root - 1.6,
        [0.17023821103, 1.3067284816, 2.7568153900, 1.4234372777],
        [0.12021132975, 0.73700164250, 1],
    )
    far = ratio(
        root - 5,
        [0.017337203997, 0.42868294337, 3.0812263860, 6.6579051150],
        [0.012258202635, 0.24197894225, 1],
    )
    tail = jnp.where(root <= 5, near, far)
    return jnp.where(abs(offset) <= 0.425, offset * middle, jnp.where(offset < 0, -tail, tail))


def truncated_normal(key: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
    """Standard normal draws between bounds, by inversion. Beyond ±12.5 they are the nearer bound."""
    # Mirrored into the lower tail, where a probability keeps its digits.
    sign = jnp.where(low + high > 0, -1, 1)
    uniform = (
        jax.random.uniform(key, low.shape) if not uses("single-noise") else _uniform(key, low.shape)
    )
    first, second = (once(ndtr((sign * bound).astype(uniform.dtype))) for bound in (low, high))
    level = first + (second - first) * uniform
    below_one = once(jnp.minimum(level, 1 - jnp.finfo(level.dtype).epsneg))
    draws = sign * once((ndtri if not uses("single-noise") else _quantile)(below_one)).astype(float)
    return jnp.clip(jnp.where(level > 1e-36, draws, 0), low, high)
