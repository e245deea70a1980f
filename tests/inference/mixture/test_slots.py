"""Large OFDM symbols against a genie, and streams and draws of blocks against exact sums."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import slots
from numpyro.contrib.control_flow import scan
from scipy import stats
from scipy.special import logsumexp, softmax

from carrierzoo.inference import MixtureKalman

pytestmark = pytest.mark.filterwarnings("error::carrierzoo.inference.FilterWarning")


@pytest.mark.parametrize(
    ("size", "count"),
    [
        pytest.param(128, 6, marks=pytest.mark.more),
        pytest.param(1024, 20, marks=pytest.mark.slow),
    ],
)
def test_a_slot_with_late_pilots_is_received_nearly_as_by_a_genie(size, count):
    best, plain, genie, wrong, predicted, squares = slots.measure(size, count).T[:6]
    assert best.sum() < min(1.2 * genie.sum(), plain.sum())
    # The two bits of an axis often err together, which at most doubles the variance of a count.
    assert abs(wrong.sum() - predicted.sum()) < 4 * np.sqrt(2 * predicted.sum())
    assert abs(squares.mean() - 1) < 4 * squares.std(ddof=1) / np.sqrt(count)


@pytest.mark.slow
def test_the_passes_settle_where_most_symbols_are_in_doubt():
    rows = slots.measure(1024, count := 4, noise_variance=0.7)
    best, _, genie, wrong, predicted, squares = rows.T[:6]
    assert best.sum() < 1.2 * genie.sum()
    assert abs(wrong.sum() - predicted.sum()) < 4 * np.sqrt(2 * predicted.sum())
    assert abs(squares.mean() - 1) < 4 * squares.std(ddof=1) / np.sqrt(count)


def shifted(received, noise_sd):
    """Twelve bits a step on a common offset, which has a sign of its own in each step."""
    offset = numpyro.sample("offset", dist.Uniform(0, 1.5))

    def step(_, sample):
        sign = 2 * numpyro.sample("sign", dist.Bernoulli(0.5)) - 1
        with numpyro.plate("stream", 12):
            sent = jnp.array([-1.0, 1.0])[numpyro.sample("bit", dist.Bernoulli(0.5))]
            numpyro.sample("received", dist.Normal(sent + sign * offset, noise_sd), obs=sample)
        return None, None

    scan(step, None, received)


def shifted_posterior(received, noise_sd):
    """The offset's mean and deviation, each step's probability of a positive sign, and the evidence."""
    grid = (np.arange(600) + 0.5) / 400
    means = grid[:, None, None] * np.c_[[-1, 1]] + [-1, 1]
    terms = stats.norm.logpdf(received[..., None, None, None], means, noise_sd)
    terms = (logsumexp(terms, axis=-1) - np.log(2)).sum(axis=1) - np.log(2)
    by_offset = logsumexp(terms, axis=-1).sum(axis=0)
    law = softmax(by_offset)
    signs, mean = softmax(terms, axis=-1)[..., 1] @ law, law @ grid
    return mean, np.sqrt(law @ (grid - mean) ** 2), signs, logsumexp(by_offset) - np.log(600)


@pytest.fixture(scope="module")
def samples():
    random = np.random.default_rng(0)
    signs, bits = random.choice([-1, 1], (8, 1)), random.choice([-1, 1], (8, 12))
    return bits + 0.4 * signs + random.normal(0, 0.25, bits.shape)


@pytest.mark.more
def test_a_discrete_site_beside_a_block_has_its_exact_posterior(samples):
    posterior, (mean, sd, signs, evidence) = (
        MixtureKalman(shifted).run(samples, 0.25),
        shifted_posterior(samples, 0.25),
    )
    found = posterior.smoothed()
    assert posterior.plan == {"offset": "gaussian", "sign": "survivors", "bit": "propagated"}
    np.testing.assert_allclose(found["offset"][:2], (mean, sd), atol=0.12 * sd)
    np.testing.assert_allclose(found["sign"].probabilities[:, 1], signs, atol=0.01)
    assert posterior.log_evidence == pytest.approx(evidence, abs=0.3)
    early = shifted_posterior(samples[:3], 0.25)[:2]
    np.testing.assert_allclose(
        np.array(posterior.filtered["offset"][:2])[:, 2], early, atol=0.12 * early[1]
    )
    assert (
        np.abs(posterior.sample(jax.random.key(0), 100)["sign"].mean(axis=0) - signs).max() < 0.05
    )


@pytest.mark.more
def test_a_stream_of_blocks_goes_on_from_its_file(samples, tmp_path):
    engine = MixtureKalman(shifted)
    stream = engine.stream(lag=1)
    stream.feed(samples[:4], 0.25)
    stream.save(tmp_path / "stream.npz")
    stream = engine.resume(tmp_path / "stream.npz")
    last, (mean, sd, signs, _) = stream.feed(samples[4:], 0.25), shifted_posterior(samples, 0.25)
    np.testing.assert_allclose(last.smoothed["offset"][:2], (mean, sd), atol=0.12 * sd)
    np.testing.assert_allclose(last.smoothed["sign"].probabilities[:, 1], signs[3:7], atol=0.01)
    assert stream.log_evidence == pytest.approx(shifted_posterior(samples[:7], 0.25)[3], abs=0.3)


def drifting(received, size=12):
    """Bits that are never in doubt, on a level that drifts and takes a random step with each."""
    drift = numpyro.sample("drift", dist.Uniform(-0.3, 0.3))

    def step(last, sample):
        with numpyro.plate("stream", size):
            steps = numpyro.sample("steps", dist.Normal(0, 0.1 / size**0.5))
            level = numpyro.deterministic("level", last + jnp.cumsum(steps + drift / size))
            sent = jnp.array([-5.0, 5.0])[numpyro.sample("bit", dist.Bernoulli(0.5))]
            numpyro.sample("received", dist.Normal(sent + level, 0.3), obs=sample)
        return level[-1], None

    scan(step, 0.0, received)


def drifting_burst(size):
    random = np.random.default_rng(0)
    level = np.cumsum(random.normal(0.05 / size, 0.1 / size**0.5, 12 * size)).reshape(12, size)
    return random.choice([-5, 5], level.shape) + random.normal(level, 0.3)


def drifting_posterior(received):
    """The means and deviations of the levels, and last the drift. Its bounds are too far off to count."""
    times = np.arange(1, received.size + 1) / received.shape[1]
    slopes, seen = np.append(times, 1), np.flatnonzero(~np.isnan(received))
    prior = np.pad(0.1**2 * np.minimum.outer(times, times), (0, 1)) + 100 * np.outer(slopes, slopes)
    gain = np.linalg.solve(prior[np.ix_(seen, seen)] + 0.3**2 * np.eye(len(seen)), prior[seen]).T
    levels = (received - 5 * np.sign(received)).ravel()[seen]
    return gain @ levels, np.sqrt(np.diag(prior - gain @ prior[seen]))


@pytest.mark.more
@pytest.mark.parametrize("case", ["fresh", "saved in version 1", "long site and a missing chunk"])
def test_a_stream_of_blocks_takes_its_carry_from_chunk_to_chunk(case):
    size, engine = 128 if "long" in case else 12, MixtureKalman(drifting)
    received, stream = drifting_burst(size), engine.stream(lag=0 if "missing" in case else 1)
    if "missing" in case:
        received[4:8] = np.nan
    if "saved" in case:
        stream = engine.resume(Path(__file__).parents[2] / "fixtures/mixture-stream-v1-blocks.npz")
    else:
        stream.feed(received[:4], size)
    stream.feed(received[4:8], size)
    last, (mean, sd) = stream.feed(received[8:], size), drifting_posterior(received)
    own = np.r_[last.first_step * size : stream.steps * size, -1]
    found = [np.append(last.smoothed["level"][i], last.smoothed["drift"][i]) for i in (0, 1)]
    assert len(own) == 4 * size + 1
    np.testing.assert_allclose((found - np.array([mean, sd])[:, own]) / sd[own], 0, atol=0.12)


def levelled(received):
    level = numpyro.sample("level", dist.Normal(0, 0.5))

    def step(_, sample):
        with numpyro.plate("stream", 12):
            sent = jnp.array([-1.0, 1.0])[numpyro.sample("bit", dist.Bernoulli(0.5))]
            numpyro.sample("received", dist.Normal(sent + level, 0.6), obs=sample)
        return None, None

    scan(step, None, received)


@pytest.mark.more
def test_a_doubtful_symbol_is_drawn_given_the_draw_of_the_continuous_sites():
    received, count = np.array([[0.0, *[1, -1] * 5, 0]]), 4000
    draws = MixtureKalman(levelled).run(received).sample(jax.random.key(0), count)
    given = softmax(stats.norm.logpdf(0, draws["level"][:, None] + [-1, 1], 0.6), axis=1)[:, 1]
    # Independent draws would leave a covariance of zero.
    ours, exact = (
        x * (draws["level"] - draws["level"].mean()) for x in (draws["bit"][:, 0, 0], given)
    )
    error = np.std(ours - exact) / np.sqrt(count)
    assert abs(np.mean(ours - exact)) < 4.5 * error < abs(exact.mean()) / 2
