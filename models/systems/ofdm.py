"""OFDM and MC-CDMA under phase noise and a frequency offset (Septier and others, 2008)."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.typing import ArrayLike
from numpyro.contrib.control_flow import scan

from ..blocks import (
    SMALLEST_CFO,
    Alphabet,
    Array,
    ComplexNormal,
    ComplexValues,
    Distortion,
    Fading,
    Layout,
    Subcarriers,
    constant_cfo,
    constellation as find_constellation,
    convolve,
    data_symbol,
    draw,
    fit_taps,
    interference,
    multipath,
    phase_step_sd,
    predict_phase,
    propagate,
    rayleigh_fading,
    received_law,
    whole_number,
)
from .ofdm_layout import checked_burst


def ofdm(
    received: Array | None = None,
    *,
    constellation: Alphabet = "16qam",
    noise_variance: float = 0.01,
    prefix_length: int = 8,
    linewidth: float = 0.01,
    max_cfo: float = 0.5,
    channel: ComplexValues | None = None,
    frequency_response: ComplexValues | None = None,
    channel_error_variance: float | None = None,
    clock_sd_ppm: float | None = None,
    data_subcarriers: Subcarriers | None = None,
    pilot_subcarriers: Subcarriers | None = None,
    pilots: ComplexValues | None = None,
    num_users: int | None = None,
    signal: str = "constellation",
    restart_phase: bool = False,
    preceding_samples: ComplexValues | None = None,
    preceding_variance: float = 1.0,
    num_subcarriers: int = 64,
    num_symbols: int = 1,
    num_taps: int = 4,
    front_end: Distortion | None = None,
    linewidth_sd_db: float | None = None,
    noise_sd_db: float | None = None,
    start_phase_sd: float | None = None,
    gain_sd: float | None = None,
    channel_error_modes: ComplexValues | None = None,
    noisy_subcarriers: Subcarriers | None = None,
    subcarrier_noise: Array | None = None,
    prefix_noise: Array | None = None,
    known_symbols: ComplexValues | None = None,
    doppler: float | None = None,
) -> None:
    """OFDM or MC-CDMA through a multipath channel, with phase noise and a frequency offset.

    r_k = exp(j φ_k) Σ_l h_l s_{k−l} + w_k, with φ_k = φ_{k−1} + 2π ε/N + N(0, 2π βT/N) from zero.
    A step of the scan is one OFDM symbol, or with the Gaussian signal one sample.

    Args:
        received: Complex, (OFDM symbols, prefix + N). None simulates.
        constellation: Of the data symbols.
        noise_variance: E|w|², against an energy of 1 on each occupied subcarrier.
        prefix_length: In samples.
        linewidth: βT, the oscillator's two-sided 3 dB width in subcarrier spacings.
        max_cfo: The bound on |ε|, in subcarrier spacings.
        channel: The taps h, (taps,). With neither it nor the next, they are Rayleigh.
        frequency_response: (N,), in FFT order; it acts on each OFDM symbol by itself.
        channel_error_variance: E|error|² of each given tap, or subcarrier of the response.
        clock_sd_ppm: The prior spread of the sampling clock's error, in parts per million.
        data_subcarriers: Their indices. None is all but the pilots; any others are empty.
        pilot_subcarriers: Their indices.
        pilots: Their values, (OFDM symbols or 1, pilot subcarriers). None is all ones.
        num_users: Makes it MC-CDMA, with that many Walsh codes across the data subcarriers.
        signal: "constellation", or "gaussian" for the paper's approximation: white samples, whose
            prefix repeats. That takes no account of empty subcarriers, pilots or codes.
        restart_phase: Whether each OFDM symbol starts at phase zero with its own ε, as in the paper.
        preceding_samples: The mean of the taps − 1 samples sent before the burst. None is zero.
        preceding_variance: E|error|² of each of them.
        num_subcarriers: N in a simulated burst, unless `frequency_response` tells it.
        num_symbols: OFDM symbols in a simulated burst.
        num_taps: Of the Rayleigh channel; they have equal power, 1 in all.
        front_end: A function that distorts the noiseless signal, such as `iq_imbalance(…)`.
        linewidth_sd_db: Makes the linewidth unknown, and log-normal about `linewidth`.
        noise_sd_db: Likewise for `noise_variance`.
        start_phase_sd: Of the phase at the start, in radians, which is otherwise zero.
        gain_sd: Of a real factor about 1 on the given channel.
        channel_error_modes: (taps or N, modes). The given channel errs by this matrix times
            CN(0, 1) weights, as a smoothed estimate does.
        noisy_subcarriers: The indices of those that have `subcarrier_noise`. None is all.
        subcarrier_noise: The power of what else arrives on each of them, such as an unknown pilot.
        prefix_noise: That on each sample of the prefix, (prefix,), such as the last symbol's echo.
        known_symbols: Pilots in the place of data symbols, and NaN elsewhere, (OFDM symbols, data
            subcarriers or users). A whole row is a training symbol. Rows that it lacks are data.
        doppler: The greatest Doppler shift, in subcarrier spacings. The Rayleigh taps then fade from
            one OFDM symbol to the next.

    >>> from carrierzoo.inference.receivers import simulate
    >>> simulate("ofdm", jax.random.key(0)).received.shape
    (1, 72)
    """
    count, layout = checked_burst(locals())
    errors = channel_error_variance, channel_error_modes, gain_sd
    if doppler is None:
        fade, (taps, response) = None, _channel(channel, frequency_response, num_taps, *errors)
    else:
        # Only the length of `taps` counts, as each step has its own.
        taps, response = jnp.full(whole_number("num_taps", num_taps, 1), 1 / num_taps), None
        by_step = doppler * layout.length / layout.size
        fade = partial(rayleigh_fading, doppler=by_step, power=taps, name="channel")
    if signal == "gaussian" and response is not None:
        taps = fit_taps(response, layout.prefix + 1)
    preceding = _preceding(len(taps) - 1, preceding_samples, preceding_variance)
    bound = jnp.maximum(max_cfo, SMALLEST_CFO)
    cfo = constant_cfo(jnp.full(count, bound) if restart_phase else bound)
    start = 0.0 if start_phase_sd is None else draw("start_phase", dist.Normal(0, start_phase_sd))
    width = _level("linewidth", linewidth, linewidth_sd_db)
    noise = _level("noise_variance", noise_variance, noise_sd_db)
    radio = _Radio(cfo, start, width, restart_phase, front_end, noise)
    link = _Transmission(layout, constellation, taps, response, preceding, fade)

    if signal == "gaussian":
        _sample_by_sample(link, radio, count, received)
    else:
        clock = None if clock_sd_ppm is None else draw("clock_ppm", dist.Normal(0, clock_sd_ppm))
        others = partial(interference, layout, noisy_subcarriers, subcarrier_noise, prefix_noise)
        _symbol_by_symbol(link, radio, count, received, (pilots, known_symbols), clock, others)


class _Transmission(NamedTuple):
    """What is sent, and the channel that it goes through. `fade` gives the next state of one that fades."""

    layout: Layout
    constellation: Alphabet
    taps: jax.Array
    response: jax.Array | None
    preceding: jax.Array
    fade: Callable[[Fading | None], Fading] | None


class _Radio(NamedTuple):
    """The receiver's oscillator, front end and noise. With `restart_phase`, `cfo` is (OFDM symbols,)."""

    cfo: jax.Array
    start_phase: ArrayLike
    linewidth: ArrayLike
    restart_phase: bool
    front_end: Distortion | None
    noise_variance: ArrayLike

    def observe(self, arriving: jax.Array, phase: ArrayLike, samples: jax.Array | None) -> None:
        law = received_law(arriving, self.noise_variance, self.front_end, rotation=phase)
        numpyro.sample("received", law, obs=samples)


