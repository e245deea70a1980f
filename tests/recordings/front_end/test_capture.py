"""The front end for whole captures, on passes whose symbols are known."""

import numpy as np
import pytest
from transmitter import noise, qpsk, transmit

from carrierzoo.recordings import (
    RecordingError,
    RecordingWarning,
    capture_to_symbols,
    find_center,
    rate_candidates,
)

pytestmark = pytest.mark.filterwarnings("error")


def error_db(found, sent, start, per_symbol, turns):
    """Of the burst that starts at sample `start`, after the true carrier `turns` is removed."""
    first = np.searchsorted(found.instants, start - 0.2 * per_symbol)
    own = slice(first, first + len(sent))
    plain = found.received[own] * np.exp(-2j * np.pi * turns(found.instants[own]))
    return 10 * np.log10(np.mean(np.abs(plain / np.mean(plain / sent) - sent) ** 2))


@pytest.mark.parametrize("is_real", [False, True])
def test_bursts_with_their_own_clocks_on_a_carrier_that_runs(is_real):
    """The carrier moves by 2.7 symbol rates, and the second burst spans two pieces of the file."""
    random, per_symbol, center = np.random.default_rng(0), 20, 0.3
    capture = noise(random, 600_000, 1e-3)
    bursts = [
        (20_000, 3e-3, 9000),
        (220_011, -3e-3, 12_000),
        (480_005, 0, 500),
        (520_000, 8e-3, 3000),
    ]
    sent = [qpsk(random, count) for *_, count in bursts]
    for (start, clock, _), symbols in zip(bursts, sent, strict=True):
        samples = transmit(symbols, per_symbol, clock=clock)
        capture[start : start + len(samples)] += samples

    def turns(samples):
        return -9e-5 / 2 * ((samples - 100_000) / per_symbol) ** 2

    times = np.arange(len(capture))
    capture *= np.exp(2j * np.pi * (center * times + turns(times)))
    found = capture_to_symbols(
        capture.real if is_real else capture, samples_per_symbol=per_symbol, center=center
    )
    for (start, *_), symbols in zip(bursts, sent, strict=True):
        # The noise is at −30 dB, and in a real signal at −27 dB.
        assert error_db(found, symbols, start, per_symbol, turns) < -24
        middle = np.searchsorted(found.instants, start + 5000)
        true_cfo = -9e-5 * (found.instants[middle] - 100_000) / per_symbol
        assert abs(found.coarse_cfo[middle] - true_cfo) < 1 / 8
    assert np.mean(np.abs(found.received) ** 2) == pytest.approx(1)


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_a_stronger_neighbour_is_left_alone(scale):
    random = np.random.default_rng(1)
    wanted = qpsk(random, 2000)
    capture = 5 * transmit(qpsk(random, 4000), 10, cfo=1.6) + noise(random, 40_000, 1e-3)
    capture[10_000:30_000] += transmit(wanted, 10)
    capture[35_000:35_100] = np.nan
    found = capture_to_symbols(scale * capture, samples_per_symbol=10)
    assert error_db(found, wanted, 10_000, 10, np.zeros_like) < -24
    assert np.ptp(found.instants[np.isnan(found.received)]) == pytest.approx(110, abs=11)


@pytest.mark.parametrize(
    ("per_symbol", "center", "is_real"),
    [(5, 0.25, True), (40, 0.031, True), (120, 0.02, True), (2.7, 0.0, False), (13, -0.3, False)],
)
def test_the_rate_and_the_centre_of_a_burst_at_8_db_are_found(per_symbol, center, is_real):
    random = np.random.default_rng(2)
    burst = transmit(random.choice([-1, 1], 2000), per_symbol)
    capture = np.pad(burst, len(burst)) + noise(random, 3 * len(burst), 0.16 / (1 + is_real))
    capture *= np.exp(2j * np.pi * center * np.arange(len(capture)))
    capture = capture.real if is_real else capture
    found = rate_candidates(capture, None, 0.35)[0].samples_per_symbol
    assert found == pytest.approx(per_symbol, rel=2e-3)
    assert abs(find_center(capture, found, 0.35) - center) * per_symbol < 0.1


@pytest.mark.parametrize(
    ("per_symbol", "center"), [(5, 0.2575), (5, 0.19), (40, 0.036), (40, 0.125), (12, 0)]
)
def test_twice_a_real_carrier_is_no_clock(per_symbol, center):
    random = np.random.default_rng(5)
    capture = transmit(random.choice([-1, 1], 3000), per_symbol).real
    capture *= np.cos(2 * np.pi * center * np.arange(len(capture)))
    capture += random.normal(0, 0.05, len(capture))
    found = [each.samples_per_symbol for each in rate_candidates(capture, None, 0.35)]
    assert found[0] == pytest.approx(per_symbol, rel=2e-3)


def test_a_line_in_the_power_of_a_signal_of_another_width_is_no_clock():
    random = np.random.default_rng(6)
    capture = transmit(qpsk(random, 4000), 20) + noise(random, 80_000, 0.01)
    for period in (9, 45):
        hummed = capture * (1 + 0.3 * np.cos(2 * np.pi * np.arange(80_000) / period))
        found = [each.samples_per_symbol for each in rate_candidates(hummed, None, 0.35)]
        assert found[0] == pytest.approx(20, rel=2e-3) and period not in np.round(found)


@pytest.mark.parametrize(
    ("sent", "given", "used"), [(0.35, None, 0.35), (0.8, None, 0.6), (0.8, 0.3, 0.3)]
)
def test_a_wide_spectrum_gets_a_wider_filter(sent, given, used):
    random = np.random.default_rng(4)
    capture = transmit(qpsk(random, 3000), 8, roll_off=sent) + noise(random, 24_000, 0.1)
    assert capture_to_symbols(capture, samples_per_symbol=8, roll_off=given).roll_off == used


def test_noise_has_no_rate_no_centre_and_no_clock():
    capture = noise(np.random.default_rng(3), 200_000, 1)
    assert rate_candidates(capture, None, 0.35) == []
    with pytest.raises(RecordingError, match="give --center-offset"):
        find_center(capture, 10, 0.35)
    with pytest.warns(RecordingWarning, match="no symbol clock"):
        capture_to_symbols(capture, samples_per_symbol=10)


@pytest.mark.parametrize(
    ("samples", "cause"),
    [(np.zeros(400), "zero"), (np.full(400, np.nan), "missing"), (np.ones(9), "16 symbols")],
)
def test_refusals_name_the_cause(samples, cause):
    with pytest.raises(RecordingError, match=cause):
        capture_to_symbols(samples, samples_per_symbol=4)
