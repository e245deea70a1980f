"""The Kalman part of one step: linearise the program, update on its measurements, carry over.

The variables are x = (incoming state, the step's standard noise). The residuals and the next state are
linearised in x, which is exact for "kalman" sites; `numerics.kalman` does the rest. An "extended" site makes
it the extended Kalman filter (Särkkä and Svensson, 2023, chapter 7).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..numerics import Affine, Belief, kalman, linearise, pack
from .particle import Outcome, StepTerms

# While the prior is still wide, an extended step linearises again at its own result.
_RELINEARISATIONS = 3
_RELINEARISED_STEPS = 4


class Vectors(NamedTuple):
    """What a step computes from its Kalman variables: real vectors, or `Affine` maps to them.

    Attributes:
        latent, observed: The standardised residuals of the sites that measure the Kalman part.
        state: The next Kalman state.
        sites: The values of the step's own Kalman sites.
        reports: The values of the sites whose moments are wanted.
    """

    latent: Any
    observed: Any
    state: Any
    sites: Any
    reports: Any


Evaluation = tuple[Vectors, Outcome]


class _LinearisedUpdate(NamedTuple):
    """The update under one linearisation. `moves` are as in `kalman.Update`."""

    maps: Vectors
    outcome: Outcome
    posterior: Belief
    moves: list[tuple[jax.Array, jax.Array]]
    terms: StepTerms


class KalmanStep(NamedTuple):
    """`outcome` has the new beliefs, but not yet the update's `terms`, nor the reports' moments."""

    outcome: Outcome
    terms: StepTerms
    means: jax.Array
    variances: jax.Array


def _fit(
    evaluate: Callable[[jax.Array], Evaluation],
    prior: Belief,
    point: jax.Array,
    bend: Callable[[Vectors], jax.Array] | None = None,
) -> _LinearisedUpdate:
    """Linearises at `point`, and updates. `bend` corrects the observed residuals."""
    maps, outcome = linearise(evaluate, point)
    if bend is not None:
        maps = maps._replace(
            observed=maps.observed._replace(value=maps.observed.value + bend(maps))
        )
    latent = kalman.update(prior, maps.latent)
    observed = kalman.update(latent.belief, maps.observed)
    terms = StepTerms(latent.log_density, observed.log_density, observed.distance)
    return _LinearisedUpdate(maps, outcome, observed.belief, latent.moves + observed.moves, terms)


def _extended_fit(
    evaluate: Callable[[jax.Array], Evaluation], prior: Belief, time: Any, curved: list[int]
) -> _LinearisedUpdate:
    def iterated() -> jax.Array:
        return jax.lax.fori_loop(
            0, _RELINEARISATIONS, lambda _, at: _fit(evaluate, prior, at).posterior.mean, prior.mean
        )

    point = jax.lax.cond(time < _RELINEARISED_STEPS, iterated, lambda: prior.mean)

    def bend(maps: Vectors) -> jax.Array:
        curvature = kalman.mean_curvature(
            lambda at: evaluate(at)[0].observed, point, prior, maps.sites.jacobian[curved, :]
        )
        return jnp.where(time >= _RELINEARISED_STEPS, curvature, 0)

    return _fit(evaluate, prior, point, bend if curved else None)


def kalman_step(
    evaluate: Callable[[jax.Array], Evaluation], prior: Belief, time: Any, curved: list[int]
) -> KalmanStep:
    """Updates `prior` on one step, which `evaluate` runs at a value of the Kalman variables.

    Args:
        time: The step's index if it is only nearly linear, and otherwise None.
        curved: The components of `Vectors.sites` that get a correction of second order.
    """
    if time is None:
        maps, outcome, posterior, moves, terms = _fit(evaluate, prior, prior.mean)
    else:
        maps, outcome, posterior, moves, terms = _extended_fit(evaluate, prior, time, curved)
    point = maps.state.point

    def transition(vector: jax.Array) -> jax.Array:
        return jax.jvp(lambda at: evaluate(at)[0].state, (point,), (vector,))[1]

    carried = kalman.carry_over(maps.state, posterior._replace(mean=prior.mean), moves, transition)
    residual = Affine(
        pack([maps.latent.value, maps.observed.value]),
        jnp.vstack([maps.latent.jacobian, maps.observed.jacobian]),
        point,
    )
    outcome = outcome._replace(
        particle=outcome.particle._replace(belief=carried),
        stage=(residual, maps.state, maps.sites),
        posterior=posterior,
    )
    variances = kalman.variances(maps.reports.jacobian, posterior.covariance)
    means = kalman.moved(maps.reports, prior.mean, moves)
    return KalmanStep(outcome, terms, means, jnp.maximum(variances, 0))
