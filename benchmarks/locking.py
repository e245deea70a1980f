"""`mixture-kalman` on bursts where a lock is hard to find or to keep, beside their exact posteriors.

The bursts and the posteriors are made here in NumPy, and none of the links fits the engine's grid. The
loss is the Kullback-Leibler divergence of the symbols' probabilities. A burst is wrong if that exceeds
0.1 bit a symbol; or for the tone, if four deviations about its mean hold under half of the posterior.
Arguments choose cases.
"""

import sys
import time
import warnings
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from scipy import fft
from scipy.special import softmax

from carrierzoo import models as zoo
from carrierzoo.inference import MixtureKalman


class Link(NamedTuple):
    """`pilots` are the first so many of every `spacing` symbols."""

    constellation: str
    length: int
    pilots: int
    spacing: int
    noise_variance: float
    step_variance: float
    cfo_sd: float
    gain_sd: float = 0.0
    gap: slice = slice(0)


# With the number of bursts.
LINKS = {
    "aliases": (Link("qpsk", 200, 1, 20, 0.28, 2e-3, 0.05), 80),
    "aliases-and-gain": (Link("qpsk", 200, 1, 20, 0.28, 2e-3, 0.05, gain_sd=0.04), 10),
    "gap": (Link("qpsk", 200, 4, 200, 0.05, 5e-3, 0.01, gap=slice(50, 150)), 60),
    "slips": (Link("qpsk", 200, 4, 200, 0.25, 3e-3, 0.01), 60),
    "8psk": (Link("8psk", 4000, 30, 900, 0.2, 3e-4, 2e-4), 10),
}
TONES = {"tone-128": (128, 50), "tone-500": (500, 50)}
TONE_NOISE = 8.0  # −9 dB


class Score(NamedTuple):
    """Of one burst. A symbol is sure if its probability is above 0.999."""

    loss: float
    is_wrong: bool
    warned: bool
    sure_and_wrong: int
    predicted: float
    survivors: float
    seconds: float


@cache
def receiver(constellation, has_gain):
    def link(received, known, noise_variance, step_variance, cfo_sd, gain_sd):
        gain = numpyro.sample("gain", dist.Normal(1, gain_sd)) if has_gain else 1
        cfo = zoo.constant_cfo(sd=cfo_sd)

        def step(phase, inputs):
            phase = zoo.wiener_phase(phase + 2 * np.pi * cfo, step_variance=step_variance)
            signal = gain * zoo.data_symbol(constellation, inputs[0]) * jnp.exp(1j * phase)
            numpyro.sample("received", zoo.ComplexNormal(signal, noise_variance), obs=inputs[1])
            return phase, None

        scan(step, zoo.initial_phase(), (known, received))

    return MixtureKalman(link)


def burst(link, seed):
    """The samples, the pilots and the labels."""
    random, points = np.random.default_rng(seed), zoo.constellation(link.constellation).points
    labels = random.integers(len(points), size=link.length)
    steps = random.normal(
        2 * np.pi * random.normal(0, link.cfo_sd), link.step_variance**0.5, link.length
    )
    turns = random.normal(1, link.gain_sd) * np.exp(
        1j * (random.uniform(0, 2 * np.pi) + steps.cumsum())
    )
    noise = random.normal(0, (link.noise_variance / 2) ** 0.5, (link.length, 2)) @ [1, 1j]
    received = points[labels] * turns + noise
    received[link.gap] = np.nan
    is_pilot = np.arange(link.length) % link.spacing < link.pilots
    return received, np.where(is_pilot, points[labels], np.nan), labels


