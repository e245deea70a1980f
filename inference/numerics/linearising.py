"""The one linearisation: f(x) ≈ f(x₀) + J (x − x₀), with the Jacobian J by forward differentiation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..backend import tangent_map, times


class Affine(NamedTuple):
    """x ↦ value + jacobian (x − point)."""

    value: jax.Array
    jacobian: jax.Array
    point: jax.Array

    def __call__(self, vector: jax.Array) -> jax.Array:
        if vector is self.point:  # the compiler may not take x − x for zero
            return self.value
        return self.value + times(self.jacobian, vector - self.point)


def linearise(
    function: Callable[[jax.Array], tuple[Any, Any]], point: jax.Array, is_long: bool = False
) -> tuple[Any, Any]:
    """An `Affine` for each array in the first result of `function`; and its second result as it is.

    Args:
        is_long: Whether the point has so many elements that their shared work is worth storing.
    """

    def with_values(at: jax.Array) -> tuple[Any, Any]:
        return (results := function(at))[0], results

    if not len(point):
        values, rest = function(point)
        jacobians = jax.tree.map(lambda value: jnp.zeros((*value.shape, 0)), values)
    elif is_long:
        values, push, rest = tangent_map(function, point, has_aux=True)
        jacobians = jax.vmap(push, out_axes=-1)(jnp.eye(len(point)))
    else:
        jacobians, (values, rest) = jax.jacfwd(with_values, has_aux=True)(point)
    return jax.tree.map(lambda value, by: Affine(value, by, point), values, jacobians), rest
