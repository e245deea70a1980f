"""What is needed to run the equations of a jaxpr in another way."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

from jax.extend.core import Literal

Equation = Any

ELEMENTWISE = frozenset(
    """
    abs add add_any and atan2 ceil complex conj convert_element_type copy cos div eq erf erfc exp
    expm1 floor ge gt imag integer_pow is_finite le log log1p logistic lt max min mul ne neg not or
    pow real rem round rsqrt select_n sign sin sqrt square stop_gradient sub tanh xor
    """.split()
)


def variables(atoms: Iterable[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def atom_value(
    atom: Any, known: Mapping[Any, Any], literal: Callable[[Any], Any] = lambda value: value
) -> Any:
    return literal(atom.val) if isinstance(atom, Literal) else known[atom]


def needed(
    equations: Sequence[Equation], wanted: Iterable[Any], given: Collection[Any] = ()
) -> tuple[list[Equation], set[Any]]:
    """The equations that lead from `given` to `wanted`, and all the variables that they read."""
    read, kept = set(variables(wanted)), []
    for equation in reversed(equations):
        if any(out in read and out not in given for out in equation.outvars):
            kept.append(equation)
            read.update(variables(equation.invars))
    return kept[::-1], read


def apply(equation: Equation, inputs: Iterable[Any]) -> list[Any]:
    """The results of the equation's operation on other inputs."""
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def inlined(equation: Equation) -> Any:
    """The closed jaxpr of a plain call; None for any other equation."""
    name = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}.get(equation.primitive.name)
    return name and equation.params[name]
