"""A particle filter's Monte Carlo error, read from the families that resampling makes.

Particles that descend from different ancestors are nearly independent runs. So the unevenness of the
families' weights measures the variance of the evidence (Chan and Lai, 2013), and the differences
between their means that of a posterior mean. As families die out, the count starts afresh, and the
variances of these stretches add up (after Olsson and Douc, 2019).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

# A stretch ends at this variance of the log-evidence, when about 20 families are left.
_STRETCH = 0.05
# Weighing the families costs as much as resampling, so it waits until the weights alone add this.
_BETWEEN_COUNTS = 0.01


class Families(NamedTuple):
    """Each particle's ancestors, (particles,).

    Attributes:
        recent: At the start of this stretch.
        variance: That of the log-evidence over the stretches before.
        uncounted: What the weights alone have added since the families were last weighed.
        older, first: At the start of the stretch before, and of the pass; None if not wanted.
    """

    recent: Any
    variance: Any
    uncounted: Any
    older: Any = None
    first: Any = None


def founders(count: int, deep: bool = False) -> Families:
    """Every particle a family of its own. `deep` keeps what `error_of_mean` needs."""
    own = jnp.arange(count, dtype=jnp.int32)
    return Families(own, jnp.zeros(()), jnp.zeros(()), *[own if deep else None] * 2)


def _variance(concentration: Any, count: int, xp: Any) -> Any:
    """Of a stretch's log-evidence, from the sum of the squared weights of its families."""
    return -xp.log(xp.clip((1 - concentration) * count / max(count - 1, 1), 1 / count, 1))


def descend(
    families: Families, log_weights: jax.Array, ess: jax.Array, parents: jax.Array
) -> Families:
    """The families after a resampling by the normalised `log_weights`, of effective size `ess`."""
    recent, count = families.recent, len(parents)

    def weigh() -> jax.Array:
        shares = jnp.zeros_like(log_weights).at[recent].add(jnp.exp(log_weights))
        return _variance(shares @ shares, count, jnp)

    uncounted = families.uncounted + 1 / ess - 1 / count
    deep = families.first is not None
    due = deep or uncounted > _BETWEEN_COUNTS
    variance = weigh() if deep else jax.lax.cond(due, weigh, lambda: jnp.zeros_like(uncounted))
    ends = variance > _STRETCH
    return Families(
        jnp.where(ends, jnp.arange(count, dtype=jnp.int32), recent[parents]),
        families.variance + jnp.where(ends, variance, 0),
        jnp.where(due, 0, uncounted),
        jnp.where(ends, recent, families.older)[parents] if deep else None,
        families.first[parents] if deep else None,
    )


def concentration(labels: np.ndarray, weights: np.ndarray) -> float:
    """The chance that two particles drawn by weight have one label."""
    return float(np.sum(np.bincount(labels, weights) ** 2))


def error_of_evidence(families: Families, weights: np.ndarray) -> float:
    """The standard error of the log-evidence. Independent filters may lie along leading axes."""
    rows = np.reshape(families.recent, (-1, len(weights)))
    unfinished = _variance(
        np.array([concentration(row, weights) for row in rows]), len(weights), np
    )
    return float(np.sqrt(np.sum(families.variance) + unfinished.sum()))


def error_of_mean(families: Families, weights: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """The standard errors of weighted means, from the deviations from them, (particles, means).

    Moves may have made relatives unlike each other. What still sets the older families apart has
    outlasted those moves, so it is taken to be shared by all that have one first ancestor.
    """
    shares, sums = np.bincount(families.older, weights), np.zeros_like(deviations)
    np.add.at(sums, families.older, weights[:, None] * deviations)
    spread, crowding = weights @ deviations**2, shares @ shares
    independent = spread * (weights @ weights)
    excess = np.sum(sums**2, axis=0) - independent * (1 - crowding)
    between = excess / max(shares**2 @ (1 - 2 * shares + crowding), 1e-12)
    shared = concentration(families.first, weights) - weights @ weights
    return np.sqrt(independent + max(shared, 0) * np.clip(between, 0, spread))


def surviving_ancestors(parents: Any) -> np.ndarray:
    """How many of the particles before each step have a descendant at the end, (steps,).

    `parents` are (steps, particles, *cells), and the cell with the fewest counts.
    """
    parents = np.reshape(parents, (*np.shape(parents)[:2], -1))
    origins, counts = np.indices(parents.shape[1:])[0], []
    for row in parents[::-1]:
        origins = np.take_along_axis(row, origins, axis=0)
        counts.append(1 + np.count_nonzero(np.diff(np.sort(origins, axis=0), axis=0), axis=0).min())
    return np.array(counts[::-1])
