"""References for discrete unknowns, on bursts so short that every sequence can be listed."""

import itertools
import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from programs import assert_unbiased, keys
from scipy import stats
from scipy.special import logsumexp, softmax

from carrierzoo.comparisons import Comparison
from carrierzoo.inference import SMC, FilterWarning, NUTSReference
from carrierzoo.inference.density import Surveyor
from carrierzoo.inference.mcmc.forward import PathBurst, SummedBurst
from carrierzoo.inference.mcmc.gibbs import GibbsBurst
from carrierzoo.inference.program import Plan, read
from carrierzoo.inference.results import Mode, diagnose, failed_check
from carrierzoo.models import ComplexNormal, data_symbol, pilot_pattern

KEY = jax.random.key(0)
GRID = np.linspace(-1.5, 2.5, 201)


def sequences(*counts):
    return np.array(list(itertools.product(*map(range, counts))))


def marginals(law, table, outcomes):
    """From the law of the rows of `table` to that of each column, (columns, outcomes)."""
    return np.einsum("s,sco->co", law, table[..., None] == np.arange(outcomes))


def delayed(sent, lag):
    return np.pad(sent, [(0, 0), (lag, 0)])[:, : sent.shape[1]]


def planned(model, **arguments):
    structure, data = read(model, arguments)
    return Plan(structure, kalman=False), data


def batches(draws):
    """Means of batches that are long enough to be independent."""
    return draws.reshape(20, -1, *draws.shape[2:]).mean(axis=1)


def assert_matches(reference, site, table, log_joint, continuous, values):
    """`log_joint` is by sequence and grid point, and `values` the site `continuous` on the grid."""
    assert reference.problem is None and len(reference.modes) == 1
    law, draws = softmax(log_joint), reference.modes[0].draws
    probabilities = reference.probabilities[site]
    exact = marginals(law.sum(axis=1), table, probabilities.shape[-1])
    np.testing.assert_allclose(probabilities.sum(axis=-1), 1)
    counted = batches(draws[site][..., None] == np.arange(exact.shape[1])).reshape(20, *exact.shape)
    # The slack is for an outcome so rare that no draw has it.
    assert_unbiased(counted, exact, slack=2e-3)
    # Averaging the conditional probabilities can only lower the error of counting.
    error = counted.std(axis=0, ddof=1) / np.sqrt(20)
    difference = probabilities.mean(axis=0).reshape(exact.shape) - exact
    np.testing.assert_array_less(np.abs(difference), 4 * error + 2e-3)
    for power in (1, 2):
        assert_unbiased(batches(draws[continuous] ** power), law.sum(axis=0) @ values**power)


def echoes(received, taps, levels=(-1.0, 1.0), known=None):
    def step(line, inputs):
        line = jnp.append(data_symbol(list(levels), inputs[0]).real, line)
        numpyro.sample("received", dist.Normal(line @ taps, 0.6), obs=inputs[1])
        return line[:-1], None

    scan(step, jnp.zeros(len(taps) - 1), (known, received))


def echoes_listed(num_taps, tap_sd):
    """A burst two symbols longer than its random taps, those, all sequences and their posterior."""
    random = np.random.default_rng(0)
    taps, table = random.normal(0, tap_sd, num_taps), sequences(*[2] * (num_taps + 2))
    signals = sum(tap * delayed(2.0 * table - 1, lag) for lag, tap in enumerate(taps))
    received = random.normal(signals[700], 0.6)
    return received, taps, table, softmax(stats.norm.logpdf(received, signals, 0.6).sum(axis=1))


def test_a_delay_line_of_256_states_is_summed_and_drawn_exactly():
    received, taps, table, law = echoes_listed(9, 0.4)

    reference = NUTSReference(echoes, num_draws=250).run(KEY, received, taps)

    assert reference.problem is None and "exact draws" in reference.method
    exact = marginals(law, table, 2)
    np.testing.assert_allclose(reference.probabilities["symbol"], [exact] * 4, atol=1e-9)
    # Neighbours agree as often as they should, which draws from the marginals would not.
    agree = np.diff(reference.modes[0].draws["symbol"]) == 0
    assert_unbiased(batches(agree), law @ (np.diff(table) == 0), slack=2e-3)


@pytest.mark.slow
def test_a_filter_with_the_wrong_echo_disagrees():
    received, taps = np.array([1.2, -0.4, 0.3, -1.9, 1.0, 0.1]), np.array([1.0, 0.2, 0.7])
    comparison = Comparison(SMC(echoes), reference=NUTSReference(echoes).run(KEY, received, taps))
    assert comparison.run(KEY, received, taps).verdict == "agrees"
    assert comparison.run(KEY, received, taps * [1, 1, -1]).verdict == "disagrees"


