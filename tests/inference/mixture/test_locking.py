"""Bursts where a lock is hard to find or to keep, and the limits on the work that they may take."""

import logging
import runpy
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import locking
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats
from scipy.special import logsumexp

import carrierzoo as cz
from carrierzoo import models as zoo
from carrierzoo.inference.mixture.survivors.splitting import Bend, pieces
from carrierzoo.inference.numerics import Belief

pytestmark = pytest.mark.more

KEY = jax.random.key(0)
RISK = 1e-4
QPSK = locking.receiver("qpsk", False)
SLIPS, ALIASES = (locking.LINKS[name][0] for name in ("slips", "aliases"))


def settings(link, known):
    return {"known": known} | {name: getattr(link, name) for name in link._fields[4:8]}


@pytest.mark.parametrize(
    ("name", "count"),
    [("aliases", 4), ("gap", 6), ("slips", 6)]
    + [pytest.param(name, None, marks=pytest.mark.slow) for name in locking.LINKS | locking.TONES],
)
def test_hard_bursts_get_their_exact_posteriors(name, count):
    found = locking.measure(name, count)
    assert name in locking.TONES or found.loss.mean() < 0.03
    assert np.sum(found.is_wrong & ~found.warned) <= stats.binom.isf(RISK, len(found.loss), 0.01)
    assert np.sum(found.warned) <= stats.binom.isf(RISK, len(found.loss), 0.05)
    assert found.sure_and_wrong.sum() <= stats.poisson.isf(RISK, found.predicted.sum() + 1e-9)


@pytest.mark.parametrize("size", [0.16, 0.4, 30.0])
def test_the_pieces_of_a_gaussian_have_its_moments_and_its_density(size):
    covariance = np.array([[4.0, 1], [1, 2]])
    prior = Belief(jnp.array([1.0, -2]), jnp.asarray(covariance))
    count, log_weights, (means, own) = pieces(prior, Bend(size, covariance[0] / 2, 0), 0.15)
    weights, means = np.exp(log_weights[:count]), np.asarray(means[:count])
    np.testing.assert_allclose(weights @ means, prior.mean, atol=1e-12)
    np.testing.assert_allclose(own + np.cov(means.T, aweights=weights, ddof=0), covariance)
    places = np.linspace(-5, 7, 50)
    density = stats.norm.pdf(places[:, None], means[:, 0], own[0, 0] ** 0.5) @ weights
    # Gaussians that lie two deviations apart ripple by up to 2 exp(−π² (1 − ρ²) / 2), here 14 %.
    np.testing.assert_allclose(density, stats.norm.pdf(places, 1, 2), atol=0.14 * density.max())
    assert own[0, 0] < 0.5 * covariance[0, 0]


def test_the_survivors_follow_the_posterior_and_a_limit_that_binds_is_reported():
    received, known, _ = locking.burst(ALIASES, 0)
    found = QPSK.run(received, **settings(ALIASES, known))
    assert found.num_survivors[:40].max() > 10 * np.median(found.num_survivors[100:])
    assert found.problem is None and found.dropped_weight < 0.01
    with pytest.warns(cz.FilterWarning, match=r"dropped \d+% .* raise num_survivors"):
        tight = cz.MixtureKalman(QPSK.model, 1).run(received, **settings(ALIASES, known))
    assert tight.num_survivors.max() < 16 and tight.dropped_weight > 0.05


@pytest.mark.slow
def test_a_stream_allows_for_a_slip_in_a_gap_between_its_chunks():
    link = locking.LINKS["gap"][0]._replace(step_variance=2e-2)
    received, known, _ = locking.burst(link, 0)
    stream, right = QPSK.stream(lag=20), locking.exact(link, received, known)[150:]
    for part in np.split(np.arange(200), 2):
        decided = stream.feed(received[part], **settings(link, known[part]))
    pmf = np.vstack([x.smoothed["symbol"].probabilities for x in (decided, stream.undecided())])
    assert right.max() < 0.5
    np.testing.assert_allclose(pmf[70:], right, atol=0.05)


