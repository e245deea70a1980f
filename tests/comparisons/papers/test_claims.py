"""The intervals and verdicts of the claims, and the choice of frames."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from carrierzoo.comparisons.papers.claims import reaches, verdict
from carrierzoo.comparisons.sweeps.measurements import Measurement, crossing, on_same_bursts
from carrierzoo.comparisons.sweeps.paired import unequal_sample

BEYOND = "undecided: it lies beyond the points that were run"


@pytest.mark.parametrize(
    ("found", "within", "expected"),
    [
        ((0.8, 0.7, 0.9), (-np.inf, 1), "holds"),
        ((1.2, 1.1, 1.3), (0, 1), "does not hold"),
        ((0.9, 0.8, 1.2), (-np.inf, 1), "undecided: needs about 900 bursts"),
        ((1.1, 0.9, 1.3), (0, 1), "undecided: needs about 400 bursts"),
        ((0, 0, 0.03), (0, 0.001), "undecided: needs about 3,000 bursts"),
        ((np.nan, -np.inf, np.inf), (0, 1), "undecided: too few errors"),
        ((-np.inf, -np.inf, -np.inf), (-np.inf, 6), BEYOND),
        ((np.inf, 7.6, np.inf), (0, 2), BEYOND),
        ((0.5, 0.1, np.inf), (0, 1), "undecided: too few errors"),
    ],
)
def test_a_verdict_needs_the_whole_interval(found, within, expected):
    assert verdict(Measurement(*found, 100), within) == expected


def test_the_interval_of_a_gap_holds_the_true_one_and_gains_from_pairing():
    # Both curves fall by a decade in 2 dB, and the second lies twice as high on average.
    random, places, trials = np.random.default_rng(0), np.array([0, 4, 8]), 100
    found = []
    for _ in range(trials):
        first = random.exponential(size=(100, 1)) * 10 ** (-places / 2)
        second = first * random.uniform(1, 3, (100, 1))
        gap = on_same_bursts(
            lambda a, b: crossing(places, b, 1e-3) - crossing(places, a, 1e-3), first, second
        )
        found.append(gap[1:3])
    low, high = np.transpose(found)
    held = np.sum((low < 2 * np.log10(2)) & (2 * np.log10(2) < high))
    assert held >= stats.binom.ppf(1e-3, trials, 0.95)
    # By the delta method, with E x² = 2 and the factor's relative variance of 1/12.
    assert_allclose(
        np.mean(high - low), 2 * 1.96 * 2 / np.log(10) * (2 / 12 / 100) ** 0.5, rtol=0.1
    )


def test_a_crossing_outside_the_points_has_an_open_interval():
    points = [Measurement(1e-2, 1e-4, 2e-2, 5), Measurement(1e-4, 0, 2e-3, 5)]
    assert reaches([0, 10], points, 1e-3) == pytest.approx((5, -np.inf, np.inf, 5))


def test_independent_margins_add_in_quadrature():
    assert Measurement(10, 7, 13, 9).minus(Measurement(4, 0, 8, 5)) == (6, 1, 11, 5)


def test_an_unequal_sample_is_unbiased():
    sizes, weights = np.array([1, 50, 2, 1, 9, 3, 1, 20.0]), np.zeros(8)
    offsets = (np.arange(1000) + 0.5) / 1000
    for offset in offsets:
        chosen, chances = unequal_sample(sizes, 4, offset)
        assert len(chosen) == 4 and {1, 7} <= set(chosen)
        weights[chosen] += 1 / chances / len(offsets)
    assert_allclose(weights, 1, atol=0.02)
