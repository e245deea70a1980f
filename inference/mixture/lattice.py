"""The forward pass over a burst, and the two ways back through what it recorded.

The pass goes in segments, so that one compiled length serves all. Acquisition needs more survivors
than tracking does, so the opening steps run in several lanes side by side, and the survivors are
dealt out again every few steps.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..backend import Compiled, Effort
from ..numerics import on_host, put, take
from .propagation import Factors
from .survivors import LatticeStep, Survivors, shared_out, totals_by

_OPENING, _BLOCK_OPENING = (4, 4, 8, 8, 8, 16, 16), (1, 1, 1)  # the steps between two deals
_SHORTEST_OPENING = 16  # steps, after which it ends as soon as one lane will do
_LANES = 8  # as many may be in use throughout the opening; a greater number is halved at each deal
_NEGLIGIBLE = 1e-4  # the weight that is not worth another lane
# What was pruned has no future to be judged by, so its weight counts for recent symbols only.
_ORPHAN_DECAY = 0.9
_USUAL_RATE = 0.03


# SciPy's takes as long as a few steps of the filter.
logsumexp = np.logaddexp.reduce


class Lane(NamedTuple):
    """Where its survivors came from among those of all earlier lanes, its log-weight, and its records."""

    sources: np.ndarray
    log_weight: float
    links: LatticeStep
    reports: Any


class Segment(NamedTuple):
    first: int
    length: int
    lanes: list[Lane]

    def log_weights(self) -> np.ndarray:
        """Of each lane after each step, (lanes, steps); those before the segment sum to one."""
        return np.array(
            [
                lane.log_weight + np.cumsum(np.asarray(lane.links.log_predictive)[: self.length])
                for lane in self.lanes
            ]
        )


class Lattice(NamedTuple):
    """A forward pass. `log_start` is the log-density of what is observed before the scan.

    `last` are the survivors at its end, and `paused` those at which a stream's next chunk begins.
    """

    segments: list[Segment]
    last: Survivors
    num_starts: int
    log_start: float
    log_predictive: np.ndarray
    paused: Survivors

    @property
    def log_evidence(self) -> float:
        return self.log_start + float(self.log_predictive.sum())

    def entering(self, index: int) -> int:
        """The number of places from which segment `index` took its survivors."""
        earlier = self.segments[index - 1].lanes
        return sum(len(lane.sources) for lane in earlier) if index else self.num_starts


def _deal(
    log_weight: np.ndarray, lanes: int, each: int, width: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The best `each` survivors for every lane, as their places and log-weights, padded to `width`."""
    order = np.argsort(-log_weight, kind="stable")[: lanes * each]
    weights = np.exp(log_weight[order] - logsumexp(log_weight))
    lanes = math.ceil(np.sum(np.cumsum(weights) - weights < 1 - _NEGLIGIBLE) / each)
    # A lone lane has no other to lose its weaker survivors to.
    order, each = (
        (order[: lanes * each], each) if lanes > 1 else (np.argsort(-log_weight)[:width], width)
    )
    weights = log_weight[order] - logsumexp(log_weight[order])
    dealt = []
    for start in range(0, len(order), each):
        wanted, last = start + np.arange(width), min(start + each, len(order)) - 1
        own = np.minimum(wanted, last)
        dealt.append((order[own], np.where(wanted > last, -np.inf, weights[own])))
    return dealt


