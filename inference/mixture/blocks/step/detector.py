"""The soft detector: expectation propagation over clusters of symbols.

A Gaussian factor stands in for each symbol's constellation. A cluster's *cavity* is its Gaussian
posterior without its own factors, which is what all else says of it. The detector weighs the cluster's
joint outcomes by that, and gives each coordinate the factor

    N(the moments of cavity × constellation) / cavity.

See Minka (2001), and Céspedes, Olmos, Sánchez-Fernández and Pérez-Cruz (2014).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ....backend import Compiled, Effort, once

BEAM = 256
_WIDEST = 2.0  # times the constellation's variance


class Factors(NamedTuple):
    """A mean and a variance for each real coordinate of the symbols."""

    mean: Any
    variance: Any


class Soft(NamedTuple):
    """What the detector says, by cluster.

    Attributes:
        moments: Those of the symbols under `pmf`, (clusters, largest, outcomes).
        told: The precision that each coordinate has without its own factor.
        cavity: The slope of its cost at symbols of zero, above its curvature.
        log_ratio: The log-evidence with the constellations, less that with the factors.
    """

    factors: Factors
    moments: Factors
    pmf: Any
    told: Any
    cavity: Any
    log_ratio: Any


def moments_of(points: Any, pmf: Any) -> Factors:
    """For points (..., outcomes, 2). A pilot's are all alike, and it gets a variance of exactly 0."""
    apart = points - points[..., :1, :]
    shift = (pmf[..., None] * apart).sum(axis=-2)
    variance = (pmf[..., None] * (apart - shift[..., None, :]) ** 2).sum(axis=-2)
    return Factors(points[..., 0, :] + shift, variance)


def _triangular(table: jax.Array, least: float) -> jax.Array:
    """[R, R⁻ᵀ B] for `table` = [RᵀR, B], where no eigenvalue of RᵀR is below `least`."""
    rows, size = [], len(table)
    for index in range(size):
        rows.append(once(table[index] * jax.lax.rsqrt(jnp.maximum(table[index, index], least))))
        table = table - rows[-1][:size, None] * rows[-1]
    return jnp.triu(jnp.stack(rows))


def outcomes(curvature: Any, slope: Any, points: Any, log_prior: Any) -> tuple[jax.Array, ...]:
    """A cluster's joint outcomes, (symbols, some), with log prior − (slope · s + sᵀ curvature s / 2).

    They are all there if they are at most 256. Else a tree search keeps the best.
    """
    (count, size), prior = log_prior.shape, moments_of(points, jnp.exp(log_prior))
    sd, is_known = jnp.sqrt(prior.variance), ~prior.variance.any(axis=1, keepdims=True)
    units = (points - prior.mean[:, None]) / jnp.where(sd > 0, sd, np.inf)[:, None]
    # A Gaussian prior makes the tree regular however few the rows, and each level takes it out again.
    centre, matrix = prior.mean.ravel(), sd.reshape(-1, 1) * curvature * sd.ravel()
    pull = slope + (bent := jnp.sum(curvature * centre, axis=1))
    triangle = _triangular(jnp.column_stack([matrix + jnp.eye(2 * count), sd.ravel() * pull]), 1)
    penalties = -log_prior - jnp.sum(units**2, axis=-1) / 2
    # A pilot's outcomes are one and the same, and must not crowd the beam.
    is_first = np.arange(size) == jnp.argmax(log_prior, axis=1, keepdims=True)
    penalties = jnp.where(is_known, jnp.where(is_first, 0, np.inf), penalties)

    rests, labels = triangle[:, -1:], np.zeros((0, 1), np.int32)
    costs = jnp.sum((slope + bent / 2) * centre, keepdims=True) - jnp.sum(rests**2) / 2
    for level in reversed(range(count)):
        columns = triangle[: 2 * level + 2, 2 * level : 2 * level + 2]
        added = columns[:, :1] * units[level, :, 0] + columns[:, 1:] * units[level, :, 1]
        errors = added[:, :, None] + rests[:, None]
        costs = costs + penalties[level, :, None] + (errors[-1] ** 2 + errors[-2] ** 2) / 2
        costs, rests = costs.ravel(), errors[:-2].reshape(2 * level, costs.size)
        label = np.arange(size, dtype=np.int32).repeat(labels.shape[1])
        labels = jnp.vstack([label, jnp.tile(labels, size)])
        if len(costs) > max(BEAM, size):
            kept = jax.lax.top_k((costs.min() - costs).astype(jnp.float32), BEAM)[1]
            rests, costs, labels = rests[:, kept], costs[kept], labels[:, kept]
    return jnp.asarray(labels), -costs


