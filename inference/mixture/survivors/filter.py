"""One step of the Gaussian-sum filter: split, extend, prune, update and merge.

Survivor i with the outcome s gets the weight wⁱ p(s) N(yₜ; ŷⁱˢ, Sⁱˢ), from its Kalman prediction. This is
the mixture Kalman filter of Chen and Liu (2000), with nothing drawn. An extension is dropped only if its
weight is negligible, so the number of survivors follows the posterior. Under the model, the weight that
is dropped is the probability that the true history goes with it.

XLA wants fixed shapes. So the hypotheses lie at the start of arrays with room for the most that there
may be, and loops go over those that there are, a few at a time.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...backend import at, batched, blank, lanes_at, once, put_lanes, read_now
from ...numerics import Belief, is_complex, put, take
from ..lattice import Edges, StepRecords, Survivors
from ..reports import SiteMoments, step_reports
from ..space import Linearised, Memory, Prepared, Space
from ..updating import conditioned, iterated_update, zeros
from .merging import Metric, Nodes, cell_of, hashed, join
from .splitting import PIECES, bend_of, pieces
from .tuning import T

LANES = T.lanes
PARENTS, EDGES = 4, 8  # times the limit on a step's survivors

_BINS = 64
_int = np.int32


class Limits(NamedTuple):
    """A step keeps `reserve` / HORIZON survivors at most, but `sustained` in any case.

    The reserve pays for what a step keeps beyond that, and fills up again while it keeps fewer.

    Attributes:
        depth: The nats behind the best extension at which another is negligible.
    """

    sustained: Any
    reserve: Any
    depth: Any


class _Parents(NamedTuple):
    """The survivors and their pieces, as Gaussians over the step's point; and their extensions' scores."""

    count: Any
    log_weight: jax.Array
    prior: Belief
    origin: jax.Array
    scores: jax.Array


def _totals_by(index: jax.Array, values: Any, count: int) -> jax.Array:
    """The sum of the `values` at each `index` below `count`. A scatter would be a kernel apart."""
    return jnp.sum((index[:, None] == np.arange(count)) * values[:, None], axis=0)


def _in_lanes(count: Any, visit: Callable[[Any, jax.Array, Any], Any], state: Any) -> Any:
    """`visit(first, which lanes are in use, state)`, over `count` hypotheses."""

    def one(index: jax.Array, state: Any) -> Any:
        first = index * LANES
        return visit(first, first + np.arange(LANES, dtype=_int) < count, state)

    return jax.lax.fori_loop(_int(0), (count + LANES - 1) // LANES, one, state)


class _Step:
    """The parts of step `time`. `memory` is that of the survivors before it."""

    def __init__(self, space: Space, prepared: Prepared, time: Any, memory: Memory) -> None:
        self.space, self.prepared, self.time, self.memory = space, prepared, time, memory

    def linearised(self, given: tuple[Memory, jax.Array], point: jax.Array) -> Linearised:
        return self.space.linearised(self.prepared, *given, self.time, point)

    def loaded(self, parents: _Parents, old: Survivors, count: Any, total: Any) -> _Parents:
        """The survivors, with the step's noise."""
        more = (0, self.space.noise_size)
        noise = np.diag(np.pad(np.zeros(self.space.size), more, constant_values=1))

        def visit(first: Any, _: Any, parents: _Parents) -> _Parents:
            weight, (mean, covariance) = lanes_at(old[:2], first, LANES)
            prior = Belief(
                jnp.pad(mean, ((0, 0), more)), jnp.pad(covariance, ((0, 0), more, more)) + noise
            )
            new = jnp.log(weight / total), prior, first + np.arange(LANES, dtype=_int)
            return _Parents(count, *put_lanes(parents[1:4], first, new), parents.scores)

        return _in_lanes(count, visit, parents._replace(count=count))

    def _score(self, prior: Belief, memory: Memory, choice: jax.Array) -> Any:
        found = self.linearised((memory, choice), prior.mean)
        _, log_weight, _, learned = conditioned(prior, found, prior.mean, roughly=True)
        return log_weight, learned + found.stage.rows.offset

    def _bend(self, prior: Belief, memory: Memory, choice: jax.Array) -> Any:
        space, linearised = self.space, partial(self.linearised, (memory, choice))
        leaves = space.leaves if space.is_transition_bent else None
        return bend_of(linearised, prior, space.bending, leaves, T.state)

    def scored(self, parents: _Parents, room: Any, coarseness: Any) -> tuple[_Parents, Any]:
        """Scores every extension. A Gaussian that is too wide gives way to its pieces, while there is room.

        It also gives the best score, the linearisation's mean error, and a hash of each outcome's scores.
        """
        choices = jnp.arange(self.space.num_choices)
        observed = [v for v in self.space.roles.variables.values() if v.kind == "observed"]
        narrow = T.widest * (1 if all(v.gaussian for v in observed) else T.other)

        def visit(loop: Any) -> Any:
            first, parents, (best, error, marks) = loop
            is_used = first + np.arange(LANES, dtype=_int) < parents.count
            last = jnp.minimum(first + LANES, parents.count)
            log_weight, prior, origin = read_now(lanes_at(parents[1:4], first, LANES), first)
            memory = take(self.memory, origin)
            scores, telling = batched(self._score, 0, 0, 1)(prior, memory, choices)
            if len(self.space.bending):
                # Of the likely outcomes, that which tells most: a silence would show no bend.
                bends = batched(self._bend, 0, 0, 0)(prior, memory, jnp.argmax(telling, axis=1))
                widest = narrow * jnp.maximum(coarseness, (parents.count / 4 / T.soft) ** T.gamma)
                is_wide = is_used & (bends.size > widest) & (log_weight > -T.depth)

                def split(loop: Any) -> Any:
                    is_wide, is_used, parents = loop
                    lane = jnp.argmax(is_wide)
                    count, log_parts, parts = pieces(*at((prior, bends), lane), widest)
                    new = log_weight[lane] + log_parts, parts._replace(
                        covariance=jnp.stack([parts.covariance] * PIECES)
                    )
                    new = put_lanes(parents[1:4], parents.count, (*new, jnp.full(PIECES, origin[lane])))
                    is_other = np.arange(LANES) != lane
                    parents = _Parents(parents.count + count, *new, parents.scores)
                    return is_wide & is_other, is_used & is_other, parents

                _, is_used, parents = jax.lax.while_loop(
                    lambda loop: loop[0].any() & (loop[2].count < room),
                    split,
                    (is_wide, is_used, parents),
                )
                error += jnp.sum(jnp.where(is_used, jnp.exp(log_weight) * bends.error, 0))
            is_scored = is_used[:, None] & (scores > -np.inf)
            weights = jnp.where(is_used, np.cos(np.arange(LANES)) + 2, 0)
            marks += jnp.sum(weights[:, None] * jnp.where(is_scored, scores, -1e3), axis=0)
            scores = jnp.where(is_scored, log_weight[:, None] + scores, -np.inf).astype(np.float32)
            parents = parents._replace(scores=put_lanes(parents.scores, first, scores))
            return last, parents, (jnp.maximum(best, scores.max(axis=0)), error, marks)

        found = jnp.full(len(choices), -np.inf, np.float32), jnp.zeros(()), jnp.zeros(len(choices))
        return jax.lax.while_loop(
            lambda loop: loop[0] < loop[1].count, visit, (_int(0), parents, found)
        )[1:]

    def representatives(self, parents: _Parents, marks: jax.Array) -> jax.Array:
        """For each outcome, the first that does the same, as all do under a pilot or in a gap.

        Merging would find that too, but only after every one of them has been updated.
        """
        space, choices = self.space, jnp.arange(self.space.num_choices)
        point = parents.prior.mean[0] + 1e-3 * np.cos(np.arange(space.point_size))

        def effect(choice: jax.Array) -> jax.Array:
            stage = space.step(self.prepared, take(self.memory, 0), choice, self.time, point)
            return hashed([stage.rows.residual, stage.rows.offset, stage.state, stage.memory])

        hashes = once(batched(effect, 0)(choices) + marks)
        is_same = jnp.abs(hashes[:, None] - hashes) < 1e-12 * (1 + jnp.abs(hashes))
        return jnp.min(jnp.where(is_same, choices, choices[:, None]), axis=1)


