"""The mixture's filter in fixed shapes, so that its evidence has a gradient.

A step splits the Gaussians across which the model bends, updates each piece under every outcome, and merges
the results around the heaviest that lie apart (Salmond, 1990). Which go together is held fixed in the
gradient. While the filter is locked there is one Gaussian, which is the probabilistic data association
filter of Bar-Shalom and Tse (1975), and only that one is worked on.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.nn import logsumexp

from ..backend import differentiable
from ..mixture import (
    PIECES,
    WIDEST,
    Linearised,
    Metric,
    Space,
    Survivors,
    bend_of,
    conditioned,
    find_periods,
    first_prior,
    linearise_stage,
    pieces,
)
from ..numerics import Affine, Belief, kalman, select, take
from ..program import Data

_GAUSSIANS, _MOST_PIECES = 24, 96
# A hypothesis leads if it is so many standard deviations from every heavier leader, when locked and when
# not; and within these nats of the best. Any other joins the nearest leader, unless that is too far.
_APART, _DEPTH, _LOST = (2.0, 0.8), 9.0, 6.0
_NONE = -1e9  # the log-weight of an empty place; −∞ would spoil gradients

Linearise = Callable[[Any, Any, jax.Array], Linearised]
"""From a memory, an outcome and a point."""


def _split(parents: Survivors, bends: Any) -> Survivors:
    """The heaviest pieces, with all the weight."""
    is_wide = bends.size > WIDEST
    bends = bends._replace(size=jnp.maximum(bends.size, WIDEST))
    most = _MOST_PIECES * jnp.exp(stop_gradient(parents.log_weight))
    _, parts, found = jax.vmap(pieces, (0, 0, None, 0))(parents.state, bends, WIDEST, most)
    parts = jnp.where(is_wide[:, None], parts, np.where(np.arange(PIECES), -np.inf, 0))
    means = jnp.where(is_wide[:, None, None], found.mean, parents.state.mean[:, None])
    covariances = select(is_wide, found.covariance, parents.state.covariance)
    weights = (parents.log_weight[:, None] + jnp.maximum(parts, _NONE)).ravel()
    kept = jax.lax.top_k(stop_gradient(weights), min(_MOST_PIECES, len(weights)))[1]
    state = Belief(means[kept // PIECES, kept % PIECES], covariances[kept // PIECES])
    return Survivors(jax.nn.log_softmax(weights[kept]), state, take(parents.memory, kept // PIECES))


def _extended(linearised: Linearise, choices: int, parents: Survivors) -> Survivors:
    def one(parent: Survivors, choice: jax.Array) -> Survivors:
        def update(point: jax.Array) -> Any:
            found = linearised(parent.memory, choice, point)
            return found, point, *conditioned(parent.state, found, point)[:2]

        found, point, belief, log_weight = update(update(parent.state.mean)[2].mean)
        state = kalman.carry_over(Affine(found.stage.state, found.state, point), belief)
        return Survivors(parent.log_weight + jnp.fmax(log_weight, _NONE), state, found.stage.memory)

    every = jax.vmap(jax.vmap(one, (None, 0)), (0, None))(parents, jnp.arange(choices))
    count = len(parents.log_weight) * choices
    return jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[2:]), every)


def _merged(new: Survivors, periods: Any, count: int) -> tuple[Survivors, jax.Array, jax.Array]:
    """`count` of them; the step's log-evidence; and whether no other would have led."""
    fixed = stop_gradient(new)
    metric = Metric.of(*take(fixed[1:], jnp.argmax(fixed.log_weight)))
    near, places = jax.vmap(metric.place, (0, 0, None))(fixed.state.mean, fixed.memory, periods)
    behind = fixed.log_weight.max() - fixed.log_weight

    def may_lead(distances: jax.Array) -> jax.Array:
        return (distances > _APART[count > 1] ** 2) & (behind < _DEPTH)

    def lead(state: Any, index: Any) -> Any:
        leader = jnp.argmin(jnp.where(free := may_lead(state[0]), behind, np.inf))
        own = jnp.where(free.any(), jnp.sum((places - places[leader]) ** 2, axis=1), np.inf)
        return (jnp.minimum(own, state[0]), jnp.where(own < state[0], index, state[1])), leader

    begun = jnp.full(len(behind), np.inf), jnp.zeros(len(behind), int)
    (distances, groups), leaders = jax.lax.scan(lead, begun, jnp.arange(count))
    total = logsumexp(new.log_weight)
    members = (groups == np.arange(count)[:, None]) & (distances < _LOST**2)
    weights = members * jnp.exp(new.log_weight - total)
    is_used = members.any(axis=1)
    sums = jnp.where(is_used, weights.sum(axis=1), 1)
    shares, means = weights / sums[:, None], new.state.mean + (near - fixed.state.mean)
    apart = means - (mean := shares @ means)[:, None]
    covariance = jnp.einsum("kc,cij->kij", shares, new.state.covariance)
    covariance += jnp.einsum("kci,kcj->kij", shares[..., None] * apart, apart)
    # An empty place repeats the first, so that the model is never evaluated at nonsense.
    rest = take((Belief(mean, covariance), take(new.memory, leaders)), is_used * np.arange(count))
    log_weight = jax.nn.log_softmax(jnp.where(is_used, jnp.log(sums), _NONE))
    return Survivors(log_weight, *rest), total, ~may_lead(distances).any()


