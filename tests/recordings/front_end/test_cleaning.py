"""Steady lines and digital silence, against the samples before they were added."""

import numpy as np
import pytest
from transmitter import noise, qpsk, transmit

from carrierzoo.recordings import Unsquelched, WithoutLines, capture_to_symbols

pytestmark = pytest.mark.filterwarnings("error")

TIMES = np.arange(80_000)


@pytest.fixture(scope="module")
def burst():
    """Of unit power at 12 dB, with 8 samples a symbol, in the middle half."""
    random = np.random.default_rng(0)
    samples = np.pad(8**0.5 * transmit(qpsk(random, 5000), 8), 20_000)
    return (samples + noise(random, len(TIMES), 0.5)) * np.exp(0.4j * np.pi * TIMES)


def left_db(cleaned, original):
    return 10 * np.log10(np.nanmean(np.abs(cleaned[:] - original) ** 2))


@pytest.mark.parametrize("part", [np.real, np.asarray])
@pytest.mark.parametrize(
    "lines", [{0: 10}, {0: 40, 0.3: 0}, {0.21234: 10}, {0.19: -10, 0.5: 0}, {0.2: 20, 0.203: 0}]
)
def test_lines_are_listed_and_leave_next_to_nothing(burst, part, lines):
    tones = [
        part(10 ** (db / 20) * np.exp(2j * np.pi * f * TIMES + 0.5j)) for f, db in lines.items()
    ]
    cleaned = WithoutLines(part(burst) + sum(tones))
    found = {round(abs(line.frequency), 5): line.level_db for line in cleaned.lines}
    rest = np.mean(np.abs(part(burst)) ** 2)
    levels = [10 * np.log10(np.mean(np.abs(tone) ** 2) / rest) for tone in tones]
    assert found == pytest.approx(dict(zip(lines, levels, strict=True)), abs=0.7)
    # A constant's estimate errs by 8/80,000 of the signal's power, or −40 dB. The noise is at −3 dB.
    assert left_db(cleaned, part(burst)) < -30
    np.testing.assert_allclose(cleaned[777:999], cleaned[:][777:999])


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_a_line_is_followed_as_it_wanders_and_changes_its_level(burst, scale):
    tone = (2 + np.tanh((TIMES - 30_000) / 4000)) * np.exp(
        1j * (1.3 * TIMES + np.sin(TIMES / 9000))
    )
    cleaned = WithoutLines(scale * (burst + tone))
    assert len(cleaned.lines) == 1 and left_db(cleaned[:] / scale, burst) < -18


@pytest.mark.parametrize("count", [600, 5000, 80_000])
def test_noise_and_signals_have_no_lines(count):
    for seed in range(10):
        random = np.random.default_rng(seed)
        wide = transmit(qpsk(random, count // 4), 4) if seed < 2 else 0
        assert WithoutLines(wide + noise(random, count, 1e-3)).lines == []
    slow = transmit(qpsk(random, 300), 290) + noise(random, 87_000, 1e-6)
    assert WithoutLines(slow).lines == []


def test_a_long_preamble_and_an_idle_carrier_are_no_steady_lines():
    random = np.random.default_rng(1)
    for idle in ([1], [1, -1]):
        sent = np.r_[np.resize(idle, 7000), random.choice([-1, 1], 3000)]
        assert WithoutLines(transmit(sent, 8) + noise(random, 80_000, 0.01)).lines == []


@pytest.mark.parametrize("part", [np.real, np.asarray])
def test_what_a_tone_adds_to_the_symbols(burst, part):
    tone = 0.03 * np.exp(2j * np.pi * 0.25 * TIMES)
    plain, both = (
        capture_to_symbols(part(x), samples_per_symbol=8, center=0.2) for x in (burst, burst + tone)
    )
    own, other = (np.searchsorted(x.instants, 22_003) + np.arange(4000) for x in (plain, both))
    added = plain.passed(0.03 * np.exp(2j * np.pi * 0.25 * plain.instants), 0.25, 0.2, 8)[own]
    difference = both.received[other] * plain.gain / both.gain - plain.received[own]
    assert np.vdot(added, difference) / np.vdot(added, added) == pytest.approx(1, abs=0.05)


def test_long_runs_of_zeros_are_missing_in_any_range(burst):
    samples, silent = burst[:2000].copy(), np.zeros(2000, bool)
    silent[:100] = silent[900:1000] = silent[-63:] = True
    samples[silent], samples[500:520] = 0, 0
    parts = [Unsquelched(samples)[start : start + 30] for start in range(0, 2000, 30)]
    np.testing.assert_array_equal(np.concatenate(parts), np.where(silent, np.nan, samples))


@pytest.mark.parametrize("silence", [0, 3])
def test_a_line_is_taken_out_of_a_squelched_capture(burst, silence):
    cleaned = WithoutLines(Unsquelched(np.pad(burst + 3, 50_000, constant_values=silence)))
    assert left_db(cleaned, np.pad(burst, 50_000)) < -30
    assert np.isnan(cleaned[:]).sum() == 100_000
