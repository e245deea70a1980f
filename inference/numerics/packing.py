"""Real and complex arrays as one real vector, which is what Kalman filters and NUTS work on."""

import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_complex(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.complexfloating)


def as_real(value: jax.Array) -> jax.Array:
    """Gives a complex array a last axis of real and imaginary parts."""
    return jnp.stack([value.real, value.imag], axis=-1) if is_complex(value) else value


def real_shape(like: Any) -> tuple[int, ...]:
    return (*like.shape, 2) if is_complex(like) else tuple(like.shape)


def real_size(likes: Iterable[Any]) -> int:
    return sum(math.prod(real_shape(like)) for like in likes)


def pack(values: Iterable[jax.Array]) -> jax.Array:
    parts = [as_real(value).ravel() for value in values]
    return jnp.concatenate(parts) if parts else jnp.zeros(0)


def split(vector: jax.Array, shapes: Iterable[tuple[int, ...]]) -> list[jax.Array]:
    """Cuts the last axis of `vector` into arrays of `shapes`."""
    parts, start = [], 0
    for shape in shapes:
        stop = start + math.prod(shape)
        parts.append(vector[..., start:stop].reshape(vector.shape[:-1] + tuple(shape)))
        start = stop
    return parts


def unpack(vector: jax.Array, likes: Iterable[Any]) -> list[jax.Array]:
    """The inverse of `pack`, for arrays with the shapes and types of `likes`."""
    likes = list(likes)
    parts = split(vector, map(real_shape, likes))
    return [
        jax.lax.complex(part[..., 0], part[..., 1]) if is_complex(like) else part
        for part, like in zip(parts, likes, strict=True)
    ]


def take(tree: Any, index: Any) -> Any:
    """Indexes the first axis of every array in `tree`."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def take_cells(tree: Any, index: jax.Array, rank: int) -> Any:
    """`take` with an index for each cell: `rank` axes that end `index` and follow each leaf's first."""
    if rank == 0:
        return take(tree, index)
    cells = jnp.indices(index.shape[-rank:], sparse=True)
    return take(tree, (index, *cells))


def put(tree: Any, index: Any, values: Any) -> Any:
    """The counterpart of `take`, for one position."""
    return jax.tree.map(
        lambda leaf, value: jax.lax.dynamic_update_index_in_dim(leaf, value, index, 0), tree, values
    )


def select(condition: jax.Array, chosen: Any, other: Any) -> Any:
    """`where` over two trees, with `condition` along the leading axes."""

    def choose(first: jax.Array, second: jax.Array) -> jax.Array:
        trailing = (1,) * (jnp.ndim(first) - jnp.ndim(condition))
        return jnp.where(jnp.reshape(condition, jnp.shape(condition) + trailing), first, second)

    return jax.tree.map(choose, chosen, other)


def on_host(tree: Any) -> Any:
    """As NumPy arrays. For many small ones it is quicker than `jax.device_get`."""
    return jax.tree.map(np.asarray, tree)
