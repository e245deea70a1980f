"""Discrete carries and plates of chains, against the forward algorithm and Gaussian algebra."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import programs
import pytest
from numpyro.contrib.control_flow import scan
from programs import LEVELS, TRANSITIONS, assert_unbiased, keys
from scipy import stats
from scipy.special import logsumexp, softmax

from carrierzoo.inference import SMC, ProgramError

KEY = jax.random.key(0)
RECEIVED = np.column_stack([programs.autoregression_data(8, seed) for seed in range(30)])
pytestmark = pytest.mark.filterwarnings("error::carrierzoo.inference.FilterWarning")


def plan_of(model, *args, **options):
    return SMC(model, **options)._cache.find(args, {})[0].plan


def chains(received, transitions=lambda state: jnp.asarray(TRANSITIONS)[state], offset=0.0):
    def step(state, samples):
        with numpyro.plate("antenna", received.shape[1]):
            state = numpyro.sample("state", dist.Categorical(transitions(state)))
            level = jnp.asarray(LEVELS)[state] + offset
            numpyro.sample("received", dist.Normal(level, 0.8), obs=samples)
        return state, None

    scan(step, jnp.zeros(received.shape[1], int), received)


def chains_exact(received):
    evidences, *laws = zip(*map(programs.hidden_markov_exact, received.T), strict=True)
    return sum(evidences), *(np.stack(each, axis=1) for each in laws)


def test_a_plate_of_chains_is_exact():
    evidence, filtered, smoothed = chains_exact(RECEIVED)
    posterior = SMC(chains, 2).run(KEY, RECEIVED)
    assert posterior.plan == {"state": "enumerated"} and "3 states" in posterior.explain()
    assert posterior.log_evidence == pytest.approx(evidence)
    assert posterior.log_evidence_error < 1e-6
    np.testing.assert_allclose(posterior.filtered["state"].probabilities, filtered)
    np.testing.assert_allclose(posterior.smoothed(KEY, 400)["state"].probabilities, smoothed)
    draws = np.asarray(posterior.sample(KEY, 400)["state"])
    assert_unbiased(draws.sum(axis=1), (smoothed @ np.arange(3)).sum(axis=0))
    # Of neighbours together: P(i, j | all) = filtered(i) T(i, j) smoothed(j) / predicted(j).
    stays = filtered[:-1] * np.diag(TRANSITIONS) * smoothed[1:] / (filtered[:-1] @ TRANSITIONS)
    assert_unbiased((draws[:, 1:] == draws[:, :-1]).sum(axis=(1, 2)), stays.sum())


@pytest.mark.parametrize(
    ("transitions", "independent"),
    [
        (lambda state: jax.nn.one_hot(state, 3) @ TRANSITIONS, True),
        (lambda state: jax.nn.softmax(jnp.stack([state * 1.0, 0.0 * state, -state], -1)), True),
        (lambda state: jnp.asarray(TRANSITIONS)[state[::-1]], False),
        (lambda state: jnp.asarray(TRANSITIONS)[jnp.roll(state, 1)], False),
        (lambda state: jnp.asarray(TRANSITIONS)[state[state]], False),
        (lambda state: jnp.asarray(TRANSITIONS)[state[0]], False),
        (lambda state: np.full((30, 30), 1 / 30) @ jnp.asarray(TRANSITIONS)[state], False),
    ],
)
def test_a_plate_alone_proves_nothing(transitions, independent):
    plan = plan_of(lambda received: chains(received, transitions), RECEIVED)
    assert (plan.roles["state"] == "enumerated") == independent
    assert plan.cell_shape == ((30,) if independent else ())


def echoes(received):
    """A delay line in one array, and a differential code: neither forgets after a step."""

    def step(carry, sample):
        sign = carry[0] * (1 - 2 * numpyro.sample("bit", dist.Bernoulli(0.3)))
        line = jnp.roll(carry[1], 1).at[0].set(sign)
        spike = numpyro.sample("spike", dist.Bernoulli(0.1))
        mean = numpyro.deterministic("mean", line @ jnp.array([1.0, 0.5, -0.3]))
        numpyro.sample("received", dist.Normal(mean, 0.7 + spike), obs=sample)
        return (sign, line), None

    scan(step, (1, jnp.zeros(3)), received)


@pytest.mark.slow
def test_a_trellis_is_exact_in_one_pass_and_in_a_saved_stream(tmp_path):
    received, words = RECEIVED[:, 0], np.array(list(itertools.product([0, 1], repeat=8)))
    means = np.array([np.convolve(np.cumprod(1 - 2 * word), [1, 0.5, -0.3])[:8] for word in words])
    densities = 0.9 * stats.norm.pdf(received, means, 0.7) + 0.1 * stats.norm.pdf(
        received, means, 1.7
    )
    joint = np.log(densities * np.where(words, 0.3, 0.7)).sum(axis=1)

    smc = SMC(echoes, 500)
    posterior = smc.run(KEY, received)
    assert posterior.plan == {"bit": "enumerated", "spike": "enumerated"}
    assert posterior.log_evidence == pytest.approx(logsumexp(joint))
    np.testing.assert_allclose(posterior.smoothed(KEY, 2)["bit"].mean, softmax(joint) @ words)
    lasts = [smc.run(key, received).filtered["mean"].mean[-1] for key in keys(16)]
    assert_unbiased(lasts, softmax(joint) @ means[:, -1])

    stream = smc.stream(KEY)
    stream.feed(received[:4])
    stream.save(tmp_path / "state.npz")
    stream = smc.resume(tmp_path / "state.npz")
    stream.feed(received[4:])
    assert stream.log_evidence == pytest.approx(logsumexp(joint))


@pytest.mark.parametrize("grows", [lambda total, y: total, lambda total, y: (total + (y > 0)) % 2])
def test_a_carry_without_a_fixed_trellis_is_sampled(grows):
    def model(received):
        def step(total, sample):
            total = grows(total + numpyro.sample("arrival", dist.Bernoulli(0.5)), sample)
            numpyro.sample("received", dist.Normal(total), obs=sample)
            return total, None

        scan(step, 0, received)

    assert plan_of(model, RECEIVED[:, 0]).roles == {"arrival": "sampled"}
    with pytest.raises(ProgramError, match="not a trellis"):
        plan_of(model, RECEIVED[:, 0], marginalize={"arrival": "enumerated"})


@pytest.mark.slow
def test_a_saved_state_with_a_sampled_chain_goes_on(tmp_path):
    """It is written here as the first release wrote it, without the optional entries."""
    received = RECEIVED[:, 0]
    stream = SMC(programs.hidden_markov, 200, marginalize=False).stream(KEY)
    stream.feed(received[:4])
    stream.save(tmp_path / "state.npz")
    arrays = {k: v for k, v in np.load(tmp_path / "state.npz").items() if "families" not in k}
    arrays["header"] = str(arrays["header"]).replace('"joint": false, ', "")
    np.savez(tmp_path / "state.npz", **arrays)
    resumed = SMC(programs.hidden_markov, 200).resume(tmp_path / "state.npz")
    resumed.feed(received[4:])
    stream.feed(received[4:])
    assert resumed.log_evidence == pytest.approx(stream.log_evidence)


@pytest.mark.slow
def test_a_plate_of_chains_with_a_static_site():
    def model(received):
        chains(received, offset=numpyro.sample("offset", dist.Normal(0, 0.5)))

    offsets = np.linspace(-1.5, 1.5, 151)
    evidences, _, smoothed = zip(*(chains_exact(RECEIVED - each) for each in offsets), strict=True)
    joint = np.array(evidences) + stats.norm.logpdf(offsets, 0, 0.5) + np.log(0.02)
    mean = softmax(joint) @ offsets

    smc = SMC(model, 300)
    runs = [smc.run(key, RECEIVED) for key in keys(12)]
    assert runs[0].plan == {"offset": "static", "state": "enumerated"}
    assert_unbiased([np.exp(run.log_evidence - logsumexp(joint)) for run in runs], 1)
    assert_unbiased([run.filtered["offset"].mean[-1] for run in runs], mean)
    variances = [run.filtered["offset"].sd[-1] ** 2 for run in runs]
    assert_unbiased(variances, softmax(joint) @ (offsets - mean) ** 2)
    means = [
        run.smoothed(key, 100)["state"].mean for run, key in zip(runs, keys(12, 1), strict=True)
    ]
    assert_unbiased(np.sum(means, axis=2), softmax(joint) @ (smoothed @ np.arange(3)).sum(axis=2))


@pytest.mark.slow
def test_a_summed_chain_beside_a_sampled_site():
    def model(received):
        def step(carry, sample):
            state = numpyro.sample("state", dist.Normal(0.8 * carry[0], 0.5))
            noisy = numpyro.sample("noisy", dist.Bernoulli(jnp.where(carry[1], 0.8, 0.2)))
            numpyro.sample("received", dist.Normal(state, 0.4 + noisy), obs=sample)
            return (state, noisy), None

        scan(step, (0.0, 0), received)

    received, words = RECEIVED[:, 0], np.array(list(itertools.product([0, 1], repeat=8)))
    covariance = programs.autoregression_covariance(8)
    totals = [covariance + np.diag((0.4 + word) ** 2) for word in words]
    switches = np.diff(words, prepend=0) != 0
    joint = np.log(np.where(switches, 0.2, 0.8)).sum(axis=1)
    joint += [stats.multivariate_normal.logpdf(received, cov=total) for total in totals]
    states = [covariance @ np.linalg.solve(total, received) for total in totals]

    smc = SMC(model, 1000, marginalize={"state": "sampled"})
    runs = [smc.run(key, received) for key in keys(12)]
    smoothed = [run.smoothed(key, 200) for run, key in zip(runs, keys(12, 1), strict=True)]
    assert runs[0].plan == {"state": "sampled", "noisy": "enumerated"}
    assert_unbiased([np.exp(run.log_evidence - logsumexp(joint)) for run in runs], 1)
    assert_unbiased([each["noisy"].mean for each in smoothed], softmax(joint) @ words)
    assert_unbiased([each["state"].mean for each in smoothed], softmax(joint) @ states)


def walks(received, step_sd=0.5):
    def step(state, samples):
        with numpyro.plate("antenna", received.shape[1]):
            state = numpyro.sample("state", dist.Normal(0.8 * state, step_sd))
            numpyro.sample("received", dist.Normal(state, 0.7), obs=samples)
        numpyro.deterministic("total", state.sum())
        return state, None

    scan(step, jnp.zeros(received.shape[1]), received)


def walks_exact(received, step_sd=0.5):
    covariance = programs.autoregression_covariance(len(received), step_sd=step_sd)
    parts = [programs.gaussian_posterior(covariance, column, 0.49) for column in received.T]
    evidences, means, sds = map(np.array, zip(*parts, strict=True))
    return evidences.sum(), means.T, sds.T


@pytest.mark.slow
def test_sampled_cells_are_filtered_and_smoothed_apart():
    evidence, mean, sd = walks_exact(RECEIVED)
    smc = SMC(walks, 2000, marginalize={"state": "sampled"})
    runs = [smc.run(key, RECEIVED) for key in keys(12)]
    errors = np.array([run.log_evidence for run in runs]) - evidence
    assert "30 cells are filtered apart" in runs[0].explain()
    assert_unbiased(np.exp(errors), 1)
    assert errors.std() < 2 * runs[0].log_evidence_error < 1.5
    assert_unbiased([run.filtered["state"].mean[-1] for run in runs], mean[-1])
    assert_unbiased([run.filtered["total"].sd[-1] ** 2 for run in runs], np.sum(sd[-1] ** 2))
    paths = [run.sample(key, 100)["state"] for run, key in zip(runs, keys(12, 1), strict=True)]
    assert_unbiased([path.mean(axis=0) for path in paths], mean)
    assert_unbiased([((path - mean) ** 2).mean(axis=(0, 2)) for path in paths], sd[:, 0] ** 2)


@pytest.mark.slow
def test_sampled_cells_with_a_static_site_are_moved_apart():
    def model(received):
        walks(received, numpyro.sample("step_sd", dist.Uniform(0.1, 1.5)))

    received = RECEIVED[:5, :12]
    grid = 0.1 + 1.4 * (np.arange(140) + 0.5) / 140
    joint = np.array([walks_exact(received, each)[0] for each in grid]) - np.log(140)
    mean = softmax(joint) @ grid
    smc = SMC(model, 500, marginalize={"state": "sampled"})
    runs = [smc.run(key, received) for key in keys(12)]
    assert "12 cells are moved apart" in runs[0].explain()
    assert_unbiased([np.exp(run.log_evidence - logsumexp(joint)) for run in runs], 1)
    assert_unbiased([run.filtered["step_sd"].mean[-1] for run in runs], mean)
    variances = [run.filtered["step_sd"].sd[-1] ** 2 for run in runs]
    assert_unbiased(variances, softmax(joint) @ (grid - mean) ** 2)
