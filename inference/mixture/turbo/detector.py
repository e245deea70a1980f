"""Soft detection by products with the symbols' Jacobian, which is never formed.

Each cluster is read through its matched filter, with the other clusters' expected signals cancelled.
What they and the doubt about the continuous unknowns leave there is measured with a few random
probes, and counts as noise. A tree search then weighs the cluster's joint outcomes.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...backend import Compiled, Effort, once, tangent_map
from ..space import Prepared
from .clusters import Clusters
from .factored import ROUNDING, Factored

PROBES = 8
_BEAM = 256
_MOST_ROUNDS, _UNDAMPED = 10, 3
_SPREAD = 0.1
_SETTLED = 0.1  # the mean square by which a round moves a symbol's signal, in units of the noise


class Soft(NamedTuple):
    """What is believed of one step's symbols.

    Attributes:
        mean: (symbols, 2).
        variance: (symbols, 2).
        pmf: (symbols, outcomes).
        log_ratio: The log-likelihood summed over the outcomes, less that at `mean`.
        equalizer: By cluster, the cost's gradient at symbols of zero, above its curvature.
        covariance: By cluster, that of its symbols' coordinates; None before any detection.
    """

    mean: Any
    variance: Any
    pmf: Any
    log_ratio: Any = 0.0
    equalizer: Any = None
    covariance: Any = None


def soft_of(points: Any, distribution: Any) -> Soft:
    """For points (..., outcomes, 2). A pilot's are all alike, and it gets a variance of exactly 0."""
    apart = points - points[..., :1, :]
    shift = (distribution[..., None] * apart).sum(axis=-2)
    variance = (distribution[..., None] * (apart - shift[..., None, :]) ** 2).sum(axis=-2)
    return Soft(points[..., 0, :] + shift, variance, distribution)


def _triangular(table: jax.Array, least: Any = 1) -> jax.Array:
    """[R, R⁻ᵀ B] for `table` = [RᵀR, B], where no eigenvalue of RᵀR is below `least`."""
    rows, size = [], len(table)
    for index in range(size):
        rows.append(once(table[index] * jax.lax.rsqrt(jnp.maximum(table[index, index], least))))
        table = table - rows[-1][:size, None] * rows[-1]
    return jnp.triu(jnp.stack(rows))


def _disturbed(curvature: jax.Array, gradient: jax.Array, probes: jax.Array) -> jax.Array:
    """A cluster's gradient above its curvature, with interference that `probes` of the gradient show.

    A few probes cannot rule a direction out, so part of their power is spread like the noise.
    """
    size, energy = len(gradient), jnp.trace(curvature) + 1e-100
    covariance = curvature * (1 + _SPREAD * jnp.sum(probes**2) / energy)
    covariance += (1 - _SPREAD) * probes.T @ probes + 1e-12 * energy * jnp.eye(size)
    white = _triangular(jnp.column_stack([covariance, gradient, curvature]), 1e-12 * energy)[
        :, size:
    ]
    return white.T @ white[:, 1:]


