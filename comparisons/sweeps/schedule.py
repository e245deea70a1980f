"""Which bursts a sweep runs next, and when a point has enough of them."""

from typing import Any

import numpy as np

from ...inference.receivers import Arrays

_ERRING_BURSTS = 20

Task = tuple[int, int, int]
"""The index of a point, its first burst in this chunk, and the one after its last."""


class _Tally:
    """One point's chunks so far, cut at the first burst by which every method has enough errors."""

    def __init__(self, target: int | None, budget: int) -> None:
        self.target, self.end, self.count = target, budget, 0
        self.chunks: list[Arrays] = []
        self._totals: Any = 0

    def add(self, chunk: Arrays) -> None:
        if self.count >= self.end:
            return
        rates = [name for name in chunk if name.split("/")[1] == "rate"]
        named = ([name for name in rates if name.split("/", 2)[2] == x] for x in ("fer", "ber"))
        watched = next(filter(None, named), rates)
        if watched and self.target is not None:
            errors = np.stack([chunk[name][:, 0] for name in watched], axis=1)
            totals = self._totals + np.stack([errors, errors > 0], axis=-1).cumsum(axis=0)
            enough = (totals >= [self.target, min(self.target, _ERRING_BURSTS)]).all(axis=(1, 2))
            self._totals = totals[-1]
            if enough.any():
                self.end = self.count + int(enough.argmax()) + 1
        self.chunks.append(chunk)
        self.count += len(next(iter(chunk.values())))

    def scores(self) -> Arrays:
        return {
            name: np.concatenate([chunk[name] for chunk in self.chunks])[: self.end]
            for name in self.chunks[0]
            # A chunk that an earlier release stored has fewer.
            if all(name in chunk for chunk in self.chunks)
        }


class Schedule:
    """The backlog of a sweep. Its scores do not depend on the order in which chunks come in.

    Args:
        width: How many chunks of one point may be under way. Those beyond its end are wasted.
        bar: A progress bar, counted in chunks.
    """

    def __init__(
        self, points: int, target: int | None, budget: int, batch_size: int, width: int, bar: Any
    ) -> None:
        self._tallies = [_Tally(target, budget) for _ in range(points)]
        self._budget, self._batch_size, self._bar = budget, batch_size, bar
        self._reach = budget if target is None else width * batch_size
        self._taken = [0] * points
        self._early: dict[tuple[int, int], Arrays] = {}
        self._show()

    def take(self) -> tuple[Task, Task] | None:
        choices = [
            (taken - tally.count, taken, index)
            for index, (taken, tally) in enumerate(zip(self._taken, self._tallies, strict=True))
            if taken < min(tally.end, tally.count + self._reach)
        ]
        if not choices:
            return None
        _, start, index = min(choices)
        self._taken[index] = min(start + self._batch_size, self._budget)
        task = index, start, self._taken[index]
        return task, task

    def wants(self, label: Task) -> bool:
        return label[1] < self._tallies[label[0]].end

    def finish(self, label: Task, chunk: Arrays) -> None:
        index, start, _ = label
        self._early[index, start], tally = chunk, self._tallies[index]
        while (index, tally.count) in self._early:
            tally.add(self._early.pop((index, tally.count)))
        self._show()

    def _show(self) -> None:
        self._bar.total = sum(-(-tally.end // self._batch_size) for tally in self._tallies)
        self._bar.update(sum(len(tally.chunks) for tally in self._tallies) - self._bar.n)

    def scores(self) -> list[Arrays]:
        return [tally.scores() for tally in self._tallies]
