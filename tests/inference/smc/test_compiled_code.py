"""One compiled loop serves other lengths, progress bars and the smoother, with the same results."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats

from carrierzoo.inference import SMC
from carrierzoo.inference.backend import compiling
from carrierzoo.inference.backend.compiling import Compiled
from carrierzoo.inference.smc import driver
from carrierzoo.models import ComplexNormal

pytestmark = pytest.mark.more

KEY = jax.random.key(0)
RANDOM = np.random.default_rng(0)
PHASE = np.cumsum(RANDOM.normal(0, 0.05, 2500))
RECEIVED = np.exp(1j * PHASE) + RANDOM.normal(0, 0.2, (2500, 2)) @ [1, 1j]


def wander(received, with_offset=False):
    offset = numpyro.sample("offset", dist.Uniform(-0.02, 0.02)) if with_offset else 0

    def step(phase, sample):
        phase = numpyro.sample("phase", dist.Normal(phase + offset, 0.05))
        numpyro.sample("received", ComplexNormal(jnp.exp(1j * phase), 0.08), obs=sample)
        return phase, None

    scan(step, 0.0, received)


@pytest.fixture
def compiled(monkeypatch):
    """The names of the loops that are compiled from now on."""
    names, original = [], Compiled._lower

    def counted(self, function, arguments):
        if getattr(self._function, "func", None) in (driver.first_state, driver.proceed):
            names.append(self._function.func.__name__)
        return original(self, function, arguments)

    monkeypatch.setattr(Compiled, "_lower", counted)
    return names


def in_one_piece(smc, *args):
    """The same pass on the whole data, with no window, and compiled as JAX pleases."""
    found, data = smc._cache.find(args, {})
    settings, length = found.settings, found.plan.structure.length

    def whole(key, data):
        state = driver.first_state(settings, key, data)
        return driver.proceed(settings, key, data, state, length, recorded=length)

    return jax.jit(whole)(KEY, data)


@pytest.mark.filterwarnings("ignore:The particles have degenerated")
def test_lengths_records_streams_and_bars_share_one_loop(compiled):
    smc = SMC(wander, 200, progress_bar=True)
    short, long = (smc.run(KEY, RECEIVED[:length]) for length in (37, 2500))
    found, data = smc._cache.find((RECEIVED,), {})
    record = found.driver.run(KEY, data, record=True).record
    stream = smc.stream(KEY)
    chunks = [stream.feed(chunk) for chunk in np.split(RECEIVED, [1500])]
    assert compiled == ["first_state", "proceed"]

    expected = in_one_piece(smc, RECEIVED)
    np.testing.assert_allclose(long.log_predictive, expected.steps.log_predictive, atol=1e-5)
    np.testing.assert_allclose(short.ess, long.ess[:37])
    np.testing.assert_allclose(np.concatenate([chunk.ess for chunk in chunks]), long.ess)
    assert pickle.loads(pickle.dumps(smc)).num_particles == 200
    assert short.filtered["phase"].mean.shape == (37,)
    for own, other in zip(*map(jax.tree.leaves, (record, expected.record)), strict=True):
        np.testing.assert_allclose(own, other, atol=1e-4)


@pytest.mark.slow
def test_moves_take_no_notice_of_the_room_past_the_burst(compiled):
    smc = SMC(wander, 300)
    smc.run(KEY, RECEIVED[:50], True)
    posterior = smc.run(KEY, RECEIVED[:21], True)
    assert compiled == ["first_state", "proceed"]
    expected = in_one_piece(smc, RECEIVED[:21], True)
    assert expected.steps.stages[-1] > 0
    for name in ("offset", "phase"):
        mean = expected.steps.filtered[name].mean
        np.testing.assert_allclose(posterior.filtered[name].mean, mean, atol=1e-5)
    assert posterior.sample(KEY, 50)["phase"].shape == (50, 21)


@pytest.mark.filterwarnings("ignore:The model does not fit")
@pytest.mark.parametrize("way", ["by the length", "by all the data", "by its own table"])
def test_a_step_that_knows_the_whole_burst_is_right_at_each_length(way):
    def spread(received, xp):
        if way == "by its own table":
            return xp.asarray(np.linspace(1, 2, len(received)))
        level = 1 / len(received) if way == "by the length" else xp.std(received)
        return level * xp.ones(len(received))

    def model(received):
        def step(_, inputs):
            law = dist.Normal(numpyro.sample("level", dist.Normal()), scales[inputs[0]])
            return None, numpyro.sample("received", law, obs=inputs[1])

        scales = spread(received, jnp)
        scan(step, None, (jnp.arange(len(received)), received))

    smc = SMC(model, 1)
    for received in (RECEIVED[:5].imag, RECEIVED[:8].imag):
        exact = stats.norm.logpdf(received, 0, np.hypot(1, spread(received, np))).sum()
        assert smc.run(KEY, received).log_evidence == pytest.approx(exact)


def test_plain_jax_and_the_shortcuts_both_give_the_exact_answer(monkeypatch):
    received, grid = RECEIVED[:30], np.linspace(-2, 2, 801)
    transition = stats.norm.pdf(grid[:, None], grid, 0.05) * (grid[1] - grid[0])
    law, exact = np.abs(grid) < 1e-9, 0
    for sample in received:
        law = (
            transition @ law * np.exp(-(abs(sample - np.exp(1j * grid)) ** 2) / 0.08) / np.pi / 0.08
        )
        exact, law = exact + np.log(law.sum()), law / law.sum()

    # The marks of one kernel, of the noise in float32, and of the polynomial for phasors.
    smc, shortcuts = SMC(wander, 2000), ("jit(kernel)", "f32[", "round-nearest")
    for setting in "01":
        monkeypatch.setenv("CARRIERZOO_PLAIN_JAX", setting)
        runs = [smc.run(jax.random.key(seed), received) for seed in range(20)]
        found = np.array([(run.log_evidence, run.filtered["phase"].mean[-1]) for run in runs])
        assert np.all(np.abs(found.mean(axis=0) - (exact, law @ grid)) < 4 * stats.sem(found))
        loop = smc._cache.find((received,), {})[0].driver._proceed
        code = list((loop._own or compiling._shared).values())[-1].result().as_text()
        assert [mark in code for mark in shortcuts] == [setting == "0"] * 3
