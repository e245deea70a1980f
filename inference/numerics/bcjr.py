"""Sums over the paths of a trellis: forward, smoothed, and one path at random.

A branch is a state s with one outcome o, has the log-weight γₜ(s, o), and leads to the state
`successors[s, o]`. Without logarithms,

    αₜ₊₁(s') = Σ αₜ(s) γₜ(s, o) over the branches that lead to s',
    P(s, o at t | all) = αₜ(s) γₜ(s, o) / αₜ₊₁(s') × P(s' at t + 1 | all).

This is the algorithm of Bahl, Cocke, Jelinek and Raviv (1974), with its second pass on probabilities.
Tables are (steps, states, outcomes, *cells), where each cell has a trellis of its own. `successors` is
a NumPy array (states, outcomes), or has the steps first if it changes.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp

from .weights import categorical

FLOOR = -1e30
"""In place of −inf, since the gradient of a sum over −inf alone is NaN."""


def merged(branches: jax.Array, successors: Any) -> jax.Array:
    """The next states' log-weights, from one step's branches."""
    count, ends = len(branches), successors.ravel()
    branches = jnp.maximum(branches, FLOOR).reshape(len(ends), *branches.shape[2:])
    if isinstance(ends, np.ndarray):  # Gathering is quicker than scattering.
        arriving = [np.flatnonzero(ends == state) for state in range(count)]
        width = max(map(len, arriving))
        index = np.array([np.pad(x, (0, width - len(x)), constant_values=-1) for x in arriving])
        real = (index >= 0).reshape(index.shape + (1,) * (branches.ndim - 1))
        return logsumexp(jnp.where(real, branches[index], FLOOR), axis=1)
    peaks = jnp.full_like(branches[:count], FLOOR).at[ends].max(jax.lax.stop_gradient(branches))
    mass = jnp.zeros_like(peaks).at[ends].add(jnp.exp(branches - peaks[ends]))
    return peaks + jnp.log(jnp.where(mass > 0, mass, 1))


def _at(successors: Any, time: Any) -> Any:
    return successors if successors.ndim == 2 else successors[time]


def forward(first: jax.Array, tables: jax.Array, successors: Any) -> tuple[jax.Array, jax.Array]:
    """The states' log-probabilities before each step; and the log-weight of `first`, and of each step."""

    def step(weights: jax.Array, inputs: Any) -> tuple[jax.Array, Any]:
        following = merged(weights[:, None] + inputs[1], _at(successors, inputs[0]))
        shift = jax.lax.stop_gradient(following.max(axis=0))
        return following - shift, (weights, shift)

    last, (weights, shifts) = jax.lax.scan(step, first, (jnp.arange(len(tables)), tables))
    masses = logsumexp(jnp.concatenate([weights, last[None]]), axis=1)
    totals = jnp.concatenate([masses[:1], shifts + jnp.diff(masses, axis=0)])
    return weights - masses[:-1, None], totals


def backward(tables: jax.Array, successors: Any) -> jax.Array:
    """log βₜ(s), the weight of step t and the later ones, with a peak of 0: (steps + 1, states, *cells)."""

    def back(later: jax.Array, inputs: Any) -> tuple[jax.Array, jax.Array]:
        weights = logsumexp(inputs[1] + later[_at(successors, inputs[0])], axis=1)
        weights -= weights.max(axis=0)
        return weights, weights

    last, inputs = jnp.zeros_like(tables[0, :, 0]), (jnp.arange(len(tables)), tables)
    return jnp.concatenate([jax.lax.scan(back, last, inputs, reverse=True)[1], last[None]])


def smooth(filtered: jax.Array, successors: Any) -> jax.Array:
    """The branches' probabilities given all steps, from their log-weights given the steps so far."""

    def back(later: jax.Array, inputs: Any) -> tuple[jax.Array, jax.Array]:
        branches, ends = inputs[1], _at(successors, inputs[0])
        posterior = jnp.exp(branches - merged(branches, ends)[ends]) * later[ends]
        return posterior.sum(axis=1), posterior

    last = jax.nn.softmax(merged(filtered[-1], _at(successors, -1)), axis=0)
    return jax.lax.scan(back, last, (jnp.arange(len(filtered)), filtered), reverse=True)[1]


def sample(key: jax.Array, filtered: jax.Array, successors: Any) -> tuple[jax.Array, jax.Array]:
    """One path's states and outcomes, each (steps, *cells). `filtered` is as for `smooth`."""
    steps, _, width, *cells = filtered.shape

    def back(later: jax.Array, inputs: Any) -> tuple[jax.Array, jax.Array]:
        ends = _at(successors, inputs[0]).reshape(-1, *[1] * len(cells))
        branches = jnp.where((ends == later) | (later < 0), inputs[1].reshape(-1, *cells), -jnp.inf)
        branch = categorical(inputs[2], branches).astype(jnp.int32)
        return branch // width, branch

    inputs = jnp.arange(steps), filtered, jax.random.split(key, steps)
    return jnp.divmod(
        jax.lax.scan(back, jnp.full(cells, -1, jnp.int32), inputs, reverse=True)[1], width
    )
