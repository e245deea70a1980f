"""One carrier as a radio delivers it: nothing about it is known but the constellation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan

from ..blocks import (
    Alphabet,
    Array,
    Distortion,
    constellation as find_constellation,
    data_symbol,
    drifting_cfo,
    initial_phase,
    received_law,
    require_positive,
    single_carrier_length,
    wiener_phase,
)


class _Carrier(NamedTuple):
    """The phase that is predicted for the next symbol, and the frequency that led to it."""

    phase: jax.Array
    frequency: jax.Array


def drifting_carrier(
    received: Array | None = None,
    *,
    constellation: Alphabet = "bpsk",
    amplitude: float = 1.0,
    noise_variance: float | None = None,
    phase_step_variance: float | None = 1e-3,
    cfo_sd: float | None = None,
    drift_sd: float = 1e-4,
    num_symbols: int = 200,
    front_end: Distortion | None = None,
) -> None:
    """Unknown gain, noise level, phase, offset and Doppler drift, with phase noise.

    r_k = g a_k exp(j θ_k) + w_k, with θ_k = θ_{k−1} + 2π (f + d k) + N(0, q).

    Rotating a constellation by one of its M symmetries changes nothing, so θ is known modulo
    2π/M and f modulo 1/M. The sites declare those periods.

    Args:
        received: Complex, (symbols,), one sample per symbol. None simulates.
        constellation: Of the symbols a_k.
        amplitude: The gain g to within a factor of about 1.5.
        noise_variance: E|w|². None makes it unknown, with an Es/N0 of 17 ± 7 dB.
        phase_step_variance: q, in rad². None makes it unknown, from about 1e-5 to 3e-2.
        cfo_sd: Prior spread of f, in cycles per symbol. None is 1/(5M).
        drift_sd: Prior spread of d, in cycles per symbol².
        num_symbols: The length of a simulated burst.
        front_end: A function that distorts the noiseless signal, such as `iq_imbalance(…)`.

    >>> from carrierzoo.inference.receivers import simulate
    >>> simulate(drifting_carrier, jax.random.key(0), constellation="qpsk").received.shape
    (200,)
    """
    require_positive(
        amplitude=amplitude,
        noise_variance=noise_variance,
        phase_step_variance=phase_step_variance,
        cfo_sd=cfo_sd,
        drift_sd=drift_sd,
    )
    turn = 1 / find_constellation(constellation).symmetry
    period = 2 * np.pi * turn

    gain = numpyro.sample("gain", dist.LogNormal(jnp.log(amplitude), 0.3))
    noise = noise_variance
    if noise is None:
        noise = numpyro.sample("noise_variance", dist.LogNormal(jnp.log(0.02 * amplitude**2), 1.6))
    wander = phase_step_variance
    if wander is None:
        wander = numpyro.sample("phase_step_variance", dist.LogNormal(np.log(5e-4), 2.0))
    start = initial_phase(period=period, gaussian=True)
    cfo, drift = drifting_cfo(turn / 5 if cfo_sd is None else cfo_sd, drift_sd, period=turn)

    def step(carrier: _Carrier, sample: jax.Array | None) -> tuple[_Carrier, None]:
        phase = wiener_phase(carrier.phase, step_variance=wander, period=period)
        signal = gain * data_symbol(constellation) * jnp.exp(1j * phase)
        numpyro.sample("received", received_law(signal, noise, front_end), obs=sample)
        frequency = carrier.frequency + drift
        return _Carrier(phase + 2 * jnp.pi * frequency, frequency), None

    scan(step, _Carrier(start, cfo), received, length=single_carrier_length(received, num_symbols))
