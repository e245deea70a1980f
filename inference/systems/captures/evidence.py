"""The model's evidence on one window, which settles what the front end leaves open."""

import numpy as np
from scipy import ndimage

from ....models import constellation
from ....models.systems import SILENT
from ...errors import FilterError
from ...receivers import Settings
from .steps import WINDOW, Steps, model_keywords
from .survey import CELL, survey
from .tracking import event_rates, run_window
from .variants import are_soft, carrier_model

_ORDER = 2


def _strongest(received: np.ndarray) -> slice:
    size = min(WINDOW, len(received))
    totals = np.append(0, np.nancumsum(np.abs(received) ** 2))
    start = int(np.argmax(totals[size:] - totals[:-size]))
    return slice(start, start + size)


def _weighed(
    received: np.ndarray, coarse_cfo: np.ndarray, settings: Settings
) -> tuple[float, float]:
    """The log-evidence of at most a window of samples, and how many of them have a carrier."""
    alphabet = constellation(settings["constellation"])
    found = survey(received, alphabet, coarse_cfo)
    steps = Steps(np.arange(len(received)), np.ones(len(received), int))
    keywords = settings | model_keywords(received, found, steps, alphabet, WINDOW) | event_rates()
    try:
        model = carrier_model(False, are_soft(received, alphabet))
        posterior = run_window(model, keywords | {"phase_step_variance": 1e-3})
    except FilterError:
        return -np.inf, 0
    silent = posterior.smoothed()["event"].probabilities[: len(received), SILENT]
    return posterior.log_evidence, np.sum(1 - silent[~np.isnan(received)])


def _as_noise(received: np.ndarray, parts: int) -> float:
    """The log-likelihood under Gaussian noise of `parts` real numbers a sample, with the power nearby.

    Samples at too high a rate repeat each other, which must not pass for symbols. So the noise is
    autoregressive, with one law for even samples and one for odd: at twice the rate they come in pairs.
    """
    samples, total = np.nan_to_num(received), 0.0
    past = np.lib.stride_tricks.sliding_window_view(np.pad(samples, (_ORDER, 0)), _ORDER)[:-1]
    for own in (slice(0, None, 2), slice(1, None, 2)):
        heard, weights = (
            ~np.isnan(received[own]),
            np.linalg.lstsq(past[own], samples[own], rcond=None)[0],
        )
        power = np.abs(samples[own] - past[own] @ weights) ** 2 * heard
        level, share = (ndimage.uniform_filter1d(x * 1.0, CELL)[heard] for x in (power, heard))
        level = np.maximum(level / share, 1e-12 * np.abs(samples).max() ** 2)
        total -= parts / 2 * np.sum(power[heard] / level + np.log(2 * np.pi * level / parts))
    return float(total)


def evidence_per_symbol(received: np.ndarray, coarse_cfo: np.ndarray, settings: Settings) -> float:
    """log p(carrier) − log p(noise) of the strongest window, in nats for each symbol that it finds."""
    own = _strongest(received)
    evidence, count = _weighed(received[own], coarse_cfo[own], settings)
    parts = 1 if are_soft(received, constellation(settings["constellation"])) else 2
    return float((evidence - _as_noise(received[own], parts)) / max(count, 2 * CELL))


def belongs(
    tone: np.ndarray, received: np.ndarray, coarse_cfo: np.ndarray, settings: Settings
) -> bool:
    """Whether `received` fits better with the `tone` that was taken out of it, which is then its own."""
    own = _strongest(received)
    rivals = received[own], received[own] + tone[own]
    without, within = (_weighed(each, coarse_cfo[own], settings)[0] for each in rivals)
    return bool(within > without)
