"""The verdict judges the method that is asked for, and its symbols too."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from programs import autoregression, autoregression_data
from scipy.special import expit

from carrierzoo import models as zoo
from carrierzoo.comparisons import Comparison, check_fit, compare, particle_study
from carrierzoo.comparisons.subjects import Contender, draws_of, find_contender, one_burst
from carrierzoo.comparisons.verdict.comparison import Judge
from carrierzoo.comparisons.verdict.runs import Runner
from carrierzoo.inference import SMC, GridReference, MixtureKalman
from carrierzoo.inference.program import read
from carrierzoo.inference.receivers import (
    Received,
    UserSystem,
    estimate,
    find_system,
    simulate,
)

pytestmark = [
    pytest.mark.more,
    pytest.mark.filterwarnings("ignore::carrierzoo.inference.FilterWarning"),
]
KEY = jax.random.key(0)


def link(received=None, labels=1.0, level_sd=0.3):
    """BPSK over an unknown DC level. The level's posterior is the same for `labels` of 1 and −1."""
    level = numpyro.sample("level", dist.Normal(0, level_sd))
    known = zoo.pilot_pattern(20, slice(0, 4), 1.0)

    def step(_, inputs):
        pilot, sample = inputs
        sign = jnp.where(jnp.isnan(pilot), labels, 1)
        signal = sign * zoo.data_symbol("bpsk", pilot) + level
        numpyro.sample("received", zoo.ComplexNormal(signal, 1.0), obs=sample)
        return None, None

    scan(step, None, (known, received))


@pytest.fixture(scope="module")
def received():
    return simulate(link, KEY).received


@pytest.fixture(scope="module")
def reference(received):
    return GridReference(link).run(KEY, received)


def judge_grid(reference, received, labels):
    given = {"received": received, "labels": labels}
    runner = Runner(find_contender(UserSystem(link), "exact", None), KEY, (), given)
    return Judge(reference, link, (), given).report(runner, 8, False)


def test_swapped_labels_are_caught_by_the_symbols_alone(received, reference):
    assert judge_grid(reference, received, 1.0).verdict == "agrees"
    report = judge_grid(reference, received, -1.0)
    failing = {check.quantity for check in report.checks if check.verdict != "agrees"}
    assert report.verdict == "disagrees" and failing == {"symbol, probabilities"}
    assert report.parts == {"symbols": "disagrees", "other unknowns": "agrees"}
    *_, symbols, others, last = str(report).splitlines()
    assert symbols.startswith("exact, symbols: disagrees") and "exact differs" in last
    assert others == "exact, other unknowns: agrees."
    errors = report.bit_errors["symbol"]
    assert errors.bits == 16 and errors.method == pytest.approx(16 - errors.reference, abs=0.1)


def test_the_expected_bit_errors_are_those_of_a_quadrature(received, reference):
    levels = np.linspace(-2, 2, 801)[:, None]
    offsets = received.real - levels
    likelihood = np.exp(-((offsets - 1) ** 2)) + (np.arange(20) >= 4) * np.exp(
        -((offsets + 1) ** 2)
    )
    weights = likelihood.prod(axis=1) * np.exp(-(levels[:, 0] ** 2) / 0.18)
    plus = weights @ expit(4 * offsets[:, 4:]) / weights.sum()
    exact = np.minimum(plus, 1 - plus).sum()
    errors = judge_grid(reference, received, 1.0).bit_errors["symbol"]
    assert errors.claimed == pytest.approx(exact, rel=1e-3)
    assert abs(errors.method - exact) < 4 * np.sqrt(np.sum(plus * (1 - plus)) / 4000)


@pytest.mark.slow
def test_without_a_method_the_filter_decides_and_best_stands_beside_it(received, tmp_path):
    report = compare(link, KEY, received, reference="grid", num_particles=2)
    assert report.method == "smc" and report.verdict != "agrees"
    assert (report.beside.method, report.beside.verdict) == ("best", "agrees")
    assert "method: smc with 2 particles" in str(report) and "method: best; " in str(report)
    assert "best: agrees" in report.to_html()


def test_best_is_what_estimate_runs(received, reference):
    with pytest.raises(ValueError, match="other samples"):
        compare(link, KEY, -received, method="best", reference=reference)
    report = compare(link, KEY, received, method="best", reference=reference, num_particles=2)
    assert report.verdict == "agrees" and report.beside is None
    claimed = expit(-np.abs(estimate(link, KEY, received)["llr"])).sum()
    assert report.bit_errors["symbol"].claimed == pytest.approx(claimed)


def test_no_other_method_is_judged_in_the_place_of_one_without_a_posterior(received):
    system = UserSystem(link)
    system.methods = {"best": lambda bursts: Received({"level": np.zeros(1)})}
    with pytest.raises(ValueError, match="'best' of link has no posterior"):
        compare(system, KEY, received, method="best", reference="grid")
    with pytest.raises(ValueError, match="no posterior"):
        compare("phase-noise", KEY, method="pll")


