"""Captures at one sample per symbol, against a receiver that is told the carrier."""

import warnings

import jax
import numpy as np
import pytest
from scipy.special import expit

from carrierzoo.inference import FilterWarning
from carrierzoo.inference.receivers import estimate
from carrierzoo.models import constellation

KEY = jax.random.key(0)
pytestmark = pytest.mark.filterwarnings("error::carrierzoo.inference.FilterWarning")


def capture(gain, frequency, snr_db, name="bpsk", seed=0, phase_noise=1e-4):
    """The samples, the symbols, and the samples without the carrier's phase."""
    random = np.random.default_rng(seed)
    sent = random.choice(constellation(name).points, len(gain))
    plain = gain * sent + random.normal(0, (10 ** (-snr_db / 10) / 2) ** 0.5, (len(gain), 2)) @ [
        1,
        1j,
    ]
    phase = np.cumsum(2 * np.pi * frequency + random.normal(0, phase_noise**0.5, len(gain)))
    return plain * np.exp(1j * phase), sent, plain


def errors(decided, sent, symmetry=2):
    turns = np.exp(2j * np.pi * np.arange(symmetry) / symmetry)
    return min(np.sum(np.abs(decided * turn - sent) > 1e-6) for turn in turns)


@pytest.mark.parametrize("snr_db", [20, 7])
def test_a_burst_in_noise(snr_db):
    gain = np.repeat([0, 1, 0], [300, 400, 300])
    received, sent, plain = capture(gain, np.full(1000, 0.02), snr_db)
    result = estimate("drifting-carrier", KEY, received)
    assert errors(result["symbols"][300:700], sent[300:700]) <= np.sum(
        (plain * sent * gain).real < 0
    )
    edges = np.r_[result["burst_start"], result["burst_stop"]]
    np.testing.assert_allclose(edges, [300, 700], atol=0 if snr_db == 20 else 4)
    assert np.abs(result["llr"][np.r_[:290, 710:1000]]).max() < 0.05
    assert abs(result["cfo"] - 0.02) < 4 * result["cfo_sd"] < 0.01
    assert abs(result["gain"] - 1) < 4 * result["gain_sd"] < 0.25
    # The noise of 400 symbols is known to 0.22 dB.
    assert result["burst_snr_db"] == pytest.approx([snr_db], abs=0.9)


def retuned(hertz, snr_db, seed):
    """At 1,200 baud: −45 Hz at first, −108 Hz/s, and a jump."""
    times = np.arange(1000)
    frequency = (-45 - 108 * times / 1200 + hertz * (times >= 128 + 200 * seed)) / 1200
    received, sent, _ = capture(np.ones(1000), frequency, snr_db, seed=seed, phase_noise=0)
    result = estimate("drifting-carrier", KEY, received)
    assert abs(result["cfo"] + 45 / 1200) < 4 * result["cfo_sd"]
    assert abs(result["drift"] + 7.5e-5) < 4 * result["drift_sd"]
    assert errors(result["symbols"], sent) == 0
    return result, frequency


@pytest.mark.parametrize("hertz", [108, -100])
def test_a_retune_is_found_and_spoils_nothing(hertz):
    result, frequency = retuned(hertz, 10, 0)
    assert result["retunes"] == pytest.approx([128], abs=6)
    assert np.percentile(np.abs(result["frequency"] - frequency), 98) < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("hertz", [0, 1, 2, 5, 10, -20, 40, 200])
def test_no_retune_makes_a_summary_confidently_wrong(hertz):
    for seed, snr_db in enumerate([25, 11, 15]):
        retuned(hertz, snr_db, seed)