def forward(
    run: Callable[[Survivors, int, int], tuple[Survivors, LatticeStep, Any]],
    starts: Survivors,
    width: int,
    capacity: int,
    length: int,
    is_block: bool,
    pause: int = 0,
    resumes: bool = False,
) -> Lattice:
    """Filters `length` steps from `starts`, in lanes of `width` and segments of at most `capacity` steps.

    Args:
        pause: The number of steps after which the survivors are noted.
        resumes: Whether the starts are the survivors of an earlier pass.
    """
    survivors, segments, increments, paused = starts, [], np.full(length, -np.inf), starts
    first, counts = 0, iter(() if resumes else _BLOCK_OPENING if is_block else _OPENING)
    lanes = len(starts.log_weight)
    while first < length and np.isfinite(survivors.log_weight.max()):
        count = next(counts, None)
        # A survivor needs room for rival symbols beside it, but in a block it has no such rivals.
        each = width if is_block else max(width // (4 if first else 2), 1)
        dealt = _deal(survivors.log_weight, *((lanes, each) if count else (1, width)), width)
        if len(dealt) == 1 and first >= _SHORTEST_OPENING:
            count, counts = None, iter(())
        count = min(count or capacity, capacity, length - first)
        count = min(count, pause - first) if first < pause else count
        ends, recorded = [], []
        for sources, log_weight in dealt:
            total = float(logsumexp(log_weight))
            entering = take(survivors, sources)._replace(log_weight=log_weight - total)
            end, *records = run(entering, first, count)
            ends.append(end)
            recorded.append(Lane(sources, total, *records))
        segments.append(Segment(first, count, recorded))
        by_lane = segments[-1].log_weights()
        with np.errstate(invalid="ignore"):
            steps = np.diff(logsumexp(by_lane, axis=0), prepend=0)
        increments[first : first + count] = np.nan_to_num(steps, nan=-np.inf, neginf=-np.inf)
        survivors = jax.tree.map(lambda *parts: np.concatenate(parts), *on_host(ends))
        survivors = survivors._replace(
            log_weight=survivors.log_weight + np.repeat(by_lane[:, -1], width)
        )
        first, lanes = first + count, max(len(dealt) // 2, 1 if is_block else _LANES)
        paused = survivors if first == pause else paused
    log_start = float(logsumexp(starts.log_weight))
    return Lattice(segments, survivors, len(starts.log_weight), log_start, increments, paused)


def _compiled(function: Callable[..., Any]) -> Compiled:
    return Compiled(function, Effort.KERNEL, function.__name__)


class SmoothedSteps(NamedTuple):
    """By step, given all the data: the outcomes' probabilities, the misfit, and the weight pruned."""

    pmf: Any
    misfit: Any
    pruned: Any


@_compiled
def _weigh_back(
    links: LatticeStep, count: Any, weights: jax.Array, usual: Any
) -> tuple[jax.Array, Any, SmoothedSteps]:
    """`weights` are (2, survivors): the posterior, and that of the pruned which descend from them."""
    width, choices = links.weight.shape[1], links.pruned_by_choice.shape[1]

    def step(index: jax.Array, so_far: Any) -> Any:
        weights, usual, found = so_far
        time = count - 1 - index
        now = take(links, time)
        flow = weights[:, now.node] * now.share
        # Where the future overturns the filter's ranking more than usual, as in acquisition, it
        # would not have spared the pruned.
        total = weights[0].sum()
        pmf = weights[0] / jnp.maximum(total, 1e-300)
        surprise = jnp.sum(jnp.where(pmf > 0, pmf * jnp.log(pmf / now.weight), 0))
        trust = total * jnp.exp(jnp.minimum(usual + 1 - surprise, 0))
        usual += (surprise - usual) * _USUAL_RATE
        pmf = totals_by(now.choice, flow.sum(axis=0), choices) + trust * now.pruned_by_choice
        pmf = shared_out(pmf, now.stands_for)
        kept, orphans = totals_by(now.parent, flow, width)
        earlier = jnp.stack([kept, _ORPHAN_DECAY * orphans + trust * now.pruned_by_parent])
        misfit = jnp.sum(jnp.where(flow[0, :, None] > 0, flow[0, :, None] * now.misfit, 0), axis=0)
        return (
            earlier,
            usual,
            put(found, time, SmoothedSteps(pmf, misfit, trust * now.pruned_by_parent.sum())),
        )

    capacity = len(links.weight)
    blank = SmoothedSteps(
        jnp.zeros((capacity, choices)), jnp.zeros((capacity, 2)), jnp.zeros(capacity)
    )
    return jax.lax.fori_loop(0, count, step, (weights, usual, blank))


def weigh_back(lattice: Lattice, final: np.ndarray) -> tuple[SmoothedSteps, np.ndarray]:
    """From the weights of the last survivors, what holds of every step, and the starts' weights."""
    weights, parts = np.stack([final, np.zeros(len(final))]), []
    usual = np.zeros(())
    for index, (_, count, lanes) in reversed(list(enumerate(lattice.segments))):
        earlier, found = np.zeros((2, lattice.entering(index))), []
        for lane, own in zip(lanes, np.split(weights, len(lanes), axis=1), strict=True):
            if own.any():
                entering, latest, each = on_host(_weigh_back(lane.links, count, own, usual))
                usual = latest if len(lanes) == 1 else usual
                np.add.at(earlier.T, lane.sources, entering.T)
                found.append(each)
        parts.append(jax.tree.map(lambda *leaves: np.sum(leaves, axis=0)[:count], *found))  # noqa: B023
        weights = earlier
    whole = jax.tree.map(lambda *leaves: np.concatenate(leaves[::-1]), *parts)
    return whole._replace(pmf=whole.pmf / whole.pmf.sum(axis=1, keepdims=True)), weights[0]


class Histories(NamedTuple):
    """Histories along the first axis, and then steps: the enumerated outcomes, and the filter's fits."""

    choice: Any
    point: Any
    factors: Factors


@_compiled
def _trace_back(
    links: LatticeStep, count: Any, places: jax.Array, levels: jax.Array
) -> tuple[jax.Array, Histories]:
    def step(index: jax.Array, so_far: Any) -> Any:
        places, chosen = so_far
        time = count - 1 - index
        share = links.share[time] * links.joins[time]
        shares = (links.node[time, :, None] == places) * share[:, None]
        total, totals = jax.lax.scan(lambda sum_, row: (sum_ + row,) * 2, 0 * shares[0], shares)
        picked = jnp.sum(totals <= levels[time] * total, axis=0, dtype=places.dtype)
        picked = jnp.where(picked < len(shares), picked, places)
        return links.parent[time, picked], put(chosen, time, picked)

    places, chosen = jax.lax.fori_loop(
        0, count, step, (places, jnp.zeros(levels.shape, places.dtype))
    )
    records = Histories(links.choice, links.point, links.factors)
    return places, jax.tree.map(lambda leaf: leaf[jnp.arange(len(leaf)), chosen.T], records)


def _any_alike(choice: np.ndarray, stands_for: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Any of the outcomes that a choice stands for is as likely; a level's later digits pick one."""
    steps = np.flatnonzero(np.any(stands_for != np.arange(stands_for.shape[1]), axis=1))
    totals = np.cumsum(stands_for[steps] == choice[:, steps, None], axis=-1)
    choice = choice.astype(int)
    choice[:, steps] = np.sum(
        totals <= (levels[steps].T[..., None] * 1009 % 1) * totals[..., -1:], -1
    )
    return choice


def trace_back(
    lattice: Lattice, places: np.ndarray, levels: np.ndarray
) -> tuple[Histories, np.ndarray]:
    """The histories that end at `places`, and their starts.

    `levels`, (steps, histories), from 0 to 1, choose among merged extensions; 0 is the most probable.
    """
    parts = []
    for first, count, lanes in reversed(lattice.segments):
        capacity, width = lanes[0].links.weight.shape
        own = np.zeros((capacity, len(places)))
        own[:count] = levels[first : first + count]
        (which, within), found, places = np.divmod(places, width), None, places.copy()
        for index in set(which):
            lane, here = lanes[index], which == index
            entered, paths = on_host(_trace_back(lane.links, count, within.astype(np.int32), own))
            places[here] = lane.sources[entered[here]]
            paths, alike = take(paths, np.s_[:, :count]), np.asarray(lane.links.stands_for)[:count]
            paths = paths._replace(choice=_any_alike(paths.choice, alike, own))
            found = found or jax.tree.map(np.copy, paths)
            for whole, part in zip(jax.tree.leaves(found), jax.tree.leaves(paths), strict=True):
                whole[here] = part[here]
        parts.append(found)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves[::-1], axis=1), *parts), places
