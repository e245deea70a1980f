"""One particle filter under one guide: the ψ-auxiliary filter, with the discrete sites summed.

The guide gives each step's noise u a Gaussian q(u | state), and the next state the likelihood ψₜ of all
later samples. A particle draws from q, and its weight is multiplied by

    p(u) p(yₜ | the path, the earlier samples) ψₜ(next state) / (q(u | state) ψₜ₋₁(state)).

The ψ cancel in the product, so any guide gives an unbiased evidence, and a perfect one gives equal
weights. Each particle runs the forward algorithm on the trellis, and its ψ includes that of the guide's
later steps. See Guarniero, Johansen and Lee (2017), The iterated auxiliary particle filter; and Vihola,
Helske and Franks (2020), Importance sampling type estimators based on approximate marginal MCMC.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp

from ..backend import at, batched, times
from ..mixture import Memory, is_circle
from ..numerics import Conditional, at_positions, bcjr, normalise, smoothing, take
from ..program import Values
from .density import Density, branches, first_log_weights
from .guide import Guide, GuidedBurst, transported

# In nats. A state that the guide rules out keeps this much, in case a particle knows better.
_LEAST_LATER = -30.0


class Chance(NamedTuple):
    """All that is random in one filter.

    Attributes:
        start: The whitened start of each particle, (particles, start size), drawn with `log_density`.
        normals: (steps, particles, noise size).
        levels: Uniform, (steps, 1 + particles): for resampling, and for each particle's outcome.
    """

    start: Any
    log_density: Any
    normals: Any
    levels: Any


class Cell(NamedTuple):
    """The paths that one guide answers for: those that are nearer to its means than to any other's.

    Attributes:
        means: Of the first `count` guides. A row has the start's point, and then each step's.
        precisions, periods: Of each element of a row; 0 for no period.
        centre, width: Of the window for each uniform angle in the start's point; infinite for the rest.
    """

    own: Any
    count: Any
    means: Any
    precisions: Any
    periods: Any
    centre: Any
    width: Any


class Paths(NamedTuple):
    """A filter's last particles, with their ancestors.

    Attributes:
        log_weights: Their mean exponential estimates the cell's evidence, (particles,).
        values, shown: By site, (particles, ...), and then the steps. `shown` are within their support.
        openings, outcomes: The probabilities of the static discrete sites' outcomes, and of each step's.
    """

    log_weights: Any
    values: Values
    shown: Values
    openings: Any
    outcomes: Any
    resamplings: Any


class _Particles(NamedTuple):
    """`ahead` is log ψ, and `trellis` the log-probabilities of its states, (states, particles)."""

    state: jax.Array
    trellis: jax.Array
    ahead: jax.Array


def _log_ratio(conditional: Conditional, noise: jax.Array, normal: jax.Array) -> jax.Array:
    """log N(noise; 0, I) − log q, where the noise was drawn with `normal`."""
    log_scale = jnp.log(conditional.root.diagonal()).sum()
    return (times(normal, normal) - times(noise, noise)) / 2 + log_scale


def _looking_ahead(state: Any, trellis: Any, costs: Any, later: Any) -> tuple[_Particles, Any]:
    """With the logarithm of the sum of the `trellis`."""
    if len(trellis) == 1:
        return _Particles(state, 0 * trellis, -costs), trellis[0]
    total = logsumexp(trellis, axis=0)
    trellis = jnp.maximum(trellis - total, bcjr.FLOOR)
    later = jnp.maximum(later, _LEAST_LATER)[:, None]
    return _Particles(state, trellis, logsumexp(trellis + later, axis=0) - costs), total


def _first(burst: GuidedBurst, stage: Any, cell: Cell, chance: Chance) -> Any:
    """The starts' points, the first particles, and their log-weights."""
    density, (mean, conditional, future, following, later) = burst.density, stage
    is_flat = np.array([is_circle(variable) for variable in burst.space.owners], bool)

    def one(whitened: jax.Array) -> Any:
        point = mean + conditional.deviation(jnp.zeros(0), whitened)
        flat = jnp.where(abs(point - cell.centre) <= cell.width / 2, -jnp.log(cell.width), -np.inf)
        prior = jnp.where(is_flat, flat, -(point**2 + np.log(2 * np.pi)) / 2).sum()
        state, weights = density.first_state(point), first_log_weights(density, len(later), point)
        return point, state, weights, future(state - following), prior

    points, state, trellis, costs, prior = jax.vmap(one)(chance.start)
    particles, total = _looking_ahead(state, trellis.T, costs, later)
    proposal = chance.log_density - jnp.log(conditional.root.diagonal()).sum()
    return points, particles, _alive(prior - proposal + total + particles.ahead)


