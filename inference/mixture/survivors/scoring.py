"""The first half of a step: split the survivors, score every extension, and rank those that count.

Survivor i with the outcome s scores wⁱ p(s) N(yₜ; ŷⁱˢ, Sⁱˢ), from its Kalman prediction.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...backend import at, batched, lanes_at, once, put_lanes, read_now
from ...numerics import Belief, put, take
from ..lattice import Survivors
from ..space import Linearised, Memory, Prepared, Space
from ..updating import conditioned
from .merging import coarseness, hashed
from .splitting import PIECES, WIDEST, bend_of, pieces

LANES = 8  # hypotheses that are worked on side by side
OFFSETS = np.arange(LANES, dtype=np.int32)

_BINS = 64  # of the sort
# Other noise bends its own residuals, yet makes no second mode: with a Gaussian's tolerance, the
# six unknowns of a one-bit receiver took 8,000 survivors, and with this one 100.
_OTHER_NOISE = 3.0


class Parents(NamedTuple):
    """The first `count` are the survivors and their pieces, as Gaussians over the step's point.

    Attributes:
        origin: The survivor that each comes from.
        scores: Of each one's extensions, (parents, outcomes); −inf if it was split.
    """

    count: Any
    log_weight: jax.Array
    prior: Belief
    origin: jax.Array
    scores: jax.Array

    @classmethod
    def with_room(cls, room: int, space: Space) -> "Parents":
        count, size = room + PIECES + LANES, space.point_size
        prior = Belief(jnp.zeros((count, size)), jnp.zeros((count, size, size)))
        scores = jnp.zeros((count, space.num_choices), np.float32)
        return cls(np.int32(0), jnp.zeros(count), prior, jnp.zeros(count, np.int32), scores)


def totals_by(index: jax.Array, values: Any, count: int) -> jax.Array:
    """The sum of the `values` at each `index` below `count`. A scatter would be a kernel apart."""
    return jnp.sum((index[:, None] == np.arange(count)) * values[:, None], axis=0)


def in_lanes(count: Any, visit: Callable[[Any, Any], Any], state: Any) -> Any:
    """`visit(first, state)` for each group of `LANES` among `count` hypotheses."""
    groups = (count + LANES - 1) // LANES
    return jax.lax.fori_loop(np.int32(0), groups, lambda i, state: visit(i * LANES, state), state)


def loaded(parents: Parents, old: Survivors, count: Any, total: Any) -> Parents:
    """The first `count` of `old`, whose plain weights sum to `total`, with the step's noise."""
    size = old.state.mean.shape[1]
    more = (0, parents.prior.mean.shape[1] - size)
    noise = np.diag(np.pad(np.zeros(size), more, constant_values=1))

    def visit(first: Any, arrays: Any) -> Any:
        weight, (mean, covariance) = lanes_at(old[:2], first, LANES)
        covariance = jnp.pad(covariance, ((0, 0), more, more)) + noise
        prior = Belief(jnp.pad(mean, ((0, 0), more)), covariance)
        return put_lanes(arrays, first, (jnp.log(weight / total), prior, first + OFFSETS))

    log_weight, prior, origin = in_lanes(count, visit, parents[1:4])
    return Parents(count, log_weight, prior, origin, parents.scores)


