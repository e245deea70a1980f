"""Runs a jaxpr again without its calls, its repetitions and its dead code.

A filter evaluates a model's step several times, for a draw, a weight and their derivatives. XLA
finds only some of what those share, and first takes time to read it all.
"""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from .equations import Equation, apply, atom_value, inlined, needed

_Done = dict[Hashable, tuple[list[Any], list[Any]]]
"""By operation and inputs, the results; and the inputs, which keeps their identities taken."""


def _label(value: Any) -> Hashable:
    if isinstance(value, Tracer | jax.Array) or np.size(value) > 1:
        return id(value)
    return str(jax.typeof(value)), jax.typeof(value).weak_type, np.asarray(value).tobytes()


def _while(equation: Equation, inputs: list[Any], done: _Done) -> list[Any]:
    params = equation.params
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def goes_on(state: list[Any]) -> jax.Array:
        return _evaluate(params["cond_jaxpr"], inputs[:first] + state, dict(done))[0]

    def body(state: list[Any]) -> list[Any]:
        new = _evaluate(params["body_jaxpr"], inputs[first:second] + state, dict(done))
        # Under `vmap`, each element stops by itself.
        if not params["cond_jaxpr"].out_avals[0].ndim:
            return new
        return [jnp.where(goes_on(state).T, a.T, b.T).T for a, b in zip(new, state, strict=True)]

    return jax.lax.while_loop(lambda state: jnp.any(goes_on(state)), body, inputs[second:])


def _cond(equation: Equation, inputs: list[Any], done: _Done, kept: list[int]) -> list[Any]:
    def branch(closed: Any) -> list[Any]:
        return _evaluate(closed, inputs[1:], dict(done), kept)

    return jax.lax.switch(
        inputs[0], [partial(branch, each) for each in equation.params["branches"]]
    )


def _once(equation: Equation, inputs: list[Any], done: _Done) -> list[Any]:
    label = equation.primitive, tuple(equation.params.items()), *map(_label, inputs)
    try:
        found = done.get(label)
    except TypeError:  # a parameter that cannot be hashed
        return apply(equation, inputs)
    if found is None:
        found = done[label] = apply(equation, inputs), inputs
    return found[0]


def _evaluate(
    closed: Any, inputs: Sequence[Any], done: _Done, kept: list[int] | None = None
) -> list[Any]:
    """The outputs at the positions `kept`. A loop or a branch reuses what was done outside it."""
    jaxpr = closed.jaxpr
    wanted = jaxpr.outvars if kept is None else [jaxpr.outvars[index] for index in kept]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))
    equations, read = needed(jaxpr.eqns, wanted)
    for equation in equations:
        values, name = (
            [atom_value(atom, known) for atom in equation.invars],
            equation.primitive.name,
        )
        used = [index for index, out in enumerate(equation.outvars) if out in read]
        if (inner := inlined(equation)) is not None:
            results = _evaluate(inner, values, done, used)
        elif name == "cond" and not equation.params.get("branches_platforms"):
            results = _cond(equation, values, done, used)
        else:
            every = (_while if name == "while" else _once)(equation, values, done)
            results = [every[index] for index in used]
        known.update(zip((equation.outvars[index] for index in used), results, strict=True))
    return [atom_value(atom, known) for atom in wanted]


def simplified(closed: Any) -> list[Any]:
    """The outputs of a jaxpr without inputs or effects. They cannot be differentiated."""
    return list(map(jnp.asarray, _evaluate(closed, [], {})))
