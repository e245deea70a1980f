"""A function that is traced once, and then replayed in part.

NumPyro's handlers are slow, and the filter needs one step in many places. A jaxpr also shows which
inputs an output reads, which work is the same in every step, and where an index becomes a point.
"""

from collections.abc import Callable, Collection, Mapping
from functools import partial, reduce
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Var

from ..numerics import equations as parts, once
from .jaxprs import alignment_rule, propagate
from .reading import part_digest

needed, variables = parts.needed, parts.variables

_TINY = 16  # elements of a factor


@jax.custom_jvp
def _stored(value: jax.Array) -> jax.Array:
    """`once`, for a value and its slopes. Else XLA computes them again for every listed outcome."""
    if jnp.iscomplexobj(value):
        return jax.lax.complex(once(value.real), once(value.imag))
    return once(value)


_stored.defjvps(lambda tangent, *_: _stored(tangent))


@jax.custom_jvp
def _exp(value: jax.Array) -> jax.Array:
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


def _evaluate(
    equations: list[Any], known: dict[Var, Any], wanted: Any, late: Collection[Var] = ()
) -> Any:
    late, early = set(late), set()
    read = partial(parts.atom_value, known=known)
    for equation in needed(equations, jax.tree.leaves(wanted), known)[0]:
        primitive, inputs = equation.primitive, variables(equation.invars)
        if late.isdisjoint(inputs):
            early.update(out for out in equation.outvars if out.aval.dtype.kind in "fc")
        else:
            late.update(equation.outvars)
            known |= {each: _stored(known[each]) for each in inputs if each in early}
            early.difference_update(inputs)
        values, stored = list(map(read, equation.invars)), _STORED_RESULTS.get(primitive.name)
        if stored is None and _is_tiny_product(equation):
            stored = partial(_by_terms, equation)
        results = [stored(*values)] if stored else parts.apply(equation, values)
        for variable, result in zip(equation.outvars, results, strict=True):
            known.setdefault(variable, result)
    return jax.tree.map(lambda atom: jnp.asarray(read(atom)), wanted)


def widened_type(dtype: Any) -> Any:
    """That in which a `Traced` gives a result of this type."""
    return jnp.result_type({"f": float, "c": complex}.get(dtype.kind, dtype))


def _widened(value: jax.Array) -> jax.Array:
    return value.astype(widened_type(value.dtype))


