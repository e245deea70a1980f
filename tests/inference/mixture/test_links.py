"""`MixtureKalman` as a receiver: errors beside a genie's, its checks, its refusals and its stream."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from wandering import QPSK, RECEIVER, wandering, wandering_burst

from carrierzoo import models as zoo
from carrierzoo.inference import FilterError, FilterWarning, Grid, MixtureKalman, ProgramError
from carrierzoo.inference.receivers import simulate

FIXTURE = Path(__file__).parents[2] / "fixtures" / "mixture-stream-v1.npz"
pytestmark = [
    pytest.mark.more,
    pytest.mark.filterwarnings("error::carrierzoo.inference.FilterWarning"),
]


@pytest.mark.slow
def test_errors_are_near_a_genies_and_the_probabilities_are_calibrated():
    laws, sent, genie = [], [], 0
    for seed in range(25):
        received, known, labels, ideal = wandering_burst(seed)
        data = np.isnan(known)
        law = RECEIVER.run(received, known).smoothed()["symbol"].probabilities
        np.testing.assert_allclose(law[~data], 0.25, err_msg="a pilot's site keeps its prior")
        laws, sent, genie = (
            [*laws, law[data]],
            [*sent, labels[data]],
            genie + np.sum((ideal != labels)[data]),
        )
    law, sent = np.concatenate(laws), np.concatenate(sent)
    wrong, doubt = law.argmax(axis=1) != sent, 1 - law.max(axis=1)
    assert genie > 50 and wrong.sum() < 1.5 * genie
    for low, high in ((0, 0.01), (0.01, 0.2), (0.2, 1)):
        chosen = (low <= doubt) & (doubt < high)
        expected = doubt[chosen].sum()
        assert abs(wrong[chosen].sum() - expected) < 3.5 * np.sqrt(expected)


@pytest.mark.slow
def test_a_blind_burst_gets_one_copy_and_pilots_are_never_overruled():
    received, known, labels, ideal = wandering_burst(0, pilots=False)
    posterior = RECEIVER.run(received, known)
    decided = QPSK.points[posterior.smoothed()["symbol"].probabilities.argmax(axis=1)]
    errors = min(np.sum(QPSK.nearest(decided * 1j**turn) != labels) for turn in range(4))
    assert errors <= np.sum(ideal != labels) + 3
    assert "symmetric copies" in posterior.explain()
    assert "symmetric" not in RECEIVER.run(*wandering_burst(0)[:2]).explain()


def test_it_says_when_it_has_lost_lock():
    received, known, *_ = wandering_burst(1)
    received[200:] *= np.exp(2j * np.pi * 0.11 * np.arange(200))
    with pytest.warns(FilterWarning, match="step 2[0-9][0-9].*lost lock"):
        assert RECEIVER.run(received, known).problem


def test_an_impossible_sample_is_named():
    received, known, *_ = wandering_burst(1)
    received[150] = 1e200
    with pytest.raises(FilterError, match="step 150"):
        RECEIVER.run(received, known)


@pytest.mark.slow
def test_it_says_when_the_posterior_is_far_from_gaussian():
    def product(received):
        gains = numpyro.sample("gains", dist.Normal(jnp.ones(2), 0.3))
        law = dist.Normal(gains.prod(), 0.05)
        scan(lambda _, y: (None, numpyro.sample("received", law, obs=y)), None, received)

    with pytest.warns(FilterWarning, match="far from Gaussian"):
        MixtureKalman(product).run(np.random.default_rng(0).normal(1, 0.05, 20))


def volatile(received):
    def step(carry, sample):
        spread = numpyro.sample("spread", dist.Normal(carry[0], 0.1))
        level = numpyro.sample("level", dist.Normal(carry[1], jnp.exp(spread)))
        numpyro.sample("received", dist.Normal(level, 1), obs=sample)
        return (spread, level), None

    scan(step, (0.0, 0.0), received)


def differential(received):
    def step(_, sample):
        labels = numpyro.sample("label", dist.Categorical(jnp.ones((8, 4)) / 4))
        sent = jnp.asarray(QPSK.points)[jnp.cumsum(labels) % 4]
        return None, numpyro.sample("received", zoo.ComplexNormal(sent, 1.0), obs=sample + 0j)

    scan(step, None, received)


@pytest.mark.parametrize(
    ("model", "cause"),
    [(volatile, "'spread' changes from step to step"), (differential, "'label'.*in a table")],
)
def test_what_it_cannot_read_is_refused_by_name(model, cause):
    with pytest.raises(ProgramError, match=cause):
        MixtureKalman(model).run(np.ones(4))


def _streamed(stream, received, known, edges):
    return [stream.feed(received[a:b], known[a:b]) for a, b in zip(edges, edges[1:], strict=False)]


@pytest.mark.slow
@pytest.mark.parametrize("pilots", [True, False])
def test_a_stream_with_a_lag_gives_what_one_pass_does(tmp_path, pilots):
    received, known, *_ = wandering_burst(2, pilots=pilots)
    whole, stream = RECEIVER.run(received, known), RECEIVER.stream(lag=100)
    parts = _streamed(stream, received, known, [0, 200, 300])
    stream.save(tmp_path / "state.npz")
    stream = RECEIVER.resume(tmp_path / "state.npz")
    parts += [*_streamed(stream, received, known, [300, 400]), stream.undecided()]
    assert [part.first_step for part in parts] == [0, 100, 200, 300]

    exact = whole.smoothed()
    phase = np.concatenate([part.smoothed["phase"][:2] for part in parts], axis=1)
    turn = np.exp(1j * (phase[0] - exact["phase"].mean))
    # A blind stream may have settled on another copy, but must keep to it.
    turn = turn if pilots else turn / 1j ** round(np.angle(turn[0]) / (np.pi / 2))
    assert np.sqrt(np.mean((np.angle(turn) / exact["phase"].sd) ** 2)) < 0.3
    np.testing.assert_allclose(phase[1].mean(), exact["phase"].sd.mean(), rtol=0.1)
    assert abs(parts[-1].smoothed["cfo"].mean - exact["cfo"].mean) < 0.3 * exact["cfo"].sd
    if pilots:
        law = np.concatenate([part.smoothed["symbol"].probabilities for part in parts])
        np.testing.assert_allclose(law, exact["symbol"].probabilities, atol=0.05)
        assert stream.log_evidence == pytest.approx(whole.log_predictive[:300].sum(), abs=0.1)


def test_a_stored_stream_refuses_another_receiver_and_a_damaged_file(tmp_path):
    def with_gain(received, known):
        numpyro.sample("gain", dist.Normal(1, 0.1))
        wandering(received, known)

    received, known, *_ = wandering_burst(2)
    with pytest.raises(ValueError, match="another receiver"):
        _streamed(MixtureKalman(with_gain).resume(FIXTURE), received, known, [200, 300])
    (tmp_path / "cut.npz").write_bytes(FIXTURE.read_bytes()[:900])
    with pytest.raises(ValueError, match="damaged"):
        RECEIVER.resume(tmp_path / "cut.npz")


@pytest.mark.slow
def test_a_phase_that_gets_its_wide_prior_in_the_first_step_is_acquired_as_on_a_grid():
    settings = {"constellation": "16qam", "noise_variance": 0.02, "num_symbols": 100}
    mixture, grid = MixtureKalman(zoo.phase_noise), Grid(zoo.phase_noise, fast=True)
    for key in jax.random.split(jax.random.key(0), 6):
        received = simulate(zoo.phase_noise, key, **settings).received
        found, exact = mixture.run(received, **settings), grid.run(received, **settings)
        assert found.problem is None
        # A lock that is missed costs a nat or more in every step.
        assert found.log_evidence == pytest.approx(exact.log_evidence, abs=1.5)
        laws = [each.smoothed()["symbol"].probabilities for each in (found, exact)]
        assert np.abs(laws[0] - laws[1]).sum(axis=1).mean() < 0.02