def _given_gain(link, received, known, gain):
    """The log-evidence and the symbols' probabilities, by forward-backward on a grid of phases and CFOs."""
    # The phases are closer than a step's deviation, and the CFOs than the posterior's.
    size = fft.next_fast_len(int(2.2 * np.pi / link.step_variance**0.5))
    spacing = (link.step_variance / link.length) ** 0.5 / (2 * np.pi)
    cfos = np.arange(-4.5 * link.cfo_sd, 4.5 * link.cfo_sd, min(1.5 * spacing, link.cfo_sd / 2))
    phases, order = 2 * np.pi * np.arange(size) / size, np.arange(size // 2 + 1)
    kernel = np.exp(
        -(np.angle(np.exp(1j * (phases - 2 * np.pi * cfos[:, None]))) ** 2)
        / (2 * link.step_variance)
    )
    turn = fft.rfft(kernel / kernel.sum(axis=1, keepdims=True))[:, order]

    def moved(message, response):
        spectrum = fft.rfft(message / message.sum(axis=1, keepdims=True))
        return np.maximum(fft.irfft(spectrum * response, size), 1e-300)

    points = np.where(
        np.isnan(known)[:, None], zoo.constellation(link.constellation).points, known[:, None]
    )
    errors = received[:, None, None] - gain * points[:, None] * np.exp(1j * phases)[:, None]
    each = np.exp(np.nan_to_num(-(abs(errors) ** 2) / link.noise_variance))
    likelihood, weight = each.mean(axis=2), -((cfos / link.cfo_sd) ** 2) / 2
    before, message = [], np.full((len(cfos), size), 1 / size)
    for row in likelihood:
        before.append(message)
        weight, message = weight + np.log(message @ row), moved(message * row, turn)
    # Only the CFOs that have weight need go back.
    kept = weight > weight.max() - 20
    shares, message, pmf = softmax(weight[kept]), np.ones((kept.sum(), size)), []
    for earlier, row, table in zip(before[::-1], likelihood[::-1], each[::-1], strict=True):
        both = earlier[kept] * message
        pmf.append(shares / (both @ row) @ both @ table / table.shape[1])
        message = moved(message * row, turn[kept].conj())
    return np.logaddexp.reduce(weight), np.array(pmf[::-1])


def exact(link, received, known):
    places = np.linspace(-3.5, 3.5, 11) if link.gain_sd else np.zeros(1)
    found = [_given_gain(link, received, known, 1 + link.gain_sd * each) for each in places]
    evidences, pmfs = map(np.array, zip(*found, strict=True))
    return np.tensordot(softmax(evidences - places**2 / 2), pmfs, 1)


def _run(engine, *arguments):
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = engine.run(*arguments)
    return found, bool(caught), (np.median(found.num_survivors), time.process_time() - start)


def score_link(link, seed):
    received, known, labels = burst(link, seed)
    engine = receiver(link.constellation, link.gain_sd > 0)
    found, warned, cost = _run(engine, received, known, *link[4:8])
    is_data = np.isnan(known) & ~np.isnan(received)
    ours, right = (
        found.smoothed()["symbol"].probabilities[is_data],
        exact(link, received, known)[is_data],
    )
    loss = np.sum(right * np.log2((right + 1e-300) / (ours + 1e-300)), axis=1).mean()
    is_sure, decided = ours.max(axis=1) > 0.999, ours.argmax(axis=1)
    errors = np.sum(is_sure & (decided != labels[is_data]))
    return Score(
        loss, loss > 0.1, warned, errors, np.sum(1 - ours.max(axis=1), where=is_sure), *cost
    )


def tone(received):
    frequency = numpyro.sample("frequency", dist.Uniform(-0.4, 0.4))
    gain = numpyro.sample("gain", zoo.ComplexNormal(0j, 1.0))

    def step(count, sample):
        signal = gain * jnp.exp(2j * np.pi * frequency * count)
        numpyro.sample("received", zoo.ComplexNormal(signal, TONE_NOISE), obs=sample)
        return count + 1, None

    scan(step, 0.0, received)


_TONE = MixtureKalman(tone)


def score_tone(length, seed):
    """The exact posterior is an exponential of the periodogram."""
    random, grid = np.random.default_rng(seed), np.fft.fftfreq(2**17)
    received = np.exp(
        2j * np.pi * (random.uniform() + random.uniform(-0.4, 0.4) * np.arange(length))
    )
    received += random.normal(0, (TONE_NOISE / 2) ** 0.5, (length, 2)) @ [1, 1j]
    power = abs(np.fft.fft(received, len(grid))) ** 2 / TONE_NOISE / (TONE_NOISE + length)
    found, warned, cost = _run(_TONE, received)
    mean, sd, _ = found.smoothed()["frequency"]
    held = softmax(np.where(abs(grid) < 0.4, power, -np.inf))[abs(grid - mean) < 4 * sd].sum()
    return Score(np.nan, held < 0.5, warned, 0, 0, *cost)


def measure(name, count=None):
    """A `Score` of arrays, (bursts,)."""
    score, (case, usual) = (score_link, LINKS[name]) if name in LINKS else (score_tone, TONES[name])
    return Score(
        *map(np.array, zip(*(score(case, seed) for seed in range(count or usual)), strict=True))
    )


def main(names):
    jax.config.update("jax_enable_x64", True)
    columns = "case | bursts | loss, bit/symbol | wrong in silence | right with a warning"
    columns += " | sure and wrong symbols | predicted | survivors | ms"
    print(f"| {columns} |\n" + "|---" * (1 + columns.count("|")) + "|")
    for name in names or [*LINKS, *TONES]:
        found = measure(name)
        counts = (
            found.is_wrong & ~found.warned,
            ~found.is_wrong & found.warned,
            found.sure_and_wrong,
        )
        cells = [
            len(found.loss),
            f"{found.loss.mean():.3f}",
            *map(np.sum, counts),
            f"{found.predicted.sum():.1f}",
        ]
        cells += [f"{np.median(found.survivors):.0f}", f"{1e3 * np.median(found.seconds):.0f}"]
        print(f"| {name} |", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
