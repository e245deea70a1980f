"""From a file of audio to frames, bursts, a report and annotations."""

import re
import runpy
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from click.testing import CliRunner
from scipy.io import wavfile
from scipy.special import expit
from sigmf import sigmffile
from transmitter import noise, transmit

from carrierzoo.cli import decode_capture, main
from carrierzoo.inference.receivers import estimate
from carrierzoo.recordings import RecordingWarning, read

pytestmark = pytest.mark.more

frames = runpy.run_path(str(Path(__file__).parents[2] / "examples/ax25.py"))["frames"]


@pytest.fixture
def audio(tmp_path):
    """Three seconds, with 1,500 symbols at 1,200 baud and 1,530 Hz from the first second on."""
    random = np.random.default_rng(0)
    sent = random.choice([-1, 1], 1500)
    samples = np.pad(transmit(sent, 40), (48_000, 36_000))
    samples = (samples * np.exp(2j * np.pi * 1530 / 48_000 * np.arange(len(samples)))).real
    samples += random.normal(0, 0.1, len(samples))
    wavfile.write(tmp_path / "pass.wav", 48_000, (2e4 * samples).astype("i2"))
    return tmp_path / "pass.wav", sent


def run(path, *words, model="drifting-carrier"):
    out = str(path.with_name("r.npz"))
    return CliRunner().invoke(main, ["estimate", model, str(path), "--out", out, *map(str, words)])


@pytest.mark.slow
def test_audio_needs_no_option(audio):
    path, sent = audio
    report, meta = path.with_name("r.html"), path.with_name("r.sigmf-meta")
    done = run(path, "--report", report, "--annotate", meta)
    assert done.exit_code == 0, done.output
    assert "Found a symbol rate of 1" in done.output and "Found the centre at 15" in done.output
    result = np.load(path.with_name("r.npz"))
    (start,), (stop,) = result["burst_start"], result["burst_stop"]
    assert abs(result["symbols"][start:stop].real @ sent) == 1500
    hertz = result["center_offset"] + result["frequency"][start:stop] * result["symbol_rate"]
    assert hertz == pytest.approx(1530, abs=1)
    assert result["burst_snr_db"] == pytest.approx([10 * np.log10(1 / 0.04)], abs=0.5)
    assert report.read_text(encoding="utf-8").count("data:image/png") == 2

    document = sigmffile.fromfile(meta)
    document.validate()
    (burst,) = document.get_annotations()
    assert burst["core:sample_start"] == pytest.approx(48_000, abs=20)
    assert burst["core:freq_upper_edge"] == pytest.approx(1530 + 600, abs=5)
    cut = read(meta, annotation=0).received
    assert len(cut) == pytest.approx(60_000, abs=20)
    np.testing.assert_array_equal(
        cut, read(path).received[burst["core:sample_start"] :][: len(cut)]
    )


def test_noise_alone_gets_a_report_that_says_so(audio):
    path, report = audio[0], audio[0].with_name("r.html")
    done = run(
        path,
        "--samples",
        "0:47000",
        "--symbol-rate",
        1200,
        "--center-offset",
        1500,
        "--report",
        report,
    )
    assert done.exit_code == 0 and "No burst" in done.output and "cfo:" not in done.output
    assert "No burst was found" in report.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--symbol-rate 1200 --samples-per-symbol 40", "not both"),
        ("--symbol-rate 0", "above 0"),
        ("--symbol-rate nan", "above 0"),
        ("--symbol-rate fast", "a number or auto"),
        ("--symbol-rate 1200 --center-offset 30000", "outside"),
        ("--report r.pdf", "must end in .html"),
        ("--annotate r.json", "must end in .sigmf-meta"),
        ("--report r.html --method smc", "its method best"),
    ],
)
def test_refusals_name_the_cause(audio, words, cause):
    done = run(audio[0], *words.split())
    assert done.exit_code == 2 and cause in done.output


FRAMES = {"picsat": 1, "il01": 1, "kr01": 1, "pwsat2": 4, "picsat_9k6": 57}


