"""The guided filter against grids, Kalman filters and sums over all paths, and within its own errors."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import programs
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats
from scipy.special import logsumexp, softmax

import carrierzoo as cz
from carrierzoo import models as zoo
from carrierzoo.inference.guided import islands, modes

KEY, RUNS = jax.random.key(0), 24
QPSK = zoo.constellation("qpsk").points


def noise(seed, length, variance):
    return np.random.default_rng(seed).normal(0, (variance / 2) ** 0.5, (length, 2)) @ [1, 1j]


def on_grid(log_densities, spacing, **sites):
    """The evidence, and each site's mean and deviation."""
    weights = softmax(log_densities).ravel()
    found = {"evidence": logsumexp(log_densities) + np.log(spacing)}
    for name, values in sites.items():
        values = np.broadcast_to(values, log_densities.shape).ravel()
        found[name] = weights @ values, np.sqrt(weights @ (values - weights @ values) ** 2)
    return found


def amplifier(received):
    """Blind, so that it has four modes; and its gain is often at the edge of its prior."""
    gain, turn = numpyro.sample("gain", dist.Uniform(0.8, 1)), zoo.initial_phase()

    def step(_, sample):
        signal = gain * zoo.data_symbol("qpsk") * jnp.exp(1j * turn)
        numpyro.sample("received", zoo.ComplexNormal(signal, 0.3), obs=sample)
        return None, None

    scan(step, None, received)


