"""One carrier over a whole pass: it comes and goes, fades, drifts, and is retuned."""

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
    draw,
    random_walk_cfo,
    received_law,
    require_positive,
    single_carrier_length,
    wiener_phase,
)

SILENT, STEADY, RETUNED_UP, RETUNED_DOWN = range(4)
"""The outcomes of the site `event`."""

_UNKNOWN = 2  # In place of the last mode, where the samples start afresh.
_FORGETTING = 0.1  # The share of its frequency and gain that a silent carrier forgets in a step.
_SILENT_PHASE_VARIANCE, _JUMP_PHASE_VARIANCE = 0.05, 0.1
_GAIN_SD_DB, _NOISE_SD_DB = 2.0, 5.0


class _BurstyState(NamedTuple):
    """What one sample leaves to the next. `mode` is SILENT or STEADY."""

    mode: jax.Array
    phase: jax.Array
    frequency: jax.Array
    gain_db: jax.Array
    noise_db: jax.Array


class Pooling(NamedTuple):
    """How samples stand for the symbols of a long capture; each field is (samples,).

    Attributes:
        span: A sample is the mean of this many symbols, with their modulation and offset removed.
        scatter_db: Their variance about that mean; NaN for a single symbol.
        afresh: True where an unknown time has passed since the sample before.
    """

    span: Array
    scatter_db: Array
    afresh: Array


