"""Expectation propagation, for a step with too many outcomes to list.

Each symbol's factor becomes N(the moments of cavity × constellation) / cavity, where the cavity is its
Gaussian posterior without its own factor. See Minka (2001), and Céspedes and others (2014).

A Gaussian factor stands in for each symbol's constellation, which makes the linearised step
Gaussian. A round solves it, weighs each symbol's points by what all else says of it, and refits
its factor to them.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...backend import once
from ..space import Space, Stage

Alphabets = list[tuple[jax.Array, jax.Array]]
Blocks = list[jax.Array]
"""For each propagated site, the posterior covariance of each symbol, (symbols, 1 or 2, 1 or 2)."""

PROBES = 8

_DAMPING = 0.7
_CERTAIN = 0.999  # a symbol so probable needs no damping
_WIDEST = 2.0  # times the constellation's variance
_NARROWEST = 1e-3  # times what the rest leaves of a symbol's variance
_SHIFTS = np.linspace(-3, 3, 21)  # in standard deviations
_POWER_ITERATIONS = 6


class Factors(NamedTuple):
    """The mean and the variance of each real coordinate of the propagated symbols, and the `tilt`."""

    mean: jax.Array
    variance: jax.Array
    tilt: Any = None


class Beliefs(NamedTuple):
    """What a round says of the symbols.

    Attributes:
        pmfs: For each propagated site, (symbols, outcomes).
        soft: The mean of each coordinate under those distributions, and `doubt` its variance.
        equalized: Its mean without the symbol's own constellation; NaN if nothing else tells of it.
        log_ratio: The log-evidence with the constellations, less that with the factors.
    """

    factors: Factors
    pmfs: list[jax.Array]
    soft: jax.Array
    doubt: jax.Array
    equalized: jax.Array
    log_ratio: jax.Array


def _moments(points: jax.Array, pmf: jax.Array) -> tuple[jax.Array, jax.Array]:
    mean = jnp.sum(pmf[..., None] * points, axis=1)
    return mean, jnp.sum(pmf[..., None] * (points - mean[:, None]) ** 2, axis=1)


def _prior_moments(points: jax.Array, log_prior: jax.Array) -> tuple[jax.Array, jax.Array]:
    mean, variance = _moments(points, jnp.exp(log_prior))
    # BPSK has no imaginary part, and a decoder's feedback may leave no doubt at all.
    return mean, variance + 1e-8 * jnp.mean(points**2)


def prior_factors(alphabets: Alphabets) -> Factors:
    parts = [_prior_moments(*alphabet) for alphabet in alphabets]
    return Factors(
        *(jnp.concatenate([jnp.zeros(0), *(p[i].ravel() for p in parts)]) for i in (0, 1))
    )


def _inverse(blocks: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The inverses and determinants of symmetric matrices (symbols, d, d), for d of 1 or 2."""
    if blocks.shape[-1] == 1:
        return 1 / blocks, blocks[:, 0, 0]
    determinant = blocks[:, 0, 0] * blocks[:, 1, 1] - blocks[:, 0, 1] ** 2
    adjugate = blocks[:, ::-1, ::-1] * np.array([[1, -1], [-1, 1]])
    return adjugate / determinant[:, None, None], determinant


def _through(matrix: jax.Array, vectors: jax.Array) -> jax.Array:
    """Tiny matrices times their vectors, written out, as XLA is slow to sum over a short axis."""
    terms = [matrix[..., index] * vectors[..., index, None] for index in range(vectors.shape[-1])]
    return sum(terms[1:], terms[0])


def _weigh(alphabet: Any, old: Factors, mean: jax.Array, covariance: jax.Array) -> Any:
    """The points' scores, the cavities' precisions and slopes, and the `log_ratio`."""
    points, log_prior = alphabet
    precision, determinant = _inverse(covariance)
    cavity = once(precision - jnp.eye(mean.shape[1]) / old.variance[:, None])
    pull = (mean - old.mean) / old.variance
    errors = [points[..., i] - mean[:, i, None] for i in range(mean.shape[1])]
    scores = log_prior
    for i, error in enumerate(errors):
        bent = sum(cavity[:, i, j, None] * other for j, other in enumerate(errors))
        scores = scores + error * (pull[:, i, None] - bent / 2)
    scores = once(scores)
    log_ratio = jax.nn.logsumexp(scores, axis=1).sum() - jnp.log(determinant).sum() / 2
    log_ratio += jnp.sum(pull * (mean - old.mean) + jnp.log(old.variance)) / 2
    return scores, cavity, pull, log_ratio


