"""Brings data in little by little. A horizon of 3.5 is three entries whole, and the fourth's root."""

from typing import Any

import numpy as np
from scipy.special import softmax

_SURVIVAL = 0.4


def powers(horizon: Any, entries: int) -> Any:
    """The power of each entry's likelihood, when `horizon` entries have been brought in."""
    return (horizon - np.arange(entries)).clip(0, 1)


def advance(likelihood: np.ndarray, horizon: float) -> tuple[float, np.ndarray]:
    """The next horizon, at which the effective size has fallen to _SURVIVAL, and the log-weights.

    `likelihood` has logarithms, (populations, members, entries).
    """
    entries = likelihood.shape[-1]

    def log_weights(to: float) -> np.ndarray:
        added = powers(to, entries) - powers(horizon, entries)
        return np.nan_to_num(
            likelihood[..., added > 0] @ added[added > 0], nan=-np.inf, neginf=-1e300
        )

    def mild(to: float) -> bool:
        weights = softmax(np.maximum(log_weights(to), -1e300), axis=1)
        return np.median(1 / np.sum(weights**2, axis=1)) >= _SURVIVAL * weights.shape[1]

    # Outwards from a tiny step, as the effective size does not fall steadily.
    steps = np.geomspace(1e-8, entries - horizon, 120)
    harsh = next((index for index, step in enumerate(steps) if not mild(horizon + step)), None)
    to = float(entries) if harsh is None else float(horizon + steps[max(harsh - 1, 0)])
    return to, np.maximum(log_weights(to), -1e300)


def survivors(random: np.random.Generator, log_weights: np.ndarray) -> np.ndarray:
    """Resamples each population of (populations, members) by itself; the indices are flat."""
    members = log_weights.shape[1]
    comb = (np.arange(members) + random.random()) / members
    chosen = [np.searchsorted(total, comb) for total in softmax(log_weights, axis=1).cumsum(axis=1)]
    return np.ravel(np.minimum(chosen, members - 1) + members * np.arange(len(chosen))[:, None])
