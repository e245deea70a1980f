"""Random numbers at the speed that a filter's inner loop needs."""

import math
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri

from .arithmetic import once
from .switch import uses

_PHILOX = "philox4x32"
_MULTIPLIERS = np.uint32(0xD2511F53), np.uint32(0xCD9E8D57)
_INCREMENTS = np.uint32(0x9E3779B9), np.uint32(0xBB67AE85)


def quick_key(key: jax.Array) -> jax.Array:
    """A Philox key. On a CPU that is one kernel, where the default generator is a loop of them.

    It takes longer to compile, though, so moves, which draw in many places, do without.
    """
    if not uses("philox"):
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl=_PHILOX)


@jax.jit
def _derived(words: jax.Array, number: jax.Array) -> jax.Array:
    """The first half of Philox 4x32-10 (Salmon and others, 2011), at the counter (0, 0, 0, `number`)."""

    def one_round(_: int, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        a, b, c, d, first, second = state
        high, low = jax.lax.mulhi, jax.lax.mul
        left, right = map(jnp.asarray, _MULTIPLIERS)
        mixed = high(right, c) ^ b ^ first, low(right, c), high(left, a) ^ d ^ second, low(left, a)
        return *mixed, first + _INCREMENTS[0], second + _INCREMENTS[1]

    start = (*[np.uint32(0)] * 3, number, words[0], words[1])
    return jnp.stack(jax.lax.fori_loop(0, 10, one_round, start)[:2])


def _is_philox(key: jax.Array) -> bool:
    return jax.random.key_impl(key) == _PHILOX and uses("philox")


def quick_fold_in(key: jax.Array, number: Any) -> jax.Array:
    """`jax.random.fold_in`. JAX writes out Philox's rounds, which is half of a filter's code."""
    if not _is_philox(key):
        return jax.random.fold_in(key, number)
    words = _derived(jax.random.key_data(key), jnp.asarray(number, jnp.uint32))
    return jax.random.wrap_key_data(words, impl=_PHILOX)


def quick_split(key: jax.Array, count: int) -> list[jax.Array]:
    """`jax.random.split` into a few keys, by `quick_fold_in`."""
    if not _is_philox(key):
        return list(jax.random.split(key, count))
    return [quick_fold_in(key, index) for index in range(count)]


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
