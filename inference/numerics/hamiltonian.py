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
from .metric import BandMetric, band_probes, factorise, from_products
from .packing import select, take
from .random import in_parts

MAX_SIZE = 2500
"""Of a dense metric, which beyond this size costs more than the gradients."""

# Points whose curvature is averaged. A band is cheap; and a long path needs more, as somewhere on it
# the curvature of a few will nearly vanish.
_DENSE_POINTS, _BAND_POINTS = 4, 16
_PROBES = 8  # in one call, so that one compiled program serves every count
_SMALLEST_BLOCK, _LARGEST_BLOCK, _FEWEST_BLOCKS = 32, 256, 8
# Of the largest curvature. A sum over a trellis ties all steps together, by less and less.
_NEGLIGIBLE = 1e-7


class Hamiltonian:
    """Moves for `log_density(vector, own, common)`: `own` differs by point, and `common` does not.

    Args:
        parts: The points are cut into so many of one size, which share the cores.
        steps: For each coordinate its step, from 1 and in order, after 0 for the static ones.
            Without them the metric is always dense.
    """

    def __init__(
        self,
        log_density: Callable[[jax.Array, Any, Any], jax.Array],
        parts: int = 1,
        steps: np.ndarray | None = None,
    ) -> None:
        # All programs differentiate the one trace of the model.
        self._log_density, self._parts, self._steps = jax.jit(log_density), parts, steps
        self._multiply, self._move = to_numpy(self._hessian_times), to_numpy(self._trajectory)
        self._score = to_numpy(self._scores)

    def _hessian_times(self, probes: jax.Array, vector: jax.Array, *rest: Any) -> jax.Array:
        product = jax.linearize(lambda at: jax.grad(self._log_density)(at, *rest), vector)[1]
        return -jax.vmap(product)(probes)

    def _products(self, probes: np.ndarray, vector: np.ndarray, *rest: Any) -> np.ndarray:
        count = min(_PROBES, len(vector))
        padded = np.pad(probes.astype(vector.dtype), [(0, -len(probes) % count), (0, 0)])
        batches = padded.reshape(-1, count, len(vector))
        return np.vstack([self._multiply(each, vector, *rest) for each in batches])[: len(probes)]

    def band(self, vector: np.ndarray, own: Any, common: Any) -> tuple[int, int, int] | None:
        """The number of static coordinates, the curvature's reach from its diagonal, and a block size.

        The reach is measured at `vector`, from a few steps. None if a dense metric is better.
        """
        steps = self._steps
        if (
            steps is None
            or (path := int(np.count_nonzero(steps))) < _FEWEST_BLOCKS * _SMALLEST_BLOCK
        ):
            return None
        chosen = np.geomspace(1, steps[-1], _PROBES).astype(int)[:, None]
        # Uneven, so that the coordinates of a step do not cancel.
        probes = (steps == chosen) * (2 + np.cos(np.arange(len(steps))))
        sizes = np.nan_to_num(np.abs(self._products(probes, vector, own, common))) * (steps > 0)
        met = sizes > _NEGLIGIBLE * sizes.max(axis=1, keepdims=True)
        reach = int(1 + np.max(np.abs(steps - chosen) * met)) * (path // int(steps[-1])) - 1
        block = max(_SMALLEST_BLOCK, 2 ** (reach - 1).bit_length())
        narrow = block <= min(_LARGEST_BLOCK, path // _FEWEST_BLOCKS)
        return (len(steps) - path, reach, block) if narrow else None

    def metric(
        self, points: Any, own: Any, common: Any, active: np.ndarray | None = None
    ) -> BandMetric:
        """A, such that the density is near a standard normal one in z, for point + A z.

        Coordinates that are not `active` do not move.
        """
        points = np.asarray(points)
        size, band = points.shape[1], self.band(points[0], take(own, 0), common)
        if band is None and size > MAX_SIZE:
            raise ValueError(f"The curvature in {size} unknowns is no narrow band.")
        static, reach, block = band or (size, 0, 1)
        probes = band_probes(size, static, reach)
        count = min(len(points), _BAND_POINTS if band else _DENSE_POINTS)
        chosen = np.linspace(0, len(points) - 1, count).astype(int)
        each = in_threads(
            self._products, [(probes, points[i], take(own, i), common) for i in chosen]
        )
        finite = [products for products in each if np.isfinite(products).all()] or [probes]
        precision = from_products(np.mean(finite, axis=0, dtype=float), static, reach, block)
        # Where there is no curvature, as on a flat circle, the population gives the scale.
        spread = np.var(points, axis=0)
        least = 0.1 / np.where(spread > 1e-20, spread, 1)
        return factorise(precision, least if active is None else least * active, points.dtype)

    def _scores(self, members: Any, common: Any, metric: BandMetric) -> jax.Array:
        def one(member: Any) -> jax.Array:
            return metric.color(metric.transposed(jax.grad(self._log_density)(*member, common)))

        return jax.lax.map(one, members)

    def spread_ratio(self, chains: np.ndarray, own: np.ndarray, common: Any) -> float:
        """The least ratio of a coordinate's deviation within `chains` to what its density allows.

        For the gradient g and any direction v, Cov(xᵢ, v·g) = −vᵢ, and so sd(xᵢ) sd(v·g) ≥ |vᵢ|: the
        Cramér-Rao bound. Here v is column i of a new fit's covariance, along which xᵢ moves with all
        that it trades against. Both factors are too small in chains that have hardly moved that way.
        A poor fit can only raise the ratio.

        Args:
            chains, own: (chains, draws, ...).
        """
        metric = self.metric(np.concatenate(chains), np.concatenate(own), common)
        calls = [(members, common, metric) for members in zip(chains, own, strict=True)]
        both = chains, np.stack(in_threads(self._score, calls))
        product = np.prod([np.var(x, axis=1, dtype=float).mean(axis=0) for x in both], axis=0)
        return float(np.min(np.sqrt(product) / metric.variances()[: len(product)]) ** 0.5)

    def _trajectory(
        self,
        key: jax.Array,
        members: tuple[jax.Array, Any],
        common: Any,
        metric: BandMetric,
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
            position += jnp.where(index > 0, sizes * jax.vmap(metric.color)(velocity), 0)
            value, gradient = evaluate(position, own, common)
            share = jnp.where((index == 0) | (index == leaps), 0.5, 1)
            kick = share * sizes * jax.vmap(metric.transposed)(gradient)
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
        metric: BandMetric,
        count: int,
        step: float | None = None,
    ) -> tuple[np.ndarray, float]:
        """Moves each point `count` times. Returns the points and the step size, which it tunes."""
        step = min(1.0, 1.3 * points.shape[1] ** -0.25) if step is None else step
        for _ in range(count):
            leaps = int(np.clip(np.ceil(1.5 / step), 2, 10))
            points, accepted = in_parts(
                self._move, self._parts, random, (points, own), common, metric, step, leaps
            )
            step = min(1.0, step * float(np.exp(1.5 * (accepted.mean() - 0.7))))
        return points, step
