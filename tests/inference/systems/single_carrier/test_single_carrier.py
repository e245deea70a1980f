"""The receivers of `blind-cfo` and `phase-noise`, on bursts that are made without the declarations."""

import jax
import numpy as np
import programs
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import fft, stats
from scipy.special import expit, logsumexp

from carrierzoo.comparisons.sweeps.theory import awgn_error_rates
from carrierzoo.inference.receivers import estimate, simulate
from carrierzoo.inference.receivers.catalogue import find_system
from carrierzoo.inference.receivers.system import Bursts
from carrierzoo.inference.systems.demapping import log_likelihoods
from carrierzoo.inference.systems.single_carrier.beta_filter import beta_draws
from carrierzoo.inference.systems.single_carrier.dct import DctEstimator
from carrierzoo.models import constellation
from carrierzoo.models.systems.phase_noise import dct_pilot_positions

KEY = jax.random.key(0)
POSITIONS = np.arange(4, 400, 10)
TRACKERS = ["mean-phase", "interpolation", "viterbi-viterbi", "pll", "phase-search"]
slow = pytest.mark.slow


def transmit(random, phase, noise_variance, name, positions, known):
    alphabet = constellation(name)
    labels = random.integers(alphabet.size, size=phase.shape)
    symbols = alphabet.points[labels]
    symbols[:, positions] = known
    noise = random.normal(size=(*phase.shape, 2)) @ [1, 1j] * np.sqrt(noise_variance / 2)
    truth = {"symbols": symbols, "phase": phase, "bits": alphabet.bits[labels]}
    truth["data"] = ~np.isin(np.arange(phase.shape[1]), positions)
    settings = {"constellation": name, "noise_variance": noise_variance}
    return symbols * np.exp(1j * phase) + noise, settings, truth


def offset_bursts(count, noise_variance, name="bpsk", known=1.0):
    random = np.random.default_rng(0)
    cfo = random.uniform(-0.48, 0.48, count)
    phase = 2 * np.pi * cfo[:, None] * np.arange(-1, 100)
    received, settings, truth = transmit(random, phase, noise_variance, name, [0], known)
    return received, settings, truth | {"cfo": cfo}


def wiener_bursts(count, noise_variance, name="qpsk", length=400, positions=POSITIONS, q=0.0027):
    random = np.random.default_rng(0)
    phase = np.cumsum(random.normal(0, q**0.5, (count, length)), axis=1)
    phase += random.uniform(-np.pi, np.pi, (count, 1))
    pilots = random.choice(constellation(name).points, len(positions))
    received, settings, truth = transmit(random, phase, noise_variance, name, positions, pilots)
    layout = {"pilot_positions": positions, "pilots": pilots, "phase_step_variance": q}
    return received, settings | layout, truth


def phase_errors(result, truth):
    return np.angle(np.exp(1j * (result["phase"] - truth["phase"])))


def assert_calibrated(llr, truth):
    """In each band of confidence, as many bits are wrong as their LLRs say; the burst is the unit."""
    llr, bits = llr[:, truth["data"]], truth["bits"][:, truth["data"]]
    doubt, wrong = expit(-np.abs(llr)), (llr < 0) != bits
    bands = np.digitize(doubt, [0.03, 0.1, 0.3])[..., None] == np.arange(4)
    assert np.all(np.sum(wrong[..., None] & bands, axis=(0, 1, 2)) > 20)
    programs.assert_unbiased(np.sum((wrong - doubt)[..., None] * bands, axis=(1, 2)), np.zeros(4))


@pytest.mark.parametrize("method", ["best", "paper", "interpolation"])
def test_llrs_under_phase_noise_are_calibrated(method):
    received, settings, truth = wiener_bursts(96, 0.25)
    result = estimate("phase-noise", KEY, received, method=method, **settings)
    assert_calibrated(result["llr"], truth)
    if method == "paper":
        # The test can tell: LLRs that take the estimated phase for the true one fail it.
        equalized = result["equalized"]
        naive = np.sqrt(8) / 0.25 * np.stack([equalized.real, equalized.imag], axis=-1)
        with pytest.raises(AssertionError, match="ordered"):
            assert_calibrated(naive, truth)


@pytest.mark.slow
def test_llrs_under_an_offset_are_calibrated():
    received, settings, truth = offset_bursts(120, 0.7)
    assert_calibrated(estimate("blind-cfo", KEY, received, **settings)["llr"], truth)


