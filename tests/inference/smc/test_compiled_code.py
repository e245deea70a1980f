"""One compiled loop serves other lengths, progress bars and the smoother, with the same results."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats

from carrierzoo.inference import SMC
from carrierzoo.inference.smc import driver
from carrierzoo.models import ComplexNormal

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
    names, original = [], driver.compiled_loop

    def counted(function, *arguments):
        names.append(function.func.__name__)
        return original(function, *arguments)

    monkeypatch.setattr(driver, "compiled_loop", counted)
    return names


def in_one_piece(smc, *args):
    """The same pass on the whole data, with no window, and compiled as JAX pleases."""
    found, data = smc._compile(args, {})
    settings, length = found.settings, found.plan.structure.length

    def whole(key, data):
        state = driver.first_state(settings, key, data)
        return driver.proceed(settings, key, data, state, length, recorded=length)

    return jax.jit(whole)(KEY, data)


@pytest.mark.filterwarnings("ignore:The particles have degenerated")
def test_lengths_records_streams_and_bars_share_one_loop(compiled):
    smc = SMC(wander, 200, progress_bar=True)
    short, long = (smc.run(KEY, RECEIVED[:length]) for length in (37, 2500))
    found, data = smc._compile((RECEIVED,), {})
    record = found.driver.run(KEY, data, record=True).record
    stream = smc.stream(KEY)
    chunks = [stream.feed(chunk) for chunk in np.split(RECEIVED, [1500])]
    assert compiled == ["first_state", "proceed"]

    expected = in_one_piece(smc, RECEIVED)
    np.testing.assert_allclose(long.log_predictive, expected.steps.log_predictive, atol=1e-5)
    np.testing.assert_allclose(short.ess, long.ess[:37])
    np.testing.assert_allclose(np.concatenate([chunk.ess for chunk in chunks]), long.ess)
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
