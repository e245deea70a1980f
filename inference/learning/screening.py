"""Finds the bursts that do not fit with the rest.

If a burst has the others' θ, its score g = Σₜ sₜ has the variance I = Σₜ sₜ sₜᵀ, and gᵀ I⁻¹ g is about χ²:
Rao's score test. The score of a variance is skewed, so a burst's own I is too small when it is quiet by
chance. And a burst may tell more than the campaign's mean I allows. So it must fail under both. A loud
burst's own I grows with the square of its score, and is held to the curvature of its evidence.

A bad burst drags the peak, and then the good ones fail too. So the suspects that pull hardest go first,
the peak is found again, and in the end all that went are tested against it.
"""

from typing import Any

import numpy as np
from scipy.special import chdtri

from .campaign import Campaign, Probe
from .search import Peak, around, climb

_RISK = 1e-3  # of naming any burst of a campaign that fits
_SLACK = 3.0  # times the curvature, for noise with heavier tails than the model's


def _scores(probe: Probe) -> np.ndarray:
    return np.subtract(*np.split(probe.totals[:, 1:], 2, axis=1)) / 2


def _sizes(campaign: Campaign, chosen: np.ndarray) -> np.ndarray:
    return np.array([np.sum(~np.isnan(campaign.bursts[i]["received"])) for i in chosen])


@np.errstate(all="ignore")
def _statistics(
    campaign: Campaign, chosen: np.ndarray, probe: Probe, usual: Any, precision: Any = None
) -> np.ndarray:
    """Under each burst's own information, and the usual one, (bursts, 2).

    Args:
        usual: A sample's mean score, which balances the prior's slope; and its information.
        precision: The peak's, if it leaves these bursts out.
    """
    sizes = _sizes(campaign, chosen)
    curvature = np.sum(probe.totals[:, :1] - probe.totals[:, 1:], axis=1)
    share = _SLACK * curvature / np.trace(probe.information, 0, 1, 2)
    own = probe.information * np.where((share > 0) & (share < 1), share, 1)[:, None, None]
    variances = np.stack([own, sizes[:, None, None] * usual[1]], axis=1)
    is_lost: Any = ~np.isfinite(variances).all(axis=(1, 2, 3))
    variances[is_lost], scores = (
        0,
        np.where(is_lost[:, None], 0, _scores(probe) - sizes[:, None] * usual[0]),
    )
    if precision is not None:
        variances += variances @ np.linalg.solve(precision, variances)
    inverses = np.linalg.pinv(variances, 1e-8, hermitian=True)
    return np.where(is_lost[:, None], np.inf, np.einsum("bi,bkij,bj->bk", scores, inverses, scores))


def _named(
    chosen: np.ndarray, probe: Probe, statistics: np.ndarray, limit: float
) -> dict[int, str]:
    found = {}
    for index, misfit, size in zip(
        chosen.tolist(), probe.misfits, statistics.min(axis=1), strict=True
    ):
        if size == np.inf > limit:
            found[index] = "the samples are impossible at the others' values"
        elif misfit or size > limit:
            apart = f"the shared sites are at least {size**0.5:.0f} standard deviations off"
            found[index] = (
                str(misfit).partition(", so ")[0].removeprefix("the model does not fit: ") or apart
            )
    return found


def screened(
    campaign: Campaign, peak: Peak, may_leave: bool
) -> tuple[Peak, np.ndarray, dict[int, str]]:
    """The peak of the bursts that are kept, those bursts, and why any do not fit.

    All are kept unless it `may_leave` some out, and a quarter at most are enough.
    """
    every = kept = np.arange(len(campaign.bursts))
    limit, first = chdtri(len(campaign.circles), _RISK / len(every) * (len(every) > 1)), None
    while True:
        probe, scores = peak.probe, _scores(peak.probe)
        count = max(_sizes(campaign, kept).sum(), 1)
        usual = scores.sum(axis=0) / count, probe.information.sum(axis=0) / count
        statistics = _statistics(campaign, kept, probe, usual)
        first = first or (peak, every, _named(every, probe, statistics, limit))
        is_suspect = statistics.max(axis=1) > limit
        pulls = is_suspect * np.sum(scores * np.linalg.solve(peak.precision, scores.T).T, axis=1)
        if not (goes := (probe.misfits != "") | (pulls > pulls.max() / 4)).any():
            break
        if len(every) - len(kept := kept[~goes]) > (len(every) + 1) // 4:
            return first
        peak = climb(campaign, kept, peak.centre, peak.root)
    if not len(left := np.setdiff1d(every, kept)):
        return first
    probe = campaign.probe(around(peak.centre, peak.root, len(kept))[0], left)
    named = _named(left, probe, _statistics(campaign, left, probe, usual, peak.precision), limit)
    if not may_leave or not named:
        return first[0], every, named
    if len(named) < len(left):
        kept = np.setdiff1d(every, list(named))
        peak = climb(campaign, kept, peak.centre, peak.root)
    return peak, kept, named
