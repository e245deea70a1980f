"""`fit` against grids, closed forms and real devices."""

import warnings
from functools import cache

import campaigns
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from campaigns import level, level_bursts, level_posterior, link, link_bursts
from numpyro.contrib.control_flow import scan
from scipy import optimize, stats
from scipy.special import logsumexp, softmax

import carrierzoo as cz
from carrierzoo.models import ComplexNormal

pytestmark = pytest.mark.filterwarnings("error::carrierzoo.FilterWarning")
KEY, SDS = jax.random.key(0), ["step_sd", "noise_sd"]
BOUND = stats.t.isf(2e-4, 7)  # in errors that come from eight islands


def assert_exact(found, exact):
    """The grids are right to about a hundredth of a standard deviation."""
    assert abs(found.log_evidence - exact[0]) < BOUND * found.log_evidence_error + 0.01
    for name, (mean, sd) in exact[1].items():
        own, error = found.smoothed()[name], found.errors[name]
        assert abs(own.mean - mean) < min(BOUND * error.mean + 0.01 * sd, 0.2 * sd), name
        assert abs(own.sd - sd) < min(BOUND * error.sd + 0.01 * sd, 0.12 * sd), name


@cache
def fitted_levels():
    return cz.fit(level, KEY, level_bursts(8), SDS)


def test_a_kalman_filters_campaign_is_exact():
    found = fitted_levels()
    assert_exact(found, level_posterior(level_bursts(8)))
    assert found.problem is None and not found.approximate and "exact" in found.explain()
    assert list(found.summary().index) == SDS and len(found.plot(truth={"step_sd": 0.3})) == 2


def test_bursts_may_differ_in_length_and_in_settings():
    starts = [5.0, -3.0, 0.0]
    bursts = [y[:n] + x for y, n, x in zip(level_bursts(3), (60, 40, 60), starts, strict=True)]
    assert_exact(cz.fit(level, KEY, bursts, SDS, start=starts), level_posterior(bursts, starts))


def test_arviz_leaves_one_burst_out():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz as az

    bursts, data = level_bursts(8), fitted_levels().to_arviz()
    whole = level_posterior(bursts)[0]
    exact = sum(whole - level_posterior(np.delete(bursts, i, axis=0))[0] for i in range(8))
    found = az.loo(data)
    # Each of eight terms has a spread near 0.4 over the draws.
    elpd = found.elpd_loo if hasattr(found, "elpd_loo") else found.elpd
    assert elpd == pytest.approx(exact, abs=4 * 0.4 * (8 / 1000) ** 0.5)
    assert float(az.rhat(data)["step_sd"]) < 1.02 and float(az.ess(data)["step_sd"]) > 500
    np.testing.assert_array_equal(data["observed_data"]["y"], bursts)
    assert data["posterior_predictive"]["y"].dims == ("chain", "draw", "burst", "time")


def test_the_learned_model_has_the_posterior_as_its_prior_or_its_means_as_constants():
    found, (y,) = fitted_levels(), level_bursts(1, seed=1)
    means = [found.smoothed()[name].mean for name in SDS]
    fixed = cz.estimate(found.model(fixed=True), KEY, y, method="mixture-kalman")
    assert fixed["log_evidence"] == pytest.approx(campaigns.level_evidence(y, *means))
    draws = numpyro.infer.Predictive(found.model(), num_samples=2000)(KEY)
    for name in SDS:
        mean, sd, _ = found.smoothed()[name]
        assert abs(draws[name].mean() - mean) < 4 * sd / 2000**0.5
        assert draws[name].std() == pytest.approx(sd, rel=4 / 4000**0.5)


def test_a_burst_that_does_not_fit_is_named_and_left_out():
    bursts = level_bursts(12)
    bursts[[3, 7]] = level_bursts(2, seed=1, noise_sd=8)
    with pytest.warns(cz.FilterWarning, match="leaves out bursts 3, 7 of 12"):
        found = cz.fit(level, KEY, bursts, SDS)
    assert_exact(found, level_posterior(np.delete(bursts, [3, 7], axis=0)))
    with pytest.warns(cz.FilterWarning, match="dragged by bursts 3, 7 of 12"):
        found = cz.fit(level, KEY, bursts, SDS, keep_misfits=True)
    assert found.smoothed()["noise_sd"].mean > 2 and len(found.bursts) == 12


def test_models_are_ranked_over_a_campaign():
    bursts, rivals = level_bursts(8), {"wanders": level, "steady": (level, {"step_sd": 1e-3})}
    ranking = cz.rank_models(rivals, KEY, bursts, shared=SDS)
    assert ranking.best == "wanders" and ranking.decisive
    assert ranking.evidence["wanders"].log_evidence == pytest.approx(
        level_posterior(bursts)[0], abs=0.03
    )
    with pytest.raises(ValueError, match="No model has the site 'stp'"):
        cz.rank_models(rivals, KEY, bursts, shared=["stp"])


