import jax
import numpy as np
import pytest
from lab_systems import drifting_level, wandering_carrier
from programs import autoregression_covariance, autoregression_data, hidden_markov, keys
from scipy import stats

from carrierzoo.comparisons.checks.fit import _conclude, _tests, check_fit
from carrierzoo.inference import SMC

pytestmark = [
    pytest.mark.more,
    pytest.mark.filterwarnings("ignore::carrierzoo.inference.FilterWarning"),
]
KEY = jax.random.key(0)
KALMAN, CARRIER = SMC(drifting_level, 1), SMC(wandering_carrier, 200)


def carrier(seed, noise=0.05, cfo=0.0, gain=1.0, spur=0.0):
    random, time = np.random.default_rng(seed), np.arange(300)
    phase = np.cumsum(random.normal(2 * np.pi * cfo, 0.05, 300)) + spur * np.sin(time)
    sent = np.exp(1j * np.pi * (random.integers(4, size=300) / 2 + 1 / 4))
    return (
        gain * sent * np.exp(1j * phase)
        + random.normal(size=(300, 2)) @ [1, 1j] * (noise / 2) ** 0.5
    )


def test_residuals_are_the_standardised_innovations():
    received = autoregression_data(100)
    factor = np.linalg.cholesky(autoregression_covariance(100) + 0.49 * np.eye(100))
    exact = stats.norm.cdf(np.linalg.solve(factor, received))
    found = stats.norm.cdf(check_fit(KALMAN, KEY, received).residuals["value"])
    assert (np.abs(found - exact) < 4 * np.sqrt(exact * (1 - exact) / 199) + 2 / 200).all()


def test_missing_samples_are_left_out():
    received = autoregression_data(100)
    received[10:] = np.nan
    result = check_fit(KALMAN, KEY, received)
    assert np.array_equal(np.isnan(result.residuals["value"]), np.isnan(received))
    assert result.verdict == "inconclusive" and "<img" in result._repr_html_()
    assert "too few" in repr(check_fit(KALMAN, KEY, received * np.nan))


def test_false_alarms_keep_to_their_rate():
    scores = np.random.default_rng(0).normal(size=(1000, 100))
    alarms = sum(_conclude({"value": _tests(each)}, 100)[0] == "misfit" for each in scores)
    assert alarms <= stats.binom.isf(0.001, 1000, 0.005)


@pytest.mark.parametrize(
    ("truth", "verdict", "words"),
    [
        ({}, "fits", "300 steps"),
        ({"noise": 0.1}, "misfit", "spread|more noise"),
        ({"noise": 0.02}, "misfit", "spread|less noise"),
        ({"gain": 1.1}, "misfit", "higher gain"),
        ({"cfo": 0.004}, "misfit", "runs ahead"),
        ({"spur": 0.25}, "misfit", "phase residuals"),
    ],
)
def test_a_misfit_is_reported_with_its_cause(truth, verdict, words):
    result = check_fit(CARRIER, KEY, carrier(0, **truth))
    assert result.verdict == verdict and any(each in result.reason for each in words.split("|"))


@pytest.mark.slow
def test_under_the_model_the_p_values_are_uniform():
    fits = [check_fit(CARRIER, key, carrier(seed)) for seed, key in enumerate(keys(60))]
    assert sum(fit.verdict == "misfit" for fit in fits) <= stats.binom.isf(0.001, 60, 0.005)
    for name in fits[0].tests:
        for test in ("mean", "spread"):
            chances = [fit.tests[name][test][1] for fit in fits]
            assert stats.kstest(chances, "uniform").pvalue > 0.001 / 10


@pytest.mark.slow
def test_a_discrete_state_that_is_wrong():
    assert check_fit(hidden_markov, KEY, np.tile([-1.0, 1.5], 100)).verdict == "misfit"
