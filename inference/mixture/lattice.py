"""What a filter leaves behind, and the ways back through it.

A node is a hypothesis after some step. An edge is one of the step before, extended by one outcome, and
its `share` is its part of the weight of the node that it was merged into. Going back,

    P(edge | all) = share × P(its node | all),   P(node | all) = Σ P(edge | all) over the edges from it.

This is the second pass of Bahl, Cocke, Jelinek and Raviv (1974), on a trellis that the data have shaped.

The members of a node lie a little apart, and the future favours some. So each share is multiplied by
exp(λ · the edge's mean), where λ is the gradient of the future's log-density in the node's mean:

    λ = the mean over the edges from the node of (g + Aᵀ λ of the edge's node).

Here g is the gradient of the edge's own log-weight, and A that of its new mean, taken from the step's best
edge. That is Bryson and Frazier's (1963) adjoint, used as in Barber's (2006) expectation correction.
Without it, 8PSK at 7 dB loses 0.13 bit a symbol, or needs five times the survivors.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..backend import Compiled, Effort, at, read_now, times
from ..numerics import Belief, put, take

HISTORIES = 8  # that are traced and smoothed side by side

# In nats. λ holds only near the mean, and a tilt adds to it. With 5, a one-bit receiver can lose its lock.
# With 0.5, 8PSK at 7 dB loses twice as much.
_MOST_TILT = 1.0


class Survivors(NamedTuple):
    """Hypotheses along the first axis: a Gaussian over the state, and what is known exactly."""

    log_weight: Any
    state: Belief
    memory: Any


class Starts(NamedTuple):
    """The survivors before the first step, with each one's static outcome and mean of the start's point."""

    survivors: Survivors
    opening: Any
    point: np.ndarray


class Edges(NamedTuple):
    """Along the first axis; within a step, about from the heaviest to the lightest.

    Attributes:
        parent, node: Numbered within their steps by a filter, and throughout by a `Lattice`.
        weight: Given the data up to its step; a `Lattice` scales those of a step to a sum of 1.
        point: The filter's mean of the step's point.
        misfit: The squared standardised innovation, and the number of observations in it.
        slopes: The state's mean, less any that is common to the step; and g. None leaves the shares alone.
    """

    parent: Any
    node: Any
    choice: Any
    weight: Any
    point: Any
    misfit: Any
    slopes: Any = None


class StepRecords(NamedTuple):
    """By step.

    Attributes:
        dropped: By outcome, the part of the step's weight that no edge has.
        stands_for: By outcome, the one that was tried in its place, as under a pilot.
        reports: The filtered `Moments` by site, if they were asked for.
        sensitivity: A.
    """

    num_edges: Any
    num_nodes: Any
    log_predictive: Any
    dropped: Any
    stands_for: Any
    reports: Any = None
    sensitivity: Any = None


class Histories(NamedTuple):
    """Histories along the first axis, and then steps: the enumerated outcomes, and the filter's fits."""

    choice: Any
    point: Any