def amplifier_case():
    received = QPSK[np.arange(60) ** 2 // 3 % 4] * np.exp(2.9j) + noise(0, 60, 0.3)
    gain, turn = 0.8 + (np.arange(200)[:, None] + 0.5) / 1000, np.arange(400) * np.pi / 200
    signal = (gain * np.exp(1j * turn))[..., None] * QPSK
    terms = [logsumexp(-(abs(y - signal) ** 2) / 0.3, -1) - np.log(1.2 * np.pi) for y in received]
    return amplifier, received, on_grid(np.sum(terms, axis=0), 1 / 80_000, gain=gain)


def step_sd_case():
    received = programs.autoregression_data(40)
    evidence, *moments = programs.static_grid(received, "step_sd", 0.1, 1.5)
    exact = {"evidence": evidence, "step_sd": moments[:2], "state": moments[2:]}
    return programs.unknown_step_sd, received, exact


def coefficient_case():
    received = programs.autoregression_data(40)
    received[10:15] = np.nan
    evidence, *moments = programs.static_grid(received, "coefficient", -1, 1)
    exact = {"evidence": evidence, "coefficient": moments[:2], "state": moments[2:]}
    return programs.unknown_coefficient, received, exact


def echo(received):
    sign = 2 * numpyro.sample("sign", dist.Bernoulli(0.3)) - 1
    tap = numpyro.sample("tap", dist.Normal(0.5, 0.2))

    def step(last, sample):
        symbol = 2.0 * numpyro.sample("bit", dist.Bernoulli(0.6)) - 1
        numpyro.sample("received", dist.Normal(symbol + tap * last + 0.1 * sign, 0.6), obs=sample)
        return symbol, None

    scan(step, 1.0, received)


def echo_case():
    received = np.random.default_rng(1).normal(
        [1.5, -0.5, -1.5, 0.5, 1.5, -0.5, 0.5, -0.5, -1.5], 0.6
    )
    paths, tap = np.array(list(itertools.product([0, 1], repeat=10))), np.linspace(-1, 2, 301)
    sign, bits = paths[:, 0], paths[:, 1:]
    sent = 2 * np.column_stack([np.ones(len(bits)), bits]) - 1
    mean = sent[:, 1:] + tap[:, None, None] * sent[:, :-1] + 0.1 * (2 * sign[:, None] - 1)
    terms = stats.norm.logpdf(received, mean, 0.6) + stats.bernoulli.logpmf(bits, 0.6)
    log_densities = terms.sum(-1) + stats.bernoulli.logpmf(sign, 0.3)
    log_densities += stats.norm.logpdf(tap[:, None], 0.5, 0.2)
    exact, ones = on_grid(log_densities, 0.01, tap=tap[:, None], sign=sign), softmax(log_densities)
    ones = ones.sum(axis=0) @ bits
    return echo, received, exact | {"bit": (ones, np.sqrt(ones - ones**2))}


def priors(received):
    """Each of these the mixture matches only in its bulk, or gives the wrong spread."""
    offset = numpyro.sample("offset", dist.StudentT(3, 0, 0.2))
    variance = numpyro.sample("variance", dist.Gamma(2, 4))
    turn = numpyro.sample("turn", dist.VonMises(0.0, 2.0))

    def step(_, sample):
        signal = offset + 1j * jnp.sin(turn / 4)
        numpyro.sample("received", zoo.ComplexNormal(signal, variance), obs=sample)
        return None, None

    scan(step, None, received)


def priors_case():
    received = 0.4 + 0.2j + noise(2, 12, 0.5)
    axes = np.linspace(-2, 3, 251), np.linspace(0.02, 4, 200), (np.arange(100) - 49.5) * np.pi / 50
    offset, variance, turn = np.meshgrid(*axes, sparse=True)
    power = sum(abs(y - offset - 1j * np.sin(turn / 4)) ** 2 for y in received)
    log_densities = stats.t.logpdf(offset, 3, 0, 0.2) + stats.gamma.logpdf(variance, 2, scale=0.25)
    log_densities = log_densities + stats.vonmises.logpdf(turn, 2) - power / variance
    log_densities -= 12 * np.log(np.pi * variance)
    exact = on_grid(log_densities, 0.02 * 0.02 * np.pi / 50, offset=offset, variance=variance)
    return priors, received, exact


def two_levels(received):
    level = numpyro.sample("level", dist.Normal(0.3, 1))

    def step(_, sample):
        numpyro.sample("received", dist.Normal(level**2, 0.5), obs=sample)
        return None, None

    scan(step, None, received)


def two_modes_case():
    received, level = np.random.default_rng(3).normal(1, 0.5, 20), np.linspace(-3, 3, 3001)
    log_densities = stats.norm.logpdf(received[:, None], level**2, 0.5).sum(axis=0)
    exact = on_grid(log_densities + stats.norm.logpdf(level, 0.3), 0.002, level=level)
    return two_levels, received, exact


def quarter_turn(received):
    turn = zoo.initial_phase(period=np.pi / 2)

    def step(phase, sample):
        phase = zoo.wiener_phase(phase, step_variance=2e-3, period=np.pi / 2)
        signal = zoo.data_symbol("qpsk") * jnp.exp(1j * phase)
        numpyro.sample("received", zoo.ComplexNormal(signal, 0.05), obs=sample)
        return phase, None

    scan(step, turn, received)


def quarter_turn_case():
    """Its phase starts at the very end of its prior."""
    received = QPSK[np.arange(300) ** 2 // 3 % 4] * np.exp(0.785j) + noise(4, 300, 0.05)
    grid = np.arange(200) * np.pi / 400
    moves = softmax(-(np.angle(np.exp(4j * (grid - grid[:, None]))) ** 2) / 16 / 4e-3, axis=1)
    errors = received[:, None, None] - np.exp(1j * grid)[:, None] * QPSK
    likelihoods = np.exp(-(abs(errors) ** 2) / 0.05).mean(axis=-1) / (0.05 * np.pi)
    evidence = programs.forward_backward(np.full(200, 1 / 200), moves, likelihoods)[0]
    return quarter_turn, received, {"evidence": evidence}


def jumping(received):
    def step(level, sample):
        level = numpyro.sample("level", dist.StudentT(3, level, 0.1))
        numpyro.sample("received", dist.Laplace(level, 0.3), obs=sample)
        return level, None

    scan(step, 0.0, received)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::carrierzoo.FilterWarning")
def test_heavy_tails_are_weighed_as_declared_though_a_fit_overshoots():
    random, grid = np.random.default_rng(0), np.linspace(-8, 8, 1601)
    received = np.cumsum(0.1 * random.standard_t(3, 60)) + random.laplace(0, 0.3, 60)
    moves = stats.t.pdf(grid, 3, grid[:, None], 0.1) * 0.01
    evidence, _, pmf = programs.forward_backward(
        moves[800], moves, stats.laplace.pdf(received[:, None], grid, 0.3)
    )
    level = pmf @ grid, np.sqrt(pmf @ grid**2 - (pmf @ grid) ** 2)
    assert_exact(replicated(jumping, received), {"evidence": evidence, "level": level})


def replicated(model, received, count=RUNS):
    engine = cz.GuidedSMC(model)
    return [engine.run(key, received) for key in programs.keys(count)]


def assert_exact(runs, exact):
    """The evidence is unbiased, and so is its product with a moment."""
    ratios = np.exp([each.log_evidence - exact["evidence"] for each in runs])
    programs.assert_unbiased(ratios, 1, slack=1e-4)  # the grids' own error
    for name, (mean, sd) in ((n, x) for n, x in exact.items() if n != "evidence"):
        means, sds = np.swapaxes([each.smoothed()[name][:2] for each in runs], 0, 1)
        programs.assert_unbiased((ratios * (means - mean).T).T, 0 * mean, slack=1e-4)
        squares = sds**2 + (means - mean) ** 2 - sd**2
        programs.assert_unbiased((ratios * squares.T).T, 0 * mean, slack=1e-4)


def assert_honest(values, errors):
    """Over 24 runs the ratio of two such spreads has a deviation of 16 %; a factor of 2 is four of those."""
    ratio = np.sqrt(np.mean(np.var(values, axis=0, ddof=1)) / np.mean(np.square(errors)))
    assert 0.5 < ratio < 2


SLOW_CASES = coefficient_case, priors_case, two_modes_case, quarter_turn_case


@pytest.mark.filterwarnings("error::carrierzoo.FilterWarning")
@pytest.mark.parametrize(
    "case",
    [amplifier_case, echo_case]
    + [pytest.param(each, marks=pytest.mark.slow) for each in (step_sd_case, *SLOW_CASES)],
)
def test_it_is_exact_within_errors_that_are_honest(case):
    model, received, exact = case()
    assert_exact(runs := replicated(model, received), exact)
    assert_honest(*np.transpose([[x.log_evidence, x.log_evidence_error] for x in runs]))
    for name, part in itertools.product(exact.keys() - {"evidence"}, (0, 1)):
        assert_honest(
            [x.smoothed()[name][part] for x in runs], [x.errors[name][part] for x in runs]
        )


def test_draws_are_joint():
    model, received, exact = echo_case()
    found = replicated(model, received, 1)[0]
    draws = [found.sample(key, 300) for key in programs.keys(RUNS, 1)]
    assert draws[0]["bit"].shape == (300, 9) and draws[0]["tap"].shape == (300,)
    for name in ("tap", "sign", "bit"):
        programs.assert_unbiased([each[name].mean(axis=0) for each in draws], exact[name][0])

    # Under the posterior the score has a mean of zero, which ties the tap to every pair of bits.
    def score(tap, sign, bit):
        sent = 2 * np.column_stack([np.ones(len(bit)), bit]) - 1
        errors = (
            received - sent[:, 1:] - tap[:, None] * sent[:, :-1] - 0.1 * (2 * sign[:, None] - 1)
        )
        slope = np.sum(errors * sent[:, :-1], axis=1) / 0.36 - (tap - 0.5) / 0.04
        return np.mean(slope[:, None] * bit, axis=0)

    programs.assert_unbiased([score(**each) for each in draws], np.zeros(9))


def spoil(monkeypatch, scale, shift):
    """Every guide's factors are multiplied by `scale`, and pushed by `shift` of their own deviations."""
    fitted = modes._fitted

    def poor(*arguments):
        guide = fitted(*arguments)
        curvature, gradient = factor = guide.steps.factor
        push = shift * np.sqrt(abs(curvature.diagonal(0, 1, 2)))
        factor = factor._replace(curvature=scale * curvature, gradient=scale * gradient + push)
        return guide._replace(steps=guide.steps._replace(factor=factor))

    monkeypatch.setattr(modes, "_fitted", poor)


def test_a_poor_guide_changes_only_the_error_and_a_hopeless_one_warns(monkeypatch):
    model, received, exact = echo_case()
    good = replicated(model, received, 4)
    with monkeypatch.context() as patch, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        spoil(patch, 0.3, 0.5)
        assert_exact(poor := replicated(model, received), exact)
    errors = [np.mean([x.log_evidence_error for x in runs]) for runs in (good, poor)]
    assert errors[1] > 2 * errors[0]
    spoil(monkeypatch, 1, 30)
    with pytest.warns(cz.FilterWarning, match="GuidedSMC may be wrong"):
        assert replicated(model, received, 1)[0].problem


def product(received, noise_sd):
    law = dist.Normal(numpyro.sample("gains", dist.Normal(jnp.ones(2), 0.3)).prod(), noise_sd)
    scan(lambda _, y: (None, numpyro.sample("received", law, obs=y)), None, received)


@pytest.mark.more
@pytest.mark.parametrize("noise_sd", [0.2, 0.05, 0.005])
def test_a_guide_that_covers_a_part_of_a_curved_ridge_warns_and_best_does_without(noise_sd):
    received = np.random.default_rng(0).normal(1, noise_sd, 20)
    first = np.linspace(0.02, 4, 2000)[:, None]
    both = received.mean() + noise_sd * np.linspace(-1.5, 1.5, 61)
    log_densities = stats.norm.logpdf(received[:, None], both, noise_sd).sum(axis=0) - np.log(first)
    log_densities += stats.norm.logpdf(first, 1, 0.3) + stats.norm.logpdf(both / first, 1, 0.3)
    sd = np.cov(first[:, 0], aweights=softmax(log_densities).sum(axis=1), ddof=0) ** 0.5
    with pytest.warns(cz.FilterWarning, match="'gains' lies along a curve"):
        cz.GuidedSMC(product).run(jax.random.key(0), received, noise_sd)
    found = cz.estimate(product, jax.random.key(0), received, noise_sd=noise_sd)
    # The verdict's margin for a spread. The guide's own particles are 20 to 85 % too narrow.
    np.testing.assert_allclose(found["gains_sd"], sd, rtol=0.12)


def test_best_corrects_what_is_read_and_no_more(monkeypatch):
    model, received, exact = amplifier_case()
    calls, begin = [], islands.Islands.__init__
    monkeypatch.setattr(islands.Islands, "__init__", lambda *x: calls.append(0) or begin(*x))
    found = cz.estimate(model, KEY, batch := np.stack([received] * 2))
    batch[:] = 1
    quick = cz.estimate(model, KEY, received, method="mixture-kalman")
    np.testing.assert_array_equal(found["llr"][1], quick["llr"])
    assert "gain_mcse" in found and not calls

    bound = stats.t.isf(1e-4, islands.ISLANDS - 1)
    assert np.all(abs(found["gain"] - exact["gain"][0]) < bound * found["gain_mcse"])
    assert np.all(
        abs(found["log_evidence"] - exact["evidence"]) < bound * found["log_evidence_mcse"]
    )
    assert np.all(found["gain_mcse"] < 0.1 * found["gain_sd"]) and not found["approximate"].any()
    np.testing.assert_allclose(abs(found["equalized"][0]) * found["gain"][0], abs(received))
    assert "corrected by guided" in found.explain() and len(calls) == 2


def test_best_keeps_the_mixtures_answer_if_the_guide_fails_and_says_so(monkeypatch):
    model, received, _ = echo_case()
    spoil(monkeypatch, 1, 30)
    found, quick = (cz.estimate(model, KEY, received, method=x) for x in ("best", "mixture-kalman"))
    assert found["approximate"] and np.isnan(found["tap_mcse"]) and found["tap"] == quick["tap"]
    assert "approximate, since GuidedSMC fails its check" in found.explain()


@pytest.mark.slow
def test_a_model_ranked_against_itself_is_a_tie_at_its_exact_evidence():
    model, received, exact = step_sd_case()
    ranking = cz.rank_models({"one": cz.MixtureKalman(model), "two": model}, KEY, received)
    assert not ranking.decisive
    for each in ranking.evidence.values():
        assert abs(each.log_evidence - exact["evidence"]) < stats.t.isf(1e-4, 7) * each.error < 0.2


def steered(received):
    def step(phase, sample):
        phase = zoo.wiener_phase(phase + zoo.data_symbol("bpsk").real, step_variance=0.01)
        numpyro.sample("received", zoo.ComplexNormal(jnp.exp(1j * phase), 0.1), obs=sample)
        return phase, None

    scan(step, 0.0, received)


def volatile(received):
    def step(carry, sample):
        spread = numpyro.sample("spread", dist.Normal(carry[0], 0.1))
        level = numpyro.sample("level", dist.Normal(carry[1], jnp.exp(spread)))
        numpyro.sample("received", zoo.ComplexNormal(level, 1.0), obs=sample)
        return (spread, level), None

    scan(step, (0.0, 0.0), received)


@pytest.mark.parametrize(("model", "site"), [(steered, "symbol"), (volatile, "spread")])
def test_what_it_cannot_take_is_refused_by_name(model, site):
    with pytest.raises(cz.ProgramError, match=f"GuidedSMC.*site '{site}'.*use SMC"):
        cz.GuidedSMC(model).run(KEY, np.ones(5, complex))


def test_too_few_particles_are_refused():
    with pytest.raises(ValueError, match="num_particles"):
        cz.GuidedSMC(echo, 8)
