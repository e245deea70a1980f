"""The values of the sites under a Gaussian belief about a stage's point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..numerics import Belief, kalman, linearise, pack, real_shape, split
from ..program import Values
from .space import Memory, Prepared, Space

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)


class SiteMoments(NamedTuple):
    """One site under one hypothesis: its mean, its variance by real part, or its probabilities."""

    mean: Any
    variance: Any = None
    probabilities: Any = None


def _to_first_order(
    function: Callable[[jax.Array], Values], belief: Belief
) -> dict[str, SiteMoments]:
    def vector(point: jax.Array) -> tuple[jax.Array, Values]:
        values = function(point)
        smooth = [v for _, v in sorted(values.items()) if jnp.issubdtype(v.dtype, jnp.inexact)]
        return pack(value * np.float64(1) for value in smooth), values

    if not len(belief.mean):
        return {name: SiteMoments(value) for name, value in function(belief.mean).items()}
    linear, values = linearise(vector, belief.mean)
    smooth = [name for name in sorted(values) if jnp.issubdtype(values[name].dtype, jnp.inexact)]
    variances = jnp.maximum(kalman.variances(linear.jacobian, belief.covariance), 0)
    parts = dict(
        zip(smooth, split(variances, [real_shape(values[n]) for n in smooth]), strict=True)
    )
    return {name: SiteMoments(value, parts.get(name)) for name, value in values.items()}


def start_reports(
    space: Space, prepared: Prepared, opening: Values, belief: Belief
) -> dict[str, SiteMoments]:
    """The static sites. A bounded or skewed one gets its moments by quadrature."""
    wanted = space.declaration.start.outputs["values"]
    found = _to_first_order(lambda point: space.at_start(prepared, opening, point, wanted), belief)
    is_curved = ~np.array([v.gaussian for v in space.owners], bool)
    curved = {space.owners[i].name: wanted[space.owners[i].name] for i in np.flatnonzero(is_curved)}
    steps = _NODES[:, None] * jnp.sqrt(jnp.maximum(jnp.diag(belief.covariance), 0)) * is_curved
    values = jax.vmap(lambda step: space.at_start(prepared, opening, belief.mean + step, curved))(
        steps
    )
    for name, each in values.items():
        mean = jnp.tensordot(_WEIGHTS / _WEIGHTS.sum(), each, 1)
        found[name] = SiteMoments(
            mean, jnp.tensordot(_WEIGHTS / _WEIGHTS.sum(), (each - mean) ** 2, 1)
        )
    return found


def step_reports(
    space: Space,
    prepared: Prepared,
    memory: Memory,
    choice: Any,
    time: Any,
    belief: Belief,
) -> dict[str, SiteMoments]:
    """The sites of one step."""
    step = space.declaration.step

    def values(point: jax.Array) -> Values:
        return step(prepared[1], space.given(memory, choice, time, point), step.outputs["values"])

    found = _to_first_order(values, belief)
    if space.is_whole:
        kept = len(space.kept)
        static = Belief(belief.mean[:kept], belief.covariance[:kept, :kept])
        reports = start_reports(space, prepared, memory[0], static)
        found |= {v.name: reports[v.name] for v in space.roles.structure.latent(static=True)}
    return found