@pytest.mark.parametrize(
    ("name", "blemish"),
    [
        pytest.param(
            name, blemish, marks=[pytest.mark.slow] * ((name, blemish) != ("picsat", "all"))
        )
        for name in FRAMES
        for blemish in ("none", "dc", "whistle", "zeros", "all")
    ],
)
def test_every_frame_of_a_real_pass(shared, tmp_path, name, blemish):
    samples = read(shared / f"recordings/audio/{name}.wav").received
    hertz = 13_000 if name in ("il01", "picsat_9k6") else 1900  # within the signal's band
    lines = {"dc": [0], "whistle": [hertz], "all": [0, hertz]}.get(blemish, [])
    times = np.arange(len(samples)) / 48_000
    samples = samples + 5 * samples.std() * sum(np.cos(2 * np.pi * f * times) for f in lines)
    samples = np.pad(samples, 30_000 * (blemish in ("zeros", "all")))
    wavfile.write(tmp_path / "pass.wav", 48_000, samples.astype("f4"))
    result = decode_capture(tmp_path / "pass.wav")
    assert len(list(frames(result["symbols"]))) == FRAMES[name]
    assert sorted(result["line_frequency"]) == pytest.approx(lines, abs=0.1)


def wrong_signs(result, sent):
    return (len(sent) - np.abs(np.correlate(np.sign(result["llr"][:, 0]), sent, "full")).max()) / 2


def test_a_whistle_is_named_by_the_command_and_in_the_report(audio):
    (path, sent), report = audio, audio[0].with_name("r.html")
    samples = read(path).received
    wavfile.write(path, 48_000, samples + 0.2 * np.cos(np.pi * np.arange(len(samples)) / 20))
    done = run(path, "--report", report)
    for text in (done.output, report.read_text(encoding="utf-8")):
        assert "Steady lines were taken out at 1200 Hz" in text
    assert wrong_signs(np.load(path.with_name("r.npz")), sent) == 0


@pytest.mark.slow
@pytest.mark.parametrize("per_symbol", [1, 8])
def test_dc_goes_and_a_line_of_the_data_stays(tmp_path, per_symbol):
    """Nine bits in ten are zeros, so most of the signal's power is a line at its carrier."""
    random = np.random.default_rng(0)
    sent = random.choice([1, -1], 5000, p=[0.9, 0.1])
    samples = transmit(sent, per_symbol) if per_symbol > 1 else sent
    samples = samples * np.exp(0.1j * np.arange(len(samples)) / per_symbol)
    np.save(path := tmp_path / "x.npy", samples + noise(random, len(samples), 0.05) + 3j)
    result = decode_capture(path, samples_per_symbol=per_symbol)
    assert wrong_signs(result, sent) == 0
    assert result["line_frequency"] == pytest.approx([0], abs=1e-5)
    with warnings.catch_warnings(action="ignore"):
        kept = decode_capture(path, samples_per_symbol=per_symbol, keep_lines=True)
    assert not len(kept["line_frequency"]) and wrong_signs(kept, sent) > 100


@pytest.mark.parametrize("stated", [1160, pytest.param(1290, marks=pytest.mark.slow)])
def test_a_stated_rate_that_is_off_is_found_and_named(audio, stated):
    with pytest.warns(RecordingWarning, match=f"not at the stated {stated} baud"):
        result = decode_capture(audio[0], symbol_rate=stated)
    assert result["symbol_rate"] == pytest.approx(1200, abs=2)
    assert wrong_signs(result, audio[1]) == 0


@pytest.mark.parametrize(("baud", "snr_db"), [(1200, 20), (2400, 14), (4800, 14)])
def test_rectangular_pulses_are_not_read_at_twice_their_rate(tmp_path, baud, snr_db):
    random, per_symbol = np.random.default_rng(0), 48_000 // baud
    pulses = np.pad(random.choice([-1.0, 1.0], 2000), 1000).repeat(per_symbol)
    samples = pulses * np.cos(2 * np.pi * 1.35 / per_symbol * np.arange(len(pulses)))
    samples += random.normal(0, (per_symbol / 4 * 10 ** (-snr_db / 10)) ** 0.5, len(samples))
    wavfile.write(tmp_path / "pass.wav", 48_000, (5000 * samples).astype("i2"))
    assert decode_capture(tmp_path / "pass.wav")["symbol_rate"] == pytest.approx(baud, rel=0.002)


def test_a_clock_at_which_the_model_does_not_fit_is_named(tmp_path):
    random = np.random.default_rng(0)
    np.save(tmp_path / "x.npy", transmit(noise(random, 3000, 1), 8) + noise(random, 24_000, 0.01))
    with pytest.warns(UserWarning) as caught:
        decode_capture(tmp_path / "x.npy", sample_rate=9600, symbol_rate="auto")
    assert re.search(r"fits at none .*\((1199|1200)", str(caught[0].message))


