"""The iterated extended Kalman update of one hypothesis, where the noise level may be unknown too.

Each round linearises the stage at the last round's mean, and updates the prior (Bell and Cathey, 1993).
An unknown log-scale s of n residuals with the power Σr² gets one more measurement, the step of Fisher
scoring (Σr² − n) / 2n, with the variance 1 / 2n.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..backend import batched, times
from ..numerics import Affine, Belief, kalman
from .space import Linearised, Memory

_MANY_ROWS = 16


def scoring_residuals(
    found: Linearised, power: jax.Array, variance: jax.Array | None = None
) -> tuple[jax.Array, jax.Array]:
    """Rows that make a step of Fisher scoring in each log-scale: their residuals and Jacobians.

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


class HypothesisUpdate(NamedTuple):
    """One hypothesis after one stage.

    Attributes:
        log_weight: The log predictive density, with the enumerated sites' prior.
        point: The stage's posterior mean.
        state: The belief about the next state.
        misfit: The squared standardised innovation, and the number of observations in it.
        gradient: Of `log_weight`, in the prior's mean.
        sensitivity: The Jacobian of the next state's mean in that.
    """

    log_weight: jax.Array
    point: jax.Array
    state: Belief
    memory: Memory
    misfit: jax.Array
    gradient: Any = None
    sensitivity: Any = None


def conditioned(
    prior: Belief, found: Linearised, point: jax.Array, roughly: bool = False
) -> tuple[Belief, jax.Array, jax.Array, jax.Array]:
    """For a stage linearised at `point`: the posterior, the log predictive density, the misfit, and
    the nats that the stage tells of the point.
    """
    rows = found.stage.rows
    residual = Affine(rows.residual, found.residual, point)
    belief, log_density, distance, _ = kalman.update(prior, residual, False, roughly)
    log_weight = rows.offset + log_density
    if len(rows.log_scale):
        power = residual(belief.mean) ** 2 + kalman.variances(found.residual, belief.covariance)
        error, jacobian = scoring_residuals(
            found, power, kalman.variances(found.log_scale, belief.covariance)
        )
        belief, more, *_ = kalman.update(belief, Affine(error, jacobian, point), False, roughly)
        log_weight += more + jnp.sum(error**2) / 2
    misfit = jnp.stack([distance, rows.present.sum()])
    return belief, log_weight, misfit, -log_density - distance / 2


def iterated_update(
    linearised: Callable[[Any, jax.Array], Linearised], given: Any, prior: Belief, rounds: Any
) -> tuple[HypothesisUpdate, Belief]:
    """The iterated extended Kalman update, and the belief about the stage's point.

    The hypotheses lie along the first axis of `prior`, and of what `linearised` is `given` of them.
    """

    def one(given: Any, prior: Belief, point: jax.Array) -> tuple[HypothesisUpdate, Belief]:
        found = linearised(given, point)
        belief, log_weight, misfit, _ = conditioned(prior, found, point)
        _, leaving, memory = found.stage
        product = None
        if len(point) > _MANY_ROWS:
            product = jax.linearize(lambda at: linearised(given, at).stage.state, point)[1]
        state = kalman.carry_over(Affine(leaving, found.state, point), belief, product=product)
        error = found.stage.rows.residual + times(found.residual, belief.mean - point)
        gain = times(found.state, times(belief.covariance, found.residual.T))
        slopes = -times(found.residual.T, error), found.state - times(gain, found.residual)
        return HypothesisUpdate(log_weight, belief.mean, state, memory, misfit, *slopes), belief

    each = jax.jit(lambda points: batched(one, 0, 0, 0)(given, prior, points))

    if isinstance(rounds, int) and rounds == 1:
        return each(prior.mean)
    blank = zeros(each.eval_shape(prior.mean)[0])._replace(point=prior.mean)
    return jax.lax.fori_loop(0, rounds, lambda _, last: each(last[0].point), (blank, prior))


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
