"""Finds the peaks of the shared sites' posterior, by the quick evidence and without its derivatives.

The steps' scores sₜ = ∇ log p(yₜ | the steps before, θ) are uncorrelated, so Σ sₜ sₜᵀ estimates the Fisher
information F, and θ ← θ + F⁻¹ Σ sₜ climbs (Berndt, Hall, Hall and Hausman, 1974). Central differences along
the posterior's own axes give the scores, so a round takes 2d + 1 passes for d parameters. They also give
the true curvature along each axis, to which F is scaled. An exact evidence gets its whole Hessian.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import chdtri

from ..backend import in_background
from ..errors import FilterError, ProgramError, collected_problems
from ..mixture import MixtureKalman
from ..numerics import fold
from .campaign import Campaign, Probe
from .evidence import ExactEvidence

_MOST_PEAKS, _MOST_STARTS = 4, 6

_MOST_ROUNDS, _FIRST_SHARE, _DRAWS = 60, 8, 12
_SETTLED = 2.5  # the most by which a last round may change a variance
_ALIGNED = 100.0  # the condition number of F's correlations
_LONGEST_STEP = 2.0  # in the prior's standard deviations
_NEGLIGIBLE = 7.0  # nats behind the best peak


class Peak(NamedTuple):
    """The Gaussian `centre` + `root` · (standard normal), and the last probe, whose axes were near those.

    Attributes:
        precision: The posterior's, in the probe's units.
    """

    centre: np.ndarray
    root: np.ndarray
    log_mass: float
    probe: Probe
    precision: np.ndarray


def offset(campaign: Campaign, points: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The shorter way round, on a circle."""
    apart = points - centre
    for axis in np.flatnonzero(campaign.circles):
        apart[..., axis] = fold(apart[..., axis], np.zeros(()), campaign.circles[axis])
    return apart


def distances(campaign: Campaign, points: np.ndarray, peak: Peak) -> np.ndarray:
    """Squared, in the peak's standard deviations."""
    return np.sum((offset(campaign, points, peak.centre) @ np.linalg.inv(peak.root).T) ** 2, -1)