def _ranked(
    parents: _Parents, bonus: jax.Array, depth: Any, lists: Any
) -> tuple[Any, Any, jax.Array]:
    """A counting sort of the extensions whose score with `bonus` is within `depth` of zero.

    The second of `lists` gets their places among the scores. Their number comes next, and then the
    weight of all extensions by outcome.
    """
    width = len(bonus)

    def gather(first: Any, _: Any, state: Any) -> Any:
        found, count, totals = state
        behind = -bonus - lanes_at(parents.scores, first, LANES)
        # The bin is in the last bits.
        bins = jnp.clip(behind * (_BINS / depth), 0, _BINS - 1).astype(_int).ravel()
        keys = (first * width + np.arange(LANES * width, dtype=_int)) * _BINS + bins
        keys = jnp.where(behind.ravel() < depth, keys, -1)

        def keep(index: Any, state: Any) -> Any:
            return put(state[0], state[1], at(keys, index)), state[1] + (at(keys, index) >= 0)

        used = jnp.minimum(parents.count - first, LANES) * width
        is_used = first + np.arange(LANES) < parents.count
        totals += jnp.sum(jnp.where(is_used[:, None], jnp.exp(-behind), 0), axis=0)
        return *jax.lax.fori_loop(_int(0), used, keep, (found, count)), totals

    found, count, totals = _in_lanes(parents.count, gather, (lists[0], _int(0), jnp.zeros(width)))

    def tally(index: Any, counts: jax.Array) -> jax.Array:
        return put(counts, own := at(found, index) & _BINS - 1, at(counts, own) + 1)

    counts = jax.lax.fori_loop(_int(0), count, tally, jnp.zeros(_BINS, _int))
    starts = jax.lax.scan(lambda total, each: (total + each, total), _int(0), counts)[1]

    def place(index: Any, state: Any) -> Any:
        starts, ranked = state
        key = at(found, index)
        own = read_now(at(starts, key & _BINS - 1), key)
        return put(starts, key & _BINS - 1, own + 1), put(ranked, own, jax.lax.div(key, _int(_BINS)))

    return (found, jax.lax.fori_loop(_int(0), count, place, (starts, lists[1]))[1]), count, totals


