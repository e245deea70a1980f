"""The Gaussian-sum filter: split, extend by every outcome, prune by weight, update and merge.

The posterior is Σ wⁱ N(mⁱ, Pⁱ), each term with the exact part of the carry as its memory. This is the
mixture Kalman filter of Chen and Liu (2000), with nothing drawn. An extension is dropped only if its
weight is negligible, so the number of survivors follows the posterior. Under the model, the weight that
is dropped is the probability that the true history goes with it.

XLA wants fixed shapes. So the hypotheses lie at the start of arrays with room for the most that there
may be, and loops go over those that there are, a few at a time.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...backend import at, batched, lanes_at, put_lanes
from ...numerics import is_complex, put, take
from ..lattice import Edges, StepRecords, Survivors
from ..reports import SiteMoments, step_reports
from ..space import Memory, Prepared, Space
from ..updating import iterated_update, zeros
from .merging import Metric, Nodes, cell_of, coarseness, join, radius_of
from .scoring import LANES, OFFSETS, Parents, Scorer, in_lanes, loaded, ranked, totals_by

HORIZON = 128  # steps

# Of a step, at most, for each survivor that it may keep. More pieces would be made only to be dropped.
_PARENTS, _EDGES = 2, 4
_LONGEST_RUN, _SHORTEST_PAGE = 2048, 2**15  # steps and edges of one call
# The `Bend.error`s beyond which an update is linearised again. At 50 dB that leaves 7 survivors for 48.
# With 0.02 for the first, a rare cycle slip of QPSK at 12 dB gets a quarter of its probability.
_ROUGH = np.array([0.004, 2.0])
# The nats by which such an error may mislead a score. Without them, 256-QAM at 70 dB loses half its bursts.
_MISLEADING = 8.0


class Limits(NamedTuple):
    """A step keeps `reserve` / HORIZON survivors at most, but may keep `sustained` in any case.

    The reserve pays for what a step keeps beyond that, and fills up again while it keeps fewer.

    Attributes:
        depth: The nats behind the best extension at which another is negligible.
    """

    sustained: Any
    reserve: Any
    depth: Any


class _Carried(NamedTuple):
    """All that one step leaves to the next. `total` is the weight of the nodes."""

    nodes: Nodes
    total: Any
    memory: Memory
    parents: Parents
    lists: Any
    edges: Edges
    num_edges: Any
    limits: Limits

    @property
    def limit(self) -> jax.Array:
        room, (sustained, reserve, _) = len(self.nodes.founders) - LANES, self.limits
        return jnp.clip(reserve // HORIZON, sustained, room).astype(np.int32)


class _BestExtension(NamedTuple):
    """What the best extension of a step sets for all: weights are relative to its `log_weight`."""

    metric: Metric
    log_weight: jax.Array
    sensitivity: jax.Array

    @classmethod
    def of(cls, updates: Any) -> "_BestExtension":
        best = at(updates, jnp.argmax(updates.log_weight))
        sensitivity = best.sensitivity[:, : len(best.state.mean)]
        return cls(Metric.of(best.state, best.memory), best.log_weight, sensitivity)


class _Extended(NamedTuple):
    """The first `count` extensions: their nodes and edges, their weight, and their scores' by outcome."""

    count: Any
    nodes: Nodes
    edges: Edges
    num_edges: Any
    leader: _BestExtension
    total: Any
    scored: jax.Array
    reports: Any


def _as_reports(*summaries: Any) -> dict[str, SiteMoments]:
    """The moments of groups of hypotheses, as if each group were one."""
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *summaries)
    return {
        name: SiteMoments(mean, sd[..., None] ** 2 if is_complex(mean) else sd**2, probabilities)
        for name, (mean, sd, probabilities) in stacked.items()
    }


