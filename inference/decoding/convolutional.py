"""The BCJR decoder of a convolutional code, on the trellis of `numerics.bcjr`.

A branch with the outputs cⱼ has the log-weight γ = Σ (1/2 − cⱼ) Lⱼ, where a punctured output has L = 0.
A bit's LLR is the log-sum of α γ β over the branches on which it is 0, less that over the others.
Such a code has no checks that could fail. A codeword passes if its posterior probability exceeds 99 %.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp

from ...models import ConvolutionalCode
from ..backend import Compiled, Effort
from ..numerics import bcjr

_PASSING = 0.99
_SUREST = 700.0  # as in a receiver's outputs
_BRANCHES = 2**22  # of the codewords that are decoded side by side


def _smooth(outputs: jax.Array, llr: jax.Array, dimension: int) -> Any:
    """From (steps, outputs, codewords), the LLRs of each step's input and outputs; and log Σ of all paths."""
    states = len(outputs) // 2
    registers = np.arange(states)[:, None] + np.array([0, states])
    labels = jnp.concatenate([(registers >= states)[..., None], outputs[registers]], axis=-1)
    tables = jnp.einsum("soj,tjc->tsoc", 0.5 - labels[..., 1:].astype(llr.dtype), llr)
    tables = tables.at[dimension:, :, 1].set(bcjr.FLOOR)
    first = jnp.full_like(tables[0, :, 0], bcjr.FLOOR).at[0].set(0)
    before, totals = bcjr.forward(first, tables, registers // 2)
    after = bcjr.backward(tables, registers // 2)[1:, registers // 2]
    branches = before[:, :, None] + tables + after

    def ratio(is_one: jax.Array) -> jax.Array:
        zero, one = (
            logsumexp(jnp.where(side[..., None], branches, bcjr.FLOOR), axis=(1, 2))
            for side in (~is_one, is_one)
        )
        return jnp.clip(zero - one, -2 * _SUREST, 2 * _SUREST)

    return jax.lax.map(ratio, jnp.moveaxis(labels, -1, 0) > 0), totals.sum(axis=0)


_compiled = Compiled(_smooth, Effort.LOOP, "convolutional")


def forward_backward(code: ConvolutionalCode, llr: np.ndarray) -> tuple[np.ndarray, ...]:
    """The parts of a `Decoding`, from `llr` (codewords, length)."""
    llr, count = np.clip(llr, -_SUREST, _SUREST), len(llr)
    most = max(_BRANCHES // (len(code.is_sent) * len(code.outputs)), 1)
    width = min(2 ** (count - 1).bit_length(), most)
    whole = np.zeros((*code.is_sent.shape, -(-count // width) * width))
    whole[code.is_sent, :count] = llr.T
    parts = [
        _compiled(code.outputs, whole[..., first : first + width], dimension=code.dimension)
        for first in range(0, count, width)
    ]
    ratios, totals = (np.concatenate(x, axis=-1)[..., :count] for x in zip(*parts, strict=True))
    messages = ratios[0, : code.dimension].T < 0
    log_probability = np.sum((0.5 - code.encode(messages)) * llr, axis=1) - totals
    posterior = ratios[1:].T[:, code.is_sent].astype(float)
    return posterior, messages, log_probability > np.log(_PASSING), posterior - llr
