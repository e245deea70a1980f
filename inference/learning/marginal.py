"""A burst's evidence as a function that JAX can trace, map and differentiate."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero
from numpyro import handlers

from ..errors import ProgramError
from ..mixture import plain_space
from ..program import Data, Structure, read
from .evidence import exact_plan, exact_terms
from .gaussian_sum import filtered_evidence


def _one_at_a_time(function: Callable[[Data], jax.Array]) -> Callable[[Data], jax.Array]:
    """`vmap` would take both sides of every branch. A loop over the batch takes one, with its gradient."""

    @lru_cache(maxsize=8)
    def with_gradient(moving: tuple[int, ...]) -> Any:
        def both(data: Data) -> Any:
            def at(own: dict[int, Any]) -> jax.Array:
                return function([own.get(index, leaf) for index, leaf in enumerate(data)])

            return jax.value_and_grad(at)({index: data[index] for index in moving})

        return jax.jit(sequential_vmap(both))

    def tangent(primals: Any, tangents: Any) -> Any:
        changes = {i: x for i, x in enumerate(tangents[0]) if not isinstance(x, SymbolicZero)}
        value, slopes = with_gradient(tuple(changes))(*primals)
        return value, sum(jnp.sum(jnp.real(slopes[index] * x)) for index, x in changes.items())

    mapped = jax.custom_jvp(jax.jit(sequential_vmap(function)))
    mapped.defjvp(tangent, symbolic_zeros=True)
    return mapped


@lru_cache(maxsize=32)
def _compiled(structure: Structure) -> Callable[[Data], jax.Array]:
    if not any(site.kind == "observed" for site in structure.variables.values()):
        raise ProgramError(
            "No site observes the samples; name the argument that takes them 'received'."
        )
    if plan := exact_plan(structure):
        return jax.jit(lambda data: exact_terms(plan, data).sum())
    space = plain_space(structure)
    for site in space.roles.fitted:
        raise ProgramError(
            f"Site {site.name!r} sets the spread of others, so the evidence has no gradient; make it "
            "a setting, and draw it in your own model."
        )
    for site in space.roles.propagated:
        raise ProgramError(
            f"Site {site.name!r} has too many joint outcomes for a gradient; use fit."
        )
    return _one_at_a_time(lambda data: filtered_evidence(space, data))


def log_evidence(model: Callable[..., Any], keywords: dict[str, Any]) -> jax.Array:
    """The caller may be a NumPyro program, which must not see this one's sites."""
    with handlers.block():
        structure, data = read(model, keywords)
        return _compiled(structure)(list(map(jnp.asarray, data)))