def regression(received, design):
    taps = numpyro.sample("taps", ComplexNormal(jnp.zeros(design.shape[1]), 1.0).to_event(1))

    def step(_, inputs):
        return None, numpyro.sample(
            "received", ComplexNormal(inputs[0] @ taps, 0.01), obs=inputs[1]
        )

    scan(step, None, (design, received))


def ridge(design, received, noise_variance=0.01):
    precision = design.conj().T @ design / noise_variance + np.eye(design.shape[1])
    covariance = np.linalg.inv(precision)
    return covariance @ design.conj().T @ received / noise_variance, np.diag(covariance).real ** 0.5


def test_thirty_two_real_parameters_match_ridge_regression():
    random = np.random.default_rng(0)
    design = (random.normal(size=(4, 100, 16, 2)) @ [1, 1j]).cumsum(axis=2)
    bursts = design @ random.normal(0, 0.7, 16) + random.normal(0, 0.005**0.5, (4, 100, 2)) @ [
        1,
        1j,
    ]
    found = cz.fit(regression, KEY, bursts, "taps", design=design)
    mean, sd = ridge(design.reshape(400, 16), bursts.ravel())
    own, limit = found.smoothed()["taps"], 4.5 / found.effective_size**0.5
    assert limit < 0.1 and np.all(abs(own.mean - mean) < limit * sd)
    np.testing.assert_allclose(own.sd, sd, rtol=limit)


def test_an_outcome_that_no_burst_has_is_no_misfit():
    def model(received):
        shares = numpyro.sample("shares", dist.Dirichlet(jnp.ones(3)))
        scan(
            lambda _, y: (None, numpyro.sample("y", dist.Categorical(shares), obs=y)),
            None,
            received,
        )

    bursts = np.random.default_rng(0).integers(2, size=(12, 50))
    counts, found = (
        1 + np.bincount(bursts.ravel(), minlength=3),
        cz.fit(model, KEY, bursts, "shares"),
    )
    errors = (found.smoothed()["shares"].mean - counts / counts.sum()) / stats.dirichlet.var(
        counts
    ) ** 0.5
    assert not found.misfits and np.abs(errors).max() < 4.5 / found.effective_size**0.5


def test_an_array_that_could_be_by_antenna_or_by_burst_is_refused():
    def model(received, sd=1.0):
        mean = numpyro.sample("mean", dist.Normal(0, 1)) * jnp.ones(2)
        scan(lambda _, y: (None, numpyro.sample("y", dist.Normal(mean, sd), obs=y)), None, received)

    with pytest.raises(ValueError, match=r"list\(sd\) for one each"):
        cz.fit(model, KEY, np.ones((2, 5, 2)), "mean", sd=np.array([1.0, 2.0]))


def test_both_signs_of_a_gain_are_found():
    def model(received):
        gain = numpyro.sample("gain", dist.Normal(0.5, 1))
        scan(
            lambda _, y: (None, numpyro.sample("y", dist.Normal(gain**2, 1), obs=y)), None, received
        )

    bursts = np.random.default_rng(0).normal(1, 1, (4, 50))
    gains = np.linspace(-2, 2, 4001)
    terms = stats.norm.logpdf(bursts.reshape(-1, 1), gains**2).sum(0) + stats.norm.logpdf(
        gains, 0.5
    )
    mean = softmax(terms) @ gains
    exact = {"gain": (mean, (softmax(terms) @ (gains - mean) ** 2) ** 0.5)}
    assert_exact(
        found := cz.fit(model, KEY, bursts, "gain"), (logsumexp(terms) + np.log(1e-3), exact)
    )
    with pytest.raises(ValueError, match="2 peaks"):
        found.model()


@pytest.mark.parametrize(
    ("bursts", "options", "message"),
    [
        (np.ones((2, 60)), {}, "shared may name 'step_sd', 'noise_sd', 'first'"),
        (np.ones((2, 60)), {"shared": ["stepsd"]}, "is it 'step_sd'"),
        (np.ones((2, 60)), {"shared": ["level"]}, "changes from step to step"),
        (np.ones(60), {"shared": SDS}, r"give \[received\]"),
        ([np.ones(60), [np.inf]], {"shared": SDS}, "Burst 1: Sample 0 is infinite"),
        (np.ones((2, 60)), {"shared": SDS, "start": [1.0] * 3}, "3 values, for 2 bursts"),
        (np.ones((2, 60)), {"shared": SDS, "step_sd": [None, 1.0]}, "Burst 1 lacks"),
    ],
)
def test_bad_input_is_named(bursts, options, message):
    with pytest.raises(ValueError, match=message):
        cz.fit(level, KEY, bursts, **options)


