"""`MixtureKalman` against Kalman filters, enumerations and grids that are written out here."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats
from scipy.special import expit, logsumexp, softmax

from carrierzoo import models as zoo
from carrierzoo.inference import Grid, MixtureKalman
from carrierzoo.inference.receivers import simulate

pytestmark = pytest.mark.filterwarnings("error::carrierzoo.inference.FilterWarning")


def drifting_level(received):
    slope = numpyro.sample("slope", dist.Normal(0, 100.0))
    numpyro.sample("hint", dist.Normal(slope, 2.0), obs=1.0)

    def step(level, sample):
        level = numpyro.sample("level", dist.Normal(0.9 * level + slope, 0.3))
        numpyro.sample("received", dist.Normal(level, 0.5), obs=sample)
        return level, None

    scan(step, numpyro.sample("start", dist.Normal(0, 1)), received)


def level_posterior(received):
    """The joint Gaussian of slope, start and levels, by one linear solve; and the evidence."""
    steps, seen = len(received), ~np.isnan(received)
    maps = list(np.diag([100.0, 1, *[0.3] * steps]))
    for time in range(steps):
        maps[2 + time] = maps[2 + time] + 0.9 * maps[1 + time] + maps[0]
    prior, rows = np.array(maps) @ np.array(maps).T, np.r_[0, 2 + np.flatnonzero(seen)]
    data, total = (
        np.r_[1, received[seen]],
        prior[rows][:, rows] + np.diag([4, *[0.25] * seen.sum()]),
    )
    gain = np.linalg.solve(total, prior[rows]).T
    return (
        gain @ data,
        prior - gain @ prior[rows],
        stats.multivariate_normal(cov=total).logpdf(data),
    )


def test_a_linear_gaussian_model_is_exact_across_segments_and_gaps():
    received = np.random.default_rng(0).normal(3, 0.6, 140)
    received[[0, 60, 61, 139]] = np.nan
    mean, covariance, evidence = level_posterior(received)
    posterior = MixtureKalman(drifting_level, 4).run(received)
    smoothed, sd = posterior.smoothed(), np.sqrt(np.diag(covariance))
    for field, exact in enumerate((mean, sd)):
        found = np.hstack([smoothed[name][field] for name in ("slope", "start", "level")])
        np.testing.assert_allclose(found, exact, rtol=1e-5)
    assert posterior.log_evidence == pytest.approx(evidence, abs=1e-6)

    early = level_posterior(received[:131])
    for name, index in (("slope", 0), ("start", 1), ("level", -1)):
        expected = early[0][index], early[1][index, index] ** 0.5
        np.testing.assert_allclose(np.array(posterior.filtered[name][:2])[:, 130], expected, 1e-5)

    draws = posterior.sample(jax.random.key(0), 2000)
    joint = np.column_stack([draws["slope"], draws["start"], draws["level"]])
    white = np.linalg.solve(np.linalg.cholesky(covariance), (joint - mean).T)
    # 142 means and 10,153 covariances, each within five and a half of its standard errors.
    assert np.abs(white.mean(axis=1)).max() < 5.5 / np.sqrt(2000)
    assert np.abs(np.cov(white) - np.eye(142)).max() < 5.5 * np.sqrt(2 / 2000)


def echo(received):
    tap = numpyro.sample("tap", dist.Normal(0.5, 0.3))
    sign = numpyro.sample("inverted", dist.Bernoulli(0.3))

    def step(earlier, sample):
        sent = 2.0 * numpyro.sample("bit", dist.Bernoulli(jnp.where(earlier > 0, 0.7, 0.4))) - 1
        numpyro.sample(
            "received", dist.Normal((1 - 2 * sign) * (sent + tap * earlier), 0.7), obs=sample
        )
        return sent, None

    scan(step, 1.0, received)


def test_with_room_for_every_history_it_equals_their_enumeration():
    received = np.array([1.2, -0.3, np.nan, 0.4, -1.6, 0.1])
    seen, terms, taps = ~np.isnan(received), [], []
    histories = np.array(list(itertools.product([0, 1], repeat=7)))
    for inverted, *bits in histories:
        sent = 2.0 * np.array(bits) - 1
        earlier, sign = np.r_[1, sent[:-1]], 1 - 2 * inverted
        prior = stats.bernoulli.logpmf([inverted, *bits], [0.3, *np.where(earlier > 0, 0.7, 0.4)])
        column, error = earlier[seen], (sign * received - sent - 0.5 * earlier)[seen]
        total = 0.49 * np.eye(5) + 0.09 * np.outer(column, column)
        terms.append(prior.sum() + stats.multivariate_normal(cov=total).logpdf(error))
        taps.append(0.5 + 0.09 * column @ np.linalg.solve(total, error))
    weights = softmax(terms)

    posterior = MixtureKalman(echo, 128).run(received)
    smoothed = posterior.smoothed()
    # Merging Gaussians within a deviation of each other is the only approximation left.
    ones = np.r_[smoothed["inverted"].probabilities[1], smoothed["bit"].probabilities[:, 1]]
    np.testing.assert_allclose(ones, weights @ histories, atol=0.01)
    assert posterior.log_evidence == pytest.approx(logsumexp(terms), abs=0.01)
    draws = posterior.sample(jax.random.key(1), 256)
    bits = np.column_stack([draws["inverted"], draws["bit"]])
    np.testing.assert_allclose(bits.mean(axis=0), weights @ histories, atol=4 * 0.5 / 16)
    assert draws["tap"].mean() == pytest.approx(weights @ taps, abs=4 * 0.3 / 16)


@pytest.mark.slow
def test_phase_noise_matches_the_grid():
    burst = simulate("phase-noise", jax.random.key(0), num_symbols=300, noise_variance=0.15)
    keywords = burst.settings | {"received": burst.received}
    exact, found = (
        Grid(zoo.phase_noise).run(**keywords),
        MixtureKalman(zoo.phase_noise).run(**keywords),
    )
    (phase, symbol), (own, own_symbol) = (
        (each.smoothed()["phase"], each.smoothed()["symbol"]) for each in (exact, found)
    )
    error = np.angle(np.exp(1j * (own.mean - phase.mean))) / phase.sd
    # The margins by which a comparison with NUTS agrees.
    assert np.sqrt(np.mean(error**2)) < 0.2
    assert np.sqrt(np.mean((own.sd / phase.sd - 1) ** 2)) < 0.12
    assert np.abs(own_symbol.probabilities - symbol.probabilities).sum(axis=1).mean() < 0.01
    assert found.log_evidence / 300 == pytest.approx(exact.log_evidence / 300, abs=0.01)


def unknown_spreads(received):
    wander = numpyro.sample("wander", dist.LogNormal(-2, 1))
    noise = numpyro.sample("noise", dist.HalfNormal(2.0))

    def step(level, sample):
        level = numpyro.sample("level", dist.Normal(level, wander))
        numpyro.sample("received", dist.Normal(level, noise), obs=sample)
        return level, None

    scan(step, 0.0, received)


@pytest.mark.slow
def test_a_noise_level_and_a_linewidth_are_learned():
    random = np.random.default_rng(2)
    received = np.cumsum(random.normal(0, 0.03, 400)) + random.normal(0, 0.2, 400)
    wander, noise = np.meshgrid(np.geomspace(0.005, 0.2, 150), np.geomspace(0.1, 0.4, 150))
    log_joint = stats.lognorm.logpdf(wander, 1, scale=np.exp(-2)) + stats.halfnorm.logpdf(
        noise, 0, 2
    )
    log_joint += np.log(wander * noise * np.log(40) * np.log(4) / 149**2)
    mean = variance = 0
    for sample in received:
        variance = variance + wander**2
        log_joint += stats.norm.logpdf(sample, mean, np.sqrt(variance + noise**2))
        gain = variance / (variance + noise**2)
        mean, variance = mean + gain * (sample - mean), variance * (1 - gain)

    posterior, weights = MixtureKalman(unknown_spreads, 8).run(received), softmax(log_joint)
    assert posterior.plan == {"wander": "fitted", "noise": "gaussian", "level": "gaussian"}
    for name, grid in (("wander", wander), ("noise", noise)):
        centre = np.sum(weights * grid)
        spread, found = np.sqrt(np.sum(weights * (grid - centre) ** 2)), posterior.smoothed()[name]
        assert abs(found.mean - centre) < 0.35 * spread
        assert found.sd == pytest.approx(spread, rel=0.2)
    assert posterior.log_evidence == pytest.approx(logsumexp(log_joint), abs=1.0)


def student(received):
    level = numpyro.sample("level", dist.Normal(0, 0.5))
    scan(
        lambda _, y: (None, numpyro.sample("received", dist.StudentT(3, level, 0.3), obs=y)),
        None,
        received,
    )


def scale_mixture(received):
    level = numpyro.sample("level", dist.Normal(0, 0.5))

    def step(_, sample):
        precision = numpyro.sample("precision", dist.Gamma(1.5, 1.5))
        return None, numpyro.sample(
            "received", dist.Normal(level, 0.3 / precision**0.5), obs=sample
        )

    scan(step, None, received)


@pytest.mark.parametrize("model", [student, scale_mixture])
@pytest.mark.slow
def test_heavy_tailed_noise_is_followed_however_it_is_written(model):
    received = 0.4 + 0.3 * np.random.default_rng(3).standard_t(3, 200)
    received[[5, 50, 120]] = 6.0
    grid = np.linspace(0, 1, 2001)
    log_joint = stats.norm.logpdf(grid, 0, 0.5) + stats.t.logpdf(
        received, 3, grid[:, None], 0.3
    ).sum(1)
    centre = softmax(log_joint) @ grid
    spread = np.sqrt(softmax(log_joint) @ (grid - centre) ** 2)
    assert abs(received.mean() - centre) > 2 * spread
    posterior = MixtureKalman(model).run(received)
    assert abs(posterior.smoothed()["level"].mean - centre) < 0.5 * spread
    assert posterior.smoothed()["level"].sd == pytest.approx(spread, rel=0.15)
    assert posterior.log_evidence == pytest.approx(logsumexp(log_joint) + np.log(grid[1]), abs=1.0)


MIXING = np.eye(12) + 0.25 * np.random.default_rng(4).normal(size=(12, 12))


def block(received):
    gain = numpyro.sample("gain", dist.Normal(1, 0.05))

    def step(_, sample):
        with numpyro.plate("stream", 12):
            sent = jnp.array([-1.0, 1.0])[numpyro.sample("bit", dist.Bernoulli(0.6))]
        numpyro.sample("received", dist.Normal(gain * MIXING @ sent, 0.6).to_event(1), obs=sample)
        return None, None

    scan(step, None, received)


@pytest.mark.slow
def test_expectation_propagation_is_near_the_sum_over_a_block():
    random = np.random.default_rng(5)
    received = random.choice([-1, 1], (6, 12)) @ MIXING.T + random.normal(0, 0.6, (6, 12))
    bits, gains = np.array(list(itertools.product([0, 1], repeat=12))), np.linspace(0.75, 1.25, 41)
    errors = received[:, None, None] - gains[:, None, None] * ((2 * bits - 1) @ MIXING.T)
    terms = np.sum(-(errors**2) / 0.72 - np.log(0.72 * np.pi) / 2, -1) + np.log([0.4, 0.6])[
        bits
    ].sum(1)
    by_gain = logsumexp(terms, axis=2).sum(axis=0) + stats.norm.logpdf(gains, 1, 0.05)
    exact = np.einsum("g,tgc,cb->tb", softmax(by_gain), softmax(terms, axis=2), bits)

    posterior = MixtureKalman(block).run(received)
    assert posterior.plan["bit"] == "propagated"
    # The linear MMSE detector is where the rounds start, and they must do clearly better.
    covariance = np.linalg.inv(MIXING.T @ MIXING / 0.36 + np.eye(12) / 0.96)
    linear = (received @ MIXING / 0.36 + 0.2 / 0.96) @ covariance / np.diag(covariance) - 0.2 / 0.96
    error = np.abs(posterior.smoothed()["bit"].probabilities[..., 1] - exact).mean()
    assert error < 0.75 * np.abs(expit(2 * linear + np.log(1.5)) - exact).mean()
    assert posterior.log_evidence == pytest.approx(logsumexp(by_gain) + np.log(0.0125), abs=1.0)
    assert posterior.sample(jax.random.key(0), 5)["bit"].shape == (5, 6, 12)
    assert posterior.filtered["bit"].probabilities.shape == (6, 12, 2)


def test_it_runs_where_jax_is_in_float32_and_the_model_reads_a_numpy_constant():
    """JAX keeps such a constant in the precision of its first trace."""
    gains = np.array([1.0, 2.0])

    def model(received):
        level = numpyro.sample("level", dist.Normal(0, 1))
        law = dist.Normal(level * gains, 1)
        scan(lambda _, y: (None, numpyro.sample("received", law, obs=y)), None, received)

    with jax.enable_x64(False):
        earlier = jax.make_jaxpr(numpyro.handlers.seed(model, 0))(np.ones((4, 2)))
        level = MixtureKalman(model, 1).run(np.ones((4, 2))).smoothed()["level"]
    assert earlier.in_avals[0].dtype == np.float32
    np.testing.assert_allclose([level.mean, level.sd], [12 / 21, 21**-0.5], rtol=1e-5)