def _alive(log_weights: jax.Array) -> jax.Array:
    return jnp.where(log_weights > bcjr.FLOOR / 2, log_weights, -np.inf)


def _step(burst: GuidedBurst, carry: Any, inputs: Any) -> Any:
    particles, log_weights, log_evidence, resamplings = carry
    (entering, successors), time, stage, normals, levels = inputs
    (mean, conditional, future, following, later), size = stage, burst.space.size
    count = len(log_weights)

    def resampled() -> Any:
        parents = at_positions(log_weights, (np.arange(count) + levels[0]) / count)
        state, trellis, ahead = particles
        chosen = _Particles(state[parents], trellis[:, parents], ahead[parents])
        return chosen, jnp.full(count, -np.log(count)), parents

    is_uneven = count * jnp.sum(jnp.exp(2 * log_weights)) > 2
    kept = particles, log_weights, jnp.arange(count, dtype=np.int32)
    particles, log_weights, parents = jax.lax.cond(is_uneven, resampled, lambda: kept)

    def move(state: jax.Array, normal: jax.Array) -> Any:
        noise = (mean + conditional.deviation(state - mean[:size], normal))[size:]
        state = burst.density.state(entering, time, point := jnp.append(state, noise))
        return point, state, future(state - following), _log_ratio(conditional, noise, normal)

    points, state, costs, ratio = batched(move, 0, 0)(particles.state, normals)
    weigh = batched(partial(burst.density.weight, time), 0, 1)
    table = weigh(points, branches(entering, burst.shape)).T.reshape(*burst.shape, count)
    table += particles.trellis[:, None]
    trellis = logsumexp(table, axis=1) if len(table) == 1 else bcjr.merged(table, successors)
    new, total = _looking_ahead(state, trellis, costs, later)
    log_weights, gain, _ = normalise(
        log_weights, _alive(ratio + total + new.ahead - particles.ahead)
    )
    carry = new, log_weights, log_evidence + gain, resamplings + is_uneven
    return carry, (parents, points, (table - total).astype(np.float32))


def _traced(parents: jax.Array, points: jax.Array, tables: jax.Array) -> Any:
    """Along the last particles' lines: the first ancestors, and each step's points and tables."""

    def back(line: jax.Array, step: Any) -> Any:
        return step[0][line], (step[1][line], step[2][..., line])

    last = jnp.arange(parents.shape[1], dtype=np.int32)
    return jax.lax.scan(back, last, (parents, points, tables), reverse=True)


def _is_inside(cell: Cell, starts: jax.Array, points: jax.Array) -> jax.Array:
    paths = jnp.hstack([starts, points.swapaxes(0, 1).reshape(len(starts), points[:, 0].size)])

    def nearer(index: Any, best: Any) -> Any:
        apart = paths - at(cell.means, index)
        apart -= cell.periods * jnp.round(apart / jnp.where(cell.periods > 0, cell.periods, 1))
        distance = jnp.sum(apart**2 * cell.precisions, axis=1)
        return jnp.minimum(distance, best[0]), jnp.where(distance < best[0], index, best[1])

    none = jnp.full(len(paths), np.inf), jnp.zeros(len(paths), int)
    return jax.lax.fori_loop(0, cell.count, nearer, none)[1] == cell.own


