"""The Gaussian algebra of a linearised stage: the filter's update, and the smoother's two recursions."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..numerics import Belief, batched, kalman, once
from .space import Linearised, Memory

_UNROLLED = 6
_MANY_ROWS = 16
_SHORT = 12


def times(matrix: jax.Array, other: jax.Array) -> jax.Array:
    """`matrix @ other`. Under vmap, XLA's products and sums over a short axis are slow; terms are not."""
    if not 0 < len(other) <= _SHORT:
        return matrix @ other
    columns = matrix if other.ndim == 1 else matrix[..., None, :]
    terms = [columns[..., index] * row for index, row in enumerate(other)]
    return once(reduce(jnp.add, terms))


def whitener(
    matrix: jax.Array, roughly: bool = False
) -> tuple[Callable[[jax.Array], jax.Array], jax.Array]:
    """For `matrix` = L Lᵀ, the map x ↦ L⁻¹ x, and log det L. LAPACK costs more than a tiny solve.

    `roughly` takes the logarithm in single precision, which the vector units have.
    """
    size = len(matrix)
    if size > _UNROLLED:
        root = jnp.linalg.cholesky(matrix, symmetrize_input=False)
        log_determinant = jnp.sum(jnp.log(jnp.diag(root)))
        return lambda x: jax.scipy.linalg.solve_triangular(root, x, lower=True), log_determinant

    lower: list[list[jax.Array]] = []
    volume = jnp.ones(())
    for i in range(size):
        row: list[jax.Array] = []
        for j in range(i):
            row.append((matrix[i, j] - sum(row[k] * lower[j][k] for k in range(j))) / lower[j][j])
        lower.append([*row, jnp.sqrt(matrix[i, i] - sum(each**2 for each in row))])
        volume = volume * lower[i][i]

    def whiten(x: jax.Array) -> jax.Array:
        rows: list[jax.Array] = []
        for i in range(size):
            rows.append((x[i] - sum(lower[i][k] * rows[k] for k in range(i))) / lower[i][i])
        return jnp.stack(rows) if rows else x

    return whiten, jnp.log(volume.astype(np.float32 if roughly else float)).astype(float)


def condition(
    belief: Belief, error: jax.Array, slope: jax.Array, roughly: bool
) -> tuple[Belief, jax.Array, jax.Array]:
    """The belief once `error` + `slope` (x − mean) is known to be standard normal.

    Also returns the squared standardised innovation, and half the log-determinant of its covariance.
    """
    (mean, covariance), (rows, size) = belief, slope.shape
    if rows <= max(size, _UNROLLED):
        cross = times(slope, covariance)
        whiten, log_volume = whitener(jnp.eye(rows) + times(cross, slope.T), roughly)
        error, cross = whiten(error), whiten(cross)
        after = Belief(mean - times(cross.T, error), covariance - times(cross.T, cross))
        return after, jnp.sum(error**2), log_volume
    root = kalman.square_root(covariance)
    seen = times(slope, root)
    whiten, log_volume = whitener(jnp.eye(size) + times(seen.T, seen), roughly)
    shift, root = whiten(times(seen.T, error)), whiten(root.T)
    after = Belief(mean - times(root.T, shift), times(root.T, root))
    return after, jnp.sum(error**2) - jnp.sum(shift**2), log_volume


def scale_rows(
    found: Linearised, power: jax.Array, variance: jax.Array | None = None
) -> tuple[jax.Array, jax.Array]:
    """Rows that make a step of Fisher scoring in each log-scale: their residuals and slopes.

    Args:
        power: The expected square of each residual.
        variance: That of each log-scale. The step is then shortened as Newton's would be, since
            scoring overshoots without bound where the noise is far above the guess.
    """
    rows = found.stage.rows
    total, count = times(rows.members, power * rows.present), times(rows.members, rows.present)
    if variance is not None:
        length = (1 + 2 * count * variance) / (1 + (total + count) * variance)
    elif len(power) >= _MANY_ROWS:
        length = jnp.minimum(2 * count.sum() / (total.sum() + count.sum() + 1e-30), 1)
    else:
        length = 1.0
    weight = jnp.sqrt(2 * count)
    return length * (count - total) / jnp.maximum(weight, 1), weight[:, None] * found.log_scale


def spread(slope: jax.Array, covariance: jax.Array) -> jax.Array:
    """The variance of each row of `slope` · x."""
    return times(times(slope, covariance) * slope, jnp.ones(len(covariance)))


class Update(NamedTuple):
    """One hypothesis after one stage.

    Attributes:
        log_weight: The log predictive density, with the listed sites' prior.
        point: The stage's posterior mean.
        state: The belief about the next state.
        misfit: The squared standardised innovation, and the number of observations in it.
        innovation: The residual at the prior mean.
    """

    log_weight: jax.Array
    point: jax.Array
    state: Belief
    memory: Memory
    misfit: jax.Array
    innovation: jax.Array


