"""The experiments of the two single-carrier papers, and what the docs claim from them."""

import jax
import numpy as np
import pytest
from scipy import stats

from carrierzoo.comparisons.execution.executor import Executor
from carrierzoo.comparisons.papers import blind_cfo, phase_noise
from carrierzoo.comparisons.papers.blind_cfo import importance_sampled_ber
from carrierzoo.comparisons.papers.phase_noise import (
    REFERENCE_DB,
    dct_error_rates,
    dct_losses,
    stretched,
)
from carrierzoo.comparisons.sweeps import Method, Sweep, sweep
from carrierzoo.comparisons.sweeps.measurements import Measurement
from carrierzoo.inference.receivers import Received

KEY = jax.random.key(0)


@pytest.mark.slow
def test_importance_sampling_finds_a_known_rate_of_two_in_a_million():
    _, low, high, _ = importance_sampled_ber(KEY, 10.3, 1500, Executor(), method="perfect")
    assert low < stats.norm.sf(np.sqrt(2 * 10**1.03)) < high < 1.5 * low


def test_importance_sampling_finds_a_rare_turn_of_the_known_sample(monkeypatch):
    def fragile(bursts, truth):
        lost = np.imag(bursts.received[:, :1] * np.exp(-1j * truth["phase"][:, :1])) > 0.6
        return Received({"symbols": np.where(lost, -1, 1) * truth["symbols"]})

    monkeypatch.setitem(blind_cfo.SYSTEM.genies, "paper", fragile)
    _, low, high, _ = importance_sampled_ber(KEY, 16, 2500, Executor(), method="paper")
    assert low < stats.norm.sf(0.6 * np.sqrt(2 * 10**1.6)) < high < 5 * low


def test_stretched_phases_stray_often_and_are_weighted_back():
    length, variance = 800, 0.0027
    steps = np.random.default_rng(0).normal(0, variance**0.5, (4000, length))
    phase, weights = stretched(steps.cumsum(axis=1), variance)
    strays = np.abs(phase[:, -1] - phase.mean(axis=1)) > 2.8
    sd = np.sqrt(variance * np.sum((np.arange(length) / length) ** 2))
    found = Measurement.mean(weights * strays)
    assert found.low < 2 * stats.norm.sf(2.8 / sd) < found.high and strays.mean() > 0.02


@pytest.mark.slow
def test_the_dct_losses_are_those_of_counted_errors_and_of_the_paper():
    rates = dct_error_rates(KEY, 400, (13,), 2000, Executor())
    assert abs(dct_losses(rates)[0].value - 2.2) < 0.2
    options = {"methods": "paper", "target_errors": None, "max_bursts": 1000, "dct_terms": 13}
    result = sweep("phase-noise", KEY, over="ebn0_db", values=[REFERENCE_DB + 1.5], **options)
    excess = Measurement.mean(rates[:, 0, 0]).over(
        Measurement.at(result.dataset, "ber", "paper", REFERENCE_DB + 1.5)
    )
    assert excess.low < 1 < excess.high < 1.5


@pytest.mark.slow
def test_sub_blocks_save_a_long_burst():
    rates = (dct_error_rates(KEY, 800, (26,), 2000, Executor(), n) for n in (800, 400))
    whole, split = (dct_losses(each)[0] for each in rates)
    assert split.high < 2.4 < whole.low


@pytest.mark.slow
def test_the_figures_of_blind_cfo_meet_the_cramer_rao_bound(reproduced, tmp_path, monkeypatch):
    points = dict.fromkeys((14, 16), 50)
    tiny = blind_cfo.CfoSize(50, ((10, 14), 50), {9: 200, 10.3: 200}, points)
    monkeypatch.setattr(blind_cfo, "QUICK", tiny)
    rows = reproduced("blind-cfo", (2, 3, 4))
    found = Measurement.at(Sweep.load(tmp_path / "figures-3-4.nc").dataset, "mse_cfo", "best", 14)
    assert found.low < 10**-1.4 / (8 * np.pi**2 * np.sum(np.arange(-1, 100) ** 2)) < found.high
    # A misread known symbol costs half a burst, which adds half to the BER of a known offset.
    needed = 10 * np.log10(stats.norm.isf(1e-5 / 1.5) ** 2 / 2)
    assert rows[-2]["case"] == "best" and float(rows[-2]["low"]) < needed < float(rows[-2]["high"])


@pytest.mark.slow
def test_the_figures_of_phase_noise_meet_the_error_of_a_mean(reproduced, tmp_path, monkeypatch):
    monkeypatch.setattr(
        phase_noise, "QUICK", phase_noise.PhaseNoiseSize((200, 2), (50, 2), (250, 4), 200)
    )
    rows = reproduced("phase-noise", (1, 2, 3))
    found = Measurement.at(
        Sweep.load(tmp_path / "figure-1-paper.nc").dataset, "mse_phase", "paper, N = 1", 12
    )
    # The mean of 20 pilots' angles, and a Wiener process's spread about its own mean.
    assert found.low < 10**-1.2 / 2 / 20 + 0.0027 * 220 / 6 < found.high
    (loss,) = (row for row in rows if "2.3 dB" in row["claim"])
    assert float(loss["low"]) < 2.2 < float(loss["high"])


@pytest.mark.slow
def test_best_reaches_one_error_in_100000_at_10_3_db():
    assert importance_sampled_ber(KEY, 10.3, 2500, Executor())[2] < 1e-5


@pytest.mark.slow
def test_best_loses_at_most_a_decibel_to_phase_noise():
    result = sweep(
        "phase-noise",
        KEY,
        over="ebn0_db",
        values=[REFERENCE_DB + 1],
        methods={"best": "best", "paper": Method("paper", settings={"dct_terms": 13})},
        target_errors=None,
        max_bursts=6000,
    )
    assert result.dataset["ber_high"][0, 0] < 1e-4 < result.dataset["ber_low"][1, 0]
