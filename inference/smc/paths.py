"""Metropolis-Hastings moves of the particles' paths, given their static sites.

A new value x′ of step t is accepted with the ratio of p(yₜ | x) p(xₜ₊₁, yₜ₊₁ | x) at x′ to that at the old
value: the resample-move step of Gilks and Berzuini (2001).

Resampling merges the paths, and a static site that is moved given one path is too sure of itself.
Here each step in turn is offered a draw from its prior, and its neighbours judge it. The cells of a
plate that never meet are judged one by one. Symbols with memory need no judging, once the burst is
over: their trellis gives exact draws.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..backend import to_numpy
from ..density import (
    Advance,
    Kernel,
    Particle,
    Paths,
    Proposer,
    Randomness,
    Surveyor,
    Trellis,
    continuous_sites,
    particle_axes,
    shifting_support,
    steers,
)
from ..numerics import host_key, put, select, take
from ..program import Data, Plan, Values
from .updates import advance_all

_AXES = particle_axes(True)
# Branches of a trellis, over all steps and draws; they take about a minute.
_MOST_BRANCHES = 10**9


def _terms(kernel: Kernel, particles: Particle, time: Any, values: Values) -> tuple[jax.Array, ...]:
    """A step's log prior and log likelihood, (particles, *cells), up to what `values` cannot change."""
    weights = jax.vmap(kernel.weigh, (_AXES, None, 0))(particles, time, values)
    if kernel.plan.separable:
        return weights.cells.prior, weights.cells.likelihood
    return weights.log_prior, weights.log_likelihood


def _accepts(key: jax.Array, log_ratio: jax.Array) -> jax.Array:
    return jnp.log(jax.random.uniform(key, log_ratio.shape, jnp.float32)) < log_ratio


def _likelihood_looks_back(plan: Plan) -> bool:
    """Whether a step's likelihood, given its own sampled sites, depends on those of the step before."""
    structure, symbols = plan.structure, {symbol.name for symbol in plan.symbols}
    return any(
        density.sources & set(plan.cell_carry)
        for name, density in structure.from_carry["density"].items()
        if plan.variables[name].kind == "observed"
        or structure.flow["density"][name].sources & symbols
    )


def move_past(
    kernel: Kernel, key: jax.Array, first: Particle, paths: Values, time: jax.Array
) -> tuple[Values, jax.Array]:
    """Moves all steps before `time` but the last. Returns the paths, and their gain in log-density.

    The carry must hold no more than one step's sites. `first` are the particles before step 0.
    """
    proposer, count = Proposer(kernel), next(iter(paths.values())).shape[1]
    follow = jax.vmap(kernel.follow, (_AXES, None, 0), _AXES)
    # Where it does not, the next step's likelihood cancels. It is most of the cost, being a sum over symbols.
    used = 1 + _likelihood_looks_back(kernel.plan)

    def step(index: jax.Array, state: Any) -> Any:
        particles, old, paths, gain = state
        draw_key, accept_key = jax.random.split(jax.random.fold_in(key, index))
        chance = proposer.randomness(draw_key, count)
        new = jax.vmap(proposer.draw, (_AXES, None, 0))(particles, index, chance)[0]
        following = take(paths, index + 1)

        def judge(values: Values) -> tuple[jax.Array, jax.Array]:
            prior, likelihood = _terms(kernel, particles, index, values)
            later = _terms(kernel, follow(particles, index, values), index + 1, following)
            return prior, likelihood + sum(later[:used])

        prior_change, log_ratio = map(jnp.subtract, judge(new), judge(old))
        accept = _accepts(accept_key, log_ratio)
        values = select(accept, new, old)
        gain += jnp.where(accept, prior_change + log_ratio, 0).reshape(count, -1).sum(axis=1)
        return follow(particles, index, values), following, put(paths, index, values), gain

    start = first, take(paths, 0), paths, jnp.zeros(count)
    return jax.lax.fori_loop(0, time - 1, step, start)[2:]


def move_cells(
    proposer: Proposer,
    key: jax.Array,
    before: Particle,
    chance: Randomness,
    after: Advance,
    time: jax.Array,
    power: jax.Array,
) -> Randomness:
    """Offers each cell fresh noise for the step under way, whose likelihood counts to `power`."""
    draw_key, accept_key = jax.random.split(key)
    fresh = chance._replace(noise=proposer.randomness(draw_key, len(chance.key)).noise)
    offered = advance_all(proposer, True, before, time, fresh)
    new, old = (_terms(proposer.kernel, before, time, each.path)[1] for each in (offered, after))
    accept = _accepts(accept_key, power * (new - old))

    def by_cell(fresh: jax.Array, kept: jax.Array) -> jax.Array:
        shape = (*accept.shape, -1)
        return select(accept, fresh.reshape(shape), kept.reshape(shape)).reshape(kept.shape)

    return chance._replace(noise=jax.tree.map(by_cell, fresh.noise, chance.noise))


class Redrawer:
    """Draws the discrete sites anew, given the continuous ones. `plan` has no Kalman part."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._surveyor, self._draw = plan, Surveyor(plan), to_numpy(self._each)

    def trellis(self, data: Data, count: int) -> Trellis | None:
        """None if there is none that `count` draws can afford, or if redrawing would not help."""
        # A continuous site that follows the symbols holds them where they are.
        if steers(self._plan) or shifting_support(self._plan):
            return None
        return self._surveyor.find(data, _MOST_BRANCHES // (count * self._plan.structure.length))

    def _each(self, key: jax.Array, data: Data, trellis: Trellis, draws: Values, rows: Any) -> Any:
        paths = Paths(Kernel(self._plan, data, lean=True), trellis)

        def one(inputs: tuple[jax.Array, Values]) -> tuple[Values, Values, Any]:
            row, values = inputs
            holds = trellis.memories is not None or paths.holds(values)
            return *paths.complete(jax.random.fold_in(key, row), values), holds

        # One at a time: the tables of one draw can take megabytes.
        return jax.lax.map(one, (rows, draws))

    def draw(
        self, random: np.random.Generator, data: Data, trellis: Trellis, draws: Values
    ) -> tuple[Values, Values] | None:
        """All sites, and the discrete ones' probabilities; None if the trellis is wrong for a draw."""
        given = {site.name: draws[site.name] for site in continuous_sites(self._plan)}
        rows = np.arange(len(next(iter(draws.values()))))
        sites, probabilities, holds = self._draw(host_key(random), data, trellis, given, rows)
        return jax.device_put((sites, probabilities)) if holds.all() else None
