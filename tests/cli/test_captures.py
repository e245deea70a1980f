"""From a file of audio to frames, bursts, a report and annotations."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.io import wavfile
from sigmf import sigmffile
from transmitter import transmit

from carrierzoo.cli import decode_capture, main
from carrierzoo.recordings import read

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


@pytest.mark.parametrize(
    ("name", "count"),
    [("picsat", 1)]
    + [
        pytest.param(*each, marks=pytest.mark.slow)
        for each in [("il01", 1), ("kr01", 1), ("pwsat2", 4), ("picsat_9k6", 57)]
    ],
)
def test_every_frame_of_a_real_pass(shared, name, count):
    result = decode_capture(shared / f"recordings/audio/{name}.wav")
    assert len(list(frames(result["symbols"]))) == count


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
