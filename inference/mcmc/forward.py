"""Bursts whose discrete sites have a trellis."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..density import Excerpt, Paths, Terms, Trellis, joint_weights
from ..numerics import bcjr
from ..program import Data, Plan, Values
from .burst import BurstDensity, Swept


def _tempered(weights: Any, power: jax.Array) -> jax.Array:
    total = joint_weights(weights._replace(log_likelihood=power * weights.log_likelihood))
    return jnp.where(power > 0, total, 0)


class SummedBurst(BurstDensity):
    """Its data come with their trellis."""

    method = "the discrete sites summed over a trellis"

    def __init__(
        self, plan: Plan, data: tuple[Data, Trellis], excerpt: Excerpt | None = None
    ) -> None:
        super().__init__(plan, data[0], excerpt, sum_chain=False)
        trellis = data[1]
        if excerpt:
            # A later excerpt then starts in a state that may be wrong, and its first steps suffer.
            cut = partial(
                jax.lax.dynamic_slice_in_dim, start_index=excerpt.first, slice_size=excerpt.length
            )
            trellis = jax.tree.map(cut, trellis)
        self.paths = Paths(self.kernel, trellis)

    def terms(self, point: jax.Array) -> Terms:
        values, log_jacobian = self.joint.constrain(point[: self.size], {})
        prior, likelihood = self.paths.terms(*self.paths.tables(values))
        return Terms(prior + log_jacobian, likelihood)

    def extend(self, key: jax.Array, point: jax.Array, kept: Any) -> jax.Array:
        return self.flatten(self.paths.extend(key, self.values(point), kept))

    def complete(
        self, full: Plan | None, key: jax.Array, points: jax.Array
    ) -> tuple[Values, Values]:
        # One at a time: the tables of one draw can take megabytes.
        inputs = jax.random.split(key, len(points)), points
        return jax.lax.map(lambda each: self.paths.complete(each[0], self.values(each[1])), inputs)

    def holds(self, point: jax.Array) -> jax.Array:
        return self.paths.holds(self.values(point))

    def pinned(self, key: jax.Array) -> jax.Array:
        """Whether a continuous path from the prior gives the discrete sites away.

        Each sequence of them is then a mode of its own, and NUTS cannot pass from one to the next.
        """
        return self.paths.pinned(self.values(self.extend(key, jnp.zeros(self.size), 0)))


class PathBurst(SummedBurst):
    """For a wide trellis, whose gradient costs too much: NUTS moves given one path through it.

    A point ends with the index of the path's first state, and of its outcome in each step. A sweep
    draws the whole path anew. The search still weighs its members with the path summed out.
    """

    method = "exact draws of the discrete sites from a trellis"

    def __init__(
        self, plan: Plan, data: tuple[Data, Trellis], excerpt: Excerpt | None = None
    ) -> None:
        super().__init__(plan, data, excerpt)
        self.steps = np.append(self.steps, np.arange(1 + len(self.times)))

    def extend(self, key: jax.Array, point: jax.Array, kept: Any) -> jax.Array:
        return point.at[: self.size].set(super().extend(key, point, kept))

    def conditional(self, point: jax.Array) -> Terms:
        path = self.paths.sites_along(point[self.size :].astype(int))
        return self.joint.terms(point[: self.size], path)

    def sweep(self, key: jax.Array, point: jax.Array, powers: jax.Array) -> Swept:
        paths = self.paths
        head, tables = paths.tables(self.values(point))
        tempered = _tempered(head, powers[0]), _tempered(tables, powers[1:, None, None])
        filtered, totals = paths.filtered(*tempered)
        states, outcomes = bcjr.sample(key, filtered, paths.trellis.successors)
        outside = paths.terms(head, tables).tempered(powers)
        excess = jnp.sum(outside - jnp.where(powers > 0, totals, 0))
        return Swept(point.at[self.size :].set(jnp.append(states[0], outcomes)), {}, excess)