@pytest.mark.slow
def test_a_longer_delay_line_gets_gibbs_updates_alone():
    received, taps, table, law = echoes_listed(10, 0.2)

    with jax.enable_x64(False):
        reference = NUTSReference(echoes).run(KEY, received, taps)

    assert reference.problem is None and "Gibbs" in reference.method
    assert_unbiased(batches(reference.modes[0].draws["symbol"]), law @ table, slack=2e-3)
    comparison = Comparison(SMC(echoes, 4000), reference=reference)
    assert comparison.run(KEY, received, taps).verdict == "agrees"
    # The planted fault: the filter has the echoes in the wrong order.
    assert comparison.run(KEY, received, taps[::-1]).verdict == "disagrees"


@pytest.mark.slow
def test_the_smoother_redraws_a_delay_line_of_256_states_exactly():
    received, taps, table, law = echoes_listed(9, 0.4)
    # The pilot makes the trellis change with time, so that the filter has to sample the symbols.
    known = np.asarray(pilot_pattern(11, [3], 1.0))
    law = np.where(table[:, 3] == 1, law, 0) / law[table[:, 3] == 1].sum()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FilterWarning)
        posterior = SMC(echoes, 2).run(KEY, received, taps, known=known)
        found = posterior.smoothed(KEY, 4)["symbol"].probabilities
    assert posterior.plan["symbol"] == "sampled"
    np.testing.assert_allclose(np.delete(found - marginals(law, table, 2), 3, 0), 0, atol=1e-9)


def differential(received, turn):
    def step(last, sample):
        sent = last * jnp.exp(1j * turn * numpyro.sample("symbol", dist.Bernoulli(0.5)))
        numpyro.sample("received", ComplexNormal(sent, 0.5), obs=sample)
        return sent, None

    scan(step, 1 + 0j, received)


def test_the_trellis_has_the_states_that_the_program_can_reach():
    plan, data = planned(differential, received=np.ones(300, complex), turn=np.pi / 4)
    assert Surveyor(plan).find(data).successors.shape == (300, 8, 2)
    plan, data = planned(differential, received=np.ones(300, complex), turn=1.0)
    assert Surveyor(plan).find(data) is None

    known = np.asarray(pilot_pattern(6, [2, 3], 0.3))
    plan, data = planned(echoes, received=np.ones(6), taps=np.ones(3), known=known)
    successors = Surveyor(plan).find(data).successors
    assert [len(np.unique(step)) for step in successors] == [2, 4, 2, 1, 2, 4]


def everything(received):
    """A static switch, a memory that holds a continuous site, and a symbol without memory."""
    gain = numpyro.sample("gain", dist.Normal(1, 0.5))
    echo = jnp.array([0.0, 0.5, -0.7])[
        numpyro.sample("echo", dist.Categorical(np.array([0.5, 0.3, 0.2])))
    ]

    def step(line, sample):
        sent = gain * (2.0 * numpyro.sample("bit", dist.Bernoulli(0.4)) - 1)
        hit = numpyro.sample("hit", dist.Bernoulli(0.2))
        numpyro.sample("received", dist.Normal(sent + echo * line[1], 0.5 + hit), obs=sample)
        return jnp.array([sent, line[0]]), None

    scan(step, jnp.zeros(2), received)


RECEIVED = np.array([0.9, -0.2, 1.6, np.nan, -1.1])


def everything_listed(gain):
    table = sequences(3, *[2] * 10)
    echo, bits, hits = table[:, :1], table[:, 1:6], table[:, 6:]
    sent = gain * (2.0 * bits - 1)
    means = sent + np.array([0.0, 0.5, -0.7])[echo] * delayed(sent, 2)
    likelihood = np.nan_to_num(stats.norm.logpdf(RECEIVED, means, 0.5 + hits))
    steps = stats.bernoulli.logpmf(bits, 0.4) + stats.bernoulli.logpmf(hits, 0.2) + likelihood
    log_joint = stats.norm.logpdf(gain, 1, 0.5) + np.log([0.5, 0.3, 0.2])[echo[:, 0]] + steps.sum(1)
    return log_joint, {"echo": (echo, 3), "bit": (bits, 2), "hit": (hits, 2)}


