"""Reads and writes in the large arrays of a compiled loop, which XLA must update in place.

Positions are never negative, so none of these spends operations on counting from the end.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .switch import uses


def at(tree: Any, index: Any) -> Any:
    """One row of each array."""
    row = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    return jax.tree.map(lambda leaf: row(leaf, index), tree)


def lanes_at(tree: Any, first: Any, count: int) -> Any:
    """`count` rows of each array."""
    rows = partial(lax.dynamic_slice_in_dim, slice_size=count, allow_negative_indices=False)
    return jax.tree.map(lambda leaf: rows(leaf, first), tree)


def put_lanes(tree: Any, first: Any, rows: Any) -> Any:
    """The counterpart of `lanes_at`."""
    write = partial(lax.dynamic_update_slice_in_dim, axis=0, allow_negative_indices=False)
    return jax.tree.map(lambda leaf, new: write(leaf, new.astype(leaf.dtype), first), tree, rows)


def read_now(values: Any, index: Any) -> Any:
    """`values`, which were read at `index` from arrays that are about to be written.

    XLA would read them again in each use, and copy the whole array to keep it until then. It does
    not move a read past a loop, though, not even one that never runs.
    """
    if not uses("in-place"):
        return values
    begun = index, values
    return lax.while_loop(lambda x: x[0] < 0, lambda x: jax.tree.map(jnp.negative, x), begun)[1]
