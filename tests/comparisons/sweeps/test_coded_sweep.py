"""Sweeps and commands with a code."""

from pathlib import Path

import jax
import numpy as np
import numpyro
import pytest
import xarray as xr
from click.testing import CliRunner
from numpyro.contrib.control_flow import scan
from scipy import stats

import carrierzoo as cz
from carrierzoo import models as zoo
from carrierzoo.cli import main

KEY = jax.random.key(0)


def awgn(received=None, noise_variance=0.2):
    """60 data symbols, and 10 pilots with a quarter of the energy."""

    def step(_, inputs):
        signal = zoo.data_symbol("qpsk", inputs[0])
        numpyro.sample("received", zoo.ComplexNormal(signal, noise_variance), obs=inputs[1])
        return None, None

    scan(step, None, (zoo.pilot_pattern(70, slice(0, None, 7), 1 + 1j), received))


class Repetition:
    """A code of a user's own: four bits, each sent three times."""

    length, dimension = 12, 4

    def encode(self, message):
        return np.tile(message, 3)

    def decode(self, llr):
        sums = llr.reshape(-1, 3, 4).sum(axis=1)
        return np.tile(sums, 3), sums < 0, np.ones(len(llr), bool)


REPETITION = Repetition()


def test_repetition_gains_nothing_at_equal_ebn0_and_the_pilots_cost_their_energy():
    options = {"methods": ["best", "genie"], "max_bursts": 100, "target_errors": None}
    curves = cz.sweep(awgn, KEY, over="ebn0_db", values=[2], code=REPETITION, **options)
    ber = stats.norm.sf(np.sqrt(2 * 0.75 * 10**0.2))
    for measure, trials, rate in (("decoded_ber", 4000, ber), ("fer", 1000, 1 - (1 - ber) ** 4)):
        (best,), (genie,) = curves.dataset[f"{measure}_errors"].values
        assert best == genie and np.all(curves.dataset[f"{measure}_trials"] == trials)
        assert stats.binomtest(best, trials, rate).pvalue > 1e-3
    assert "gmi" not in curves.dataset and repr(curves).splitlines()[1].startswith("fer")


@pytest.mark.more
def test_a_coded_sweep_resumes_with_its_own_code_only(tmp_path):
    def run(seed, bursts, **more):
        options = {"methods": ["best", "single-pass"], "max_bursts": bursts, "batch_size": 3} | more
        return cz.sweep(awgn, KEY, values=[2], code=zoo.LDPC.regular(60, seed=seed), **options)

    whole = run(0, 6, batch_size=6).dataset
    run(0, 3, out=tmp_path)
    first = {path: path.stat().st_mtime_ns for path in (tmp_path / "chunks").iterdir()}
    xr.testing.assert_allclose(run(0, 6, out=tmp_path).dataset, whole)
    assert len(list((tmp_path / "chunks").iterdir())) == 2
    assert first == {path: path.stat().st_mtime_ns for path in first}
    assert whole["fer_errors"].min() > 0
    with pytest.raises(ValueError, match="code"):
        run(1, 6, out=tmp_path)


def test_a_point_stops_at_its_frame_errors():
    curves = cz.sweep(awgn, KEY, values=[-2], code=REPETITION, target_errors=120, batch_size=100)
    assert 120 <= curves.dataset["fer_errors"].item() < 130


def test_the_information_rate_is_refused():
    with pytest.raises(ValueError, match="without a code"):
        cz.sweep(awgn, KEY, values=[0], code=REPETITION, information_rate=True)


def command(line):
    name, *rest = line.split()
    return CliRunner().invoke(main, [name, f"{Path(__file__)}:awgn", *rest])


@pytest.mark.more
@pytest.mark.parametrize("code", ["ldpc:120", "conv:7,5:58"])
def test_the_commands_take_a_code(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert command(f"simulate --code {code} --out burst.npz").exit_code == 0
    done = command(f"estimate burst.npz --code {code} --truth burst.truth.npz --out result.npz")
    assert "1 of 1 passed, after 1 round; 0 of" in done.output
    np.testing.assert_array_equal(
        *(np.load(x)["message"] for x in ("result.npz", "burst.truth.npz"))
    )


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("conv:7,9:58", "octal"),
        ("ldpc:120:3", "ldpc:LENGTH"),
        ("missing.alist", "no file missing.alist"),
        ("ldpc:100", "60 data symbols hold 120 bits"),
        ("codes.py:MIME", "no code 'MIME'; did you mean 'MINE'"),
        ("codes.py:MINE", "Codewords of 50 bits do not fit"),
        ("codes.py", "no alist file: line 1"),
    ],
)
def test_a_bad_code_is_named(code, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = "import carrierzoo as cz\nMINE = cz.models.LDPC.regular(50)\n"
    Path("codes.py").write_text(text, encoding="utf-8")
    done = command(f"sweep --code {code} --out results")
    assert done.exit_code == 2 and message in done.output
