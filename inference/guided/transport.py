"""Carries a guide over to other values of the sites that are drawn first.

The samples tell of the values x of a step's sites, while a guide's factors are in their noise u. Under
other static sites θ the same x takes other noise. So the point moves until x(θ, u) is as before, and
the factor goes through the linear map between the two noises.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..backend import times
from ..mixture import Memory
from ..numerics import Affine, Quadratic, linearise, pack, take, whitener
from .density import ExactDensity
from .guide import Guide, GuidedBurst


def transported(
    burst: GuidedBurst, fitted_at: ExactDensity, guide: Guide, bending: jax.Array
) -> tuple[jax.Array, jax.Array, Quadratic]:
    """The start's point, and the steps' points and factors, under the burst's density and `bending`.

    Args:
        fitted_at: The density that the guide was fitted to.
    """
    space, size = burst.space, burst.space.size
    outputs = space.declaration.step.outputs["values"]
    own = [v for v in space.roles.tracked if not v.static]
    wanted, places = [outputs[v.name] for v in own], np.searchsorted(space.kept, burst.bending)

    def noise_for(linear: Affine, change: jax.Array) -> jax.Array:
        by_noise = linear.jacobian[:, size:]
        root = whitener(times(by_noise.T, by_noise) + 1e-30 * np.eye(space.noise_size))
        return times(root.T, times(root, times(by_noise.T, change)))

    def step(entering: Memory, time: Any, before: jax.Array, point: Any, factor: Quadratic) -> Any:
        def values(density: ExactDensity, at: jax.Array) -> Affine:
            def packed(point: jax.Array) -> tuple[jax.Array, None]:
                return pack(density.at_step(take(entering, 0), 0, time, point, wanted)), None

            return linearise(packed, at)[0]

        old = new = values(fitted_at, before)
        for _ in range(1 if all(v.gaussian for v in own) else 3):  # Newton's steps
            new = values(burst.density, point)
            point += jnp.pad(noise_for(new, old.value - new.value), (size, 0))
        change = jnp.pad(noise_for(old, new.jacobian - old.jacobian), ((size, 0), (0, 0)))
        back = jnp.eye(len(point)) + change
        curvature = times(times(back.T, factor.curvature), back)
        return point, Quadratic(curvature, times(back.T, factor.gradient))

    before, factors = guide.steps.belief.mean, guide.steps.factor
    points = before.at[:, places].set(bending)
    points, factors = burst.each_step(step, before, points, factors) if own else (points, factors)
    return guide.start.belief.mean.at[burst.bending].set(bending), points, factors
