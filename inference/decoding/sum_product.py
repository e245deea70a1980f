"""The sum-product decoder of Gallager (1962), with the flooding schedule.

With the channel's LLRs Lᵥ, each iteration renews the message of every check c to each of its bits v:

    tanh(m(c→v) / 2) = Π tanh((Tᵤ − m(c→u)) / 2) over the other bits u of c,
    Tᵥ = Lᵥ + Σ m(c→v) over the checks of v.

It stops as soon as the signs of T satisfy all checks. Messages are (places in a check, checks), in single
precision. A batch is decoded one codeword after another, so each stops by itself and stays in the cache.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...models import LDPC
from ..backend import Compiled, Effort

# Single precision cannot tell a larger tanh from 1, so a message is at most 16.6.
_SUREST = np.float32(1 - 2.0**-23)
# A wrong bit that the channel gives as certain must still yield to two checks.
_SUREST_CHANNEL = 30.0
_TINY = np.float32(1e-12)


def _gather(values: jax.Array, filling: float, table: jax.Array) -> jax.Array:
    return jnp.append(values, np.float32(filling)).at[table].get(mode="promise_in_bounds")


def _decode_one(bits: jax.Array, edges: jax.Array, most: Any, llr: jax.Array) -> Any:
    def iterate(state: Any) -> Any:
        count, _, _, totals, messages = state
        halves = jnp.tanh((totals - messages) / 2)
        halves = jnp.where(jnp.abs(halves) < _TINY, _TINY, halves)
        others = jnp.clip(halves.prod(axis=0) / halves, -_SUREST, _SUREST)
        messages = jnp.log((1 + others) / (1 - others))
        extrinsic = _gather(messages.ravel(), 0, edges).sum(axis=0)
        totals = _gather(llr + extrinsic, np.inf, bits)
        # A bit with an LLR of zero is undecided, and fails its checks.
        passed = jnp.all(jnp.sign(totals).prod(axis=0) > 0)
        return count + 1, passed, extrinsic, totals, messages

    first = 0, False, 0 * llr, _gather(llr, np.inf, bits), jnp.zeros(bits.shape, np.float32)
    return jax.lax.while_loop(lambda state: (state[0] < most) & ~state[1], iterate, first)[1:3]


def _decode_each(bits: jax.Array, edges: jax.Array, most: Any, llr: jax.Array) -> Any:
    return jax.lax.map(lambda each: _decode_one(bits, edges, most, each), llr)


_compiled = Compiled(_decode_each, Effort.LOOP, "sum-product")


def sum_product(code: LDPC, llr: np.ndarray, max_iterations: int) -> tuple[np.ndarray, ...]:
    """The parts of a `Decoded`, from `llr` (codewords, length)."""
    count = len(llr)
    # Few sizes of batch are compiled. The padding is a codeword, and takes one iteration.
    padded = np.full((2 ** (count - 1).bit_length(), code.length), _SUREST_CHANNEL, np.float32)
    padded[:count] = np.clip(llr, -_SUREST_CHANNEL, _SUREST_CHANNEL)
    tables = code.bits_of_checks.T, code.edges_of_bits.T
    found = _compiled(*tables, np.int32(max_iterations), padded)
    passed, extrinsic = (np.asarray(each)[:count] for each in found)
    posterior = (padded[:count] + extrinsic).astype(float)
    return posterior, posterior[:, code.message_positions] < 0, passed, extrinsic.astype(float)