@pytest.mark.parametrize("count", [8, pytest.param(40, marks=pytest.mark.slow)])
def test_a_link_matches_the_grid(count):
    bursts = link_bursts(count)
    found = cz.fit(link, KEY, bursts, ["step_variance", "noise"])
    assert_exact(found, campaigns.link_posterior(bursts))
    assert "guided" in found.explain() and not found.approximate


@pytest.mark.slow
def test_a_burst_of_noise_alone_is_left_out_of_a_link_and_other_processes_change_nothing():
    bursts = link_bursts(9)
    bursts[4] = link_bursts(1, noise_variance=1e4)[0] / 100
    with pytest.warns(cz.FilterWarning, match="leaves out burst 4 of 9"):
        found, other = (
            cz.fit(link, KEY, bursts, ["step_variance", "noise"], num_processes=n) for n in (1, 2)
        )
    assert_exact(found, campaigns.link_posterior(np.delete(bursts, 4, axis=0)))
    assert other.log_evidence == pytest.approx(found.log_evidence, abs=1e-6)
    curves = cz.sweep(found.model(fixed=True), KEY, values=[3], max_bursts=4).dataset
    assert 0.06 < curves["ber"].item() < 0.2  # 0.079 with a known phase


@pytest.mark.slow
@pytest.mark.parametrize("in_the_state", [True, False])
def test_a_shared_frequency_is_found_among_its_sidelobes(in_the_state):
    def tone(received):
        cfo = numpyro.sample("cfo", dist.Uniform(-0.1, 0.1))

        def step(phase, inputs):
            phase = cz.models.wiener_phase(
                phase + 2 * np.pi * cfo * in_the_state, step_variance=3e-3
            )
            turn = phase + 2 * np.pi * cfo * inputs[0] * (not in_the_state)
            numpyro.sample("received", ComplexNormal(jnp.exp(1j * turn), 0.1), obs=inputs[1])
            return phase, None

        scan(step, cz.models.initial_phase(), (np.arange(40), received))

    random, times = np.random.default_rng(0), np.arange(40)
    phase = random.uniform(0, 7, (4, 1)) + random.normal(0, 3e-3**0.5, (4, 40)).cumsum(axis=1)
    bursts = np.exp(1j * (phase + 0.4 * times)) + random.normal(0, 0.05**0.5, (4, 40, 2)) @ [1, 1j]
    cfos = np.linspace(0.058, 0.069, 45)
    turned = (bursts * np.exp(-2j * np.pi * cfo * times) * campaigns.QPSK[0] for cfo in cfos)
    terms = np.array([campaigns.link_evidence(each, 3e-3, 0.1, spacing=1) for each in turned])
    mean = softmax(terms) @ cfos
    exact = {"cfo": (mean, (softmax(terms) @ (cfos - mean) ** 2) ** 0.5)}
    evidence = logsumexp(terms) + np.log((cfos[1] - cfos[0]) / 0.2)
    assert_exact(cz.fit(tone, KEY, bursts, "cfo"), (evidence, exact))


@pytest.mark.slow
def test_am_pm_that_trades_against_each_bursts_phase_keeps_its_spread():
    random = np.random.default_rng(0)
    powers = random.uniform(0.5, 1.5, 100)

    def model(received):
        twist = numpyro.sample("twist", dist.Normal(0, 0.2))

        def step(phase, inputs):
            phase = cz.models.wiener_phase(phase, step_variance=3e-3)
            signal = jnp.exp(1j * (phase + twist * inputs[0]))
            numpyro.sample("received", ComplexNormal(signal, 0.05), obs=inputs[1])
            return phase, None

        scan(step, cz.models.initial_phase(), (powers, received))

    phase = random.uniform(0, 7, (6, 1)) + random.normal(0, 3e-3**0.5, (6, 100)).cumsum(axis=1)
    bursts = np.exp(1j * (phase + 0.1 * powers)) + random.normal(0, 0.025**0.5, (6, 100, 2)) @ [
        1,
        1j,
    ]
    twists = np.linspace(-0.05, 0.25, 31)
    turned = (bursts * np.exp(-1j * twist * powers) for twist in twists)
    terms = [campaigns.link_evidence(each, 3e-3, 0.05, spacing=1) for each in turned]
    terms += stats.norm.logpdf(twists, 0, 0.2)
    mean = softmax(terms) @ twists
    exact = {"twist": (mean, (softmax(terms) @ (twists - mean) ** 2) ** 0.5)}
    assert_exact(cz.fit(model, KEY, bursts, "twist"), (logsumexp(terms) + np.log(0.01), exact))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::carrierzoo.FilterWarning")
