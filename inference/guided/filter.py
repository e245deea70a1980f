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
from jax.scipy.stats import norm

from ..backend import at, batched, in_few_kernels, times
from ..mixture import Memory, is_circle
from ..numerics import Quadratic, at_positions, bcjr, normalise, select, smoothing, take
from ..program import Values
from .density import ExactDensity, Memories, branches, first_log_weights
from .guide import Guide, GuidedBurst, in_chunks
from .transport import transported

# In nats. A state that the guide rules out keeps this much, in case a particle knows better.
_LEAST_LATER = -30.0
_MOST_OWED = 2.0  # nats; with no limit, one wild start can take over a filter before it has paid
_PINNED = 1e30  # the precision of a known coordinate
_STRETCH = 8  # steps that are weighed side by side, between two chances to resample


class FilterNoise(NamedTuple):
    """All that is random in one filter.

    Attributes:
        bending: The noise of the static sites that bend the transitions, which all particles share.
        start: The rest of each particle's start, whitened; it was drawn with `log_density`.
        normals: (steps, particles, noise size).
        levels: Uniform, (steps, 1 + particles): for resampling, and for each particle's outcome.
    """

    bending: Any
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


class WeightedPaths(NamedTuple):
    """A filter's last particles, with their ancestors.

    Attributes:
        log_weights: Their mean exponential estimates the cell's evidence, (particles,).
        values, shown: By site, (particles, ...), and then the steps. `shown` are within their support.
        openings, outcomes: The probabilities of the static discrete sites' outcomes, and of each step's.
        lines: The place of each one's ancestor at the start, and in each step, (1 + steps, particles).
    """

    log_weights: Any
    values: Values
    shown: Values
    openings: Any
    outcomes: Any
    resamplings: Any
    lines: Any = None


class _Swarm(NamedTuple):
    """Along the first axis.

    Attributes:
        trellis: The log-probabilities of its states, (particles, states).
        ahead: log ψ.
        instalment: A start in the proposal's wide tails has a low weight, which the samples may make
            up for. So it is paid in equal parts over the steps, lest the particle be resampled away.
    """

    state: jax.Array
    trellis: jax.Array
    ahead: jax.Array
    instalment: jax.Array


class _Outlook(NamedTuple):
    """What the guide expects after a stage: the state's mean, and ψ in it and in the trellis's."""

    mean: jax.Array
    future: Quadratic
    later: jax.Array

    def __call__(self, state: jax.Array, trellis: jax.Array) -> jax.Array:
        discrete = logsumexp(trellis + jnp.maximum(self.later, _LEAST_LATER), axis=1)
        return discrete - jax.vmap(self.future)(state - self.mean)


def _alive(log_weights: jax.Array) -> jax.Array:
    return jnp.where(log_weights > bcjr.FLOOR / 2, log_weights, -np.inf)


def _first(
    burst: GuidedBurst, stage: Any, outlook: _Outlook, cell: Cell | None, chance: FilterNoise
) -> Any:
    """The starts' points, the first particles, and their log-weights."""
    density, (mean, conditional) = burst.density, stage
    is_flat = np.array([is_circle(variable) for variable in burst.space.owners], bool)
    free = np.delete(np.arange(len(mean)), burst.bending)
    shift, root = conditional.shift[free], conditional.root[free][:, free]

    def one(whitened: jax.Array) -> Any:
        point = mean.at[free].add(shift + times(root.T, whitened))
        flat = 0.0
        if cell is not None:
            flat = jnp.where(
                abs(point - cell.centre) <= cell.width / 2, -jnp.log(cell.width), -np.inf
            )
        prior = jnp.where(is_flat, flat, norm.logpdf(point)).sum()
        weights = first_log_weights(density, burst.shape[0], point)
        total = logsumexp(weights)
        return point, density.first_state(point), weights - total, prior + total

    points, state, trellis, target = jax.vmap(one)(chance.start)
    owed = jnp.maximum(norm.logpdf(chance.start).sum(axis=1) - chance.log_density, -_MOST_OWED)
    particles = _Swarm(state, trellis, outlook(state, trellis), owed / burst.is_real.sum())
    proposal = chance.log_density + owed - jnp.log(root.diagonal()).sum()
    return points, particles, _alive(target + particles.ahead - proposal)


def _moved(burst: GuidedBurst, state: jax.Array, inputs: Any) -> Any:
    """One step's next states; its points, and log N(noise; 0, I) − log q."""
    (entering, time, mean, conditional, normals), size = inputs, burst.space.size

    def one(state: jax.Array, normal: jax.Array) -> Any:
        noise = (mean + conditional.deviation(state - mean[:size], normal))[size:]
        ratio = (times(normal, normal) - times(noise, noise)) / 2
        point = jnp.append(state, noise)
        return burst.density.state(entering, time, point), (point, ratio)

    state, (points, ratios) = batched(one, 0, 0)(state, normals)
    return state, (points, ratios + jnp.log(conditional.root.diagonal()).sum())


def _weighed(burst: GuidedBurst, memories: Memories, clock: Any, points: jax.Array) -> jax.Array:
    """The log-weights of the branches of some steps, (steps, states, outcomes, particles)."""

    def step(inputs: Any) -> jax.Array:
        weigh = batched(partial(burst.density.weight, inputs[1]), 0, 1)
        return weigh(inputs[2], branches(inputs[0], burst.shape)).T.reshape(*burst.shape, -1)

    return jax.lax.map(step, (memories.entering, clock, points))