class _Tail(NamedTuple):
    """The last phase, the last taps − 1 samples that were sent with the oldest first, and the channel."""

    phase: ArrayLike
    sent: jax.Array
    fading: Fading | None


def _symbol_by_symbol(
    link: _Transmission,
    radio: _Radio,
    count: int,
    received: Array | None,
    known: tuple[ComplexValues | None, ComplexValues | None],
    clock_ppm: jax.Array | None,
    others: Callable[[], ArrayLike],
) -> None:
    """Eqs. 4 to 9, with the data symbols of one OFDM symbol in each step."""
    layout, (pilots, training) = link.layout, known
    jitter = dist.Normal(0, phase_step_sd(radio.linewidth, layout.size))
    ramp = 2 * np.pi * np.arange(layout.length) / layout.size

    def step(past: _Tail, inputs: tuple[jax.Array, ...]) -> tuple[_Tail, None]:
        index, steady, scattered, samples = inputs
        with numpyro.plate("stream", layout.width):
            grid = layout.grid(
                data_symbol(link.constellation, scattered), 1 if steady is None else steady
            )
        numpyro.deterministic("signal", layout.modulate(grid))
        fading = None if link.fade is None else link.fade(past.fading)
        taps = link.taps if fading is None else fading.gain
        sent, arriving = propagate(layout, grid, taps, link.response, past.sent, clock_ppm, index)

        cfo = radio.cfo[index] if radio.restart_phase else radio.cfo
        restarts = True if radio.restart_phase else index == 0
        first = predict_phase(past.phase, cfo, restarts, layout.size) + restarts * radio.start_phase
        steps = draw("phase_steps", jitter.expand((layout.length,)).to_event(1))
        phase = jnp.asarray(numpyro.deterministic("phase", first + cfo * ramp + jnp.cumsum(steps)))
        radio.observe(arriving + others(), phase, samples)
        return _Tail(phase[-1], sent, fading), None

    if pilots is not None:
        pilots = jnp.broadcast_to(jnp.asarray(pilots), (count, len(layout.pilot)))
    if training is not None:
        rows = jnp.asarray(training, complex)
        training = jnp.pad(rows, ((0, count - len(rows)), (0, 0)), constant_values=np.nan)
    samples = None if received is None else jnp.asarray(received)
    first = _Tail(0.0, link.preceding, None if link.fade is None else link.fade(None))
    scan(step, first, (jnp.arange(count), pilots, training, samples))


