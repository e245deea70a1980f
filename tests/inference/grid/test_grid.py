"""The grid against answers that are worked out without it."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import programs
import pytest
from numpy.testing import assert_allclose
from numpyro.contrib.control_flow import scan
from scipy import stats
from scipy.special import logsumexp, softmax

from carrierzoo.comparisons import Comparison
from carrierzoo.inference import (
    SMC,
    FilterError,
    FilterWarning,
    Grid,
    GridReference,
    NUTSReference,
    ProgramError,
    collected_problems,
)
from carrierzoo.inference.receivers import estimate, simulate
from carrierzoo.inference.receivers.choice import shared_grid
from carrierzoo.models import ComplexNormal, blind_cfo, data_symbol
from carrierzoo.models.systems.phase_noise import phase_noise

KEY = jax.random.key(0)


def started_walk(received, step_sds):
    def step(state, inputs):
        state = numpyro.sample("state", dist.Normal(state, inputs[0]))
        numpyro.sample("received", dist.Normal(state, 0.7), obs=inputs[1])
        return state, None

    scan(step, numpyro.sample("start", dist.Normal(0, 1)), (step_sds, received))


@pytest.mark.slow
def test_a_gaussian_walk_with_a_start_changing_steps_and_a_gap_matches_linear_algebra():
    step_sds = np.repeat([0.5, 0.9, 0.6], 4)
    received = programs.autoregression_data(12)
    received[5] = np.nan
    variances = 1 + np.cumsum(step_sds**2)
    covariance = np.minimum.outer(variances, variances)
    evidence, mean, sd = programs.gaussian_posterior(covariance, received, 0.49)

    posterior = Grid(started_walk).run(received, step_sds)

    assert_allclose(posterior.log_evidence, evidence, atol=1e-7)
    assert_allclose(posterior.smoothed()["state"][:2], [mean, sd], atol=1e-7)
    filtered = programs.gaussian_filtered(covariance, received, 0.49)
    assert_allclose(posterior.filtered["state"][:2], filtered, atol=1e-7)
    # Whitened by the exact joint law, the draws are standard normal: paths, not only marginals.
    with_start = np.minimum.outer(*[np.append(1, variances)] * 2)
    seen = np.append(False, ~np.isnan(received))
    joint = np.linalg.inv(np.linalg.inv(with_start) + np.diag(seen / 0.49))
    draws = posterior.sample(KEY, 2000)
    errors = np.column_stack([draws["start"], draws["state"]])
    errors -= joint @ np.append(0, np.nan_to_num(received)) / 0.49
    white = errors @ np.linalg.cholesky(np.linalg.inv(joint))
    programs.assert_unbiased(white, 0)
    programs.assert_unbiased(white[:, :, None] * white[:, None], np.eye(13), slack=0.05)


@pytest.fixture(scope="module")
def wiener_grid():
    return Grid(programs.wiener_phase)


def test_a_phase_that_crosses_the_cut_matches_a_plain_recursion(wiener_grid):
    received = programs.wiener_data(30)
    evidence, filtered, smoothed = programs.wiener_exact(received)
    posterior = wiener_grid.run(received, 0.2)
    assert_allclose(posterior.log_evidence, evidence, atol=1e-8)
    for found, exact in ((posterior.filtered, filtered), (posterior.smoothed(), smoothed)):
        phase = found["phase"]
        assert_allclose(np.exp(1j * phase.mean - phase.sd**2 / 2), exact, atol=1e-8)


def test_a_wrong_noise_variance_is_reported(wiener_grid):
    with pytest.warns(FilterWarning, match="does not fit"):
        wiener_grid.run(programs.wiener_data(30, noise_variance=3.0), 0.2)


def test_an_undefined_density_is_refused(wiener_grid):
    with pytest.raises(FilterError, match="undefined"):
        wiener_grid.run(programs.wiener_data(30), -0.2)


def unknown_level(received):
    level = numpyro.sample("level", dist.LogNormal(0, 0.5))

    def step(carry, sample):
        numpyro.sample("received", dist.Normal(jnp.log(level), 1), obs=sample)
        return carry, None

    scan(step, None, received)


def test_a_positive_static_site_is_found_even_far_outside_its_prior():
    grid = Grid(unknown_level)
    for centre in (0.5, 9.0):
        received = centre + np.random.default_rng(0).normal(size=40)
        evidence, mean, sd = programs.gaussian_posterior(
            np.array([[0.25]]), received, 1.0, np.ones((40, 1))
        )
        exact = stats.lognorm(sd[0], scale=np.exp(mean[0]))
        posterior = grid.run(received)
        assert_allclose(posterior.log_evidence, evidence, atol=1e-8)
        assert_allclose(posterior.smoothed()["level"][:2], [exact.mean(), exact.std()], rtol=1e-7)


@pytest.mark.parametrize("noise_variance", [pytest.param(2.0, marks=pytest.mark.slow), 0.3, 0.02])
@pytest.mark.slow
def test_pruning_loses_nothing_of_an_offset_that_a_dense_grid_finds(noise_variance):
    random, times = np.random.default_rng(1), np.arange(-1, 100)
    offsets = 0.96 * (np.arange(50_000) + 0.5) / 50_000 - 0.48
    symbols = np.append(1, random.choice([-1, 1], 100))
    noise = random.normal(size=(101, 2)) @ [1, 1j] * np.sqrt(noise_variance / 2)
    received = symbols * np.exp(2j * np.pi * 0.31 * times) + noise
    pull = 2 * np.real(received * np.exp(-2j * np.pi * offsets[:, None] * times)) / noise_variance
    terms = np.where(times < 0, pull, np.logaddexp(pull, -pull) - np.log(2))
    terms -= (np.abs(received) ** 2 + 1) / noise_variance + np.log(np.pi * noise_variance)
    weights = softmax(terms.cumsum(axis=1), axis=0)
    evidence = logsumexp(terms.sum(axis=1)) - np.log(len(offsets))
    plus = (1 + np.tanh(pull[:, 1:])) / 2

    settings = {"received": received, "noise_variance": noise_variance}
    for fast, tolerance in ((True, 2e-3), (False, 1e-6)):
        posterior = shared_grid(blind_cfo, fast).run(**settings)
        assert_allclose(posterior.log_evidence, evidence, atol=tolerance)
        smoothed = posterior.smoothed()["symbol"].probabilities
        assert_allclose(smoothed[1:, 0], weights[:, -1] @ plus, atol=tolerance)
    if noise_variance == 0.3:
        causal = posterior.filtered["symbol"].probabilities
        assert_allclose(causal[1:, 0], np.sum(weights[:, 1:] * plus, axis=0), atol=1e-4)


def with_step(body, start=0.0):
    def model(received):
        def step(carry, sample):
            carry, mean = body(carry)
            numpyro.sample("received", dist.Normal(mean, 1), obs=sample)
            return carry, None

        scan(step, start, received)

    return model


def by_increments(level):
    level = level + numpyro.sample("increment", dist.Normal(0, 1))
    return level, level


def by_differences(previous):
    state = numpyro.sample("state", dist.Normal(previous, 1))
    return state, state - previous


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (programs.unknown_coefficient, "depend on both"),
        (programs.hidden_markov, "one real scalar"),
        (with_step(by_increments), "remembers more"),
        (with_step(by_differences), "previous value"),
    ],
)
def test_a_program_that_no_grid_can_hold_is_refused(model, message):
    with pytest.raises(ProgramError, match=message):
        Grid(model).run(np.zeros(3))


@pytest.mark.slow
def test_a_jump_that_the_model_rules_out_is_reported():
    received = np.exp(3j * (np.arange(20) >= 10))
    with pytest.warns(FilterWarning) as caught:
        Grid(phase_noise, fast=True).run(
            received, noise_variance=1e-3, phase_step_variance=1e-4, pilots=np.ones(20)
        )
    assert any("all but impossible" in str(each.message) for each in caught)


@pytest.mark.slow
def test_a_narrow_step_on_thousands_of_points_matches_the_linearised_answer():
    random, times = np.random.default_rng(0), np.arange(50)
    angles = 1 + np.cumsum(random.normal(0, 3e-3, 50)) + random.normal(0, 1e-2, 50)
    received = np.exp(1j * angles) * (1 + random.normal(0, 1e-2, 50))
    covariance = 100 + 9e-6 * np.minimum.outer(times, times)
    _, mean, sd = programs.gaussian_posterior(covariance, angles, 1e-4)
    posterior = Grid(phase_noise, fast=True).run(
        received, noise_variance=2e-4, phase_step_variance=9e-6, pilots=np.ones(50)
    )
    # The amplitudes vary by 1 %, and so do the weights that the linear answer takes as equal.
    assert_allclose(posterior.smoothed()["phase"].mean, mean, atol=0.03 * sd.min())
    assert_allclose(posterior.smoothed()["phase"].sd, sd, rtol=0.01)


def blind_walk(received):
    def step(phase, sample):
        phase = numpyro.sample("phase", dist.Normal(phase, 0.1))
        signal = data_symbol("qpsk") * jnp.exp(1j * phase)
        numpyro.sample("received", ComplexNormal(signal, 0.1), obs=sample)
        return phase, None

    scan(step, numpyro.sample("start", dist.Uniform(-np.pi, np.pi)), received)


@pytest.mark.slow
def test_the_reference_knows_a_blind_posterior_only_up_to_its_symmetry():
    reference = GridReference(blind_walk).run(KEY, programs.wiener_data(10, 0.1))
    assert reference.problem is None
    assert_allclose(reference.variables["phase"].period, np.pi / 2)
    quarter = np.floor(reference.mixed("phase")[:, 0] / (np.pi / 2)) % 4
    programs.assert_unbiased(quarter[:, None] == np.arange(4), np.full(4, 0.25))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "model", "settings"),
    [("blind-cfo", blind_cfo, {}), ("phase-noise", phase_noise, {"num_symbols": 60})],
)
def test_nuts_the_grid_and_the_particle_filter_agree(name, model, settings):
    received = simulate(name, KEY, **settings).received
    smc, exact = SMC(model, 1000), Grid(model).run(received=received)
    report = Comparison(smc, reference=GridReference(model)).run(KEY, received=received)
    assert report.verdict == "agrees", report.reason

    nuts = NUTSReference(model).run(KEY, received=received)
    assert nuts.problem is None
    for site in nuts.compared:
        mean, sd, _ = exact.smoothed()[site]
        period = nuts.variables[site].period
        errors = ((nuts.mixed(site) - mean + period / 2) % period - period / 2)[..., sd > 0]
        batches = (errors / sd[sd > 0]).reshape(20, -1, *errors.shape[1:])
        programs.assert_unbiased(batches.mean(axis=1), np.zeros(errors.shape[1:]))
        programs.assert_unbiased((batches**2).mean(axis=1), np.ones(errors.shape[1:]))


def test_the_start_of_a_state_has_its_exact_moments():
    found = (
        shared_grid(started_walk, False).run(np.array([0.9]), np.array([0.5])).smoothed()["start"]
    )
    assert_allclose(found[:2], [0.9 / 1.74, (0.74 / 1.74) ** 0.5], rtol=1e-4)


def bounded_level(received):
    level = numpyro.sample("level", dist.Uniform(-3, 3))
    law = dist.Uniform(level - 1, level + 1)
    scan(lambda _, y: (None, numpyro.sample("received", law, obs=y)), None, received)


@pytest.mark.parametrize("fast", [False, True])
def test_a_level_in_bounded_noise_is_flat_between_its_edges(fast):
    """With 2,000 samples, none of the first grid's points lies between them."""
    for count in (100, 2000):
        received = np.random.default_rng(count).uniform(-0.6, 1.4, count)
        low, width = received.max() - 1, 2 - np.ptp(received)
        posterior = shared_grid(bounded_level, fast).run(received)
        found = posterior.smoothed()["level"]
        assert_allclose(found[:2], [low + width / 2, width / 12**0.5], atol=0.002 * width)
        assert_allclose(posterior.log_evidence, np.log(width / 6) - count * np.log(2), atol=0.005)
    with pytest.raises(FilterError, match="zero on the whole grid"):
        shared_grid(bounded_level, fast).run(np.resize([-1.1, 1.1], 100))


