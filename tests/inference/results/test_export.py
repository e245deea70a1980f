"""What ArviZ makes of an export, on whichever of its two versions is installed."""

import itertools
import pickle
import warnings
from functools import cache

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import numpyro
import numpyro.distributions as dist
import programs
import pytest
import xarray as xr
from numpyro.contrib.control_flow import scan
from scipy import stats
from scipy.special import logsumexp

import carrierzoo as cz
from carrierzoo import models as zoo
from carrierzoo.inference.results import Mode, Reference, solve

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)
    import arviz as az

matplotlib.use("agg")
KEY, IS_OLD = jax.random.key(0), az.__version__.startswith("0.")
RECEIVED = np.append(np.random.default_rng(0).normal(0.5, 1, 7), np.nan)
SEEN = RECEIVED[:-1]


def level(received=None):
    value = numpyro.sample("level", dist.Normal(0, 1))
    numpyro.deterministic("power", value**2)

    def step(_, sample):
        numpyro.sample("received", dist.Normal(value, 1), obs=sample)
        return None, None

    scan(step, None, received, length=8)


ENGINES = {
    "smc": lambda: cz.SMC(level, 2000, marginalize=False, num_moves=0),
    "mixture-kalman": lambda: cz.MixtureKalman(level),
    "guided": lambda: cz.GuidedSMC(level),
    "exact": lambda: cz.Grid(level),
    "grid": lambda: cz.GridReference(level),
    "nuts": lambda: cz.NUTSReference(level, num_draws=500),
    "pmmh": lambda: cz.PMMH(level),
}


@cache
def result_of(name):
    return solve(ENGINES[name](), KEY, RECEIVED)


def elpd(found):
    return found.elpd_loo if IS_OLD else found.elpd


@pytest.mark.parametrize("name", ENGINES)
def test_arviz_takes_every_engines_export(name, tmp_path):
    import matplotlib.pyplot as plt

    data = result_of(name).to_arviz()
    sd, chains = 8**-0.5, data["posterior"].sizes["chain"]
    row, size = az.summary(data, round_to=6).loc["level"], float(az.ess(data)["level"])
    assert size > 300 and abs(row["mean"] - SEEN.sum() / 8) < 4 * sd / size**0.5
    assert (float(az.rhat(data)["level"]) < 1.03) == (chains > 1)
    assert data.attrs["approximate"] == (name == "mixture-kalman") and "problem" not in data.attrs

    # Each term's error is about that of a mean times its slope, which is near 1.
    left_out = stats.norm.logpdf(SEEN, (SEEN.sum() - SEEN) / 7, (1 + 1 / 7) ** 0.5)
    assert elpd(az.loo(data)) == pytest.approx(left_out.sum(), abs=4 * 7**0.5 * sd / size**0.5)
    assert set(az.compare({"a": data, "b": data}).index) == {"a", "b"}
    replicates = data["posterior_predictive"]["received"].values[..., -1].ravel()
    assert replicates.var() == pytest.approx(1 + sd**2, rel=4 * (2 / len(replicates)) ** 0.5)

    az.plot_trace(data), az.plot_forest(data), az.plot_pair(data)
    az.plot_ppc(data, num_pp_samples=5) if IS_OLD else az.plot_ppc_dist(data, num_samples=5)
    if name == "nuts":
        az.plot_energy(data)
        assert not data["sample_stats"]["diverging"].any()
    plt.close("all")
    data.to_netcdf(str(tmp_path / "stored.nc"), engine="h5netcdf")
    with xr.open_dataset(tmp_path / "stored.nc", group="posterior", engine="h5netcdf") as stored:
        assert stored.attrs["algorithm"] == result_of(name).algorithm


@pytest.mark.parametrize("name", ENGINES)
def test_every_result_shows_its_values(name):
    result = result_of(name)
    table = result.summary()
    mean, sd, low, _, high, error = table.loc["level"]
    assert list(table.index) == ["level", "power"]
    assert np.isnan(error) == (name in ("exact", "mixture-kalman"))
    assert abs(mean - SEEN.sum() / 8) < 4 * np.nan_to_num(error) + 1e-4
    # A 5 % quantile of 300 draws has an error of 0.12 standard deviations.
    np.testing.assert_allclose([low, high], stats.norm.interval(0.9, mean, sd), atol=0.48 * sd)
    for text in (repr(result), result._repr_html_()):
        assert f"{mean:.3g}" in text and f"{sd:.3g}" in text and result.algorithm in text
    assert len(repr(result)) < 500


def test_the_prior_comes_on_request_and_a_stored_reference_says_what_it_lacks():
    data = result_of("exact").to_arviz(prior=True, num_chains=4)
    assert dict(data["posterior"].sizes) == {"chain": 4, "draw": 250}
    assert stats.kstest(data["prior"]["level"].values.ravel(), "norm").pvalue > 1e-3
    first = data["prior_predictive"]["received"].values[0, :, 0]
    assert stats.kstest(first / 2**0.5, "norm").pvalue > 1e-3
    stored = pickle.loads(pickle.dumps(result_of("grid")))
    assert "level" in stored.to_arviz()["posterior"] and "level" in repr(stored)
    with pytest.raises(ValueError, match="stored without its model"):
        stored.to_arviz(prior=True)


