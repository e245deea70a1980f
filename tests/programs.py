"""Small programs with exact answers, and those answers, written without the engine."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from scipy import stats

from carrierzoo.models import ComplexNormal


def keys(count, seed=0):
    return list(jax.random.split(jax.random.key(seed), count))


def assert_unbiased(replicates, exact, slack=1e-9):
    """The replicates' mean is within its own Monte Carlo error of `exact`, everywhere.

    The bound is Student's, with a chance of 1 in 1,000 of a false alarm over all elements.
    """
    replicates = np.asarray(replicates)
    error = replicates.std(axis=0, ddof=1) / np.sqrt(len(replicates))
    bound = stats.t.isf(0.0005 / np.size(exact), len(replicates) - 1) * error + slack
    np.testing.assert_array_less(np.abs(replicates.mean(axis=0) - exact), bound)


def autoregression(received, coefficient=0.8, step_sd=0.5, noise_sd=0.7):
    def step(state, sample):
        state = numpyro.sample("state", dist.Normal(coefficient * state, step_sd))
        numpyro.sample("received", dist.Normal(state, noise_sd), obs=sample)
        return state, None

    scan(step, 0.0, received)


def autoregression_covariance(length, coefficient=0.8, step_sd=0.5):
    lags = np.subtract.outer(np.arange(length), np.arange(length))
    factor = step_sd * np.tril(float(coefficient) ** np.abs(lags))
    return factor @ factor.T


def autoregression_data(length, seed=0, noise_sd=0.7):
    covariance = autoregression_covariance(length) + noise_sd**2 * np.eye(length)
    return np.random.default_rng(seed).multivariate_normal(np.zeros(length), covariance)


def gaussian_posterior(covariance, received, noise_variance, design=None):
    """Evidence, mean and sd of x ~ N(0, covariance) from received = design x + noise; NaN is missing."""
    design = np.eye(len(covariance)) if design is None else design
    seen = ~np.isnan(received)
    design, received = design[seen], received[seen]
    total = design @ covariance @ design.T + noise_variance * np.eye(len(received))
    gain = np.linalg.solve(total, design @ covariance).T
    evidence = (
        -(received @ np.linalg.solve(total, received) + np.linalg.slogdet(2 * np.pi * total)[1]) / 2
    )
    return (
        evidence,
        gain @ received,
        np.sqrt(np.maximum(np.diag(covariance - gain @ design @ covariance), 0)),
    )


def gaussian_filtered(covariance, received, noise_variance):
    """Filtered means and sds, each from the data cut at that step."""
    cut = [
        gaussian_posterior(covariance[:t, :t], received[:t], noise_variance)
        for t in range(1, len(received) + 1)
    ]
    return np.array([part[1][-1] for part in cut]), np.array([part[2][-1] for part in cut])


def unknown_coefficient(received):
    autoregression(received, numpyro.sample("coefficient", dist.Uniform(-1, 1)))


def unknown_step_sd(received):
    autoregression(received, step_sd=numpyro.sample("step_sd", dist.Uniform(0.1, 1.5)))


def static_grid(received, name, low, high):
    """Evidence, the parameter's mean and sd, and the smoothed state's, by the midpoint rule."""
    grid = low + (high - low) * (np.arange(400) + 0.5) / 400
    parts = [
        gaussian_posterior(
            autoregression_covariance(len(received), **{name: value}), received, 0.49
        )
        for value in grid
    ]
    log_evidences, means, sds = map(np.array, zip(*parts, strict=True))
    weights = np.exp(log_evidences - log_evidences.max())
    evidence = log_evidences.max() + np.log(weights.mean())
    weights /= weights.sum()
    mean, state = weights @ grid, weights @ means
    return (
        evidence,
        mean,
        np.sqrt(weights @ (grid - mean) ** 2),
        state,
        np.sqrt(weights @ (sds**2 + means**2) - state**2),
    )


TRANSITIONS = np.array([[0.8, 0.15, 0.05], [0.1, 0.7, 0.2], [0.25, 0.05, 0.7]])
LEVELS = np.array([-1.0, 0.0, 1.5])


def hidden_markov(received, noise_sd=0.8):
    def step(state, sample):
        state = numpyro.sample("state", dist.Categorical(jnp.asarray(TRANSITIONS)[state]))
        numpyro.sample("received", dist.Normal(jnp.asarray(LEVELS)[state], noise_sd), obs=sample)
        return state, None

    scan(step, 0, received)


def forward_backward(start, transitions, likelihoods):
    """Evidence, filtered and smoothed laws of a chain; `start` is the law of the first state."""
    filtered, evidence, predicted = [], 0.0, start
    for likelihood in likelihoods:
        joint = predicted * likelihood
        evidence += np.log(joint.sum())
        filtered.append(joint / joint.sum())
        predicted = filtered[-1] @ transitions
    smoothed = [filtered[-1]]
    for law in filtered[-2::-1]:
        smoothed.append(
            law * (transitions @ (smoothed[-1] / np.maximum(law @ transitions, 1e-300)))
        )
    return evidence, np.array(filtered), np.array(smoothed[::-1])


def hidden_markov_exact(received, noise_sd=0.8):
    return forward_backward(
        TRANSITIONS[0], TRANSITIONS, stats.norm.pdf(received[:, None], LEVELS, noise_sd)
    )


def wiener_phase(received, noise_variance=0.2, start=3.0):
    """An unmodulated carrier whose phase starts near the cut at π."""

    def step(phase, sample):
        phase = numpyro.sample("phase", dist.Normal(phase, 0.3))
        numpyro.sample("received", ComplexNormal(jnp.exp(1j * phase), noise_variance), obs=sample)
        return phase, None

    scan(step, start, received)


def wiener_data(length, noise_variance=0.2, seed=0):
    random = np.random.default_rng(seed)
    noise = random.normal(size=(length, 2)) @ [1, 1j] * np.sqrt(noise_variance / 2)
    return np.exp(1j * (3.0 + np.cumsum(random.normal(0, 0.3, length)))) + noise


def wiener_exact(received, noise_variance=0.2):
    """Evidence, and E exp(j phase) filtered and smoothed, on a grid round the circle."""
    grid = 2 * np.pi * np.arange(720) / 720

    def wrapped(centre):
        law = stats.norm.pdf(np.angle(np.exp(1j * (grid - centre))), 0, 0.3)
        return law / law.sum(axis=-1, keepdims=True)

    likelihoods = np.exp(-(np.abs(received[:, None] - np.exp(1j * grid)) ** 2) / noise_variance) / (
        np.pi * noise_variance
    )
    evidence, filtered, smoothed = forward_backward(
        wrapped(3.0), wrapped(grid[:, None]), likelihoods
    )
    return evidence, filtered @ np.exp(1j * grid), smoothed @ np.exp(1j * grid)