@pytest.mark.slow
def test_a_long_pass_that_fades_has_the_errors_that_its_llrs_expect():
    """The Doppler runs past the ±1/4 within which BPSK tells it, and the SNR from 3 to 9 dB."""
    times = np.arange(16_000)
    gain = 10 ** (3 * np.sin(times / 700) / 20) * ((times >= 1000) & (times < 15_000))
    frequency = 0.2 - 5e-5 * times + 0.05 * (times > 5000) - 0.08 * (times > 9100)
    received, sent, plain = capture(gain, frequency, 6)
    received[7000:7010] = np.nan
    result, own = estimate("drifting-carrier", KEY, received), (gain > 0) & ~np.isnan(received)
    wrong, ideal = errors(result["symbols"][own], sent[own]), np.sum((plain * sent).real[own] < 0)
    assert wrong < ideal + 3 * ideal**0.5
    expected = expit(-np.abs(result["llr"][own])).sum()
    assert abs(wrong - expected) < 4 * wrong**0.5
    assert len(result["burst_start"]) == 1 and not result["llr"][7000:7010].any()
    assert np.nanpercentile(np.abs(result["frequency"] - frequency), 99) < 4e-3
    assert np.nanstd(result["snr_db"][own] - 6 - 20 * np.log10(gain[own])) < 0.8


def test_noise_alone_has_no_burst():
    received = capture(np.zeros(200_000), 0, 0)[0]
    received[5000:9000] = 0
    with pytest.warns(FilterWarning, match="No burst"):
        result = estimate("drifting-carrier", KEY, received)
    assert not result["llr"].any() and np.isnan(result["cfo"])


def test_the_bursts_of_a_batch_are_padded():
    gains = np.repeat([[0, 1, 1, 1, 0], [0, 1, 0, 1, 0]], 200, axis=1)
    result = estimate("drifting-carrier", KEY, [capture(gain, -0.1, 20)[0] for gain in gains])
    assert result["burst_start"].tolist() == [[200, -1], [200, 600]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "snr_db", "phase_noise"),
    [("bpsk", 60, 1e-6), ("bpsk", 16, 2e-2), ("qpsk", 14, 1e-4), ("16qam", 24, 1e-4)],
)
def test_other_links(name, snr_db, phase_noise):
    gain, alphabet = np.repeat([0, 1, 0], [150, 700, 100]), constellation(name)
    frequency = 0.03 - 4e-5 * np.arange(950)
    received, sent, _ = capture(gain, frequency, snr_db, name, phase_noise=phase_noise)
    result = estimate("drifting-carrier", KEY, 1e3 * received, constellation=name)
    assert errors(result["symbols"][150:850], sent[150:850], alphabet.symmetry) == 0
    assert (result["burst_start"].tolist(), result["burst_stop"].tolist()) == ([150], [850])
    assert abs(result["cfo"] - frequency[150]) < 4 * result["cfo_sd"]


@pytest.mark.slow
def test_a_short_capture_still_has_a_posterior_for_arviz_with_a_warning():
    received = capture(np.repeat([1, 0], [400, 100]), 0.01, 15)[0]
    result = estimate("drifting-carrier", KEY, received)
    with pytest.warns(FilterWarning, match="not one steady burst"):
        groups = result.to_arviz()
    assert "cfo" in groups["posterior"] and "burst_start" in groups["estimate"]


def turns(sent):
    """The bits of BPSK's `differential_llr`."""
    return (sent[1:] * sent[:-1]).real < 0


def is_calibrated(llr, bits):
    """Whether the errors are as many as the LLRs expect. Neighbours' errors may come in pairs."""
    expected = expit(-np.abs(llr)).sum()
    return abs(np.sum((llr < 0) != bits) - expected) < 4 * (2 * expected) ** 0.5


@pytest.mark.parametrize(
    ("snr_db", "count"), [(1.5, 4500), pytest.param(0, 20_000, marks=pytest.mark.slow)]
)
@pytest.mark.more
def test_a_weak_carrier_is_one_burst_with_honest_llrs(snr_db, count):
    received, sent, plain = capture(np.ones(count), np.full(count, 0.002), snr_db)
    result = estimate("drifting-carrier", KEY, received)
    assert len(result["burst_start"]) == 1 and result["llr"].all()
    ideal = np.sum((plain * sent).real < 0)
    assert errors(result["symbols"], sent) < ideal + 3 * ideal**0.5
    llr = result["llr"][:, 0]
    assert is_calibrated(llr * np.sign(llr @ sent.real), sent.real < 0)
    assert is_calibrated(result["differential_llr"][1:, 0], turns(sent))


