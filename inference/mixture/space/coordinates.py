"""Every continuous site as a function of standard normal noise, so that a Gaussian can carry it.

The map is the distribution's own quantile function where that has a closed form. For a gamma, a beta, a von
Mises and Student's distribution it matches the bulk, and the tails only roughly.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import i0e, i1e, ndtr

from ...program import Variable, gaussian_of, peel

_BY_QUANTILE = (
    dist.Uniform,
    dist.Exponential,
    dist.HalfNormal,
    dist.HalfCauchy,
    dist.Laplace,
    dist.SoftLaplace,
    dist.Cauchy,
    dist.Logistic,
    dist.Gumbel,
    dist.LeftTruncatedDistribution,
    dist.RightTruncatedDistribution,
    dist.TwoSidedTruncatedDistribution,
)
_MATCHED = (dist.Gamma, dist.Beta, dist.VonMises, dist.StudentT)
# A vague prior's spread in logarithms is held to this, or its starts would overflow.
_WIDEST = 4.0

NODES = np.array([-8, -5.5, -3.6, -2.2, -1, 0, 1, 2.2, 3.6, 5.5, 8.0])
"""The noise of a site that is summed by quadrature. It reaches far, for heavy tails."""


def has_coordinates(base: Any) -> bool:
    """Whether `from_noise` knows a distribution that is not Gaussian."""
    if isinstance(base, dist.TransformedDistribution):
        return not base.event_shape and has_coordinates(peel(base.base_dist)[0])
    return isinstance(base, (dist.Normal, *_BY_QUANTILE, *_MATCHED))


def is_circle(variable: Variable) -> bool:
    """Whether a site is uniform over whole periods. It then has no edge, and a linear coordinate."""
    turns = (variable.width or 0) / (variable.period or np.inf)
    return turns > 0.5 and math.isclose(turns, round(turns), rel_tol=1e-5)


def _elementwise(distribution: Any, noise: jax.Array) -> jax.Array:
    base: Any = (
        distribution  # NumPyro's own annotations of a distribution's parameters allow tuples
    )
    if isinstance(distribution, dist.TransformedDistribution):
        value = _elementwise(peel(base.base_dist)[0], noise)
        for transform in base.transforms:
            value = transform(value)
        return jnp.asarray(value)
    if isinstance(distribution, dist.Normal):
        return base.loc + base.scale * noise
    if isinstance(distribution, dist.Gamma):
        spread = jnp.minimum(base.concentration**-0.5, _WIDEST)
        return base.concentration / base.rate * jnp.exp(spread * noise)
    if isinstance(distribution, dist.Beta):
        first, second = base.concentration1, base.concentration0
        spread = jnp.minimum(jnp.sqrt(1 / first + 1 / second), _WIDEST)
        return jax.nn.sigmoid(jnp.log(first / second) + spread * noise)
    if isinstance(distribution, dist.VonMises):
        resultant = i1e(base.concentration) / i0e(base.concentration)
        return base.loc + jnp.minimum(jnp.sqrt(-2 * jnp.log(resultant)), np.pi) * noise
    if isinstance(distribution, dist.StudentT):
        square, rate = noise**2 + 1e-12, 1 / jnp.maximum(base.df - 0.5, 0.5)
        return base.loc + base.scale * noise * jnp.sqrt(base.df * jnp.expm1(rate * square) / square)
    return base.icdf(jnp.clip(ndtr(noise), 1e-15, 1 - 1e-15))


def from_noise(
    variable: Variable, distribution: Any, noise: jax.Array, is_linear: bool = False
) -> jax.Array:
    """The value that `noise`, (real size,), stands for. `is_linear` is for a uniform site."""
    if variable.gaussian:
        return gaussian_of(distribution).color(noise)
    base, noise = peel(distribution)[0], noise.reshape(variable.shape)
    if is_linear or is_circle(variable):
        return (base.low + base.high) / 2 + (base.high - base.low) / np.sqrt(12) * noise
    return _elementwise(base, noise)


def within_support(variable: Variable, distribution: Any, value: jax.Array) -> jax.Array:
    """An angle's equivalent where its distribution has a density."""
    if not (is_circle(variable) or variable.wrapped):
        return value
    base = peel(distribution)[0]
    low, high = (-np.pi, np.pi) if variable.wrapped else (base.low, base.high)
    return low + (value - low) % (high - low)


def is_matched(variable: Variable, distribution: Any) -> bool:
    """Whether `from_noise` gives this distribution only roughly."""
    base = peel(distribution)[0]
    while isinstance(base, dist.TransformedDistribution):
        base = peel(base.base_dist)[0]
    return not variable.gaussian and isinstance(base, _MATCHED)


def log_density(variable: Variable, distribution: Any, noise: jax.Array) -> jax.Array:
    """The exact log prior of `noise`, which for a matched distribution is not quite standard normal."""
    if not is_matched(variable, distribution):
        return jnp.sum(dist.Normal().log_prob(noise))
    value, slope = jax.jvp(
        lambda at: from_noise(variable, distribution, at), (noise,), (noise * 0 + 1,)
    )
    base = peel(distribution)[0]
    terms = base.log_prob(value) + jnp.log(jnp.abs(slope))
    if isinstance(base, dist.VonMises):  # The noise goes round the circle more than once.
        terms = jnp.where(jnp.abs(value - base.loc) <= np.pi, terms, -jnp.inf)
    return jnp.sum(terms)
