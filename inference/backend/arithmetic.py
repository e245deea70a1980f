"""Plain arithmetic, in the forms that XLA's CPU backend runs quickest on tiny arrays."""

from functools import reduce

import jax
import jax.numpy as jnp

from .switch import uses

_SHORT = 12  # terms of a product
_LONGEST_SINGLE_SUM = 2**12  # the most terms that float32 may add one after the other


def once(value: jax.Array) -> jax.Array:
    """`value`, computed once. XLA repeats all that leads to a value in each use, but no division."""
    return value / jnp.where(jnp.isnan(value), 2, 1) if uses("once") else value


def times(matrix: jax.Array, other: jax.Array) -> jax.Array:
    """`matrix @ other`. Under vmap, XLA's products and sums over a short axis are slow; terms are not."""
    if not (0 < len(other) <= _SHORT and uses("small-products")):
        return matrix @ other
    columns = matrix if other.ndim == 1 else matrix[..., None, :]
    return once(reduce(jnp.add, [columns[..., index] * row for index, row in enumerate(other)]))


def running_total(terms: jax.Array) -> jax.Array:
    """Of terms that are not negative. On a CPU a plain loop is quickest, to compile and to run."""
    keeps_digits = terms.dtype != jnp.float32 or len(terms) <= _LONGEST_SINGLE_SUM
    if keeps_digits and jax.default_backend() == "cpu" and uses("running-total"):
        return jax.lax.scan(lambda sum_, term: (sum_ + term,) * 2, terms.dtype.type(0), terms)[1]
    # A parallel sum is rounded unevenly: it can dip, or rise at a term of zero.
    return jax.lax.cummax(jnp.where(terms > 0, jnp.cumsum(terms, dtype=terms.dtype), 0))
