"""A function that is traced once, and then replayed in part.

NumPyro's handlers are slow, and the filter needs one step in many places. A jaxpr also shows which
inputs an output reads, which work is the same in every step, and where an index becomes a point.
"""

from collections.abc import Callable, Collection, Mapping
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Var

from ..backend import equations as parts, replay_stored
from .jaxprs import alignment_rule, propagate
from .reading import part_digest

needed, variables = parts.needed, parts.variables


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
        return replay_stored(self._once, known, self._prepared)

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
        return jax.tree.map(_widened, replay_stored(self._each, known, wanted, late))

    def reads(self, wanted: Any, given: Collection[Var] = ()) -> set[Var]:
        """Every variable on the way to `wanted`, if those `given` need not be computed."""
        return needed(self._each, jax.tree.leaves(wanted), given)[1]

    def reads_fixed(self, part: int, wanted: Any, given: Collection[Var] = ()) -> bool:
        """Whether that way begins at this `part` of `fixed`."""
        read = needed(self._once + self._each, jax.tree.leaves(wanted), given)[1]
        return not read.isdisjoint(jax.tree.leaves(self._fixed[part]))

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