def bursty_carrier(
    received: Array | None = None,
    *,
    constellation: Alphabet = "bpsk",
    amplitude: Array | float = 1.0,
    noise_level: Array | float = 0.05,
    expected_cfo: Array | float = 0.0,
    noise_variance: float | None = None,
    phase_step_variance: float = 1e-3,
    cfo_sd: float = 0.01,
    drift_sd: float = 1e-4,
    wander_sd: float = 1e-4,
    fading_db: float = 0.05,
    switch_probability: float = 1e-4,
    retune_probability: float = 5e-4,
    retune_size: float = 0.04,
    pooling: Pooling | None = None,
    num_symbols: int = 2000,
    front_end: Distortion | None = None,
) -> None:
    """`drifting_carrier` with silences, fading, a noise level that changes, and retunes.

    r_k = b_k g_k a_k exp(j θ_k) + w_k, with θ_k = θ_{k−1} + 2π f_k + N(0, q) and
    f_k = f_{k−1} + d + N(0, wander_sd²), plus a jump of both at a retune.

    The Markov chain `event` says whether the carrier is on (b_k = 1), and whether it is retuned. A
    silent carrier forgets its phase, frequency and gain within some twenty symbols, so a burst
    starts afresh, and a click does not.

    Args:
        received: Complex, (symbols,), one sample per symbol. None simulates.
        constellation: Of the symbols a_k.
        amplitude: The gain of a burst that starts, to within 2 dB. One number, or (symbols,).
        noise_level: E|w|² to within 5 dB, whenever a burst starts or stops. Likewise.
        expected_cfo: The offset of a burst that starts, in cycles per symbol. Likewise.
        noise_variance: E|w|², if it is known and constant.
        phase_step_variance: q, in rad².
        cfo_sd: The spread of a burst's first offset about `expected_cfo`.
        drift_sd: Prior spread of d, in cycles per symbol².
        wander_sd: Of the frequency's steps, in cycles per symbol.
        fading_db: The spread of the steps of the gain, and of the noise level.
        switch_probability: That a burst starts, or stops, at a given symbol.
        retune_probability: That the frequency jumps at a given symbol.
        retune_size: A jump is N(±size, size²), in cycles per symbol.
        pooling: For samples that stand for several symbols each, which is quicker.
        num_symbols: The length of a simulated capture.
        front_end: A function that distorts the noiseless signal, such as `iq_imbalance(…)`.

    >>> from carrierzoo.inference.receivers import simulate
    >>> simulate(bursty_carrier, jax.random.key(0), num_symbols=20).received.shape
    (20,)
    """
    require_positive(
        amplitude=amplitude,
        noise_level=noise_level,
        noise_variance=noise_variance,
        phase_step_variance=phase_step_variance,
        cfo_sd=cfo_sd,
        drift_sd=drift_sd,
        wander_sd=wander_sd,
        fading_db=fading_db,
        switch_probability=switch_probability,
        retune_probability=retune_probability,
        retune_size=retune_size,
    )
    length = single_carrier_length(received, num_symbols)
    period = 2 * np.pi / find_constellation(constellation).symmetry
    span, scatter_db, afresh = pooling or (np.ones(length), None, np.arange(length) == 0)
    elapsed = (span + jnp.append(span[:1], span[:-1])) / 2
    levels = [expected_cfo, 20 * jnp.log10(amplitude), 10 * jnp.log10(noise_level)]
    expected = [jnp.broadcast_to(level, length) for level in levels]
    drift = numpyro.sample("drift", dist.Normal(0, drift_sd))

    def step(last: _BurstyState, inputs: tuple) -> tuple[_BurstyState, None]:
        sample, scatter, span, elapsed, afresh, (usual_cfo, usual_gain_db, usual_noise_db) = inputs
        before = jnp.where(afresh, _UNKNOWN, last.mode)
        switch, retune = switch_probability, retune_probability * elapsed
        transitions = [
            [1 - switch, switch, 0, 0],
            [switch, 1 - switch - retune, retune / 2, retune / 2],
            [0.5, 0.5, 0, 0],
        ]
        event = draw("event", dist.CategoricalProbs(jnp.array(transitions)[before]))
        mode = jnp.minimum(event, STEADY)
        # Symbols can be pooled only where no large jump has spoilt their mean.
        jump = jnp.array([0, 0, 1, -1])[event] * retune_size / elapsed
        forgotten = jnp.array([_FORGETTING, 0, 1])[before]
        renewed = forgotten * (2 - forgotten)  # This share of a variance keeps it stationary.

        frequency = random_walk_cfo(
            (1 - forgotten) * (last.frequency + drift * elapsed) + forgotten * usual_cfo + jump,
            jnp.sqrt(elapsed * wander_sd**2 + renewed * cfo_sd**2 / span + jump**2),
            name="frequency",
        )
        diffusion = jnp.array([_SILENT_PHASE_VARIANCE, 0, (period / 2) ** 2])[before]
        diffusion += (event > STEADY) * _JUMP_PHASE_VARIANCE
        phase = wiener_phase(
            last.phase + jnp.pi * (frequency + last.frequency) * elapsed,
            step_variance=elapsed * phase_step_variance + diffusion,
            period=period,
        )
        fading = fading_db * jnp.sqrt(elapsed)
        gain_law = dist.Normal(
            (1 - forgotten) * last.gain_db + forgotten * usual_gain_db,
            jnp.sqrt(fading**2 + renewed * _GAIN_SD_DB**2),
        )
        gain_db, noise_db, noise = draw("gain_db", gain_law), last.noise_db, noise_variance
        if noise is None:
            # A receiver's gain control, and the signal's own distortion, come and go with it.
            same = mode == before
            noise_law = dist.Normal(
                jnp.where(same, noise_db, usual_noise_db), jnp.where(same, fading, _NOISE_SD_DB)
            )
            noise_db = draw("noise_db", noise_law)
            noise = 10 ** (noise_db / 10)
            if scatter is not None:
                scatter_law = dist.Normal(noise_db, 10 / np.log(10) / jnp.sqrt(span))
                numpyro.sample("scatter_db", scatter_law, obs=scatter)
        signal = mode * 10 ** (gain_db / 20) * data_symbol(constellation) * jnp.exp(1j * phase)
        numpyro.sample("received", received_law(signal, noise / span, front_end), obs=sample)
        return _BurstyState(mode, phase, frequency, gain_db, noise_db), None

    inputs = received, scatter_db, span, elapsed, afresh, expected
    scan(step, _BurstyState(jnp.asarray(SILENT), *jnp.zeros(4)), inputs, length=length)