def _cavity(factors: Factors, mean: Any, covariance: Any) -> tuple[jax.Array, ...]:
    """Its curvature and its slope at zero; and the log of its integral with the factors."""
    sd, identity = jnp.sqrt(factors.variance), jnp.eye(len(mean))
    table = _triangular(jnp.hstack([covariance / sd / sd[:, None], identity]), 1e-30)
    root, inverse = jnp.hsplit(table, 2)
    precision = jnp.sum(inverse[:, None] * inverse[..., None], axis=0)
    curvature = (precision - identity) / sd / sd[:, None]
    pull, bent = (mean - factors.mean) / factors.variance, jnp.sum(curvature * mean, axis=1)
    level = jnp.sum((pull + bent / 2) * mean - pull * (mean - factors.mean) / 2)
    return once(curvature), once(-pull - bent), level + jnp.log(root.diagonal()).sum()


def _detect(points: Any, log_prior: Any, factors: Factors, mean: Any, covariance: Any) -> Soft:
    curvature, slope, level = _cavity(factors, mean, covariance)
    labels, scores = outcomes(curvature, slope, points, log_prior)
    weights, prior = once(jnp.exp(scores - scores.max())), jnp.exp(log_prior)
    pmf, before = weights[None], moments_of(points, prior).variance
    if len(labels) > 1:
        # A point that no outcome in the beam has counts as much as the worst.
        pmf = (labels[:, None] == np.c_[: prior.shape[1]]).astype(float) @ weights
        pmf = jnp.maximum(pmf, weights.min() * (prior > 0))
    pmf = jnp.where(before.any(axis=1)[:, None], pmf / pmf.sum(axis=1, keepdims=True), prior)
    soft, doubt = (once(each.ravel()) for each in moments_of(points, pmf))
    told = jnp.maximum(1 / covariance.diagonal() - 1 / factors.variance, 0)
    variance = jnp.minimum(doubt / jnp.maximum(1 - doubt * told, 1e-9), _WIDEST * before.ravel())
    centre = soft + variance * (slope + jnp.sum(curvature * soft, axis=1))
    log_ratio = scores.max() + jnp.log(weights.sum()) - level
    cavity = jnp.vstack([slope, curvature])
    return Soft(Factors(centre, variance), Factors(soft, doubt), pmf, told, cavity, log_ratio)


def _draw(
    points: Any, log_prior: Any, factors: Factors, mean: Any, covariance: Any, level: Any
) -> Any:
    curvature, slope, _ = _cavity(factors, mean, covariance)
    labels, scores = outcomes(curvature, slope, points, log_prior)
    return labels[:, jnp.sum(jnp.cumsum(jax.nn.softmax(scores))[:-1] <= level)]


detect = Compiled(jax.vmap(_detect), Effort.LOOP, "blocks detect")
"""The `Soft` for the clusters' points and log priors, their factors, and their Gaussian posteriors."""

detect_each = Compiled(
    jax.vmap(jax.vmap(_detect), (None, None, None, 0, None)), Effort.LOOP, "blocks detect each"
)
"""The same for several posterior means."""

draw = Compiled(
    jax.vmap(jax.vmap(_draw), (None, None, None, 0, None, 0)), Effort.LOOP, "blocks draw"
)
"""Joint outcomes, for several posterior means and uniform numbers by cluster."""


def equalized(soft: Soft, energy: float) -> np.ndarray:
    """The unbiased linear MMSE estimate of each symbol of mean `energy`; NaN if nothing tells of it."""
    slope, curvature = soft.cavity[:, 0], soft.cavity[:, 1:]
    count, width = slope.shape
    known = np.concatenate([curvature, -slope[..., None]], axis=-1)
    solved = np.linalg.solve(curvature + 2 / energy * np.eye(width), known)
    bias = np.einsum("ciaib->ciab", solved[..., :-1].reshape(count, -1, 2, width // 2, 2))
    (a, b), (c, d) = bias.reshape(-1, 2, 2).transpose(1, 2, 0)
    real, imag = solved[..., -1].reshape(-1, 2).T
    determinant = np.where(a * d - b * c > 1e-12, a * d - b * c, np.nan)
    return (d * real - b * imag) / determinant + 1j * ((a * imag - c * real) / determinant)
