"""Models of a measured oscillator and a measured amplifier, for `fit`."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan

from carrierzoo.models import ComplexNormal, data_symbol, rapp_amplifier


def oscillator(received):
    """A frequency's offset in hertz: a random walk, read in white noise."""
    step_sd = numpyro.sample("step_sd", dist.LogNormal(np.log(5e-5), 2))
    noise_sd = numpyro.sample("noise_sd", dist.LogNormal(np.log(5e-4), 2))

    def step(offset, reading):
        offset = numpyro.sample("offset", dist.Normal(offset, step_sd))
        numpyro.sample("received", dist.Normal(offset, noise_sd), obs=reading)
        return offset, None

    scan(step, numpyro.sample("first", dist.Normal(0, 1)), received)


def amplifier(received=None, sent=None, noise_variance=None):
    """Rapp's curve, on known samples `sent` of unit power; or without them, on 64-QAM."""
    gain = numpyro.sample("gain", ComplexNormal(1, 1))
    curve = rapp_amplifier(dist.Normal(6, 6), dist.LogNormal(0.5, 1))
    if noise_variance is None:
        noise_variance = numpyro.sample("noise", dist.LogNormal(-5, 3))

    def step(_, inputs):
        signal = gain * curve(data_symbol("64qam") if sent is None else inputs[0])
        numpyro.sample("received", ComplexNormal(signal, noise_variance), obs=inputs[1])
        return None, None

    scan(step, None, (sent, received), length=1000 if received is sent is None else None)


def memory_polynomial(received, sent):
    """Orders 1, 3 and 5 at five delays: 30 real parameters, and the noise."""
    delayed = jnp.stack([jnp.roll(sent, lag) for lag in range(-2, 3)], axis=1)
    terms = jnp.hstack([delayed * abs(delayed) ** power for power in (0, 2, 4)])
    taps = numpyro.sample("taps", ComplexNormal(jnp.zeros(15), 1).to_event(1))
    noise = numpyro.sample("noise", dist.LogNormal(-5, 3))

    def step(_, inputs):
        numpyro.sample("received", ComplexNormal(inputs[0] @ taps, noise), obs=inputs[1])
        return None, None

    scan(step, None, (terms, received))