def test_the_demapper_averages_over_the_phase():
    points, angles = constellation("16qam").points, np.linspace(-np.pi, np.pi, 4000, endpoint=False)
    sample = np.array([0.8 + 0.5j])
    distances = np.abs(sample - points[:, None] * np.exp(1j * angles)) ** 2
    exact = logsumexp(stats.vonmises.logpdf(angles, 1 / 0.04) - distances / 0.02, axis=1)
    assert np.ptp(log_likelihoods(sample, 0.04, 0.02, points)[0] - exact) < 1e-9


@pytest.mark.parametrize(
    ("name", "snr_db"),
    [("bpsk", 4), ("qpsk", 7), ("8psk", 12), ("16qam", 14), ("64qam", 20), ("256qam", 26)],
)
def test_perfect_synchronisation_meets_theory(name, snr_db):
    variance = 10 ** (-snr_db / 10)
    received, settings, truth = wiener_bursts(40, variance, name)
    bursts = Bursts(jax.random.split(KEY, 40), received, settings)
    decided = find_system("phase-noise").genies["perfect"](bursts, truth).arrays["symbols"]
    alphabet = constellation(name)
    wrong = (alphabet.bits[alphabet.nearest(decided)] != truth["bits"])[:, truth["data"]]
    programs.assert_unbiased(wrong.mean(axis=(1, 2)), awgn_error_rates(name, variance)["ber"])


def test_the_dct_estimator_is_a_truncated_transform_on_the_papers_pilots():
    positions = dct_pilot_positions(220, 20)
    assert_array_equal(positions, (220 * (2 * np.arange(20) + 1) - 20) / 40)
    angles = np.random.default_rng(0).normal(0, 0.3, 20)
    received = np.zeros(220, complex)
    received[positions] = 1j * np.exp(1j * (3 + angles))
    estimator = DctEstimator(220, positions, np.full(20, 1j), 0.1, 0.0027, terms=4)
    exact = 3 + fft.idct(fft.dct(angles, norm="ortho")[:4], n=220, norm="ortho") * np.sqrt(11)
    assert_allclose(np.exp(1j * estimator(received)), np.exp(1j * exact), atol=1e-12)
    assert_allclose(estimator.noise_term.mean(), 0.1 / 2 * 4 / 20)


@pytest.mark.parametrize(
    ("method", "name", "layout", "more"),
    [
        ("paper", "qpsk", {}, {"dct_terms": 13}),
        ("paper", "16qam", {"positions": np.random.default_rng(0).permutation(400)[:40]}, {}),
        ("paper", "qpsk", {"length": 1300, "positions": np.arange(4, 1300, 10)}, {}),
        ("mean-phase", "qpsk", {"q": 1e-5}, {}),
        ("interpolation", "qpsk", {}, {}),
    ],
)
def test_the_closed_form_error_holds_in_the_linear_regime(method, name, layout, more):
    received, settings, truth = wiener_bursts(200, 0.01, name, **layout)
    result = estimate("phase-noise", KEY, received, method=method, **settings, **more)
    ratios = np.mean(phase_errors(result, truth) ** 2, axis=1) / np.mean(result["phase_sd"] ** 2)
    programs.assert_unbiased(ratios, 1)


def test_the_chosen_number_of_terms_has_the_least_closed_form_error():
    layout = 400, POSITIONS, np.ones(40, complex), 0.07, 0.0027
    each = [DctEstimator(*layout, terms) for terms in range(1, 41)]
    errors = [np.mean(estimator.noise_term + estimator.floor) for estimator in each]
    assert DctEstimator(*layout).terms == 1 + np.argmin(errors)


@pytest.mark.parametrize("method", ["best", "paper", *TRACKERS[1:]])
def test_phase_receivers_survive_missing_samples_and_know_their_error(method):
    received, settings, truth = wiener_bursts(8, 0.04)
    received[:, [4, 14, 100, 101]] = np.nan
    result = estimate("phase-noise", KEY, received, method=method, **settings)
    assert_allclose(result["llr"][:, [100, 101]], 0, atol=1e-9)
    assert_array_equal(result["symbols"][:, POSITIONS], truth["symbols"][:, POSITIONS])
    assert np.mean((result["symbols"] != truth["symbols"])[:, 102:]) < 2e-3
    assert 0.7 < np.mean((phase_errors(result, truth) / result["phase_sd"]) ** 2) < 1.4


def test_a_burst_gets_the_same_answer_alone_and_in_a_batch_with_other_settings():
    received, settings, _ = wiener_bursts(3, 0.07)
    own = {"phase_step_variance": np.array([0.0027, 0.005, 0.0027])}
    batch = estimate("phase-noise", KEY, received, **settings | own)
    alone = estimate("phase-noise", KEY, received[1], **settings | {"phase_step_variance": 0.005})
    assert_allclose(batch["llr"][1], alone["llr"], atol=1e-9)