@pytest.mark.slow
def test_a_state_in_bounded_noise_is_right_or_warns():
    def walk(received):
        def step(state, sample):
            state = numpyro.sample("state", dist.Normal(0.5 * state, 1))
            numpyro.sample("received", dist.Uniform(state - 0.3, state + 0.3), obs=sample)
            return state, None

        scan(step, 0.0, received)

    received, nodes = np.array([0.4, -0.7, 1.1]), np.linspace(-0.3, 0.3, 401)[1::2]
    message, before, exact = np.ones(1), np.zeros(1), 0
    for sample in received:
        message = message @ stats.norm.pdf(sample + nodes, 0.5 * before[:, None]) / len(nodes)
        before, exact = sample + nodes, np.log(message.sum())
    for fast in (False, True):
        with collected_problems() as problems:
            found = Grid(walk, fast=fast).run(received).log_evidence
        assert problems or abs(found - exact) < 0.03


@pytest.mark.parametrize(
    ("step_variance", "choice"),
    [(3e-3, "exact"), pytest.param(1e-6, "mixture-kalman", marks=pytest.mark.slow)],
)
def test_best_takes_the_grid_on_a_long_burst_if_that_is_quick(step_variance, choice):
    def link(received=None, step_variance=1.0):
        return phase_noise(received, phase_step_variance=step_variance, num_symbols=6000)

    received = simulate(link, KEY, step_variance=step_variance).received
    note = estimate(link, KEY, received, step_variance=step_variance).explain()
    assert note.startswith(choice) and ("a grid would be slow" in note) == (choice != "exact")
