"""Automatic Rao-Blackwellisation, against dense Gaussian algebra."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import programs
import pytest
from numpyro.contrib.control_flow import scan
from programs import assert_unbiased, gaussian_posterior, keys
from scipy.special import logsumexp, softmax

from carrierzoo.inference import SMC, FilterWarning, NUTSReference
from carrierzoo.inference.numerics import kalman
from carrierzoo.inference.numerics.linearising import Affine
from carrierzoo.inference.numerics.matrices import square_root
from carrierzoo.models import ComplexNormal

pytestmark = pytest.mark.more

KEY = jax.random.key(0)


def compiled(model, *args, **options):
    return SMC(model, 4, **options)._cache.find(args, {})[0]


@pytest.mark.parametrize("noise_sd", [0.7, 1e-3])
def test_singular_process_noise_with_a_static_site_is_exact(noise_sd):
    def model(received):
        speed = numpyro.sample("speed", dist.Normal(0, 2.0))

        def step(carry, sample):
            speed = carry[1] + numpyro.sample("push", dist.Normal(0, 0.1))
            position = numpyro.deterministic("position", carry[0] + speed)
            numpyro.sample("received", dist.Normal(position, noise_sd), obs=sample)
            return (position, speed), None

        scan(step, (0.0, speed), received)

    design = np.column_stack([2.0 * np.arange(1, 21), 0.1 * np.tri(20) @ np.tri(20)])
    random = np.random.default_rng(0)
    received = design @ random.normal(size=21) + random.normal(0, noise_sd, 20)
    received[7] = np.nan
    evidence, noise_mean, noise_sds = gaussian_posterior(np.eye(21), received, noise_sd**2, design)

    posterior = SMC(model, 4).run(KEY, received)
    assert posterior.plan == {"speed": "kalman", "push": "kalman"}
    assert posterior.log_evidence == pytest.approx(evidence, abs=1e-6)
    assert posterior.filtered["speed"].mean[-1] == pytest.approx(2 * noise_mean[0])
    assert posterior.filtered["speed"].sd[-1] == pytest.approx(2 * noise_sds[0], rel=1e-5)
    pushes = posterior.sample(KEY, 2000)["push"] / 0.1
    assert_unbiased(pushes, noise_mean[1:])
    assert_unbiased((pushes - noise_mean[1:]) ** 2, noise_sds[1:] ** 2)


def test_a_complex_program_is_exact():
    def model(received, turns):
        def step(gain, inputs):
            gain = numpyro.sample("gain", ComplexNormal(0.8 * gain, 0.5))
            numpyro.sample("received", ComplexNormal(gain * inputs[1], 0.98), obs=inputs[0])
            return gain, None

        scan(step, 0j, (received, turns))

    parts = [programs.autoregression_data(12, seed) for seed in (1, 2)]
    exact = [
        gaussian_posterior(programs.autoregression_covariance(12), each, 0.49) for each in parts
    ]
    turns = np.exp(1j * np.arange(12))
    posterior = SMC(model, 4).run(KEY, (parts[0] + 1j * parts[1]) * turns, turns)
    mean = exact[0][1] + 1j * exact[1][1]
    assert posterior.log_evidence == pytest.approx(exact[0][0] + exact[1][0], abs=1e-6)
    assert posterior.filtered["gain"].mean[-1] == pytest.approx(mean[-1])
    assert posterior.filtered["gain"].sd[-1] == pytest.approx(np.sqrt(2) * exact[0][2][-1])
    draws = posterior.to_arviz(KEY, 1000).posterior["gain"]
    assert draws.dims == ("chain", "draw", "time", "part")
    assert_unbiased(draws.sel(part="imag").values[0], mean.imag)


def test_vector_observations_may_be_partly_missing():
    noise = np.array([[0.5, 0.3], [0.3, 0.4]])

    def model(received):
        level = numpyro.sample(
            "level", dist.MultivariateNormal(jnp.zeros(2), 3 * noise[::-1, ::-1])
        )

        def step(carry, sample):
            numpyro.sample("received", dist.MultivariateNormal(level, noise), obs=sample)
            return carry, None

        scan(step, None, received)

    received = np.array([[0.3, np.nan], [np.nan, np.nan], [1.0, 0.4], [np.nan, -0.2]])
    total = np.kron(np.ones((4, 4)), 3 * noise[::-1, ::-1]) + np.kron(np.eye(4), noise)
    exact = gaussian_posterior(total, received.ravel(), 0)[0]
    assert SMC(model, 4).run(KEY, received).log_evidence == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize(
    "bend",
    [
        lambda x: jnp.where(x > 1e6, 0.0, x),
        lambda x: jnp.clip(x, -1e6, 1e6),
        lambda x: jax.nn.relu(x + 1e6),
        lambda x: jax.lax.cond(x > 1e6, lambda: 0.0 * x, lambda: x),
        lambda x: x + jnp.floor(x / 1e6),
        lambda x: x + 1e-12 * x * x,
        jax.lax.stop_gradient,
    ],
)
@pytest.mark.parametrize("in_carry", [False, True])
def test_what_only_looks_linear_is_sampled(bend, in_carry):
    def model(received):
        def step(state, sample):
            state = numpyro.sample("state", dist.Normal(state, 1.0))
            numpyro.sample("received", dist.Normal(state if in_carry else bend(state)), obs=sample)
            return bend(state) if in_carry else state, None

        scan(step, 0.0, received)

    plan = compiled(model, np.zeros(3)).plan
    assert plan.roles == {"state": "sampled"}
    assert "is not linear in it" in plan.explain()


def turning_gain(received, pulled_back=False):
    """A fading gain under phase noise."""

    def step(carry, sample):
        phase = numpyro.sample("phase", dist.Normal(carry[0], 0.1))
        gain = numpyro.sample("gain", ComplexNormal(0.9 * carry[1], 0.19))
        turned = (
            ComplexNormal(gain, 0.05, rotation=phase)
            if pulled_back
            else ComplexNormal(gain * jnp.exp(1j * phase), 0.05)
        )
        numpyro.sample("received", turned, obs=sample)
        return (phase, gain), None

    scan(step, (0.0, 1 + 0j), received)


@pytest.mark.slow
def test_marginalising_cuts_the_variance_of_the_evidence_tenfold():
    trace = numpyro.handlers.trace(
        numpyro.handlers.seed(lambda: turning_gain(np.zeros(40, complex)), 0)
    ).get_trace()
    noise = ComplexNormal(0, 0.05).sample(KEY, (40,))
    received = np.asarray(trace["gain"]["value"] * np.exp(1j * trace["phase"]["value"]) + noise)

    def evidences(pulled_back=False, **options):
        smc = SMC(turning_gain, 1000, **options)
        return np.array([smc.run(key, received, pulled_back).log_evidence for key in keys(40)])

    marginal, shared, bootstrap = evidences(), evidences(True), evidences(marginalize=False)
    assert marginal.var() < bootstrap.var() / 10
    assert_unbiased(np.exp(bootstrap - marginal.mean()), 1)
    np.testing.assert_allclose(shared, marginal)
    assert compiled(turning_gain, received, True).settings.shared_covariance
    assert not compiled(turning_gain, received, False).settings.shared_covariance


@pytest.mark.slow
def test_symbols_combine_with_the_kalman_part():
    def model(received):
        def step(gain, sample):
            gain = numpyro.sample("gain", dist.Normal(0.8 * gain, 0.5))
            level = 2.0 * numpyro.sample("symbol", dist.Bernoulli(0.4)) - 0.5
            numpyro.sample("received", dist.Normal(gain * level, 0.7), obs=sample)
            return gain, None

        scan(step, 0.0, received)

    received, covariance = (
        2 * programs.autoregression_data(7),
        programs.autoregression_covariance(7),
    )
    words = np.array(list(itertools.product([0, 1], repeat=7)))
    parts = [
        gaussian_posterior(covariance, received, 0.49, np.diag(2 * word - 0.5)) for word in words
    ]
    joint = np.array([part[0] for part in parts]) + np.log(np.where(words, 0.4, 0.6)).sum(axis=1)

    smc = SMC(model, 500)
    runs = [smc.run(key, received) for key in keys(16)]
    smoothed = [run.smoothed(key, 300) for run, key in zip(runs, keys(16, 1), strict=True)]
    assert runs[0].plan == {"gain": "kalman", "symbol": "enumerated"}
    assert_unbiased([np.exp(run.log_evidence - logsumexp(joint)) for run in runs], 1)
    assert_unbiased([each["symbol"].mean for each in smoothed], softmax(joint) @ words)
    assert_unbiased(
        [each["gain"].mean for each in smoothed], softmax(joint) @ [part[1] for part in parts]
    )


def drifting_level(received, prior):
    slope = numpyro.sample("slope", prior)

    def step(level, sample):
        level = numpyro.sample("level", dist.Normal(level + slope, 0.5))
        numpyro.sample("received", dist.Normal(level, 0.7), obs=sample)
        return level, None

    scan(step, 0.0, received)


@pytest.mark.parametrize(
    ("prior", "role"),
    [
        (dist.Normal(0.1, 0.3), "kalman"),
        (dist.Normal(0.1, 0.3), "conjugate"),
        (dist.Uniform(-0.5, 0.25), "conjugate"),
    ],
)
def test_a_static_coefficient_of_a_sampled_site(prior, role):
    times, covariance = np.arange(1, 21), programs.autoregression_covariance(20, coefficient=1)
    received = programs.autoregression_data(20) + 0.2 * times
    slopes = np.arange(-1.5, 1.5, 0.002) + 0.001
    inside = np.asarray(prior.support(slopes))
    slopes = slopes[inside]
    joint = np.array(
        [gaussian_posterior(covariance, received - slope * times, 0.49)[0] for slope in slopes]
    )
    joint += np.asarray(prior.log_prob(slopes)) + np.log(0.002)
    mean = softmax(joint) @ slopes

    smc = SMC(
        lambda received: drifting_level(received, prior),
        2000,
        marginalize={"slope": role, "level": "sampled"},
    )
    runs = [smc.run(key, received) for key in keys(16)]
    assert runs[0].plan == {"slope": role, "level": "sampled"}
    assert_unbiased([np.exp(run.log_evidence - logsumexp(joint)) for run in runs], 1)
    assert_unbiased([run.filtered["slope"].mean[-1] for run in runs], mean)
    assert_unbiased(
        [run.filtered["slope"].sd[-1] ** 2 for run in runs], softmax(joint) @ (slopes - mean) ** 2
    )


def test_an_extended_step_is_the_textbook_one():
    received = programs.wiener_data(30, noise_variance=0.02)
    posterior = SMC(programs.wiener_phase, 1, marginalize={"phase": "extended"}).run(
        KEY, received, 0.02
    )
    mean, sd, _ = posterior.filtered["phase"]
    variance = 1 / (1 / (sd[:-1] ** 2 + 0.09) + 100)
    update = mean[:-1] + variance * 100 * (received[1:] * np.exp(-1j * mean[:-1])).imag
    # The first four steps are iterated.
    np.testing.assert_allclose(mean[4:], update[3:])
    np.testing.assert_allclose(sd[1:] ** 2, variance)


def test_mean_curvature_is_exact_for_a_quadratic():
    covariance = np.array([[2.0, 0.5, 0.1], [0.5, 1.0, 0.2], [0.1, 0.2, 3.0]])
    belief = kalman.Belief(jnp.ones(3), jnp.asarray(covariance))
    bend = kalman.mean_curvature(lambda x: x[:2] * x[0] + x[2], belief.mean, belief, jnp.eye(3)[:2])
    np.testing.assert_allclose(bend, covariance[0, :2])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("states", "measurements"), [(3, 2), (12, 10), (4, 12)])
def test_kalman_algebra_with_a_singular_covariance(states, measurements, seed):
    random = np.random.default_rng(seed)
    root, slope = (
        random.normal(size=(states, states - 1)),
        random.normal(size=(measurements, states)),
    )
    received, covariance = random.normal(size=measurements), root @ root.T
    evidence, mean, sd = gaussian_posterior(covariance, received, 1, slope)

    prior = kalman.Belief(jnp.zeros(states), jnp.asarray(covariance))
    belief, log_density, *_ = jax.jit(kalman.update)(prior, Affine(received, -slope, prior.mean))
    assert log_density - measurements * np.log(2 * np.pi) / 2 == pytest.approx(evidence)
    np.testing.assert_allclose(belief.mean, mean)
    np.testing.assert_allclose(np.diag(belief.covariance), sd**2)
    factor = jax.jit(square_root)(prior.covariance)
    np.testing.assert_allclose(factor @ factor.T, covariance, atol=1e-6)


@pytest.mark.parametrize(("states", "measurements"), [(12, 10), (4, 12), (11, 14)])
def test_the_derivative_of_a_large_update_is_that_of_the_textbook_form(states, measurements):
    def ours(root, slope, error):
        prior = kalman.Belief(jnp.zeros(states), root @ root.T)
        belief, log_density, *_ = kalman.update(prior, Affine(error, slope, prior.mean))
        return *belief, log_density

    def textbook(root, slope, error):
        covariance = root @ root.T
        innovation = jnp.eye(measurements) + slope @ covariance @ slope.T
        inverse = jnp.linalg.inv(innovation)
        gain = covariance @ slope.T @ inverse
        log_density = -(error @ inverse @ error + jnp.linalg.slogdet(innovation)[1]) / 2
        return -gain @ error, covariance - gain @ slope @ covariance, log_density

    random = np.random.default_rng(0)
    shapes = (states, states - 1), (measurements, states), (measurements,)
    point, direction = (tuple(random.normal(size=shape) for shape in shapes) for _ in range(2))
    found, expected = (jax.jvp(jax.jit(each), point, direction)[1] for each in (ours, textbook))
    for first, second in zip(found, expected, strict=True):
        np.testing.assert_allclose(first, second, atol=1e-8)


@pytest.mark.parametrize("shape", [(16, 4), (10, 10)])
@pytest.mark.slow
def test_draws_after_a_large_update_of_a_wide_prior(shape):
    random = np.random.default_rng(0)
    slope, count = random.normal(size=shape), 1000

    def model(received):
        gains = numpyro.sample("gains", dist.Normal(jnp.zeros(shape[1]), 1e5))

        def step(_, samples):
            numpyro.sample("received", dist.Normal(slope @ gains, 1e-3), obs=samples)
            return None, None

        scan(step, None, received)

    received = slope @ random.normal(0, 1e5, shape[1]) + random.normal(0, 1e-3, (3, shape[0]))
    mean = np.linalg.lstsq(slope, received.mean(axis=0))[0]
    sd = 1e-3 * np.sqrt(np.diag(np.linalg.inv(3 * slope.T @ slope)))
    scores = (SMC(model, 1).run(KEY, received).sample(KEY, count)["gains"] - mean) / sd
    assert np.abs(scores.mean(axis=0)).max() < 4 / np.sqrt(count)
    assert np.abs(scores.std(axis=0) - 1).max() < 4 / np.sqrt(2 * count)


@pytest.mark.slow
def test_a_walk_from_a_wide_prior_is_smoothed_exactly_or_with_a_warning():
    def model(received):
        def step(level, sample):
            level = numpyro.sample("level", dist.Normal(level, 1e-3))
            numpyro.sample("received", dist.Normal(level, 1e-3), obs=sample)
            return level, None

        scan(step, numpyro.sample("start", dist.Normal(0, 1e5)), received)

    smc, count = SMC(model, 1), 4000
    received = 1e5 + np.random.default_rng(0).normal(0, 1e-3, 4)
    differences = np.diff(np.eye(4), axis=0)
    covariance = np.linalg.inv(np.eye(4) + differences.T @ differences)
    mean, sd = 1e5 + covariance @ (received - 1e5), 1e-3 * np.sqrt(np.diag(covariance))
    scores = (smc.run(KEY, received).sample(KEY, count)["level"] - mean) / sd
    assert np.abs(scores.mean(axis=0)).max() < 4 / np.sqrt(count)
    assert np.abs(scores.std(axis=0) - 1).max() < 4 / np.sqrt(2 * count)
    received[0] = np.nan
    with pytest.warns(FilterWarning, match="'level' shrinks too far"):
        smc.run(KEY, received).sample(KEY, count)


@pytest.mark.slow
def test_nuts_on_the_marginal_likelihood_equals_nuts_on_the_declaration():
    received = programs.wiener_data(8, noise_variance=0.05) * np.exp(-3j)
    full, marginal = (
        NUTSReference(turning_gain, marginalize=choice).run(KEY, received)
        for choice in (False, True)
    )
    assert full.problem is None and marginal.problem is None and "Kalman" in marginal.method
    for name in ("phase", "gain"):
        # Means of batches, which are long enough to be independent.
        first, second = (each.modes[0].draws[name].reshape(20, -1, 8) for each in (full, marginal))
        assert_unbiased(first.mean(axis=1) - second.mean(axis=1), np.zeros(8))
        assert_unbiased(first.var(axis=1) - second.var(axis=1), np.zeros(8))


def test_a_covariance_is_shared_unless_a_particle_enters_it():
    def wide_start(received):
        scale = numpyro.sample("scale", dist.HalfNormal())
        level = numpyro.sample("level", dist.Normal(0, scale))
        scan(lambda _, y: (None, numpyro.sample("y", dist.Normal(level), obs=y)), None, received)

    def shared(model, *args):
        return compiled(model, *args).settings.shared_covariance

    assert shared(turning_gain, np.ones(3, complex), True)
    assert not shared(turning_gain, np.ones(3, complex), False)
    assert not shared(wide_start, np.ones(3))
    assert not shared(programs.unknown_coefficient, np.ones(3))
