"""Completes a draw of the sampled sites: adds the Kalman sites, the symbols and the deterministic ones."""

from typing import Any

import jax
import jax.numpy as jnp

from ..backend import times
from ..numerics import Affine, LinearStep, smoothing, take, unpack
from ..program import Data, Plan, Values
from .joint import Joint
from .kernel import Kernel
from .particle import Particle

# Symbols and Kalman sites are redrawn in turn, to undo the merging of the particles' paths.
_GIBBS_SWEEPS = 3
_BATCH = 100


def _draw_outputs(key: jax.Array, start: Any, later: Any) -> tuple[jax.Array, jax.Array]:
    """One joint draw of the Kalman sites, from the `Outcome.stage` of the static part and of the steps."""
    size, (first_key, later_key) = len(start[1].value), jax.random.split(key)
    entering = later[1].point[:, :size]

    def linear(residual: Affine, state: Affine, following: jax.Array, skipped: int) -> LinearStep:
        noise = state.point[..., skipped:]
        onward = state.value - following, state.jacobian
        return LinearStep(*residual[:2], *onward, noise, jnp.ones_like(noise))

    first = linear(start[0], start[1], entering[0], 0)
    steps = linear(later[0], later[1], jnp.vstack([entering[1:], later[1].value[-1]]), size)
    opening, conditionals = smoothing.backward(first, steps)
    origin = opening.deviation(jnp.zeros(0), jax.random.normal(first_key, opening.shift.shape))
    normals = jax.random.normal(later_key, conditionals.shift.shape)
    path = smoothing.draw_path(first, steps, origin, conditionals, normals)
    static = start[2].value + times(start[2].jacobian, origin)
    return static, later[2].value + jax.vmap(times)(later[2].jacobian, path)


def _draw_linear(kernel: Kernel, key: jax.Array, values: Values) -> Values:
    plan = kernel.plan
    unstored = take(plan.configurations, 0)

    def step(particle: Particle, inputs: Any) -> tuple[Particle, Any]:
        outcome = kernel.condition(particle, inputs[0], unstored | inputs[1])
        return outcome.particle, outcome.stage

    start = kernel.condition(None, 0, values)
    inputs = jnp.arange(plan.structure.length), {v.name: values[v.name] for v in plan.stored}
    assert start.stage is not None
    outputs = _draw_outputs(key, start.stage, jax.lax.scan(step, start.particle, inputs)[1])
    drawn = {}
    for static, output in zip((True, False), outputs, strict=True):
        sites = kernel.linear_sites(static)
        drawn |= {site.name: part for site, part in zip(sites, unpack(output, sites), strict=True)}
    return drawn


def complete(
    plan: Plan, full: Plan | None, key: jax.Array, data: Data, draws: Values, count: int
) -> tuple[Values, Values]:
    """All sites of `count` draws, and for each the probabilities of the symbols given the rest.

    Args:
        plan: The plan that `draws` come from.
        full: The plan without a Kalman part, under which the discrete sites are redrawn. None
            keeps those that `draws` has.
    """
    kernel, joint = Kernel(plan, data), Joint(full or plan, data, sum_chain=full is not None)
    redrawn = {variable.name for variable in joint.chain + joint.plan.symbols}

    def sweep(values: Values, key: jax.Array) -> tuple[Values, Values]:
        linear_key, discrete_key = jax.random.split(key)
        if plan.linear:
            values = values | _draw_linear(kernel, linear_key, values)
        if not redrawn:
            return values, {}
        discrete, probabilities = joint.draw_discrete(discrete_key, values)
        return values | {
            name: part.astype(plan.variables[name].dtype) for name, part in discrete.items()
        }, probabilities

    def one(inputs: tuple[jax.Array, Values]) -> tuple[Values, Values]:
        key, values = inputs
        if plan.linear and redrawn & {variable.name for variable in plan.stored}:
            blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(sweep, values, key))
            values, probabilities = jax.lax.fori_loop(
                0,
                _GIBBS_SWEEPS,
                lambda i, state: sweep(state[0], jax.random.fold_in(key, i)),
                (blank[0] | values, blank[1]),
            )
        else:
            values, probabilities = sweep(values, key)
        return kernel.program.replay(key, values)[0], probabilities

    # Equal batches, filled up with repeats: a remainder would be compiled a second time.
    batches = -(-count // _BATCH)
    index = (jnp.arange(batches * -(-count // batches)) % count).reshape(batches, -1)
    results = jax.lax.map(jax.vmap(one), take((jax.random.split(key, count), draws), index))
    return jax.tree.map(lambda leaf: leaf.reshape(index.size, *leaf.shape[2:])[:count], results)
