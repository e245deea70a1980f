"""Metropolis-Hastings moves that keep the static sites diverse.

A move proposes new static values and reads the particle's path again under them. Some proposals
hold the path fixed, which mixes when the data pin it down. Some hold its Gaussian innovations fixed,
which mixes when the prior does (Yu and Meng's interweaving, 2011). The rest lie between: the path
follows a share of each change in its means, so that a shift of the start dies away.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from numpyro.distributions.transforms import biject_to

from ..backend import once
from ..density import Advance, Particle, Proposer, Randomness, map_batched, particle_axes
from ..numerics import invert_lower, pack, put, real_size, select, split, square_root, take
from ..program import Values, gaussian_of
from .paths import move_cells, move_past
from .updates import advance_all

Move = Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]
"""From a key and the continuous static sites as unconstrained points (particles, size), to proposed
points and log q(old | new) − log q(new | old), (particles,)."""


class Cloud(NamedTuple):
    """The particles in the middle of a step.

    Attributes:
        before: The particles as they entered it.
        log_past: The log joint density of each up to there.
        paths: The stored sites of the earlier steps, (steps, particles, ...).
        chance: The randomness of this step.
        after: What the step made of them.
    """

    before: Particle
    log_past: jax.Array
    paths: Values
    chance: Randomness
    after: Advance


def with_pending(after: Advance, pending: jax.Array) -> Advance:
    """Counts the likelihood of observations before the scan with the first step's, to temper both."""
    return after._replace(
        log_weight=after.log_weight + pending, log_density=after.log_density + pending
    )


