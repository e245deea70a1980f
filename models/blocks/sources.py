"""What the transmitter sends."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.core import Tracer
from jax.typing import ArrayLike

from .checks import common_shape, is_traced
from .constellations import Alphabet, Constellation, constellation as find_constellation

Positions = slice | Sequence[int] | ArrayLike
ComplexValues = Sequence[complex] | ArrayLike


class Source(NamedTuple):
    """What a `data_symbol` sends: a point of `alphabet`, or `known` where that is not NaN."""

    alphabet: Constellation
    known: ArrayLike | None


def source_of(distribution: dist.Distribution) -> Source | None:
    """What the site with this law sends, if it is a `data_symbol` with concrete points.

    Ask while the site is being traced: a distribution that has passed through a JAX
    transformation as a pytree has lost its source.
    """
    while isinstance(
        distribution, dist.ExpandedDistribution | dist.MaskedDistribution | dist.Independent
    ):
        distribution = distribution.base_dist
    return getattr(distribution, "_source", None)


def data_symbol(
    constellation: Alphabet,
    known: ArrayLike | None = None,
    *,
    probabilities: ArrayLike | None = None,
    name: str = "symbol",
) -> jax.Array:
    """Draws a symbol, and returns its complex point.

    The site `name` holds the index of the point. Filters and NUTS sum it out. Where `known` or
    `probabilities` has a shape (...), each element gets a symbol of its own.

    Args:
        constellation: A name such as "qpsk", a `Constellation`, or the points, (points,). Where
            the points are an argument of your model, pass `constellation(points)`: a bare array is
            traced as data, and a receiver cannot then name the symbols.
        known: A pilot's complex value, which is returned instead; NaN on a data symbol. (...).
        probabilities: The points' prior at this step, (..., points), from shaping or a decoder.
            Each row is scaled to a sum of 1. None makes the points equiprobable.
        name: The site's name.

    >>> with numpyro.handlers.seed(rng_seed=0):
    ...     print(f"{abs(data_symbol('qpsk')):.1f}", complex(data_symbol("qpsk", known=1j)))
    ...     print(data_symbol([-1, 0, 1], probabilities=jnp.eye(3)).real)
    1.0 1j
    [-1.  0.  1.]
    """
    alphabet = None if is_traced(constellation) else find_constellation(constellation)
    points = jnp.asarray(constellation if alphabet is None else alphabet.points, complex)
    if points.ndim != 1:
        raise ValueError(f"The points must have the shape (points,), not {points.shape}.")
    if isinstance(known, list | tuple):
        known = jnp.asarray(known)
    prior = _prior(len(points), probabilities)
    if alphabet is not None:
        # Not in the site's `infer`, which outlives the trace that `known` may belong to.
        vars(prior)["_source"] = Source(alphabet, known)
    shape = common_shape("data_symbol", known=known, rows_of_probabilities=prior)
    point = points[numpyro.sample(name, prior.expand(shape))]
    return point if known is None else jnp.where(jnp.isnan(known), point, known)


def _prior(size: int, probabilities: ArrayLike | None) -> dist.Distribution:
    if probabilities is None:
        return dist.CategoricalLogits(jnp.zeros(size))
    if not is_traced(probabilities):
        given = np.asarray(probabilities)
        usable = given.dtype.kind in "biuf" and np.all(np.isfinite(given) & (given >= 0))
        if not usable or not np.atleast_1d(given).any(axis=-1).all():
            raise ValueError("probabilities must be finite, not negative, and in no row all zero.")
    weights = jnp.asarray(probabilities, float)
    if weights.shape[-1:] != (size,):
        raise ValueError(
            f"probabilities must have the shape (..., {size}), with one for each point, "
            f"not {weights.shape}."
        )
    return dist.CategoricalProbs(weights / weights.sum(axis=-1, keepdims=True))


def pilot_pattern(length: int, positions: Positions, pilots: ComplexValues) -> jax.Array:
    """A burst's known symbols, (length, ...): a_k is a pilot at `positions`, and NaN elsewhere.

    Scan over the result, and give each element to `data_symbol` as `known`.

    Args:
        length: The number of symbols.
        positions: Indices from zero, or a slice.
        pilots: Their complex values, (positions, ...), or one number for all.

    >>> pilot_pattern(5, slice(0, None, 2), 1.0).real.tolist()
    [1.0, nan, 1.0, nan, 1.0]
    """
    if isinstance(positions, slice):
        positions = range(length)[positions]
    if not isinstance(positions, Tracer):
        positions = np.asarray(positions)
        inside = positions.dtype.kind in "iuf" and np.isin(positions, range(length)).all()
        if not inside or len(np.unique(positions)) != positions.size:
            raise ValueError(
                f"The pilots' positions must be distinct whole numbers from 0 to {length - 1}."
            )
    if not is_traced(pilots):
        pilots = np.asarray(pilots)
        if pilots.dtype.kind not in "iufc" or not np.isfinite(pilots).all():
            raise ValueError("pilots must be finite numbers.")
    values = jnp.asarray(pilots, jnp.result_type(complex))
    if values.size != 1 and values.shape[: positions.ndim] != positions.shape:
        raise ValueError(
            f"There are {positions.size} pilot positions, but {len(values)} pilots, in the shape "
            f"{values.shape}."
        )
    each = () if values.size == 1 else values.shape[positions.ndim :]
    pattern = jnp.full((length, *each), jnp.nan, values.dtype)
    return pattern.at[positions.astype(int).ravel()].set(values.reshape(-1, *each))


def framed_pilots(
    length: int,
    constellation: Alphabet,
    positions: Positions | None,
    pilots: ComplexValues | None,
    first_step: int = 0,
) -> jax.Array:
    """`pilot_pattern` on one carrier, (length,), with defaults.

    They are four symbols and then every tenth, counted from `first_step` symbols before these,
    and all the point of label 0.
    """
    values = complex(find_constellation(constellation).points[0]) if pilots is None else pilots
    if positions is None:
        times = np.arange(length) + first_step
        framed = (times < 4) | (times % 10 == 0)
        if is_traced(framed) and np.size(values) == 1:
            # One compiled program then serves every chunk of a stream.
            return jnp.where(framed, pilot_pattern(1, [0], values), jnp.nan)
        positions = np.flatnonzero(framed)
    pattern = pilot_pattern(length, positions, values)
    if pattern.ndim != 1:
        raise ValueError(
            f"pilots must have one value for each position, not the shape {np.shape(values)}."
        )
    return pattern
