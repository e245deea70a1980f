"""The reference beyond the length of a dense metric, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from links import amplifier
from numpyro.contrib.control_flow import scan
from programs import assert_unbiased
from scipy import stats
from scipy.special import expit, logsumexp, softmax

from carrierzoo.comparisons import Comparison
from carrierzoo.inference import MixtureKalman, NUTSReference
from carrierzoo.inference.density import Excerpt
from carrierzoo.inference.mcmc.burst import BurstDensity
from carrierzoo.inference.mcmc.search import Search
from carrierzoo.inference.mcmc.wide import WideBurst
from carrierzoo.inference.program import Plan, read
from carrierzoo.inference.receivers import simulate

KEY = jax.random.key(0)


def trading(received, noise_sd=0.2):
    """An offset that trades against a shift of all phases, and a drift that adds up in the carry."""
    offset = numpyro.sample("offset", dist.Normal(0, 0.3))
    drift = numpyro.sample("drift", dist.Normal(0, 1e-5))

    def step(carry, sample):
        phase = numpyro.sample("phase", dist.Normal(carry[0] + carry[1], 0.03))
        numpyro.sample("received", dist.Normal(phase + offset, noise_sd), obs=sample)
        return (phase, carry[1] + drift), None

    scan(step, (numpyro.sample("start", dist.Normal(0, 0.3)), 0.0), received)


def trading_exact(length):
    """A burst; and the posterior's means and deviations of the offset, the drift and the phases."""
    times, random = np.arange(length), np.random.default_rng(0)
    phases = np.c_[0 * times, 1e-5 * times.cumsum(), 0 * times + 0.3, 0.03 * np.tri(length)]
    unknowns = np.vstack([np.eye(2, length + 3) * [[0.3], [1e-5]], phases])
    signal = phases + unknowns[0]
    received = random.normal(signal @ random.normal(size=length + 3), 0.2)
    cross = unknowns @ signal.T
    gain = np.linalg.solve(signal @ signal.T + 0.04 * np.eye(length), cross.T).T
    return received, gain @ received, np.sqrt(np.sum(unknowns**2, 1) - np.sum(gain * cross, 1))


def test_an_excerpt_has_the_terms_of_its_steps():
    random = np.random.default_rng(0)
    received, point = random.normal(size=20), random.normal(size=23)
    structure, data = read(trading, {"received": received})
    plan = Plan(structure, kalman=False)

    @jax.jit
    def terms(first):
        whole = BurstDensity(plan, data)
        carry = whole.joint.carry_after(whole.values(point), first)
        return BurstDensity(plan, data, Excerpt(5, first, carry)).terms(
            np.r_[point[:3], point[10:15]]
        )

    (offset, drift, _), phases, times = point[:3], point[3:], np.arange(7, 12)
    prior = stats.norm.logpdf(phases[times], phases[times - 1] + times * drift, 0.03)
    likelihood = stats.norm.logpdf(received, phases + offset, 0.2)[times]
    np.testing.assert_allclose(np.array(terms(7))[:, 1:], [prior, likelihood])


def test_a_wide_head_sums_and_draws_the_steps_that_it_takes_in():
    mixing = np.eye(11) + np.random.default_rng(1).normal(0, 0.3, (11, 11))

    def streams(received):
        def step(gain, sample):
            gain = numpyro.sample("gain", dist.Normal(gain, 0.1))
            bits = numpyro.sample("bits", dist.Bernoulli(0.4).expand([11]))
            numpyro.sample("received", dist.Normal(gain * mixing @ bits, 0.5), obs=sample)
            return gain, None

        scan(step, 1.0, received)

    random, options = np.random.default_rng(0), np.arange(2048)[:, None] >> np.arange(11) & 1
    received, gains = random.normal(0.4, 0.7, (8, 11)), random.normal(1, 0.1, 8)
    structure, data = read(streams, {"received": received})
    plan, point = Plan(structure, kalman=False), jnp.append(gains, np.zeros(88))

    @jax.jit
    def evaluate(keys):
        burst, powers = WideBurst(plan, data), jnp.ones(9).at[8].set(0.3)
        return burst.likelihood(point, 4), jax.lax.map(
            lambda k: burst.sweep(k, point, powers), keys
        )

    summed, swept = evaluate(jax.random.split(KEY, 400))
    prior = stats.bernoulli.logpmf(options, 0.4).sum(axis=1)
    signals = gains[:, None, None] * (options @ mixing.T)
    each = stats.norm.logpdf(received[:, None], signals, 0.5).sum(axis=2)
    exact, tempered = logsumexp(prior + each, axis=1), prior + 0.3 * each[7]
    np.testing.assert_allclose(summed[3:], exact[2:])
    np.testing.assert_allclose(swept.excess, 0.3 * exact[7] - logsumexp(tempered))
    assert_unbiased(np.asarray(swept.point[:, -11:]), softmax(tempered) @ options)


