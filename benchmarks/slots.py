"""`best` on a slot like 5G's, beside a pilot receiver in NumPy and a genie. Arguments choose the sizes.

The slot is plain NumPyro: 14 OFDM symbols of 16-QAM without their prefixes, 12 fading taps, and a phase
for each sample. Half the subcarriers of symbols 2 and 11 are pilots, and one in 32 of the others.
"""

import resource
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from scipy.special import expit

import carrierzoo as cz

QAM = cz.models.constellation("16qam")
SYMBOLS, DENSE, SPARSE = 14, [2, 11], 32
PROFILE = 0.8 ** np.arange(12) / np.sum(0.8 ** np.arange(12))
MEMORY, LINEWIDTH, NOISE = 0.998, 2e-3, 0.01


def pilots(size):
    """(OFDM symbols, subcarriers), with zero on the data."""
    is_pilot = np.tile(np.arange(size) % SPARSE == 0, (SYMBOLS, 1))
    is_pilot[DENSE, ::2] = True
    return is_pilot * 1j ** np.random.default_rng(1).integers(4, size=is_pilot.shape)


def slot(received=None, size=256, noise_variance=NOISE):
    def step(last, inputs):
        known, samples = inputs
        drive = cz.models.ComplexNormal(MEMORY * last[0], (1 - MEMORY**2) * PROFILE)
        taps = numpyro.sample("taps", drive)
        walk = numpyro.sample(
            "walk", dist.Normal(jnp.zeros(size), (2 * np.pi * LINEWIDTH / size) ** 0.5)
        )
        with numpyro.plate("subcarrier", size):
            grid = known + (known == 0) * cz.models.data_symbol(QAM)
        phase = last[1] + jnp.cumsum(walk)
        signal = jnp.exp(1j * phase) * jnp.fft.ifft(grid * jnp.fft.fft(taps, size), norm="ortho")
        numpyro.sample("received", cz.models.ComplexNormal(signal, noise_variance), obs=samples)
        return (taps, phase[-1]), None

    first = numpyro.sample("first", cz.models.ComplexNormal(0, PROFILE))
    scan(step, (first, 0.0), (pilots(size), received))


def genie(burst):
    """The labels, from the true taps and phases."""
    phase = burst.truth["walk"].cumsum().reshape(burst.received.shape)
    spectra = np.fft.fft(burst.received * np.exp(-1j * phase), norm="ortho")
    return QAM.nearest(spectra / np.fft.fft(burst.truth["taps"], spectra.shape[1]))


def pilot_receiver(received):
    """Least squares on the pilots, LMMSE over frequency and time, and each symbol's common phase."""
    spectra, known = np.fft.fft(received, norm="ortho"), pilots(size := received.shape[1])
    basis = np.fft.fft(np.eye(len(PROFILE)), size).T
    # The comb is even, so the taps' least-squares estimates err independently.
    taps = (spectra * known.conj())[DENSE, ::2] @ basis[::2].conj() / (size / 2)
    taps[1] *= np.exp(-1j * np.angle(np.vdot(*taps)))
    prior = PROFILE[:, None, None] * MEMORY ** np.abs(np.c_[:SYMBOLS] - DENSE)
    weights = prior @ np.linalg.inv(prior[:, DENSE] + 2 * NOISE / size * np.eye(2))
    response = np.einsum("ltd,dl->tl", weights, taps) @ basis.T
    common = np.angle(np.sum(spectra * np.conj(response * known), axis=1, keepdims=True))
    return QAM.nearest(spectra / (response * np.exp(1j * common)))


def measure(size, count, **settings):
    """By slot: the symbol errors of each receiver; the wrong bits of `best`, seen and predicted; the
    mean square of its taps' errors, in their deviations; and the CPU seconds of `best` and NumPy."""
    rows, is_data = [], pilots(size) == 0
    for seed in range(count):
        burst = cz.simulate(slot, jax.random.key(seed), size=size, **settings)
        times = [time.process_time()]
        result = cz.estimate(slot, jax.random.key(0), burst.received, size=size, **settings)
        times.append(time.process_time())
        labels = [pilot_receiver(burst.received)]
        times.append(time.process_time())
        labels, truth = (
            [QAM.nearest(result["symbols"]), *labels, genie(burst)],
            burst.truth["symbol"],
        )
        llr = result["llr"][is_data]
        errors = (result["taps"] - burst.truth["taps"]) / result["taps_sd"]
        bits = np.sum((llr < 0) != QAM.bits[truth[is_data]]), expit(-np.abs(llr)).sum()
        wrong = [np.sum((each != truth)[is_data]) for each in labels]
        rows.append([*wrong, *bits, np.mean(np.abs(errors) ** 2), *np.diff(times)])
    return np.array(rows)


if __name__ == "__main__":
    cz.configure()
    print(
        "subcarriers slots | errors: best NumPy genie | bits: seen predicted | z² | CPU s: best NumPy | GB"
    )
    for size in map(int, sys.argv[1:] or (256, 1024, 4096)):
        rows = measure(size, 20 if size <= 1024 else 4)
        counts = rows[:, :5].sum(axis=0).round().astype(int)
        seconds = np.median(rows[1:, 6:], axis=0)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(
            size,
            len(rows),
            *counts,
            f"{rows[:, 5].mean():.2f}",
            *seconds.round(3),
            f"{peak:.1f}",
            flush=True,
        )
