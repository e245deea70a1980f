"""Soft output for the classical estimators, which give a phase and its variance but no posterior."""

import math
from typing import Any

import numpy as np
from scipy.special import i0e, softmax

from ...models import Constellation
from ..receivers import Arrays, decisions


def log_likelihoods(
    equalized: np.ndarray, phase_variance: Any, noise_variance: Any, points: np.ndarray
) -> np.ndarray:
    """log p(sample | point) up to a constant, (..., points), averaged over a von Mises phase error.

    A missing sample favours no point.
    """
    variance = np.maximum(phase_variance, 1e-30)[..., None]
    pull = 2 * equalized[..., None] * points.conj() / noise_variance
    length = np.abs(1 + variance * pull)
    # log I₀(|pull + 1/v|) − 1/v, in a form that keeps its digits as v goes to zero.
    rise = (variance * np.abs(pull) ** 2 + 2 * pull.real) / (length + 1)
    logs = rise + np.log(i0e(length / variance)) - np.abs(points) ** 2 / noise_variance
    return np.where(np.isnan(equalized)[..., None], 0, logs)


def demap(
    received: np.ndarray,
    phase: np.ndarray,
    phase_variance: Any,
    noise_variance: float,
    alphabet: Constellation,
) -> Arrays:
    """Nearest-point decisions after turning the samples back, and LLRs that allow for the error."""
    equalized = received * np.exp(-1j * phase)
    logs = log_likelihoods(equalized, phase_variance, noise_variance, alphabet.points)
    return decisions(softmax(logs, axis=-1), alphabet) | {
        "symbols": alphabet.points[alphabet.nearest(equalized)],
        "equalized": equalized,
        "phase": phase,
        "phase_sd": np.sqrt(phase_variance) + np.zeros_like(phase),
    }


def with_known(arrays: Arrays, positions: Any, values: Any) -> Arrays:
    """Puts the known symbols in. They carry no bits, and so get LLRs of zero."""
    arrays["symbols"][positions], arrays["llr"][positions] = values, 0
    return arrays


def remove_modulation(
    received: np.ndarray, noise_variance: float, alphabet: Constellation
) -> tuple[np.ndarray, float]:
    """The samples' M-th powers, scaled to a mean of exp(j M θ); and what one errs by in θ, in rad²."""
    order, points = alphabet.symmetry, alphabet.points
    mean = np.mean(points**order)
    power = sum(
        math.comb(order, k) ** 2
        * math.factorial(k)
        * noise_variance**k
        * np.mean(np.abs(points) ** (2 * (order - k)))
        for k in range(order + 1)
    )
    across = (power / abs(mean) ** 2 - np.mean((points**order / mean) ** 2).real) / 2
    return np.nan_to_num(received) ** order / mean, max(float(across), noise_variance) / order**2