def _merged(
    so_far: _Extended, periods: Any, coarse: Any, new: Any, origin: Any, choice: Any
) -> Any:
    """With the updated extensions `new` among the nodes and edges; and their weights."""
    metric, top, _ = leader = jax.lax.cond(
        so_far.count, lambda: so_far.leader, lambda: _BestExtension.of(new)
    )
    log_weight = jnp.minimum(new.log_weight - top, 600)
    weight = jnp.where(log_weight > -600, jnp.exp(log_weight), 0)

    def located(mean: jax.Array, memory: Memory, log_weight: jax.Array) -> Any:
        mean, place = metric.place(mean, memory, periods)
        return (
            mean,
            place,
            cell_of(place, len(so_far.nodes.founders)),
            radius_of(log_weight, coarse),
        )

    mean, *places = batched(located, 0, 0, 0)(new.state.mean, new.memory, log_weight)
    children = Survivors(weight, new.state._replace(mean=mean), new.memory), *places
    # Those without weight come last, and the next lanes' edges take their place.
    ranks = jnp.sum(np.tri(LANES, k=-1, dtype=bool) & (weight > 0), axis=1)
    order, kept = (
        totals_by(ranks, OFFSETS * (weight > 0), LANES),
        jnp.sum(weight > 0, dtype=np.int32),
    )

    def merge(index: Any, state: Any) -> Any:
        nodes, node = join(state[0], *at(children, at(order, index)))
        return nodes, put(state[1], index, node)

    nodes, node = jax.lax.fori_loop(
        np.int32(0), kept, merge, (so_far.nodes, jnp.zeros_like(origin))
    )
    slopes = mean - metric.mean, new.gradient[:, : len(periods)]
    edges = take(Edges(origin, None, choice, weight, new.point, new.misfit, slopes), order)
    edges = put_lanes(so_far.edges, so_far.num_edges, edges._replace(node=node))
    found = so_far.count + LANES, nodes, edges, so_far.num_edges + kept, leader
    return _Extended(*found, so_far.total + weight.sum(), *so_far[-2:]), weight


def _advance(
    space: Space, summarise: Any, prepared: Prepared, periods: jax.Array, work: _Carried, time: Any
) -> tuple[_Carried, StepRecords]:
    old, limit, width = work.nodes, work.limit, space.num_choices

    def remember(first: Any, memory: Memory) -> Memory:
        return put_lanes(memory, first, lanes_at(old.survivors.memory, first, LANES))

    # The new nodes take the place of the old, whose memories are needed until the end.
    memory, sustained = in_lanes(old.count, remember, work.memory), work.limits.sustained
    scorer = Scorer(space, prepared, time, memory, sustained)
    parents = loaded(work.parents, old.survivors, old.count, work.total)
    parents, (error, best, marks) = scorer.scored(parents, _PARENTS * limit)
    stands_for = scorer.representatives(parents, marks)
    bonus = jnp.log(totals_by(stands_for, np.ones(width), width))
    shift = bonus - jnp.max(best + bonus)
    lists, count, scored = ranked(
        parents, shift, work.limits.depth + _MISLEADING * error, work.lists
    )
    rounds = 1 + jnp.sum(error > _ROUGH)

    def update(first: Any) -> Any:
        is_used = first + OFFSETS < count
        places = jnp.where(is_used, lanes_at(lists[1], first, LANES), lists[1][0])
        parent, choice = jax.lax.div(places, np.int32(width)), jax.lax.rem(places, np.int32(width))
        log_weight, prior, origin = take(parents[1:4], parent)
        given = take(scorer.memory, origin), choice.astype(int)
        new, beliefs = iterated_update(scorer.linearised, given, prior, rounds)
        log_weight += new.log_weight + bonus[choice]
        is_finite = is_used & jnp.isfinite(log_weight + new.point.sum(axis=1))
        new = new._replace(log_weight=jnp.where(is_finite, log_weight, -np.inf))
        scores = jnp.where(is_used, jnp.exp(parents.scores[parent, choice] + shift[choice]), 0)
        sites = batched(
            lambda own, belief: step_reports(space, prepared, own[0], own[1], time, belief), 0, 0
        )
        reports = sites(given, beliefs) if summarise else {}
        return (new, origin, choice), totals_by(choice, scores, width), reports

    def extend(before: _Extended) -> _Extended:
        new, scores, reports = updated(before.count)
        now, weight = _merged(before, periods, coarseness(old.count, sustained), *new)
        if summarise:
            both = _as_reports(before.reports, summarise(weight / (weight.sum() + 1e-300), reports))
            reports = summarise(jnp.stack([before.total, weight.sum()]) / now.total, both)
        return now._replace(scored=before.scored + scores, reports=reports)

    def goes_on(so_far: _Extended) -> jax.Array:
        return (so_far.count < jnp.minimum(count, _EDGES * limit)) & (so_far.nodes.count < limit)

    def blanks() -> Any:
        new, scores, reports = updated(nought)
        reports = summarise(jnp.ones(LANES), reports) if summarise else {}
        return _BestExtension.of(new[0]), jnp.zeros(()), scores, reports

    updated, nought = jax.jit(update), jnp.zeros((), np.int32)
    begun = old._replace(count=nought, base=old.base + old.count), work.edges, work.num_edges
    done = jax.lax.while_loop(
        goes_on, extend, _Extended(nought, *begun, *zeros(jax.eval_shape(blanks)))
    )
    # What was dropped has only its score, and so is measured against the scores of what was kept.
    dropped = jnp.maximum(scored - done.scored, 0) / scored.sum()
    log_predictive = done.leader.log_weight + jnp.log(done.total * scored.sum() / done.scored.sum())
    counts = done.num_edges - work.num_edges, done.nodes.count
    rest = stands_for.astype(np.int16), done.reports, done.leader.sensitivity
    reserve = work.limits.reserve + sustained - done.nodes.count
    limits = work.limits._replace(reserve=jnp.minimum(reserve, HORIZON * len(old.founders)))
    work = _Carried(done.nodes, done.total, scorer.memory, parents, lists, *done[2:4], limits)
    return work, StepRecords(*counts, log_predictive, dropped, *rest)


