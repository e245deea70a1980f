"""One step's row of a site that stands after the scan, and has all the steps along its first axis."""

import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.util import lazy_property

from ...errors import ProgramError
from .sites import peel


def row(array: jax.Array, time: Any) -> jax.Array:
    """`array[time]`, in a way that leaves no mark of the length on the step's jaxpr."""
    starts = [time, *[np.zeros((), jnp.result_type(time))] * (array.ndim - 1)]
    sizes = 1, *array.shape[1:]
    return jax.lax.dynamic_slice(array, starts, sizes, allow_negative_indices=False)[0]


def _cut(value: Any, rank: int, time: Any) -> Any:
    """Of an array that broadcasts to `rank` axes, or of a distribution whose batch does."""
    if isinstance(value, dist.Distribution):
        return _rebuilt(value, rank, time)
    if not isinstance(value, np.ndarray | jax.Array) or value.ndim < rank:
        return value
    return value[0] if len(value) == 1 else row(jnp.asarray(value), time)


def _rebuilt(base: Any, rank: int, time: Any) -> Any:
    given, arguments = base.get_args(), {}
    for name in inspect.signature(type(base)).parameters.keys() - {"validate_args"}:
        if isinstance(getattr(type(base), name, None), lazy_property):
            continue  # It follows from another, as a covariance does from its root.
        if name in given:
            arguments[name] = _cut(given[name], rank + base.arg_constraints[name].event_dim, time)
        elif name not in base.arg_constraints:
            arguments[name] = _cut(getattr(base, name), rank, time)
    return type(base)(**arguments)


def whole_shape(message: Any) -> tuple[Any, ...]:
    shape = message["fn"].shape(message["kwargs"]["sample_shape"])
    return jnp.broadcast_shapes(
        shape, jnp.shape(0 if message["value"] is None else message["value"])
    )


def row_of_site(message: Any, time: Any) -> dict[str, Any]:
    """The message that the `sample` statement would send from within step `time`."""
    whole, shape = message["fn"], whole_shape(message)
    base, mask = peel(whole)
    rank = len(shape) - base.event_dim
    try:
        law = _rebuilt(base, rank, time).expand(shape[1:rank])
    except (AttributeError, TypeError, ValueError) as error:
        raise ProgramError(
            f"Site {message['name']!r} comes after the scan, and its {type(base).__name__} cannot "
            "be split into steps; move it into the step function."
        ) from error
    law = law if mask is None else law.mask(_cut(mask, rank, time))
    value, batch = message["value"], len(shape) - whole.event_dim
    return message | {
        "fn": law.to_event(min(whole.event_dim - base.event_dim, rank - 1)),
        "value": None if value is None else row(jnp.broadcast_to(value, shape), time),
        "scale": _cut(message["scale"], max(batch, 1), time),
        "kwargs": {"sample_shape": ()},
        "cond_indep_stack": [each for each in message["cond_indep_stack"] if -each.dim < batch],
    }
