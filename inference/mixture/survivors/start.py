"""The survivors before the first step, and the periods modulo which they may be merged.

There is one for each outcome of the static discrete sites, with the prior as its Gaussian. The steps
split that as they need to. Only a bend in the way from the static sites to the first state is split here,
as no step can undo it: without that, the evidence of a fading carrier with a CFO is 6 nats too low.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...backend import batched
from ...numerics import Belief, on_host, take
from ..lattice import Starts, Survivors, concatenated
from ..space import Linearised, Prepared, Space, is_circle, linearise_stage
from ..updating import iterated_update
from .scoring import LANES
from .splitting import WIDEST, bend_of, pieces

# In the coordinate of a uniform angle, whose period is √12. Wrapped, this Gaussian is flat to 0.5 %.
_CIRCLE_SD = 0.55 * 12**0.5


def first_prior(space: Space) -> Belief:
    variances = np.where([is_circle(v) for v in space.owners], _CIRCLE_SD**2, 1.0)
    return Belief(0 * variances, np.diag(variances))  # pyright: ignore


def begin(space: Space, prepared: Prepared, opening: jax.Array, prior: Belief) -> Any:
    """The survivors, with any observation before the scan taken in; their points; and their pieces."""

    def linearised(opening: jax.Array, point: jax.Array) -> Linearised:
        return linearise_stage(partial(space.start, prepared, space.opening(opening)), point)

    def split(opening: jax.Array, prior: Belief) -> Any:
        bend = bend_of(partial(linearised, opening), prior, space.start_bending, space.leaves)
        return bend.size > WIDEST, *pieces(prior, bend, WIDEST)

    is_observed = bool(space.declaration.start.outputs["rows"].residual.aval.size)
    update = iterated_update(linearised, opening, prior, 4 if is_observed else 1)[0]
    splits = jax.vmap(split)(opening, prior) if len(space.start_bending) else None
    return Survivors(update.log_weight, update.state, update.memory), update.point, splits


def first_survivors(space: Space, begin: Callable[..., Any], most: int, prior: Any) -> Starts:
    """`begin` is that above, compiled for `LANES` Gaussians. Splitting stops at about `most` of them."""
    count, done = space.num_openings, []
    prior = first_prior(space) if prior is None else prior
    waiting = np.zeros(count), np.arange(count), take(take(prior, None), np.zeros(count, int))
    while len(waiting[0]):
        used = min(len(waiting[0]), LANES)
        log_weight, opening, prior = take(waiting, np.arange(LANES) % used)
        waiting, (found, points, splits) = (
            take(waiting, slice(used, None)),
            on_host(begin(opening, prior)),
        )
        found = found._replace(
            log_weight=np.nan_to_num(log_weight + found.log_weight, nan=-np.inf, neginf=-np.inf)
        )
        is_wide = np.zeros(used, bool) if splits is None or count > most else splits[0][:used]
        done.append(take(Starts(found, opening, points), np.flatnonzero(~is_wide)))
        for lane in np.flatnonzero(is_wide):
            _, number, log_parts, (means, covariance) = take(splits, lane)
            parts = Belief(means[:number], np.tile(covariance, (number, 1, 1)))  # pyright: ignore
            new = log_weight[lane] + log_parts[:number], np.full(number, opening[lane]), parts
            waiting, count = concatenated([waiting, new]), count + number - 1
    starts = concatenated(done)
    return take(starts, np.argsort(-starts.survivors.log_weight, kind="stable"))


def find_periods(space: Space, prepared: Prepared, length: Any, start: Survivors) -> jax.Array:
    """Of each element of the state; 0 unless a shift by its candidate changes nothing else in any step."""
    random, (mean, covariance) = np.random.default_rng(0), start.state
    point = jnp.pad(
        mean + 0.3 * jnp.sqrt(jnp.diag(covariance)), (0, space.noise_size), constant_values=0.3
    )
    shifts = np.zeros((1 + len(space.turning), space.point_size))
    for row, (place, period) in enumerate(space.turning, start=1):
        shifts[row, place] = period

    def changes(time: Any, choice: Any) -> jax.Array:
        rows, state, _ = jax.vmap(partial(space.step, prepared, start.memory, choice, time))(
            point + shifts
        )
        effects = jnp.hstack([rows.residual, state - shifts[:, : space.size]])
        return jnp.any(jnp.abs(effects[1:] - effects[0]) > 1e-3 * (1 + jnp.abs(effects[0])), axis=1)

    times = jnp.minimum(jnp.arange(space.capacity), length - 1)
    fails = batched(changes, 0, 0)(times, random.integers(space.num_choices, size=space.capacity))
    return jnp.max(~fails.any(axis=0)[:, None] * shifts[1:, : space.size], axis=0)
