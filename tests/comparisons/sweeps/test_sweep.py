import csv
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from lab_systems import Turned, write_user_model
from scipy import stats

from carrierzoo.comparisons.execution.simulation import simulate_batch
from carrierzoo.comparisons.execution.store import load_chunk
from carrierzoo.comparisons.sweeps.points import Method
from carrierzoo.comparisons.sweeps.result import Sweep
from carrierzoo.comparisons.sweeps.running import sweep
from carrierzoo.comparisons.sweeps.scoring import mean_interval
from carrierzoo.comparisons.sweeps.theory import awgn_error_rates
from carrierzoo.inference.receivers.catalogue import find_system

KEY = jax.random.key(0)
FIXTURE = Path(__file__).parents[2] / "fixtures" / "sweep-version-1"
tail = stats.norm.sf


def run(system=None, key=KEY, **options):
    return sweep(system or Turned(), key, **{"values": [4], "methods": "perfect"} | options)


@pytest.mark.parametrize("snr", [0.5, 10, 300])
def test_theory_has_the_closed_forms(snr):
    one, depth = tail(snr**0.5), (snr / 5) ** 0.5
    assert awgn_error_rates("bpsk", 1 / snr)["ber"] == pytest.approx(
        tail((2 * snr) ** 0.5), abs=0, rel=1e-6
    )
    assert awgn_error_rates("qpsk", 1 / snr) == pytest.approx(
        {"ber": one, "ser": 2 * one - one**2}, abs=0, rel=1e-6
    )
    ber = (3 * tail(depth) + 2 * tail(3 * depth) - tail(5 * depth)) / 4
    assert awgn_error_rates("16qam", 1 / snr)["ber"] == pytest.approx(ber, abs=0, rel=1e-6)
    union = 2 * tail((2 * snr) ** 0.5 * np.sin(np.pi / 8))
    assert union / 2 < awgn_error_rates("8psk", 1 / snr)["ser"] < union * (1 + 1e-6)


@pytest.mark.parametrize(
    ("name", "ebn0"),
    [("bpsk", 6), ("qpsk", 6), ("8psk", 9), ("16qam", 10), ("64qam", 14), ("256qam", 18)],
)
def test_perfect_synchronisation_meets_theory(name, ebn0):
    options = {"target_errors": None, "max_bursts": 1000, "batch_size": 250}
    data = run(over="ebn0_db", values=[-3, ebn0], constellation=name, **options).dataset
    for measure in ("ber", "ser"):
        theory = data[f"{measure}_theory"].sel(curve="AWGN theory")
        # Symbols are independent, and a symbol's share of wrong bits is at most 1.
        error = np.sqrt(theory / data["ser_trials"])
        assert (abs(data[measure] - theory) < 4 * error).all()
    assert (data["ber_errors"] > 100).all()


def test_batch_size_order_and_other_methods_change_no_count():
    first = run(values=[4, 7], max_bursts=400).dataset
    second = run(
        values=[9, 7.0, 4], max_bursts=400, batch_size=7, methods=["a turn off", "perfect"]
    )
    second = second.dataset.sel(receiver=["perfect"], snr_db=[4, 7])
    assert np.array_equal(first["ber_errors"], second["ber_errors"])
    assert np.array_equal(first["bursts"], second["bursts"])
    other = run(key=jax.random.key(1), values=[4, 7], max_bursts=400).dataset
    assert not np.array_equal(first["ber_errors"], other["ber_errors"])


def test_a_point_stops_at_the_target_or_the_budget():
    data = run(values=[-5, 7, 30], target_errors=100).dataset.sel(receiver="perfect")
    loud, reached, silent = data["bursts"].values.tolist()
    assert (loud, silent) == (20, 200)
    before = run(values=[7], target_errors=None, max_bursts=reached - 1).dataset
    assert before["ber_errors"].item() < 100 <= data["ber_errors"][1]
    assert data["ber"][2] == data["ber_low"][2] == 0
    assert (1 - data["ber_high"][2].item()) ** 200 == pytest.approx(0.05)


def test_intervals_cover_when_errors_come_in_bursts():
    random, rate, covered = np.random.default_rng(0), 0.02 * 0.5 + 0.98 * 0.002, 0
    for _ in range(300):
        errors = random.binomial(100, np.where(random.random(300) < 0.02, 0.5, 0.002))
        _, low, high = mean_interval(errors, np.full(300, 100))
        covered += low < rate < high
    assert covered >= stats.binom.ppf(0.001, 300, 0.95)
    values = random.exponential(size=10_000)
    _, low, high = mean_interval(values)
    assert high - low == pytest.approx(2 * 1.96 * stats.sem(values), rel=0.05)


def test_errors_are_circular_and_a_blind_receiver_gets_its_rotation():
    class Blind(Turned):
        def periods(self, settings):
            return {"phase": np.pi / 2}

    options = {"values": [20], "methods": ["best", "a turn off"]}
    plain, blind = run(**options).dataset, run(Blind(), **options).dataset
    assert plain["mse_phase"].sel(receiver="a turn off").item() == pytest.approx(0.01)
    assert plain["ser"].sel(receiver="best") > 0.4
    assert blind["ser"].sel(receiver="best") == 0
    assert blind["mse_phase"].sel(receiver="best") < 1e-3