class Traced:
    """`function(fixed, varying)`, where `fixed` is the same in every step of a burst.

    It keeps the precision in which it was traced, and gives its results in that of its caller.

    Attributes:
        inputs: `varying`, with a variable of the jaxpr for each array.
        outputs: The function's result, likewise.
    """

    def __init__(self, function: Callable[[Any, Any], Any], fixed: Any, varying: Any) -> None:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(fixed, varying)
        jaxpr = closed.jaxpr
        self._fixed, self.inputs = jax.tree.structure((fixed, varying)).unflatten(jaxpr.invars)
        self.outputs = jax.tree.structure(shapes).unflatten(jaxpr.outvars)
        self._constants = dict(zip(jaxpr.constvars, closed.consts, strict=True))
        moving, self._once, self._each = set(jax.tree.leaves(self.inputs)), [], []
        for equation in needed(jaxpr.eqns, jaxpr.outvars, ())[0]:
            varies = not moving.isdisjoint(variables(equation.invars))
            (self._each if varies else self._once).append(equation)
            moving.update(equation.outvars if varies else ())
        read = [*(atom for each in self._each for atom in each.invars), *jaxpr.outvars]
        self._prepared = [atom for atom in dict.fromkeys(variables(read)) if atom not in moving]

    def prepare(self, fixed: Any) -> list[jax.Array]:
        """Does the work that all steps share."""
        pairs = zip(jax.tree.leaves(self._fixed), jax.tree.leaves(fixed), strict=True)
        known = self._constants | {each: jnp.asarray(leaf, each.aval.dtype) for each, leaf in pairs}
        return _evaluate(self._once, known, self._prepared)

    def padded(self, prepared: list[jax.Array], clock: Var, length: int) -> list[jax.Array]:
        """With `length` rows in each array of which a step reads only the row `clock`."""
        clocks, otherwise = {clock}, set(variables(jax.tree.leaves(self.outputs)))
        for each in self._each:
            name, inputs = each.primitive.name, each.invars
            if name == "convert_element_type" and clocks.issuperset(variables(inputs)):
                clocks.update(each.outvars)
            is_row = name == "dynamic_slice" and not clocks.isdisjoint(variables(inputs[1:2]))
            otherwise.update(variables(inputs[is_row and each.params["slice_sizes"][0] == 1 :]))
        return [
            array
            if variable in otherwise
            else jnp.pad(
                array[:length], [(0, max(length - len(array), 0))] + [(0, 0)] * (array.ndim - 1)
            )
            for variable, array in zip(self._prepared, prepared, strict=True)
        ]

    def digest(self, *more: Any) -> str | None:
        """Equal for two that do the same with equal prepared arrays; None if that cannot be told."""
        inputs, outputs = jax.tree.flatten(self.inputs), jax.tree.flatten(self.outputs)
        described = [str(each.aval) for each in inputs[0]], str(inputs[1]), str(outputs[1]), more
        return part_digest([*self._prepared, *inputs[0]], self._each, outputs[0], described)

    def __call__(
        self,
        prepared: list[jax.Array],
        given: Mapping[Var, Any],
        wanted: Any,
        late: Collection[Var] = (),
    ) -> Any:
        """The values of the variables in `wanted`.

        `given` may also cut in at inner variables. What does not depend on the inputs `late` is
        stored, as the caller will map over those.
        """
        known = dict(zip(self._prepared, prepared, strict=True))
        for variable, value in given.items():
            known[variable] = jnp.asarray(value, variable.aval.dtype)  # pyright: ignore
        return jax.tree.map(_widened, _evaluate(self._each, known, wanted, late))

    def reads(self, wanted: Any, given: Collection[Var] = ()) -> set[Var]:
        """Every variable on the way to `wanted`, if those `given` need not be computed."""
        return needed(self._each, jax.tree.leaves(wanted), given)[1]

    def after_selection(self, variable: Var) -> Var:
        """The result of the `where` that alone reads `variable`, as one for pilots does; else itself."""
        readers = [each for each in self._each if variable in variables(each.invars)]
        if len(readers) == 1 and readers[0].params.get("name") == "_where":
            return readers[0].outvars[0]
        return variable

    def points_of(self, index: Var, wanted: Any) -> list[Var]:
        """The first real or complex arrays that are made of the whole numbers `index`, one by one.

        There are none unless `wanted` depends on `index` through them alone.
        """
        equations = needed(self._each, jax.tree.leaves(wanted), ())[0]
        whole, lookups, points = {index}, [], []
        shape = index.aval.shape  # pyright: ignore[reportAttributeAccessIssue]
        for equation in equations:
            if not whole.isdisjoint(variables(equation.invars)):
                lookups.append(equation)
                for out in equation.outvars:
                    # A lookup of one element is a slice of length one, which is then squeezed.
                    is_slice = (
                        equation.primitive.name == "dynamic_slice" and out.aval.shape != shape
                    )
                    is_point = jnp.issubdtype(out.aval.dtype, jnp.inexact) and not is_slice
                    (points.append if is_point else whole.add)(out)
        axes = tuple(axis for axis, size in enumerate(shape) if size > 1)
        part = SimpleNamespace(invars=[index], eqns=lookups, outvars=points)
        aligned = not axes or set(propagate(part, [axes], None, alignment_rule)) == {axes}
        alike = all(point.aval.shape == shape for point in points)
        return points if aligned and alike and index not in self.reads(wanted, points) else []
