"""One carrier through a zero-IF receiver."""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan

from ..blocks import (
    Alphabet,
    Array,
    ComplexValues,
    Distortion,
    Positions,
    constant_cfo,
    data_symbol,
    dc_offset,
    framed_pilots,
    initial_phase,
    iq_imbalance,
    received_law,
    require_positive,
    single_carrier_length,
    wiener_phase,
)


def direct_conversion(
    received: Array | None = None,
    *,
    constellation: Alphabet = "qpsk",
    noise_variance: float = 0.02,
    linewidth: float = 2e-4,
    max_cfo: float = 0.02,
    imbalance: bool = True,
    iq_gain_sd_db: float = 1.0,
    iq_skew_sd: float = 0.1,
    dc_level_dbc: float = -20.0,
    pilot_positions: Positions | None = None,
    pilots: ComplexValues | None = None,
    num_symbols: int = 100,
    first_step: int = 0,
    front_end: Distortion | None = None,
) -> None:
    """Phase noise, a frequency offset, IQ imbalance and a DC offset, with pilots.

    r_k = μ x_k + ν x_k* + c + w_k, with x_k = a_k exp(j θ_k) and θ_k = θ_{k−1} + 2π f + N(0, q).

    Args:
        received: Complex, (symbols,), one sample per symbol, at unit gain. None simulates.
        constellation: Of the symbols a_k.
        noise_variance: E|w|².
        linewidth: q/2π, the oscillator's 3 dB width over the symbol rate.
        max_cfo: The bound on |f|, in cycles per symbol.
        imbalance: False makes the mixer perfect: μ = 1 and ν = 0.
        iq_gain_sd_db: Prior spread of the branches' gain ratio.
        iq_skew_sd: Prior spread of the error of their right angle, in radians.
        dc_level_dbc: E|c|² under its prior.
        pilot_positions: Indices from zero. None is the first four symbols and every tenth.
        pilots: Their values, (pilots,). None repeats the constellation's point of label 0.
        num_symbols: The length of a simulated burst.
        first_step: In a stream, the symbols before this chunk. The default pilots run on from
            chunk to chunk; `pilot_positions` count within a chunk.
        front_end: A function that distorts the noiseless signal, such as `iq_imbalance(…)`.

    >>> from carrierzoo.inference.receivers import simulate
    >>> simulate(direct_conversion, jax.random.key(0), imbalance=False).received.shape
    (100,)
    """
    require_positive(
        noise_variance=noise_variance, iq_gain_sd_db=iq_gain_sd_db, iq_skew_sd=iq_skew_sd
    )
    length = single_carrier_length(received, num_symbols)
    known = framed_pilots(length, constellation, pilot_positions, pilots, first_step)
    start, cfo, dc = initial_phase(), constant_cfo(max_cfo), dc_offset(dc_level_dbc)
    priors = dist.Normal(0, iq_gain_sd_db), dist.Normal(0, iq_skew_sd)
    mixer = iq_imbalance(*priors) if imbalance else iq_imbalance(0.0, 0.0)

    def step(predicted: jax.Array, inputs: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
        pilot, sample = inputs
        phase = wiener_phase(predicted, linewidth)
        signal = mixer(data_symbol(constellation, pilot) * jnp.exp(1j * phase)) + dc
        numpyro.sample("received", received_law(signal, noise_variance, front_end), obs=sample)
        return phase + 2 * jnp.pi * cfo, None

    scan(step, start, (known, received))