def test_the_forward_algorithm_gives_the_density_and_every_probability():
    plan, data = planned(everything, received=RECEIVED)
    data, point = (data, Surveyor(plan).find(data)), jnp.array([0.8])

    @jax.jit
    def evaluate(data):
        burst = SummedBurst(plan, data)
        return burst.terms(point), burst.complete(plan, KEY, point[None])[1], burst.holds(point)

    terms, probabilities, holds = evaluate(data)
    log_joint, tables = everything_listed(0.8)
    assert holds and np.sum(terms) == pytest.approx(logsumexp(log_joint))
    assert terms.likelihood[4] == pytest.approx(0, abs=1e-9)
    for name, table in tables.items():
        exact = marginals(softmax(log_joint), *table)
        np.testing.assert_allclose(probabilities[name].reshape(exact.shape), exact, atol=1e-9)


@pytest.mark.parametrize("kind", [PathBurst, GibbsBurst])
def test_sweeps_have_the_conditional_law(kind):
    plan, data = planned(everything, received=RECEIVED)
    data = (data, Surveyor(plan).find(data)) if kind is PathBurst else data

    @jax.jit
    def chain(data):
        burst = kind(plan, data)

        def step(point, key):
            point = burst.sweep(key, point, jnp.ones(6)).point
            return point, point[1:]

        return jax.lax.scan(step, jnp.zeros(7).at[0].set(0.8), jax.random.split(KEY, (8000,)))[1]

    log_joint, tables = everything_listed(0.8)
    exact = softmax(log_joint) @ np.hstack([tables["echo"][0], tables["bit"][0]])
    assert_unbiased(batches(np.asarray(chain(data))[None]), exact)


def test_a_memory_that_shows_only_at_some_values_is_noticed():
    def model(received):
        gain = numpyro.sample("gain", dist.Normal(5, 1))

        def step(last, sample):
            bit = numpyro.sample("bit", dist.Bernoulli(0.5))
            numpyro.sample("received", dist.Normal(bit + last), obs=sample)
            return jnp.where(gain > 3, 1.0 * bit, 0), None

        scan(step, 0.0, received)

    plan, data = planned(model, received=np.ones(4))
    holds = jax.jit(SummedBurst(plan, (data, Surveyor(plan).find(data))).holds)
    assert holds(jnp.array([0.0])) and not holds(jnp.array([5.0]))


def test_an_obstacle_is_named_before_any_sampling():
    def counts(received):
        def step(carry, sample):
            count = numpyro.sample("count", dist.Poisson(1.0))
            numpyro.sample("received", dist.Normal(count), obs=sample)
            return carry, None

        scan(step, None, received)

    assert "'count'" in NUTSReference(counts).obstacle(np.ones(5))
    reference = NUTSReference(differential)
    assert reference.obstacle(np.ones(3000, complex), np.pi) is None
    assert "3000 unknowns" in reference.obstacle(np.ones(3000, complex), 1.0)


def unknown_echo(received, levels):
    echo = numpyro.sample("echo", dist.Normal(0.5, 0.4))

    def step(line, sample):
        sent = data_symbol(list(levels)).real
        numpyro.sample("received", dist.Normal(sent + echo * line[1], 0.6), obs=sample)
        return jnp.array([sent, line[0]]), None

    scan(step, jnp.zeros(2), received)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("levels", "method"), [((-1, 1), "summed over"), ((-1.5, -0.5, 0.5, 1.5), "exact draws")]
)
def test_an_unknown_echo(levels, method):
    received, table = np.array([1.2, -0.4, 0.3, -1.9, 1.0, 0.1]), sequences(*[len(levels)] * 6)
    sent = np.array(levels, float)[table]
    means = sent[:, None] + GRID[:, None] * delayed(sent, 2)[:, None]
    log_joint = stats.norm.logpdf(received, means, 0.6).sum(-1) + stats.norm.logpdf(GRID, 0.5, 0.4)
    reference = NUTSReference(unknown_echo).run(KEY, received, levels)
    assert method in reference.method
    assert_matches(reference, "symbol", table, log_joint, "echo", GRID)
    # The smoother alternates between the echo, which is a Kalman site, and the symbols' trellis.
    smc, law = SMC(unknown_echo), softmax(log_joint)
    runs = [smc.run(key, received, levels).smoothed(key, 200) for key in keys(12)]
    exact = marginals(law.sum(axis=1), table, len(levels))
    assert_unbiased(np.array([run["symbol"].probabilities for run in runs]), exact, slack=2e-3)
    assert_unbiased(np.array([run["echo"].mean for run in runs]), law.sum(axis=0) @ GRID)


