import jax
import numpy as np
import pytest
from scipy import stats

from carrierzoo.comparisons.execution import Executor
from carrierzoo.comparisons.papers import ofdm
from carrierzoo.comparisons.papers.ofdm import gaussian_gaps
from carrierzoo.comparisons.sweeps import Method, Sweep


def test_the_gap_of_two_bpsk_subcarriers_is_that_of_a_binomial_law():
    # The samples are −√2, 0 or √2, with the probabilities ¼, ½ and ¼, and have no imaginary part.
    gaps = gaussian_gaps((jax.random.key(0), "bpsk", 2, 2**16))["gaps"]
    np.testing.assert_allclose(gaps, [0.25, 0.5], atol=stats.kstwobign.isf(1e-3) / 2**7.5)


def rayleigh_16qam(snr):
    """The BER of Gray 16-QAM at this mean SNR."""
    tails = [(1 - np.sqrt(1 / (1 + 10 / (snr * distance**2)))) / 2 for distance in (1, 3, 5)]
    return np.dot([3, 2, -1], tails) / 4


@pytest.mark.slow
@pytest.mark.parametrize("place", [6, 18])
def test_the_undistorted_equaliser_has_the_error_rate_of_rayleigh_fading(place):
    trials = ofdm.link(jax.random.key(0), Executor())
    trials.run({"mmse": Method("mmse")}, {place: 400})
    found = trials.mean("mmse", place)
    assert (
        found.low < rayleigh_16qam(10 ** (place / 10) * 4 * 64 / 72) < found.high < 1.5 * found.low
    )
    inner = trials.ratio("mmse", "mmse", place, "inner_ber", to="ber")
    assert inner.low < 0.8 < inner.high


@pytest.mark.slow
def test_figures_4_to_11_hold_the_bound_and_the_claims(reproduced, tmp_path, monkeypatch):
    monkeypatch.setattr(ofdm, "QUICK", ofdm.OfdmSize({12: 6, 24: 6}, {12: 6, 24: 6}, 2**14))
    rows = reproduced("ofdm", range(4, 12))
    data = Sweep.load(tmp_path / "figure-4-linewidth-0.001.nc").dataset
    np.testing.assert_allclose(data["snr_db"], np.array([12, 24]) + 10 * np.log10(4 * 64 / 72))
    # The bound is the Kalman filter's own variance, so its errors must have that size.
    kalman = data.sel(receiver="time domain, no distortion").isel(snr_db=0)
    assert kalman["mse_signal_low"] < kalman["signal_bound"] < kalman["mse_signal_high"]
    common = [row for row in rows if row["claim"].startswith("With a CFO, it beats ideal")]
    assert len(common) == 4 and all(float(row["value"]) < 1 for row in common)
