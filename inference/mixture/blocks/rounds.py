"""One round of expectation propagation on a block: linearise, solve, and refit the factors.

It works with the covariance of the innovations, so a large or singular state costs little.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...numerics import Belief
from ..space import Linearised, Space, Stage, linearise_stage
from ..updating import scoring_residuals
from .bounded import is_bounded
from .propagation import PROBES, Alphabets, Factors, best_shift, probes, refit, tilt

_MOST_GAUSSIAN_ROUNDS = 4
BLURRED = 4.0  # times the noise: a linearisation so rough is no ground to decide symbols on


class Guess(NamedTuple):
    """Where a round starts.

    Attributes:
        deviations: Draws of the point less its mean, (PROBES, point).
        power: The expected square of each residual, for a scale of 1.
        blur: By how much the last round took the noise to be greater, for the linearisation's error.
        rounds: How many there have been.
        is_gaussian: Whether the factors are still the constellations' own moments.
    """

    point: jax.Array
    factors: Factors
    deviations: jax.Array
    power: jax.Array
    blur: jax.Array
    rounds: jax.Array
    is_gaussian: jax.Array


class Round(NamedTuple):
    """A solved linearisation at the guess `start`.

    Attributes:
        gaussian: The log-evidence with the factors, and `log_weight` that with the constellations.
        slope: Of the rows in the point, (rows, point); `root` is that of the innovations' covariance.
    """

    start: Guess
    after: Guess
    gaussian: jax.Array
    log_weight: jax.Array
    mean: jax.Array
    misfit: jax.Array
    pmfs: list[jax.Array]
    slope: jax.Array
    root: jax.Array
    leaving: tuple[Stage, jax.Array]


class _Prior(NamedTuple):
    """The Gaussian over a point: the state's covariance, and the variances of all that follows it."""

    mean: jax.Array
    covariance: jax.Array
    variances: jax.Array

    @classmethod
    def of(cls, space: Space, state: Belief, factors: Factors) -> "_Prior":
        mean = jnp.concatenate([state.mean, jnp.zeros(space.noise_size), factors.mean])
        return cls(mean, state.covariance, jnp.append(jnp.ones(space.noise_size), factors.variance))

    def times(self, rows: jax.Array) -> jax.Array:
        state, rest = jnp.split(rows, [len(self.covariance)], axis=-1)
        return jnp.concatenate([state @ self.covariance, rest * self.variances], axis=-1)

    def deviations(self, root: jax.Array, signs: jax.Array) -> jax.Array:
        state, rest = jnp.split(signs, [len(root)], axis=-1)
        return jnp.hstack([state @ root.T, rest * jnp.sqrt(self.variances)])


def root_of(covariance: jax.Array) -> jax.Array:
    """Of a covariance that is widened a little, since it may be singular."""
    widened = covariance + jnp.diag(1e-4 * jnp.diag(covariance) + 1e-30)
    return jnp.linalg.cholesky(widened, symmetrize_input=False)


def first_guess(space: Space, state: Belief, root: jax.Array, factors: Factors, time: Any) -> Guess:
    prior, rows = _Prior.of(space, state, factors), space.declaration.step.outputs["rows"]
    deviations = prior.deviations(root, probes(space.point_size, time))
    deviations = deviations.at[:, np.flatnonzero(is_bounded(space)[space.kept])].set(0)
    numbers = jnp.array(np.inf, float), jnp.zeros((), int), jnp.array(True)
    return Guess(prior.mean, factors, deviations, jnp.ones(rows.residual.aval.size), *numbers)


