"""One step of the mixture: extend every survivor, keep the most probable, and merge those alike.

Survivor i with the outcome s gets the weight wⁱ p(s) N(yₜ; ŷⁱˢ, Sⁱˢ), from its Kalman prediction. This is the
mixture Kalman filter of Chen and Liu (2000), with the selection of per-survivor processing (Raheli,
Polydoros and Tzou, 1995).

Without merging, the survivors would fill up with histories that differ only in old symbols, and
leave no room for a rival lock. What was merged into what is recorded, as a lattice.
"""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..backend import batched, once, times
from ..numerics import Belief, pack, put, take, whitener
from .propagation import Factors
from .reports import step_reports
from .screening import propagated_updates
from .space import Linearised, Memory, Prepared, Space
from .updating import conditioned, iterated_update, zeros

SIGNATURE_SIZE = 8

_SETTLED = np.log(2) / 2  # nats; a prediction that is surer than the noise needs one round only
_NEAR = 0.25  # squared standard deviations between two means
_TWIN = 0.1  # squared standard deviations of the noise between two recent predictions
_OPENING = 32  # steps
_FORGETTING = 0.9
_HOPELESS = 25.0  # nats behind the best, beyond which a block is not worth its rounds
_PROJECTIONS = 61
_LANES = 8  # of a vector unit


class Survivors(NamedTuple):
    """Hypotheses along the first axis. An empty place has a log-weight of −inf.

    Attributes:
        signature: Random projections of the recent innovations. Two survivors that share it predict
            alike, although their states may differ by whole turns, or by a gain traded for a phase.
        recent: A hash of the last 16 choices.
        noise: The means and the sds of the next step's noise, (2, size); only a start's are not 0 and 1.
    """

    log_weight: Any
    state: Belief
    memory: Memory
    signature: Any
    recent: Any
    noise: Any


class LatticeStep(NamedTuple):
    """One step of the lattice. The extensions that were kept lie along the first axis.

    Attributes:
        parent: The survivor that each extends, by the enumerated outcome `choice`.
        node: The new survivor that it became, or became part of.
        share: Its part of that survivor's weight.
        joins: Whether its state continues in that survivor, which a twin's does not.
        weight: Of each new survivor; they sum to one.
        pruned_by_parent, pruned_by_choice: The weight of the extensions that were not kept.
        stands_for: For each outcome, the one that was tried in its place.
        point, factors, misfit: As in `Update`.
    """

    parent: Any
    choice: Any
    node: Any
    share: Any
    joins: Any
    weight: Any
    pruned_by_parent: Any
    pruned_by_choice: Any
    stands_for: Any
    log_predictive: Any
    point: Any
    factors: Factors
    misfit: Any


def _with_noise(space: Space, old: Survivors) -> Belief:
    """The survivors' beliefs about a step's point."""
    more, variances = (
        (0, space.noise_size),
        jnp.pad(old.noise[:, 1:] ** 2, ((0, 0), (0, 0), (space.size, 0))),
    )
    covariance = jnp.pad(old.state.covariance, ((0, 0), more, more))
    return Belief(
        jnp.hstack([old.state.mean, old.noise[:, 0]]),
        covariance + variances * np.eye(space.point_size),
    )


def _least(vector: jax.Array) -> jax.Array:
    """Elementwise minima run on the vector units, and XLA's `min` over a long axis does not."""
    while len(vector) > _LANES and len(vector) % 2 == 0:
        vector = jnp.minimum(*jnp.split(vector, 2))
    return vector.min()