@pytest.mark.slow
def test_real_soft_symbols_get_the_llrs_of_real_noise(tmp_path):
    random = np.random.default_rng(0)
    soft = 40 * (random.choice([1, -1], 5000) + random.normal(0, 0.6, 5000))
    np.save(tmp_path / "x.npy", soft)
    result = decode_capture(tmp_path / "x.npy")
    exact, llr = 2 * soft / 40 / 0.6**2, result["llr"][:, 0]
    assert len(result["burst_start"]) == 1 and np.array_equal(np.sign(llr), np.sign(soft))
    # 5,000 symbols tell the ratio to about 3 %.
    assert llr @ exact / (exact @ exact) == pytest.approx(1, abs=0.12)
    assert result["noise_variance"] == pytest.approx(24**2, rel=0.12)
    with pytest.raises(ValueError, match="real, and the constellation is not"):
        decode_capture(tmp_path / "x.npy", constellation="qpsk")
    key = jax.random.key(0)
    np.testing.assert_allclose(estimate("drifting-carrier", key, soft)["llr"][:, 0], llr)
    with pytest.raises(ValueError, match="needs complex samples"):
        estimate("drifting-carrier", key, soft, constellation="qpsk")


@pytest.mark.slow
def test_voyager_is_one_burst_that_agrees_with_its_real_part(shared):
    path = shared / "recordings/coded/voyager_0011.c64"
    result, locked = decode_capture(path), read(path).received.real
    llr = result["llr"][:, 0]
    (start,), (stop,) = result["burst_start"], result["burst_stop"]
    assert stop - start > len(llr) - 16 and llr[start:stop].all()
    assert not len(result["line_frequency"])  # Its data have a line at half the symbol rate.
    differ = (len(llr) - abs(np.sign(llr) @ np.sign(locked))) / 2
    # At 1.5 dB even a receiver that is told the carrier gets 4.6 % wrong.
    assert differ < expit(-np.abs(llr)).sum() < 0.07 * len(llr)


@pytest.mark.slow
def test_a_weak_coded_pass_has_only_its_one_true_gap(shared):
    result = decode_capture(shared / "recordings/coded/by701.wav")
    (gap,) = result["burst_start"][1:] - result["burst_stop"][:-1]
    assert gap > 1000  # It shows in the waterfall.


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_hard_pass_has_the_errors_of_a_coherent_receiver(tmp_path, seed):
    """Short bursts at 9.6 dB and −108 Hz/s, each with a preamble, a retune and a clock of its own."""
    random, audio, sent = np.random.default_rng(seed), np.zeros(12 * 48_000), []
    for index in range(8):
        preamble = np.resize([[1, -1], [1] * 7 + [-1], [1]][index % 3], 32)
        sent.append(np.append(preamble, random.choice([-1, 1], random.integers(200, 1200))))
        burst = transmit(sent[-1], 40, roll_off=0.5, clock=random.uniform(-4e-3, 4e-3))
        times = np.arange(len(burst)) / 48_000
        jump = random.choice([-100, 100]) * (times > random.uniform(0, times[-1]))
        hertz = 1500 + random.uniform(-250, 250) - 108 * times + jump
        carrier = np.exp(2j * np.pi * (np.cumsum(hertz) / 48_000 + random.uniform()))
        audio[10_000 + 70_000 * index :][: len(burst)] = (burst * carrier).real
    audio += random.normal(0, 10 ** (-9.6 / 20) / 2, len(audio))
    wavfile.write(tmp_path / "pass.wav", 48_000, (1e4 * audio).astype("i2"))
    result = decode_capture(tmp_path / "pass.wav", symbol_rate=1200, center_offset=1500)
    assert len(result["burst_start"]) == 8
    errors = []
    for index, symbols in enumerate(sent):
        last = np.searchsorted(result["instants"], 10_000 + 70_000 * index) + len(symbols)
        decided = result["symbols"][last - len(symbols) + 24 : last + 8].real
        errors.append((len(symbols) - 32 - np.abs(np.correlate(decided, symbols[32:])).max()) / 2)
    # A coherent receiver errs once in 100,000 symbols.
    assert sum(errors) <= 1, errors
