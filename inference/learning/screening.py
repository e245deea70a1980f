"""Finds the bursts that do not fit with the rest.

If a burst has the others' θ, its score g = Σₜ sₜ has the variance I = Σₜ sₜ sₜᵀ, and gᵀ I⁻¹ g is at most
about χ²: Rao's score test, normalised by the burst itself so that heavy tails do not inflate it. A bad
burst drags the peak, and then the good ones fail too. So those go first that pull hardest, the peak is
found again, and in the end all that went get a second hearing.
"""

import numpy as np
from scipy.special import chdtri

from .campaign import Campaign, Probe
from .search import Peak, around, climb

_RISK = 1e-3  # of naming any burst of a campaign that fits


def _scores(probe: Probe) -> np.ndarray:
    return np.subtract(*np.split(probe.totals[:, 1:], 2, axis=1)) / 2


def _reasons(campaign: Campaign, probe: Probe, precision: np.ndarray | None = None) -> list[str]:
    """Why each burst does not fit; empty if it does. `precision` is for bursts that the peak left out."""
    found, limit = [], chdtri(len(campaign.circles), _RISK / len(campaign.bursts))
    for score, variance, misfit in zip(_scores(probe), *probe[1:], strict=True):
        if not np.isfinite(variance.sum()):
            found.append("it has no evidence at the others' values")
            continue
        if precision is not None:
            variance = variance + variance @ np.linalg.solve(precision, variance)
        size = score @ np.linalg.pinv(variance, 1e-8, hermitian=True) @ score
        disagrees = f"it disagrees on the shared sites by {size**0.5:.0f} standard deviations"
        found.append(str(misfit).partition(";")[0] or disagrees * bool(size > limit))
    return found


def screened(
    campaign: Campaign, peak: Peak, may_leave: bool
) -> tuple[Peak, np.ndarray, dict[int, str]]:
    """The peak of the bursts that are kept, those bursts, and why any do not fit.

    All are kept unless it `may_leave` some out, and a quarter at most are enough.
    """
    every = kept = np.arange(len(campaign.bursts))
    first = peak, every, {i: why for i, why in enumerate(_reasons(campaign, peak.probe)) if why}
    while (fails := np.array(_reasons(campaign, peak.probe)) != "").any():
        scores = _scores(peak.probe)
        pulls = fails * np.sum(scores * np.linalg.solve(peak.precision, scores.T).T, axis=1)
        kept = kept[(peak.probe.misfits == "") & (~fails | (pulls < pulls.max() / 4))]
        if len(every) - len(kept) > (len(every) + 1) // 4:
            return first
        peak = climb(campaign, kept, peak.centre, peak.root)
    if not len(left := np.setdiff1d(every, kept)):
        return first
    points, reach = around(peak.centre, peak.root, len(kept))
    reasons = _reasons(campaign, campaign.probe(points, left), reach**2 * np.eye(len(peak.centre)))
    named = {int(index): why for index, why in zip(left, reasons, strict=True) if why}
    if not may_leave or not named:
        return first[0], every, named
    if len(named) < len(left):
        kept = np.setdiff1d(every, list(named))
        peak = climb(campaign, kept, peak.centre, peak.root)
    return peak, kept, named
