"""The forms that a NumPyro program can take, each against an exact answer."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import programs
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from programs import assert_unbiased, keys
from scipy import stats
from scipy.special import logsumexp

from carrierzoo.inference import SMC
from carrierzoo.models import ComplexNormal

pytestmark = pytest.mark.more

KEY = jax.random.key(0)
RECEIVED = programs.autoregression_data(10)
COVARIANCE = programs.autoregression_covariance(10)
EVIDENCE, MEAN, SD = programs.gaussian_posterior(COVARIANCE, RECEIVED, 0.49)


def test_condition_gives_observations_and_leaves_later_steps_to_forecast():
    def unobserved():
        def step(state, _):
            state = numpyro.sample("state", dist.Normal(0.8 * state, 0.5))
            numpyro.sample("received", dist.Normal(state, 0.7))
            return state, None

        scan(step, 0, None, length=13)

    model = handlers.condition(unobserved, data={"received": jnp.asarray(RECEIVED)})
    posterior = SMC(model, 2).run(KEY)
    assert posterior.log_evidence == pytest.approx(EVIDENCE, abs=1e-9)
    assert posterior.filtered["state"].mean[-1] == pytest.approx(0.8**3 * MEAN[-1])


@pytest.mark.slow
def test_pytree_carry_inputs_factor_and_deterministic():
    def model(received, pushes):
        def step(carry, inputs):
            state = numpyro.sample("state", dist.Normal(0.8 * carry["state"] + inputs["push"], 0.5))
            offset = 0.8 * carry["offset"][0] + inputs["push"]
            plain = numpyro.deterministic("plain", state - offset)
            numpyro.factor("fit", -((inputs["sample"] - plain) ** 2) / 0.98)
            return {"state": state, "offset": (offset,)}, plain

        start = {"state": 0.0, "offset": (0.0,)}
        plain = scan(step, start, {"sample": received, "push": pushes})[1]
        numpyro.deterministic("total", plain.sum())

    smc = SMC(model, 2000)
    runs = [smc.run(key, RECEIVED, np.arange(10.0)) for key in keys(16)]
    exact = EVIDENCE + 10 * np.log(0.7 * np.sqrt(2 * np.pi))
    assert_unbiased([np.exp(run.log_evidence - exact) for run in runs], 1)
    assert_unbiased([run.filtered["plain"].mean[-1] for run in runs], MEAN[-1])
    assert_unbiased([run.sample(KEY, 200)["total"].mean() for run in runs], MEAN.sum())


@pytest.mark.parametrize(("coupled", "width"), [(False, 40), (True, 3)])
def test_symbols_in_a_plate_are_summed_exactly(coupled, width):
    """Forty independent symbols are summed one by one; mixed ones, whatever the plate says, jointly."""
    points, prior = np.array([1, 1j, -1]), np.array([0.5, 0.3, 0.2])
    received = np.random.default_rng(0).normal(size=(4, width, 2)) @ [1, 1j]

    def model(received):
        def step(carry, samples):
            with numpyro.plate("carrier", width):
                signal = jnp.asarray(points)[numpyro.sample("symbol", dist.Categorical(prior))]
                signal = signal + 0.5 * jnp.roll(signal, 1) if coupled else signal
                numpyro.sample("received", ComplexNormal(signal, 0.7), obs=samples)
            return carry, None

        scan(step, None, received)

    def log_likelihood(errors):
        return -(np.abs(errors) ** 2) / 0.7 - np.log(0.7 * np.pi)

    if coupled:
        words = np.array(list(itertools.product(range(3), repeat=width)))
        signals = points[words] + 0.5 * np.roll(points[words], 1, axis=1)
        joint = (log_likelihood(received[:, None] - signals) + np.log(prior)[words]).sum(axis=-1)
    else:
        joint = log_likelihood(received[..., None] - points) + np.log(prior)
    exact = np.exp(joint - logsumexp(joint, axis=-1, keepdims=True))
    exact = np.einsum("tw,wcs->tcs", exact, words[..., None] == range(3)) if coupled else exact

    posterior = SMC(model, 2).run(KEY, received)
    assert posterior.plan == {"symbol": "enumerated"}
    assert posterior.log_evidence == pytest.approx(logsumexp(joint, axis=-1).sum())
    np.testing.assert_allclose(posterior.filtered["symbol"].probabilities, exact)
    draws = posterior.to_arviz(KEY, 400).posterior["symbol"]
    assert draws.dims == ("chain", "draw", "time", "carrier")
    assert_unbiased(draws.values[0].sum(axis=1), (exact @ np.arange(3)).sum(axis=0))


def test_a_sampled_site_may_depend_on_a_summed_one():
    def model(received):
        def step(carry, sample):
            burst = numpyro.sample("burst", dist.Bernoulli(0.2))
            spike = numpyro.sample("spike", dist.Normal(0, jnp.where(burst, 2.0, 0.3)))
            numpyro.sample("received", dist.Normal(spike, 0.7), obs=sample)
            return carry, None

        scan(step, None, received)

    joint = stats.norm.pdf(RECEIVED[:, None], 0, np.hypot([0.3, 2], 0.7)) * [0.8, 0.2]
    smc = SMC(model, 2000, marginalize={"spike": "sampled"})
    runs = [smc.run(key, RECEIVED) for key in keys(16)]
    assert runs[0].plan == {"burst": "enumerated", "spike": "sampled"}
    assert_unbiased([np.exp(run.log_evidence) / joint.sum(axis=1).prod() for run in runs], 1)
    assert_unbiased([run.filtered["burst"].mean for run in runs], joint[:, 1] / joint.sum(axis=1))


@pytest.mark.slow
def test_counts_with_a_gap_and_static_sites_of_both_kinds():
    counts = np.array([7, 9, np.nan, 6, 11, 8, 5, 9])

    def model(counts):
        rate = numpyro.sample("rate", dist.Gamma(4.0, 1.0))
        doubled = numpyro.sample("doubled", dist.Bernoulli(0.3))

        def step(carry, count):
            numpyro.sample("count", dist.Poisson(rate * (1 + doubled)), obs=count)
            return carry, None

        scan(step, None, counts)

    rates = np.linspace(0.005, 30, 6000)
    likelihood = stats.poisson.pmf(counts[~np.isnan(counts), None, None], rates * [[1], [2]])
    joint = likelihood.prod(axis=0) * stats.gamma.pdf(rates, 4) * [[0.7], [0.3]] * 0.005
    smc = SMC(model, 2000)
    runs = [smc.run(key, counts) for key in keys(16)]
    assert_unbiased([np.exp(run.log_evidence) / joint.sum() for run in runs], 1)
    assert_unbiased(
        [run.filtered["doubled"].mean[-1] for run in runs], joint[1].sum() / joint.sum()
    )
    assert_unbiased(
        [run.filtered["rate"].mean[-1] for run in runs], (joint * rates).sum() / joint.sum()
    )


@pytest.mark.slow
def test_a_deterministic_transition_is_smoothed_soundly():
    """Position integrates speed exactly, so no two paths can be spliced."""

    def model(received):
        def step(carry, sample):
            speed = carry[1] + numpyro.sample("push", dist.Normal(0, 0.1))
            position = numpyro.deterministic("position", carry[0] + speed)
            numpyro.sample("received", dist.Normal(position, 0.7), obs=sample)
            return (position, speed), None

        scan(step, (0.0, 0.0), received)

    factor = 0.1 * np.tri(60) @ np.tri(60)
    random = np.random.default_rng(0)
    received = factor @ random.normal(size=60) + random.normal(0, 0.7, 60)
    _, mean, sd = programs.gaussian_posterior(factor @ factor.T, received, 0.49)
    smc = SMC(model, 300, marginalize=False)
    paths = [smc.run(key, received).sample(key, 200)["position"] for key in keys(12)]
    assert_unbiased([path.mean(axis=0) for path in paths], mean)
    assert_unbiased([path.var(axis=0, ddof=1) for path in paths], sd**2)


@pytest.mark.slow
def test_proposals_keep_the_evidence_and_cut_its_noise():
    received = programs.autoregression_data(10, noise_sd=0.05)
    exact = programs.gaussian_posterior(COVARIANCE, received, 0.05**2)[0]
    proposals = {
        "prior": None,
        "own": {"state": lambda context: dist.StudentT(8, context.inputs, 0.05)},
        "linearized": {"state": "linearized"},
    }
    noise, runs = {}, keys(1000)  # which give a ratio of deviations to 3 %
    for name, proposal in proposals.items():
        smc = SMC(programs.autoregression, 1000, marginalize=False, proposal=proposal)
        errors = (
            np.array([smc.run(key, received, noise_sd=0.05).log_evidence for key in runs]) - exact
        )
        assert_unbiased(np.exp(errors), 1)
        noise[name] = errors.std()
    assert max(noise["own"], noise["linearized"]) < noise["prior"] / 5


def test_arguments_that_the_model_needs_concretely_stay_right():
    def model(received, noise_variance):
        programs.autoregression(received, noise_sd=float(np.sqrt(noise_variance)))

    smc = SMC(model, 2)
    for variance in (0.49, 0.3):
        exact = programs.gaussian_posterior(COVARIANCE, RECEIVED, variance)[0]
        assert smc.run(KEY, RECEIVED, variance).log_evidence == pytest.approx(exact)


def test_new_data_of_the_same_shape_do_not_run_the_model_again():
    calls = []

    def model(received, noise_sd):
        calls.append(1)
        programs.autoregression(received, noise_sd=noise_sd)

    smc = SMC(model, 2)
    smc.run(KEY, -RECEIVED, 0.9)
    calls.clear()
    assert smc.run(KEY, RECEIVED, 0.7).log_evidence == pytest.approx(EVIDENCE)
    assert len(calls) == 1  # to see that it is the same model; compiling would run it many times


def test_init_and_step_work_under_jit_and_vmap():
    smc = SMC(programs.wiener_phase, 2000)
    received = programs.wiener_data(10)

    def evidence(key, received):
        first, *rest = jax.random.split(key, 11)
        state = smc.init(first, received)
        return jax.lax.scan(lambda s, k: smc.step(k, s, received), state, jnp.stack(rest))[
            0
        ].log_evidence

    estimates = jax.jit(jax.vmap(evidence))(jnp.stack(keys(16)), np.tile(received, (16, 1)))
    assert_unbiased(np.exp(estimates - programs.wiener_exact(received)[0]), 1)