def around(centre: np.ndarray, root: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    """The points of a probe of `count` bursts, and their reach in standard deviations.

    The mixture's evidence is rough, by about √count in all, so the reach grows to stay above that.
    """
    reach = 1.5 * count**0.25
    return centre + reach * np.vstack([0 * centre, root.T, -root.T]), reach


def _line_search(campaign: Campaign, chosen: Any, centre: Any, step: Any, now: float) -> Any:
    longest = _LONGEST_STEP / np.max(abs(step) / campaign.prior_sd)
    tried, length = {0.0: now}, min(1.0, longest)
    for _ in range(12):
        tried[length] = campaign.log_densities((centre + length * step)[None], chosen)[0]
        best = max(tried, key=tried.__getitem__)
        if best and (best != max(tried) or best == longest):
            break
        length = min(2.5 * best, longest) if best else length / 4
    return centre + max(tried, key=tried.__getitem__) * step


def _precision(
    campaign: Campaign, chosen: Any, points: Any, values: Any, probe: Probe
) -> np.ndarray:
    """Minus the Hessian of the `values` at the `points` of a probe, in its units; or a stand-in."""
    axes = np.split(points[1:] - points[0], 2)[0]
    curvatures, prior = np.add(*np.split(values[0] - values[1:], 2)), axes / campaign.prior_sd
    if isinstance(campaign.evidence, ExactEvidence) and len(axes) > 1:
        # Passes are cheap here; and on a real amplifier, the scores show F 30 times too large.
        first, second = np.triu_indices(len(axes), 1)
        steps, whole = axes[first] + axes[second], np.diag(curvatures)
        falls = values[0] - campaign.log_densities(points[0] + np.vstack([steps, -steps]), chosen)
        mixed = (np.add(*np.split(falls, 2)) - curvatures[first] - curvatures[second]) / 2
        whole[first, second] = whole[second, first] = mixed
        if np.isfinite(whole).all():
            sizes, turn = np.linalg.eigh(whole)
            return turn * (abs(sizes) + 1e-12) @ turn.T
    found = probe.information.sum(axis=0) + prior @ prior.T
    sds = np.sqrt(np.diag(found))
    # Until the axes are about F's own, to scale each of them would turn its ridges.
    if np.linalg.cond(found / np.outer(sds, sds)) > _ALIGNED:
        return found
    scales = np.sqrt(np.where(curvatures > 0, curvatures / sds**2, 1))
    return found * np.outer(scales, scales)


def climb(campaign: Campaign, chosen: Any, centre: np.ndarray, root: np.ndarray) -> Peak:
    """To the nearest peak given the `chosen` bursts. One that does not settle is left to the weights."""
    peak, size = None, len(centre)
    for _ in range(_MOST_ROUNDS):
        points, reach = around(centre, root, len(chosen))
        probe = campaign.probe(points, chosen)
        values = probe.totals.sum(axis=0) + campaign.placed(points)[1]
        if not np.isfinite(values[0]) and peak:
            return peak
        if not np.isfinite(values[0]):
            burst = chosen[np.argmin(np.isfinite(probe.totals[:, 0]))]
            raise FilterError(
                f"Burst {burst} has no evidence where the search begins; look for an impossible "
                "sample or setting, and check the priors of the shared sites."
            )
        if not np.isfinite(values.sum() + probe.information.sum()):
            root = root / 4
            continue
        up, down = np.split(values[1:] - values[0], 2)
        precision = _precision(campaign, chosen, points, values, probe)
        sizes, axes = np.linalg.eigh(precision / reach**2)
        change = axes * np.maximum(sizes, 1 / 16) ** -0.5 @ axes.T
        pull, root = change @ (up - down) / (2 * reach), root @ change
        log_mass = values[0] + np.linalg.slogdet(root)[1]
        peak = Peak(centre + root @ pull * (pull @ pull < size), root, log_mass, probe, precision)
        if pull @ pull < size**0.5 and np.all(abs(np.log(abs(sizes))) < np.log(_SETTLED)):
            return peak
        moved = peak.centre
        if pull @ pull >= size:
            moved = _line_search(campaign, chosen, centre, root @ pull, values[0])
            if np.array_equal(moved, centre) and np.all(abs(np.log(abs(sizes))) < np.log(_SETTLED)):
                return peak
        centre = moved
    if peak is None:
        raise FilterError("The evidence is not finite on either side of where the search begins.")
    return peak


def _by_the_mixture(campaign: Campaign, chosen: Any, key: jax.Array) -> Iterator[np.ndarray]:
    """Draws of the shared sites, given one burst at a time."""
    mixture = MixtureKalman(campaign.model)
    for index in chosen:
        with collected_problems(), suppress(ProgramError, FilterError):
            draws = mixture.run(**campaign.bursts[index]).sample(key, _DRAWS)
            draws = {site.name: draws[site.name].astype(site.dtype) for site in campaign.sites}
            yield campaign.points_of(draws, campaign.data)


def _candidates(campaign: Campaign, chosen: Any, key: jax.Array) -> np.ndarray:
    """Where to start. A frequency or a sign has many peaks, among which the mixture searches widely."""
    structure, found = campaign.structure, [np.median(campaign.prior_draws, axis=0)[None]]
    found += [campaign.prior_draws] * isinstance(campaign.evidence, ExactEvidence)
    spreads = set().union(*(each.sources for each in structure.flow["peak"].values()))
    is_ambiguous = structure.rotates() or any(site.discrete for site in structure.latent())
    if is_ambiguous and {site.name for site in campaign.sites} - spreads:
        searched = in_background(lambda: list(_by_the_mixture(campaign, chosen[:2], key)))
        campaign.compile_ahead(found[0][0])
        found += searched.result()
    return np.vstack(found)[np.isfinite(np.vstack(found)).all(axis=1)]


def _is_known(campaign: Campaign, points: Any, peaks: list[Peak], widening: float) -> np.ndarray:
    limit = widening * chdtri(len(campaign.circles), 1e-4)
    return np.any([distances(campaign, points, peak) < limit for peak in peaks], axis=0)


def _beyond_a_valley(campaign: Campaign, chosen: Any, starts: np.ndarray, peak: Peak) -> np.ndarray:
    """Those from which the straight way to the peak goes down somewhere (Ursem's hill-valley test)."""
    starts = starts[~_is_known(campaign, starts, [peak], len(chosen) + 1)]
    if not len(starts):
        return starts
    ways = (
        starts[:, None]
        - np.c_[0, 0.25, 0.5, 0.75].T * offset(campaign, starts, peak.centre)[:, None]
    )
    heights = campaign.log_densities(ways.reshape(-1, starts.shape[1]), chosen).reshape(
        len(starts), -1
    )
    return starts[np.any(heights < np.maximum.accumulate(heights, axis=1) - 1, axis=1)]


def find_peaks(campaign: Campaign, key: jax.Array) -> tuple[list[Peak], bool]:
    """Those that count, the highest first; and whether there may be more. A few bursts find them."""
    every = np.arange(len(campaign.bursts))
    few = every[:: _FIRST_SHARE if len(every) > 2 * _FIRST_SHARE else -(-len(every) // 2)]
    starts, peaks = _candidates(campaign, few, key), list[Peak]()
    starts = starts[np.argsort(-campaign.log_densities(starts, few))] if starts[1:].size else starts
    if not isinstance(campaign.evidence, ExactEvidence) and len(starts) > 2:
        # Once the mixture has searched, the prior's middle is no rival.
        is_middle = np.all(starts == np.median(campaign.prior_draws, axis=0), axis=1)
        starts = starts[~is_middle | (np.arange(len(starts)) == 0)]
    for _ in range(_MOST_STARTS):
        if len(starts) and len(peaks) < _MOST_PEAKS:
            root = np.diag(campaign.prior_sd) / 50 if not peaks else peaks[0].root
            start, starts = starts[0], starts[1:]
            with suppress(*[FilterError] * bool(peaks)):
                peak = climb(campaign, few, start, root)
                if not _is_known(campaign, peak.centre, peaks, 1):
                    peaks.append(peak)
                    starts = _beyond_a_valley(campaign, few, starts, peak)
    for last in (False, True):
        top = max(peak.log_mass for peak in peaks)
        peaks = [x for x in peaks if x.log_mass > top - _NEGLIGIBLE * (1 if last else len(few) + 1)]
        if not last and len(few) < len(every):
            shrink, found = (len(few) / len(every)) ** 0.5, list[Peak]()
            for peak in (climb(campaign, every, x.centre, shrink * x.root) for x in peaks):
                found += [peak] * (not _is_known(campaign, peak.centre, found, 1))
            peaks = found
    return sorted(peaks, key=lambda peak: -peak.log_mass), len(peaks) > 2 and len(starts) > 0