def _near_bounds(
    space: Space,
    covariance_times: Callable[[jax.Array], jax.Array],
    point: jax.Array,
    mean: jax.Array,
    deviations: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Where to linearise next, and the deviations with the bounded sites held still.

    The coordinate z of a uniform site bends near a bound. That is no fault of the linearisation,
    but Gauss-Newton steps miss a curvature of z² there, and would swing to and fro.
    """
    bounded = np.flatnonzero(is_bounded(space)[space.kept])
    if not len(bounded):
        return mean, deviations
    cross = jax.vmap(covariance_times)(jnp.eye(len(point))[bounded])
    own, missing = cross[:, bounded], point[bounded] ** 2
    step = missing * (mean - point)[bounded]
    step = jnp.linalg.solve(jnp.eye(len(bounded)) + missing[:, None] * own, step)
    return mean - step @ cross, deviations - jnp.linalg.solve(
        own, deviations[:, bounded].T
    ).T @ cross


def _departure(
    stage: Callable[[jax.Array], Stage], found: Linearised, point: jax.Array, deviations: jax.Array
) -> jax.Array:
    """The mean square by which the residuals leave their linearisation at these `deviations`."""
    rows, moved = found.stage.rows, jax.vmap(stage)(point + deviations).rows
    rescaled = moved.residual * jnp.exp((moved.log_scale - rows.log_scale) @ rows.members)
    error = jnp.nan_to_num(rescaled - rows.residual - deviations @ found.residual.T)
    return jnp.sum(error**2) / len(deviations) / jnp.maximum(_count(rows), 1)


def _count(rows: Any) -> jax.Array:
    return jnp.sum((rows.present > 0) | (rows.residual != 0))


def one_round(
    space: Space,
    stage: Callable[[jax.Array], Stage],
    alphabets: Alphabets,
    time: Any,
    state: Belief,
    state_root: jax.Array,
    guess: Guess,
) -> Round:
    """Solves the step as linearised at `guess`, and refits the factors."""
    point, factors, first = guess.point, guess.factors, space.size + space.noise_size
    found, prior = linearise_stage(stage, point, True), _Prior.of(space, state, factors)
    # The linearisation's error over the present uncertainty counts as more noise.
    rows, blur = (
        found.stage.rows,
        jnp.maximum(0.5 + _departure(stage, found, point, guess.deviations), 1),
    )
    error, slope = rows.residual / jnp.sqrt(blur), found.residual / jnp.sqrt(blur)
    offset, count = rows.offset - _count(rows) * jnp.log(blur) / 2, len(error)
    ceiling, scales = offset - error @ error / 2, jnp.exp(2 * rows.log_scale @ rows.members)
    if len(rows.log_scale):
        more, slopes = scoring_residuals(
            found, jnp.where(guess.rounds > 0, guess.power / scales, 1)
        )
        error, slope = jnp.append(error, more), jnp.vstack([slope, slopes])
        offset += more @ more / 2

    cross = prior.times(slope)
    root = jnp.linalg.cholesky(jnp.eye(len(error)) + cross @ slope.T, symmetrize_input=False)

    def solved(vectors: jax.Array) -> jax.Array:
        return jax.scipy.linalg.cho_solve((root, True), vectors.T).T

    signs = probes(len(point) + len(error), time)
    drawn = prior.deviations(state_root, signs[:, : len(point)])
    pushes = drawn * (np.arange(len(point)) >= space.size)
    pulls = solved(
        jnp.vstack([pushes, drawn]) @ slope.T
        + jnp.pad(signs[:, len(point) :], ((PROBES, 0), (0, 0)))
    )
    deviations = drawn - pulls[PROBES:] @ cross
    # Before the first round the symbols are zero, and the data do not pull against the tilt.
    lean = tilt(space, stage, point, pushes, pulls[:PROBES, :count] / jnp.sqrt(blur))
    lean = jnp.where(guess.rounds > 0, lean, 0)
    shift = jnp.pad(state.covariance @ lean, (0, len(point) - space.size))
    offset -= lean @ (prior.mean - shift / 2 - point)[: space.size]

    error += slope @ (prior.mean - shift - point)
    left = solved(error)
    mean = prior.mean - shift - left @ cross
    gaussian = offset - error @ left / 2 - jnp.sum(jnp.log(jnp.diag(root)))

    seen = jax.scipy.linalg.solve_triangular(root, cross[:, first:], lower=True).T
    blocks = []
    for columns in space.symbol_columns():
        own = slice(columns.flat[0] - first, columns.flat[-1] + 1 - first)
        part, variance = seen[own].reshape(*columns.shape, -1), factors.variance[own]
        told = jnp.sum(part[:, :, None] * part[:, None], axis=-1)
        blocks.append(variance.reshape(*columns.shape, 1) * np.eye(columns.shape[1]) - told)

    def covariance_times(vector: jax.Array) -> jax.Array:
        return prior.times(vector) - solved(cross @ vector) @ cross

    onward, deviations = _near_bounds(space, covariance_times, point, mean, deviations)
    is_improving = (blur > BLURRED) & (blur < guess.blur / 2)
    has_strayed = _departure(stage, found, point, (onward - point)[None]) > 2 * blur
    waits = (
        guess.is_gaussian
        & (is_improving | has_strayed)
        & (guess.rounds + 1 < _MOST_GAUSSIAN_ROUNDS)
    )
    centre, blocks = jax.lax.cond(
        guess.is_gaussian & ~waits,
        lambda: best_shift(space, alphabets, factors, mean, blocks, covariance_times),
        lambda: (mean, blocks),
    )
    beliefs = refit(space, alphabets, factors, centre, blocks)
    refitted = (
        (centre + onward - mean).at[first:].set(beliefs.soft),
        beliefs.factors._replace(tilt=lean),
    )
    left = left[:count]
    onward, kept = jax.tree.map(
        lambda a, b: jnp.where(waits, a, b), (onward, factors._replace(tilt=lean)), refitted
    )
    after = Guess(
        onward,
        kept,
        deviations,
        scales * (left**2 + jnp.mean((deviations @ slope[:count].T) ** 2, axis=0)),
        blur,
        guess.rounds + 1,
        waits,
    )
    # The evidence holds only at a fixed point. Rounds that diverge can claim any, so it is held
    # below the likelihood of the solution that they have reached.
    log_weight = jnp.minimum(gaussian + beliefs.log_ratio, ceiling)
    misfit = jnp.stack([blur * left @ left, rows.present.sum()])
    start, leaving = guess._replace(factors=factors._replace(tilt=lean)), (found.stage, found.state)
    return Round(
        start, after, gaussian, log_weight, mean, misfit, beliefs.pmfs, slope, root, leaving
    )


def spread_of(space: Space, state: Belief, last: Round, slope: jax.Array) -> jax.Array:
    """The posterior covariance of `slope` · point, in Joseph's form, which rounding leaves positive."""
    prior = _Prior.of(space, state, last.start.factors)
    gain = jax.scipy.linalg.cho_solve((last.root, True), last.slope @ prior.times(slope).T).T
    rest = slope - gain @ last.slope
    covariance = prior.times(rest) @ rest.T + gain @ gain.T
    return (covariance + covariance.T) / 2