def _refit_site(alphabet: Any, old: Factors, mean: jax.Array, covariance: jax.Array) -> Beliefs:
    scores, cavity, pull, log_ratio = _weigh(alphabet, old, mean, covariance)
    pmf = jax.nn.softmax(scores, axis=1)
    soft, doubt = _moments(alphabet[0], pmf)
    prior, told = _prior_moments(*alphabet)[1], jnp.maximum(jnp.diagonal(cavity, 0, 1, 2), 0)
    doubt += _NARROWEST / (told + 1 / prior)
    variance = 1 / jnp.maximum(1 / doubt - told, 1 / (_WIDEST * prior))
    centre = soft + variance * (_through(cavity, soft - mean) - pull)
    step = jnp.where(pmf.max(axis=1, keepdims=True) > _CERTAIN, 1, _DAMPING)
    factors = jax.tree.map(lambda a, b: (1 - step) * a + step * b, old, Factors(centre, variance))
    is_told = jnp.sum(told * prior, axis=1, keepdims=True) > 1e-6
    equalized = jnp.where(is_told, mean + _through(_inverse(cavity)[0], pull), jnp.nan)
    return Beliefs(factors, [pmf], soft, doubt, equalized, log_ratio)


def _by_site(
    space: Space, alphabets: Alphabets, factors: Factors, point: jax.Array, blocks: Blocks
) -> Iterator[tuple[Any, Factors, jax.Array, jax.Array]]:
    means, variances = (
        space.by_symbol(jnp.pad(part, (space.size + space.noise_size, 0))) for part in factors[:2]
    )
    own = map(Factors, means, variances)
    return zip(alphabets, own, space.by_symbol(point), blocks, strict=True)


def refit(
    space: Space, alphabets: Alphabets, factors: Factors, point: jax.Array, blocks: Blocks
) -> Beliefs:
    """One round's beliefs, given the posterior mean `point` and the `blocks` under `factors`."""
    parts = [_refit_site(*each) for each in _by_site(space, alphabets, factors, point, blocks)]

    def joined(*leaves: jax.Array) -> jax.Array:
        return jnp.concatenate([leaf.ravel() for leaf in leaves])

    return Beliefs(
        jax.tree.map(joined, *(part.factors for part in parts)),
        [part.pmfs[0] for part in parts],
        joined(*(part.soft for part in parts)),
        joined(*(part.doubt for part in parts)),
        joined(*(part.equalized for part in parts)),
        sum((part.log_ratio for part in parts), jnp.zeros(())),
    )


def best_shift(
    space: Space,
    alphabets: Alphabets,
    factors: Factors,
    point: jax.Array,
    blocks: Blocks,
    covariance_times: Callable[[jax.Array], jax.Array],
) -> tuple[jax.Array, Blocks]:
    """The posterior once the error that the symbols most have in common is where they fit best.

    A common phase or gain blurs each symbol's points, yet all symbols together show it sharply.
    Factors that are refitted one by one find that slowly, or not at all.
    """
    variances = jnp.concatenate([jnp.diagonal(each, 0, 1, 2).ravel() for each in blocks])
    weight = jnp.pad(1 / variances, (len(point) - len(variances), 0))

    def iterate(_: Any, direction: jax.Array) -> jax.Array:
        image = covariance_times(weight * direction)
        return image / jnp.sqrt(image @ (weight * direction))

    start = jnp.sqrt(variances) * np.random.default_rng(0).normal(size=len(variances))
    start = jnp.pad(start, (len(point) - len(start), 0))
    direction = jax.lax.fori_loop(0, _POWER_ITERATIONS, iterate, start)
    share = 1 - (_SHIFTS[1] - _SHIFTS[0]) ** 2 / 4
    narrowed = [
        each - share * part[:, :, None] * part[:, None]
        for each, part in zip(blocks, space.by_symbol(direction), strict=True)
    ]

    def score(shift: jax.Array) -> jax.Array:
        sites = _by_site(space, alphabets, factors, point + shift * direction, narrowed)
        return sum((_weigh(*each)[3] for each in sites), -(shift**2) / 2)

    shift = jnp.asarray(_SHIFTS)[jnp.argmax(jax.vmap(score)(jnp.asarray(_SHIFTS)))]
    return point + shift * direction, narrowed


def probes(size: int, time: Any) -> jax.Array:
    """Random signs, (PROBES, size), that differ from step to step so that their errors average out."""
    table = np.random.default_rng(0).choice([-1.0, 1.0], (16, PROBES, size))
    return jnp.asarray(table)[time % len(table)]


def tilt(
    space: Space,
    stage: Callable[[jax.Array], Stage],
    point: jax.Array,
    pushes: jax.Array,
    pulls: jax.Array,
) -> jax.Array:
    """The slope in the state of half the log-determinant of the innovations' covariance S.

    Least squares leaves it out, and so would inflate any gain that multiplies uncertain symbols.
    It is a trace, estimated from `pushes` (PROBES, point) of the step's noise and symbols, and from
    `pulls` (PROBES, rows), which are S⁻¹ times their effect on the residual.
    """

    def trace(at: jax.Array) -> jax.Array:
        effect = jax.linearize(lambda x: stage(x).rows.residual, at)[1]
        return jnp.sum(jax.vmap(effect)(pushes) * pulls) / len(pushes)

    return jax.grad(trace)(point)[: space.size]