@pytest.mark.parametrize("bad", [-1.0, np.nan, np.inf])
def test_a_bad_setting_of_a_later_burst_is_refused(bad):
    received, settings, _ = wiener_bursts(3, 0.07)
    own = {"noise_variance": np.array([0.07, bad, 0.07])}
    with pytest.raises(ValueError, match="noise_variance"):
        estimate("phase-noise", KEY, received, **settings | own)


@pytest.mark.parametrize(
    ("method", "name", "noise_variance"),
    [
        ("paper", "bpsk", 0.04),
        ("mth-power", "bpsk", 0.04),
        ("mth-power", "qpsk", 0.02),
        pytest.param("paper", "qpsk", 0.01, marks=slow),
        pytest.param("best", "8psk", 0.005, marks=slow),
        pytest.param("best", "64qam", 0.001, marks=slow),
        pytest.param("smc", "bpsk", 0.04, marks=slow),
    ],
)
def test_offset_receivers_acquire_over_the_whole_range(method, name, noise_variance):
    received, settings, truth = offset_bursts(8, noise_variance, name)
    result = estimate("blind-cfo", KEY, received, method=method, **settings)
    assert_array_equal(result["symbols"], truth["symbols"])
    assert np.all(np.abs(result["cfo"] - truth["cfo"]) < 5 * result["cfo_sd"])
    assert np.all(result["cfo_sd"] < 1e-4)


def test_the_filters_draws_follow_the_beta_law():
    draw = jax.jit(beta_draws, static_argnums=3)
    for a, b in ((0.3, 0.8), (1.0, 1.0), (2.5, 40.0), (1e11, 1e11)):
        # The last is as narrow as the filter's law gets, and Gaussian.
        law = stats.beta(a, b) if a < 100 else stats.norm(0.5, (8 * a) ** -0.5)
        assert stats.kstest(draw(KEY, a, b, 20_000), law.cdf).pvalue > 1e-3


@pytest.mark.parametrize("method", ["best", "mth-power"])
def test_without_the_known_sample_every_other_bit_is_in_doubt(method):
    received, settings, truth = offset_bursts(1, 0.05)
    received[0, 0] = np.nan
    llr = estimate("blind-cfo", KEY, received[0], method=method, **settings)["llr"][1:, 0]
    assert np.abs(llr[1::2]).max() < 0.01 and np.abs(llr[::2]).min() > 10


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"pilot_positions": [0, 400]}, "count from 0 to 399"),
        ({"pilot_positions": [3, 3]}, "twice"),
        ({"pilot_positions": [0.5]}, "whole numbers"),
        ({"pilot_positions": []}, "needs a pilot"),
        ({"pilot_positions": [1, 2], "pilots": [1, 1, 1]}, "shape"),
        ({"pilots": [1, np.nan]}, "finite"),
        ({"dct_terms": 41}, "only 40 pilots"),
        ({"dct_terms": 0}, "whole number"),
        ({"dct_terms": 9, "pilot_positions": np.arange(10)}, "too close"),
        ({"phase_step_variance": -1.0}, "positive"),
        ({"noise_variance": 0.0}, "positive"),
        ({"prior": "ar"}, "'wiener' or 'dct'"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        estimate("phase-noise", KEY, np.ones(400, complex), method="paper", **settings)


@slow
def test_the_dct_prior_with_all_its_terms_is_the_wiener_prior():
    phase = simulate("phase-noise", KEY, prior="dct", dct_terms=400).truth["phase"]
    assert stats.kstest(np.diff(phase) / np.sqrt(0.0027), "norm").pvalue > 1e-3


@slow
def test_the_smoother_under_the_dct_prior_knows_its_error():
    settings = {"prior": "dct", "dct_terms": 4, "num_symbols": 100}
    bursts = [simulate("phase-noise", key, **settings) for key in programs.keys(10)]
    result = estimate("phase-noise", KEY, np.stack([b.received for b in bursts]), **settings)
    errors = phase_errors(result, {"phase": np.stack([b.truth["phase"] for b in bursts])})
    programs.assert_unbiased(np.mean((errors / result["phase_sd"]) ** 2, axis=1), 1)


@pytest.mark.parametrize("name", ["blind-cfo", "phase-noise"])
def test_the_shared_cases(shared, name):
    case = dict(np.load(shared / "cases" / f"{name}.npz"))
    received = case.pop("received")
    settings = {key: value if value.ndim else value.item() for key, value in case.items()}
    truth = np.load(shared / "cases" / f"{name}.truth.npz")
    assert_allclose(estimate(name, KEY, received, **settings)["symbols"], truth["symbols"])