def test_intervals_cover_over_a_hundred_campaigns():
    random, covered, warned = np.random.default_rng(0), [], 0
    for seed in range(100):
        truth = random.lognormal(np.log([3e-3, 0.15]), [0.7, 0.3])
        found = cz.fit(
            link, jax.random.key(seed), link_bursts(4, seed, *truth), ["step_variance", "noise"]
        )
        table, warned = found.summary(), warned + bool(found.problem)
        covered.append((table["5%"] < truth) & (truth < table["95%"]))
    print(np.sum(covered, axis=0), warned)
    low, high = stats.binom.interval(0.999, 100, 0.9)
    assert (
        np.all((low <= np.sum(covered, axis=0)) & (np.sum(covered, axis=0) <= high)) and warned <= 5
    )


def test_a_real_oscillators_step_is_the_exact_one(shared):
    def oscillator(y):
        step_sd = numpyro.sample("step_sd", dist.LogNormal(np.log(5e-5), 2))
        level(y, step_sd, numpyro.sample("noise_sd", dist.LogNormal(np.log(5e-4), 2)))

    y = (
        cz.recordings.read(shared / "recordings/devices/ocxo_frequency.txt", columns="0").received[
            :2000
        ]
        - 1e7
    )
    exact = campaigns.on_a_grid(
        lambda *sds: campaigns.level_evidence(y, *sds),
        step_sd=(np.geomspace(1e-6, 2e-4, 80), np.log(5e-5), 2),
        noise_sd=(np.geomspace(5.6e-4, 7.2e-4, 40), np.log(5e-4), 2),
    )
    assert_exact(found := cz.fit(oscillator, KEY, [y], SDS), exact)
    steps = np.log(found.sample(KEY, 4000)["step_sd"])
    np.testing.assert_allclose([steps.mean(), steps.std()], [-10.81, 0.34], atol=0.025)


@pytest.mark.slow
def test_a_real_amplifier_matches_least_squares_and_ridge_regression(shared):
    sent, received = (
        cz.recordings.read(shared / f"recordings/devices/amplifier_{end}.csv").received
        for end in ("input", "output")
    )

    def curve(sent, gain, saturation, smoothness):
        return (
            gain * sent / (1 + (abs(sent) / saturation) ** (2 * smoothness)) ** (0.5 / smoothness)
        )

    def rapp(received, sent):
        gain = numpyro.sample("gain", ComplexNormal(1, 1))
        shape = numpyro.sample("shape", dist.LogNormal(jnp.zeros(2), 1).to_event(1))
        noise = numpyro.sample("noise", dist.LogNormal(-6, 3))

        def step(_, now):
            return None, numpyro.sample(
                "z", ComplexNormal(curve(now[0], gain, *shape), noise), obs=now[1]
            )

        scan(step, None, (sent, received))

    def residuals(x):
        return (curve(sent, x[0] + 1j * x[1], *x[2:]) - received).view(float)

    least = optimize.least_squares(residuals, [1, 0, 1, 1.5])
    table = cz.fit(rapp, KEY, [received], ["gain", "shape", "noise"], sent=[sent]).summary()
    assert np.all((table["5%"][:4] < least.x) & (least.x < table["95%"][:4]))

    def log_likelihood(*shape):
        """With the gain and the noise integrated out, under priors that are flat beside it."""
        shaped = curve(sent, 1, *shape)
        rest = np.linalg.lstsq(shaped[:, None], received)[1][0]
        return (1 - len(sent)) * np.log(rest) - np.log(np.vdot(shaped, shaped).real)

    axes = {
        "shape[0]": (np.geomspace(0.72, 1.05, 60), 0, 1),
        "shape[1]": (np.geomspace(1.8, 4.8, 60), 0, 1),
    }
    for name, (mean, sd) in campaigns.on_a_grid(np.vectorize(log_likelihood), **axes)[1].items():
        assert abs(table["mean"][name] - mean) < 0.2 * sd
        assert table["sd"][name] == pytest.approx(sd, rel=0.12)

    delayed = (np.roll(sent, lag) for lag in range(-1, 4))
    design = np.transpose([x * abs(x) ** power for x in delayed for power in (0, 2, 4)])
    own = cz.fit(regression, KEY, [received], "taps", design=[design]).smoothed()["taps"]
    mean, sd = ridge(design, received)
    assert np.all(abs(own.mean - mean) < 0.2 * sd)
    np.testing.assert_allclose(own.sd, sd, rtol=0.12)