def test_a_blind_burst_keeps_one_rotation_and_the_doubt_about_the_others():
    link = locking.LINKS["gap"][0]._replace(pilots=0, step_variance=2e-2, gap=slice(130, 180))
    received, known, labels = locking.burst(link, 0)
    found = QPSK.run(received, **settings(link, known))
    pmf, points = found.smoothed()["symbol"].probabilities, zoo.constellation("qpsk").points
    turns = points[pmf[:130].argmax(axis=1)] / points[labels[:130]]
    assert found.ambiguous and abs(turns.mean()) > 0.95
    assert np.median(pmf[:130].max(axis=1)) > 0.9 and pmf[180:].max() < 0.6


def test_a_known_first_phase_is_no_blind_link_however_little_is_known_after_a_gap():
    def link(received):
        def step(phase, sample):
            phase = zoo.wiener_phase(phase, step_variance=0.02)
            signal = zoo.data_symbol("qpsk") * jnp.exp(1j * phase)
            numpyro.sample("received", zoo.ComplexNormal(signal, 0.02), obs=sample)
            return phase, None

        scan(step, 0.0, received)

    received = np.random.default_rng(0).choice(zoo.constellation("qpsk").points, 128)
    received[10:60] = np.nan
    with warnings.catch_warnings(action="ignore"):  # There is no noise, which does not fit.
        found, right = cz.MixtureKalman(link).run(received), cz.Grid(link).run(received)
    assert not found.ambiguous
    pmfs = (each.smoothed()["symbol"].probabilities for each in (found, right))
    np.testing.assert_allclose(*pmfs, atol=0.03)


@pytest.mark.slow
def test_far_above_the_noise_no_symbol_is_lost_to_the_linearisation():
    link = SLIPS._replace(constellation="256qam", length=60, noise_variance=1e-7, pilots=0)
    engine = locking.receiver("256qam", False)
    for seed in range(5):
        received, known, labels = locking.burst(link, seed)
        known[9] = zoo.constellation("256qam").points[labels[9]]
        pmf = engine.run(received, **settings(link, known)).smoothed()["symbol"].probabilities
        np.testing.assert_array_equal(np.delete(pmf.argmax(axis=1) - labels, 9), 0)


@pytest.mark.slow
def test_a_cfo_that_turns_a_fading_gain_has_the_evidence_of_a_bank_of_kalman_filters():
    """Given the CFO and the symbols the model is linear, and the mixture is then exact.

    Each of those evidences includes the prior density of its CFO.
    """
    keywords = {"noise_variance": 0.03, "pilot_positions": np.arange(100)}
    received = cz.simulate(zoo.fading_carrier, jax.random.key(2), **keywords).received
    given = cz.MixtureKalman(
        lambda cfo: numpyro.handlers.condition(zoo.fading_carrier, {"cfo": cfo})(
            received, **keywords
        )
    )
    with warnings.catch_warnings(action="ignore"):
        terms = [given.run(each).log_evidence for each in np.arange(-0.0198, 0.02, 0.0004)]
    found = cz.MixtureKalman(zoo.fading_carrier).run(received, **keywords)
    assert found.log_evidence == pytest.approx(logsumexp(terms) + np.log(0.0004), abs=0.3)


def _best(received, link, known, **changes):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = cz.estimate(QPSK.model, KEY, received, **settings(link, known) | changes)
    return result.explain(), [str(each.message) for each in caught]