def run_steps(
    space: Space,
    summarise: Any,
    prepared: Prepared,
    periods: jax.Array,
    start: Survivors,
    count: Any,
    limits: Limits,
    first: Any,
    stop: Any,
) -> tuple[Any, StepRecords, Edges, Survivors, Limits]:
    """From the first `count` of `start`, which have plain weights, and step `first` towards step `stop`.

    It returns early when its records are full, so it gives the number of steps that it took first.

    Args:
        summarise: From weights and the hypotheses' reports to moments, if those are wanted.
    """
    room, length = len(start.log_weight), min(space.capacity, _LONGEST_RUN)
    parents, page = (
        Parents.with_room(_PARENTS * room, space),
        max(2 * _EDGES * room, _SHORTEST_PAGE),
    )
    sizes = space.point_size, 2, space.size, space.size
    point, misfit, *slopes = (jnp.zeros((page, size), np.float32) for size in sizes)
    index = jnp.zeros(page, np.int32)
    edges = Edges(index, index, index, jnp.zeros(page), point, misfit, tuple(slopes))
    lists = tuple(jnp.zeros((2, parents.scores.size + LANES), np.int32))
    nodes = Nodes.within(start)._replace(count=count)
    work = _Carried(nodes, jnp.ones(()), start.memory, parents, lists, edges, np.int32(0), limits)
    advance = jax.jit(partial(_advance, space, summarise, prepared, periods))

    def one(loop: Any) -> Any:
        index, work, records = loop
        work, record = advance(work, first + index)
        return index + 1, work, put(records, index, record)

    def goes_on(loop: Any) -> jax.Array:
        index, work, _ = loop
        has_room = work.num_edges + _EDGES * work.limit + LANES <= page
        return (index < jnp.minimum(stop - first, length)) & has_room & (work.nodes.count > 0)

    records = zeros(advance.eval_shape(work, first)[1], length)
    taken, work, records = jax.lax.while_loop(goes_on, one, (0 * first, work, records))
    return taken, records, work.edges, work.nodes.survivors, work.limits