def population_move(key: jax.Array, points: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A mixture of random walks and independent draws, all scaled by the population itself."""
    count, size = points.shape
    kind_key, pair_key, noise_key, subset_key = jax.random.split(key, 4)
    kind, magnitude = jax.random.uniform(kind_key, (2, count, 1))
    noise = once(jax.random.normal(noise_key, points.shape))
    finite = jnp.where(jnp.isfinite(points), points, 0)
    mean = finite.mean(axis=0)
    covariance = (finite - mean).T @ (finite - mean) / count
    epsilon = jnp.finfo(points.dtype).eps
    ridge = jnp.sqrt(epsilon) * jnp.diag(covariance) + (10 * epsilon * (1 + jnp.abs(mean))) ** 2
    factor = square_root(covariance + jnp.diag(ridge))

    # The difference of two particles has the scale of a mode, or is the jump between two.
    first, second = finite[jax.random.randint(pair_key, (2, count), 0, count)]
    length = jnp.where(kind > 0.9, 1, 2.38 / jnp.sqrt(2 * size) * 10 ** (0.6 - 2 * magnitude))
    walk = points + length * (first - second) + 1e-4 * noise @ factor.T

    # Half of the walks move some coordinates only, so that an awkward one does not hold up the rest.
    ranks = jax.random.uniform(subset_key, (count, size + 1))
    moving = ranks[:, 1:] <= jnp.maximum(
        2 * ranks[:, :1] ** 2, ranks[:, 1:].min(axis=1, keepdims=True)
    )
    walk = jnp.where(moving, walk, points)

    # A Gaussian fitted to the cloud forgets the start in one move, once there is one mode.
    independent = kind < 0.4
    back = (points - mean) @ invert_lower(factor).T
    log_ratio = jnp.sum(jnp.where(independent, noise**2 - back**2, 0), axis=1) / 2
    return jnp.where(independent, mean + noise @ factor.T, walk), log_ratio


class Mover:
    """Moves a cloud, leaving invariant the past times a power of this step's weight."""

    def __init__(self, proposer: Proposer, shared_covariance: bool, move: Move) -> None:
        self._move = move
        self.proposer, self.kernel, self.shared = proposer, proposer.kernel, shared_covariance
        plan = proposer.plan
        self._continuous = [v.name for v in plan.with_role("static") if not v.discrete]
        self._discrete = [v for v in plan.with_role("static") if v.discrete]
        self._innovations = [v.name for v in plan.with_role("sampled") if v.gaussian]

    def _unconstrain(self, static: Values) -> tuple[list[jax.Array], jax.Array]:
        sites = self.kernel.execute(None, 0, lambda name, _: static[name]).sites
        free, log_jacobian = [], jnp.zeros(())
        for name in self._continuous:
            transform = biject_to(sites[name].distribution.support)
            free.append(jnp.asarray(transform.inv(static[name])))
            log_jacobian += jnp.sum(transform.log_abs_det_jacobian(free[-1], static[name]))
        return free, log_jacobian

    def _constrain(self, free: list[jax.Array], discrete: Values) -> Values:
        named = dict(zip(self._continuous, free, strict=True))
        values = self.kernel.execute(
            None,
            0,
            lambda name, distribution: (
                discrete[name] if name in discrete else biject_to(distribution.support)(named[name])
            ),
        ).values
        return discrete | {name: values[name] for name in named}

    def _propose_discrete(self, key: jax.Array, static: Values) -> Values:
        """A symmetric change of about one element, in half of the particles."""
        proposed = {}
        for index, variable in enumerate(self._discrete):
            value = static[variable.name]
            which_key, how_key = jax.random.split(jax.random.fold_in(key, index))
            if variable.outcomes is not None:
                other = jax.random.choice(how_key, variable.outcomes, value.shape)
            else:
                other = value + jax.random.choice(
                    how_key, jnp.array([-3, -2, -1, 1, 2, 3]), value.shape
                )
            changed = jax.random.bernoulli(which_key, 0.5 / real_size(self._discrete), value.shape)
            proposed[variable.name] = jnp.where(changed, other, value).astype(value.dtype)
        return proposed

    def _propose_continuous(self, key: jax.Array, points: jax.Array) -> tuple[jax.Array, jax.Array]:
        if not self._continuous:
            return points, jnp.zeros(len(points))
        proposed = self._move(key, points)
        shapes = [points.shape, points.shape[:1]]
        if not isinstance(proposed, tuple) or list(map(jnp.shape, proposed)) != shapes:
            raise ValueError(
                f"move must return a pair: points of the shape {shapes[0]}, and log ratios of the "
                f"shape {shapes[1]}."
            )
        return proposed

    def _perturb(self, key: jax.Array, chance: Randomness) -> Randomness:
        """Moves the step's randomness, in a third of the particles, leaving its prior invariant."""
        count = len(chance.key)
        fresh_key, size_key = jax.random.split(key)
        fresh = self.proposer.randomness(fresh_key, count)
        draw = jax.random.uniform(size_key, (count,))
        size = once(jnp.where(draw < 1 / 3, 10 ** (-6 * draw), 0))[:, None]
        noise = jax.tree.map(
            lambda old, new: jnp.sqrt(1 - size**2) * old + size * new, chance.noise, fresh.noise
        )
        return Randomness(select(draw < 1 / 6, fresh.key, chance.key), jax.tree.map(once, noise))

    def _carry_over(
        self, old: Particle, new: Particle, time: Any, values: Values, follow: jax.Array
    ) -> tuple[Particle, Values, jax.Array]:
        """One step's values under new static sites, with the same innovations if `follow` is 1.

        Also returns the old particle's successor, and the log-Jacobian of the map.
        """
        given = take(self.kernel.plan.configurations, 0) | values
        before = self.kernel.execute(old, time, lambda name, _: given[name])

        def choose(name: str, distribution: Any) -> jax.Array:
            if name not in self._innovations:
                return given[name]
            was, now = gaussian_of(before.sites[name].distribution), gaussian_of(distribution)
            # Shared between the two ends alike, so that the move back undoes this one.
            lag = (1 - follow) * (now.loc - was.loc) / 2
            innovation = was._replace(loc=was.loc + lag).whiten(given[name])
            moved = now._replace(loc=now.loc - lag).color(pack([innovation]))
            return jnp.where(follow == 0, given[name], moved)

        after = self.kernel.execute(new, time, choose)
        log_jacobian = sum(
            before.sites[n].log_peak() - after.sites[n].log_peak() for n in self._innovations
        )
        moved = {name: after.values[name] for name in values}
        return (
            self.kernel.successor(before, old.belief),
            moved,
            jnp.where(follow == 0, 0, log_jacobian),
        )

    def _reread(
        self, cloud: Cloud, static: Values, follow: jax.Array, time: jax.Array
    ) -> tuple[Particle, jax.Array, Values, jax.Array]:
        """The particles, log joint densities, paths and log-Jacobians under new static sites."""
        kernel, axes = self.kernel, particle_axes(self.shared)

        def enter(
            particle: Particle | None, index: Any, values: Values
        ) -> tuple[Particle, jax.Array]:
            particle, weights = kernel.visit(particle, index, values)
            return particle, weights.log_prior + weights.log_likelihood

        def step(index: jax.Array, state: Any) -> Any:
            old, new, log_past, paths, log_jacobian = state
            values = take(cloud.paths, index)
            if self._innovations:
                carry_over = jax.vmap(self._carry_over, (axes, axes, None, 0, 0), (axes, 0, 0))
                old, values, change = carry_over(old, new, index, values, follow)
                paths, log_jacobian = put(paths, index, values), log_jacobian + change
            new, term = jax.vmap(enter, (axes, None, 0), (axes, 0))(new, index, values)
            return old, new, log_past + term, paths, log_jacobian

        begin = jax.vmap(lambda values: enter(None, 0, values), out_axes=(axes, 0))
        new, log_past = begin(static)
        old = begin(cloud.before.static)[0] if self._innovations else None
        return jax.lax.fori_loop(
            0, time, step, (old, new, log_past, cloud.paths, jnp.zeros_like(log_past))
        )[1:]

    def sweep(self, key: jax.Array, cloud: Cloud, time: jax.Array, power: jax.Array) -> Cloud:
        """One proposal for every particle's static sites, and then for its path where that can be."""
        plan, cloud = self.kernel.plan, self._move_static(key, cloud, time, power)
        past_key, cell_key = jax.random.split(jax.random.fold_in(key, 5))
        if plan.stored and plan.forgets:
            start = jax.vmap(partial(self.kernel.follow, None, 0), out_axes=particle_axes(True))
            first = start(cloud.before.static)
            paths, gain = move_past(self.kernel, past_key, first, cloud.paths, time)
            cloud = cloud._replace(paths=paths, log_past=cloud.log_past + gain)
        if plan.separable and self._innovations:
            chance = move_cells(
                self.proposer, cell_key, cloud.before, cloud.chance, cloud.after, time, power
            )
            cloud = cloud._replace(
                chance=chance, after=self._advance(cloud.before, time, chance)[0]
            )
        return cloud

    def _advance(
        self, before: Particle, time: jax.Array, chance: Randomness
    ) -> tuple[Advance, jax.Array]:
        """The step under way, and the likelihood before the scan that is counted with it."""
        pending = jax.vmap(partial(self.kernel.weigh, None, 0))(before.static).log_likelihood
        pending = jnp.where(time == 0, pending, 0)
        after = advance_all(self.proposer, self.shared, before, time, chance)
        return with_pending(after, pending), pending

    def _move_static(
        self, key: jax.Array, cloud: Cloud, time: jax.Array, power: jax.Array
    ) -> Cloud:
        keys = jax.random.split(key, 5)
        count = len(cloud.log_past)
        unconstrain = jax.vmap(self._unconstrain, axis_size=count)
        free, old_volume = unconstrain(cloud.before.static)
        points, log_ratio = self._propose_continuous(keys[0], jax.vmap(pack, axis_size=count)(free))
        points, log_ratio = once(points), once(log_ratio)
        discrete = self._propose_discrete(keys[1], cloud.before.static)
        static = jax.vmap(self._constrain)(
            split(points, [part.shape[1:] for part in free]), discrete
        )
        follow = jnp.clip(1.6 * jax.random.uniform(keys[2], (count,)) - 0.2, 0, 1) ** 0.5
        before, log_past, paths, log_jacobian = self._reread(cloud, static, follow, time)
        chance = self._perturb(keys[3], cloud.chance)
        after, pending = self._advance(before, time, chance)
        log_past -= pending
        log_ratio += (
            log_past
            - cloud.log_past
            + power * (after.log_weight - cloud.after.log_weight)
            + unconstrain(static)[1]
            - old_volume
            + log_jacobian
        )
        accept = once(log_ratio - jnp.log(jax.random.uniform(keys[4], (count,)))) > 0

        def pick(new: Any, old: Any) -> Any:
            return select(accept, new, old)

        particle = map_batched(pick, self.shared, after.particle, cloud.after.particle)
        return Cloud(
            map_batched(pick, self.shared, before, cloud.before),
            pick(log_past, cloud.log_past),
            select(accept[None], paths, cloud.paths) if self._innovations else paths,
            pick(chance, cloud.chance),
            Advance(particle, *pick(after[1:], cloud.after[1:])),
        )
