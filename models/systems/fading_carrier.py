"""One carrier from a moving transmitter."""

import jax
import numpyro
from numpyro.contrib.control_flow import scan

from ..blocks import (
    Alphabet,
    Array,
    ComplexValues,
    Distortion,
    Fading,
    Positions,
    constant_cfo,
    data_symbol,
    framed_pilots,
    rayleigh_fading,
    received_law,
    require_positive,
    single_carrier_length,
)


def fading_carrier(
    received: Array | None = None,
    *,
    constellation: Alphabet = "qpsk",
    noise_variance: float = 0.01,
    doppler: float = 0.005,
    fading_order: int = 2,
    max_cfo: float = 0.02,
    pilot_positions: Positions | None = None,
    pilots: ComplexValues | None = None,
    num_symbols: int = 100,
    first_step: int = 0,
    front_end: Distortion | None = None,
) -> None:
    """Flat Rayleigh fading and a frequency offset, with pilots.

    r_k = g_k a_k + w_k, where the site `fading` is g_k = h_k exp(j 2π f k) and h is autoregressive.

    Args:
        received: Complex, (symbols,), one sample per symbol, with E|g|² = 1. None simulates.
        constellation: Of the symbols a_k.
        noise_variance: E|w|².
        doppler: The largest Doppler shift, in cycles per symbol.
        fading_order: Of the autoregression, 1 or 2.
        max_cfo: The bound on |f|, in cycles per symbol.
        pilot_positions: Indices from zero. None is the first four symbols and every tenth.
        pilots: Their values, (pilots,). None repeats the constellation's point of label 0.
        num_symbols: The length of a simulated burst.
        first_step: In a stream, the symbols before this chunk. The default pilots run on from
            chunk to chunk; `pilot_positions` count within a chunk.
        front_end: A function that distorts the noiseless signal, such as `iq_imbalance(…)`.

    >>> from carrierzoo.inference.receivers import simulate
    >>> simulate(fading_carrier, jax.random.key(0), doppler=0.02).received.shape
    (100,)
    """
    require_positive(noise_variance=noise_variance)
    length = single_carrier_length(received, num_symbols)
    known = framed_pilots(length, constellation, pilot_positions, pilots, first_step)
    cfo = constant_cfo(max_cfo)

    def step(channel: Fading, inputs: tuple[jax.Array, ...]) -> tuple[Fading, None]:
        pilot, sample = inputs
        channel = rayleigh_fading(channel, doppler, cfo=cfo, order=fading_order)
        signal = channel.gain * data_symbol(constellation, pilot)
        numpyro.sample("received", received_law(signal, noise_variance, front_end), obs=sample)
        return channel, None

    scan(step, rayleigh_fading(None, doppler, cfo=cfo, order=fading_order), (known, received))
