"""A sweep whose points share their bursts, and that keeps each burst's scores.

The gap between two curves is known far better when they share their channels and noise, and its
interval needs the bursts one by one. Methods may be added in turn, each on bursts of its own number.
"""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import jax
import numpy as np
import xarray as xr

from ...inference.receivers import Arrays, Bursts, Settings, System
from ..execution import Executor, describe
from .measurements import Measurement, crossing, on_same_bursts
from .points import Method, Point, run_method, settings_at, simulated_bursts
from .result import Sweep, tabulate

Score = Callable[[Arrays, Arrays, Bursts], Arrays]
"""From a method's arrays, the truth and the bursts to scores by name, each (bursts, ...)."""


def _scores(
    system: System, score: Score, task: tuple[jax.Array, Point, Method, list[int]]
) -> Arrays:
    key, point, method, numbers = task
    simulated, truth = simulated_bursts(system, key, point, numbers)
    arrays, bursts, _ = run_method(system, method, simulated, truth, point, numbers)
    return score(arrays, truth, bursts)


def unequal_sample(sizes: np.ndarray, count: int, offset: float) -> tuple[np.ndarray, np.ndarray]:
    """`count` indices, chosen with chances in proportion to `sizes` but at most 1; and those chances.

    Args:
        offset: Uniform in (0, 1). It places an even comb over the sorted chances.
    """
    chances = np.ones(len(sizes))
    certain = np.zeros(len(sizes), bool)
    while count < len(sizes):
        chances = np.where(certain, 1, sizes * (count - certain.sum()) / sizes[~certain].sum())
        if chances.max() <= 1:
            break
        certain |= chances >= 1
    order = np.argsort(sizes, kind="stable")
    teeth = np.diff(np.floor(np.cumsum(chances[order]) + offset), prepend=0)
    chosen = np.sort(order[teeth > 0])
    return chosen, chances[chosen]


class PairedSweep:
    """One link's bursts, and the scores of the methods that have run on them.

    Args:
        over: "snr_db" or "ebn0_db".
        batch_size: The bursts in one chunk of work.
    """

    def __init__(
        self,
        system: System,
        key: jax.Array,
        settings: Settings,
        score: Score,
        executor: Executor,
        over: str = "snr_db",
        batch_size: int = 4,
    ) -> None:
        self._system, self._key, self._settings, self._over = system, key, settings, over
        self._work, self._executor = partial(_scores, system, score), executor
        self._batch_size = batch_size
        self._sizes: np.ndarray | None = None
        self._scores: dict[str, dict[float, Arrays]] = {}
        self._counts: dict[str, dict[float, int]] = {}

    def point(self, place: float) -> Point:
        settings = settings_at(self._system, self._settings | {self._over: place})
        return Point(None, settings, None, {}, f"{self._over} = {place:g}")

    def _compute(self, method: Method, place: float, numbers: np.ndarray) -> Arrays:
        point = self.point(place)
        batches = np.split(numbers, range(self._batch_size, len(numbers), self._batch_size))
        tasks = [(self._key, point, method, batch.tolist()) for batch in batches]
        chunks = self._executor.map(self._work, tasks)
        return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}

    def screen(self, method: Method, place: float, count: int) -> None:
        """Makes later runs prefer those of `count` bursts in which a cheap method errs.

        Every burst keeps a chance, and a score is divided by it, so no mean is biased.
        """
        rates = self._compute(method, place, np.arange(count))["ber"]
        self._sizes = rates + (rates.mean() / 3 or 1)

    def run(self, methods: Mapping[str, Method], counts: Mapping[float, int]) -> None:
        """Runs each method on as many bursts as `counts` gives for each ratio in decibels."""
        for place, count in counts.items():
            numbers, chances, total = np.arange(count), np.ones(count), count
            if self._sizes is not None:
                offset = float(jax.random.uniform(jax.random.fold_in(self._key, 2**31)))
                numbers, chances = unequal_sample(self._sizes, count, offset)
                total = len(self._sizes)
            for label, method in methods.items():
                scores = {}
                for name, values in self._compute(method, place, numbers).items():
                    scores[name] = np.zeros((total, *values.shape[1:]))
                    scores[name][numbers] = (values.T / chances).T
                self._scores.setdefault(label, {})[place] = scores
                self._counts.setdefault(label, {})[place] = len(numbers)

    def scores(self, label: str, place: float, measure: str = "ber") -> np.ndarray:
        """(bursts, ...). After `screen` they are weighted, and zero where a burst was passed over."""
        return self._scores[label][place][measure]

    def mean(self, label: str, place: float, measure: str = "ber") -> Measurement:
        found = Measurement.mean(self.scores(label, place, measure))
        return found._replace(bursts=self._counts[label][place])

    def ratio(
        self, first: str, second: str, place: float, measure: str = "ber", to: str | None = None
    ) -> Measurement:
        """The first method's `measure` over the second's, or over its measure `to`."""
        above, below = self.scores(first, place, measure), self.scores(second, place, to or measure)
        found = on_same_bursts(np.divide, above[: len(below)], below[: len(above)])
        return found._replace(bursts=min(self._counts[each][place] for each in (first, second)))

    def reaches(self, label: str, level: float, less: str | None = None) -> Measurement:
        """The decibels at which a method's BER falls to `level`, less those of another method."""
        labels = [label, less] if less else [label]
        places = sorted(set.intersection(*(set(self._scores[each]) for each in labels)))
        curves = [np.column_stack([self.scores(each, at) for at in places]) for each in labels]

        def decibels(first: np.ndarray, second: np.ndarray | None = None) -> np.ndarray:
            base = 0 if second is None else crossing(places, second, level)
            return crossing(places, first, level) - base

        return on_same_bursts(decibels, *curves)._replace(bursts=self._counts[label][places[0]])

    def sweep(self, *labels: str) -> Sweep:
        """The pooled scores of these methods, or of all. `bursts` is the least of any at a point."""
        labels = labels or tuple(self._scores)
        places = sorted({place for label in labels for place in self._scores[label]})
        scores = [
            {
                f"{row}/mean/{name}": values
                for row, label in enumerate(labels)
                for name, values in self._scores[label].get(place, {}).items()
            }
            for place in places
        ]
        run = describe({"key": self._key, "settings": self._settings, "model": self._system.name})
        run |= {"over": self._over, "values": places}
        result = tabulate(run, list(labels), scores, [], xr.Dataset())
        counts = [min(self._counts[each].get(at, np.inf) for each in labels) for at in places]
        return Sweep(result.dataset.assign(bursts=([self._over], counts)))

    def groups(self) -> list[tuple[str, Sweep]]:
        """One sweep for each set of methods that ran on the same bursts, with a suffix for its files."""
        groups: dict[str, list[str]] = {}
        for label, counts in self._counts.items():
            groups.setdefault(repr(sorted(counts.items())), []).append(label)
        return [
            (
                "-" + labels[0].replace(",", "").replace(" ", "-") if index else "",
                self.sweep(*labels),
            )
            for index, labels in enumerate(groups.values())
        ]

    def save(self, out: Path, name: str) -> list[Path]:
        return [p for end, each in self.groups() for p in each.save(out, name + end, plot=False)]