_SampleCarry = tuple[ArrayLike, tuple[jax.Array, jax.Array]]
"""The last phase; and what will be needed again of the signal: a delay line, and the prefix."""


def _sample_by_sample(
    link: _Transmission, radio: _Radio, count: int, received: Array | None
) -> None:
    """Eqs. 4 and 14 to 18: white Gaussian samples, whose prefix repeats, one in each step."""
    layout, slots = link.layout, jnp.arange(link.layout.prefix)

    def step(carry: _SampleCarry, inputs: tuple[jax.Array, ...]) -> tuple[_SampleCarry, None]:
        (phase, (line, prefix)), (time, sample) = carry, inputs
        restarts = (time % layout.length if radio.restart_phase else time) == 0
        offset = radio.cfo[time // layout.length] if radio.restart_phase else radio.cfo
        predicted = predict_phase(phase, offset, restarts, layout.size)
        phase = draw("phase", dist.Normal(predicted, phase_step_sd(radio.linewidth, layout.size)))

        position = time % layout.length
        fresh = draw("innovation", ComplexNormal(0, 1))
        if np.isreal(find_constellation(link.constellation).points).all():
            # Eqs. 46 and 47: real symbols make samples 0 and N/2 of the body real.
            is_real = 2 * (position - layout.prefix) % layout.size == 0
            fresh = jnp.where(is_real, np.sqrt(2) * fresh.real, fresh)
        repeated = jnp.sum(jnp.where(slots == position - layout.size, prefix, 0))
        sent = jnp.where(position < layout.size, fresh, repeated)
        sent = jnp.asarray(numpyro.deterministic("signal", sent))
        memory = jnp.append(line, sent)[1:], jnp.where(slots == position, sent, prefix)
        radio.observe(convolve(link.taps, line, sent[None])[0], phase, sample)
        return (phase, memory), None

    memory = link.preceding, jnp.zeros(layout.prefix, jnp.result_type(complex))
    samples = None if received is None else jnp.ravel(jnp.asarray(received))
    scan(step, (0.0, memory), (jnp.arange(count * layout.length), samples))


def _level(name: str, median: float, sd_db: float | None) -> ArrayLike:
    """A power that is known, or else log-normal."""
    if sd_db is None:
        return median
    return draw(name, dist.LogNormal(jnp.log(median), sd_db * np.log(10) / 10))


def _channel(
    taps: ComplexValues | None,
    response: ComplexValues | None,
    num_taps: int,
    error_variance: float | None,
    error_modes: ComplexValues | None,
    gain_sd: float | None,
) -> tuple[jax.Array, jax.Array | None]:
    """The taps and the frequency response; with a response, one tap of 1."""
    if taps is None and response is None:
        count = whole_number("num_taps", num_taps, 1)
        return multipath(np.full(count, 1 / count), name="channel"), None
    given = jnp.asarray(taps if response is None else response)
    if error_variance is not None:
        error = draw("channel_error", ComplexNormal(jnp.zeros(len(given)), error_variance))
        given = given + (error if response is None else error * (given != 0))
    if error_modes is not None:
        modes = jnp.asarray(error_modes)
        given = given + modes @ draw("mode_weights", ComplexNormal(jnp.zeros(modes.shape[1]), 1))
    if gain_sd is not None:
        given = given * draw("gain", dist.Normal(1, gain_sd))
    return (given, None) if response is None else (jnp.ones(1), given)


def _preceding(count: int, mean: ComplexValues | None, variance: float) -> jax.Array:
    if mean is not None and np.shape(mean) != (count,):
        raise ValueError(f"preceding_samples must have the shape ({count},), not {np.shape(mean)}.")
    centre = jnp.zeros(count) if mean is None else jnp.asarray(mean)
    return draw("preceding", ComplexNormal(centre, variance)) if count else centre + 0j
