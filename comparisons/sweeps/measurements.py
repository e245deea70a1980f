"""Measurements with their 95 % intervals, and functions of several that share their bursts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import stats

from .scoring import mean_interval

RESAMPLES = 2000
_TAIL = 0.025


class Measurement(NamedTuple):
    """A measurement and its 95 % interval. An infinite end lies beyond what was simulated."""

    value: float
    low: float
    high: float
    bursts: int

    @classmethod
    def mean(cls, values: np.ndarray) -> "Measurement":
        """Of one score for each burst."""
        mean, low, high = mean_interval(values)
        return cls(float(mean), float(low), float(high), len(values))

    @classmethod
    def share(cls, count: float, bursts: float) -> "Measurement":
        """Of the bursts in which something happened, with Clopper and Pearson's interval."""
        count, bursts = round(count), round(bursts)
        if not bursts:
            return cls(np.nan, 0.0, 1.0, 0)
        return cls(count / bursts, *stats.binomtest(count, bursts).proportion_ci(), bursts)

    @classmethod
    def resampled(cls, found: np.ndarray, bursts: int) -> "Measurement":
        """From a statistic and then its resamples. One that is NaN counts against both ends."""
        low = np.quantile(np.fmax(found[1:], -np.inf), _TAIL, method="lower")
        high = np.quantile(np.fmin(found[1:], np.inf), 1 - _TAIL, method="higher")
        return cls(float(found[0]), float(low), float(high), bursts)

    @classmethod
    def at(cls, data: xr.Dataset, measure: str, method: str, place: float) -> "Measurement":
        """One point of a sweep's dataset."""
        point = data.sel({"receiver": method, data.attrs["over"]: place})
        value, low, high = (float(point[measure + end]) for end in ("", "_low", "_high"))
        return cls(value, low, high, int(point["bursts"]))

    def map(self, function: Callable[[float], Any]) -> "Measurement":
        """Through a monotonic function."""
        with np.errstate(divide="ignore"):
            value, *ends = (float(function(np.float64(each))) for each in self[:3])
        return Measurement(value, min(ends), max(ends), self.bursts)

    def minus(self, other: "Measurement") -> "Measurement":
        """The difference from an independent estimate; each side's margins add in quadrature."""
        value = self.value - other.value
        if not np.isfinite(value):
            low, high = self.low - other.high, self.high - other.low
        else:
            low = value - np.hypot(self.value - self.low, other.high - other.value)
            high = value + np.hypot(self.high - self.value, other.value - other.low)
        ends = float(np.fmax(low, -np.inf)), float(np.fmin(high, np.inf))
        return Measurement(value, *ends, min(self.bursts, other.bursts))

    def over(self, other: "Measurement") -> "Measurement":
        """The ratio to an independent estimate."""
        return self.map(np.log).minus(other.map(np.log)).map(np.exp)

    def __str__(self) -> str:
        if np.isfinite(self.value):
            return "{:.3g} ({:.3g} to {:.3g})".format(*self)
        ends = ("above", self.low), ("below", self.high)
        return ", ".join(
            ["not measured", *(f"{w} {end:.3g}" for w, end in ends if np.isfinite(end))]
        )


def on_same_bursts(statistic: Callable[..., Any], *scores: np.ndarray) -> Measurement:
    """A function of several means over the same bursts, with a percentile bootstrap interval.

    Args:
        statistic: Takes each score's means, (resamples, ...), and gives (resamples,).
        scores: Each (bursts, ...).
    """
    count, random = len(scores[0]), np.random.default_rng(0)
    shares = random.multinomial(count, np.full(count, 1 / count), RESAMPLES + 1) / count
    shares[0] = 1 / count
    with np.errstate(all="ignore"):
        found = np.asarray(statistic(*(np.tensordot(shares, each, 1) for each in scores)), float)
    return Measurement.resampled(found, count)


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