def weigh(
    curvature: jax.Array, gradient: jax.Array, points: jax.Array, log_prior: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """One cluster's `pmf`, `log_ratio` and `covariance`, for the cost gᵀs + sᵀ C s / 2 of its coordinates s.

    They are exact if it has at most 256 joint outcomes. Else a beam keeps the best, and a point that
    none of them has counts as much as the worst.
    """
    (count, outcomes), prior = log_prior.shape, soft_of(points, jnp.exp(log_prior))
    sd, is_known = jnp.sqrt(prior.variance), ~prior.variance.any(axis=1, keepdims=True)
    units = (points - prior.mean[:, None]) / jnp.where(sd > 0, sd, np.inf)[:, None]
    # A Gaussian prior makes the tree regular however few the rows, and each level takes it out again.
    matrix = sd.reshape(-1, 1) * curvature * sd.ravel() + jnp.eye(2 * count)
    pull = sd.ravel() * (gradient + jnp.sum(curvature * prior.mean.ravel(), axis=1))
    triangle = _triangular(jnp.column_stack([matrix, pull]))
    penalties = -log_prior - jnp.sum(units**2, axis=-1) / 2
    # A pilot's outcomes are one and the same, and must not crowd the beam.
    penalties = jnp.where(is_known, np.where(np.arange(outcomes), np.inf, 0), penalties)

    rests, costs, labels = triangle[:, -1:], jnp.zeros(1), jnp.zeros((0, 1), jnp.int32)
    for level in reversed(range(count)):
        columns = triangle[: 2 * level + 2, 2 * level : 2 * level + 2]
        added = columns[:, :1] * units[level, :, 0] + columns[:, 1:] * units[level, :, 1]
        errors = added[:, :, None] + rests[:, None]
        costs = (
            costs + penalties[level, :, None] + (errors[-1] ** 2 + errors[-2] ** 2) / 2
        ).ravel()
        rests = errors[:-2].reshape(2 * level, len(costs))
        label = np.arange(outcomes, dtype=np.int32).repeat(labels.shape[1])
        labels = jnp.vstack([label, jnp.tile(labels, outcomes)])
        if len(costs) > _BEAM:
            kept = jax.lax.top_k((costs.min() - costs).astype(jnp.float32), _BEAM)[1]
            rests, costs, labels = rests[:, kept], costs[kept], labels[:, kept]
    weights = jnp.exp(costs.min() - costs)
    chosen = (labels[:, None] == np.c_[:outcomes]).astype(float)
    pmf, shares = chosen @ weights, weights / weights.sum()
    sent = jnp.sum(points[..., None] * chosen[:, :, None], axis=1).reshape(2 * count, -1)
    apart = sent - sent @ shares[:, None]
    pmf = jnp.maximum(pmf, weights.min() * jnp.isfinite(log_prior))
    pmf = jnp.where(is_known, prior.pmf, pmf / pmf.sum(axis=1, keepdims=True))
    mean = jnp.sum(pmf[..., None] * units, axis=1).ravel()
    at_mean = jnp.sum(jnp.sum(triangle * jnp.append(mean, 1), axis=1) ** 2) - jnp.sum(mean**2)
    return pmf, jnp.log(weights.sum()) - costs.min() + at_mean / 2, apart * shares @ apart.T


def _by_cluster(members: Any, array: Any) -> Any:
    """(symbols, ...) as (clusters, largest, ...), filled up with zeros."""
    return array[members] * (members >= 0).reshape(*members.shape, *[1] * (array.ndim - 1))


def probes_of(members: Any, places: Any, sd: Any) -> Any:
    """Tangents (probes, symbols, 2) whose outer products add up to the symbols' variances.

    That is exact within a cluster; between clusters the signs are random.
    """
    width = 2 * members.shape[1]
    chosen = np.arange(max(PROBES, width))[:, None] % width == np.arange(width)
    signs = np.random.default_rng(0).choice([-1.0, 1], (len(chosen), len(members), 1))
    pattern = signs * (chosen / np.sqrt(chosen.sum(axis=0)))[:, None]
    return jnp.asarray(pattern).reshape(len(chosen), -1, 2)[:, places] * sd


def joint_probes(places: Any, covariance: jax.Array) -> jax.Array:
    """As `probes_of`, but with the correlations of a cluster's symbols, which often err together."""
    count, width, _ = covariance.shape
    roots = jax.vmap(_triangular, (0, None), 1)(covariance, 1e-9 * covariance.max() + 1e-100)
    signs = np.random.default_rng(0).choice([-1.0, 1], (width, count, 1))
    return (roots * signs).reshape(width, -1, 2)[:, places]


def _curvature(residual: Any, sent: jax.Array, colours: jax.Array) -> tuple[jax.Array, ...]:
    """Each cluster's JᵀJ; whether the `colours` hold; and whether the rows are linear in the symbols."""
    value, push = tangent_map(residual, sent)
    pull = jax.linear_transpose(push, sent)
    trial = np.random.default_rng(0).uniform(-1, 1, sent.shape)
    seeds = np.concatenate([np.eye(sent.shape[1])[:, None] + 0 * trial, trial[None]])

    def add(colour: jax.Array, found: Any) -> Any:
        own = (colours == colour)[:, None]
        pushed = jax.vmap(push)(seeds * own)
        return jnp.where(own, jax.vmap(pull)(pushed)[0], found[0]), found[1] + pushed[-1]

    def agree(first: jax.Array, second: jax.Array) -> jax.Array:
        return jnp.abs(first - second).max() <= ROUNDING * jnp.abs(second).max()

    blank = jnp.zeros(seeds.shape), jnp.zeros_like(value)
    products, change = jax.lax.fori_loop(0, colours.max() + 1, add, blank)
    curvature = products[:-1].transpose(1, 0, 2)
    is_apart = agree(products[-1], jnp.sum(curvature * trial[:, None], axis=-1))
    return curvature, is_apart, agree(residual(sent + trial) - value, change)


class Detector:
    """The compiled detector of one program."""

    def __init__(self, model: Factored) -> None:
        self._model = model
        self._detect = Compiled(self._cancel_softly, Effort.LOOP)

    def _residual(self, prepared: Prepared, time: Any, places: Any, vector: Any, sent: Any) -> Any:
        return self._model.rows(prepared, time, vector, sent.reshape(-1, 2)[places]).residual

    def _cancel_softly(
        self, prepared: Prepared, alphabets: Any, layout: Any, time: Any, vectors: Any, pmf: Any
    ) -> tuple[Soft, jax.Array]:
        """Also returns whether the colours hold, and whether more rounds are due."""
        (members, places, colours), vector = layout, vectors[0]
        points, log_prior = (each[time] for each in alphabets)
        own_points = _by_cluster(members, points)
        own_prior = jax.nn.log_softmax(jnp.where(members[..., None] >= 0, log_prior[members], 0))

        def residual(vector: jax.Array, sent: jax.Array) -> jax.Array:
            return self._model.rows(prepared, time, vector, sent.reshape(-1, 2)[places]).residual

        def flat(array: jax.Array) -> jax.Array:
            return _by_cluster(members, array).reshape(len(members), -1)

        soft = soft_of(points, pmf)
        curvature, is_apart, is_linear = _curvature(
            partial(residual, vector), flat(soft.mean), colours
        )

        def through(vectors: jax.Array) -> jax.Array:
            return jnp.sum(curvature * vectors[..., None, :], axis=-1)

        def one_round(last: tuple[Any, Soft, Any]) -> tuple[Any, Soft, Any]:
            index, soft, _ = last
            sent = flat(soft.mean)
            probes = jax.vmap(flat)(probes_of(members, places, jnp.sqrt(soft.variance)))
            shifts = jnp.pad(vectors[1:] / np.sqrt(PROBES), ((0, len(probes) - PROBES), (0, 0)))
            value, push = tangent_map(residual, vector, sent)
            pull = jax.linear_transpose(tangent_map(partial(residual, vector), sent)[1], sent)
            matched = jax.vmap(pull)(jnp.vstack([value, jax.vmap(push)(shifts, probes)]))[0]
            cost = jax.vmap(_disturbed, (0, 0, 1))(
                curvature, matched[0] - through(sent), matched[1:] - through(probes)
            )
            pmf, log_ratio, spread = jax.vmap(weigh)(cost[:, 1:], cost[:, 0], own_points, own_prior)
            pmf = pmf.reshape(-1, pmf.shape[-1])[places]
            change = flat(soft_of(points, pmf).mean) - sent
            moves = jnp.sum(change * through(change)) / sent.size > _SETTLED
            # Neighbours that overlap would else flip together, and curved rows overshoot.
            pmf = jnp.where(moves & ((index >= _UNDAMPED) | ~is_linear), (pmf + soft.pmf) / 2, pmf)
            return index + 1, Soft(*soft_of(points, pmf)[:3], log_ratio.sum(), cost, spread), moves

        def goes_on(last: tuple[Any, Soft, Any]) -> jax.Array:
            # Where the rows are curved, each round needs a curvature of its own.
            return last[2] & (last[0] < jnp.where(is_linear, _MOST_ROUNDS, 1))

        soft = Soft(*soft[:4], jnp.column_stack([curvature[:, :1], curvature]), curvature)
        _, soft, moves = jax.lax.while_loop(goes_on, one_round, (0, soft, True))
        return soft, jnp.stack([is_apart, moves & ~is_linear])

    def __call__(
        self,
        prepared: Prepared,
        alphabets: Any,
        layout: Any,
        time: int,
        vector: np.ndarray,
        doubts: np.ndarray,
        soft: Soft,
    ) -> Soft:
        """Improves on `soft`, given the `vector` and draws of its error, `doubts` (probes, size).

        `layout` is the members, places and colours of `Clusters`.
        """
        vectors, is_coloured = np.vstack([vector, doubts]), True
        for _ in range(1 + _MOST_ROUNDS):
            found, checks = self._detect(prepared, alphabets, layout, time, vectors, soft.pmf)
            is_apart, goes_on = np.asarray(checks)
            if is_coloured and not is_apart:
                # A missing sample is enough. Each cluster then gets products of its own.
                layout, is_coloured = (*layout[:2], np.arange(len(layout[2]))), False
                continue
            soft = Soft(*map(np.asarray, found))
            if not goes_on:
                break
        return soft


def equalized(clusters: Clusters, soft: Soft, energy: float) -> np.ndarray:
    """The unbiased linear MMSE estimate of each symbol of mean `energy`; NaN if nothing tells of it."""
    gradient, curvature = soft.equalizer[:, 0], soft.equalizer[:, 1:]
    count, width = gradient.shape
    known = np.concatenate([curvature, -gradient[..., None]], axis=-1)
    solved = np.linalg.solve(curvature + 2 / energy * np.eye(width), known)
    bias = np.einsum("ciaib->ciab", solved[..., :-1].reshape(count, -1, 2, width // 2, 2))
    (a, b), (c, d) = bias.reshape(-1, 2, 2)[clusters.places].transpose(1, 2, 0)
    real, imag = solved[..., -1].reshape(-1, 2)[clusters.places].T
    determinant = a * d - b * c
    determinant = np.where(determinant > 1e-12, determinant, np.nan)
    return (d * real - b * imag) / determinant + 1j * ((a * imag - c * real) / determinant)
