"""A paper's claims beside our measurements, each with its 95 % interval and a verdict."""

import csv
import io
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from ..execution import save_text
from ..sweeps import Sweep, mean_interval

_RESAMPLES = 2000
_TAIL = 0.025

Range = tuple[float, float]
BELOW_ONE: Range = (-np.inf, 1.0)
ABOVE_ONE: Range = (1.0, np.inf)


class Estimate(NamedTuple):
    """A measurement and its 95 % interval. An infinite end lies beyond what was simulated."""

    value: float
    low: float
    high: float
    bursts: int

    @classmethod
    def mean(cls, values: np.ndarray) -> "Estimate":
        """Of one score for each burst."""
        mean, low, high = mean_interval(values)
        return cls(float(mean), float(low), float(high), len(values))

    @classmethod
    def share(cls, count: float, bursts: float) -> "Estimate":
        """Of the bursts in which something happened, with Clopper and Pearson's interval."""
        count, bursts = round(count), round(bursts)
        if not bursts:
            return cls(np.nan, 0.0, 1.0, 0)
        return cls(count / bursts, *stats.binomtest(count, bursts).proportion_ci(), bursts)

    @classmethod
    def at(cls, result: Sweep, measure: str, method: str, place: float) -> "Estimate":
        """One point of a sweep."""
        point = result.dataset.sel({"receiver": method, result.dataset.attrs["over"]: place})
        value, low, high = (float(point[measure + end]) for end in ("", "_low", "_high"))
        return cls(value, low, high, int(point["bursts"]))

    def map(self, function: Callable[[float], Any]) -> "Estimate":
        """Through a monotonic function."""
        with np.errstate(divide="ignore"):
            value, *ends = (float(function(np.float64(each))) for each in self[:3])
        return Estimate(value, min(ends), max(ends), self.bursts)

    def minus(self, other: "Estimate") -> "Estimate":
        """The difference from an independent estimate; each side's margins add in quadrature."""
        value = self.value - other.value
        if not np.isfinite(value):
            low, high = self.low - other.high, self.high - other.low
        else:
            low = value - np.hypot(self.value - self.low, other.high - other.value)
            high = value + np.hypot(self.high - self.value, other.value - other.low)
        ends = float(np.fmax(low, -np.inf)), float(np.fmin(high, np.inf))
        return Estimate(value, *ends, min(self.bursts, other.bursts))

    def over(self, other: "Estimate") -> "Estimate":
        """The ratio to an independent estimate."""
        return self.map(np.log).minus(other.map(np.log)).map(np.exp)

    def __str__(self) -> str:
        return "{:.3g} ({:.3g} to {:.3g})".format(*self)


def paired(statistic: Callable[..., Any], *scores: np.ndarray) -> Estimate:
    """A function of several means over the same bursts, with a percentile bootstrap interval.

    Args:
        statistic: Takes each score's means, (resamples, ...), and gives (resamples,).
        scores: Each (bursts, ...).
    """
    count, random = len(scores[0]), np.random.default_rng(0)
    shares = random.multinomial(count, np.full(count, 1 / count), _RESAMPLES + 1) / count
    shares[0] = 1 / count
    with np.errstate(all="ignore"):
        found = np.asarray(statistic(*(np.tensordot(shares, each, 1) for each in scores)), float)
    # A resample in which the statistic does not exist counts against both ends.
    low = np.quantile(np.fmax(found[1:], -np.inf), _TAIL, method="lower")
    high = np.quantile(np.fmin(found[1:], np.inf), 1 - _TAIL, method="higher")
    return Estimate(float(found[0]), float(low), float(high), count)


def crossing(places: Any, curves: Any, level: float) -> np.ndarray:
    """Where each curve, (..., places), first falls to `level`, interpolated in its logarithm.

    One that starts below it gives −inf, one that stays above it +inf, and one that drops
    straight to zero NaN.

    >>> crossing([0, 10], [[1e-2, 1e-4], [1e-1, 1e-2]], 1e-3).tolist()
    [5.0, inf]
    """
    places, curves = np.asarray(places, float), np.asarray(curves, float)
    below = curves <= level
    after = below.argmax(axis=-1)
    with np.errstate(all="ignore"):
        logs = np.log(curves / level)
        first, second = (np.take_along_axis(logs, (after - i)[..., None], -1) for i in (1, 0))
        share = np.where(np.isfinite(second), first / (first - second), np.nan)[..., 0]
    found = places[after - 1] + share * (places[after] - places[after - 1])
    return np.where(below[..., 0], -np.inf, np.where(below.any(axis=-1), found, np.inf))


def reaches(places: Any, points: Sequence[Estimate], level: float) -> Estimate:
    """Where a curve falls to `level`, between the places where its intervals' ends do."""
    value, low, high = crossing(places, np.array(points).T[:3], level).tolist()
    low, high = float(np.fmax(low, -np.inf)), float(np.fmin(high, np.inf))
    return Estimate(value, low, high, min(point.bursts for point in points))


def verdict(found: Estimate, within: Range) -> str:
    """Whether the whole interval lies inside a claim's range, or outside it."""
    if within[0] <= found.low and found.high <= within[1]:
        return "holds"
    if found.high < within[0] or found.low > within[1]:
        return "does not hold"
    # An interval narrows with the square root of the bursts, and has to clear each limit in it.
    with np.errstate(all="ignore"):
        shrink = [
            np.divide(end - found.value, limit - found.value)
            for limit in within
            for end in [found.high if limit > found.value else found.low]
            if found.low < limit < found.high
        ]
    # The bound on what was never seen narrows in proportion to them.
    needed = found.bursts * np.max(shrink or [np.inf]) ** (1 if found.value in found[1:3] else 2)
    if not np.isfinite(needed):
        return "undecided: too few errors"
    return f"undecided: needs about {float(f'{needed:.2g}'):,.0f} bursts"


@dataclass(frozen=True)
class Claim:
    """One row of the table.

    Attributes:
        text: What the paper says, in our words. It is empty for a measurement of our own.
        measure: What we measure for it.
        found: The measurements, by what sets them apart.
        within: The values for which the claim holds.
    """

    text: str
    measure: str
    found: Mapping[str, Estimate]
    within: Range | None = None


Part = tuple[list[Path], list[Claim]]
"""What one experiment wrote, and the claims that it tests."""


def with_claims(parts: Sequence[Part], out: Path) -> list[Path]:
    """Writes claims.csv and, for reading, claims.md; returns their paths after those of the parts."""
    numbers = io.StringIO()
    writer = csv.writer(numbers)
    writer.writerow("claim measure case value low high bursts holds_from holds_to verdict".split())
    lines = [
        "| the paper claims | we measure | case | result (95 % interval) | bursts | holds if in | verdict |",
        "|---" * 7 + "|",
    ]
    for claim in (claim for _, claims in parts for claim in claims):
        head = [claim.text or "(ours)", claim.measure]
        for case, found in claim.found.items():
            outcome = verdict(found, claim.within) if claim.within else ""
            limits = "{:.3g} to {:.3g}".format(*claim.within) if claim.within else ""
            writer.writerow(
                [claim.text, claim.measure, case, *found, *(claim.within or ("", "")), outcome]
            )
            cells = [*head, case, str(found), str(found.bursts), limits, outcome]
            lines.append(f"| {' | '.join(cells)} |")
            head = ["", ""]
    return [
        *(path for paths, _ in parts for path in paths),
        save_text(numbers.getvalue(), out / "claims.csv"),
        save_text("\n".join(lines) + "\n", out / "claims.md"),
    ]
