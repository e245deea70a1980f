"""The continuous unknowns in groups that share no row and no transition, such as receive antennas.

One product then gives a column of every group's Jacobian, and the Kalman algebra is done group by
group. The groups are read off whole Jacobians. A setting of zero, a missing sample or a limiter can hide
an entry there, so one more product checks every Jacobian that is taken later.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .stages import ROUNDING, Stages

START, TRANSITION, OBSERVATIONS = range(3)

_WORTH_SPLITTING, _SMALLEST = 100, 16  # unknowns, in all and in a group; each costs its own calls


class Group(NamedTuple):
    """Positions in the start's point, the state, a point, a vector and the rows.

    `point` and `vector` begin with `state`. `seen` are the places in `vector` that the rows read.
    """

    origin: np.ndarray
    state: np.ndarray
    point: np.ndarray
    vector: np.ndarray
    rows: np.ndarray
    seen: np.ndarray


class Regrouped(Exception):
    """The groups did not hold, and have been joined."""


class Groups:
    """Those of one program.

    Attributes:
        each: As they stand.
    """

    def __init__(self, stages: Stages) -> None:
        space, self._stages = stages.space, stages
        outputs = space.declaration.start.outputs["rows"], space.declaration.step.outputs["rows"]
        self._width = stages.num_rows + len(stages.echo) + outputs[1].log_scale.aval.size
        # The nodes of a graph. A state and the next one are the same nodes.
        counts = np.cumsum(
            [space.start_size, stages.point_size - space.size, stages.size, self._width]
        )
        origin, noise, vector, rows = np.split(np.arange(counts[-1]), counts[:-1])
        state, self._edges = vector[: space.size], np.zeros((2, 0), int)
        self._nodes = origin, state, np.append(state, noise), vector, rows
        self._ends = (origin, state), (self._nodes[2], vector), (vector, rows)
        is_plain = self._width == stages.num_rows and not outputs[0].residual.aval.size
        self.is_whole = stages.size < _WORTH_SPLITTING or not is_plain
        self.is_surveyed = self.is_whole
        self._arrange(np.zeros(counts[-1], int), [0])

    def _arrange(self, labels: np.ndarray, names: Any) -> None:
        self.each: list[Group] = []
        for name in names:
            own = [np.flatnonzero(labels[nodes] == name) for nodes in self._nodes]
            seen = np.flatnonzero(np.isin(own[3], self._stages.seen))
            self.each.append(Group._make([*own, seen]))
        self._blocks = (
            [(g.origin, g.state) for g in self.each],
            [(g.point, g.vector) for g in self.each],
            [(g.vector[g.seen], g.rows) for g in self.each],
        )
        self._seeds = []
        for blocks, (sources, _) in zip(self._blocks, self._ends, strict=True):
            seeds = np.zeros((1 + max(len(inputs) for inputs, _ in blocks), len(sources)))
            for inputs, _ in blocks:
                seeds[np.arange(len(inputs)), inputs] = 1
            seeds[-1] = np.random.default_rng(0).uniform(1, 2, len(sources))
            with jax.enable_x64():
                self._seeds.append((jax.device_put(seeds), seeds[-1]))

    def seeds(self, part: int) -> tuple[jax.Array, np.ndarray]:
        """Those for all groups' columns; and the last, a random one that tells Jacobians apart."""
        return self._seeds[part]

    def join(self, part: int, products: Callable[[Any], Any]) -> None:
        """Joins the groups that this Jacobian couples."""
        sources, targets = self._ends[part]
        count = sum(map(len, self._nodes[2:])) + len(self._nodes[0])
        columns, rows = np.nonzero(products(np.eye(len(sources)))[0][1:])
        self._edges = np.hstack([self._edges, [sources[columns], targets[rows]]])
        graph = coo_array((np.ones(self._edges.shape[1]), self._edges), (count, count))
        count, labels = connected_components(graph, directed=False)
        sizes = np.bincount(labels[self._nodes[3]], minlength=count)
        # A row that nothing moves is in no group. Noise that moves nothing goes into any.
        unknowns, joined = np.unique(labels[np.concatenate(self._nodes[:4])]), np.arange(count)
        first, size = unknowns[0], 0
        for label in unknowns:
            if size >= _SMALLEST and sizes[label]:
                first, size = label, 0
            joined[label], size = first, size + sizes[label]
        self._arrange(joined[labels], np.unique(joined[unknowns]))

    def linearised(self, part: int, products: Callable[[Any], Any]) -> tuple[Any, list[Any], Any]:
        """A function's value, each group's transposed Jacobian, and what else it gives.

        Args:
            products: From seeds to the value above its products with those, and anything else.

        Raises:
            Regrouped: If the Jacobian has entries outside the groups.
        """
        seeds, trial = self._seeds[part]
        table, rest = products(seeds)
        if len(self.each) == 1 and len(self._blocks[part][0][1]) == table.shape[1]:
            return table[0], [table[1:-1]], rest
        slopes, left = [], table[-1].copy()
        for inputs, outputs in self._blocks[part]:
            slopes.append(table[1 : 1 + len(inputs)].take(outputs, axis=1))
            left[outputs] -= trial[inputs] @ slopes[-1]
        if np.any(np.abs(left) > ROUNDING * np.abs(table[-1]).max(initial=0)):
            self.join(part, products)
            raise Regrouped
        return table[0], slopes, rest

    def mean(self, beliefs: list[Any], kind: str = "vector") -> np.ndarray:
        return self.joined([belief.mean for belief in beliefs], kind)

    def joined(self, parts: list[np.ndarray], kind: str = "vector") -> np.ndarray:
        """The groups' parts (..., own size) of a vector, or of another of their positions, as one."""
        places = [getattr(group, kind) for group in self.each]
        whole = np.empty((*parts[0].shape[:-1], sum(map(len, places))))
        for each, part in zip(places, parts, strict=True):
            whole[..., each] = part[..., : len(each)]
        return whole