MIXING = np.eye(13) + np.random.default_rng(1).normal(0, 0.2, (13, 13))


def antennas(received):
    gain = numpyro.sample("gain", dist.Normal(0.8, 0.3))

    def step(carry, sample):
        bits = numpyro.sample("bits", dist.Bernoulli(0.4).expand([13]))
        numpyro.sample("received", dist.Normal(gain * MIXING @ (2.0 * bits - 1), 0.8), obs=sample)
        return carry, None

    scan(step, None, received)


@pytest.mark.slow
def test_a_block_with_too_many_outcomes_to_sum():
    random, table = np.random.default_rng(0), sequences(*[2] * 13)
    signals = (2.0 * table - 1) @ MIXING.T
    received = random.normal(signals[[5, 6500, 900]], 0.8)
    each = stats.bernoulli.logpmf(table, 0.4).sum(axis=1)[:, None] + np.array(
        [stats.norm.logpdf(y, GRID[:, None] * signals[:, None], 0.8).sum(-1) for y in received]
    )
    totals = logsumexp(each, axis=1, keepdims=True)
    # For each step, the joint density of its own bits and the gain.
    log_joints = each - totals + totals.sum(axis=0) + stats.norm.logpdf(GRID, 0.8, 0.3)

    reference = NUTSReference(antennas).run(KEY, received)

    assert "Gibbs" in reference.method and reference.probabilities["bits"].shape == (4, 3, 13, 2)
    (mode,) = reference.modes
    for time, log_joint in enumerate(log_joints):
        draws = mode.draws | {"bits": mode.draws["bits"][:, :, time]}
        own = Mode(draws, {}, {"bits": mode.probabilities["bits"][:, time]})
        assert_matches(replace(reference, modes=[own]), "bits", table, log_joint, "gain", GRID)


def ramps(received):
    slope = numpyro.sample("slope", dist.Normal(0.7, 0.15))

    def step(level, sample):
        turn = slope * (2.0 * numpyro.sample("bit", dist.Bernoulli(0.5)) - 1)
        level = numpyro.sample("level", dist.Normal(level, 0.03))
        numpyro.sample("received", dist.Normal(level + turn, 0.7), obs=sample)
        return level + turn, None

    scan(step, 0.0, received)


@pytest.mark.slow
def test_symbols_that_enter_a_continuous_carry():
    received, table = np.array([0.3, 0.9, 0.4, 1.6, 1.0, -0.2, 0.1, -1.0]), sequences(*[2] * 8)
    covariance = 0.03**2 * (1 + np.minimum.outer(range(8), range(8))) + 0.7**2 * np.eye(8)
    errors = received - GRID[:, None] * np.cumsum(2.0 * table - 1, axis=1)[:, None]
    log_joint = stats.multivariate_normal(cov=covariance).logpdf(errors)
    log_joint += stats.norm.logpdf(GRID, 0.7, 0.15)
    reference = NUTSReference(ramps).run(KEY, received)
    assert "Gibbs" in reference.method
    assert_matches(reference, "bit", table, log_joint, "slope", GRID)


def test_chains_that_are_stuck_on_different_symbols_fail():
    site = planned(ramps, received=np.ones(2))[0].variables["bit"]
    draws = np.zeros((4, 1000, 2), int)

    def problem():
        probabilities = np.mean(draws[..., None] == site.outcomes, axis=1)
        return failed_check(diagnose([site], {"bit": draws}, {"bit": probabilities}))

    draws[0, :20, 0] = 1
    assert problem() is None
    draws[3, :, 1] = 1
    assert "differ by 1.00" in problem()


def blind_echo(received):
    phase = numpyro.sample("phase", dist.Uniform(-np.pi, np.pi))

    def step(last, sample):
        sent = data_symbol("bpsk")
        hit = numpyro.sample("hit", dist.Bernoulli(0.1))
        signal = (sent + 0.4 * last) * jnp.exp(1j * phase)
        numpyro.sample("received", ComplexNormal(signal, 0.1 + hit), obs=sample)
        return sent, None

    scan(step, 0j, received)


@pytest.mark.slow
def test_the_symbols_of_a_blind_link_are_marked_and_not_compared():
    received = np.convolve([1, 1, -1, 1, -1, -1, -1, 1], [1, 0.4])[:8] * np.exp(1j)
    with jax.enable_x64(False):
        reference = NUTSReference(blind_echo).run(KEY, received)
    assert reference.problem is None and reference.variables["phase"].period == pytest.approx(np.pi)
    assert reference.ambiguous == ["symbol"] and reference.compared == ["phase"]