def _bends(linearised: Linearise, parents: Survivors, choice: Any, *along: Any) -> Any:
    def one(parent: Survivors) -> Any:
        return bend_of(partial(linearised, parent.memory, choice), parent.state, *along)

    return stop_gradient(jax.vmap(one)(stop_gradient(parents)))


def _step(space: Space, linearised: Linearise, periods: Any, old: Survivors) -> Any:
    noise = partial(kalman.with_noise, noise_mean=jnp.zeros(space.noise_size))
    whole, _, was_one = _merged(old, periods, 1)
    first, parents = (each._replace(state=jax.vmap(noise)(each.state)) for each in (whole, old))
    new = _extended(linearised, space.num_choices, first)
    one, total, is_one = _merged(new, periods, 1)
    choice, may_bend = jnp.argmax(new.log_weight), len(space.bending) > 0
    if may_bend:
        is_one &= _bends(linearised, first, choice, space.bending).size[0] <= WIDEST

    def locked() -> Any:
        log_weight = jnp.where(np.arange(_GAUSSIANS), _NONE, 0 * total)
        return take(one, np.zeros(_GAUSSIANS, int))._replace(log_weight=log_weight), total

    def searching() -> Any:
        every = (
            _split(parents, _bends(linearised, parents, choice, space.bending))
            if may_bend
            else parents
        )
        return _merged(_extended(linearised, space.num_choices, every), periods, _GAUSSIANS)[:2]

    # Else every step would store what the gradient of the wide branch needs.
    return jax.lax.cond(was_one & is_one, locked, jax.checkpoint(searching))


def filtered_evidence(space: Space, data: Data) -> jax.Array:
    """log p(all the data), approximately."""
    prepared = differentiable(lambda own: space.declaration.prepare(own, jnp.zeros(0)))(data)

    def start(_: Any, opening: Any, point: jax.Array) -> Linearised:
        return linearise_stage(partial(space.start, prepared, space.opening(opening)), point)

    def step(old: Survivors, time: jax.Array) -> Any:
        def linearised(memory: Any, choice: Any, point: jax.Array) -> Linearised:
            return linearise_stage(partial(space.step, prepared, memory, choice, time), point)

        return _step(space, differentiable(linearised), periods, old)

    parents = Survivors(jnp.zeros(1), jax.tree.map(jnp.asarray, take(first_prior(space), None)), ())
    if len(space.start_bending):
        parents = _split(parents, _bends(start, parents, 0, space.start_bending, space.leaves))
    new, periods = (
        _extended(differentiable(start), space.num_openings, parents),
        jnp.zeros(space.size),
    )
    if space.turning:
        periods = find_periods(space, *stop_gradient((prepared, space.length, take(new, 0))))
    first, total, _ = _merged(new, periods, _GAUSSIANS)
    return total + jax.lax.scan(jax.checkpoint(step), first, jnp.arange(space.length))[1].sum()
