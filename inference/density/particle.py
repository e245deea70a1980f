"""A particle, and what one step makes of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from ..numerics import Affine, Belief
from ..program import Values


class States(NamedTuple):
    """A summed discrete carry: its leaves (states, ...), and log-probabilities (states, *cells)."""

    leaves: list[jax.Array]
    log_pmf: jax.Array


class Particle(NamedTuple):
    """The sampled static sites, the carry (None where the Kalman state has it), and that state.

    With `states`, the discrete part of `carry` is one draw from them, on which no weight depends.
    """

    static: Values
    carry: list[Any]
    belief: Belief
    states: States | None = None


class StepTerms(NamedTuple):
    """The log prior, the log likelihood and the squared residuals of some of a step's sites."""

    prior: jax.Array
    likelihood: jax.Array
    misfit: jax.Array

    def plus(self, other: "StepTerms") -> "StepTerms":
        return StepTerms(*(mine + more for mine, more in zip(self, other, strict=True)))


class Outcome(NamedTuple):
    """A step with all sampled and discrete sites given.

    `own` has the terms without symbols, and `summed`, in the shape of the plan's cells, those with
    them. `values` are the sites' conditional means, and `variances` those of the Kalman part, by
    real component. `observations` is the number of the residuals. `stage` has the maps from the Kalman
    variables to the whitened residuals, to the next state and to the step's Kalman sites.
    """

    own: StepTerms
    summed: StepTerms
    particle: Particle
    values: Values
    variances: Values
    observations: jax.Array
    stage: tuple[Affine, Affine, Affine] | None = None
    posterior: Belief | None = None

    @property
    def weights(self) -> "Weights":
        prior, likelihood, misfit = self.own.plus(StepTerms(*(term.sum() for term in self.summed)))
        return Weights(prior, likelihood, None, misfit, self.own, self.summed)


class Weights(NamedTuple):
    """A step with the symbols summed out.

    Attributes:
        table: Their log-posterior, (configurations, *cells).
        common, cells: The totals, split into what no cell has and what each has.
        branches, states: With a trellis, the log-posterior of its branches, and the next states.
    """

    log_prior: jax.Array
    log_likelihood: jax.Array
    table: jax.Array | None
    misfit: jax.Array
    common: StepTerms
    cells: StepTerms
    branches: jax.Array | None = None
    states: States | None = None


def particle_axes(shared_covariance: bool) -> Any:
    """The axes of a population of particles, for `vmap`."""
    return Particle(0, 0, Belief(0, None if shared_covariance else 0), 0)  # pyright: ignore


def map_batched(
    function: Callable[..., Any], shared_covariance: bool, *populations: Particle
) -> Particle:
    """Applies `function` to populations of particles, but leaves a shared covariance as it is."""
    if not shared_covariance:
        return function(*populations)
    bare = [p._replace(belief=p.belief._replace(covariance=None)) for p in populations]
    result = function(*bare)
    return result._replace(belief=Belief(result.belief.mean, populations[0].belief.covariance))