def _discrete(burst: GuidedBurst, tables: jax.Array, levels: jax.Array) -> Any:
    """The branches' probabilities given each path; and a drawn state and outcome, (steps, particles)."""
    if burst.shape[0] > 1:
        words = (levels[0, :2] * 2.0**32).astype(np.uint32)
        key, ends = jax.random.wrap_key_data(words, impl="threefry2x32"), burst.memories.successors
        return bcjr.smooth(tables := tables.astype(float), ends), *bcjr.sample(key, tables, ends)
    pmf = jnp.exp(tables)
    below = np.tri(burst.shape[1], dtype=np.float32)[:-1] @ pmf[:, 0]
    choices = jnp.sum(below <= levels[:, None, 1:], axis=1)
    return pmf, 0 * choices, choices


def run_filter(
    burst: GuidedBurst, fitted_at: Density | None, guide: Guide, cell: Cell, chance: Chance
) -> Paths:
    """`fitted_at` is the density that the guide was fitted to, if that is not the burst's."""
    density, space, size = burst.density, burst.space, burst.space.size
    origin, points, factors = guide.start.belief.mean, guide.steps.belief.mean, guide.steps.factor
    if fitted_at is not None:
        points, factors = transported(burst, fitted_at, points, factors)
    maps = burst.transitions(origin, points)
    first, later = smoothing.look_ahead(*burst.linear(maps, (guide.start.factor, factors)))
    following = jnp.vstack([points[:, :size], maps[1].value[-1]])
    stage = origin, *first, following[0], guide.later[0]
    starts, particles, log_weights = _first(burst, stage, cell, chance)
    count = len(log_weights)

    def idle(carry: Any, _: Any) -> Any:
        # The padding's one branch from each state leads to state 0, and tells nothing.
        table = jnp.full((*burst.shape, count), bcjr.FLOOR, np.float32)
        table = table.at[:, 0].set(carry[0].trellis.astype(np.float32))
        ended = jnp.full_like(carry[0].trellis, bcjr.FLOOR).at[0].set(0)
        record = jnp.arange(count, dtype=np.int32), jnp.zeros((count, space.point_size)), table
        return (carry[0]._replace(trellis=ended), *carry[1:]), record

    def step(carry: Any, inputs: Any) -> Any:
        return jax.lax.cond(inputs[0], partial(_step, burst), idle, carry, inputs[1])

    stages = points, *later, following[1:], guide.later[1:]
    inputs = burst.memories, burst.clock, stages, chance.normals, chance.levels
    carry = particles, *normalise(jnp.full(count, -np.log(count)), log_weights)[:2], 0
    (last, log_weights, log_evidence, resamplings), records = jax.lax.scan(
        step, carry, (burst.is_real, inputs)
    )
    ancestors, (points, tables) = _traced(*records)
    log_weights += log_evidence + np.log(count) - last.ahead
    starts = starts[ancestors]
    log_weights = _alive(jnp.where(_is_inside(cell, starts, points), log_weights, -np.inf))
    weights = normalise(jnp.zeros(count), log_weights)[2]
    pmf, states, choices = _discrete(burst, tables, chance.levels)
    pmf = jnp.sum(jnp.where(weights > 0, pmf * weights, 0), axis=-1)

    def first_sites(opening: Any, point: jax.Array) -> Any:
        wanted = [space.declaration.start.outputs[name] for name in ("values", "shown")]
        return space.at_start(density.prepared, space.opening(opening), point, wanted)

    def sites(entering: Memory, time: Any, *each: Any) -> Any:
        def one(state: Any, choice: Any, point: jax.Array) -> Any:
            wanted = [space.declaration.step.outputs[name] for name in ("values", "shown")]
            return density.at_step(take(entering, state), choice, time, point, wanted)

        return jax.vmap(one)(*each)

    static = jax.vmap(first_sites)(states[0], starts)
    moving = jax.vmap(sites, out_axes=1)(
        burst.memories.entering, burst.clock, states, choices, points
    )
    values, shown = (one | other for one, other in zip(static, moving, strict=True))
    openings = pmf[0, : space.num_openings].sum(axis=1)
    return Paths(log_weights, values, shown, openings, pmf.sum(axis=1), resamplings)
