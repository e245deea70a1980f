"""The filter and the smoother against closed forms, to within their Monte Carlo error."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import programs
import pytest
from numpyro.contrib.control_flow import scan
from programs import assert_unbiased, keys

from carrierzoo.inference import SMC
from carrierzoo.inference.results import sample_last
from carrierzoo.models import ComplexNormal

THRESHOLDS = [0, 0.5, 1]
# Without resampling a filter is plain importance sampling, which only lasts a few steps.
STEPS = 8
pytestmark = pytest.mark.filterwarnings("error::carrierzoo.inference.FilterWarning")


def replicate(smc, received, count=24):
    return [smc.run(key, received) for key in keys(count)]


def draws_of(runs, count=500):
    return [run.sample(key, count) for run, key in zip(runs, keys(len(runs), seed=1), strict=True)]


def assert_evidence(runs, exact):
    assert_unbiased([np.exp(run.log_evidence - exact) for run in runs], 1)
    assert np.std([run.log_evidence for run in runs]) < 0.2, "too noisy to show anything"


@pytest.mark.parametrize("threshold", THRESHOLDS)
def test_linear_gaussian(threshold):
    received = programs.autoregression_data(STEPS)
    received[3] = np.nan
    covariance = programs.autoregression_covariance(STEPS)
    evidence, mean, sd = programs.gaussian_posterior(covariance, received, 0.49)
    filtered_mean, filtered_sd = programs.gaussian_filtered(covariance, received, 0.49)

    runs = replicate(
        SMC(programs.autoregression, 4000, marginalize=False, ess_threshold=threshold), received
    )

    assert runs[0].plan == {"state": "sampled"}
    assert_evidence(runs, evidence)
    assert_unbiased([run.filtered["state"].mean for run in runs], filtered_mean)
    assert_unbiased([run.filtered["state"].sd for run in runs], filtered_sd)
    paths = [draws["state"] for draws in draws_of(runs)]
    assert_unbiased([path.mean(axis=0) for path in paths], mean)
    assert_unbiased([((path - mean) ** 2).mean(axis=0) for path in paths], sd**2)


@pytest.mark.parametrize(
    "threshold", [0.5, *(pytest.param(x, marks=pytest.mark.slow) for x in (0, 1))]
)
def test_hidden_markov(threshold):
    received = programs.autoregression_data(STEPS, seed=1)
    evidence, filtered, smoothed = programs.hidden_markov_exact(received)

    runs = replicate(
        SMC(programs.hidden_markov, 4000, marginalize=False, ess_threshold=threshold), received
    )

    assert_evidence(runs, evidence)
    assert_unbiased([run.filtered["state"].probabilities for run in runs], filtered)
    means = [draws["state"].mean(axis=0) for draws in draws_of(runs)]
    assert_unbiased(means, smoothed @ np.arange(3))


@pytest.mark.parametrize(
    ("threshold", "marginalize", "name", "steps"),
    [
        (0.5, False, "coefficient", STEPS),
        pytest.param(0, False, "coefficient", STEPS, marks=pytest.mark.slow),
        pytest.param(1, False, "coefficient", STEPS, marks=pytest.mark.slow),
        pytest.param(0.5, False, "step_sd", 50, marks=pytest.mark.slow),
        pytest.param(0.5, True, "coefficient", 50, marks=pytest.mark.slow),
    ],
)
def test_static_parameter(threshold, marginalize, name, steps):
    received = programs.autoregression_data(steps, seed=2)
    bounds = (-1, 1) if name == "coefficient" else (0.1, 1.5)
    evidence, mean, sd, state_mean, state_sd = programs.static_grid(received, name, *bounds)
    model = getattr(programs, f"unknown_{name}")

    runs = replicate(
        SMC(model, 4000, marginalize=marginalize, ess_threshold=threshold), received, 16
    )

    assert runs[0].plan == {name: "static", "state": "kalman" if marginalize else "sampled"}
    assert_evidence(runs, evidence)
    assert_unbiased([run.filtered[name].mean[-1] for run in runs], mean)
    assert_unbiased([run.filtered[name].sd[-1] for run in runs], sd)
    draws = draws_of(runs)
    assert_unbiased([each[name].mean() for each in draws], mean)
    assert_unbiased([each["state"].mean(axis=0) for each in draws], state_mean)
    assert_unbiased(
        [((each["state"] - state_mean) ** 2).mean(axis=0) for each in draws], state_sd**2
    )


@pytest.mark.parametrize(
    "proposal", [None, pytest.param({"phase": "linearized"}, marks=pytest.mark.slow)]
)
def test_phase_has_circular_moments(proposal):
    received = programs.wiener_data(30)
    evidence, filtered, smoothed = programs.wiener_exact(received)

    runs = replicate(SMC(programs.wiener_phase, 4000, proposal=proposal), received)

    assert_evidence(runs, evidence)
    assert_unbiased(
        [np.angle(np.exp(1j * run.filtered["phase"].mean) / filtered) for run in runs], np.zeros(30)
    )
    assert_unbiased(
        [run.filtered["phase"].sd for run in runs], np.sqrt(-2 * np.log(np.abs(filtered)))
    )
    assert_unbiased(
        [np.exp(1j * draws["phase"]).mean(axis=0) for draws in draws_of(runs)], smoothed
    )


def test_the_last_draws_have_the_last_filtered_moments():
    def model(received):
        def step(gain, sample):
            gain = numpyro.sample("gain", ComplexNormal(0.9 * gain, 0.2))
            level = numpyro.sample("level", dist.Uniform(0.5, 2))
            return gain, numpyro.sample("received", ComplexNormal(level * gain, 0.3), obs=sample)

        scan(step, 0j, received)

    posterior = SMC(model, 500).run(keys(1)[0], np.array([1 + 1j, 2, 1.5 - 1j]))
    draws = sample_last(posterior, keys(2)[1], 40_000)
    assert posterior.plan == {"gain": "kalman", "level": "sampled"}
    for name, (mean, sd, _) in posterior.filtered.items():
        assert abs(draws[name].mean() - mean[-1]) < 4 * sd[-1] / 200
        assert draws[name].std() == pytest.approx(sd[-1], rel=4 / 200)
