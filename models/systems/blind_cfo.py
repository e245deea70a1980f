"""A constant frequency offset on one carrier (Nasir, Durrani and Kennedy)."""

import jax
import jax.numpy as jnp
import numpyro
from numpyro.contrib.control_flow import scan

from ..blocks import (
    Alphabet,
    Array,
    Distortion,
    constant_cfo,
    data_symbol,
    received_law,
    require_positive,
    single_carrier_length,
)


def blind_cfo(
    received: Array | None = None,
    *,
    constellation: Alphabet = "bpsk",
    noise_variance: float = 0.1,
    max_cfo: float = 0.48,
    known_symbol: complex = 1.0,
    num_symbols: int = 100,
    first_step: int = 0,
    front_end: Distortion | None = None,
) -> None:
    """A constant offset over the full range, found from one known symbol.

    z_k = x_k exp(j 2π f k) + v_k for k = −1, 0, 1, …, with f uniform and x_{−1} known.

    Args:
        received: Complex, (1 + symbols,), from k = −1. None simulates.
        constellation: Of the data symbols.
        noise_variance: E|v|².
        max_cfo: The bound on |f|, in cycles per symbol.
        known_symbol: x_{−1}.
        num_symbols: Data symbols in a simulated burst.
        first_step: In a stream, the samples before this chunk.
        front_end: A function that distorts the noiseless signal, such as `iq_imbalance(…)`.

    >>> from carrierzoo.inference.receivers import simulate
    >>> simulate(blind_cfo, jax.random.key(0), max_cfo=0.1, num_symbols=20).received.shape
    (21,)
    """
    require_positive(noise_variance=noise_variance, max_cfo=max_cfo, num_symbols=num_symbols)
    times = first_step + jnp.arange(single_carrier_length(received, num_symbols + 1)) - 1
    cfo = constant_cfo(max_cfo, period=1.0)

    def step(carry: None, inputs: tuple[jax.Array, ...]) -> tuple[None, None]:
        time, sample = inputs
        symbol = data_symbol(constellation, known=jnp.where(time < 0, known_symbol, jnp.nan))
        phase = numpyro.deterministic("phase", 2 * jnp.pi * cfo * time)
        signal = symbol * jnp.exp(1j * phase)
        numpyro.sample("received", received_law(signal, noise_variance, front_end), obs=sample)
        return carry, None

    scan(step, None, (times, received))
