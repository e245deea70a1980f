"""The verdict passes a correct filter and catches planted faults."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
import numpyro.distributions as dist
import programs
import pytest
from programs import assert_unbiased, keys

from carrierzoo.comparisons import Comparison, compare
from carrierzoo.comparisons.verdict.equivalence import MARGINS, _judge, settled
from carrierzoo.inference import SMC, Grid, NUTSReference
from carrierzoo.recordings import read

KEY = jax.random.key(0)
RECEIVED = programs.autoregression_data(30)
bootstrap = partial(SMC, marginalize=False)
FILTER = bootstrap(programs.autoregression)


@pytest.fixture(scope="module")
def reference():
    return NUTSReference(programs.autoregression).run(KEY, RECEIVED)


def test_the_reference_is_the_exact_posterior(reference):
    _, mean, sd = programs.gaussian_posterior(
        programs.autoregression_covariance(30), RECEIVED, 0.49
    )
    batches = reference.to_arviz().posterior["state"].values.reshape(20, -1, 30)
    assert reference.problem is None and len(reference.modes) == 1
    assert_unbiased(batches.mean(axis=1), mean)
    assert_unbiased(((batches - mean) ** 2).mean(axis=1), sd**2)


def test_a_correct_filter_agrees_and_has_a_page(reference, tmp_path):
    report = judged(reference)
    assert report.verdict == "agrees"
    assert "state, last filtered" in str(report)
    report.title = "<script>alert(1)</script>"
    report.save(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("data:image/png") == 3 and "R-hat" in page
    assert "<script" not in page and "http" not in page.split("base64")[0]
    assert report._repr_html_() in page


def uncorrected(context):
    """The optimal proposal, which reports the prior's density: the correction is dropped."""
    precision = 1 / 0.25 + 1 / 0.49
    proposal = dist.Normal(
        (context.prior.loc / 0.25 + context.inputs / 0.49) / precision, precision**-0.5
    )
    proposal.log_prob = context.prior.log_prob
    return proposal


def judged(reference, smc=FILTER, received=RECEIVED, noise_sd=0.7):
    return Comparison(smc, reference=reference).run(KEY, received, noise_sd=noise_sd)


FAULTS = {
    "three particles": {"smc": bootstrap(programs.autoregression, 3)},
    "twice the noise variance": {"noise_sd": 0.7 * 2**0.5},
    "shifted observations": {"received": np.roll(RECEIVED, 1)},
    "dropped correction": {
        "smc": bootstrap(programs.autoregression, proposal={"state": uncorrected})
    },
}


# A fault with a filter of its own has to be compiled.
@pytest.mark.parametrize(
    "fault",
    [pytest.param(name, marks=[pytest.mark.slow] * ("smc" in FAULTS[name])) for name in FAULTS],
)
def test_planted_faults_disagree(reference, fault):
    assert judged(reference, **FAULTS[fault]).verdict == "disagrees"


@pytest.mark.slow
def test_a_noisy_filter_does_not_pass_by_being_noisy(reference):
    smc = bootstrap(programs.autoregression, 15)
    assert judged(reference, smc).verdict != "agrees"


@pytest.mark.parametrize(
    ("shift", "error", "first", "last"),
    [
        (0.12, 0.01, "agrees", "agrees"),
        (0.19, 0.01, "inconclusive", "disagrees"),
        (0.19, 0.05, "inconclusive", "inconclusive"),
        (0.21, 0.01, "disagrees", "disagrees"),
    ],
)
def test_a_difference_at_the_margin_is_settled_if_it_is_known_well(shift, error, first, last):
    check = _judge("x", "mean", np.full((8, 1), shift), np.zeros(1), np.full(1, error**2))
    assert (check.verdict, settled([check])[0].verdict) == (first, last)


def test_thousands_of_elements_neither_convict_a_right_method_nor_hide_a_fault():
    random, steps = np.random.default_rng(0), np.arange(20_000)
    runs, exact = random.normal(0, 0.05, (8, 20_000)), random.normal(0, 0.03, 20_000)
    reference = exact, np.full(20_000, 0.03**2)
    assert _judge("x", "mean", runs, *reference, steps).verdict == "agrees"
    runs[:, 7100:7500] += 0.3
    assert _judge("x", "mean", runs, *reference).value < MARGINS["mean"] / 2
    assert _judge("x", "mean", runs, *reference, steps).verdict == "disagrees"


def test_a_missing_mode_is_convicted_even_if_its_weight_is_rough():
    rough = np.ones(1), np.full(1, 0.4**2)
    assert _judge("x", "spread", np.full((8, 1), 0.02), *rough).verdict == "disagrees"
    assert _judge("x", "spread", np.full((8, 1), 0.5), *rough).verdict == "inconclusive"


def test_agreement_does_not_pass_over_what_the_method_holds_against_itself(reference):
    class Doubting(Grid):
        def run(self, *args, **kwargs):
            posterior = super().run(*args, **kwargs)
            posterior.problem = "The filter collapsed."
            return posterior

    report = judged(reference, Doubting(programs.autoregression))
    *_, warning, last = str(report).splitlines()
    assert warning == "exact warned: The filter collapsed." and warning in report.to_html()
    assert last.startswith("agrees: The method exact") and "warned" in last


@pytest.mark.slow
def test_a_reference_that_is_too_short_for_a_verdict_is_lengthened(monkeypatch):
    # Against so small a margin, the reference's own error keeps an exact method from agreeing.
    monkeypatch.setitem(MARGINS, "mean", 0.035)
    comparison = Comparison(Grid(programs.autoregression))
    reports = [comparison.run(key, RECEIVED) for key in jax.random.split(KEY, 7)]
    assert all(each.reference.modes[0].diagnostics["draws"] == 4000 for each in reports)
    # Half of that error still leaves about one verdict in eight open.
    verdicts = [each.verdict for each in reports]
    assert "disagrees" not in verdicts and verdicts.count("agrees") >= 4


def test_a_failed_reference_convicts_nobody(reference):
    failed = replace(reference, problem="R-hat is 1.5")
    report = judged(failed, **FAULTS["shifted observations"])
    assert report.verdict == "inconclusive" and "R-hat is 1.5" in report.reason
    assert not report.parts and "disagrees" not in str(report)


@pytest.mark.slow
def test_a_hidden_markov_chain_is_summed_out():
    report = Comparison(SMC(programs.hidden_markov)).run(KEY, RECEIVED)
    assert report.verdict == "agrees"
    states = report.reference.mixed("state")
    assert_unbiased(states, programs.hidden_markov_exact(RECEIVED)[2] @ np.arange(3))


@pytest.mark.slow
def test_a_correct_filter_over_40_seeds():
    comparison = Comparison(bootstrap(programs.autoregression))
    verdicts = [
        comparison.run(key, programs.autoregression_data(30, seed)).verdict
        for seed, key in enumerate(keys(40))
    ]
    print({verdict: verdicts.count(verdict) for verdict in set(verdicts)})
    assert verdicts.count("agrees") >= 38


@pytest.mark.slow
def test_blind_cfo_over_20_seeds():
    verdicts = [compare("blind-cfo", jax.random.key(seed)).verdict for seed in range(20)]
    print({verdict: verdicts.count(verdict) for verdict in set(verdicts)})
    assert verdicts.count("agrees") >= 19


@pytest.mark.slow
def test_a_real_frame(shared):
    frame = read(shared / "recordings/satellites/il01.sigmf-meta", samples=slice(200))
    assert compare("drifting-carrier", KEY, frame.received).verdict == "agrees"