def test_hooks_for_pilots_bounds_and_measures():
    class Piloted(Turned):
        def data_mask(self, bursts, truth):
            return np.arange(100) >= 50

        def data_fraction(self, settings):
            return 0.5

        def bounds(self, settings):
            return {"bound": {"mse_phase": settings["noise_variance"] / 200}}

    def measures(arrays, truth, bursts):
        return {
            "power": np.abs(bursts.received[:, :3]) ** 2,
            "given": np.full(50, bursts.num_particles),
        }

    methods = {"few": Method("perfect", num_particles=7)}
    data = run(Piloted(), over="ebn0_db", values=[10], methods=methods, measures=measures).dataset
    assert data["ber_trials"].item() == 200 * 50 * 2
    assert data["mse_phase_theory"].sel(curve="bound").item() == pytest.approx(0.1 / 200)
    assert data["given"].item() == 7
    np.testing.assert_allclose(data["power"], np.full((1, 1, 3), 1.1), atol=4 * (0.21 / 200) ** 0.5)


def test_a_batch_has_the_bursts_that_simulate_gives():
    system, keys = find_system("drifting-carrier"), jax.random.split(KEY, 3)
    received, _, _, truth = simulate_batch(system, keys, {"num_symbols": 8})
    burst = system.simulate(keys[2], {"num_symbols": 8})
    np.testing.assert_allclose(received[2], burst.received)
    np.testing.assert_allclose(truth["symbols"][2], burst.truth["symbols"])


def test_crossing_and_a_sweep_over_names():
    result = run(over="ebn0_db", values=[7, 5, 6], max_bursts=50)
    exact = 10 * np.log10(stats.norm.isf(1e-3) ** 2 / 2)
    assert result.crossing("AWGN theory", 1e-3) == pytest.approx(exact, abs=0.03)
    assert np.isnan(result.crossing("perfect", 1e-9))
    named = run(over="constellation", values=["bpsk", "16qam"], snr_db=6)
    assert named.dataset["ber"][0, 0] < 0.01 < 0.1 < named.dataset["ber"][0, 1]
    assert "<img" in named._repr_html_()


def test_a_users_sites_are_scored(tmp_path):
    file = write_user_model(tmp_path)
    options = {"over": "noise_sd", "values": [0.5, 2.0], "max_bursts": 50, "num_particles": 1}
    data = sweep(f"{file}:level", KEY, **options).dataset
    np.testing.assert_allclose(data["mse_level"][0], [0.2, 0.8], rtol=4 * (2 / 500) ** 0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"values": []}, "at least one"),
        ({"values": [1, 1]}, "differ"),
        ({"values": [np.nan]}, "decibels"),
        ({"methods": "perfekt"}, "did you mean 'perfect'"),
        ({"over": "noise_varianse"}, "did you mean 'noise_variance'"),
        ({"noise_variance": 0.1}, "only one of"),
        ({"snr_db": 3}, "is swept"),
        ({"max_bursts": 0}, "max_bursts"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        run(out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_files_keep_the_run_and_text_stays_text(tmp_path):
    result = run(
        key=jax.random.key(5), methods={'=1+1,"$x^$"': "perfect"}, values=[-2], out=tmp_path
    )
    xr.testing.assert_identical(Sweep.load(tmp_path).dataset, result.dataset)
    with (tmp_path / "sweep.csv").open(newline="") as file:
        row = next(csv.DictReader(file))
    assert (row["method"], row["value"], row["seed"]) == ('\'=1+1,"$x^$"', "-2", "5")
    assert float(row["estimate"]) == result.dataset["ber"].item()
    assert json.loads(row["run"])["settings"] == {"constellation": "qpsk", "num_symbols": 100}
    assert json.loads(row["versions"])["jax"] == jax.__version__


def test_a_folder_takes_a_larger_budget_but_no_other_run(tmp_path):
    options = {"out": tmp_path, "target_errors": None}
    run(max_bursts=100, **options)
    kept, damaged = (tmp_path / "chunks").iterdir()
    written = kept.stat().st_mtime_ns
    damaged.write_bytes(damaged.read_bytes()[:50])
    xr.testing.assert_identical(run(**options).dataset, run(target_errors=None).dataset)
    assert kept.stat().st_mtime_ns == written
    for change in ({"key": jax.random.key(1)}, {"num_symbols": 5}, {"methods": "best"}):
        with pytest.raises(ValueError, match="a run that differs in its (key|settings|methods);"):
            run(**options, **change)


def test_version_1_is_read_and_a_later_one_refused(tmp_path):
    old = Sweep.load(FIXTURE)
    assert old.dataset["bursts"].item() == 20
    assert "perfect" in repr(old)
    assert (
        load_chunk(FIXTURE / "chunk.npz")["0/rate/ber"][:20, 0].sum() == old.dataset["ber_errors"]
    )
    old.dataset.attrs["format_version"] = 2
    old.save(tmp_path, plot=False)
    with pytest.raises(ValueError, match="format version 2"):
        Sweep.load(tmp_path)
    shutil.copy(FIXTURE / "sweep.nc", tmp_path)
    with pytest.raises(ValueError, match="unknown run"):
        run(out=tmp_path)