@pytest.mark.parametrize("error", [0.0, 0.03])
def test_modes_are_mixed_by_weight_and_arviz_sees_the_weights_error(error):
    random, variables = np.random.default_rng(0), result_of("grid").variables
    modes = [Mode({"level": random.normal(x, 0.05, (4, n))}) for n, x in ((1000, -1), (500, 1))]
    covariance = error**2 * np.array([[1, -1], [-1, 1]])
    both = Reference("two", variables, [], {}, modes, np.array([0.7, 0.3]), covariance, "a doubt")
    data = both.to_arviz()
    assert float(data["posterior"]["level"].mean()) == pytest.approx(-0.4, abs=0.01)
    np.testing.assert_array_equal(data["sample_stats"]["mode"], data["posterior"]["level"] > 0)
    claimed = float(az.mcse(data)["level"])
    assert 0.5 < claimed / np.hypot(2 * error, 0.92 / 4000**0.5) < 2
    assert data.attrs["problem"] == "a doubt"
    np.testing.assert_array_equal(both.to_arviz(1)["posterior"]["level"], modes[1].draws["level"])


@pytest.mark.parametrize("echo", [0.0, 0.7])
def test_symbols_are_summed_out_of_the_likelihood_of_a_step_given_all_others(echo):
    def link(received):
        gain = numpyro.sample("gain", dist.Normal(1, 0.3))

        def step(last, sample):
            symbol = zoo.data_symbol("bpsk")
            signal = gain * (symbol + echo * last if echo else symbol)
            numpyro.sample("received", zoo.ComplexNormal(signal, 0.5), obs=sample)
            return symbol if echo else last, None

        scan(step, 1 + 0j, received)

    samples = np.random.default_rng(1).normal(size=(5, 2)) @ [1, 1j]
    data = cz.SMC(link, 500, num_moves=0).run(KEY, samples).to_arviz(num_samples=6, num_chains=1)
    sent = np.array([(1, *each) for each in itertools.product((1, -1), repeat=5)])
    signals = data["posterior"]["gain"].values[0, :, None, None] * (
        sent[:, 1:] + echo * sent[:, :-1]
    )
    terms = -(np.abs(samples - signals) ** 2) / 0.5 - np.log(0.5 * np.pi)
    whole = terms.sum(axis=2, keepdims=True)
    exact = logsumexp(whole, axis=1) - logsumexp(whole - terms, axis=1)
    np.testing.assert_allclose(data["log_likelihood"]["received"][0], exact)
    observed, replicates = (data[x]["received"] for x in ("observed_data", "posterior_predictive"))
    assert replicates.dims == ("chain", "draw", *observed.dims) == ("chain", "draw", "time", "part")


@pytest.mark.slow
def test_pmmh_draws_the_states_for_loo_and_forecasts():
    def model(received):
        programs.autoregression(received - numpyro.sample("offset", dist.Normal(0, 1)))

    received = programs.autoregression_data(10)
    inverse = np.linalg.inv(programs.autoregression_covariance(10) + 1 + 0.49 * np.eye(10))
    left_out = stats.norm.logpdf(inverse @ received / np.diag(inverse), 0, np.diag(inverse) ** -0.5)
    found = cz.PMMH(model).run(KEY, received)
    # Ten terms, each with a spread near 0.7, from 200 states of the chains.
    assert elpd(az.loo(found.to_arviz())) == pytest.approx(left_out.sum(), abs=4 * 0.7 / 20**0.5)
    assert found.forecast(KEY, 2, 50)["state"].shape == (50, 2)


def bent(received):
    value = numpyro.sample("x", dist.StudentT(30, 0, 1))

    def step(_, sample):
        return None, numpyro.sample("received", dist.Normal(jnp.sinh(value), 1), obs=sample)

    scan(step, None, received)


def growth(received=None):
    def step(x, inputs):
        mean = x / 2 + 25 * x / (1 + x * x) + 8 * jnp.cos(1.2 * inputs[0])
        x = numpyro.sample("x", dist.Normal(mean, 10**0.5))
        numpyro.sample("received", dist.Normal(x * x / 20, 1.0), obs=inputs[1])
        return x, None

    scan(step, 0.1, (jnp.arange(30), received))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::carrierzoo.FilterWarning")
@pytest.mark.parametrize(
    "make",
    [
        lambda: cz.SMC(bent, 1000),
        lambda: cz.SMC(bent, 200),
        lambda: cz.SMC(bent, 30, num_moves=0),
        lambda: cz.SMC(growth, 2000),
        lambda: cz.SMC(growth, 30),
        lambda: cz.GuidedSMC(bent, 32),
    ],
    ids=["static", "few", "static starved", "state", "state starved", "guided"],
)
def test_arvizs_error_is_that_over_many_seeds(make):
    engine, means, claimed = make(), [], []
    received = np.random.default_rng(0).normal(0.5, 1, 30)
    received = cz.simulate(growth, KEY).received if engine.model is growth else received
    for key in jax.random.split(KEY, 60):
        draws = engine.run(key, received)._datasets(key, predictive=False)["posterior"]
        means.append(draws["x"].mean(("chain", "draw")))
        claimed.append(az.mcse(draws)["x"])
    ratios = np.std(means, axis=0, ddof=1) / np.sqrt(np.mean(np.square(claimed), axis=0))
    assert np.all((ratios > 0.5) & (ratios < 2))


def test_a_starved_filters_runs_disagree_and_its_problem_travels():
    with pytest.warns(cz.FilterWarning):
        found = cz.SMC(level, 4, marginalize=False, num_moves=0).run(KEY, RECEIVED + 2)
    data = found.to_arviz()
    assert dict(data["posterior"].sizes) == {"chain": 8, "draw": 125}
    assert float(az.ess(data)["level"]) < 32 and float(az.rhat(data)["level"]) > 1.1
    assert data.attrs["problem"] == found.problem and data["sample_stats"]["warned"].all()
    assert found.problem in repr(found) and "Problem" in found._repr_html_()
