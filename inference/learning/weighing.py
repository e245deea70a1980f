"""Draws the shared sites around a peak, and weighs them by the bursts' exact evidences.

    w(θ) = p(θ) Π p(y | θ) / q(θ)

The proposal q is a Student's t from the quick evidence, so this is the importance sampling correction of
Vihola, Helske and Franks (2020). Uneven weights move q to their moments, and it draws again. The draws
come in independent islands, each a scrambled Sobol' sequence.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri, gammaln, ndtri, softmax

from ..numerics import effective_share
from .campaign import Campaign
from .evidence import Region
from .search import Peak, distances

ISLANDS = 8

_MOST_ROUNDS, _ENOUGH, _TEMPERED = 8, 0.35, 0.5  # the last two are effective shares of the draws
_FAR = 5.0  # standard deviations


class Draws(NamedTuple):
    """(islands, draws, ...). The mean exponential of the log-weights is the evidence near their peak.

    Attributes:
        by_burst: Each burst's log-evidence, (islands, draws, bursts).
        variance: Of the error that all log-weights share.
        doubts: For each burst, as `BurstEvidence.doubt`.
    """

    points: np.ndarray
    log_weights: np.ndarray
    by_burst: np.ndarray
    variance: float
    doubts: np.ndarray


def _student(size: int, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Standard draws, and their log-densities. In many dimensions, heavy tails would waste most of them."""
    from scipy.stats.qmc import Sobol  # late, as it takes half a second

    degrees = 4 + size
    sobol: Any = Sobol  # `rng` is unknown to SciPy 1.14
    levels = np.stack([sobol(size + 1, seed=random).random(count) for _ in range(ISLANDS)])
    levels = levels.clip(1e-12, 1 - 1e-12)
    draws = ndtri(levels[..., 1:]) * np.sqrt(degrees / chdtri(degrees, levels[..., :1]))
    peak = gammaln((degrees + size) / 2) - gammaln(degrees / 2) - size / 2 * np.log(degrees * np.pi)
    return draws, peak - (degrees + size) / 2 * np.log1p(np.sum(draws**2, axis=-1) / degrees)


def _region(peak: Peak, num_bursts: int, random: np.random.Generator) -> Region:
    size = len(peak.centre)
    axes = np.linalg.qr(random.normal(size=(size, min(size, 2))))[0].T * (2 + size**0.5)
    return Region(peak.centre, peak.centre + np.vstack([axes, -axes]) @ peak.root.T, num_bursts)


def _adapted(peak: Peak, draws: np.ndarray, log_weights: np.ndarray) -> Peak:
    """The plain draws' own moments are known, so only what the weights change of them counts."""
    powers = (x for x in 0.8 ** np.arange(100) if effective_share(x * log_weights) > _TEMPERED)
    weights = softmax(next(powers, 1e-9) * log_weights)
    plain, weighted = (
        np.linalg.cholesky(np.atleast_2d(np.cov(draws.T, aweights=each)))
        for each in (None, weights)
    )
    size = draws.shape[1]
    root = weighted @ np.linalg.inv(plain) * ((4 + size) / (2 + size)) ** 0.5
    shift = weights @ draws - draws.mean(axis=0)
    return peak._replace(centre=peak.centre + peak.root @ shift, root=peak.root @ root)


def recentred(campaign: Campaign, chosen: Any, peak: Peak, random: Any) -> Peak:
    """Newton's steps on the exact evidence, whose slope is fitted to a few draws.

    The mixture's bias adds up over the bursts: on 40 through an amplifier it is 1.4 standard deviations.
    """
    size = len(peak.centre)
    for _ in range(_MOST_ROUNDS):
        draws = _student(size, 2 ** math.ceil(math.log2(max(size, 4))), random)[0]
        points = peak.centre + draws @ peak.root.T
        found = campaign.weighed(
            points, Region(peak.centre, points[0, :0], len(chosen)), chosen, random
        )[0]
        heights = found.sum(axis=0) + campaign.placed(points)[1] + np.sum(draws**2, axis=-1) / 2
        if (seen := np.isfinite(heights)).sum() <= 2 * size:
            break
        design = np.column_stack([np.ones(seen.sum()), draws[seen]])
        shift = np.linalg.lstsq(design, heights[seen])[0][1:]
        peak = peak._replace(centre=peak.centre + peak.root @ shift.clip(-_FAR, _FAR))
        if np.abs(shift).max() < _FAR / 2:
            break
    return peak


def weigh(
    campaign: Campaign, chosen: Any, peaks: list[Peak], own: int, count: int, random: Any
) -> Draws:
    """For the points that are nearer to peak `own` than to any other; `count` in each island."""
    peak, best = peaks[own], None
    for _ in range(_MOST_ROUNDS):
        draws, log_proposal = _student(len(peak.centre), count, random)
        points = peak.centre + draws @ peak.root.T
        found = campaign.weighed(points, _region(peak, len(chosen), random), chosen, random)
        log_weights = found[0].sum(axis=0) + campaign.placed(points)[1] - log_proposal
        log_weights = np.fmax(log_weights + np.linalg.slogdet(peak.root)[1], -np.inf)
        is_own = np.argmin([distances(campaign, points, each) for each in peaks], axis=0) == own
        is_wound = (campaign.circles > 0) & (abs(points - peak.centre) > campaign.circles / 2)
        log_weights[~is_own | is_wound.any(axis=-1)] = -np.inf
        by_burst = np.moveaxis(found[0], 0, -1).astype(np.float32)
        share = effective_share(log_weights.ravel()) if np.isfinite(log_weights.max()) else 0.0
        if best is None or share > best[0]:
            best = share, Draws(points, log_weights, by_burst, found[1].sum(), found[2])
        if share > _ENOUGH or not share:
            break
        peak = _adapted(peak, draws.reshape(-1, draws.shape[-1]), log_weights.ravel())
    return best[1]  # pyright: ignore[reportOptionalSubscript]