class _Work(NamedTuple):
    """All that one step leaves to the next. `total` is the weight of the nodes."""

    nodes: Nodes
    total: Any
    memory: Memory
    parents: _Parents
    lists: Any
    edges: Edges
    num_edges: Any
    limits: Limits

    @property
    def limit(self) -> jax.Array:
        room, (sustained, reserve, _) = len(self.nodes.founders) - LANES, self.limits
        return jnp.clip(reserve // T.horizon, sustained, room).astype(_int)


class _Extended(NamedTuple):
    """The extensions so far. Their weights are relative to `top`, that of the first one."""

    count: Any
    nodes: Nodes
    edges: Edges
    num_edges: Any
    metric: Metric
    top: Any
    sensitivity: Any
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


def _advance(
    space: Space, prepared: Prepared, periods: jax.Array, summarise: Any, work: _Work, time: Any
) -> tuple[_Work, StepRecords]:
    nodes, limit, width = work.nodes, work.limit, space.num_choices
    # The new nodes take the place of the old, whose memories are needed until the end.
    memory = _in_lanes(
        nodes.count,
        lambda first, _, own: put_lanes(own, first, lanes_at(nodes.survivors.memory, first, LANES)),
        work.memory,
    )
    step, coarseness = _Step(space, prepared, time, memory), (1 + T.coarse * (nodes.count / limit) ** 2) * jnp.maximum(nodes.count / T.soft, 1) ** T.gamma
    parents = step.loaded(work.parents, nodes.survivors, nodes.count, work.total)
    parents, (best, error, marks) = step.scored(parents, PARENTS * limit, coarseness)
    stands_for = step.representatives(parents, marks)
    bonus = jnp.log(_totals_by(stands_for, np.ones(width), width))
    best = jnp.max(best + bonus)
    # A score is off by the linearisation's error, which the update's second round takes out.
    depth = work.limits.depth + 8 * error
    rounds = 1 + (error > T.iterate) + (error > 100 * T.iterate) + bool(space.roles.scaled) * (time < 32)
    lists, count, scored = _ranked(parents, bonus - best, depth, work.lists)

    def update(first: Any) -> Any:
        is_used = first + np.arange(LANES, dtype=_int) < count
        places = jnp.where(is_used, lanes_at(lists[1], first, LANES), lists[1][0])
        parent, choice = jax.lax.div(places, _int(width)), jax.lax.rem(places, _int(width))
        log_weight, prior, origin = take(parents[1:4], parent)
        given = take(memory, origin), choice.astype(int)
        new, beliefs = iterated_update(step.linearised, given, prior, rounds)
        log_weight += new.log_weight + bonus[choice]
        is_finite = jnp.isfinite(log_weight + new.point.sum(axis=1))
        new = new._replace(log_weight=jnp.where(is_used & is_finite, log_weight, -np.inf))
        sites = batched(
            lambda own, taken, belief: step_reports(space, prepared, own, taken, time, belief), 0, 0, 0
        )
        scored = jnp.where(is_used, jnp.exp(parents.scores[parent, choice] + (bonus - best)[choice]), 0)
        return new, origin, choice, scored, sites(*given, beliefs) if summarise else {}

    def extend(so_far: _Extended) -> _Extended:
        new, origin, choice, scored, reports = update(so_far.count)
        metric, top, sensitivity = jax.lax.cond(
            so_far.count == 0,
            lambda: (
                Metric.of(*at((new.state, new.memory), jnp.argmax(new.log_weight))),
                new.log_weight.max(),
                at(new.sensitivity, jnp.argmax(new.log_weight))[:, : space.size],
            ),
            lambda: (so_far.metric, so_far.top, so_far.sensitivity),
        )
        log_weight = jnp.minimum(new.log_weight - top, 600)
        weight = jnp.where(log_weight > -600, jnp.exp(log_weight), 0)

        def located(state: Belief, memory: Memory, log_weight: jax.Array) -> Any:
            mean, place = metric.place(state, memory, periods)
            return mean, jnp.append(place, log_weight), cell_of(place, len(nodes.founders))

        mean, founders, cells = batched(located, 0, 0, 0)(new.state, new.memory, log_weight)
        children = Survivors(weight, new.state._replace(mean=mean), new.memory), founders, cells
        # Those that have failed come last, and the next lanes' edges take their place.
        ranks = jnp.sum(np.tri(LANES, k=-1, dtype=bool) & (weight > 0), axis=1)
        order = jnp.sum(((ranks[:, None] == np.arange(LANES)) & (weight > 0)[:, None]) * np.arange(LANES)[:, None], axis=0)

        def merge(index: Any, state: Any) -> Any:
            nodes, node = join(state[0], *at(children, at(order, index)), T.radius * coarseness)
            return nodes, put(state[1], index, node)

        kept = jnp.sum(weight > 0, dtype=_int)
        joined, node = jax.lax.fori_loop(_int(0), kept, merge, (so_far.nodes, jnp.zeros_like(origin)))
        edges = Edges(origin, None, choice, weight, new.point, new.misfit, None, (mean - metric.mean, new.gradient[:, : space.size]))
        edges = take(edges, order)._replace(node=node)
        total = so_far.total + weight.sum()
        if summarise:
            both = so_far.reports, summarise(weight / (weight.sum() + 1e-300), reports)
            reports = summarise(jnp.stack([so_far.total, weight.sum()]) / total, _as_reports(*both))
        return _Extended(
            so_far.count + LANES,
            joined,
            put_lanes(so_far.edges, so_far.num_edges, edges),
            so_far.num_edges + kept,
            metric,
            top,
            sensitivity,
            total,
            so_far.scored + _totals_by(choice, scored, width),
            reports,
        )

    def goes_on(so_far: _Extended) -> jax.Array:
        return (so_far.count < jnp.minimum(count, EDGES * limit)) & (so_far.nodes.count < limit)

    some = take((nodes.survivors.state, memory), 0)
    reports = {}
    if summarise:
        reports = zeros(jax.eval_shape(lambda: summarise(jnp.ones(LANES), update(_int(0))[-1])))
    nodes = nodes._replace(count=_int(0), base=nodes.base + nodes.count)
    nothing = zeros(jax.eval_shape(Metric.of, *some)), jnp.zeros(()), jnp.zeros((space.size,) * 2), jnp.zeros(()), jnp.zeros(width), reports
    done = jax.lax.while_loop(
        goes_on, extend, _Extended(_int(0), nodes, work.edges, work.num_edges, *nothing)
    )
    # What was dropped has only its score, in the scale of the scores of what was kept.
    dropped = jnp.maximum(scored - done.scored, 0) / scored.sum()
    log_predictive = done.top + jnp.log(done.total * scored.sum() / done.scored.sum())
    record = StepRecords(
        done.num_edges - work.num_edges,
        done.nodes.count,
        jnp.where(done.nodes.count > 0, log_predictive, -np.inf),
        dropped,
        stands_for.astype(np.int16),
        done.reports,
        done.sensitivity,
    )
    sustained, reserve, _ = work.limits
    reserve = jnp.minimum(reserve + sustained - done.nodes.count, 2 * T.horizon * len(nodes.founders))
    limits = work.limits._replace(reserve=reserve)
    return _Work(done.nodes, done.total, memory, parents, lists, done.edges, done.num_edges, limits), record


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
    """
    room, size, real = len(start.log_weight), space.point_size, np.float32
    most, length = PARENTS * room + PIECES + LANES, min(space.capacity, 2048)
    prior = Belief(blank((most, size)), blank((most, size, size)))
    scores = blank((most, space.num_choices), real)
    parents = _Parents(_int(0), blank((most,)), prior, blank((most,), _int), scores)
    page = 2 * EDGES * room
    edges = Edges(*(blank((page,), kind) for kind in (_int, _int, _int, float)), blank((page, size), real), blank((page, 2), real), None, (blank((page, space.size), real), blank((page, space.size), real)))
    lists = blank((scores.size + LANES,), _int), blank((scores.size + LANES,), _int)
    nodes = Nodes.within(start)._replace(count=count)
    work = _Work(nodes, jnp.ones(()), start.memory, parents, lists, edges, _int(0), limits)
    advance = jax.jit(partial(_advance, space, prepared, periods, summarise))

    def one(loop: Any) -> Any:
        index, work, records = loop
        work, record = advance(work, first + index)
        return index + 1, work, put(records, index, record)

    def goes_on(loop: Any) -> jax.Array:
        index, work, _ = loop
        has_room = work.num_edges + EDGES * work.limit + LANES <= page
        return (index < jnp.minimum(stop - first, length)) & has_room & (work.nodes.count > 0)

    records = zeros(advance.eval_shape(work, first)[1], length)
    taken, work, records = jax.lax.while_loop(goes_on, one, (0 * first, work, records))
    return taken, records, work.edges, work.nodes.survivors, work.limits