class Scorer:
    """For step `time`. `memory` is that of the survivors before it, and `sustained` is the limit."""

    def __init__(
        self, space: Space, prepared: Prepared, time: Any, memory: Memory, sustained: Any
    ) -> None:
        self.space, self.prepared, self.time, self.memory = space, prepared, time, memory
        self._choices, self._sustained = jnp.arange(space.num_choices), sustained

    def linearised(self, given: tuple[Memory, jax.Array], point: jax.Array) -> Linearised:
        return self.space.linearised(self.prepared, *given, self.time, point)

    def _score(self, prior: Belief, memory: Memory, choice: jax.Array) -> Any:
        """With a second one, which is high for an outcome that is likely and would tell much."""
        found = self.linearised((memory, choice), prior.mean)
        _, log_weight, _, learned = conditioned(prior, found, prior.mean, roughly=True)
        return log_weight, learned + found.stage.rows.offset

    def _bend(self, prior: Belief, memory: Memory, choice: jax.Array) -> Any:
        return bend_of(partial(self.linearised, (memory, choice)), prior, self.space.bending)

    def _split(self, parents: Parents, some: Any, bends: Any, is_used: Any, room: Any) -> Any:
        """Appends the pieces of those among `some` that are too wide, and says which are still in use."""
        log_weight, prior, origin = some
        observed = [v for v in self.space.roles.variables.values() if v.kind == "observed"]
        widest = WIDEST * (1 if all(v.gaussian for v in observed) else _OTHER_NOISE)
        widest *= coarseness(parents.count, self._sustained)

        def split(loop: Any) -> Any:
            is_wide, is_used, parents = loop
            lane = jnp.argmax(is_wide)
            count, log_parts, (means, covariance) = pieces(
                at(prior, lane), at(bends, lane), widest, room / 4
            )
            parts = Belief(means, jnp.stack([covariance] * PIECES))
            new = log_weight[lane] + log_parts, parts, jnp.full(PIECES, origin[lane])
            new = put_lanes(parents[1:4], parents.count, new)
            parents = Parents(parents.count + count, new[0], new[1], new[2], parents.scores)
            return is_wide & (lane != OFFSETS), is_used & (lane != OFFSETS), parents

        return jax.lax.while_loop(
            lambda loop: loop[0].any() & (loop[2].count < room),
            split,
            (is_used & (bends.size > widest), is_used, parents),
        )[1:]

    def scored(self, parents: Parents, room: Any) -> tuple[Parents, Any]:
        """Scores every extension. A Gaussian that is too wide gives way to its pieces, while there is room.

        It also gives the mean of the `Bend.error`; and by outcome, the best score and a hash of all.
        """

        def visit(loop: Any) -> Any:
            first, parents, (error, best, marks) = loop
            is_used, last = (
                first + OFFSETS < parents.count,
                jnp.minimum(first + LANES, parents.count),
            )
            log_weight, prior, origin = some = read_now(lanes_at(parents[1:4], first, LANES), first)
            memory = take(self.memory, origin)
            scores, telling = batched(self._score, 0, 0, 1)(prior, memory, self._choices)
            if len(self.space.bending):
                # Not for just any outcome: a silence would show no bend.
                bends = batched(self._bend, 0, 0, 0)(prior, memory, jnp.argmax(telling, axis=1))
                is_used, parents = self._split(parents, some, bends, is_used, room)
                error += jnp.sum(jnp.where(is_used, jnp.exp(log_weight) * bends.error, 0))
            is_scored = is_used[:, None] & (scores > -np.inf)
            marks += jnp.sum(
                (np.cos(OFFSETS)[:, None] + 2) * jnp.where(is_scored, scores, -1e3), axis=0
            )
            scores = jnp.where(is_scored, log_weight[:, None] + scores, -np.inf).astype(np.float32)
            parents = parents._replace(scores=put_lanes(parents.scores, first, scores))
            return last, parents, (error, jnp.maximum(best, scores.max(axis=0)), marks)

        width = self.space.num_choices
        found = jnp.zeros(()), jnp.full(width, -np.inf, np.float32), jnp.zeros(width)
        begun = np.int32(0), parents, found
        return jax.lax.while_loop(lambda loop: loop[0] < loop[1].count, visit, begun)[1:]

    def representatives(self, parents: Parents, marks: jax.Array) -> jax.Array:
        """For each outcome, the first that does the same, as all do under a pilot or in a gap.

        Merging would find that too, but only after every one of them has been updated.
        """
        point = parents.prior.mean[0] + 1e-3 * np.cos(np.arange(self.space.point_size))

        def effect(choice: jax.Array) -> jax.Array:
            stage = self.space.step(self.prepared, take(self.memory, 0), choice, self.time, point)
            return hashed([stage.rows.residual, stage.rows.offset, stage.state, stage.memory])

        hashes = once(batched(effect, 0)(self._choices) + marks)
        is_same = jnp.abs(hashes[:, None] - hashes) < 1e-12 * (1 + jnp.abs(hashes))
        return jnp.min(jnp.where(is_same, self._choices, self._choices[:, None]), axis=1)


def ranked(
    parents: Parents, bonus: jax.Array, depth: Any, lists: Any
) -> tuple[Any, Any, jax.Array]:
    """A counting sort of the extensions whose score with `bonus` is within `depth` of zero.

    The second of `lists` gets their places among the scores. Their number comes next, and then the
    weight of all extensions by outcome.
    """
    width, nought = len(bonus), np.int32(0)

    def gather(first: Any, state: Any) -> Any:
        behind = -bonus - lanes_at(parents.scores, first, LANES)
        behind = jnp.where((first + OFFSETS < parents.count)[:, None], behind, np.inf)
        # The bin is in the last bits of a key. The first are a fifth of a nat wide, whatever the depth.
        bins = 16 * jnp.log(1 + behind.astype(np.float32) / 3)
        bins = jnp.clip(bins, 0, _BINS - 1).astype(np.int32).ravel()
        keys = (first * width + np.arange(LANES * width, dtype=np.int32)) * _BINS + bins
        keys = jnp.where(behind.ravel() < depth, keys, -1)

        def keep(index: Any, state: Any) -> Any:
            return put(state[0], state[1], at(keys, index)), state[1] + (at(keys, index) >= 0)

        used = jnp.minimum(parents.count - first, LANES) * width
        totals = state[2] + jnp.exp(-behind).sum(axis=0)
        return *jax.lax.fori_loop(nought, used, keep, state[:2]), totals

    keys, count, totals = in_lanes(parents.count, gather, (lists[0], nought, jnp.zeros(width)))

    def tally(index: Any, counts: jax.Array) -> jax.Array:
        return put(counts, own := at(keys, index) & _BINS - 1, at(counts, own) + 1)

    def place(index: Any, state: Any) -> Any:
        (starts, places), key = state, at(keys, index)
        own = read_now(at(starts, key & _BINS - 1), key)
        places = put(places, own, jax.lax.div(key, np.int32(_BINS)))
        return put(starts, key & _BINS - 1, own + 1), places

    counts = jax.lax.fori_loop(nought, count, tally, jnp.zeros(_BINS, np.int32))
    starts = jax.lax.scan(lambda total, each: (total + each, total), nought, counts)[1]
    return (keys, jax.lax.fori_loop(nought, count, place, (starts, lists[1]))[1]), count, totals
