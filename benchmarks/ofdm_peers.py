"""One OFDM symbol at the paper's size, and its filter by hand in NumPy and in Numba.

Both have the compact complex state (delay line, then prefix), one covariance for all particles,
the paper's proposal and residual resampling. They give the evidence and the mean phase path.
"""

import sys

import numpy as np
from harness import serve
from scipy.special import ndtr, ndtri

PREFIX, TAPS, PARTICLES = 8, 4, 100
NOISE_VARIANCE, LINEWIDTH, MAX_CFO = 1e-3, 1e-2, 0.5


def burst(size=64):
    random = np.random.default_rng(0)

    def noise(count, variance):
        return random.normal(0, np.sqrt(variance / 2), (count, 2)) @ [1, 1j]

    taps, body, length = noise(TAPS, 1 / TAPS), noise(size, 1), PREFIX + size
    sent = np.concatenate([noise(TAPS - 1, 1), body[-PREFIX:], body])
    steps = random.normal(0, np.sqrt(2 * np.pi * LINEWIDTH / size), length)
    phase = np.cumsum(steps) + 2 * np.pi * 0.3 / size * np.arange(length)
    return np.convolve(sent, taps, "valid") * np.exp(1j * phase) + noise(
        length, NOISE_VARIANCE
    ), taps


def predict(covariance, taps, time, size):
    """The sources of the next state in the last, the predicted covariance, the gain and its variance."""
    source = np.arange(TAPS + PREFIX)
    source[1:TAPS] -= 1
    source[0] = TAPS + time - size if time >= size else 0
    covariance = covariance[source][:, source]
    if time < size:
        covariance[0, :] = covariance[:, 0] = 0
        covariance[0, 0] = 1
    if time < PREFIX:
        covariance[TAPS + time, :] = covariance[0, :]
        covariance[:, TAPS + time] = covariance[:, 0]
    cross = (covariance[:, :TAPS] * taps.conj()).sum(axis=1)
    variance = (taps * cross[:TAPS]).sum().real + NOISE_VARIANCE
    return source, covariance - np.outer(cross, cross.conj()) / variance, cross / variance, variance


def with_numpy(received, taps, random):
    size = len(received) - PREFIX
    step_variance, slope = 2 * np.pi * LINEWIDTH / size, 2 * np.pi / size
    means, covariance = np.zeros((PARTICLES, TAPS + PREFIX), complex), np.eye(TAPS + PREFIX) + 0j
    paths, weights = np.zeros((len(received), PARTICLES)), np.full(PARTICLES, 1 / PARTICLES)
    uniforms, normals, evidence = random.random(paths.shape), random.normal(size=paths.shape), 0
    for time, sample in enumerate(received):
        if weights @ weights > 2 / PARTICLES:
            counts = (PARTICLES * weights).astype(int)
            rest = PARTICLES * weights - counts
            counts += random.multinomial(PARTICLES - counts.sum(), rest / rest.sum())
            parents = np.repeat(np.arange(PARTICLES), counts)
            means, paths, weights = (
                means[parents],
                paths[:, parents],
                np.full(PARTICLES, 1 / PARTICLES),
            )
        cfo = MAX_CFO * (2 * uniforms[time] - 1)
        if time > 1:
            centre = (paths[time - 1] - paths[0]) / (slope * (time - 1))
            sd = np.sqrt(step_variance / (time - 1)) / slope
            low, high = ndtr((-MAX_CFO - centre) / sd), ndtr((MAX_CFO - centre) / sd)
            cfo = np.clip(
                centre + sd * ndtri(low + uniforms[time] * (high - low)), -MAX_CFO, MAX_CFO
            )
        source, covariance, gain, variance = predict(covariance, taps, time, size)
        means = means[:, source]
        if time < size:
            means[:, 0] = 0
        if time < PREFIX:
            means[:, TAPS + time] = 0
        expected = means[:, :TAPS] @ taps
        predicted = paths[time - 1] + slope * cfo if time else np.zeros(PARTICLES)
        spread = 1 / (1 / step_variance + 2 * np.abs(expected) ** 2 / variance)
        pull = 2 / variance * (sample * np.exp(-1j * predicted) * expected.conj()).imag
        step = spread * pull + np.sqrt(spread) * normals[time]
        paths[time] = predicted + step
        error = sample * np.exp(-1j * paths[time]) - expected
        means += error[:, None] * gain
        exponent = (normals[time] ** 2 - step**2 / step_variance) / 2 - np.abs(
            error
        ) ** 2 / variance
        weights = weights * np.sqrt(spread / step_variance) * np.exp(exponent)
        evidence += np.log(weights.sum() / (np.pi * variance))
        weights /= weights.sum()
    return evidence, paths @ weights


