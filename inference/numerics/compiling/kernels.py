"""Has XLA compile a run of small operations as one kernel.

XLA's CPU backend makes a kernel of every few operations, and calling one takes longer than the
arithmetic of a small step does. It compiles a call that is marked as small in one piece, though.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params

from ..switch import plain_jax
from .equations import ELEMENTWISE, Equation, apply, atom_value, needed, variables

# What XLA can put into such a call. Sorting, scattering, FFTs and LAPACK are not among it.
_PLAIN = ELEMENTWISE | frozenset(
    """
    argmax argmin broadcast_in_dim clamp closed_call concatenate cond custom_jvp_call dot_general
    dynamic_slice dynamic_update_slice gather iota jit lt_to pad reduce_and reduce_max reduce_min
    reduce_or reduce_prod reduce_sum reshape rev scan slice split squeeze stack transpose unstack
    while
    acos asin atan bitcast_convert_type cosh cumsum cummax digamma empty erf_inv exp2 le_to lgamma
    mulhi nextafter random_bits random_fold_in random_seed random_split random_unwrap random_wrap
    shift_left shift_right_arithmetic shift_right_logical sinh tan tile
    """.split()
)
_FEWEST = 8  # operations that are worth a call
_LARGEST_PRODUCT = 2**16  # multiplications, beyond which a library's kernel is better


def _is_plain(equation: Equation, names: frozenset[str]) -> bool:
    if equation.primitive.name == "dot_general":
        summed = equation.params["dimension_numbers"][0][0]
        terms = math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
        result = equation.outvars[0].aval
        return result.dtype.kind == "f" and terms * result.size <= _LARGEST_PRODUCT
    inner = (each for jaxpr in jaxprs_in_params(equation.params) for each in jaxpr.eqns)
    return equation.primitive.name in names and all(_is_plain(each, names) for each in inner)


def _evaluate(equations: list[Equation], known: dict[Any, Any]) -> None:
    for each in equations:
        results = apply(each, [atom_value(atom, known) for atom in each.invars])
        known.update(zip(each.outvars, results, strict=True))


def _as_one(equations: list[Equation], known: dict[Any, Any], wanted: set[Any]) -> None:
    read = dict.fromkeys(variables(atom for each in equations for atom in each.invars))
    inputs = [each for each in read if each in known]
    outputs = [out for each in equations for out in each.outvars if out in wanted]

    # XLA aborts on an input that it finds unused, so the inputs are results too. The barriers keep
    # JAX from dropping them.
    @jax.jit
    def kernel(values: list[Any]) -> Any:
        own = dict(zip(inputs, values, strict=True))
        _evaluate(equations, own)
        return jax.lax.optimization_barrier(([own[each] for each in outputs], values))

    results = kernel([known[each] for each in inputs])
    results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    results = jax.lax.optimization_barrier(results)[0]
    known.update(zip(outputs, results, strict=True))


def in_few_kernels(
    function: Callable[..., Any], also: frozenset[str] = frozenset()
) -> Callable[..., Any]:
    """`function` of arrays, with each run of plain operations as one kernel, loops included.

    It is for small arrays, as a kernel has one thread. Use it inside `jit`, and outside `grad`.
    `also` names operations that are plain under the caller's options for XLA.
    """

    def fused(*arguments: Any) -> Any:
        if plain_jax():
            return function(*arguments)
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        jaxpr = closed.jaxpr
        known = dict(zip(jaxpr.constvars, closed.consts, strict=True))
        known |= dict(zip(jaxpr.invars, jax.tree.leaves(arguments), strict=True))
        equations, done = needed(jaxpr.eqns, jaxpr.outvars)[0], 0
        if jaxpr.effects:
            equations = jaxpr.eqns
        for is_plain, group in itertools.groupby(
            equations, partial(_is_plain, names=_PLAIN | also)
        ):
            done += len(run := list(group))
            loops = any(each.primitive.name in ("scan", "while") for each in run)
            if is_plain and (loops or len(run) >= _FEWEST):
                later = [atom for each in equations[done:] for atom in each.invars]
                _as_one(run, known, set(variables([*later, *jaxpr.outvars])))
            else:
                _evaluate(run, known)
        return jax.tree.structure(shapes).unflatten([atom_value(x, known) for x in jaxpr.outvars])

    return fused
