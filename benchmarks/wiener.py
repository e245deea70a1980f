"""The bootstrap filter on a Wiener phase: declared, hand-written, and in two other libraries."""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from harness import race, timed, worker
from numpyro.contrib.control_flow import scan
from wiener_peers import NOISE_VARIANCE, STEP_SD, burst

from carrierzoo.inference import SMC, FilterWarning
from carrierzoo.inference.backend.noise import quick_normal
from carrierzoo.inference.backend.phasor import phasor
from carrierzoo.inference.program import unedited
from carrierzoo.models import ComplexNormal

jax.config.update("jax_enable_x64", True)
warnings.filterwarnings("ignore", "The particles have degenerated", FilterWarning)


def wiener(received):
    def step(phase, sample):
        phase = numpyro.sample("phase", dist.Normal(phase, STEP_SD))
        numpyro.sample("received", ComplexNormal(jnp.exp(1j * phase), NOISE_VARIANCE), obs=sample)
        return phase, None

    scan(step, 0.0, received)


def declared(count, received):
    smc = SMC(wiener, count)
    return lambda seed: smc.run(jax.random.key(seed), received).log_evidence


def in_a_batch(run):
    """As `estimate` and `sweep` run bursts: the model is checked for edits once for all of them."""

    def competitor(seed):
        with unedited():
            run(seed)
            return timed(run)(seed)

    return competitor


def hand_written(count, received, noise_at_once=False, borrow=False):
    """The quicker generator, plain weights, one sine and cosine, and resampling without a search.

    With `borrow` it takes the engine's own Gaussian draws and phasors, in place of JAX's.
    """
    normal = quick_normal if borrow else jax.random.normal

    def step(state, inputs):
        (phase, weights), (sample, noise, offset) = state, inputs

        def resample():
            total = jnp.cumsum(weights)
            ends = jnp.ceil(count * total / total[-1] - offset).astype(jnp.int32)
            parents = jnp.cumsum(jnp.zeros(count, jnp.int32).at[ends].add(1, mode="drop"))
            return phase[parents], jnp.full(count, 1 / count)

        ess = 1 / jnp.sum(weights**2)
        phase, weights = jax.lax.cond(ess < count / 2, resample, lambda: (phase, weights))
        phase = phase + STEP_SD * (noise if noise_at_once else normal(noise, (count,)))
        real, imag = jnp.cos(phase), jnp.sin(phase)
        if borrow:
            # A divisor that the compiler cannot drop, so that it computes the phasor only once.
            carrier = phasor(phase, jnp.where(jnp.isnan(phase), 2.0, 1.0))
            real, imag = carrier.real, carrier.imag
        weights *= jnp.exp(
            -((sample.real - real) ** 2 + (sample.imag - imag) ** 2) / NOISE_VARIANCE
        )
        total = jnp.sum(weights)
        weights /= total
        return (phase, weights), (total, weights @ real, weights @ imag, ess)

    @jax.jit
    def run(key, received):
        noise_key, offset_key = jax.random.split(key)
        noise = jax.random.split(noise_key, len(received))
        if noise_at_once:
            noise = normal(noise_key, (len(received), count))
        inputs = received, noise, jax.random.uniform(offset_key, (len(received),))
        start = jnp.zeros(count), jnp.full(count, 1 / count)
        totals, *rest = jax.lax.scan(step, start, inputs)[1]
        return jnp.sum(jnp.log(totals / (np.pi * NOISE_VARIANCE))), rest

    return lambda seed: jax.device_get(run(jax.random.key(seed, impl="philox4x32"), received))[0]


if __name__ == "__main__":
    for count in (100, 1000, 10_000):
        competitors = {
            "carrierzoo": timed(ours := declared(count, burst())),
            "carrierzoo, in a batch": in_a_batch(ours),
            "scan, noise at once": timed(hand_written(count, burst(), noise_at_once=True)),
            "scan, noise by step": timed(hand_written(count, burst())),
            "scan, our arithmetic": timed(hand_written(count, burst(), borrow=True)),
        }
        if "--no-peers" not in sys.argv:
            competitors["particles"] = worker("particles", "wiener_peers.py", "particles", count)
            competitors["cuthbert"] = worker("peers", "wiener_peers.py", "cuthbert", count)
        race(
            f"Wiener phase, 1,000 steps, {count} particles",
            competitors,
            rounds=5 if count > 1000 else 11,
        )
