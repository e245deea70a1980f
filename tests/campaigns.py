"""Small campaigns, with exact posteriors from NumPy alone."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from scipy.special import logsumexp, softmax

from carrierzoo.models import ComplexNormal, data_symbol, initial_phase, pilot_pattern, wiener_phase

QPSK = np.exp(0.5j * np.pi * (np.arange(4) + 0.5))


def level(y=None, step_sd=None, noise_sd=None, start=0.0):
    step_sd = numpyro.sample("step_sd", dist.LogNormal(-1.5, 1)) if step_sd is None else step_sd
    noise_sd = numpyro.sample("noise_sd", dist.LogNormal(0, 1)) if noise_sd is None else noise_sd

    def step(value, sample):
        value = numpyro.sample("level", dist.Normal(value, step_sd))
        numpyro.sample("y", dist.Normal(value, noise_sd), obs=sample)
        return value, None

    scan(
        step, numpyro.sample("first", dist.Normal(start, 1)), y, length=60 if y is None else len(y)
    )


def level_bursts(count, seed=0, length=60, step_sd=0.3, noise_sd=0.8):
    random = np.random.default_rng(seed)
    walks = random.normal(size=(count, 1)) + random.normal(0, step_sd, (count, length)).cumsum(1)
    return walks + random.normal(0, noise_sd, walks.shape)


def level_evidence(y, step_sd, noise_sd, start=0.0):
    mean, variance, total = start, 1.0, 0.0
    for sample in y:
        variance = variance + step_sd**2
        spread = variance + noise_sd**2
        total = total - ((sample - mean) ** 2 / spread + np.log(2 * np.pi * spread)) / 2
        mean, variance = mean + variance / spread * (sample - mean), variance * noise_sd**2 / spread
    return total


def on_a_grid(log_likelihood, **axes):
    """The log-evidence, and each site's mean and sd, under log-normal priors: (values, loc, scale)."""
    values = np.meshgrid(*(each[0] for each in axes.values()), indexing="ij")
    total = log_likelihood(*values)
    for own, (axis, loc, scale) in zip(values, axes.values(), strict=True):
        width = np.log(axis[1] / axis[0]) / scale / np.sqrt(2 * np.pi)
        total = total - ((np.log(own) - loc) / scale) ** 2 / 2 + np.log(width)
    weights = softmax(total)
    means = [np.sum(weights * own) for own in values]
    sds = [np.sum(weights * (x - mean) ** 2) ** 0.5 for x, mean in zip(values, means, strict=True)]
    return logsumexp(total), dict(zip(axes, zip(means, sds, strict=True), strict=True))


def level_posterior(bursts, starts=None):
    starts = np.zeros(len(bursts)) if starts is None else starts
    return on_a_grid(
        lambda *sds: sum(level_evidence(y, *sds, x) for y, x in zip(bursts, starts, strict=True)),
        step_sd=(np.geomspace(0.01, 3, 200), -1.5, 1),
        noise_sd=(np.geomspace(0.2, 4, 200), 0, 1),
    )


def link(received=None, step_variance=None, noise_variance=None, length=80):
    if step_variance is None:
        step_variance = numpyro.sample("step_variance", dist.LogNormal(np.log(3e-3), 0.7))
    if noise_variance is None:
        noise_variance = numpyro.sample("noise", dist.LogNormal(np.log(0.15), 0.3))
    known = pilot_pattern(
        length if received is None else len(received), slice(0, None, 10), QPSK[0]
    )

    def step(phase, inputs):
        phase = wiener_phase(phase, step_variance=step_variance)
        signal = data_symbol("qpsk", inputs[0]) * jnp.exp(1j * phase)
        numpyro.sample("received", ComplexNormal(signal, noise_variance), obs=inputs[1])
        return phase, None

    scan(step, initial_phase(), (known, received))


def link_bursts(count, seed=0, step_variance=3e-3, noise_variance=0.15, length=80):
    random, shape = np.random.default_rng(seed), (count, length)
    phase = random.uniform(0, 2 * np.pi, (count, 1))
    phase = phase + random.normal(0, step_variance**0.5, shape).cumsum(axis=1)
    sent = np.where(np.arange(length) % 10, random.choice(QPSK, shape), QPSK[0])
    noise = random.normal(0, (noise_variance / 2) ** 0.5, (*shape, 2)) @ [1, 1j]
    return sent * np.exp(1j * phase) + noise


def link_evidence(bursts, step_variance, noise_variance, size=128, spacing=10):
    """Of all the bursts, by the forward algorithm on a grid of phases."""
    turns = np.exp(2j * np.pi * np.arange(size) / size)
    blur = np.exp(-step_variance * np.arange(size // 2 + 1) ** 2 / 2)
    belief, total = np.full((len(bursts), size), 1 / size), 0.0
    for time, samples in enumerate(np.transpose(bursts)):
        points = (QPSK if time % spacing else QPSK[:1])[:, None] * turns
        terms = np.exp(-(abs(samples[:, None, None] - points) ** 2) / noise_variance).mean(axis=1)
        belief = np.fft.irfft(np.fft.rfft(belief) * blur) * terms / (np.pi * noise_variance)
        total += np.log(belief.sum(axis=1)).sum()
        belief /= belief.sum(axis=1, keepdims=True)
    return total


def link_posterior(bursts):
    return on_a_grid(
        np.vectorize(lambda *variances: link_evidence(bursts, *variances)),
        step_variance=(np.geomspace(6e-4, 1.2e-2, 16 + len(bursts) // 4), np.log(3e-3), 0.7),
        noise=(
            np.geomspace(0.15 / (wide := np.exp(0.7 / len(bursts) ** 0.5)), 0.15 * wide, 14),
            np.log(0.15),
            0.3,
        ),
    )
