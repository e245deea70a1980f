"""What depends on what in a traced function, proved from its jaxpr.

A numerical probe cannot tell a linear map from a `where` or a `clip` that it happened not to
trigger. So an abstract value is pushed through the equations instead, and any operation without
a rule counts as the worst case.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

Abstract = TypeVar("Abstract")

_CALLS = {"jit", "pjit", "closed_call", "core_call", "custom_jvp_call", "checkpoint", "remat2"}
OWN_DERIVATIVE = ("custom_jvp_call",)
"""A Kalman filter takes slopes by differentiating, so such a call is not affine whatever is in it."""


def _called(equation: Any) -> Any:
    if equation.primitive.name not in _CALLS:
        return None
    inner = equation.params.get("jaxpr", equation.params.get("call_jaxpr"))
    return getattr(inner, "jaxpr", inner)


def propagate(
    jaxpr: Any,
    inputs: Sequence[Abstract],
    constant: Abstract,
    rule: Callable[[Any, list[Abstract]], Abstract],
    opaque: Collection[str] = (),
) -> list[Abstract]:
    """The abstract outputs of `jaxpr`, where `rule` gives those of one equation.

    It looks into calls, other than those of the primitives `opaque`.
    """
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variable: Any) -> Abstract:
        return constant if isinstance(variable, Literal) else known.get(variable, constant)

    for equation in jaxpr.eqns:
        operands = [read(variable) for variable in equation.invars]
        if not equation.outvars or all(operand == constant for operand in operands):
            continue
        if (inner := _called(equation)) is not None and equation.primitive.name not in opaque:
            results = propagate(inner, operands, constant, rule, opaque)
        else:
            results = [rule(equation, operands)] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        inner = _called(equation)
        yield from [equation] if inner is None else equations(inner)


class Dependence(NamedTuple):
    """The sources of a value. It is jointly affine in those that are not `nonlinear`."""

    sources: frozenset[Any] = frozenset()
    nonlinear: frozenset[Any] = frozenset()

    @classmethod
    def on(cls, source: Any) -> "Dependence":
        return cls(frozenset([source]))

    def join(self, *others: "Dependence") -> "Dependence":
        return Dependence(
            self.sources.union(*(other.sources for other in others)),
            self.nonlinear.union(*(other.nonlinear for other in others)),
        )

    def bent(self) -> "Dependence":
        return Dependence(self.sources, self.sources)


# Indices and predicates need no care here: what made them whole or boolean was not linear.
_LINEAR = set(
    "add add_any sub neg real imag complex conj copy copy_p broadcast_in_dim reshape squeeze "
    "transpose rev slice split concatenate stack unstack tile pad reduce_sum cumsum fft "
    "select_n gather dynamic_slice dynamic_update_slice scatter scatter-add scatter_add".split()
)
_BILINEAR = {"mul", "dot_general", "conv_general_dilated"}


def affine_rule(worth: Callable[[Any], float]) -> Callable[[Any, list[Dependence]], Dependence]:
    """The rule for `Dependence`. Of two factors, that with the greater `worth` stays affine."""

    def rank(factor: Dependence, joined: Dependence) -> tuple[float, bool]:
        return sum(map(worth, factor.sources - joined.nonlinear)), bool(factor.sources)

    def rule(equation: Any, operands: list[Dependence]) -> Dependence:
        name, joined = equation.primitive.name, Dependence().join(*operands)
        if not jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.inexact):
            return joined.bent()
        if name == "scatter" and equation.params["update_jaxpr"] is not None:  # `x.at[i].apply(f)`
            return joined.bent()
        if name in _LINEAR or name == "convert_element_type":
            return joined
        if name == "div":
            return operands[0].join(operands[1].bent())
        if name == "triangular_solve":
            return operands[1].join(operands[0].bent())
        if name in _BILINEAR:
            lesser, greater = sorted(operands, key=lambda factor: rank(factor, joined))
            return greater.join(lesser.bent())
        return joined.bent()

    return rule


MIXED = "mixed"
Alignment = tuple[int, ...] | str | None
"""How an array depends on an array of symbols: not at all (None), in any way (MIXED), or each
element on the one symbol whose index it has along these axes."""

_ELEMENTWISE = set(
    "add add_any sub mul div neg real imag complex conj copy convert_element_type select_n "
    "exp log log1p expm1 sin cos tanh logistic sqrt rsqrt square pow integer_pow abs sign "
    "floor round rem max min clamp eq ne lt le gt ge and or not xor is_finite atan2 lgamma "
    "erf erfc stop_gradient shift_left shift_right_arithmetic shift_right_logical "
    "tan asin acos atan sinh cosh asinh acosh atanh exp2 cbrt digamma erf_inv".split()
)


def alignment_rule(equation: Any, operands: list[Alignment]) -> Alignment:
    """The rule for `Alignment`: it proves that the symbols of a plate can be summed one by one."""
    distinct = {operand for operand in operands if operand is not None}
    axes = distinct.pop()
    if distinct or not isinstance(axes, tuple):
        return MIXED
    name, parameters = equation.primitive.name, equation.params
    before, after = equation.invars[operands.index(axes)].aval.shape, equation.outvars[0].aval.shape
    moved: list[Any]
    if name in _ELEMENTWISE:
        moved = list(range(len(before)))
    elif name == "broadcast_in_dim":
        moved = list(parameters["broadcast_dimensions"])
    elif name == "transpose":
        moved = [list(parameters["permutation"]).index(axis) for axis in range(len(before))]
    elif name in ("reshape", "squeeze") and [n for n in before if n > 1] == [
        n for n in after if n > 1
    ]:
        long_axes = iter(axis for axis, size in enumerate(after) if size > 1)
        moved = [next(long_axes) if size > 1 else None for size in before]
    elif name.startswith("reduce_") and "axes" in parameters:
        kept = [axis for axis in range(len(before)) if axis not in parameters["axes"]]
        moved = [kept.index(axis) if axis in kept else None for axis in range(len(before))]
    elif name in ("slice", "concatenate"):
        moved = list(range(len(before)))
    elif name == "gather" and operands[0] is None:
        offsets = parameters["dimension_numbers"].offset_dims
        moved = [*(axis for axis in range(len(after)) if axis not in offsets), None]
    else:
        return MIXED
    if any(moved[axis] is None or after[moved[axis]] != before[axis] for axis in axes):
        return MIXED
    return tuple(moved[axis] for axis in axes)


def sources(function: Callable[..., Any], inputs: Mapping[Any, Any]) -> Any:
    """In the form of `function(inputs)`, the keys of `inputs` that each array depends on."""
    labels = [Dependence.on(name) for name in inputs for _ in jax.tree.leaves(inputs[name])]
    closed, like = jax.make_jaxpr(
        lambda parts: function(dict(zip(inputs, parts, strict=True))), return_shape=True
    )(list(inputs.values()))
    found = propagate(closed.jaxpr, labels, Dependence(), affine_rule(lambda _: 0))
    return jax.tree.structure(like).unflatten([each.sources for each in found])


def _gathered_axes(equation: Any) -> list[dict[int, int]]:
    numbers, (table, _) = equation.params["dimension_numbers"], equation.invars
    rank = equation.outvars[0].aval.ndim
    batch = [axis for axis in range(rank) if axis not in numbers.offset_dims]
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    kept = [axis for axis in range(table.aval.ndim) if axis not in dropped]
    paired = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    of_table = dict(zip(kept, numbers.offset_dims, strict=True))
    return [of_table | {own: batch[other] for own, other in paired}, dict(enumerate(batch))]


def _multiplied_axes(equation: Any) -> list[dict[int, int]]:
    summed, batch = equation.params["dimension_numbers"]
    moved, position = [], len(batch[0])
    for operand, lost, shared in zip(equation.invars, summed, batch, strict=True):
        free = [axis for axis in range(operand.aval.ndim) if axis not in (*lost, *shared)]
        places = [*range(len(shared)), *range(position, position + len(free))]
        moved.append(dict(zip([*shared, *free], places, strict=True)))
        position += len(free)
    return moved


def axes_rule(equation: Any, operands: list[Alignment]) -> Alignment:
    """`alignment_rule`, and the operations that pick from an array or mix along its other axes."""
    name, ranks = equation.primitive.name, [each.aval.ndim for each in equation.invars]
    if name == "gather":
        moved = _gathered_axes(equation)
    elif name == "dot_general":
        moved = _multiplied_axes(equation)
    elif name == "stack":
        moved = [{a: a + (a >= equation.params["axis"]) for a in range(rank)} for rank in ranks]
    elif name == "dynamic_slice":
        moved = [{axis: axis for axis in range(rank)} for rank in ranks]
    else:
        return alignment_rule(equation, operands)
    after, found = equation.outvars[0].aval.shape, set()
    for axes, operand, places in zip(operands, equation.invars, moved, strict=True):
        if axes is None:
            continue
        if isinstance(axes, str) or any(
            axis not in places or after[places[axis]] != operand.aval.shape[axis] for axis in axes
        ):
            return MIXED
        found.add(tuple(places[axis] for axis in axes))
    return found.pop() if len(found) == 1 else MIXED