def _best(scores: jax.Array, count: int) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The parents and choices of the `count` highest scores, and the others with those at −inf."""
    scores = jnp.where(jnp.isnan(scores), -jnp.inf, scores)
    # XLA's own top-k is a kernel apart. Positive floats are in the order of their bits, and a
    # score's place in the last of those makes all differ, so each next one is a plain minimum.
    real, whole = (np.float32, np.int32) if scores.size <= 4096 else (np.float64, np.int64)
    behind = jnp.abs(jnp.nan_to_num(scores.max() - scores, nan=np.inf).astype(real)).ravel()
    last_bits, highest = whole(2 ** (scores.size - 1).bit_length() - 1), np.iinfo(whole).max
    keys = behind.view(whole) & ~last_bits | np.arange(scores.size, dtype=whole)

    def next_key(last: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        key = _least(jnp.where(keys > last, keys, highest))
        return key, key

    worst, chosen = jax.lax.scan(next_key, jnp.array(-1, whole), length=count)
    rest = jnp.where(keys.reshape(scores.shape) > worst, scores, -jnp.inf)
    chosen, width = (chosen & last_bits).astype(np.int32), np.int32(scores.shape[1])
    return jax.lax.div(chosen, width), jax.lax.rem(chosen, width), rest


def totals_by(index: jax.Array, values: Any, count: int) -> jax.Array:
    """The sum of the `values` at each `index` below `count`. A scatter would be a kernel apart."""
    return jnp.sum((index[:, None] == np.arange(count)) * jnp.asarray(values)[..., None], -2)


def _hashed(arrays: Any) -> jax.Array:
    vector = pack(leaf * 1.0 for leaf in jax.tree.leaves(arrays))
    return times(vector, jnp.asarray(np.sqrt(np.arange(2, 2 + len(vector)) + np.pi)))


def _representatives(
    space: Space, prepared: Prepared, old: Survivors, time: Any, scores: jax.Array
) -> jax.Array:
    """For each outcome, the first that does the same, as all do under a pilot.

    Tried one by one, they would fill every place with copies of one survivor.
    """
    choices, best = jnp.arange(space.num_choices), jnp.argmax(old.log_weight)
    point = jnp.append(old.state.mean[best], jnp.zeros(space.noise_size))
    point += 1e-3 * np.cos(np.arange(space.point_size))

    def effect(choice: jax.Array) -> jax.Array:
        rows, state, memory = space.step(prepared, take(old.memory, best), choice, time, point)
        return _hashed([rows.residual, rows.offset, state, memory])

    weights = jnp.where(jnp.isfinite(old.log_weight), np.cos(np.arange(len(scores))) + 2, 0)
    hashes = once(batched(effect, 0)(choices) + weights @ jnp.nan_to_num(scores, neginf=-1e3))
    is_same = jnp.abs(hashes[:, None] - hashes) < 1e-12 * (1 + jnp.abs(hashes))
    return jnp.min(jnp.where(is_same, choices, choices[:, None]), axis=1)


def _extend_enumerated(
    space: Space, prepared: Prepared, old: Survivors, time: Any, report: bool
) -> Any:
    def linearised(given: tuple[Memory, jax.Array], point: jax.Array) -> Linearised:
        return space.linearised(prepared, *given, time, point)

    def score(prior: Belief, memory: Memory, choice: jax.Array) -> tuple[jax.Array, jax.Array]:
        found = linearised((memory, choice), prior.mean)
        _, log_weight, _, learned = conditioned(prior, found, prior.mean, roughly=True)
        return log_weight, learned

    choices, prior = jnp.arange(space.num_choices), _with_noise(space, old)
    scores, learned = batched(score, 0, 0, 1)(prior, old.memory, choices)
    stands_for = _representatives(space, prepared, old, time, scores)
    bonus = jnp.log(totals_by(stands_for, np.ones(1), len(choices)))
    parent, choice, rest = _best(old.log_weight[:, None] + scores + bonus, len(old.log_weight))
    # A second linearisation pays only while one sample can still move the state far.
    rounds = 1 + ((learned[parent[0], choice[0]] > _SETTLED) | (time < _OPENING))
    prior, memory = take((prior, old.memory), parent)
    updates, beliefs = iterated_update(linearised, (memory, choice.astype(int)), prior, rounds)
    reports = {}
    if report:
        reports = batched(
            lambda own, taken, belief: step_reports(space, prepared, own, taken, time, belief),
            0,
            0,
            0,
        )(memory, choice, beliefs)
    updates = updates._replace(log_weight=updates.log_weight + bonus[choice])
    nothing = jnp.zeros((len(parent), 0))
    return parent, choice, rest, stands_for, updates, Factors(nothing, nothing), reports


def _extend_block(space: Space, prepared: Prepared, old: Survivors, time: Any, report: bool) -> Any:
    def arguments(index: jax.Array) -> tuple[Prepared, Memory, jax.Array, Any]:
        parent, choice = jnp.divmod(index, space.num_choices)
        return prepared, take(old.memory, parent), choice, time

    def reports(index: jax.Array, belief: Belief, pmfs: list[jax.Array]) -> Any:
        return step_reports(space, *arguments(index), belief, pmfs) if report else {}

    # Each update is costly, so only the living get one.
    count, alive = len(old.log_weight), old.log_weight > old.log_weight.max() - _HOPELESS
    found = propagated_updates(
        space,
        lambda index: partial(space.step, *arguments(index)),
        space.alphabets(prepared, time),
        time,
        old.state,
        jnp.repeat(jnp.where(alive, old.log_weight, -jnp.inf), space.num_choices),
        reports,
    )
    scores = old.log_weight[:, None] + found[0].log_weight.reshape(count, -1)
    parent, choice, rest = _best(scores, count)
    kept = take(found, parent * space.num_choices + choice)
    return parent, choice, rest, jnp.arange(space.num_choices), *kept


def _pairwise(vectors: jax.Array) -> jax.Array:
    """The squared distances between the columns."""
    return reduce(jnp.add, [(row[:, None] - row) ** 2 for row in once(vectors)])


def _are_equal(arrays: Any, count: int) -> jax.Array:
    mixed = jax.vmap(_hashed, axis_size=count)(arrays)
    return jnp.abs(mixed[:, None] - mixed) < 1e-9


def _are_near(state: Belief) -> jax.Array:
    """By the covariance of the most probable, which is like that of any other near it."""
    deviations, covariance = state.mean - state.mean[0], state.covariance[0]
    if not len(covariance):
        return jnp.ones((len(deviations),) * 2, bool)
    # One part of a state may follow from the others, which the linearisation has not quite right.
    root = whitener(covariance + np.eye(len(covariance)) * (1e-3 * covariance + 1e-30))
    return _pairwise(times(root, deviations.T)) < _NEAR


def _merge(
    new: Survivors, twins: bool, blind: bool
) -> tuple[Survivors, jax.Array, jax.Array, jax.Array]:
    """Each hypothesis joins the most probable one that it is near, or that is its twin."""
    weight, count = jnp.exp(new.log_weight), len(new.log_weight)
    places = jnp.arange(count)
    near = linked = alike = _are_near(new.state) & _are_equal(new.memory, count)
    if twins:
        twin = (_pairwise(new.signature.T) < _TWIN) & _are_equal(new.memory[0], count)
        linked = near | twin & (new.recent[:, None] == new.recent)
        # In a blind model, a twin with other symbols is a copy under the constellation's symmetry.
        alike = near | twin if blind else linked
    first = jnp.min(jnp.where(alike & (weight > 0), places, places[:, None]), axis=1)
    first = jnp.minimum(first, places)
    node = jnp.where(first[first] == first, first, places)
    joins = near[places, node] | (node == places)
    linked = linked[places, node] | joins

    members = (node == places[:, None]) * weight
    total = members.sum(axis=1)
    mixing = members * joins
    mixing = jnp.where(mixing > 0, mixing / mixing.sum(axis=1, keepdims=True), 0)
    share = jnp.where(linked & (weight > 0), weight / times(members, linked * 1.0)[node], 0)
    means, covariances = (jnp.nan_to_num(part, posinf=0, neginf=0) for part in new.state)
    apart = means - means[node]
    squares = (covariances + apart[:, :, None] * apart[:, None]).reshape(count, -1)
    mixed = (once(jnp.vstack([apart.T, squares.T])) @ once(mixing.T)).T
    shift, squares = jnp.split(mixed, [means.shape[1]], axis=1)
    spread = squares.reshape(covariances.shape) - shift[:, :, None] * shift[:, None]
    state = Belief(jnp.where(total[:, None] > 0, means, 0) + shift, spread)
    return new._replace(log_weight=jnp.log(total), state=state), node, share, joins


def shared_out(pmf: jax.Array, stands_for: jax.Array) -> jax.Array:
    """The distribution of all outcomes, from that of those which were tried."""
    return pmf[stands_for] / totals_by(stands_for, np.ones(1), len(pmf))[stands_for]


def advance(
    space: Space, prepared: Prepared, old: Survivors, time: Any, report: bool
) -> tuple[Survivors, LatticeStep, Any]:
    """Takes step `time`. With `report`, it also gives each kept extension's weight and sites."""
    extend = _extend_block if space.roles.propagated else _extend_enumerated
    parent, choice, rest, stands_for, updates, factors, reports = extend(
        space, prepared, old, time, report
    )
    log_weight = old.log_weight[parent] + updates.log_weight
    log_weight = jnp.where(
        jnp.isfinite(log_weight + updates.point.sum(axis=1)), log_weight, -jnp.inf
    )
    top = jnp.maximum(jnp.maximum(log_weight.max(), rest.max()), -1e300)
    weight, pruned = jnp.exp(log_weight - top), jnp.exp(rest - top)
    kept = jnp.maximum(weight.sum(), 1e-300)
    by_parent, by_choice = pruned.sum(axis=1), pruned.sum(axis=0)

    signature, rows = old.signature[parent], updates.innovation.shape[1]
    if rows:
        table = np.random.default_rng(0).normal(size=(_PROJECTIONS, rows, SIGNATURE_SIZE))
        projection = jnp.asarray(table / np.sqrt(SIGNATURE_SIZE))[time % _PROJECTIONS]
        # Over missing samples all predictions look alike, so nothing is forgotten there.
        fading = jnp.where(updates.innovation[0].any(), _FORGETTING, 1)
        signature = fading * signature + times(updates.innovation, projection)
    recent = old.recent[parent] * 4 + choice.astype(jnp.uint32) * np.uint32(2654435761)
    standard = jnp.broadcast_to(np.array([[0.0], [1]]), old.noise.shape)
    new = Survivors(
        log_weight - top - jnp.log(kept), updates.state, updates.memory, signature, recent, standard
    )
    merged, node, share, joins = _merge(new, rows > 0, space.roles.is_blind)
    links = LatticeStep(
        parent,
        choice,
        node.astype(parent.dtype),
        share,
        joins,
        jnp.exp(merged.log_weight),
        by_parent / kept,
        by_choice / kept,
        stands_for.astype(jnp.int16),
        top + jnp.log(weight.sum() + by_parent.sum()),
        updates.point,
        factors,
        updates.misfit,
    )
    if not report:
        return merged, links, ()
    pmf = totals_by(choice, weight, space.num_choices) + by_choice
    return merged, links, (weight / kept, reports, shared_out(pmf, stands_for) / pmf.sum())


def run_segment(
    space: Space,
    capacity: int,
    report: bool,
    prepared: Prepared,
    start: Survivors,
    first: Any,
    count: Any,
) -> tuple[Survivors, LatticeStep, Any]:
    """`count` steps from step `first`. The records have `capacity` steps, so that one length is compiled."""
    step, first = jax.jit(partial(advance, space, prepared, report=report)), first.astype(int)

    def one(index: jax.Array, so_far: Any) -> Any:
        survivors, *record = step(so_far[0], first + index)
        return survivors, put(so_far[1], index, record)

    records = zeros(list(step.eval_shape(start, first)[1:]), capacity)
    survivors, (links, reports) = jax.lax.fori_loop(0, count, one, (start, records))
    return survivors, links, reports
