"""Links that are not in the zoo, as a user would declare them. Each is hard in another way."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import log_ndtr
from numpyro.contrib.control_flow import scan

from carrierzoo import models as zoo


def frame(length, preamble, spacing, *shape):
    """Pseudo-random QPSK pilots: a preamble, and then one in every `spacing` symbols."""
    times = np.arange(length)
    places = np.flatnonzero((times < preamble) | (times % spacing == 0))
    quarters = np.random.default_rng(1).integers(4, size=(len(places), *shape))
    return zoo.pilot_pattern(length, places, 1j ** (quarters + 0.5))


def observe(signal, variance, sample):
    numpyro.sample("received", zoo.ComplexNormal(signal, variance), obs=sample)


def amplifier(received=None, noise_variance=0.03, num_symbols=500):
    """16-QAM through an amplifier of unknown compression and AM/PM, with phase noise and a CFO."""
    known = frame(zoo.burst_length(received, num_symbols), 4, 25)
    compression = numpyro.sample("compression", dist.Uniform(0, 0.1))
    am_pm = numpyro.sample("am_pm", dist.Normal(0, 0.08))
    cfo = zoo.constant_cfo(sd=0.003)

    def step(phase, inputs):
        phase = zoo.wiener_phase(phase + 2 * np.pi * cfo, step_variance=4e-4)
        symbol = zoo.data_symbol("16qam", inputs[0])
        power = abs(symbol) ** 2
        gain = (1 - compression * power) * jnp.exp(1j * (phase + am_pm * power))
        observe(gain * symbol, noise_variance, inputs[1])
        return phase, None

    scan(step, zoo.initial_phase(), (known, received))


def weak_8psk(received=None, noise_variance=0.12, num_symbols=500):
    """8PSK at the error rate of a coded link, with few pilots."""
    known = frame(zoo.burst_length(received, num_symbols), 8, 60)
    cfo = zoo.constant_cfo(sd=0.001)

    def step(phase, inputs):
        phase = zoo.wiener_phase(phase + 2 * np.pi * cfo, step_variance=6e-4)
        observe(zoo.data_symbol("8psk", inputs[0]) * jnp.exp(1j * phase), noise_variance, inputs[1])
        return phase, None

    scan(step, zoo.initial_phase(), (known, received))


def echoes(received=None, noise_variance=0.06, num_symbols=500):
    """QPSK through three unknown taps."""
    known = frame(zoo.burst_length(received, num_symbols), 8, 50)
    taps = zoo.multipath(jnp.array([0.6, 0.25, 0.15]))

    def step(line, inputs):
        line, signal = zoo.delay_line(line, zoo.data_symbol("qpsk", inputs[0]), taps)
        observe(signal, noise_variance, inputs[1])
        return line, None

    scan(step, jnp.zeros(2, complex), (known, received))


def late_clock(received=None, noise_variance=0.25, num_symbols=500):
    """BPSK with a Gaussian pulse, sampled twice a symbol by a clock that wanders."""
    known = frame(zoo.burst_length(received, num_symbols), 4, 50).real * 2**0.5

    def step(carry, inputs):
        delay = numpyro.sample("delay", dist.Normal(0.995 * carry[0], 0.01))
        line = jnp.append(zoo.data_symbol("bpsk", inputs[0]), carry[1])
        lags = np.arange(3) - np.array([[1.25], [0.75]]) - delay
        observe(jnp.exp(-2 * lags**2) @ line, 2 * noise_variance, inputs[1])
        return (delay, line[:-1]), None

    first = numpyro.sample("initial_delay", dist.Normal(0, 0.1))
    scan(step, (first, jnp.zeros(2, complex)), (known, received))


def two_antennas(received=None, noise_variance=0.12, num_symbols=250):
    """Two QPSK streams with an oscillator each, through a known 2 × 2 channel."""
    known = frame(zoo.burst_length(received, num_symbols), 2, 16, 2)
    channel = np.array([[1.0, 0.3 + 0.4j], [-0.5j, 0.9]])

    def step(phases, inputs):
        phases = zoo.wiener_phase(phases, step_variance=1e-3)
        sent = zoo.data_symbol("qpsk", inputs[0]) * jnp.exp(1j * phases)
        observe(channel @ sent, noise_variance, inputs[1])
        return phases, None

    scan(step, jnp.zeros(2), (known, received))


def impulses(received=None, noise_variance=0.08, num_symbols=500):
    """QPSK with phase noise, in noise that comes in bursts of 20 dB more."""
    known = frame(zoo.burst_length(received, num_symbols), 4, 20)

    def step(carry, inputs):
        loud = numpyro.sample("loud", dist.Bernoulli(jnp.where(carry[1] > 0, 0.7, 0.02)))
        phase = zoo.wiener_phase(carry[0], step_variance=1e-3)
        signal = zoo.data_symbol("qpsk", inputs[0]) * jnp.exp(1j * phase)
        observe(signal, noise_variance * 100.0**loud, inputs[1])
        return (phase, loud), None

    scan(step, (zoo.initial_phase(), 0), (known, received))


def msk(received=None, noise_variance=0.8, num_symbols=500):
    """Minimum-shift keying at two samples a bit, with phase noise."""
    known = frame(zoo.burst_length(received, num_symbols), 4, 25).real * 2**0.5

    def step(carry, inputs):
        phase = zoo.wiener_phase(carry[0], step_variance=2e-3)
        bit = zoo.data_symbol("bpsk", inputs[0]).real
        ramp = jnp.exp(1j * (phase + np.pi / 2 * bit * np.array([0.25, 0.75])))
        observe(carry[1] * ramp, noise_variance, inputs[1])
        return (phase, carry[1] * 1j * bit), None

    scan(step, (zoo.initial_phase(), 1 + 0j), (known, received))


def signs(received=None, noise_variance=0.8, num_symbols=500):
    """QPSK at three antennas of unknown gain, of which only the signs of I and Q are kept."""
    known = frame(zoo.burst_length(received, num_symbols), 12, 12)
    gains = numpyro.sample("gains", zoo.ComplexNormal(jnp.zeros(3), 1.0))

    def step(_, inputs):
        signal = gains * zoo.data_symbol("qpsk", inputs[0]) / jnp.sqrt(noise_variance / 2)
        level = jnp.stack([signal.real, signal.imag])
        law = dist.Bernoulli(logits=log_ndtr(level) - log_ndtr(-level))
        return None, numpyro.sample("received", law, obs=inputs[1])

    scan(step, None, (known, received))


def mirrored_ofdm(received=None, noise_variance=0.04, num_symbols=512):
    """OFDM on 16 subcarriers, with IQ imbalance and a common phase that walks."""
    mixer = zoo.iq_imbalance(gain_db=dist.Normal(0, 1.5), skew=dist.Normal(0, 0.08))
    response, known = np.fft.fft([0.9, -0.3j, 0.3], 16), frame(16, 0, 8)

    def step(phase, samples):
        phase = zoo.wiener_phase(phase, step_variance=0.01)
        sent = jnp.fft.ifft(response * zoo.data_symbol("qpsk", known), norm="ortho")
        observe(mixer(sent * jnp.exp(1j * phase)), noise_variance, samples)
        return phase, None

    scan(step, 0.0, received, length=zoo.burst_length(received, max(num_symbols // 16, 2)))


LINKS = {
    link.__name__.replace("_", "-"): link
    for link in (
        amplifier,
        weak_8psk,
        echoes,
        late_clock,
        two_antennas,
        impulses,
        msk,
        signs,
        mirrored_ofdm,
    )
}
