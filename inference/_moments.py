"""Weighted moments of particles: linear, circular or discrete, as the site requires."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ._packing import is_complex
from ._structure import Variable


class Moments(NamedTuple):
    """Posterior summaries of one site, with time first where there is one.

    Attributes:
        mean: For a circular site the circular mean, on the branch nearest to the linear one.
        sd: For a complex site √E|z − mean|². For a circular site √(−2 log R), scaled to its
            period, where R is the mean resultant length.
        probabilities: For a discrete site with finitely many outcomes, (..., outcomes).
    """

    mean: Any
    sd: Any
    probabilities: Any = None


def moments(
    variable: Variable,
    weights: jax.Array,
    values: jax.Array,
    variances: jax.Array | None = None,
    probabilities: jax.Array | None = None,
) -> Moments:
    """Summarises particles along the first axis; `weights` sum to one.

    A particle is a point, unless it has `variances` by real component, or `probabilities`.
    """

    def average(array: jax.Array) -> jax.Array:
        column = weights.reshape(-1, *[1] * (array.ndim - 1))
        return jnp.sum(jnp.where(column > 0, column * array, 0), axis=0)

    if variable.outcomes is not None:
        outcomes = variable.outcomes
        law = average(values[..., None] == outcomes if probabilities is None else probabilities)
        mean = jnp.sum(law * outcomes, axis=-1)
        return Moments(
            mean, jnp.sqrt(jnp.sum(law * (outcomes - mean[..., None]) ** 2, axis=-1)), law
        )

    mean = average(values)
    deviation = values - mean
    if variances is not None and is_complex(values):
        variances = variances.sum(axis=-1)
    if variable.period is None:
        power = jnp.real(deviation) ** 2 + jnp.imag(deviation) ** 2
        return Moments(mean, jnp.sqrt(average(power if variances is None else power + variances)))

    # In half angles, so that a narrow posterior keeps its digits: 1 − cos x = 2 sin²(x/2).
    radians = 2 * jnp.pi / variable.period
    sine, cosine = jnp.sin(radians * deviation / 2), jnp.cos(radians * deviation / 2)
    across, short = 2 * sine * cosine, 2 * sine**2
    if variances is not None:
        blur = -jnp.expm1(-variances * radians**2 / 2)
        across, short = across * (1 - blur), short + blur * (1 - short)
    across, short = average(across), average(short)
    lost = jnp.clip(short * (2 - short) - across**2, 0, 1 - jnp.finfo(short.dtype).eps)
    return Moments(
        mean + jnp.arctan2(across, 1 - short) / radians, jnp.sqrt(-jnp.log1p(-lost)) / radians
    )
