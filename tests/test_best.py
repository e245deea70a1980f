"""A small form of `benchmarks/best.py`: `best` is near its genie, and its LLRs mean what they say."""

import best
import numpy as np
import pytest
from scipy import stats

# The others compile for longer, and share their algorithm with one of these.
_QUICK = ("blind-cfo", "phase-noise", "echoes")
_RISK = 1e-4


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in _QUICK else pytest.mark.slow) for n in best.CASES]
)
def test_errors_and_llrs(name):
    scores = best.measure(name, 8)
    errors, genie = scores.errors.sum(), scores.genie_errors.sum()
    # Twice a genie's errors is about 1 dB at these rates.
    assert errors <= stats.poisson.isf(_RISK, 2 * max(genie, 1))

    # Errors come together, so their spread is measured between the bursts.
    excess = scores.wrong_bits - scores.predicted_bits
    spread = max(excess.var(ddof=1) * len(excess), scores.predicted_bits.sum()) ** 0.5
    assert abs(excess.sum()) < 4 * spread
    assert scores.sure_and_wrong.sum() <= stats.poisson.isf(_RISK, scores.predicted_sure.sum())


@pytest.mark.slow
def test_every_burst_of_a_one_bit_receiver_has_the_errors_that_it_predicts():
    scores = best.measure("signs", 20)
    # Its errors are independent given the gains, and those add about as much variance again.
    assert np.all(
        abs(scores.wrong_bits - scores.predicted_bits) < 4 * np.sqrt(2 * scores.predicted_bits)
    )
