"""exp(j angle) for a CPU's vector registers. XLA's own sine takes one number at a time."""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend import core

from .simplifying import simplified
from .switch import uses

Output = TypeVar("Output")

# 2π in two parts. The first has few digits, so whole turns of it come off without rounding.
_TURN = 6.28125, 0.0019353071795864769
_TERMS = 9


@jax.custom_jvp
def phasor(angle: jax.Array, scale: jax.Array) -> jax.Array:
    """exp(j `angle`) / `scale`, to a few roundings.

    The division comes last: XLA would repeat any other operation in each use of the result.
    """
    if not uses("phasors"):
        return jnp.exp(1j * angle) / scale
    turns = jnp.round(angle / (2 * math.pi))
    # An angle too large to have any digits left must still give a finite result.
    quarter = jnp.clip((angle - turns * _TURN[0] - turns * _TURN[1]) / 4, -1.5, 1.5)
    cosine = sine = 0.0
    for term in reversed(range(_TERMS)):
        cosine = 1 / math.factorial(2 * term) - quarter**2 * cosine
        sine = 1 / math.factorial(2 * term + 1) - quarter**2 * sine
    sine = sine * quarter
    for _ in range(2):
        cosine, sine = (cosine - sine) * (cosine + sine), 2 * sine * cosine
    return jax.lax.complex(cosine / scale, sine / scale)


@phasor.defjvp
def _phasor_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    value = phasor(*primals)
    return value, value * (1j * tangents[0] - tangents[1] / primals[1])


@jax.custom_jvp
def _exponential(value: jax.Array) -> jax.Array:
    return phasor(value.imag, jnp.exp(-value.real))


# Through the divisor, the slope would be NaN where the value underflows.
_exponential.defjvps(lambda tangent, value, _: tangent * value)


def _unit(angle: jax.Array) -> jax.Array:
    # A divisor that XLA cannot see through.
    return phasor(angle, jnp.where(jnp.isnan(angle), 2, jnp.ones_like(angle)))


# By primitive and kind of number.
_QUICK = {
    ("exp", "c"): _exponential,
    ("sin", "f"): lambda angle: _unit(angle).imag,
    ("cos", "f"): lambda angle: _unit(angle).real,
}


def _rewritten(part: Any) -> Any:
    """A jaxpr, or a parameter of one of its equations, with the functions of `_QUICK`."""
    if type(part) is tuple:
        parts = tuple(map(_rewritten, part))
        return part if all(map(operator.is_, parts, part)) else parts
    if not isinstance(part, core.ClosedJaxpr):
        return part
    equations = []
    for equation in part.jaxpr.eqns:
        name = equation.primitive.name
        like = equation.invars[0].aval if name in ("exp", "sin", "cos") else None
        if like is not None and (quick := _QUICK.get((name, like.dtype.kind))):
            (call,) = jax.make_jaxpr(jax.jit(quick))(like).eqns
            equations.append(equation.replace(primitive=call.primitive, params=call.params))
        else:
            parameters = {name: _rewritten(value) for name, value in equation.params.items()}
            same = all(map(operator.is_, parameters.values(), equation.params.values()))
            equations.append(equation if same else equation.replace(params=parameters))
    # JAX lowers one jaxpr only once, however often it is called, so keep those that did not change.
    if all(map(operator.is_, equations, part.jaxpr.eqns)):
        return part
    return core.ClosedJaxpr(part.jaxpr.replace(eqns=equations), part.consts)


def with_quick_phasors(function: Callable[[], Output], simplify: bool = False) -> Output:
    """`function()`, with `phasor` behind the complex exponentials and sines that a model writes.

    Where this version of JAX does not allow the rewriting, the function runs as it is.

    Args:
        simplify: Also drops repeated and unused work. The result then cannot be differentiated.
    """
    if not (uses("phasors") or uses("simplifying")) or jax.config.jax_disable_jit:  # pyright: ignore[reportAttributeAccessIssue]
        return function()
    closed, like = jax.make_jaxpr(function, return_shape=True)()
    try:
        closed = _rewritten(closed) if uses("phasors") else closed
        plain = closed.effects or not (simplify and uses("simplifying"))
        results = core.jaxpr_as_fun(closed)() if plain else simplified(closed)
    except Exception:  # A fault of the function itself has been raised above.
        return function()
    return jax.tree.unflatten(jax.tree.structure(like), results)
