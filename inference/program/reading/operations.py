"""Looks into the operations of a jaxpr that keep code in an object, where no equation shows it."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from types import FunctionType, MethodType
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from jax.extend.linear_util import WrappedFun

from ...backend import equations

_LIBRARIES = tuple(str(Path(str(each.__file__)).parent) for each in (jax, numpyro))
_OURS = "carrierzoo."
_CODE = FunctionType, MethodType, partial, WrappedFun, jax.custom_jvp, jax.custom_vjp
_BOOKKEEPING = (
    "Sharding",
    "UnspecifiedValue",
    "Mesh",
    "Layout",
    "ShapedArray",
    "PyTreeDef",
    "Inline",
)


def is_code(value: Any) -> bool:
    return isinstance(value, _CODE)


def is_layout(value: Any) -> bool:
    """Whether it is how a newer JAX says which inputs of a loop are carried."""
    return type(value).__module__ == "jax._src.flattree"


def is_bookkeeping(value: Any) -> bool:
    """Whether it says only where or in what form JAX keeps an array."""
    return type(value).__module__.startswith("jax") and type(value).__name__.endswith(_BOOKKEEPING)


def _held(value: Any) -> list[Any]:
    if isinstance(value, FunctionType):
        return [
            cell.cell_contents
            for cell in value.__closure__ or ()
            if not repr(cell).endswith("empty>")
        ]
    if isinstance(value, partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, tuple | list):
        return list(value)
    names = "__func__", "f", "fun", "jvp", "fwd", "bwd"
    return [getattr(value, name, None) for name in names] if is_code(value) else []


def has_users_code(value: Any) -> bool:
    """Whether a function, or any that it holds, comes from neither JAX, NumPyro nor carrierzoo."""
    pending, seen = [value], set[int]()
    while pending:
        if id(each := pending.pop()) in seen:
            continue
        seen.add(id(each))
        if isinstance(each, FunctionType):
            is_ours = each.__globals__.get("__name__", "").startswith(_OURS)
            if not (is_ours or each.__code__.co_filename.startswith(_LIBRARIES)):
                return True
        pending += _held(each)
    return False


def behaviour(equation: Any, with_derivative: bool) -> Iterator[Any]:
    """Jaxprs that show what an operation computes. Raises whatever keeps it from being traced."""
    primitive = equation.primitive
    inputs = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in equation.invars]
    # An operation with a rule of its own has its body among its parameters.
    if not primitive.name.startswith("custom_"):
        body = jax.make_jaxpr(partial(primitive.to_lojax, **equation.params))(*inputs)
        if [each.primitive for each in body.eqns] == [primitive]:
            raise NotImplementedError(f"{primitive.name} is made of nothing simpler.")
        yield body
    smooth = [i for i, each in enumerate(inputs) if jnp.issubdtype(each.dtype, jnp.inexact)]

    def derivative(*values: Any) -> Any:
        def function(*moved: Any) -> list[Any]:
            given = dict(enumerate(values)) | dict(zip(smooth, moved, strict=True))
            results = equations.apply(equation, given.values())
            return [each for each in results if jnp.issubdtype(each.dtype, jnp.inexact)]

        results, pull_back = jax.vjp(function, *(values[i] for i in smooth))
        return pull_back(results)

    if with_derivative:
        yield jax.make_jaxpr(derivative)(*inputs)
