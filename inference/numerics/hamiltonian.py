"""Hamiltonian moves for a population of points, in the metric of the density's mean curvature.

A move follows H(z, v) = −log p(point + A z) + |v|² / 2 by leapfrog steps from a standard normal v, and is
accepted with the chance min(1, exp(−ΔH)). See Neal, MCMC using Hamiltonian dynamics (2011).

A well-observed path is badly conditioned in any fixed coordinates, but close to Gaussian. In this
metric a few leapfrog steps cross it, however the model was parametrised.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from ..backend import in_threads, to_numpy
from .packing import select, take
from .random import in_parts

MAX_SIZE = 2500
"""The metric is a dense matrix, and beyond this size costs more than the gradients."""

_CURVATURE_POINTS = 4


class Hamiltonian:
    """Moves for `log_density(vector, own, common)`: `own` differs by point, and `common` does not.

    The points are cut into `parts` of one size, which share the cores.
    """

    def __init__(
        self, log_density: Callable[[jax.Array, Any, Any], jax.Array], parts: int = 1
    ) -> None:
        # Both programs differentiate the one trace of the model.
        self._log_density, self._parts = jax.jit(log_density), parts
        self._curvature, self._move = to_numpy(self._hessian), to_numpy(self._trajectory)

    def _hessian(self, vector: jax.Array, own: Any, common: Any) -> jax.Array:
        product = jax.linearize(lambda at: jax.grad(self._log_density)(at, own, common), vector)[1]
        return -jax.vmap(product)(jnp.eye(len(vector)))

    def metric(
        self, points: Any, own: Any, common: Any, active: np.ndarray | None = None
    ) -> np.ndarray:
        """A matrix A such that the density is near a standard normal one in z, for point + A z.

        Coordinates that are not `active` do not move.
        """
        size = points.shape[1]
        active = np.ones(size, bool) if active is None else active
        chosen = np.linspace(0, len(points) - 1, _CURVATURE_POINTS).astype(int)
        each = in_threads(self._curvature, [(points[i], take(own, i), common) for i in chosen])
        finite = [matrix for matrix in each if np.isfinite(matrix).all()] or [np.eye(size)]
        curvature = np.mean(finite, axis=0, dtype=float)[np.ix_(active, active)]
        # Where there is no curvature, as on a flat circle, the population gives the scale.
        spread = np.var(np.asarray(points), axis=0)[active]
        diagonal = np.maximum(np.abs(np.diag(curvature)), 0.1 / np.where(spread > 1e-20, spread, 1))
        np.fill_diagonal(curvature, diagonal)
        scale = diagonal**-0.5
        eigenvalues, axes = np.linalg.eigh(curvature * scale * scale[:, None])
        floor = 10 * np.finfo(points.dtype).eps * eigenvalues.max()
        factor = np.zeros((size, size), points.dtype)
        factor[np.ix_(active, active)] = (
            scale[:, None] * axes / np.sqrt(np.maximum(np.abs(eigenvalues), floor))
        )
        return factor

    def _trajectory(
        self,
        key: jax.Array,
        members: tuple[jax.Array, Any],
        common: Any,
        factor: jax.Array,
        step: Any,
        leaps: Any,
    ) -> tuple[jax.Array, jax.Array]:
        points, own = members
        evaluate = jax.vmap(jax.value_and_grad(self._log_density), (0, 0, None))
        # One draw for all three uses, as each takes long to compile.
        noise = jax.random.normal(key, (len(points), points.shape[1] + 2))
        momentum, (size, chance) = noise[:, 2:], ndtr(noise[:, :2].T)
        # Sizes vary, so that a point in a narrow place sometimes gets one that suits it.
        sizes = step * (1.2 - size[:, None] ** 2 * 1.1)

        # Leap 0 moves nothing and yields the first gradient, so the density is compiled only once.
        def leap(index: jax.Array, state: Any) -> Any:
            position, velocity, first, _ = state
            position = position + jnp.where(index > 0, sizes * velocity @ factor.T, 0)
            value, gradient = evaluate(position, own, common)
            kick = jnp.where((index == 0) | (index == leaps), 0.5, 1) * sizes * gradient @ factor
            return position, velocity + kick, jnp.where(index == 0, value, first), value

        zero = jnp.zeros(len(points))
        moved, velocity, first, last = jax.lax.fori_loop(
            0, leaps + 1, leap, (points, momentum, zero, zero)
        )
        log_ratio = last - first + jnp.sum(momentum**2 - velocity**2, axis=1) / 2
        accept = jnp.log(chance) < log_ratio
        return select(accept, moved, points), accept

    def move(
        self,
        random: np.random.Generator,
        points: Any,
        own: Any,
        common: Any,
        factor: np.ndarray,
        count: int,
        step: float | None = None,
    ) -> tuple[np.ndarray, float]:
        """Moves each point `count` times. Returns the points and the step size, which it tunes."""
        step = min(1.0, 1.3 * points.shape[1] ** -0.25) if step is None else step
        for _ in range(count):
            leaps = int(np.clip(np.ceil(1.5 / step), 2, 10))
            points, accepted = in_parts(
                self._move, self._parts, random, (points, own), common, factor, step, leaps
            )
            step = min(1.0, step * float(np.exp(1.5 * (accepted.mean() - 0.7))))
        return points, step
