"""The branches of one step, where a particle sums over a discrete carry.

A branch is a state with one configuration of the step's discrete sites. Tables over the branches
are (states × configurations, *cells). In a plate every cell has a distribution of its own over the states.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..numerics import bcjr, take_cells
from ..program import FixedTrellis
from .particle import Particle, States


def first_states(trellis: FixedTrellis, carry: list[Any], cells: tuple[int, ...]) -> States:
    count = len(trellis.successors)
    pmf = jnp.full((count, *cells), bcjr.FLOOR, jnp.result_type(float)).at[0].set(0)
    if trellis.values is not None:
        return States([jnp.asarray(leaf) for leaf in trellis.values], pmf)
    return States([jnp.broadcast_to(carry[i], (count, *carry[i].shape)) for i in trellis.held], pmf)


def _with_leaves(trellis: FixedTrellis, particle: Particle, leaves: list[jax.Array]) -> Particle:
    own = dict(zip(trellis.held, leaves, strict=True))
    return particle._replace(carry=[own.get(i, leaf) for i, leaf in enumerate(particle.carry)])


def in_state(trellis: FixedTrellis, particle: Particle, state: jax.Array) -> Particle:
    """The particle with the carry of `state`, which has the shape of the cells."""
    assert particle.states is not None
    leaves = take_cells(particle.states.leaves, state[None], state.ndim)
    return _with_leaves(trellis, particle, [leaf[0] for leaf in leaves])


def over_branches(
    trellis: FixedTrellis, particle: Particle, from_state: Callable[[Particle], Any]
) -> tuple[Any, Any, list[jax.Array]]:
    """Runs `from_state` in every state.

    That gives the terms without discrete sites, and by configuration the terms with them and the
    next carry. Returns the first, the second by branch with its state's probability in the prior,
    and the leaves of the next states.
    """
    assert particle.states is not None
    leaves, log_pmf = particle.states
    own, terms, following = jax.vmap(
        lambda each: from_state(_with_leaves(trellis, particle, each)), out_axes=(None, 0, 0)
    )(leaves)
    log_pmf = log_pmf[:, None]
    terms = terms._replace(
        prior=jnp.where(log_pmf > bcjr.FLOOR / 2, log_pmf + terms.prior, -jnp.inf)
    )
    if trellis.values is None:
        leading_there = np.unique(trellis.successors[0], return_index=True)[1]
        leaves = [following[index][0, leading_there] for index in trellis.held]
    return own, jax.tree.map(lambda table: table.reshape(-1, *table.shape[2:]), terms), leaves


def by_state(trellis: FixedTrellis, branches: jax.Array) -> jax.Array:
    """The same table as (states, configurations, *cells)."""
    return branches.reshape(*trellis.successors.shape, *branches.shape[1:])
