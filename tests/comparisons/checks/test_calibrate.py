from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from lab_systems import drifting_level, write_user_model
from scipy import stats

from carrierzoo.cli import main
from carrierzoo.comparisons.checks.calibrating import calibrate
from carrierzoo.comparisons.checks.calibration import FAILED, Calibration
from carrierzoo.comparisons.checks.ranks import LEVELS, simultaneous_band, uniform_ranks
from carrierzoo.inference import SMC

KEY = jax.random.key(0)
FIXTURE = Path(__file__).parents[2] / "fixtures" / "calibration-version-1.nc"
KALMAN = SMC(drifting_level, 1)


def judged(ranks, failures=()):
    return Calibration.of([ranks | {FAILED: np.array(failures, str)}], {"model": "$x^$"})


def test_the_band_has_its_stated_risk():
    low, high = simultaneous_band(200, 0.05)
    below = (np.random.default_rng(0).random((10_000, 200, 1)) < LEVELS).sum(axis=1)
    outside = ((below < low) | (below > high)).any(axis=1).mean()
    # Counts are whole, so the band can fall a little short of its risk, but never exceed it.
    assert 0.035 < outside < 0.05 + 3 * (0.05 / 10_000) ** 0.5


def test_tied_ranks_are_uniform():
    random = np.random.default_rng(0)
    values = random.integers(2, size=(10, 5000))
    assert stats.kstest(uniform_ranks(values[0], values[1:], random), "uniform").pvalue > 0.001


@pytest.mark.parametrize(
    ("shift", "scale", "count", "verdict", "words"),
    [
        (0, 1, 400, "passes", "band"),
        (0, 1, 50, "inconclusive", "needs 100"),
        (0, 1.5, 400, "fails", "too narrow"),
        (0, 0.6, 400, "fails", "too wide"),
        (0.4, 0.92, 400, "fails", "biased"),
        (np.nan, 1, 400, "fails", "undefined"),
    ],
)
def test_verdicts(shift, scale, count, verdict, words):
    result = judged(
        {"x": stats.norm.cdf(shift + scale * np.random.default_rng(0).normal(size=count))}
    )
    assert result.verdict == verdict and words in result.reason


@pytest.mark.parametrize("ranks", [{}, {"$x^$": (np.arange(200) + 0.5) / 200}])
def test_a_burst_without_an_answer_is_a_failure(ranks, tmp_path):
    result = judged(ranks, ["burst 3: All weights vanished."])
    result.save(tmp_path)
    assert Calibration.load(tmp_path).verdict == "fails" and "burst 3" in result._repr_html_()


def test_version_1_is_read():
    assert Calibration.load(FIXTURE).verdict == "passes"


@pytest.mark.filterwarnings("ignore::carrierzoo.inference.FilterWarning")
def test_an_exact_filter_passes_and_an_overconfident_one_fails(tmp_path):
    exact = calibrate(KALMAN, KEY, num_bursts=100, out=tmp_path)
    assert exact.verdict == "passes"
    resumed = calibrate(KALMAN, KEY, num_bursts=100, out=tmp_path)
    xr.testing.assert_identical(resumed.dataset, exact.dataset)
    with pytest.raises(ValueError, match="differs in its assume"):
        calibrate(KALMAN, KEY, assume={"noise_sd": 0.3}, out=tmp_path)
    wrong = calibrate(KALMAN, KEY, num_bursts=100, assume={"noise_sd": 0.3})
    assert wrong.verdict == "fails" and "too narrow" in wrong.reason


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::carrierzoo.inference.FilterWarning")
def test_a_filter_that_ignores_the_data_fails_by_its_likelihood_alone():
    class Deaf(SMC):
        def run(self, key, /, received, **settings):
            return super().run(key, received=np.full_like(received, np.nan), **settings)

    calibrated = calibrate(Deaf(drifting_level, 1), KEY).dataset["calibrated"]
    assert calibrated["quantity"][~calibrated].values.tolist() == ["log-likelihood"]


@pytest.mark.slow
def test_the_command_exits_with_0_only_on_a_pass(tmp_path):
    arguments = ["calibrate", f"{write_user_model(tmp_path)}:level", "--particles", "1", "--bursts"]
    for bursts, status, verdict in (("20", 1, "inconclusive"), ("100", 0, "passes")):
        result = CliRunner().invoke(main, [*arguments, bursts])
        assert result.exit_code == status and f"Verdict: {verdict}" in result.output
