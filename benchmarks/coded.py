"""The sum-product decoder beside a vectorised one in NumPy, and the loop on QPSK with strong phase noise.

`python benchmarks/coded.py` times both. `curves` and `unknown` after it measure frame error rates, which
takes about five and fifteen minutes on one core.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from harness import race
from numpyro.contrib.control_flow import scan
from scipy import sparse

import carrierzoo as cz
from carrierzoo import models as zoo


def link(received=None, noise_variance=0.6, degrees=6.0, max_cfo=None):
    """2,000 data symbols, and a pilot in every 20. With `degrees=None` the phase noise is unknown."""
    pilots = zoo.pilot_pattern(2106, slice(0, None, 20), np.exp(0.25j * np.pi))
    cfo = 0.0 if max_cfo is None else zoo.constant_cfo(max_cfo)
    if degrees is None:
        degrees = numpyro.sample("degrees", dist.LogNormal(np.log(4), 0.5))

    def step(phase, inputs):
        pilot, sample = inputs
        phase = zoo.wiener_phase(phase + 2 * np.pi * cfo, step_variance=jnp.deg2rad(degrees) ** 2)
        signal = zoo.data_symbol("qpsk", pilot) * jnp.exp(1j * phase)
        numpyro.sample("received", zoo.ComplexNormal(signal, noise_variance), obs=sample)
        return phase, None

    scan(step, zoo.initial_phase(), (pilots, received))


def in_numpy(code):
    """For a regular code. It works in single precision on the whole batch, less what has passed."""
    bits = np.ascontiguousarray(code.bits_of_checks.T)
    ones = np.ones(bits.size, np.float32)
    by_bit = sparse.csr_array((ones, (bits.ravel(), np.arange(bits.size))))

    def decode(llr):
        llr, left = np.ascontiguousarray(llr.T, np.float32), np.arange(len(llr))
        result, totals = llr.copy(), llr[bits]
        messages = np.zeros_like(totals)
        for _ in range(200):
            halves = np.tanh((totals - messages) / 2)
            halves[halves == 0] = 1e-12
            others = np.clip(halves.prod(axis=0) / halves, -0.9999999, 0.9999999)
            messages = np.log((1 + others) / (1 - others))
            posterior = llr + by_bit @ messages.reshape(bits.size, -1)
            totals = posterior[bits]
            fails = np.logical_xor.reduce(totals < 0).any(axis=0)
            if not fails.all():
                result[:, left[~fails]], left = posterior[:, ~fails], left[fails]
                llr, totals, messages = (x.compress(fails, -1) for x in (llr, totals, messages))
            if not len(left):
                break
        result[:, left] = posterior[:, fails]
        return result.T

    return decode


def decoders(length, count, ebn0_db):
    code, variance = zoo.LDPC.regular(length), 10 ** (-ebn0_db / 10)

    def on_the_clock(decode):
        def competitor(seed):
            llr = (
                np.random.default_rng(seed).normal(1, variance**0.5, (count, length)) * 2 / variance
            )
            start = time.process_time()
            posterior = decode(llr)
            return time.process_time() - start, np.sum(np.any(posterior < 0, axis=1))

        return competitor

    both = {"carrierzoo": lambda llr: cz.decode(code, llr).llr, "NumPy": in_numpy(code)}
    title = f"{count} codewords of {length} bits at {ebn0_db} dB, in CPU time"
    race(title, {name: on_the_clock(each) for name, each in both.items()}, 5, "frames lost")


def frames(values, methods, count=300, **options):
    start, code = time.perf_counter(), zoo.LDPC.regular(4000)
    options = {"max_bursts": count, "target_errors": None, "code": code} | options
    print(repr(cz.sweep(link, jax.random.key(0), values=values, methods=methods, **options)))
    print(f"{time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    cz.configure()
    if "curves" in sys.argv:
        frames([1.3, 1.5], "genie")
        frames([1.8, 1.9, 2.1], "best")
        frames([2.6, 2.9], "single-pass")
    elif "unknown" in sys.argv:
        frames([2.1], {"best": cz.Method("best", settings={"degrees": None})}, 170, max_cfo=0.01)
    else:
        for case in ((576, 256, 2.0), (4000, 1, 1.5), (4000, 64, 1.5), (64800, 4, 1.5)):
            decoders(*case)
        frames([1.9], "best")
