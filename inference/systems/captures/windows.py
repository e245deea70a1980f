"""Overlapping windows of steps, joined into one track of the carrier."""

import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....models import Constellation
from ...progress import counted
from ...receivers import Arrays, Settings, decisions
from .detection import demapped
from .slips import differential
from .steps import WINDOW, Steps, model_keywords
from .survey import CELL, Survey
from .tracking import event_rates, track_window

# Each window gives up its margins, where it acquires and cannot look ahead. At 1.5 dB, one of 32 steps
# let a short fade beside it turn into a cycle slip.
_MARGIN = 128
_MANY = 2**17  # symbols, beyond which soft values are held in single precision
_SECONDS_PER_EXTENSION = 3e-6  # of one survivor by one outcome


class CaptureWindow(NamedTuple):
    """What holds for the symbols from `start` to `stop`."""

    start: int
    stop: int
    drift: float
    drift_sd: float
    phase_step_variance: float
    has_lost_lock: bool


def _silence(received: np.ndarray, survey: Survey, alphabet: Constellation) -> Arrays:
    """The arrays by symbol of a capture that has no signal."""
    count = len(received)
    soft = np.float32 if count > _MANY else np.float64
    equalized = received.astype(np.result_type(soft, np.complex64))
    equalized *= np.repeat((1 / survey.amplitude).astype(soft), CELL)[:count]
    arrays = {
        "symbols": np.full(count, alphabet.points[0], complex),
        "equalized": equalized,
        "phase": np.zeros(count),
        "phase_sd": np.full(count, 2 * np.pi / alphabet.symmetry / np.sqrt(12), soft),
    }
    if alphabet.has_bits:
        arrays["llr"] = np.zeros((count, alphabet.bits_per_symbol), soft)
    for name in differential(np.ones((2, alphabet.size)), alphabet):
        arrays[name] = np.zeros_like(arrays["llr"])
    for name in ("presence", "unbroken", "retune", "hazard", "frequency", "gain_db", "noise_db"):
        arrays[name] = np.zeros(count, np.float32)
    for name in ("frequency_sd", "gain_db_sd", "noise_db_sd"):
        arrays[name] = np.zeros(count, np.float16 if "db" in name else np.float32)
    return arrays


def follow(
    model: Callable[..., None],
    received: np.ndarray,
    survey: Survey,
    steps: Steps,
    alphabet: Constellation,
    settings: Settings,
    progress_bar: bool,
) -> tuple[Arrays, list[CaptureWindow]]:
    """The carrier and the decisions, by symbol. The LLRs do not yet allow for the `hazard` of slips."""
    arrays, windows = _silence(received, survey, alphabet), []
    total, period = len(steps.first), 2 * np.pi / alphabet.symmetry
    starts = range(0, max(total - 2 * _MARGIN, min(total, 1)), WINDOW - 2 * _MARGIN)
    seconds = (
        len(starts) * WINDOW * 8 * alphabet.symmetry * 4 * alphabet.size * _SECONDS_PER_EXTENSION
    )
    if seconds > 30:
        logging.getLogger("carrierzoo").info(
            f"Following the carrier will take about {max(round(seconds / 60), 1)} min."
        )
    join, seen = None, np.zeros(3)
    for start in counted(starts, "following", progress_bar):
        own = steps.part(start, start + WINDOW)
        keywords = settings | model_keywords(received, survey, own, alphabet, WINDOW)
        _, keywords, carrier, is_lost = track_window(model, keywords | event_rates(*seen), own)
        variance = keywords["phase_step_variance"]
        drift = float(carrier.pop("drift")), float(carrier.pop("drift_sd"))
        first, last = _MARGIN * bool(start), len(own.first) - _MARGIN * (start != starts[-1])
        arrays["hazard"][own.first[first:last]] = carrier.pop("hazard")[first:last]
        if join is not None:
            carrier["phase"] += period * np.round(
                np.nan_to_num(join - carrier["phase"][first]) / period
            )
        join = carrier["phase"][min(last, len(own.first) - 1)]

        kept = own.part(first, last)
        within = np.arange(kept.span.sum()) - np.repeat(kept.span.cumsum() - kept.span, kept.span)
        places = np.repeat(kept.first, kept.span) + within
        # The symbol before the first is for its turn.
        wider = np.append(max(places[0] - 1, 0), places)
        carrier = {name: np.interp(wider, own.middle, each) for name, each in carrier.items()}
        equalized, pmf, nearest = demapped(received[wider], carrier, alphabet)
        # A click may hide the carrier for a moment, and the nearest point is still the best guess.
        found = decisions(pmf, alphabet) | {"equalized": equalized, "symbols": nearest}
        for name, values in (carrier | found).items():
            arrays[name][places] = values[1:]
        follows = ~np.isin(places, own.first[own.afresh])
        for name, values in differential(pmf, alphabet).items():
            arrays[name][places[follows]] = values[follows]
        is_on = carrier["unbroken"] > 0.5
        seen += is_on.sum(), np.count_nonzero(np.diff(is_on)), np.nansum(carrier["retune"])
        windows.append(CaptureWindow(places[0], places[-1] + 1, *drift, variance, is_lost))
    return arrays, windows