@pytest.mark.slow
def test_a_long_burst_has_the_exact_posterior_and_convicts_a_fault():
    received, mean, sd = trading_exact(3000)
    reference = NUTSReference(trading, marginalize=False).run(KEY, received)
    assert reference.problem is None and len(reference.modes) == 1
    draws = reference.modes[0].draws
    scores = (np.dstack([draws["offset"], draws["drift"], draws["phase"]]) - mean) / sd
    chosen = scores[..., np.r_[0, 1, 2:3002:333]].reshape(40, 100, -1)
    assert_unbiased(chosen.mean(axis=1), np.zeros(12))
    assert_unbiased((chosen**2).mean(axis=1), np.ones(12))
    comparison = Comparison(MixtureKalman(trading), reference=reference)
    assert comparison.run(KEY, received).verdict == "agrees"
    # A fault on a twelfth of the burst, which its mean square over all steps would hide.
    shifted = received + 0.4 * sd[1500] * (np.arange(3000) // 250 == 6)
    assert comparison.run(KEY, shifted).verdict == "disagrees"


@pytest.mark.slow
def test_a_poor_metric_is_not_taken_for_convergence(monkeypatch):
    fitted = Search.metric

    def without_trades(*arguments):
        metric = fitted(*arguments)
        return metric._replace(pulls=0 * metric.pulls) if len(metric.roots) else metric

    monkeypatch.setattr(Search, "metric", without_trades)
    # The usual checks are off, so that only the spread can tell.
    monkeypatch.setattr("carrierzoo.inference.mcmc.checked.failed_check", lambda _: None)
    engine = NUTSReference(trading, num_draws=100, marginalize=False)
    assert "not spread out" in engine.run(KEY, trading_exact(2600)[0]).problem


def mirrored(received, tell):
    """Only `tell`, by step, shows the sign of the root."""
    root = numpyro.sample("root", dist.Normal(0.4, 1))

    def step(level, inputs):
        level = numpyro.sample("level", dist.Normal(0.9 * level, 0.05))
        signal = root**2 + level + inputs[0] * (root - 1)
        numpyro.sample("received", dist.Normal(signal, 0.2), obs=inputs[1])
        return level, None

    scan(step, 0.0, (tell, received))


@pytest.mark.slow
def test_two_modes_that_one_site_among_many_states_tells_apart_are_both_found():
    received = np.random.default_rng(0).normal(1, 0.2, 64)
    engine = NUTSReference(mirrored, marginalize=False)
    for key in jax.random.split(KEY, 5):
        reference = engine.run(key, received, np.zeros(64))
        assert reference.problem is None
        assert sorted(np.sign(mode.draws["root"].mean()) for mode in reference.modes) == [-1, 1]


@pytest.mark.slow
def test_the_rest_of_a_burst_keeps_a_mode_or_rules_it_out_or_leaves_no_reference():
    received = np.random.default_rng(0).normal(1, 0.2, 2600)
    engine, late = NUTSReference(mirrored, marginalize=False), np.arange(2600) >= 300

    both = engine.run(KEY, received, 0.0 * late)
    roots = [mode.draws["root"] for mode in both.modes]
    assert both.problem is None and [np.sign(each.mean()) for each in roots] == [1, -1]
    # The likelihood is even, so the modes differ by their priors alone.
    exact = expit(-np.log(np.mean(np.exp(-0.8 * roots[0]))))
    error = np.sqrt(both.weight_covariance[0, 0])
    # The error is small enough to show that neither mode has all the weight.
    assert abs(both.weights[0] - exact) < 4 * error < 1 - exact

    one = engine.run(KEY, received, late * (-1.0) ** np.arange(2600))
    assert one.problem is None and len(one.modes) == 1 and one.mixed("root").min() > 0
    hint = 0.15 * (np.arange(2600) % 500 == 300)
    assert "weights" in engine.run(KEY, received, hint).problem


@pytest.mark.slow
def test_a_long_burst_whose_unknowns_all_meet_is_refused():
    def increments(received):
        def step(phase, sample):
            phase += numpyro.sample("increment", dist.Laplace(0, 0.03))
            numpyro.sample("received", dist.Normal(phase, 0.2), obs=sample)
            return phase, None

        scan(step, 0.0, received)

    assert "3000 unknowns" in NUTSReference(increments).obstacle(np.zeros(3000))
    assert NUTSReference(trading).obstacle(np.zeros(20_000)) is None


@pytest.mark.slow
def test_a_link_keeps_its_lock_and_a_wrong_noise_level_disagrees():
    burst = simulate(amplifier, KEY, num_symbols=1000)
    reference = NUTSReference(amplifier).run(KEY, burst.received)
    assert reference.problem is None
    phase = reference.smoothed()["phase"]
    errors = np.angle(np.exp(1j * (phase.mean - burst.truth["phase"])))
    assert np.abs(errors / phase.sd).max() < 5
    comparison = Comparison(MixtureKalman(amplifier), reference=reference)
    report = comparison.run(KEY, burst.received, noise_variance=0.06)
    assert report.parts == {"symbols": "disagrees", "other unknowns": "disagrees"}