def concatenated(parts: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def _compiled(function: Callable[..., Any]) -> Compiled:
    return Compiled(function, Effort.KERNEL, function.__name__)


def _padded(array: np.ndarray, least: int = 8) -> np.ndarray:
    """To a power of four from the `least` on, so that few lengths are compiled. The padding is not read."""
    length = 4 ** max(((len(array) - 1).bit_length() + 1) // 2, least)
    padded = np.zeros((length, *array.shape[1:]), array.dtype)
    padded[: len(array)] = array
    return padded


@_compiled
def _flow(values: jax.Array, source: Any, target: Any, share: Any, order: Any) -> jax.Array:
    """Adds each edge's share of its source's value to its target's. `order` is first, stride, count."""

    def one(count: jax.Array, values: jax.Array) -> jax.Array:
        edge = order[0] + order[1] * count
        return put(values, target[edge], values[target[edge]] + share[edge] * values[source[edge]])

    return jax.lax.fori_loop(0, order[2], one, values)


@_compiled
def _tilted(sums: jax.Array, share: jax.Array, links: Any, steps: Any, length: Any) -> Any:
    """The shares given all the data. `sums` has each node's probability, and then that times its λ."""
    (parent, node, offset, gradient), (bounds, sensitivity) = links, steps

    def step(count: jax.Array, so_far: Any) -> Any:
        (sums, share, totals), time = so_far, length - 1 - count

        def slope(sums: jax.Array, edge: jax.Array) -> tuple[jax.Array, jax.Array]:
            own = at(sums, at(node, edge))
            return own[0], own[1:] / jnp.maximum(own[0], 1e-300)

        def tilt(edge: jax.Array, state: Any) -> Any:
            (share, totals), to = state, at(node, edge)
            exponent = times(slope(sums, edge)[1], at(offset, edge).astype(float))
            new = read_now(
                at(share, edge) * jnp.exp(jnp.clip(exponent, -_MOST_TILT, _MOST_TILT)), to
            )
            return put(share, edge, new), put(totals, to, at(totals, to) + new)

        def flow(edge: jax.Array, state: Any) -> Any:
            (sums, share), (weight, later), to = state, slope(state[0], edge), at(parent, edge)
            new = at(share, edge) / at(totals, at(node, edge))
            own = jnp.append(1, at(gradient, edge) + times(at(sensitivity, time).T, later))
            new, total = read_now((new, at(sums, to) + weight * new * own), to)
            return put(sums, to, total), put(share, edge, new)

        share, totals = jax.lax.fori_loop(bounds[time], bounds[time + 1], tilt, (share, totals))
        return *jax.lax.fori_loop(bounds[time], bounds[time + 1], flow, (sums, share)), totals

    sums, share, _ = jax.lax.fori_loop(0, length, step, (sums, share, jnp.zeros(len(sums))))
    return sums[:, 0], share


@_compiled
def _trace(nodes: jax.Array, links: Any, bounds: Any, levels: jax.Array, length: Any) -> jax.Array:
    parent, node, share = links

    def step(count: jax.Array, so_far: Any) -> Any:
        nodes, chosen = so_far
        time = length - 1 - count

        def visit(offset: jax.Array, state: Any) -> Any:
            # The lightest come first, so that rounding leaves the heaviest.
            (left, picked), edge = state, bounds[time + 1] - 1 - offset
            is_next = (node[edge] == nodes) & (left >= 0) & (share[edge] > 0)
            return jnp.where(is_next, left - share[edge], left), jnp.where(is_next, edge, picked)

        first = levels[time], jnp.zeros_like(nodes)
        picked = jax.lax.fori_loop(0, bounds[time + 1] - bounds[time], visit, first)[1]
        return parent[picked].astype(nodes.dtype), put(chosen, time, picked)

    return jax.lax.fori_loop(0, length, step, (nodes, jnp.zeros(levels.shape, nodes.dtype)))[1]


class Lattice:
    """A forward pass.

    Attributes:
        node_bounds: Where the starts begin among the nodes, then the nodes of each step, and their end.
        edge_bounds: Likewise, for each step's edges.
        time: The step of each edge.
        weights: The probability of every node, given all the data.
        final: The weights of the `last` survivors.
        paused: The survivors at which a stream's next chunk begins.
        periods: Of each element of the state, modulo which hypotheses were merged; 0 for none.
    """

    def __init__(
        self,
        starts: Starts,
        pages: list[Any],
        last: Survivors,
        paused: Survivors,
        periods: np.ndarray,
    ) -> None:
        """Each of `pages` has the `StepRecords` and the `Edges` of some steps."""
        steps, edges = concatenated(pages)
        self.starts, self.steps, self.last, self.paused = starts, steps, last, paused
        self.periods, self.length, self.final = periods, len(steps.dropped), np.exp(last.log_weight)
        self.node_bounds = np.cumsum([0, len(starts.point), *steps.num_nodes])
        self.edge_bounds = np.append(0, np.cumsum(steps.num_edges))
        self.time = np.repeat(np.arange(self.length), steps.num_edges)
        node = (edges.node + self.node_bounds[1:][self.time]).astype(np.int32)
        self.edges = edges._replace(
            parent=(edges.parent + self.node_bounds[self.time]).astype(np.int32),
            node=node,
            weight=edges.weight / np.bincount(self.time, edges.weight)[self.time],
        )
        self.share = edges.weight / np.bincount(node, edges.weight)[node]
        self.weights = (
            self._flowed(self.length - 1, self.final) if edges.slopes is None else self._tilt()
        )

    @property
    def _links(self) -> tuple[np.ndarray, ...]:
        return tuple(map(_padded, self.edges[:2]))

    @property
    def log_evidence(self) -> float:
        log_start = np.logaddexp.reduce(self.starts.survivors.log_weight)
        return float(log_start + self.steps.log_predictive.sum())

    def nodes_after(self, time: int) -> slice:
        """Those of step `time`; for −1, the starts."""
        return slice(*self.node_bounds[time + 1 : time + 3])

    def _flowed(self, time: int, values: np.ndarray, backwards: bool = True) -> np.ndarray:
        """A value for every node before or after those of step `time`, which have `values`."""
        every, edge = np.zeros(self.node_bounds[-1]), self.edge_bounds[time + 1]
        every[self.nodes_after(time)] = values
        order = (edge - 1, -1, edge) if backwards else (edge, 1, len(self.share) - edge)
        links = *self._links[:: order[1]], _padded(self.share)
        return np.asarray(_flow(_padded(every), *links, np.array(order)))[: len(every)].copy()

    def _tilt(self) -> np.ndarray:
        """Tilts the shares, and gives the `weights`."""
        (means, gradient), self.edges = self.edges.slopes, self.edges._replace(slopes=None)
        founder, count = np.zeros(self.node_bounds[-1], int), len(means)
        founder[self.edges.node[::-1]] = np.arange(count)[::-1]
        sums = np.zeros((len(founder), 1 + means.shape[1]))
        sums[self.nodes_after(self.length - 1), 0] = self.final
        links = *self._links, _padded(means - means[founder[self.edges.node]]), _padded(gradient)
        steps = _padded(self.edge_bounds, 5), _padded(self.steps.sensitivity, 5)
        weights, share = _tilted(_padded(sums), _padded(self.share), links, steps, self.length)
        self.share = np.asarray(share)[:count].copy()
        return np.asarray(weights)[: len(founder)].copy()

    def given(self, time: int, likelihood: np.ndarray) -> "Lattice":
        """The lattice after one more observation, with this `likelihood` at the nodes of step `time`."""
        kept, other = self._flowed(time, likelihood, backwards=False), copy.copy(self)
        later = slice(self.edge_bounds[time + 1], None)
        before, after = kept[self.edges.parent[later]], kept[self.edges.node[later]]
        other.share = self.share.copy()
        other.share[later] *= before / np.where(after > 0, after, 1)
        final = self.final * kept[self.nodes_after(self.length - 1)]
        other.final = final / final.sum()
        other.weights = other._flowed(self.length - 1, other.final)
        return other

    def outcomes(self, weights: np.ndarray) -> np.ndarray:
        """Each step's distribution of its outcomes, (steps, outcomes), from `weights` by edge.

        What was dropped in a step counts for that step's outcome, so that no LLR is infinite.
        """
        dropped, stands_for = self.steps.dropped, self.steps.stands_for
        places = self.time * dropped.shape[1] + self.edges.choice
        pmf = np.bincount(places, weights, dropped.size).reshape(dropped.shape)
        pmf = (pmf * (1 - dropped.sum(axis=1, keepdims=True)) + dropped).ravel()
        tried = stands_for + np.arange(self.length)[:, None] * dropped.shape[1]
        return pmf[tried] / np.bincount(tried.ravel(), minlength=pmf.size)[tried]

    def edge_weights(self) -> np.ndarray:
        """The probability of every edge, given all the data."""
        return self.weights[self.edges.node] * self.share

    def misfit(self, weights: np.ndarray) -> np.ndarray:
        """Each step's mean of the edges' `misfit`, (steps, 2)."""
        return np.transpose([np.bincount(self.time, weights * x) for x in self.edges.misfit.T])

    def trace_back(self, places: np.ndarray, levels: np.ndarray) -> tuple[Histories, np.ndarray]:
        """The histories that end at these `places` among the last survivors, and their starts.

        `levels`, (steps, histories), from 0 to 1, choose among merged edges; 1 is the heaviest.
        """
        bounds, padded = _padded(self.edge_bounds, 5), _padded(levels, 5)
        links = *self._links, _padded(self.share)
        chosen = _trace(places + self.node_bounds[-2], links, bounds, padded, self.length)
        found = take(self.edges, np.asarray(chosen)[: self.length].T)
        choice = _any_alike(found.choice, self.steps.stands_for, levels)
        return Histories(choice, found.point.astype(float)), found.parent[:, 0]


def _any_alike(choice: np.ndarray, stands_for: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Replaces each choice by one of the outcomes that it stands for, which are equally likely.

    The later digits of a level serve as a second uniform number.
    """
    steps = np.flatnonzero(np.any(stands_for != np.arange(stands_for.shape[1]), axis=1))
    totals = np.cumsum(stands_for[steps] == choice[:, steps, None], axis=-1)
    choice, uniform = choice.astype(int), levels[steps].T[..., None] * 1009 % 1
    choice[:, steps] = np.sum(totals <= uniform * totals[..., -1:], axis=-1)
    return choice
