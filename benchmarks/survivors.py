"""A user's own link: the mixture against a hand-written survivor receiver, and `best` against `smc`.

The link is 16-QAM with phase noise, an offset and a pilot in every 32. `smc` takes minutes, so it
runs only with `--smc`.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from harness import race, timed
from numpyro.contrib.control_flow import scan

from carrierzoo import models as zoo
from carrierzoo.inference.receivers import estimate, simulate

jax.config.update("jax_enable_x64", True)

LENGTH, NOISE, STEP_VARIANCE, MAX_CFO, SURVIVORS = 1000, 0.027, 6e-4, 0.01, 32
POINTS = zoo.constellation("16qam").points
TRANSITION = np.array([[1, 2 * np.pi], [0, 1]])


def pilots(length):
    return np.where(np.arange(length) % 32 == 0, POINTS[0], np.nan)


def link(received=None, num_symbols=LENGTH):
    known = pilots(num_symbols if received is None else len(received))
    cfo = zoo.constant_cfo(MAX_CFO)

    def step(phase, inputs):
        phase = zoo.wiener_phase(phase + 2 * np.pi * cfo, step_variance=STEP_VARIANCE)
        signal = zoo.data_symbol("16qam", inputs[0]) * jnp.exp(1j * phase)
        numpyro.sample("received", zoo.ComplexNormal(signal, NOISE), obs=inputs[1])
        return phase, None

    scan(step, zoo.initial_phase(), (known, received))


def product(first, second):
    return jnp.sum(first[..., None] * second[..., None, :, :], axis=-2)


def predict(mean, covariance):
    covariance = product(product(TRANSITION, covariance), TRANSITION.T)
    return jnp.sum(TRANSITION * mean[..., None, :], -1), covariance + np.diag([STEP_VARIANCE, 0])


def correct(mean, covariance, sample, sent, at):
    """One Kalman update of (phase, offset), linearised at the phase `at`."""
    error = jnp.imag(sample * jnp.exp(-1j * at) / sent) + at - mean[..., 0]
    gain = covariance[..., 0] / (covariance[..., 0, 0] + NOISE / 2 / abs(sent) ** 2)[..., None]
    return mean + gain * error[..., None], covariance - gain[..., None] * covariance[..., :1, :]


def survive(last, inputs):
    (weight, *state), (sample, pilot) = last, inputs
    mean, covariance = predict(*state)
    points = jnp.where(jnp.isnan(pilot), POINTS, pilot)
    error = (sample * jnp.exp(-1j * mean[:, :1]) - points) * points.conj() / abs(points)
    across = NOISE / 2 + covariance[:, 0, :1] * abs(points) ** 2
    scores = (
        weight[:, None]
        - (error.real**2 / (NOISE / 2) + error.imag**2 / across + jnp.log(across)) / 2
    )
    scores = jnp.where(
        jnp.isnan(pilot) | (np.arange(16) == 0), scores - scores.max(), -jnp.inf
    ).ravel()
    chosen = jax.lax.top_k(scores.astype(jnp.float32), SURVIVORS)[1]
    parent, sent = chosen // 16, points[chosen % 16]
    prior = mean[parent], covariance[parent]
    mean, covariance = correct(
        *prior, sample, sent, correct(*prior, sample, sent, prior[0][:, 0])[0][:, 0]
    )
    apart = (mean[:, None] - mean) ** 2 / jnp.diagonal(covariance, 0, 1, 2)
    weight = jnp.where(jnp.tril(apart.sum(-1) < 0.25, -1).any(1), -jnp.inf, scores[chosen])
    return (weight, mean, covariance), (parent, sent, mean[:, 0])


def smooth(received, sent, phases):
    def forward(state, inputs):
        prior = predict(*state)
        state = correct(*prior, *inputs)
        return state, (state, prior)

    def backward(later, inputs):
        (mean, covariance), (predicted, spread) = inputs
        inverse = spread[::-1, ::-1] * np.array([[1, -1], [-1, 1]]) / jnp.linalg.det(spread)
        mean += jnp.sum(
            product(product(covariance, TRANSITION.T), inverse) * (later - predicted), -1
        )
        return mean, mean[0]

    start = jnp.array([phases[0], 0]), jnp.diag(jnp.array([1, MAX_CFO**2 / 3]))
    last, (filtered, priors) = jax.lax.scan(forward, start, (received, sent, phases))
    pairs = jax.tree.map(lambda x: x[:-1], filtered), jax.tree.map(lambda x: x[1:], priors)
    return jnp.append(jax.lax.scan(backward, last[0], pairs, reverse=True)[1], last[0][0])


@jax.jit
def by_hand(received):
    """Decisions only: it gives no probabilities, spreads or evidence, and checks nothing."""
    known = pilots(len(received))
    mean = np.array(
        [(phase, cfo) for phase in np.arange(16) * np.pi / 8 for cfo in (-0.005, 0.005)]
    )
    covariance = np.tile(np.diag([0.2**2, 0.004**2]), (SURVIVORS, 1, 1))
    last, history = jax.lax.scan(
        survive, (np.zeros(SURVIVORS), mean, covariance), (received, known)
    )
    best = jnp.argmax(last[0]).astype(jnp.int32)
    sent, phases = jax.lax.scan(
        lambda at, x: (x[0][at], (x[1][at], x[2][at])), best, history, reverse=True
    )[1]
    for _ in range(3):
        phases = smooth(received, sent, phases)
        nearest = jnp.argmin(abs((received * jnp.exp(-1j * phases))[:, None] - POINTS), axis=1)
        sent = jnp.where(np.isnan(known), jnp.asarray(POINTS)[nearest], known)
    return sent


def compare(length, rival, rounds):
    keys = jax.random.split(jax.random.key(0), 1 + rounds)
    bursts = [simulate(link, key, num_symbols=length) for key in keys]

    def errors(decide):
        return timed(
            lambda seed: np.sum(decide(bursts[seed].received) != bursts[seed].truth["symbols"])
        )

    def by(method):
        return errors(lambda y: estimate(link, keys[0], y, method=method)["symbols"])

    pair = {"hand-written": errors(by_hand), "mixture-kalman": by("mixture-kalman")}
    pair = {"best": by("best"), "smc": by("smc")} if rival == "smc" else pair
    race(f"{length:,} symbols of 16-QAM at 15.7 dB", pair, rounds, "symbol errors")


if __name__ == "__main__":
    if "--smc" in sys.argv:
        compare(LENGTH, "smc", rounds=2)
    else:
        compare(LENGTH, "hand-written", rounds=11)
        compare(16 * LENGTH, "hand-written", rounds=5)
