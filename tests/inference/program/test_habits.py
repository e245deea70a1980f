"""What NumPyro's users write without thinking: any name, sites after the scan, forecasts."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import programs
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive
from numpyro.infer.inspect import get_model_relations
from scipy import stats

import carrierzoo as cz
from carrierzoo.inference.receivers import NAMES, find_system

pytestmark = pytest.mark.more

KEY = jax.random.key(0)
STEPS = 10
Y = programs.autoregression_data(STEPS)
COVARIANCE = programs.autoregression_covariance(STEPS)
EVIDENCE, MEAN, SD = programs.gaussian_posterior(COVARIANCE, Y, 0.49)


def states(length):
    def step(state, _):
        state = numpyro.sample("state", dist.Normal(0.8 * state, 0.5))
        return state, state

    return scan(step, 0.0, None, length=length)


def stacked(gain=1.0, y=None):
    last, every = states(STEPS if y is None else len(y))
    numpyro.deterministic("total", every.sum())
    numpyro.deterministic("doubled", 2 * every)
    with numpyro.plate("time", len(every)):
        numpyro.sample("obs", dist.Normal(gain * every, 0.7), obs=y)


ENGINES = {
    "smc": lambda model: cz.SMC(model, 2),
    "mixture": cz.MixtureKalman,
    "guided": cz.GuidedSMC,
    "grid": cz.Grid,
}


@pytest.mark.parametrize("name", ENGINES)
def test_observations_after_the_scan_give_the_kalman_filters_answer(name):
    gain, y = np.linspace(0.5, 2, STEPS), np.where(np.arange(STEPS) == 3, np.nan, Y)
    evidence, mean, sd = programs.gaussian_posterior(COVARIANCE, y, 0.49, np.diag(gain))
    engine = ENGINES[name](stacked)
    posterior = engine.run(*[KEY] * engine.is_random, gain, y)
    assert posterior.log_evidence == pytest.approx(evidence, abs=1e-3)
    draws = posterior.sample(KEY, 2000)
    assert np.abs((draws["state"].mean(axis=0) - mean) / sd).max() < 4.5 / 2000**0.5
    np.testing.assert_allclose(draws["total"], draws["state"].sum(axis=1), atol=1e-9)


@pytest.mark.slow
def test_nuts_takes_observations_after_the_scan():
    reference = cz.NUTSReference(stacked).run(KEY, y=Y)
    # So many draws from the chains add next to nothing to the chains' own error.
    total = reference.sample(KEY, 200_000)["total"]
    size = reference.modes[0].diagnostics["ESS"]
    assert abs(total.mean() - MEAN.sum()) < 4 * total.std() / size**0.5
    # The summary rests on 1,000 such draws, whose error counts too.
    row = reference.summary().loc["total"]
    assert abs(row["mean"] - MEAN.sum()) < 4 * row["sd"] * (1 / size + 1 / 1000) ** 0.5


@pytest.mark.parametrize("name", ["smc", "mixture"])
def test_an_observation_of_the_last_carry_counts_once(name):
    def model(y, end):
        last, every = states(STEPS)
        numpyro.sample("y", dist.Normal(every, 0.7).to_event(1), obs=y)
        numpyro.sample("end", dist.Normal(last, 0.7), obs=end)

    design = np.vstack([np.eye(STEPS), np.eye(STEPS)[-1]])
    evidence = programs.gaussian_posterior(COVARIANCE, np.append(Y, 2.0), 0.49, design)[0]
    engine = ENGINES[name](model)
    posterior = engine.run(*[KEY] * engine.is_random, Y, 2.0)
    assert posterior.log_evidence == pytest.approx(evidence, abs=1e-8)
    assert posterior.to_arviz(num_samples=8, num_chains=1).posterior_predictive["end"].ndim == 2
    with pytest.raises(cz.ProgramError, match="'end' observes the last step"):
        posterior.forecast(KEY, 2, 8)


@pytest.mark.parametrize(
    "mix", [jnp.cumsum, jnp.flip, jnp.sum, lambda x: jnp.roll(x, 1), lambda x: x - x.mean()]
)
def test_an_observation_that_mixes_steps_is_refused(mix):
    def model():
        numpyro.sample("y", dist.Normal(mix(states(STEPS)[1])), obs=Y)

    with pytest.raises(cz.ProgramError, match="'y' is observed after the scan, and mixes"):
        cz.SMC(model).run(KEY)


def test_a_stream_refuses_a_site_after_the_scan():
    with pytest.raises(cz.ProgramError, match="'obs' comes after the scan"):
        cz.SMC(stacked).stream(KEY).feed(y=Y)


def test_data_of_any_name_are_simulated_and_estimated():
    burst = cz.simulate(stacked, KEY)
    _, mean, sd = programs.gaussian_posterior(COVARIANCE, burst.received, 0.49)
    assert np.std(burst.received - burst.truth["state"]) > 0.1 and "obs" not in burst.truth
    for method in ("best", cz.MixtureKalman(stacked)):
        result = cz.estimate(stacked, KEY, burst.received, method=method)
        np.testing.assert_allclose(result["state"], mean, atol=1e-3)
        assert np.abs((result["doubled"] / 2 - mean) / sd).max() < 4.5 / 1000**0.5
    assert list(result.summary().index) == ["total"]
    assert result.to_arviz().observed_data["obs"].dims == ("time",)
    bound = cz.CramerRao(stacked, num_bursts=8).bayesian(KEY)["state"].mse
    np.testing.assert_allclose(bound, sd**2, rtol=1e-6)


@pytest.mark.slow
def test_a_link_with_its_samples_after_the_scan_is_swept():
    def link(z=None, noise_variance=0.5):
        sent = scan(lambda *_: (None, cz.models.data_symbol("bpsk")), None, None, length=200)[1]
        turn = jnp.exp(0.1j * jnp.arange(len(sent)))
        numpyro.sample("z", cz.models.ComplexNormal(sent * turn, noise_variance), obs=z)

    found = cz.sweep(link, KEY, values=[0], max_bursts=16, target_errors=10**6).dataset
    rate = stats.norm.sf(2**0.5)
    assert found["ber"].item() == pytest.approx(rate, abs=4 * (rate / 3200) ** 0.5)


def test_a_wrong_guess_at_the_data_is_named():
    def model(offset=None, y=None):
        stacked(1.0, y)

    def required(y, offset=None):
        stacked(1.0, y)

    with pytest.raises(ValueError, match="No site observes.*argument 'offset'"):
        cz.estimate(model, KEY, Y)
    with pytest.raises(ValueError, match="'offset' is not the obs of one site"):
        cz.simulate(model, KEY)
    with pytest.raises(ValueError, match="needs the setting y.*argument 'offset'"):
        cz.estimate(required, KEY, Y)


@pytest.mark.parametrize("call", [cz.simulate, lambda model, key: cz.SMC(model).run(key)])
def test_a_plate_around_the_scan_gets_the_way_out(call):
    def model(received=None):
        with numpyro.plate("bursts", 3):
            states(STEPS)

    with pytest.raises(cz.ProgramError, match="inside a plate.*into the step.*batch"):
        call(model, KEY)


def assert_moments(draws, mean, variance):
    assert np.abs((draws.mean(axis=0) - mean) / np.sqrt(variance / len(draws))).max() < 4
    assert np.abs(draws.var(axis=0) / variance - 1).max() < 4 * (2 / len(draws)) ** 0.5


@pytest.mark.parametrize(
    ("model", "data", "site"),
    [(programs.autoregression, "received", "received"), (stacked, "y", "obs")],
)
def test_a_forecast_has_the_gaussian_moments(model, data, site):
    longer = np.append(Y, [np.nan] * 3)
    _, mean, sd = programs.gaussian_posterior(programs.autoregression_covariance(13), longer, 0.49)
    ahead = cz.MixtureKalman(model).run(**{data: Y}).forecast(KEY, 3, 4000)
    assert_moments(ahead["state"], mean[STEPS:], sd[STEPS:] ** 2)
    assert_moments(ahead[site], mean[STEPS:], sd[STEPS:] ** 2 + 0.49)


def test_a_forecast_feeds_its_own_samples_back():
    def model(received):
        level = numpyro.sample("level", dist.Normal(0, 1))

        def step(before, sample):
            return numpyro.sample("y", dist.Normal(level + 0.9 * before, 1), obs=sample), None

        scan(step, 0.0, received)

    level, variance = (Y.sum() - 0.9 * Y[:-1].sum()) / (STEPS + 1), 1 / (STEPS + 1)
    ahead = cz.estimate(model, KEY, Y, method="mixture-kalman").forecast(KEY, 2, 4000)
    gains = np.array([1, 1.9])
    assert list(ahead) == ["y"]
    assert_moments(
        ahead["y"], gains * level + [0.9 * Y[-1], 0.81 * Y[-1]], gains**2 * variance + [1, 1.81]
    )


def test_a_forecast_asks_for_the_settings_that_it_cannot_extend():
    posterior = cz.MixtureKalman(stacked).run(gain=np.ones(STEPS), y=Y)
    with pytest.raises(cz.ProgramError, match="for all 12 steps"):
        posterior.forecast(KEY, 2)
    ahead = posterior.forecast(KEY, 2, gain=np.append(np.ones(STEPS), [0, 0]))
    assert_moments(ahead["obs"], 0, 0.49)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (lambda y: jnp.linspace(0, 1, len(y)), "past changes with its length"),
        (lambda y: jnp.append(0, y[:-1]), "is NaN"),
        (lambda y: jnp.asarray(Y)[jnp.arange(len(y))], "beyond its end"),
    ],
)
def test_a_forecast_refuses_what_it_would_get_wrong(inputs, message):
    def model(y):
        slope = numpyro.sample("slope", dist.Normal(0, 1))

        def step(_, now):
            return None, numpyro.sample("y", dist.Normal(slope * now[0]), obs=now[1])

        scan(step, None, (inputs(y), y))

    with pytest.raises(cz.ProgramError, match=message):
        cz.SMC(model, 2).run(KEY, Y).forecast(KEY, 2, 8)


def test_a_vector_observation_after_the_scan_is_exact():
    def model(y):
        both = states(STEPS)[1][:, None] * jnp.array([1.0, 0.0])
        numpyro.sample("y", dist.MultivariateNormal(both, 0.49 * jnp.eye(2)), obs=y)

    found = cz.SMC(model, 2).run(KEY, np.transpose([Y, Y])).log_evidence
    assert found == pytest.approx(EVIDENCE + stats.norm.logpdf(Y, 0, 0.7).sum())


@pytest.mark.parametrize("name", NAMES)
def test_numpyros_tools_take_every_model_of_the_zoo(name):
    system = find_system(name)
    settings = dict(system.small_settings)
    parents = get_model_relations(system.model, model_kwargs=settings)["sample_sample"]
    assert parents["received"]
    draws = jax.eval_shape(lambda: Predictive(system.model, num_samples=2)(KEY, **settings))
    assert len(draws["received"]) == 2 and set(parents["received"]) <= set(draws)