def conditioned(
    prior: Belief, found: Linearised, point: jax.Array, roughly: bool = False
) -> tuple[Belief, jax.Array, jax.Array, jax.Array]:
    """For a stage linearised at `point`: the posterior, the log predictive density, the misfit, and
    the nats that the stage tells of the point.
    """
    rows = found.stage.rows
    error = rows.residual + times(found.residual, prior.mean - point)
    belief, distance, learned = condition(prior, error, found.residual, roughly)
    log_weight = rows.offset - distance / 2 - learned
    if len(rows.log_scale):
        left = rows.residual + times(found.residual, belief.mean - point)
        power = left**2 + spread(found.residual, belief.covariance)
        error, slope = scale_rows(found, power, spread(found.log_scale, belief.covariance))
        belief, more, log_volume = condition(
            belief, error + times(slope, belief.mean - point), slope, roughly
        )
        log_weight += (jnp.sum(error**2) - more) / 2 - log_volume
    return belief, log_weight, jnp.stack([distance, rows.present.sum()]), learned


def carried(found: Linearised, point: jax.Array, belief: Belief) -> Belief:
    """The belief about the state that leaves a stage."""
    covariance = times(times(found.state, belief.covariance), found.state.T)
    mean = found.stage.state + times(found.state, belief.mean - point)
    return Belief(mean, (covariance + covariance.T) / 2)


def iterated_update(
    linearised: Callable[[Any, jax.Array], Linearised], given: Any, prior: Belief, rounds: Any
) -> tuple[Update, Belief]:
    """The iterated extended Kalman update, and the belief about the stage's point.

    The hypotheses lie along the first axis of `prior`, and of what `linearised` is `given` of them.
    """

    def one(given: Any, prior: Belief, point: jax.Array) -> tuple[Update, Belief]:
        found = linearised(given, point)
        belief, log_weight, misfit, _ = conditioned(prior, found, point)
        state, (rows, _, memory) = carried(found, point, belief), found.stage
        return Update(log_weight, belief.mean, state, memory, misfit, rows.residual), belief

    each = jax.jit(lambda points: batched(one, 0, 0, 0)(given, prior, points))

    def one_round(index: jax.Array, last: tuple[Update, Belief]) -> tuple[Update, Belief]:
        update, belief = each(last[0].point)
        innovation = jnp.where(index == 0, update.innovation, last[0].innovation)
        return update._replace(innovation=innovation), belief

    if isinstance(rounds, int) and rounds == 1:
        return each(prior.mean)
    blank = zeros(each.eval_shape(prior.mean)[0])._replace(point=prior.mean)
    return jax.lax.fori_loop(0, rounds, one_round, (blank, prior))


class Policy(NamedTuple):
    """The law of a stage's noise given its state: both as deviations from the point of linearisation.

    noise = shift + gain · state + rootᵀ · (standard normal).
    """

    shift: jax.Array
    gain: jax.Array
    root: jax.Array

    def deviation(self, state: jax.Array, normal: jax.Array | None = None) -> jax.Array:
        noise = self.shift + times(self.gain, state)
        return jnp.append(state, noise if normal is None else noise + times(self.root.T, normal))


def eliminate(
    future: tuple[jax.Array, jax.Array], stage: tuple[Any, ...], size: int
) -> tuple[tuple[jax.Array, jax.Array], Policy]:
    """From the curvature and gradient of the cost in the next state to those in this one."""
    (curvature, gradient), (found, doubt, defect, offset, precision, lean) = future, stage
    error, slope = found.stage.rows.residual, found.residual
    if len(found.log_scale):
        more, slopes = scale_rows(found, error**2 + doubt)
        error, slope = jnp.append(error, more), jnp.vstack([slope, slopes])
    onward = found.state.T
    gradient = times(slope.T, error) + times(onward, gradient + times(curvature, defect))
    curvature = times(slope.T, slope) + times(times(onward, curvature), found.state)
    root = whitener(curvature[size:, size:] + jnp.diag(precision))[0](jnp.eye(len(precision)))
    cross = times(root, curvature[size:, :size])
    pull = times(root, gradient[size:] + precision * offset)
    curvature = curvature[:size, :size] - times(cross.T, cross)
    earlier = (curvature + curvature.T) / 2, gradient[:size] + lean - times(cross.T, pull)
    return earlier, Policy(-times(root.T, pull), -times(root.T, cross), root)


def carry_forward(
    state: Belief, stage: tuple[Policy, jax.Array, jax.Array]
) -> tuple[Belief, Belief]:
    """From the belief about a state's deviation to that of the next, and that of the stage's point."""
    policy, slope, defect = stage
    cross = times(policy.gain, state.covariance)
    own = times(cross, policy.gain.T) + times(policy.root.T, policy.root)
    covariance = jnp.vstack([jnp.hstack([state.covariance, cross.T]), jnp.hstack([cross, own])])
    deviation = policy.deviation(state.mean)
    onward = times(times(slope, covariance), slope.T)
    # The part that is not symmetric would grow from rounding errors, step by step.
    leaving = Belief(defect + times(slope, deviation), (onward + onward.T) / 2)
    return leaving, Belief(deviation, covariance)


def zeros(like: Any, *leading: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.zeros((*leading, *leaf.shape), leaf.dtype), like)


def repeat_until(
    one_round: Callable[[dict[str, Any]], dict[str, Any]],
    is_done: Callable[[jax.Array, dict[str, Any]], jax.Array],
    start: dict[str, Any],
) -> dict[str, Any]:
    """Rounds that read `start`'s entries, and add more."""
    once_traced = jax.jit(one_round)
    blank = zeros(once_traced.eval_shape(start))

    def again(loop: Any) -> Any:
        index, _, before = loop
        now = once_traced({name: before[name] for name in start})
        return index + 1, is_done(index + 1, now), now

    return jax.lax.while_loop(lambda loop: ~loop[1], again, (0, False, blank | start))[2]