def with_numba():
    import numba

    shared_step = numba.njit(predict, fastmath=True)

    @numba.njit(fastmath=True)
    def run(received, taps, random):
        size, states = len(received) - PREFIX, TAPS + PREFIX
        step_variance, slope = 2 * np.pi * LINEWIDTH / size, 2 * np.pi / size
        means, covariance = np.zeros((PARTICLES, states), np.complex128), np.eye(states) + 0j
        paths, weights = np.zeros((PARTICLES, len(received))), np.full(PARTICLES, 1 / PARTICLES)
        evidence = 0.0
        for time in range(len(received)):
            if np.sum(weights**2) > 2 / PARTICLES:
                counts = (PARTICLES * weights).astype(np.int64)
                rest = np.cumsum(PARTICLES * weights - counts)
                for _ in range(PARTICLES - counts.sum()):
                    counts[np.searchsorted(rest, random.random() * rest[-1])] += 1
                parents = np.repeat(np.arange(PARTICLES), counts)
                means, paths, weights[:] = means[parents], paths[parents], 1 / PARTICLES
            source, covariance, gain, variance = shared_step(covariance, taps, time, size)
            for index in range(PARTICLES):
                mean, path = means[index], paths[index]
                cfo = MAX_CFO * (2 * random.random() - 1)
                if time > 1:
                    centre = (path[time - 1] - path[0]) / (slope * (time - 1))
                    sd = np.sqrt(step_variance / (time - 1)) / slope
                    for _ in range(100):
                        cfo = centre + sd * random.standard_normal()
                        if abs(cfo) <= MAX_CFO:
                            break
                for tap in range(TAPS - 1, 0, -1):
                    mean[tap] = mean[tap - 1]
                mean[0] = mean[source[0]] if time >= size else 0
                if time < PREFIX:
                    mean[TAPS + time] = 0
                expected = 0j
                for tap in range(TAPS):
                    expected += mean[tap] * taps[tap]
                predicted = path[time - 1] + slope * cfo if time else 0.0
                spread = 1 / (
                    1 / step_variance + 2 * (expected.real**2 + expected.imag**2) / variance
                )
                turned = received[time] * complex(np.cos(predicted), -np.sin(predicted))
                normal = random.standard_normal()
                step = (
                    spread * 2 / variance * (turned * np.conj(expected)).imag
                    + np.sqrt(spread) * normal
                )
                path[time] = predicted + step
                error = turned * complex(np.cos(step), -np.sin(step)) - expected
                for state in range(states):
                    mean[state] += error * gain[state]
                exponent = (normal**2 - step**2 / step_variance) / 2 - (
                    error.real**2 + error.imag**2
                ) / variance
                weights[index] *= np.sqrt(spread / step_variance) * np.exp(exponent)
            evidence += np.log(weights.sum() / (np.pi * variance))
            weights /= weights.sum()
        return evidence, (paths.T * weights).sum(axis=1)

    return run


def competitor(function):
    received, taps = burst()
    return lambda seed: function(received, taps, np.random.default_rng(seed))[0]


if __name__ == "__main__":
    serve(competitor(with_numba() if sys.argv[1] == "numba" else with_numpy))