@pytest.mark.slow
def test_best_is_the_receiver_in_the_other_checks_unless_they_say_otherwise(received, reference):
    assert check_fit(link, KEY, received).subject == "link, method smc."
    assert check_fit(link, KEY, received, method="best").subject == "link, method best."
    system = UserSystem(link)
    system.methods = {"best": lambda bursts: Received({"level": np.zeros(1)})}
    text = repr(check_fit(system, KEY, received, method="best"))
    assert "method smc" in text and "'best' of link has no posterior" in text
    study = particle_study(link, KEY, received, counts=[2], method="best", reference=reference)
    assert "method smc. The method best has no particles" in repr(study)
    with pytest.raises(ValueError, match="exact has no particles"):
        particle_study(link, KEY, received, counts=[2], method="exact", reference=reference)


def test_nothing_runs_where_there_can_be_no_reference(monkeypatch):
    def counts(received):
        def step(total, sample):
            total = total + numpyro.sample("arrivals", dist.Poisson(0.1))
            numpyro.sample("received", dist.Normal(total), obs=sample)
            return total, None

        scan(step, 0, received)

    monkeypatch.setattr(SMC, "run", lambda *_, **__: pytest.fail("The filter ran."))
    report = compare(counts, KEY, np.arange(5.0))
    assert report.verdict == "inconclusive"
    assert "'arrivals' cannot be summed out" in report.reason and "calibrate" in report.reason
    assert "There can be no reference" in report.to_html()


def test_shrunk_settings_are_named(received):
    system = UserSystem(link)
    system.small_settings = {"level_sd": 0.2}
    assert "level_sd=0.2" in one_burst(system, KEY, None, {}).note
    assert not one_burst(system, KEY, None, {"level_sd": 0.1}).note
    assert not one_burst(system, KEY, received, {}).note


@pytest.mark.slow
def test_runs_in_threads_give_what_runs_in_turn_give(received, reference):
    judge, contender = Judge(reference, link, (received,), {}), Contender(SMC(link, 2))
    together, in_turn = (
        judge.report(Runner(contender, KEY, (received,), {}, each), 8, False)
        for each in (True, False)
    )
    assert together.checks == in_turn.checks and together.checks


@pytest.mark.slow
def test_the_mixture_is_judged_as_a_filter_is():
    received = autoregression_data(15)
    reference = GridReference(autoregression).run(KEY, received)
    comparison = Comparison(MixtureKalman(autoregression), reference=reference)
    assert comparison.run(KEY, received).verdict == "agrees"
    report = comparison.run(KEY, received, noise_sd=1.2)
    assert report.verdict == "disagrees" and "mixture-kalman differs" in report.reason


def blind(received=None, noise_variance=0.3):
    phase = numpyro.sample("phase", dist.Uniform(-np.pi, np.pi))

    def step(_, sample):
        signal = zoo.data_symbol("qpsk") * jnp.exp(1j * phase)
        numpyro.sample("received", zoo.ComplexNormal(signal, noise_variance), obs=sample)
        return None, None

    scan(step, None, received, length=30)


@pytest.mark.slow
@pytest.mark.parametrize("reference", ["grid", "nuts"])
def test_a_blind_links_symbols_are_compared_up_to_a_rotation(reference):
    report = compare(blind, KEY, reference=reference)
    (truth,) = [line for line in str(report).splitlines() if line.startswith("truth: ")]
    assert truth.count("phase") == 1
    for each in (report, report.beside):
        assert each.verdict == "agrees", str(report)
        assert "symbol, probabilities up to a rotation" in str(each)
        # Without the alignment, half of the bits would be wrong.
        assert each.bit_errors["symbol"].method < 0.15 * 60


def short_period(received=None, of="phase"):
    """Blind QPSK, where the model itself says that a quarter of a cycle changes nothing."""
    phase = zoo.initial_phase(period=np.pi / 2, gaussian=True) if of == "phase" else 0
    cfo = zoo.constant_cfo(0.5, period=0.25) if of == "cfo" else 0

    def step(_, inputs):
        time, sample = inputs
        signal = zoo.data_symbol("qpsk") * jnp.exp(1j * (phase + 2 * np.pi * cfo * time))
        numpyro.sample("received", zoo.ComplexNormal(signal, 0.1), obs=sample)
        return None, None

    scan(step, None, (jnp.arange(12), received))


@pytest.mark.slow
@pytest.mark.parametrize("of", ["phase", "cfo"])
def test_a_declared_period_turns_the_symbols_too(of):
    report = compare(short_period, KEY, method="smc", reference="grid", of=of)
    assert report.verdict == "agrees", str(report)
    # At 10 dB the BER is 8e-4; with the copies mixed it is a third or more.
    assert report.bit_errors["symbol"].reference < 0.05 * 24


@pytest.mark.slow
def test_a_padded_receiver_is_judged_on_the_real_steps():
    system = find_system("drifting-carrier")
    case = one_burst(system, KEY, None, {"num_symbols": 20}, as_estimated=True)
    contender = find_contender(system, "mixture-kalman", None)
    posterior = contender.run(KEY, **contender.given(case))
    draws, last, laws = draws_of(posterior, KEY, KEY, 16, read(system.model, case.keywords)[0])
    assert len(case.keywords["received"]) == draws["phase"].shape[1] == len(laws["symbol"]) == 20
    np.testing.assert_array_equal(last["phase"], posterior.sample(KEY, 16)["phase"][:, 19])
