"""Splits a Gaussian into narrower ones, where the model bends across it.

Let J be the Jacobian of a step's whitened residuals, and ΔJ its change when the point moves by one
standard deviation along some direction. The bend of N(m, P) in that direction is

    b² = tr(ΔJ P ΔJᵀ) / tr(J P Jᵀ),

which for a phase is its variance in rad². It does not depend on the SNR: in more noise each step's
error is smaller, but more steps add theirs before the Gaussian narrows. With d = P[:, i] / √P[i, i],

    N(m, P) ≈ Σₖ wₖ N(m + zₖ d, P − (1 − ρ²) d dᵀ),

for evenly spaced zₖ of variance 1 − ρ². See Sorenson and Alspach (1971), Recursive Bayesian estimation
using Gaussian sums, Automatica 7; and DeMars, Bishop and Jah (2013) for splitting during a filter's run.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...backend import times
from ...numerics import Belief, kalman, select, whitener
from ..space import Linearised

PIECES = 31
# The bend at which a Gaussian is split. On QPSK that slips at 6 dB this loses 0.006 bit a symbol,
# and 0.25 loses 0.04.
WIDEST = 0.15

_TARGET = 0.7  # of that, for the pieces
_SPACING, _REACH = (
    2.0,
    4.3,
)  # between the pieces in their own deviations, and of them all in the parent's
# A column of J that changes its length alone makes no second mode (Bates and Watts, 1980, call that
# parameter-effects curvature). Counted in full, it doubles the survivors that acquire an unknown noise level.
_STRETCH = 0.33
_FLOOR = 1e-3  # of tr(J P Jᵀ), so that a step that tells next to nothing has no bend
_PROBE = 0.5  # standard deviations
_PLACES = np.array([(index + 1) // 2 * (-1) ** index for index in range(PIECES)], float)


class Bend(NamedTuple):
    """Of one Gaussian, in the direction in which it is greatest.

    Attributes:
        direction: d.
        error: tr(ΔJ P ΔJᵀ), about the power by which the residuals leave their linearisation; and the
            variance of any unknown log-scale, which does the same.
    """

    size: jax.Array
    direction: jax.Array
    error: jax.Array


def _sum(values: jax.Array) -> jax.Array:
    return times(values, jnp.ones(values.shape[-1]))


def bend_of(
    linearised: Callable[[jax.Array], Linearised],
    prior: Belief,
    coordinates: np.ndarray,
    leaves: np.ndarray | None = None,
) -> Bend:
    """Tries the direction of each of the `coordinates`.

    Args:
        leaves: For each element of the next state, the array that it is part of. With them a bend
            of that state counts too, in its own standard deviations.
    """
    variances = jnp.stack([prior.covariance[i, i] for i in coordinates])
    rows = jnp.stack([prior.covariance[i] for i in coordinates])
    directions = rows / jnp.sqrt(jnp.maximum(variances, 1e-300))[:, None]
    found = jax.vmap(linearised)(prior.mean + _PROBE * jnp.pad(directions, ((1, 0), (0, 0))))
    values, centre = found.stage.rows.residual, found.residual[0]
    slack = (found.stage.rows.present[0] == 0) / 2  # A quantiser's rows move by half their slope.

    def power(matrix: jax.Array) -> jax.Array:
        return _sum(kalman.variances(matrix, prior.covariance))

    def probe(value: jax.Array, jacobian: jax.Array, direction: jax.Array) -> Any:
        change = (jacobian - centre) / _PROBE
        along = _sum((change * centre).T) / (_sum((centre**2).T) + 1e-300)
        # After a whole turn the Jacobian is the same again, but the trapezoidal rule then fails.
        slope = times(jacobian + centre, direction) / 2
        missed = abs((value - values[0]) / _PROBE - slope) - slack * abs(slope)
        missed = _sum(jnp.maximum(missed, 0) ** 2)
        return power(change - (1 - _STRETCH) * along * centre) + missed, power(change) + missed

    sizes, errors = jax.vmap(probe)(values[1:], found.residual[1:], directions)
    sizes /= power(centre) + _FLOOR
    if leaves is not None:
        spread = times(times(found.state[0], prior.covariance), found.state[0].T)
        # One part of a state may follow from the others, and then has no spread of its own.
        alike = (leaves[:, None] == leaves) / np.bincount(leaves)[leaves]
        root = whitener(
            spread + jnp.diag(1e-3 * times(jnp.asarray(alike), jnp.diag(spread)) + 1e-30)
        )
        changes = (found.state[1:] - found.state[0]) / _PROBE
        sizes += jax.vmap(lambda change: power(times(root, change)))(changes)
    best = Bend(sizes[0], directions[0], errors[0])
    for other in zip(sizes[1:], directions[1:], errors[1:], strict=True):
        best = select(other[0] > best.size, Bend(*other), best)
    return Bend(jnp.sqrt(best.size), best.direction, best.error + power(found.log_scale[0]))


def pieces(
    prior: Belief, bend: Bend, widest: Any, most: Any = PIECES
) -> tuple[jax.Array, jax.Array, Belief]:
    """How many; their log-weights and means, (PIECES, ...), from the middle out; their covariance.

    They may stay too wide, if they would else be more than about `most`.
    """
    narrowest = _REACH / (_SPACING * jnp.clip(most, 7, PIECES - 1) / 2)
    ratio = jnp.maximum(_TARGET * widest / bend.size, narrowest)
    spread = jnp.sqrt(1 - ratio**2)
    places = _PLACES * _SPACING * ratio / spread
    is_used = (jnp.abs(places) <= _REACH) | (np.abs(_PLACES) <= 1)
    weights = jnp.where(is_used, jnp.exp(-(places**2) / 2), 0)
    weights /= weights.sum()
    shifts = places * spread / jnp.sqrt(weights @ places**2)
    covariance = prior.covariance - spread**2 * jnp.outer(bend.direction, bend.direction)
    means = prior.mean + shifts[:, None] * bend.direction
    return is_used.sum(dtype=np.int32), jnp.log(weights), Belief(means, covariance)
