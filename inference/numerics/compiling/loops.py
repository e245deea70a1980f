"""Compiling ahead of time: a filter's whole loop, or a probe that is run only once."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params

from ..switch import plain_jax
from .equations import Equation
from .kernels import in_few_kernels
from .options import _for_few_kernels

# Beyond so many multiplications in one operation, threads and XLA's own choices pay.
_MOST_PRODUCTS = 2**17
# Under the options here XLA turns these into loops, which can stand in a kernel.
_SCATTERS = frozenset(["scatter", "scatter-add", "scatter_add"])


def _known(level: int) -> dict[str, Any]:
    options, name = _for_few_kernels(), "xla_backend_optimization_level"
    return options | {name: level} if name in options else options


def compiled_probe(function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """For little work: it compiles fast and runs slowly. It gives numbers even inside a trace."""
    return jax.jit(function).lower(*arguments).compile(_known(0))


def _equations(jaxpr: Any, seen: set[int]) -> Iterator[Equation]:
    if id(jaxpr) not in seen:
        seen.add(id(jaxpr))
        for equation in jaxpr.eqns:
            yield equation
            for inner in jaxprs_in_params(equation.params):
                yield from _equations(inner, seen)


def _products(equation: Equation) -> int:
    if equation.primitive.name == "dot_general":
        summed, shape = equation.params["dimension_numbers"][0][0], equation.invars[0].aval.shape
        return equation.outvars[0].aval.size * math.prod(shape[axis] for axis in summed)
    return equation.outvars[0].aval.size if equation.primitive.name == "mul" else 0


def compiled_loop(
    function: Callable[..., Any], *arguments: Any, whole: bool = True
) -> Callable[..., Any]:
    """`function`, compiled for arguments like these in the way that suits the size of its arrays.

    The result cannot be called inside another compiled function.

    Args:
        whole: Whether a loop over small arrays becomes one kernel. The time to compile a kernel
            grows faster than its code, so that does not suit a very long body.
    """
    if jax.config.jax_disable_jit:  # pyright: ignore[reportAttributeAccessIssue]
        return function
    traced = jax.jit(function).trace(*arguments)
    largest = max(map(_products, _equations(traced.jaxpr.jaxpr, set())), default=0)
    if plain_jax() or largest > _MOST_PRODUCTS or jax.default_backend() != "cpu":
        return traced.lower().compile()
    if not whole:
        return traced.lower().compile(_known(2))
    try:
        return jax.jit(in_few_kernels(function, _SCATTERS)).lower(*arguments).compile(_known(2))
    except (RuntimeError, TypeError, ValueError):
        # The mark on a kernel is experimental, and the same code runs without it.
        return traced.lower().compile()
