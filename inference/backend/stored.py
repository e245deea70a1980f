"""Runs a jaxpr again, so that XLA computes each sine and each shared result only once."""

from collections.abc import Callable, Collection
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Var

from .arithmetic import once
from .equations import apply, atom_value, inlined, needed, variables
from .phasor import phasor
from .switch import uses

_TINY = 16  # elements of a factor


def _once_by_parts(value: jax.Array) -> jax.Array:
    if jnp.iscomplexobj(value):
        return jax.lax.complex(once(value.real), once(value.imag))
    return once(value)


# For a value and its tangents, which XLA would else compute again for every enumerated outcome.
_stored = jax.custom_jvp(_once_by_parts)
_stored.defjvps(lambda tangent, *_: _stored(tangent))


@jax.custom_jvp
def _exp(value: jax.Array) -> jax.Array:
    if jnp.iscomplexobj(value) and uses("phasors"):
        return phasor(value.imag, jnp.exp(-value.real))
    return _stored(jnp.exp(value))


@jax.custom_jvp
def _sin(value: jax.Array) -> jax.Array:
    return _stored(jnp.sin(value))


@jax.custom_jvp
def _cos(value: jax.Array) -> jax.Array:
    return _stored(jnp.cos(value))


_exp.defjvps(lambda tangent, result, _: tangent * result)
_sin.defjvps(lambda tangent, _, value: tangent * _cos(value))
_cos.defjvps(lambda tangent, _, value: -tangent * _sin(value))
# XLA takes a sine for cheap, and would compute it again for every element of a Jacobian.
_STORED_RESULTS = {"exp": _exp, "sin": _sin, "cos": _cos}


def tangent_map(function: Callable[..., Any], *at: Any, has_aux: bool = False) -> Any:
    """`jax.linearize`, with what all tangents share stored. Else XLA computes it anew for each."""

    def kept(leaf: Any) -> Any:
        # Not `_stored`, whose rule for tangents cannot be transposed for a gradient.
        is_number = isinstance(leaf, jax.Array) and leaf.dtype.kind in "fc"
        return _once_by_parts(leaf) if is_number else leaf

    value, push, *rest = jax.linearize(function, *at, has_aux=has_aux)
    return value, jax.tree.map(kept, push), *rest


def _is_tiny_product(equation: Any) -> bool:
    if equation.primitive.name != "dot_general":
        return False
    (summed, _), (shared, _) = equation.params["dimension_numbers"]
    sizes = [each.aval.size for each in equation.invars]
    return len(summed) == 1 and not shared and 0 < min(sizes) <= max(sizes) <= _TINY


def _by_terms(equation: Any, left: Any, right: Any) -> jax.Array:
    """A matrix product as a sum of terms, which stay elementwise over a batch of hypotheses."""
    ((first,), (second,)), result = (
        equation.params["dimension_numbers"][0],
        equation.outvars[0].aval,
    )
    left, right = jnp.moveaxis(left, first, 0), jnp.moveaxis(right, second, 0)
    left = left.reshape(left.shape + (1,) * (right.ndim - 1)).astype(result.dtype)
    return reduce(jnp.add, map(jnp.multiply, left, right.astype(result.dtype)))


def replay_stored(
    equations: list[Any], known: dict[Var, Any], wanted: Any, late: Collection[Var] = ()
) -> Any:
    """The values of the variables `wanted`. What the variables `late` do not affect is stored."""
    late, early = set(late), set()
    read = partial(atom_value, known=known)
    for equation in needed(equations, jax.tree.leaves(wanted), known)[0]:
        primitive, inputs = equation.primitive, variables(equation.invars)
        if late.isdisjoint(inputs):
            early.update(out for out in equation.outvars if out.aval.dtype.kind in "fc")
        else:
            late.update(equation.outvars)
            known |= {each: _stored(known[each]) for each in inputs if each in early}
            early.difference_update(inputs)
        values, stored = list(map(read, equation.invars)), _STORED_RESULTS.get(primitive.name)
        if stored is None and uses("small-products") and _is_tiny_product(equation):
            stored = partial(_by_terms, equation)
        results = [stored(*values)] if stored else apply(equation, values)
        for variable, result in zip(equation.outvars, results, strict=True):
            known.setdefault(variable, result)
    return jax.tree.map(lambda atom: jnp.asarray(read(atom)), wanted)


def differentiable(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, which takes derivatives itself, in a form whose gradient is that of its results.

    Its `stop_gradient`s were meant for those derivatives, and a stored tangent cannot be transposed.
    """

    def evaluated(closed: Any, inputs: Any) -> list[Any]:
        jaxpr = closed.jaxpr
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))
        for each in needed(jaxpr.eqns, jaxpr.outvars)[0]:
            values, name = [atom_value(atom, known) for atom in each.invars], each.primitive.name
            inner = inlined(each)
            if name == "jit" or inner and inner.jaxpr.debug_info.func_name == "_once_by_parts":
                values = evaluated(inner, values)
            elif name != "stop_gradient":
                values = apply(each, values)
            known.update(zip(each.outvars, values, strict=True))
        return [atom_value(atom, known) for atom in jaxpr.outvars]

    def run(*arguments: Any) -> Any:
        closed, like = jax.make_jaxpr(function, return_shape=True)(*arguments)
        return jax.tree.structure(like).unflatten(evaluated(closed, jax.tree.leaves(arguments)))

    return run