def test_low_snr_is_no_fault_and_a_misfit_gets_its_warning_and_no_fallback(monkeypatch):
    monkeypatch.setattr(cz.SMC, "run", lambda *_, **__: pytest.fail("smc ran"))
    weak = SLIPS._replace(noise_variance=1.0, step_variance=1e-4, pilots=20, spacing=50)
    received, known, labels = locking.burst(weak, 0)
    assert _best(received, weak, known)[1] == []

    link = SLIPS._replace(noise_variance=0.1, pilots=1, spacing=20)
    received, known, _ = locking.burst(link, 0)
    note, (said,) = _best(received, link, known, noise_variance=0.04)
    assert note.startswith("mixture-kalman") and "fallback" not in note
    assert "does not fit: throughout the burst" in said and "lost lock" not in said

    received[120:] *= np.exp(2j * np.pi * 0.11 * np.arange(80))
    note, (said,) = _best(received, link, known)
    assert "smc would need a fallback_budget of" in note and "lost lock" in said


def product(received):
    gains = numpyro.sample("gains", dist.Normal(jnp.ones(2), 0.3))
    law = dist.Normal(gains.prod(), 0.005)
    scan(lambda _, y: (None, numpyro.sample("received", law, obs=y)), None, received)


@pytest.mark.slow
def test_the_budget_decides_whether_particles_take_over():
    received = np.random.default_rng(0).normal(1, 0.005, 20)
    with pytest.warns(cz.FilterWarning, match="far from Gaussian"):
        spared = cz.estimate(product, KEY, received, method=cz.Best(product, fallback_budget=0))
    assert spared.explain().startswith("mixture-kalman")
    assert cz.estimate(product, KEY, received, method=cz.Best(product)).explain().startswith("smc")
    with pytest.raises(ValueError, match="fallback_budget must be a number"):
        cz.Best(product, fallback_budget="more")


def test_only_a_stage_that_takes_long_says_what_it_is_doing(monkeypatch, caplog):
    class Waiting(cz.MixtureKalman):
        def run(self, received):
            deadline = time.monotonic() + 30
            while received[0] and not caplog.records and time.monotonic() < deadline:
                time.sleep(0.01)

    with caplog.at_level(logging.WARNING, "carrierzoo"):
        for seconds, waits, count in ((600, 0, 0), (0, 1, 1)):
            monkeypatch.setattr("carrierzoo.inference.progress._SILENCE", seconds)
            cz.inference.results.solve(Waiting(product), KEY, [waits])
            assert len(caplog.records) == count
    assert caplog.messages[0].startswith("Still running mixture-kalman on product")


def test_a_sweeps_warning_names_its_method_point_and_burst():
    def level(received=None, noise_variance=1.0, told=1.0):
        value = numpyro.sample("level", dist.Normal(0, 1))
        law = dist.Normal(value, jnp.sqrt(noise_variance * told))
        scan(lambda _, y: (None, numpyro.sample("received", law, obs=y)), None, received, 50)

    methods = {"misled": cz.Method("exact", settings={"told": 0.1})}
    with pytest.warns(cz.FilterWarning, match="gave 6 warning") as caught:
        cz.sweep(level, KEY, values=[3, 6], methods=methods, max_bursts=3, batch_size=2)
    lines = str(caught[0].message).splitlines()[1:]
    assert sorted(line.partition(":")[0] for line in lines) == [
        f"  exact at snr_db = {value}, burst 0" for value in (3, 6)
    ]


def test_a_rare_cycle_slip_gets_its_probability():
    wander = runpy.run_path(str(Path(__file__).parents[3] / "examples/wander.py"))["wander"]
    received = cz.simulate(wander, jax.random.split(KEY, 6)[2]).received
    exact, found = (
        kind(wander).run(received).smoothed()["phase"].sd[50:].mean()
        for kind in (cz.Grid, cz.MixtureKalman)
    )
    # Without a slip the deviation is 0.09 rad. One of π/2 adds twice its probability to the variance.
    assert (exact**2 - 0.09**2) / 2 > 0.01
    assert (found**2 - 0.09**2) / (exact**2 - 0.09**2) == pytest.approx(1, abs=0.25)
