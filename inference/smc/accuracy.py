"""The Monte Carlo error of one pass, for its evidence and its static sites."""

from typing import NamedTuple

import jax
import numpy as np

from ..numerics import fold, genealogy
from ..program import Plan, Variable
from .driver import FilterPass


class Accuracy(NamedTuple):
    """Estimated standard errors.

    Attributes:
        evidence: Of the log-evidence.
        means: By static site, of its last filtered mean.
        relative: By static site, the greatest of those in posterior standard deviations.
    """

    evidence: float
    means: dict[str, np.ndarray]
    relative: dict[str, float]


def distinct_values(values: np.ndarray, weights: np.ndarray) -> float:
    """The effective number of different values among the particles, (particles, ...)."""
    labels = np.unique(values.reshape(len(values), -1), axis=0, return_inverse=True)[1]
    return 1 / genealogy.concentration(labels.ravel(), weights)


def _error(
    variable: Variable,
    families: genealogy.Families,
    weights: np.ndarray,
    values: np.ndarray,
    mean: np.ndarray,
) -> np.ndarray:
    deviations = (fold(values * 1.0, mean, variable.period) - mean).reshape(len(weights), -1)
    # A dead particle may hold NaN.
    deviations = np.where(weights[:, None] > 0, deviations, 0).astype(complex)
    deviations -= weights @ deviations
    parts = [genealogy.error_of_mean(families, weights, f(deviations)) for f in (np.real, np.imag)]
    return np.hypot(*parts).reshape(variable.shape)


def measure(plan: Plan, result: FilterPass) -> Accuracy:
    families, log_weights = jax.device_get((result.state.families, result.state.log_weights))
    with np.errstate(all="ignore"):  # a failed pass is reported by its own check
        weights = np.exp(log_weights.astype(float))
        weights /= weights.sum()
        means, relative = {}, {}
        for variable in plan.structure.latent(static=True):
            name, values = variable.name, np.asarray(result.last[0][variable.name])
            mean, sd = (np.asarray(part)[-1] for part in result.steps.filtered[name][:2])
            means[name] = _error(variable, families, weights, values, mean)
            # An element that its support fixes varies by rounding alone.
            varies = sd > 1000 * np.finfo(sd.dtype).eps * np.abs(mean)
            relative[name] = float(np.max(means[name] / sd, where=varies, initial=0))
            atoms = variable.discrete or variable.family == "Delta"
            if plan.roles[name] == "static" and not atoms:
                distinct = distinct_values(values, weights)
                relative[name] = max(relative[name], distinct**-0.5)
                if distinct < 2:  # no spread is left to estimate an error from
                    means[name] = np.full(variable.shape, np.inf)
        alone = len(weights) == 1 and (plan.stored or plan.with_role("static"))
        evidence = np.inf if alone else genealogy.error_of_evidence(families, weights)
    return Accuracy(evidence, means, relative)
