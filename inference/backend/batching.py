"""`vmap` that keeps the batch in the last axes, where the processor's vector units can run along it.

`jax.vmap` puts the batch first, so the innermost loops of a batch of 2 × 2 matrices have two turns.
Here the function is traced for one element, and each of its operations is given the batch.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .arithmetic import once
from .equations import ELEMENTWISE, Equation, apply, atom_value, inlined, needed
from .switch import uses

_LARGEST = 2**8  # elements of one argument, beyond which its own axes fill the vector units


class _Batched(NamedTuple):
    """`array` ends with one axis for each of the batch's, of length one unless it is among `axes`."""

    array: Any
    axes: frozenset[int] = frozenset()


class _Batch:
    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape, self.rank = shape, len(shape)

    def lengths(self, axes: frozenset[int]) -> tuple[int, ...]:
        return tuple(size if axis in axes else 1 for axis, size in enumerate(self.shape))

    def own(self, value: _Batched) -> tuple[int, ...]:
        shape = jnp.shape(value.array)
        return shape[: len(shape) - self.rank] if value.axes else shape

    def spread(self, value: _Batched, own: tuple[int, ...], axes: frozenset[int]) -> jax.Array:
        """The array with the shape `own` and the batch's `axes`."""
        kept = [*range(len(self.own(value)))]
        kept += range(len(own), len(own) + self.rank) if value.axes else ()
        return lax.broadcast_in_dim(value.array, own + self.lengths(axes), kept)

    def directly(self, equation: Equation, inputs: list[_Batched], axes: frozenset[int]) -> Any:
        """The results of an operation that need not move the batch; None for any other."""
        name, params, first = equation.primitive.name, equation.params, inputs[0].array
        own, lengths = equation.outvars[0].aval.shape, self.lengths(axes)
        if name in ELEMENTWISE:
            # Only `select_n` cannot broadcast a single number itself.
            is_scalar = [not (x.axes or jnp.ndim(x.array) or name == "select_n") for x in inputs]
            pairs = zip(inputs, is_scalar, strict=True)
            return apply(equation, [x.array if s else self.spread(x, own, axes) for x, s in pairs])
        if name in ("concatenate", "stack", "split", "unstack", "rev", "reduce_sum", "reduce_max"):
            return apply(equation, [self.spread(x, self.own(x), axes) for x in inputs])
        if name == "squeeze" or name == "reshape" and params["dimensions"] is None:
            return [lax.reshape(first, own + lengths)]
        if name == "broadcast_in_dim":
            kept = *params["broadcast_dimensions"], *range(len(own), len(own) + self.rank)
            return [lax.broadcast_in_dim(first, own + lengths, kept)]
        if name == "transpose":
            return [lax.transpose(first, (*params["permutation"], *range(len(own), first.ndim)))]
        if name == "slice":
            starts, stops = params["start_indices"], params["limit_indices"]
            strides = params["strides"] and (*params["strides"], *[1] * self.rank)
            return [lax.slice(first, (*starts, *[0] * self.rank), (*stops, *lengths), strides)]
        return None

    def by_vmap(self, equation: Equation, inputs: list[_Batched], axes: frozenset[int]) -> Any:
        def function(*arrays: Any) -> Any:
            return apply(equation, arrays)

        for axis in sorted(axes):
            function = jax.vmap(function, [-1 if axis in x.axes else None for x in inputs], -1)
        arrays = [
            x.array.reshape(*self.own(x), *(self.shape[axis] for axis in sorted(x.axes)))
            if x.axes
            else x.array
            for x in inputs
        ]
        pairs = zip(function(*arrays), equation.outvars, strict=True)
        return [result.reshape(out.aval.shape + self.lengths(axes)) for result, out in pairs]

    def evaluate(self, jaxpr: Any, inputs: list[_Batched], wanted: list[Any]) -> list[_Batched]:
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
        equations, used = needed(jaxpr.eqns, wanted)
        for equation in equations:
            values = [atom_value(atom, known, _Batched) for atom in equation.invars]
            outputs = equation.outvars
            axes = frozenset[int]().union(*(value.axes for value in values))
            if not axes:
                results = map(_Batched, apply(equation, [value.array for value in values]))
            elif (inner := inlined(equation)) is not None:
                pairs = zip(outputs, inner.jaxpr.outvars, strict=True)
                kept = {outer: own for outer, own in pairs if outer in used}
                outputs, values = list(kept), [*map(_Batched, inner.consts), *values]
                results = self.evaluate(inner.jaxpr, values, list(kept.values()))
            else:
                found = self.directly(equation, values, axes)
                found = found or self.by_vmap(equation, values, axes)
                results = (_Batched(array, axes) for array in found)
            known.update(zip(outputs, results, strict=True))
        return [atom_value(atom, known, _Batched) for atom in wanted]


def batched(function: Callable[..., Any], *axes: int) -> Callable[..., Any]:
    """Maps `function` over the first axis of each argument. Its results cannot be differentiated.

    Args:
        axes: For each argument, the axis of the results along which it runs. So (0, 0) is `vmap`,
            and (0, 1) takes every pair. Axis 0 should be the longest.
    """

    def mapped(*arguments: Any) -> Any:
        largest = max(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(arguments))
        if largest > _LARGEST or not uses("batch-last"):
            plain = function
            for axis in sorted(set(axes), reverse=True):
                plain = jax.vmap(plain, tuple(0 if each == axis else None for each in axes))
            return plain(*arguments)
        pairs = zip(arguments, axes, strict=True)
        leaves = [(leaf, axis) for tree, axis in pairs for leaf in jax.tree.leaves(tree)]
        lengths = {axis: len(leaf) for leaf, axis in leaves}
        batch = _Batch(tuple(lengths[axis] for axis in sorted(lengths, reverse=True)))
        one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), arguments)
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*one)

        inputs = list(map(_Batched, closed.consts))
        for leaf, axis in leaves:
            along = frozenset([batch.rank - 1 - axis])
            moved = jnp.moveaxis(leaf, 0, -1).reshape(leaf.shape[1:] + batch.lengths(along))
            # Else XLA reads it across its rows, again for each element along the other axes.
            is_reread = batch.rank > 1 and moved.dtype.kind == "f"
            inputs.append(_Batched(once(moved) if is_reread else moved, along))
        results, every = [], frozenset(range(batch.rank))
        for value in batch.evaluate(closed.jaxpr, inputs, closed.jaxpr.outvars):
            whole, rank = batch.spread(value, own := batch.own(value), every), len(own)
            results.append(lax.transpose(whole, (*range(rank, whole.ndim)[::-1], *range(rank))))
        return jax.tree.structure(shapes).unflatten(results)

    return mapped