@pytest.mark.slow
def test_a_short_fade_of_a_weak_carrier_keeps_its_burst_and_its_phase():
    gain = np.repeat([1, 0, 1], [3000, 60, 2000])
    received, sent, plain = capture(gain, np.full(len(gain), 0.01), 3)
    result = estimate("drifting-carrier", KEY, received)
    assert len(result["burst_start"]) == 1
    ideal = np.sum((plain * sent * gain).real < 0)
    assert errors(result["symbols"][gain > 0], sent[gain > 0]) < ideal + 3 * ideal**0.5
    assert np.abs(result["llr"][3015:3045]).max() < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("jump", [0, np.pi / 2])
def test_llrs_allow_for_a_slip_and_differential_ones_do_not_suffer(jump):
    received, sent, _ = capture(np.ones(5000), np.zeros(5000), 12, phase_noise=0)
    received[3400:3520], received[3520:] = np.nan, np.exp(1j * jump) * received[3520:]
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = estimate("drifting-carrier", KEY, received, phase_step_variance=2e-2)
    doubt = expit(-np.abs(result["llr"][:, 0]))
    assert len(result["burst_start"]) == 1 and doubt[:3400].mean() < 0.02
    # No LLR is surer than the exact one. The phase's step over the gap is a wrapped normal, to whose
    # variance the unknown frequency adds a fifth.
    weights = np.exp(-((jump + np.pi * np.arange(-4, 5)) ** 2) / (2 * 1.2 * 121 * 2e-2))
    assert doubt[3520:].min() > 0.99 * weights[1::2].sum() / weights.sum()
    assert "may have slipped" in str(caught[0].message)
    heard = ~np.isnan(received[1:] * received[:-1])
    signed = (result["differential_llr"][1:, 0] * (1 - 2 * turns(sent)))[heard]
    assert signed.min() > 0 and np.median(signed) > 20


@pytest.mark.slow
def test_each_burst_of_a_window_keeps_its_own_llrs():
    gain = np.repeat([0, 1, 0, 1, 0], [40, 250, 200, 350, 60])
    received, sent, _ = capture(gain, np.full(900, 0.01), 7)
    llr = estimate("drifting-carrier", KEY, received)["llr"][:, 0]
    for own in (slice(50, 280), slice(500, 830)):
        # With the carrier known, the mean is 4 Es/N0 = 20.
        assert abs(np.mean(llr[own] * sent.real[own])) > 12


@pytest.mark.slow
def test_differential_llrs_of_qpsk_name_the_turn():
    alphabet = constellation("qpsk")
    for gain in (np.ones(300), np.repeat([1, 0], [300, 200])):  # a frame, and a capture
        received, sent, _ = capture(gain, np.full(len(gain), 0.01), 16, "qpsk")
        llr = estimate("drifting-carrier", KEY, received, constellation="qpsk")["differential_llr"]
        bits = alphabet.bits[alphabet.nearest(alphabet.points[0] * sent[1:300] / sent[:299])]
        assert np.array_equal(llr[1:300] < 0, bits) and not llr[0].any()


@pytest.mark.slow
def test_a_carrier_that_is_said_to_be_always_on_has_no_gap():
    gain = np.repeat([1, 0.3, 1], [2000, 600, 2000])
    received = capture(gain, np.full(len(gain), 0.01), 5)[0]
    with warnings.catch_warnings(action="ignore", category=FilterWarning):  # It may slip.
        result = estimate("drifting-carrier", KEY, received, always_on=True)
    assert (result["burst_start"].tolist(), result["burst_stop"].tolist()) == ([0], [4600])
    assert result["presence"].min() > 0.999


def test_always_on_is_true_or_false():
    with pytest.raises(ValueError, match="true or false"):
        estimate("drifting-carrier", KEY, np.ones(100, complex), always_on="yes")