def _stretch(burst: GuidedBurst, resamples: bool, carry: Any, inputs: Any) -> Any:
    """Resamples if the weights are uneven, and takes `_STRETCH` steps."""
    particles, log_weights, log_evidence, resamplings = carry
    is_real, memories, clock, stages, outlook, normals, levels = inputs
    count = len(log_weights)
    is_uneven = jnp.asarray(resamples and count * jnp.sum(jnp.exp(2 * log_weights)) > 2)
    parents = at_positions(log_weights, (np.arange(count) + levels[0]) / count)
    parents = jnp.where(is_uneven, parents, np.arange(count, dtype=np.int32))
    particles, log_weights = (
        take(particles, parents),
        jnp.where(is_uneven, -np.log(count), log_weights),
    )

    def walk(state: jax.Array, each: Any) -> Any:
        return jax.lax.scan(partial(_moved, burst), state, each)

    each = memories.entering, clock, *stages, normals
    state, (points, ratios) = in_few_kernels(walk)(particles.state, each)
    tables = _weighed(burst, memories, clock, points)
    tables = select(is_real, tables, jnp.full_like(tables, -np.log(burst.shape[1])))
    if burst.shape[0] == 1:
        trellis, gains = particles.trellis, logsumexp(tables, axis=(1, 2))
    else:
        before, gains = bcjr.forward(particles.trellis.T, tables, memories.successors)
        tables, gains = tables + before[:, :, None], gains[1:]
        trellis = (bcjr.merged(tables[-1], memories.successors[-1]) - gains[-1]).T
    # After the last step there is nothing to look ahead to, and the padding's states may be anything.
    ahead = jnp.where(is_real[-1], take(outlook, -1)(state, trellis), 0)
    total = jnp.sum(jnp.where(is_real[:, None], gains + ratios + particles.instalment, 0), axis=0)
    log_weights, gain, _ = normalise(log_weights, _alive(total + ahead - particles.ahead))
    particles = _Swarm(state, trellis, ahead, particles.instalment)
    carry = particles, log_weights, log_evidence + gain, resamplings + is_uneven
    return carry, (parents, points, (tables - gains[:, None, None]).astype(np.float32))


def _traced(parents: jax.Array, points: jax.Array, tables: jax.Array) -> Any:
    """Along the last particles' lines: their places, and each step's points and tables."""

    def back(line: jax.Array, stretch: Any) -> Any:
        return stretch[0][line], (
            jnp.stack([line] * _STRETCH),
            stretch[1][:, line],
            stretch[2][..., line],
        )

    last = jnp.arange(parents.shape[1], dtype=np.int32)
    first, found = jax.lax.scan(back, last, (parents, points, tables), reverse=True)
    lines, *rest = (each.reshape(len(each) * _STRETCH, *each.shape[2:]) for each in found)
    return jnp.vstack([first, lines]), *rest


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
    burst: GuidedBurst,
    fitted_at: ExactDensity | None,
    guide: Guide,
    cell: Cell | None,
    chance: FilterNoise,
    biases: jax.Array | None = None,
) -> WeightedPaths:
    """`fitted_at` is the density that the guide was fitted to, if some sites are drawn first.

    Without a `cell`, each particle is a path that was drawn before: it is neither resampled nor left out.
    With `biases`, the guide lacks the steps' `slopes`, and gets those of this burst.
    """
    density, space, size = burst.density, burst.space, burst.space.size
    origin, points, factors = guide.start.belief.mean, guide.steps.belief.mean, guide.steps.factor
    if fitted_at is not None:
        origin, points, factors = transported(burst, fitted_at, guide, chance.bending)
    if biases is not None:
        factors = factors._replace(gradient=factors.gradient + burst.slopes(biases, points))
    maps = burst.transitions(origin, points)
    head, rest = burst.linear(maps, (guide.start.factor, factors))
    head = head._replace(
        offset=head.offset.at[burst.bending].set(0),
        precision=head.precision.at[burst.bending].set(_PINNED),
    )
    first, later = in_few_kernels(smoothing.look_ahead)(head, rest)
    following = jnp.vstack([points[:, :size], maps[1].value[-1]])
    outlook = _Outlook(following[0], first[1], guide.later[0])
    starts, particles, log_weights = _first(burst, (origin, first[0]), outlook, cell, chance)
    count, outlooks = len(log_weights), _Outlook(following[1:], later[1], guide.later[1:])

    def idle(carry: Any, _: Any) -> Any:
        points = jnp.zeros((_STRETCH, count, space.point_size))
        tables = jnp.broadcast_to(carry[0].trellis.T[:, None], (_STRETCH, *burst.shape, count))
        return carry, (jnp.arange(count, dtype=np.int32), points, tables.astype(np.float32))

    def stretch(carry: Any, inputs: Any) -> Any:
        return jax.lax.cond(
            inputs[0][0], partial(_stretch, burst, cell is not None), idle, carry, inputs
        )

    inputs = burst.is_real, burst.memories, burst.clock, (points, later[0]), outlooks
    inputs = in_chunks((*inputs, chance.normals, chance.levels[:, 0]), _STRETCH)
    carry = particles, *normalise(jnp.full(count, -np.log(count)), log_weights)[:2], 0
    (last, log_weights, log_evidence, resamplings), records = jax.lax.scan(stretch, carry, inputs)
    log_weights += log_evidence + np.log(count) - last.ahead
    if cell is None:
        return WeightedPaths(_alive(log_weights), {}, {}, None, None, 0)
    lines, points, tables = _traced(*records)
    starts = starts[lines[0]]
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
    return WeightedPaths(log_weights, values, shown, openings, pmf.sum(axis=1), resamplings, lines)
