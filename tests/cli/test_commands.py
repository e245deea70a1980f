"""The commands as a user runs them."""

import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

from carrierzoo.cli import main
from carrierzoo.cli._models import describe_models

MODEL_FILE = """
import numpyro, numpyro.distributions as dist
from numpyro.contrib.control_flow import scan

def walk(received=None, noise_sd=0.5):
    def step(state, sample):
        state = numpyro.sample("state", dist.Normal(state, 0.3))
        numpyro.sample("received", dist.Normal(state, noise_sd), obs=sample)
        return state, None
    scan(step, 0.0, received, length=20 if received is None else None)
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "models.py").write_text(MODEL_FILE)
    np.save("burst.npy", np.ones(8, complex))
    np.save("zeros.npy", np.zeros(8, complex))
    np.save("real.npy", np.ones((8, 2)))
    np.savez("batch.npz", received=np.ones((2, 8), complex))
    return lambda line: CliRunner().invoke(main, line.split(), catch_exceptions=False)


def test_models_lists_settings_and_methods(run):
    listing = run("models").output
    assert listing == describe_models(), "run `make listing`"
    assert all(
        word in listing for word in ("drifting-carrier", "noise_variance=0.1", "methods: best")
    )


@pytest.mark.parametrize("word", ["--help", "models"])
def test_quick_commands_do_not_import_the_numerical_libraries(word):
    command = [sys.executable, "-X", "importtime", "-m", "carrierzoo.cli", word]
    imported = subprocess.run(command, capture_output=True, text=True, check=True).stderr.split()
    assert "click" in imported and not {"jax", "numpy"} & set(imported)


def test_a_simulated_burst_is_decoded_from_each_format(run):
    for name in ("sent.npz", "sent.sigmf-meta"):
        assert (
            run(f"simulate blind-cfo --set noise_variance=0.05 --seed 4 --out {name}").exit_code
            == 0
        )
        assert run(f"estimate blind-cfo {name} --out found.npz").exit_code == 0
        truth, found = np.load("sent.truth.npz"), np.load("found.npz")
        np.testing.assert_array_equal(found["symbols"], truth["symbols"])
        assert abs(found["cfo"] - truth["cfo"]) < 4 * found["cfo_sd"]
    assert "cfo" not in np.load("sent.npz")


def test_a_users_file_is_a_model(run):
    run("simulate models.py:walk --set noise_sd=0.2 --out sent.npz")
    result = run("estimate models.py:walk sent.npz --samples 0:15 --particles 2 --out found.nc")
    assert result.exit_code == 0
    with xr.open_datatree("found.nc", engine="h5netcdf") as found:
        assert found["posterior"]["state"].sizes == {"chain": 1, "draw": 1000, "time": 15}
        assert 0.1 < found["filtered"]["state_sd"][-1] < 0.2


@pytest.mark.slow
@pytest.mark.parametrize(("options", "status"), [("", 0), ("--particles 3", 1)])
def test_compare_exits_with_its_verdict(run, tmp_path, options, status):
    result = run(f"compare blind-cfo {options}")
    assert result.exit_code == status and ("\nagrees" in result.output) == (status == 0)
    assert "Constellation" in (tmp_path / "comparison.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("estimate blind-cf burst.npy --out o.npz", "did you mean 'blind-cfo'"),
        ("estimate blind-cfo missing.npy --out o.npz", "missing.npy"),
        ("estimate blind-cfo burst.npy --out o.txt", ".npz or .nc"),
        ("estimate blind-cfo batch.npz --out batch.npz", "input"),
        ("estimate blind-cfo burst.npy --out o.npz --set noise_varience=1", "'noise_variance'"),
        ("estimate blind-cfo burst.npy --out o.npz --set noise_variance=-1", "positive"),
        ("estimate drifting-carrier burst.npy --out o.npz --set noise_variance=-1", "positive"),
        ("estimate drifting-carrier burst.npy --out o.npz --set noise_variance=low", "number"),
        ("estimate blind-cfo burst.npy --out o.npz --set noise_variance", "name=value"),
        ("estimate blind-cfo burst.npy --out o.npz --set constellation=qspk", "'qpsk'"),
        ("estimate blind-cfo burst.npy --out o.npz --method bets", "'best'"),
        ("estimate blind-cfo burst.npy --out o.npz --samples 5", "START:STOP"),
        ("estimate blind-cfo burst.npy --out o.npz --particles 0", "--particles"),
        (
            "estimate drifting-carrier burst.npy --out o.npz --method smc --particles 100000000000",
            "GiB",
        ),
        ("estimate drifting-carrier zeros.npy --out o.npz", "no signal"),
        ("estimate drifting-carrier real.npy --out o.npz", "complex"),
        ("estimate models.py:wlak burst.npy --out o.npz", "did you mean 'walk'"),
        ("simulate blind-cfo --out nowhere/o.npz", "nowhere"),
        ("compare blind-cfo batch.npz", "--burst"),
        ("compare blind-cfo --samples 0:5", "needs a recording"),
    ],
)
def test_bad_input_gets_one_sentence_and_status_2(run, tmp_path, line, message):
    before = {path: path.read_bytes() for path in tmp_path.glob("*.*")}
    result = run(line)
    assert result.exit_code == 2
    assert message in result.stderr and len(result.stderr.splitlines()) == 1
    assert {path: path.read_bytes() for path in tmp_path.glob("*.*")} == before


def test_fit_reads_bursts_and_batches_with_their_settings_and_names_a_misfit(run, tmp_path):
    learned = "def learned(received=None, scale=1.0):\n"
    learned += '    walk(received, scale * numpyro.sample("sd", dist.LogNormal(0, 2)))'
    (tmp_path / "models.py").write_text(f"{MODEL_FILE}\n{learned}\n")
    random = np.random.default_rng(0)
    walks, noise = random.normal(0, 0.3, (8, 200)).cumsum(axis=1), random.normal(0, 2, (8, 200))
    np.save("many.npy", (walks + noise)[:6])
    np.savez("scaled.npz", received=(walks + 10 * noise)[6], scale=10.0)
    np.save("loud.npy", (walks + 10 * noise)[7])
    line = "fit models.py:learned many.npy scaled.npz loud.npy"
    assert "shared may name 'sd'" in run(line).output
    output = run(f"{line} --shared sd --out fit.nc").output
    assert "leaves out burst 7 of 8" in output and "Burst 7 is loud.npy" in output
    with xr.open_dataset("fit.nc", group="posterior", engine="h5netcdf") as stored:
        assert abs(stored["sd"].mean() - 2) < 4 * stored["sd"].std() < 0.2
