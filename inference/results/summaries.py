"""Weighted moments of particles: linear, circular or discrete, as the site requires."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from ..numerics import as_real, fold, is_complex, real_columns
from ..program import Variable

# The probabilities at which a filtering distribution is given; each quantile stands for an equal share.
LEVELS = (np.arange(50) + 0.5) / 50


class Moments(NamedTuple):
    """Posterior summaries of one site, with time first where there is one.

    `mean` and `sd` have the shape and the unit of the site: (steps, ...) in the scan.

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
    weights: Any,
    values: Any,
    variances: jax.Array | None = None,
    probabilities: Any = None,
) -> Moments:
    """Summarises particles along the first axis; `weights` sum to one.

    A particle is a point, unless it has `variances` by real component, or `probabilities`.
    """

    def average(array: jax.Array) -> jax.Array:
        column = weights.reshape(-1, *[1] * (array.ndim - 1))
        # A dead particle may hold NaN. A product is one kernel on a CPU, where a sum is three.
        return jnp.tensordot(weights, jnp.where(column > 0, array, 0), 1)

    if variable.outcomes is not None:
        outcomes = variable.outcomes
        pmf = average(values[..., None] == outcomes if probabilities is None else probabilities)
        mean = jnp.sum(pmf * outcomes, axis=-1)
        return Moments(
            mean, jnp.sqrt(jnp.sum(pmf * (outcomes - mean[..., None]) ** 2, axis=-1)), pmf
        )

    mean = average(values)
    deviation = values - mean
    if variances is not None and is_complex(values):
        variances = variances.sum(axis=-1)
    power = jnp.real(deviation) ** 2 + jnp.imag(deviation) ** 2
    sd = jnp.sqrt(average(power if variances is None else power + variances))
    if variable.period is None:
        return Moments(mean, sd)

    # Written as a model writes a phasor, so that the compiler computes it once for both.
    radians = 2 * np.pi / variable.period
    phasors = jnp.exp(1j * (values if radians == 1 else radians * values))
    if variances is not None:
        phasors = phasors * jnp.exp(-variances * radians**2 / 2)
    real, imag = average(phasors.real), average(phasors.imag)
    turn = (jnp.arctan2(imag, real) - radians * mean + np.pi) % (2 * np.pi) - np.pi
    epsilon = jnp.finfo(sd.dtype).eps
    circular_sd = jnp.sqrt(-jnp.log(jnp.clip(real**2 + imag**2, epsilon, 1))) / radians
    # A narrow posterior has the same moments on the line, where they keep their digits.
    narrow = sd * radians < 3 * epsilon**0.25
    return Moments(
        jnp.where(narrow, mean, mean + turn / radians), jnp.where(narrow, sd, circular_sd)
    )


def quantiles(variable: Variable, weights: Any, values: Any) -> jax.Array:
    """At `LEVELS`, (levels, real numbers), from weighted points along the first axis."""
    columns = as_real(jnp.asarray(values) * 1.0).reshape(len(weights), -1)
    if variable.period:
        radians = 2 * np.pi / variable.period
        resultant = weights @ jnp.exp(1j * radians * jnp.where(weights[:, None] > 0, columns, 0))
        columns = fold(columns, jnp.angle(resultant) / radians, variable.period)  # pyright: ignore

    def of_column(column: Any) -> jax.Array:
        order = jnp.argsort(column)
        totals = jnp.cumsum(weights[order])
        return column[order][jnp.searchsorted(totals, LEVELS * totals[-1])]

    return jax.vmap(of_column, 1, 1)(columns)


def gaussian_quantiles(summary: Moments) -> np.ndarray:
    """Those of a Gaussian with these moments of a site in the scan, (steps, levels, real numbers)."""
    mean, sd = np.asarray(summary.mean), np.asarray(summary.sd)
    sd = sd * (1 + 1j) / 2**0.5 if np.iscomplexobj(mean) else sd
    return real_columns(mean, 1)[:, None] + ndtri(LEVELS)[:, None] * real_columns(sd, 1)[:, None]
