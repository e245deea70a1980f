"""Blocks of symbols whose exact posterior is a sum over a grid."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats
from scipy.special import logsumexp, softmax

from carrierzoo.inference import MixtureKalman
from carrierzoo.inference.mixture import BlockKalman
from carrierzoo.models import ComplexNormal

LEVELS = np.array([-3, -1, 1, 3]) / np.sqrt(5)


def amplified(received):
    gain = numpyro.sample("gain", dist.Normal(1, 0.1))

    def step(_, sample):
        with numpyro.plate("stream", 100):
            sent = jnp.asarray(LEVELS)[numpyro.sample("level", dist.Categorical(jnp.ones(4) / 4))]
            numpyro.sample("received", dist.Normal(gain * sent, 0.4), obs=sample)
        return None, None

    scan(step, None, received)


@pytest.mark.slow
def test_a_gain_on_undecided_symbols_is_not_inflated():
    random, gains = np.random.default_rng(0), np.linspace(0.5, 1.5, 501)
    received = 0.9 * random.choice(LEVELS, (3, 100)) + random.normal(0, 0.4, (3, 100))
    terms = stats.norm.logpdf(received.reshape(-1, 1, 1), gains[:, None] * LEVELS, 0.4)
    law = softmax(logsumexp(terms, axis=2).sum(axis=0) + stats.norm.logpdf(gains, 1, 0.1))
    centre = law @ gains
    spread = np.sqrt(law @ (gains - centre) ** 2)

    found = MixtureKalman(amplified).run(received).smoothed()["gain"]
    assert abs(found.mean - centre) < 0.5 * spread
    assert found.sd == pytest.approx(spread, rel=0.3)


def bounded(received, sd):
    first = numpyro.sample("first", dist.Uniform(-(3**0.5), 3**0.5))
    second = numpyro.sample("second", dist.Normal(2 * first, 1))

    def step(_, sample):
        numpyro.sample("received", dist.Normal(first + 0 * second, sd), obs=sample)
        return None, None

    scan(step, None, received)


@pytest.mark.parametrize(("peak", "sd"), [(0.3, 0.1), (1.7, 0.2), (-2.0, 0.1), (1.0, 30.0)])
def test_a_uniform_prior_cuts_the_likelihood_off_and_takes_the_rest_along(peak, sd):
    posterior, count = BlockKalman(bounded).run(np.array([peak]), sd), 4000
    edges = (np.array([-1, 1]) * 3**0.5 - peak) / sd
    exact, found = stats.truncnorm(*edges, peak, sd), posterior.smoothed()
    expected = {"first": (exact.mean(), exact.std())}
    expected["second"] = 2 * exact.mean(), np.sqrt(1 + 4 * exact.var())
    evidence = np.log(np.diff(stats.norm.cdf(edges))[0] / 12**0.5)
    assert posterior.log_evidence == pytest.approx(evidence, abs=0.01)
    draws = posterior.sample(jax.random.key(0), count)
    assert np.abs(draws["first"]).max() <= 3**0.5
    for name, (mean, spread) in expected.items():
        np.testing.assert_allclose(found[name][:2], (mean, spread), atol=0.01 * spread)
        assert draws[name].mean() == pytest.approx(mean, abs=4.5 * spread / count**0.5)
        # An exponential tail doubles the error of a standard deviation.
        assert draws[name].std() == pytest.approx(spread, rel=4.5 * (2 / count) ** 0.5)


def wandering(received, memory):
    """With a `memory` the spread also sets how fast the level forgets, and so does more than scale noise."""
    spread = numpyro.sample("spread", dist.LogNormal(np.log(0.01), 1))

    def step(last, sample):
        with numpyro.plate("stream", 20):
            steps = numpyro.sample("steps", dist.Normal(0, spread))
            level = jnp.exp(-memory * spread) * last + jnp.cumsum(steps)
            sent = jnp.array([-1, 1])[numpyro.sample("bit", dist.Categorical(jnp.ones(2) / 2))]
            numpyro.sample("received", dist.Normal(level + 3 * sent, 0.05), obs=sample)
        return level[-1], None

    scan(step, 0.0, received)


@pytest.mark.slow
def test_the_spread_of_a_blocks_noise_is_fitted_to_the_exact_evidence():
    random, logs, mixture = (
        np.random.default_rng(0),
        np.linspace(-6, -2, 81),
        MixtureKalman(wandering),
    )
    errors = np.cumsum(random.normal(0, 0.03, 160)) + random.normal(0, 0.05, 160)
    received = (errors + random.choice([-3, 3], 160)).reshape(8, 20)
    apart = np.arange(160)[:, None] // 20 - np.arange(160) // 20
    for memory in (0.0, 20.0):
        terms = (
            stats.norm.logpdf(logs, np.log(0.01), 1) + np.log(logs[1] - logs[0]) - 160 * np.log(2)
        )
        for index, spread in enumerate(np.exp(logs)):
            slope = spread * np.tri(160) * np.exp(-memory * spread * np.abs(apart))
            covariance = slope @ slope.T + 0.05**2 * np.eye(160)
            terms[index] += stats.multivariate_normal.logpdf(errors, cov=covariance)
        centre = softmax(terms) @ np.exp(logs)
        sd = np.sqrt(softmax(terms) @ (np.exp(logs) - centre) ** 2)

        posterior = mixture.run(received, memory)
        found = posterior.smoothed()["spread"]
        assert abs(found.mean - centre) < 0.2 * sd
        assert found.sd == pytest.approx(sd, rel=0.15)
        assert posterior.log_evidence == pytest.approx(logsumexp(terms), abs=0.5)


def anchored(received):
    level = numpyro.sample("level", dist.Normal(0, 1))
    numpyro.sample("anchor", dist.Normal(level, 0.5), obs=0.0)

    def step(_, sample):
        numpyro.sample("received", dist.Normal(level, 1), obs=sample)
        return None, None

    scan(step, None, received)


def test_an_observation_before_the_scan_counts_where_it_equals_its_prediction():
    posterior = BlockKalman(anchored).run(np.zeros(1))
    exact = stats.multivariate_normal(cov=1 + np.diag([0.25, 1])).logpdf(np.zeros(2))
    assert posterior.log_evidence == pytest.approx(exact)


def turned_taps(received):
    taps = numpyro.sample("taps", ComplexNormal(jnp.zeros(6), 1))

    def step(phase, sample):
        phase = numpyro.sample("phase", dist.Normal(phase, 0.1))
        numpyro.sample("received", ComplexNormal(taps * jnp.exp(1j * phase), 1e-4), obs=sample)
        return phase, None

    scan(step, 0.0, received)


@pytest.mark.more
def test_a_phase_that_the_taps_can_take_up_keeps_its_prior():
    received = np.tile(1.5 * np.exp(1j * np.arange(6)), (3, 1))
    posterior, count = BlockKalman(turned_taps).run(received), 2000
    # Along the ridge's tangent alone, the taps' prior would make it 0.089.
    np.testing.assert_allclose(posterior.smoothed()["phase"].sd, 0.1, rtol=0.01)
    draws = posterior.sample(jax.random.key(0), count)["phase"]
    np.testing.assert_allclose(draws.std(axis=0), 0.1, rtol=4 / np.sqrt(2 * count))
