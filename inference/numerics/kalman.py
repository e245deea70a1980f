"""The Kalman filter's update and prediction, on real vectors.

A measurement arrives whitened, as a residual r + H (x − m) that is standard normal. For x ~ N(m, P),

    S = I + H P Hᵀ,  K = P Hᵀ S⁻¹,  m ← m − K r,  P ← (I − K H) P (I − K H)ᵀ + K Kᵀ,
    log p(measurement) = −(rᵀ S⁻¹ r + log det S) / 2 + a constant.

P is never inverted, so it may be singular, and Joseph's form of its update keeps it positive. See
Särkkä and Svensson, Bayesian Filtering and Smoothing (2023), chapters 6 and 7.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..backend import once, times
from .linearising import Affine
from .matrices import UNROLLED, invert, large_root, square_root


class Belief(NamedTuple):
    """A Gaussian: mean (n,) and covariance (n, n)."""

    mean: jax.Array
    covariance: jax.Array


class Update(NamedTuple):
    """A belief after a measurement.

    Attributes:
        log_density: Of the measurement, less that of a perfect fit.
        distance: The squared standardised innovation.
        moves: The pairs (direction (n,), amount) whose products were taken from the mean. Particles
            that share a covariance share the directions, so a matrix is applied to those only once.
    """

    belief: Belief
    log_density: jax.Array
    distance: jax.Array
    moves: list[tuple[jax.Array, jax.Array]]


def moved(
    function: Affine, mean: jax.Array, moves: Sequence[tuple[jax.Array, jax.Array]]
) -> jax.Array:
    """`function` at where `moves` have taken `mean`."""
    # Apart from the model's own arithmetic, the sum below is done in vector registers.
    value = function(mean) if len(mean) <= UNROLLED else once(function(mean))
    for direction, amount in moves:
        value = value - times(function.jacobian, direction) * amount
    return value


def with_noise(belief: Belief, noise_mean: jax.Array) -> Belief:
    """Appends independent variables of unit variance."""
    covariance = jax.scipy.linalg.block_diag(belief.covariance, jnp.eye(len(noise_mean)))
    size = len(belief.mean) + len(noise_mean)
    return Belief(jnp.concatenate([belief.mean, noise_mean]), covariance.reshape(size, size))


def carry_over(
    function: Affine,
    belief: Belief,
    moves: Sequence[tuple[jax.Array, jax.Array]] = (),
    product: Callable[[jax.Array], jax.Array] | None = None,
) -> Belief:
    """The belief about `function` of x, once `moves` have been taken from the mean.

    Args:
        product: Gives `function.jacobian` · x. A large transition mostly shifts or scales, which
            this does without a dense matrix.
    """
    if product is None or len(belief.mean) <= UNROLLED:
        covariance = times(times(function.jacobian, belief.covariance), function.jacobian.T)
    else:
        covariance = jax.vmap(product, 1)(jax.vmap(product)(belief.covariance))
    # The part that is not symmetric would grow from rounding errors, step by step.
    return Belief(moved(function, belief.mean, moves), (covariance + covariance.T) / 2)


def variances(jacobian: jax.Array, covariance: jax.Array) -> jax.Array:
    """Of each row of `jacobian` · x."""
    return times(times(jacobian, covariance) * jacobian, jnp.ones(len(covariance)))


def update(belief: Belief, residual: Affine, joseph: bool = True, roughly: bool = False) -> Update:
    """Conditions on a measurement, one component at a time if it has few.

    Args:
        joseph: False halves the work, and is enough in float64 under a prior of moderate width.
        roughly: Takes one logarithm for all components, in float32, which the vector units have.
    """
    if len(residual.value) > UNROLLED:
        return _update_at_once(belief, residual)
    (mean, covariance), moves, spreads = belief, [], [jnp.ones((), belief.mean.dtype)]
    distance = jnp.zeros((), mean.dtype)
    for error, row in zip(residual(mean), residual.jacobian, strict=True):
        # From the prior's covariance, a caller that wants only the density never forms the new one.
        cross = times(covariance if joseph else belief.covariance, row)
        for (gain, earlier), variance in zip(moves, spreads[1:], strict=True):
            error = error - (part := times(row, gain)) * earlier
            cross = cross if joseph else cross - gain * (part * variance)
        spreads.append(variance := 1 + times(row, cross))
        gain = cross / variance
        mean, distance = mean - gain * error, distance + error**2 / variance
        covariance = covariance - jnp.outer(gain, cross)
        if joseph:
            covariance = covariance + jnp.outer(gain - times(covariance, row), gain)
        moves.append((gain, error))
    if roughly:
        spreads = [jnp.sqrt(math.prod(spreads)).astype(jnp.float32)]
    log_volume = sum(map(jnp.log, spreads), jnp.zeros_like(distance)) / (1 if roughly else 2)
    return Update(Belief(mean, covariance), -distance / 2 - log_volume, distance, moves)


def _update_at_once(belief: Belief, residual: Affine) -> Update:
    """Inverts whichever of I + H P Hᵀ and I + Sᵀ Hᵀ H S is smaller, where P = S Sᵀ."""
    mean, covariance = belief
    jacobian, error = residual.jacobian, residual(mean)
    measurements, states = jacobian.shape
    if measurements <= states:
        cross = covariance @ jacobian.T
        inverse, log_determinant = invert(jnp.eye(measurements) + jacobian @ cross)
        gain, distance = cross @ inverse, error @ inverse @ error
        keep = jnp.eye(states) - gain @ jacobian
        move, covariance = gain @ error, keep @ covariance @ keep.T + gain @ gain.T
    else:
        root = large_root(covariance)
        seen = jacobian @ root
        inverse, log_determinant = invert(jnp.eye(states) + seen.T @ seen)
        shift = inverse @ (error @ seen)
        distance = jnp.sum((error - seen @ shift) ** 2) + shift @ shift
        move, covariance = root @ shift, root @ inverse @ root.T
    log_density = -(distance + log_determinant) / 2
    return Update(Belief(mean - move, covariance), log_density, distance, [(move, jnp.ones(()))])


def draw(belief: Belief, noise: jax.Array) -> jax.Array:
    """A draw from `belief`, given standard normal `noise`."""
    return belief.mean + times(square_root(belief.covariance), noise)


def mean_curvature(
    function: Callable[[jax.Array], jax.Array], point: jax.Array, belief: Belief, rows: jax.Array
) -> jax.Array:
    """E function(x) − function(point) to second order, if it is nonlinear in `rows` · x alone.

    A first-order filter takes E exp(jθ) to have modulus 1, and so underestimates a gain.
    """
    cross = times(belief.covariance, rows.T)
    root = square_root(times(rows, cross))
    pivots = jnp.where(jnp.diag(root) > 0, jnp.diag(root), 1)
    directions: list[jax.Array] = []
    for index in range(len(rows)):
        known = sum(root[index, k] * directions[k] for k in range(index))
        directions.append((cross[:, index] - known) / pivots[index])
    steps = jnp.stack(directions)
    values = jax.vmap(function)(point + jnp.concatenate([steps, -steps]))
    return jnp.sum(values - function(point), axis=0) / 2
