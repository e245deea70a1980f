"""Has XLA compile a run of small operations as one kernel.

XLA's CPU backend makes a kernel of every few operations, and calling one takes longer than the
arithmetic of a small step does. It compiles a call that is marked as small in one piece, though.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params
from jax.lax import optimization_barrier

from .equations import ELEMENTWISE, Equation, apply, atom_value, needed, variables
from .switch import uses

# What XLA can put into such a call. Sorting, FFTs and LAPACK are not among it.
_PLAIN = ELEMENTWISE | frozenset(
    """
    acos argmax argmin asin atan bitcast_convert_type broadcast_in_dim clamp closed_call concatenate
    cond cosh cummax cumsum custom_jvp_call digamma dot_general dynamic_slice dynamic_update_slice
    empty erf_inv exp2 gather iota jit le_to lgamma lt_to nextafter pad platform_index
    polynomial random_bits random_fold_in random_seed random_split random_unwrap random_wrap
    reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum reshape rev scan scatter
    scatter-add scatter_add shift_left shift_right_arithmetic shift_right_logical sinh slice split
    squeeze stack tan tile transpose unstack while
    """.split()
)
_LOOPS = {"scan": "jaxpr", "while": "body_jaxpr"}
_BODIES = _LOOPS | {"jit": "jaxpr"}
_FEWEST = 8  # operations that are worth a call
_LARGEST_COPY = 2**15  # elements
_LARGEST_PRODUCT = 2**16  # multiplications, beyond which a library's kernel is better


def _inner(equation: Equation) -> Iterator[Equation]:
    return (each for jaxpr in jaxprs_in_params(equation.params) for each in jaxpr.eqns)


def _products(equation: Equation) -> int:
    if equation.primitive.name == "dot_general":
        summed, shape = equation.params["dimension_numbers"][0][0], equation.invars[0].aval.shape
        return equation.outvars[0].aval.size * math.prod(shape[axis] for axis in summed)
    return equation.outvars[0].aval.size if equation.primitive.name == "mul" else 0


def _is_plain(equation: Equation) -> bool:
    is_small = _products(equation) <= _LARGEST_PRODUCT
    return is_small and equation.primitive.name in _PLAIN and all(map(_is_plain, _inner(equation)))


def _has_loop(equation: Equation) -> bool:
    return equation.primitive.name in _LOOPS or any(map(_has_loop, _inner(equation)))


def _evaluate(equations: list[Equation], known: dict[Any, Any]) -> None:
    for each in equations:
        results = apply(each, [atom_value(atom, known) for atom in each.invars])
        known.update(zip(each.outvars, results, strict=True))


def _as_one(equations: list[Equation], known: dict[Any, Any], wanted: set[Any]) -> None:
    """XLA aborts the process if such a call has an input that it does not use.

    So each input is a result too. None is empty or a visible constant, as XLA would put a copy in its
    place. The barriers hide the constants, and keep JAX from dropping the extra results.
    """
    read = dict.fromkeys(variables(atom for each in equations for atom in each.invars))
    empty = [each for each in read if each in known and not each.aval.size]
    inputs = [each for each in read if each in known and each.aval.size]
    outputs = [out for each in equations for out in each.outvars if out in wanted]

    @jax.jit
    def kernel(values: list[Any]) -> Any:
        own = {each: jnp.zeros(each.aval.shape, each.aval.dtype) for each in empty}
        own |= dict(zip(inputs, values, strict=True))
        _evaluate(equations, own)
        return optimization_barrier(([own[each] for each in outputs], values))

    results = kernel(optimization_barrier([known[each] for each in inputs]))
    results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    known.update(zip(outputs, optimization_barrier(results)[0], strict=True))


def _with_fused_body(equation: Equation) -> Equation:
    """A call or a loop that cannot be one kernel, with as few as can be inside it."""
    is_whole = _is_plain(equation) and not _fills_in_place(equation)
    if (name := _BODIES.get(equation.primitive.name)) is None or is_whole:
        return equation
    body = equation.params[name]
    fused = jax.make_jaxpr(lambda *inputs: _fused(body, inputs))(*body.in_avals)
    return equation.replace(params=equation.params | {name: fused})


def _fills_in_place(equation: Equation) -> bool:
    if equation.primitive.name == "dynamic_update_slice":
        return True
    shapes = {each.aval.shape for each in equation.invars if each.aval.size > _LARGEST_COPY}
    writes = any(each.aval.shape in shapes for each in equation.outvars)
    return writes and any(map(_fills_in_place, _inner(equation)))


def _fused(closed: Any, inputs: Any, is_inner: bool = True) -> list[Any]:
    def joins(equation: Equation) -> bool:
        # An array that a loop fills in place would be copied at every turn, being a result too.
        return _is_plain(equation) and not (is_inner and _fills_in_place(equation))

    jaxpr, done = closed.jaxpr, 0
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))
    equations = jaxpr.eqns if jaxpr.effects else needed(jaxpr.eqns, jaxpr.outvars)[0]
    for is_plain, group in itertools.groupby(equations, joins):
        done += len(run := list(group))
        if is_plain and (len(run) >= _FEWEST or any(map(_has_loop, run))):
            later = [atom for each in equations[done:] for atom in each.invars]
            _as_one(run, known, set(variables([*later, *jaxpr.outvars])))
        else:
            _evaluate([_with_fused_body(each) for each in run], known)
    return [atom_value(atom, known) for atom in jaxpr.outvars]


def in_few_kernels(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of arrays, with each run of plain operations as one kernel, loops included.

    It is for small arrays, as a kernel has one thread. Use it inside `jit`, and outside `grad`.
    """

    @wraps(function)
    def fused(*arguments: Any) -> Any:
        if not uses("kernels") or jax.default_backend() != "cpu":
            return function(*arguments)
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = _fused(closed, jax.tree.leaves(arguments), is_inner=False)
        return jax.tree.structure(shapes).unflatten(results)

    return fused
