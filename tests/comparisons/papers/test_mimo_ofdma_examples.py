"""The paper's examples against the accuracy that the receivers should reach."""

import jax
import numpy as np
import pytest
from scipy import linalg

from carrierzoo.comparisons.execution import Executor
from carrierzoo.comparisons.papers import mimo_ofdma
from carrierzoo.comparisons.papers.mimo_ofdma import (
    EXAMPLE_1,
    EXAMPLE_2,
    EXAMPLE_3,
    Frames,
    semi_blind,
    tracking_errors,
)
from carrierzoo.comparisons.sweeps import Method, Sweep, sweep

pytestmark = pytest.mark.slow


def _sweep(methods, values, bursts, settings, **options):
    options |= {"methods": methods, "target_errors": None, "max_bursts": bursts}
    result = sweep("mimo-ofdma", jax.random.key(0), values=values, **options, **settings)
    print(result)
    return result


def _pilot_aided(settings):
    return _sweep(["best", "paper"], [20], 100, settings, measures=tracking_errors).dataset


def test_example_1_and_near_far():
    equal, unequal = map(_pilot_aided, (EXAMPLE_1, EXAMPLE_2))
    assert np.all(equal["last_cfo_error"].values[:, 0] <= [2.6e-3, 2.9e-3])
    assert np.all(unequal["last_cfo_error"] <= 1.1 * equal["last_cfo_error"])


def test_wide_offsets_keep_lock():
    assert not _pilot_aided(EXAMPLE_1 | {"max_cfo": 0.4})["lost_lock"].any()


def test_example_3_against_the_ideal_receiver():
    result = _sweep(["best", "paper", "ideal"], [17, 20], 32, EXAMPLE_3)
    assert result.crossing("paper", 1e-3) <= result.crossing("ideal", 1e-3) + 1.5
    assert result.crossing("best", 1e-3) <= result.crossing("ideal", 1e-3)


def test_best_cancels_wide_offsets():
    result = _sweep(["best", "ideal"], [21], 32, EXAMPLE_3 | {"max_cfo": 0.4})
    assert result.dataset["ber_high"].sel(receiver="best") < 1e-3


def test_screened_frames_give_the_error_rate_of_rayleigh_fading():
    settings = {"num_users": 1, "subcarriers_per_user": 16, "training_blocks": 1, "max_cfo": 1e-4}
    trials = semi_blind(jax.random.key(0), settings, Frames(2000, 0, 0), 12, Executor())
    trials.run({"ideal": Method("ideal")}, dict.fromkeys((14, 17, 20), 400))
    # QPSK has a BER of (1 − √(γ / (2 + γ))) / 2 at a mean Es/N0 of γ.
    square = (1 - 2 * 1e-2) ** 2
    found = trials.reaches("ideal", 1e-2)
    assert found.low < 10 * np.log10(2 * square / (1 - square)) < found.high < found.low + 1.5
    assert found.bursts == 400


def test_figures_1_to_9_hold_the_error_of_a_steady_kalman_filter(reproduced, tmp_path, monkeypatch):
    # Smaller links, so that each compiles and runs in seconds.
    small = {"num_transmit_antennas": 1, "num_receive_antennas": 1, "subcarriers_per_user": 16}
    for name in ("EXAMPLE_3", "EXAMPLE_4"):
        monkeypatch.setattr(mimo_ofdma, name, EXAMPLE_3 | small | {"num_blocks": 12})
    frames = Frames(8, 4, 4)
    monkeypatch.setattr(
        mimo_ofdma, "QUICK", mimo_ofdma.UplinkSize(8, frames, frames, frames, False)
    )
    rows = reproduced("mimo-ofdma", range(1, 10))
    errors = Sweep.load(tmp_path / "example-1.nc").dataset["cfo_error"].sel(snr_db=20)
    (row,) = (row for row in rows if row["case"] == "schmidt-ekf")
    assert float(row["value"]) == pytest.approx(float(errors.loc["schmidt-ekf"][10:].mean()))

    # The phase of a user's 12 subcarriers in mid-block, at unit gain, is a reading of θ + πε.
    advance, reading = 2 * np.pi * 9 / 8, np.array([[np.pi], [1]])
    steps, noise = np.diag([1e-5, (2 * np.pi * 0.001) ** 2 / 2 / 2 / 8]), 0.01 / 2 / 12
    prior = linalg.solve_discrete_are([[1, advance], [0, 1]], reading, steps, noise)
    variance = prior[0, 0] - (prior @ reading)[0, 0] ** 2 / (
        (reading.T @ prior @ reading)[0, 0] + noise
    )
    assert float(row["low"]) < np.sqrt(2 / np.pi * variance) < float(row["high"])
