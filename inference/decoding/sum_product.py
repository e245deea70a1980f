"""The sum-product decoder of Gallager (1962), with the flooding schedule.

It works on ratios P(0)/P(1), so an iteration takes no logarithm and no tanh. With the channel's ratios Lᵥ,
it renews the message r of every check c to each of its bits v:

    δ(u→c) = (Tᵤ − r(c→u)) / (Tᵤ + r(c→u)), which is P(0) − P(1) without that check,
    r(c→v) = (1 + Π δ(u→c)) / (1 − Π δ(u→c)), over the other bits u of c,
    Tᵥ = Lᵥ Π r(c→v), over the checks of v.

It stops as soon as the decisions from T satisfy all checks. Messages are (places in a check, checks), in
single precision. A batch goes one codeword after another, so each stops by itself and stays in the cache.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...models import LDPC
from ..backend import Compiled, Effort

# Single precision cannot tell a larger δ from 1, so the LLR of a message is at most 16.6.
_SUREST = np.float32(1 - 2.0**-23)
# A wrong bit that the channel gives as certain must still yield to two checks.
_SUREST_CHANNEL = 30.0
_TINY, _LARGEST, _FILLING = np.float32(1e-12), 1e24, 1e37  # so that no product leaves float32
_UNROLLED = 32


def _gather(values: jax.Array, filling: float, table: jax.Array) -> jax.Array:
    return jnp.append(values, np.float32(filling)).at[table].get(mode="promise_in_bounds")


def _product(rows: jax.Array, most: float | None = None) -> jax.Array:
    """Over the first axis, kept between 1 / `most` and `most`."""

    def times(product: jax.Array, row: jax.Array) -> tuple[jax.Array, None]:
        return jnp.clip(product * row, 1 / most, most) if most else product * row, None

    return jax.lax.scan(times, rows[0], rows[1:], unroll=_UNROLLED)[0]


def _decode_one(bits: jax.Array, edges: jax.Array, most: Any, llr: jax.Array) -> Any:
    channel = jnp.exp(llr)

    def iterate(state: Any) -> Any:
        count, _, _, totals, messages = state
        deltas = (totals - messages) / (totals + messages)
        deltas = jnp.where(jnp.abs(deltas) < _TINY, _TINY, deltas)
        others = jnp.clip(_product(deltas) / deltas, -_SUREST, _SUREST)
        messages = (1 + others) / (1 - others)
        extrinsic = _product(_gather(messages.ravel(), 1, edges), _LARGEST)
        totals = _gather(channel * extrinsic, _FILLING, bits)
        # A bit with a ratio of 1 is undecided, and fails its checks.
        passed = jnp.all(_product(jnp.sign(totals - 1)) > 0)
        return count + 1, passed, extrinsic, totals, messages

    first = 0, False, channel, _gather(channel, _FILLING, bits), jnp.ones(bits.shape, np.float32)
    last = jax.lax.while_loop(lambda state: (state[0] < most) & ~state[1], iterate, first)
    return last[1], jnp.log(channel * last[2])


def _decode_each(bits: jax.Array, edges: jax.Array, most: Any, llr: jax.Array) -> Any:
    return jax.lax.map(lambda each: _decode_one(bits, edges, most, each), llr)


_compiled = Compiled(_decode_each, Effort.KERNEL, "sum-product")


def sum_product(code: LDPC, llr: np.ndarray, max_iterations: int) -> tuple[np.ndarray, ...]:
    """The parts of a `Decoding`, from `llr` (codewords, length)."""
    count = len(llr)
    # Few sizes of batch are compiled. The padding is a codeword, and takes one iteration.
    padded = np.full((2 ** (count - 1).bit_length(), code.length), _SUREST_CHANNEL, np.float32)
    padded[:count] = np.clip(llr, -_SUREST_CHANNEL, _SUREST_CHANNEL)
    tables = code.bits_of_checks.T, code.edges_of_bits.T
    found = _compiled(*tables, np.int32(max_iterations), padded)
    passed, posterior = np.asarray(found[0])[:count], np.asarray(found[1])[:count].astype(float)
    return posterior, posterior[:, code.message_positions] < 0, passed, posterior - padded[:count]
