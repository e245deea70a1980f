"""Uniform static sites in coordinates that are linear in their values, for the smoother of a block.

The filter carries such a site by its normal quantile, which bends near a bound. In a block other
unknowns cancel most of its error, and they do so only under a linear map. Here the prior is first
taken for a Gaussian of the same moments, and the bounds are applied to the result.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfinv, ndtr

from ...backend import once
from ..space import Space, is_circle

_BOUND = np.sqrt(3)  # of a uniform distribution of unit variance
_INSIDE = 1 - 1e-6
_CELLS, _REACH = 128, 8.0  # of a grid, and its half-width in standard deviations


def is_bounded(space: Space) -> np.ndarray:
    """Where the start's point belongs to a uniform site with edges."""
    return np.array([v.family == "Uniform" and not is_circle(v) for v in space.owners], bool)


def _normal_quantiles(values: Any) -> jax.Array:
    """From coordinates that are uniform within ±√3 to the standard normal ones of a `Space`."""
    # Not `ndtri`, whose polynomials would be differentiated term by term, and take long to compile.
    return once(np.sqrt(2) * erfinv(jnp.clip(values / _BOUND, -_INSIDE, _INSIDE)))


def linear_coordinates(where: np.ndarray, points: Any) -> jax.Array:
    """Points of a `Space` as those of a `LinearSpace`; their last axis begins with `where`."""
    where = np.pad(where, (0, points.shape[-1] - len(where)))
    return jnp.where(where, _BOUND * _INSIDE**2 * (2 * ndtr(points) - 1), points)


class LinearSpace(Space):
    """A `Space` whose points have `linear_coordinates` where the start's `is_bounded`."""

    def at_start(self, prepared: Any, opening: Any, point: jax.Array, wanted: Any) -> Any:
        point = jnp.where(is_bounded(self), _normal_quantiles(point), point)
        return super().at_start(prepared, opening, point, wanted)

    def given(self, memory: Any, choice: Any, time: Any, point: jax.Array) -> dict[Any, Any]:
        given = super().given(memory, choice, time, point)
        names = {self.owners[place].name for place in self.kept[is_bounded(self)[self.kept]]}
        inputs = [self.static_inputs[name] for name in sorted(names)]
        return given | {each: _normal_quantiles(given[each]) for each in inputs}


def _edges(centre: jax.Array, reach: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The edges and the middles of a grid's cells."""
    low, high = jnp.clip(centre + reach * np.array([-1, 1]), -_BOUND, _BOUND)
    edges = low + (high - low) * np.linspace(0, 1, _CELLS + 1)
    return edges, (edges[1:] + edges[:-1]) / 2


def truncated(where: np.ndarray, mean: jax.Array, root: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The Gaussian mean + rootᵀ · normal, with uniform priors in place of standard normal ones.

    Each coordinate in turn gets the moments of its likelihood between the bounds.
    """

    def one(gaussian: Any, place: jax.Array) -> tuple[Any, None]:
        mean, root = gaussian
        column = root[:, place]
        variance, covariance = column @ column, column @ root
        precision, pull = jnp.maximum(1 / variance - 1, 1e-12), mean[place] / variance
        peak = jnp.clip(pull / precision, -_BOUND, _BOUND)
        # From a peak beyond the bound, the likelihood falls as an exponential.
        slope = pull - precision * peak
        cells = _edges(peak, _REACH / (jnp.sqrt(precision) + jnp.abs(slope) / 2))[1] - peak
        weights = jax.nn.softmax(cells * (slope - precision * cells / 2))
        shift = weights @ cells
        ratio = jnp.sqrt(weights @ (cells - shift) ** 2 / variance)
        mean += covariance * (peak + shift - mean[place]) / variance
        return (mean, root + (ratio - 1) * jnp.outer(column, covariance / variance)), None

    mean, root = jax.lax.scan(one, (mean, root), jnp.asarray(np.flatnonzero(where)))[0]
    return jnp.where(where, jnp.clip(mean, -_BOUND * _INSIDE**2, _BOUND * _INSIDE**2), mean), root


def drawn_within(where: np.ndarray, mean: jax.Array, root: jax.Array, normal: Any) -> jax.Array:
    """mean + rootᵀ · normal, where each bounded coordinate has the beta distribution of the same moments."""
    point, columns = mean + normal @ root, root[:, where]

    def beta(mean: jax.Array, sd: jax.Array, value: jax.Array) -> jax.Array:
        edges, cells = _edges(mean, _REACH * sd)
        count = jnp.maximum((_BOUND**2 - mean**2) / sd**2 - 1, 1)
        log_weights = sum(
            (count * (1 + side * mean / _BOUND) / 2 - 1) * jnp.log(_BOUND + side * cells)
            for side in (-1, 1)
        )
        levels = jnp.cumsum(jnp.append(0, jax.nn.softmax(jnp.asarray(log_weights))))
        return jnp.interp(ndtr((value - mean) / sd), levels, edges)

    values = jax.vmap(beta)(mean[where], jnp.linalg.norm(columns, axis=0), point[where])
    return point + columns @ jnp.linalg.solve(columns.T @ columns, values - point[where]) @ root
