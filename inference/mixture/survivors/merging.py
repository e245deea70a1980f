"""Merges the hypotheses that have become alike, whatever their past outcomes were.

They come from the heaviest to the lightest. Each joins the first node whose founder is near it, or founds
a new one. A node has the moments of its members (Salmond, 1990, Mixture reduction algorithms for target
tracking in clutter). Only founders in the same cell of a coarse grid are looked at, so the time is linear
in the number of hypotheses.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...backend import at, read_now, times
from ...numerics import Belief, pack, put, whitener
from ..lattice import Survivors

# In standard deviations. On 8PSK at 7 dB this loses 0.004 bit a symbol, and 1.1 loses 0.015.
_RADIUS = 0.8

# One that is this many nats behind the best gets a deviation more, which saves a third of the survivors.
_LIGHT = 10.0
_CELL, _MOST_IN_CELL = 3.0, 64  # standard deviations; founders that are looked at
_FINE = 32.0  # the default limit of 256 then has its full resolution up to 64 hypotheses
_APART = 1e8  # standard deviations that a unit of difference in the memory counts for


def coarseness(count: Any, sustained: Any) -> jax.Array:
    """The factor on the tolerances of splitting and merging, among `count` hypotheses under this limit.

    The number of hypotheses grows as a power of the resolution, and would burst any limit where many
    unknowns are in doubt. This halves the time of acquiring a wide CFO, and loses 0.001 bit a symbol.
    """
    return jnp.sqrt(jnp.sqrt(jnp.maximum(count * (_FINE / sustained) ** 2, 1.0)))


class Nodes(NamedTuple):
    """The nodes of a step so far: the first `count` of `survivors`, which here have plain weights.

    Attributes:
        founders: Of each, the founder's `place`.
        links: For each cell its first node, and then for each node the next one in its cell. They
            are numbered from `base`, so that those of earlier steps need not be cleared.
    """

    survivors: Survivors
    count: Any
    founders: jax.Array
    links: jax.Array
    base: Any

    @classmethod
    def within(cls, survivors: Survivors) -> "Nodes":
        """None yet, in the arrays of `survivors`."""
        room, size = survivors.state.mean.shape
        links, nought = jnp.full(2 * room, -1, np.int32), np.int32(0)
        return cls(survivors, nought, jnp.zeros((room, size + 1)), links, nought)


def hashed(arrays: Any) -> jax.Array:
    """One number, which differs where the arrays do."""
    vector = pack(leaf * np.float64(1) for leaf in jax.tree.leaves(arrays))
    return times(vector, jnp.asarray(np.sqrt(np.arange(2, 2 + len(vector)) + np.pi)))


class Metric(NamedTuple):
    """Distances by the covariance of the most probable hypothesis, which is like any other's near it."""

    mean: jax.Array
    root: jax.Array
    memory: jax.Array

    @classmethod
    def of(cls, state: Belief, memory: Any) -> "Metric":
        # One part of a state may follow from the others, which the linearisation has not quite right.
        covariance = state.covariance
        root = whitener(covariance + np.eye(len(covariance)) * (1e-3 * covariance + 1e-30))
        return cls(state.mean, root, hashed(memory))

    def place(
        self, mean: jax.Array, memory: Any, periods: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The mean, moved by whole periods to the nearest; and coordinates in standard deviations.

        The last of those keeps unequal memories apart.
        """
        apart = mean - self.mean
        turns = periods * jnp.round(apart / jnp.where(periods > 0, periods, 1))
        other = _APART * (hashed(memory) - self.memory)
        return mean - turns, jnp.append(times(self.root, apart - turns), other)


def cell_of(place: jax.Array, count: int) -> jax.Array:
    mixed = hashed(jnp.round(place / _CELL))
    return jnp.clip(((mixed - jnp.floor(mixed)) * count).astype(np.int32), 0, count - 1)


def radius_of(log_weight: jax.Array, coarseness: Any) -> jax.Array:
    """For a hypothesis with this `log_weight` against the best."""
    return _RADIUS * coarseness + jnp.minimum((log_weight / _LIGHT) ** 2, 1)


def join(nodes: Nodes, new: Survivors, place: jax.Array, cell: Any, radius: Any) -> Any:
    """The nodes with one more hypothesis, which has a plain weight; and the node that it went to."""
    room = len(nodes.founders)

    def look(slot: jax.Array, count: Any) -> Any:
        node = at(nodes.links, slot) - nodes.base
        apart = at(nodes.founders, jnp.maximum(node, 0)) - place
        return slot, node, (node < 0) | (jnp.sum(apart**2) > radius**2), count + 1

    slot, node, is_new, _ = jax.lax.while_loop(
        lambda found: found[2] & (found[1] >= 0) & (found[3] < _MOST_IN_CELL),
        lambda found: look(room + found[1], found[3]),
        look(cell, np.int32(0)),
    )
    node = jnp.where(is_new, nodes.count, node)
    old = read_now(at(nodes.survivors[:2], node), node)
    weight, (mean, covariance) = jax.tree.map(lambda each: jnp.where(is_new, 0, each), old)
    total = weight + new.log_weight
    part, shift = new.log_weight / total, new.state.mean - mean
    covariance += part * (new.state.covariance - covariance + (1 - part) * jnp.outer(shift, shift))
    merged = Survivors(total, Belief(mean + part * shift, covariance), new.memory)
    return Nodes(
        put(nodes.survivors, node, merged),
        nodes.count + is_new,
        put(nodes.founders, jnp.where(is_new, node, room - 1), place),
        put(nodes.links, slot, nodes.base + node),
        nodes.base,
    ), node
