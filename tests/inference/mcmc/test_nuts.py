"""The reference on posteriors that defeat plain NUTS."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import programs
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats
from scipy.special import softmax

from carrierzoo.comparisons import Comparison
from carrierzoo.inference import SMC, NUTSReference
from carrierzoo.models import ComplexNormal, constellation, data_symbol

KEY = jax.random.key(0)


def squared(received):
    root = numpyro.sample("root", dist.Normal(0.5, 1))

    def step(carry, sample):
        numpyro.sample("received", dist.Normal(root**2, 0.3), obs=sample)
        return carry, None

    scan(step, None, received)


@pytest.mark.slow
def test_two_modes_are_found_and_weighed():
    received = np.random.default_rng(0).normal(1, 0.3, 20)
    grid = np.linspace(-2, 2, 4000)
    exact = softmax(
        stats.norm.logpdf(grid, 0.5)
        + stats.norm.logpdf(received[:, None], grid**2, 0.3).sum(axis=0)
    )

    reference = NUTSReference(squared).run(KEY, received)

    assert reference.problem is None
    assert [np.sign(mode.draws["root"].mean()) for mode in reference.modes] == [1, -1]
    error = np.sqrt(reference.weight_covariance[0, 0])
    assert error < 0.04 and abs(reference.weights[0] - exact[grid > 0].sum()) < 4 * error


@pytest.mark.slow
def test_too_few_draws_fail_the_checks():
    report = Comparison(SMC(squared), reference=NUTSReference(squared, num_draws=20)).run(
        KEY, np.ones(20)
    )
    assert report.verdict == "inconclusive"
    assert "R-hat" in report.reason or "effective sample size" in report.reason


def blind(received):
    start = numpyro.sample("start", dist.Uniform(-np.pi, np.pi))
    slope = numpyro.sample("slope", dist.Uniform(-0.1, 0.1))

    def step(phase, sample):
        phase = numpyro.sample("phase", dist.Normal(phase + slope, 0.03))
        signal = data_symbol("qpsk") * jnp.exp(1j * phase)
        numpyro.sample("received", ComplexNormal(signal, 0.05), obs=sample)
        return phase, None

    scan(step, start, received)


@pytest.mark.slow
def test_a_symmetric_posterior_across_the_cut_at_pi_in_float32():
    random = np.random.default_rng(0)
    phase = np.pi + np.cumsum(random.normal(0.04, 0.03, 80))
    received = random.choice(constellation("qpsk").points, 80) * np.exp(1j * phase)
    received += random.normal(0, np.sqrt(0.025), (80, 2)) @ [1, 1j]
    with jax.enable_x64(False):
        report = Comparison(SMC(blind)).run(KEY, received)
    print(report)
    assert report.reference.variables["phase"].period == pytest.approx(np.pi / 2)
    assert report.verdict == "agrees"


@pytest.mark.slow
def test_an_unknown_process_noise():
    model, received = programs.unknown_step_sd, programs.autoregression_data(50)
    # With the states left in, a funnel makes the reference's own error too large for one verdict in ten.
    reference = NUTSReference(model, marginalize=True)
    report = Comparison(SMC(model, marginalize=False), reference=reference).run(KEY, received)
    print(report)
    assert report.verdict == "agrees"
    mean, sd = programs.static_grid(received, "step_sd", 0.1, 1.5)[1:3]
    # Four Monte Carlo errors of 400 effective draws, the fewest that a reference may have.
    assert abs(report.reference.smoothed()["step_sd"].mean - mean) < 4 * sd / 20
