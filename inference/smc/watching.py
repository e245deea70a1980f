"""A pass that keeps what plots need: the quantiles of the particles, and who descends from whom."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..numerics import as_real
from ..program import Data
from ..results import quantiles
from .driver import first_state
from .filter import Filter, FilterConfig


@partial(jax.jit, static_argnums=(0, 1))
def watched_pass(
    settings: FilterConfig, names: tuple[str, ...], key: jax.Array, data: Data
) -> tuple[dict[str, jax.Array], jax.Array]:
    """The pass that `key` gave: quantiles by site, (steps, levels, real numbers), and the parents."""
    engine = Filter(settings, data)

    def step(state: Any, time: jax.Array) -> tuple[Any, Any]:
        own_key = jax.random.fold_in(key, time + 1)
        state, _, after, parents = engine.step(own_key, state)
        found = {}
        for index, name in enumerate(names):
            values = as_real(after.values[name] * 1.0)
            if name in after.variances:  # A Kalman particle is a Gaussian.
                noise = jax.random.normal(jax.random.fold_in(key, 2**31 - 2 - index), values.shape)
                values += jnp.sqrt(after.variances[name]) * noise
            found[name] = quantiles(engine.plan.variables[name], jnp.exp(state.log_weights), values)
        return state, (found, parents)

    times = jnp.arange(settings.plan.structure.length)
    return jax.lax.scan(step, first_state(settings, key, data), times)[1]


def surviving_ancestors(parents: Any) -> np.ndarray:
    """How many of the particles before each step have a descendant at the end, (steps,).

    `parents` are (steps, particles, *cells), and the cell with the fewest counts.
    """
    parents = np.reshape(parents, (*np.shape(parents)[:2], -1))
    origins, counts = np.indices(parents.shape[1:])[0], []
    for row in parents[::-1]:
        origins = np.take_along_axis(row, origins, axis=0)
        counts.append(1 + np.count_nonzero(np.diff(np.sort(origins, axis=0), axis=0), axis=0).min())
    return np.array(counts[::-1])
