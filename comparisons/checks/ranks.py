"""Ranks, which are uniform if a distribution is right, and the band that their ECDF then keeps to."""

from functools import cache

import numpy as np
from scipy import stats

LEVELS = np.arange(1, 20) / 20


def uniform_ranks(value: np.ndarray, draws: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The place of `value` among `draws` (draws, ...), spread over (0, 1) with ties broken at random."""
    below, level = (draws < value).sum(axis=0), (draws == value).sum(axis=0)
    return (below + (level + 1) * random.random(np.shape(below))) / (len(draws) + 1)


def _pointwise_band(count: int, tail: float) -> np.ndarray:
    return np.array([stats.binom.ppf(tail, count, LEVELS), stats.binom.isf(tail, count, LEVELS)])


def _chance_inside(count: int, band: np.ndarray) -> float:
    """From one level to the next, the number of ranks below it grows by a binomial draw."""
    counts, pmf, before = np.zeros(1), np.ones(1), 0.0
    for level, low, high in zip(LEVELS, *band, strict=True):
        allowed, share = np.arange(low, high + 1), (level - before) / (1 - before)
        pmf = stats.binom.pmf(allowed[:, None] - counts, count - counts, share) @ pmf
        counts, before = allowed, level
    return float(pmf.sum())


@cache
def simultaneous_band(count: int, risk: float) -> np.ndarray:
    """The least and the most of `count` uniform ranks below each of LEVELS, (2, levels).

    The chance that they leave the band anywhere is at most `risk` (Säilynoja, Bürkner and
    Vehtari, 2022).
    """
    wide, narrow = risk / 2 / len(LEVELS), risk / 2
    for _ in range(10):
        tail = np.sqrt(wide * narrow)
        if _chance_inside(count, _pointwise_band(count, tail)) >= 1 - risk:
            wide = tail
        else:
            narrow = tail
    return _pointwise_band(count, wide)
