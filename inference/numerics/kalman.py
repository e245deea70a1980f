"""Kalman algebra on real vectors. It knows nothing of NumPyro.

Measurements arrive whitened, as a residual r + H (x − mean) that is standard normal. The state's
covariance is never inverted, so it may be singular; and updates have forms that keep it positive.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .noise import once

_UNROLLED = 8


class Belief(NamedTuple):
    """A Gaussian: mean (n,) and covariance (n, n)."""

    mean: jax.Array
    covariance: jax.Array


class Affine(NamedTuple):
    """x ↦ value + slope (x − point)."""

    value: jax.Array
    slope: jax.Array
    point: jax.Array

    def __call__(self, vector: jax.Array) -> jax.Array:
        if vector is self.point:  # the compiler may not take x − x for zero
            return self.value
        return self.value + times(self.slope, vector - self.point)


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


def moved(function: Affine, mean: jax.Array, moves: list[tuple[jax.Array, jax.Array]]) -> jax.Array:
    """`function` at where `moves` have taken `mean`."""
    # Apart from the model's own arithmetic, the sum below is done in vector registers.
    value = function(mean) if len(mean) <= _UNROLLED else once(function(mean))
    for direction, amount in moves:
        value = value - times(function.slope, direction) * amount
    return value


def times(matrix: jax.Array, other: jax.Array) -> jax.Array:
    """`matrix @ other`. Under vmap, tiny products are far quicker written out than as a batch."""
    inner = matrix.shape[-1]
    if not 0 < inner <= _UNROLLED:
        return matrix @ other
    if other.ndim == 1:
        return jnp.sum(matrix * other, axis=-1)
    return jnp.sum(matrix[..., None] * other, axis=-2)


def with_noise(belief: Belief, noise_mean: jax.Array) -> Belief:
    """Appends independent variables of unit variance."""
    covariance = jax.scipy.linalg.block_diag(belief.covariance, jnp.eye(len(noise_mean)))
    size = len(belief.mean) + len(noise_mean)
    return Belief(jnp.concatenate([belief.mean, noise_mean]), covariance.reshape(size, size))


def push(belief: Belief, function: Affine) -> Belief:
    covariance = times(times(function.slope, belief.covariance), function.slope.T)
    return Belief(function(belief.mean), (covariance + covariance.T) / 2)


def carry_over(
    function: Affine,
    product: Callable[[jax.Array], jax.Array],
    mean: jax.Array,
    moves: list[tuple[jax.Array, jax.Array]],
    covariance: jax.Array,
) -> Belief:
    """`push` for a belief that `moves` have taken from `mean`; `product(x)` is `function.slope` · x.

    A large transition mostly shifts or scales, which `product` does without a dense matrix.
    """
    if len(mean) <= _UNROLLED:
        covariance = times(times(function.slope, covariance), function.slope.T)
    else:
        covariance = jax.vmap(product, 1)(jax.vmap(product)(covariance))
    return Belief(moved(function, mean, moves), (covariance + covariance.T) / 2)


def update(belief: Belief, residual: Affine) -> Update:
    """Conditions on a measurement, one component at a time if it has few."""
    if len(residual.value) > _UNROLLED:
        return _update_at_once(belief, residual)
    (mean, covariance), moves = belief, []
    distance = log_determinant = jnp.zeros((), mean.dtype)
    for error, row in zip(residual(mean), residual.slope, strict=True):
        for gain, earlier in moves:
            error = error - times(row, gain) * earlier
        cross = times(covariance, row)
        variance = 1 + times(row, cross)
        gain = cross / variance
        mean = mean - gain * error
        covariance = covariance - jnp.outer(gain, cross)
        covariance = covariance + jnp.outer(gain - times(covariance, row), gain)
        distance, log_determinant = (
            distance + error**2 / variance,
            log_determinant + jnp.log(variance),
        )
        moves.append((gain, error))
    return Update(Belief(mean, covariance), -(distance + log_determinant) / 2, distance, moves)


@jax.custom_jvp
def _invert(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The inverse and the log-determinant of a positive definite matrix, by Gauss-Jordan sweeps.

    Not LAPACK: in jaxlib 0.10, two large batched calls at once can deadlock a small thread pool.
    """

    def sweep(rest: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        pivot, here = rest[index, index], jnp.arange(len(rest)) == index
        row = jnp.where(here, 1, rest[index]) / pivot
        others = jnp.where(here, 0, rest) - jnp.outer(rest[:, index], row)
        return jnp.where(here[:, None], row, others), jnp.log(pivot)

    inverse, log_pivots = jax.lax.scan(sweep, matrix, jnp.arange(len(matrix)))
    return inverse, log_pivots.sum()


@_invert.defjvp
def _invert_jvp(primals: Any, tangents: Any) -> Any:
    """In closed form: through the sweeps, a gradient would store a matrix for every row.

    That of the whole update would be quicker still, but it loses all its digits under a wide prior.
    """
    inverse, log_determinant = _invert(*primals)
    turned = inverse @ tangents[0]
    return (inverse, log_determinant), (-turned @ inverse, jnp.trace(turned))


def _update_at_once(belief: Belief, residual: Affine) -> Update:
    """Inverts whichever of I + H P Hᵀ and I + Sᵀ Hᵀ H S is smaller, where P = S Sᵀ."""
    mean, covariance = belief
    slope, error = residual.slope, residual(mean)
    measurements, states = slope.shape
    if measurements <= states:
        cross = covariance @ slope.T
        inverse, log_determinant = _invert(jnp.eye(measurements) + slope @ cross)
        gain, distance = cross @ inverse, error @ inverse @ error
        keep = jnp.eye(states) - gain @ slope
        move, covariance = gain @ error, keep @ covariance @ keep.T + gain @ gain.T
    else:
        root = _large_root(covariance)
        seen = slope @ root
        inverse, log_determinant = _invert(jnp.eye(states) + seen.T @ seen)
        shift = inverse @ (error @ seen)
        distance = jnp.sum((error - seen @ shift) ** 2) + shift @ shift
        move, covariance = root @ shift, root @ inverse @ root.T
    log_density = -(distance + log_determinant) / 2
    return Update(Belief(mean - move, covariance), log_density, distance, [(move, jnp.ones(()))])


def square_root(covariance: jax.Array) -> jax.Array:
    """A matrix S with S Sᵀ = `covariance`, which may be singular."""
    size = len(covariance)
    floor = 10 * size * jnp.finfo(covariance.dtype).eps * jnp.diag(covariance)

    def eliminate(rest: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        usable = rest[index, index] > floor[index]
        pivot = jnp.sqrt(jnp.where(usable, rest[index, index], 1))
        column = once(jnp.where(usable, rest[index] / pivot, 0))
        return rest - jnp.outer(column, column), column

    if size == 0:
        return covariance
    return jax.lax.scan(eliminate, covariance, jnp.arange(size), unroll=size <= _UNROLLED)[1].T


def invert_lower(matrix: jax.Array) -> jax.Array:
    """The inverse of a lower triangular matrix."""

    def substitute(rest: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        row = once(rest[index] / matrix[index, index])
        return rest - jnp.outer(matrix[:, index], row), row

    return jax.lax.scan(substitute, jnp.eye(len(matrix)), jnp.arange(len(matrix)))[1]


@jax.custom_jvp
def _large_root(covariance: jax.Array) -> jax.Array:
    """`square_root`, with the closed-form derivative of a Cholesky factor: quicker, if it is large."""
    return square_root(covariance)


@_large_root.defjvp
def _large_root_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    root = _large_root(*primals)
    used, size = jnp.diag(root) > 0, len(root)
    regular = root + jnp.diag(~used)

    inverse = invert_lower(regular)
    lower_half = (jnp.tri(size) - jnp.eye(size) / 2) * used
    return root, regular @ (inverse @ tangents[0] @ inverse.T * lower_half)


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


class Stage(NamedTuple):
    """One step of a linear model, as functions of the incoming state and the step's own noise."""

    residual: Affine
    state: Affine
    output: Affine


def simulate_smoothed(key: jax.Array, first: Stage, steps: Stage) -> tuple[jax.Array, jax.Array]:
    """One joint draw of the outputs of `first`, which has no incoming state, and of `steps`.

    This is the smoother of Durbin and Koopman (2002): a prior draw of the noise, corrected by the
    posterior mean given perturbed data. That correction is a step's filtered covariance times the
    gradient of the later log-likelihood in its filtered mean, so autodiff supplies the backward pass.
    The outputs of `first` must stay at the head of the state. They are read from the last step,
    where a wide prior magnifies no rounding.
    """
    size, length = len(first.state.value), len(steps.state.value)
    shapes = [
        first.state.point.shape,
        (length, steps.state.point.shape[1] - size),
        first.residual.value.shape,
        steps.residual.value.shape,
    ]
    first_noise, noise, first_error, errors = map(
        jax.random.normal, jax.random.split(key, 4), shapes
    )

    def filter_step(belief: Belief, inputs: Any) -> tuple[Belief, tuple[jax.Array, Belief]]:
        stage, noise_mean, error, nudge = inputs
        perturbed = stage.residual._replace(value=stage.residual.value + error)
        belief, log_density, *_ = update(with_noise(belief, noise_mean), perturbed)
        return push(belief._replace(mean=belief.mean + nudge), stage.state), (log_density, belief)

    empty = Belief(jnp.zeros(0), jnp.zeros((0, 0)))
    start = filter_step(empty, (first, first_noise, first_error, 0))[0]

    def log_likelihood(nudges: jax.Array) -> tuple[jax.Array, Belief]:
        terms, filtered = jax.lax.scan(filter_step, start, (steps, noise, errors, nudges))[1]
        return terms.sum(), filtered

    slopes, filtered = jax.grad(log_likelihood, has_aux=True)(jnp.zeros_like(steps.state.point))
    # Each step is corrected by itself: replaying the noise would amplify rounding in an unstable model.
    vectors = filtered.mean + jax.vmap(times)(filtered.covariance, slopes)
    return vectors[-1, : len(first.output.value)], jax.vmap(Affine.__call__)(steps.output, vectors)
