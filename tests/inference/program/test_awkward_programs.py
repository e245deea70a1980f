"""Programs on which a shortcut in the engine would give a plausible wrong answer."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import programs
import pytest
from numpyro.contrib.control_flow import scan
from programs import assert_unbiased, keys
from scipy import stats

from carrierzoo.comparisons.verdict.equivalence import Quantity, conclude
from carrierzoo.inference import SMC, FilterWarning
from carrierzoo.inference.density.joint import Joint
from carrierzoo.inference.program.structure import Variable
from carrierzoo.inference.results.reference import Mode, Reference

KEY = jax.random.key(0)


def joint_of(model, *args):
    compiled, data = SMC(model, marginalize=False)._cache.find(args, {})
    return Joint(compiled.plan, data)


@pytest.mark.slow
def test_a_sharp_observation_before_the_scan_is_tempered():
    def model(received):
        level = numpyro.sample("level", dist.Normal())
        numpyro.sample("first", dist.Normal(level, 1e-4), obs=1.5)
        scan(
            lambda _, y: (None, numpyro.sample("received", dist.Normal(level), obs=y)),
            None,
            received,
        )

    received = np.linspace(1, 2, 10)
    exact = stats.multivariate_normal.logpdf([1.5, *received], cov=1 + np.diag([1e-8, *[1] * 10]))
    smc = SMC(model, marginalize=False)
    runs = [smc.run(jax.random.PRNGKey(seed), received) for seed in range(16)]
    assert_unbiased([np.exp(run.log_evidence - exact) for run in runs], 1)
    assert_unbiased([run.filtered["level"].sd[-1] for run in runs], 1e-4)


@pytest.mark.parametrize("static", [False, True])
@pytest.mark.slow
def test_merged_paths_that_cannot_be_moved_are_reported(static):
    def model(received):
        offset = numpyro.sample("offset", dist.Uniform(-0.1, 0.1)) if static else 0

        def step(total, sample):
            total = total + numpyro.sample("arrivals", dist.Poisson(1.0))
            numpyro.sample("received", dist.Normal(total + offset, 1.5), obs=sample)
            return total, None

        scan(step, 0, received)

    random = np.random.default_rng(0)
    received = np.cumsum(random.poisson(1, 300)) + random.normal(0, 1.5, 300)
    posterior = SMC(model, 100, num_moves=1).run(KEY, received)
    with pytest.warns(FilterWarning, match="arrivals go back to"):
        posterior.sample(KEY, 10)


def test_unstable_dynamics_under_feedback_are_smoothed():
    def model(received):
        def step(carry, sample):
            state = numpyro.sample("state", dist.Normal(1.2 * carry[0] - 0.5 * carry[1], 0.1))
            return (state, numpyro.sample("received", dist.Normal(state, 0.1), obs=sample)), None

        scan(step, (0.0, 0.0), received)

    posterior = SMC(model, 1).run(KEY, np.random.default_rng(0).normal(0, 0.15, 400))
    mean, sd, _ = posterior.filtered["state"]
    assert_unbiased((posterior.sample(KEY, 500)["state"][:, -1] - mean[-1]) ** 2, sd[-1] ** 2)


def test_a_support_may_follow_the_data():
    def model(received):
        def step(previous, sample):
            state = numpyro.sample("state", dist.Uniform(previous - 1, previous + 1))
            return numpyro.sample("received", dist.Normal(state), obs=sample), None

        scan(step, 0.0, received)

    values = joint_of(model, np.array([5.0, 10, 15])).constrain(jnp.zeros(3), {})[0]
    np.testing.assert_allclose(values["state"], [0, 5, 10])


def test_masked_padding_leaves_the_gradient_finite():
    def model(received):
        def step(carry, sample):
            state = numpyro.sample("state", dist.Normal())
            numpyro.sample("received", dist.LogNormal(state).mask(sample > 0), obs=sample)
            return carry, None

        scan(step, None, received)

    gradient = jax.jit(jax.grad(joint_of(model, np.array([1.0, 0, 2])).log_density))(
        jnp.zeros(3), {}
    )
    np.testing.assert_allclose(gradient, [0, 0, np.log(2)], atol=1e-12)


def test_a_little_undefined_weight_is_dropped_with_a_warning():
    def model(received):
        def step(carry, sample):
            variance = numpyro.sample("variance", dist.Normal(2.3, 1))
            numpyro.sample("received", dist.Normal(0, jnp.sqrt(variance)), obs=sample)
            return carry, None

        scan(step, None, received)

    with pytest.warns(FilterWarning, match="NaN for 1.[0-9]% of the weight"):
        SMC(model, 20_000).run(keys(1)[0], programs.autoregression_data(3))


def test_the_verdict_sees_a_narrow_posterior_far_from_zero():
    variable = Variable("hertz", "latent", True, (), np.float64, ())
    draws = np.random.default_rng(0).normal(2.4e9, 10, (4, 500))
    quantity = Quantity(Reference("", {"hertz": variable}, modes=[Mode({"hertz": draws})]), "hertz")
    assert conclude(quantity.checks([quantity.summarise(draws[0] + 100)] * 8))[0] == "disagrees"
