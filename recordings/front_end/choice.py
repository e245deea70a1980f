"""Chooses among the candidates for a symbol rate, by a receiver's evidence for each."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ..recording import RecordingError, RecordingWarning, warn
from .capture import capture_to_symbols
from .search import RateCandidate, is_same_rate, rate_candidates

Judge = Callable[[np.ndarray, np.ndarray], float]
"""From symbols and their coarse CFO, the evidence for a carrier against noise, in nats a symbol."""

_STRETCH = 1280  # symbols about a candidate's time


def in_hertz(cycles: float, rate: float | None, unit: str) -> str:
    return f"{cycles * rate:.6g} {unit}" if rate else f"{cycles:.5g} cycles per sample"


def _evidence(samples: Any, candidate: RateCandidate, judge: Judge) -> float:
    """In nats a sample, so that a part of the true rate gets only that part."""
    per_symbol = candidate.samples_per_symbol
    start = max(int(candidate.time - _STRETCH / 2 * per_symbol), 0)
    stretch = samples[start : start + int(_STRETCH * per_symbol)]
    try:
        with warnings.catch_warnings(action="ignore", category=RecordingWarning):
            symbols = capture_to_symbols(
                stretch, samples_per_symbol=per_symbol, center=candidate.center
            )
    except RecordingError:
        return -np.inf
    return judge(symbols.received, symbols.coarse_cfo) / per_symbol


def found_rate(
    samples: Any, rate: float | None, center: float | None, roll_off: float, judge: Judge | None
) -> float:
    """In samples per symbol. Without a `judge`, the highest clock line wins."""
    candidates = rate_candidates(samples, center, roll_off)
    if not candidates:
        raise RecordingError(
            "no symbol clock stands out in a signal of its width, from 2 to 300 samples per symbol; "
            "give --symbol-rate or --samples-per-symbol"
            + ", and --keep-lines if the symbols only repeat"
            * bool(getattr(samples, "lines", ()))
        )
    if judge is None:
        return candidates[0].samples_per_symbol
    # Real baseband has a model of its own, which is compiled only if nothing else fits.
    for is_baseband in (False, True):
        alike = [each for each in candidates if each.is_baseband == is_baseband]
        evidence = [_evidence(samples, each, judge) for each in alike]
        if max(evidence, default=0) > 0:
            return alike[np.argmax(evidence)].samples_per_symbol
    tried = ", ".join(in_hertz(1 / each.samples_per_symbol, rate, "baud") for each in candidates)
    warn(
        f"the model fits at none of the symbol rates that stand out ({tried}), and the first was "
        "taken; check the constellation, or give --symbol-rate",
    )
    return candidates[0].samples_per_symbol


def checked_rate(
    samples: Any,
    rate: float | None,
    stated: float,
    center: float | None,
    roll_off: float,
    judge: Judge,
) -> float:
    """The `stated` samples per symbol, unless a clock nearby is better."""
    candidates = rate_candidates(samples, center, roll_off, near=stated)
    if not candidates or is_same_rate(candidates[0].samples_per_symbol, stated):
        return stated
    best = candidates[0]
    rival = _evidence(samples, best._replace(samples_per_symbol=stated), judge)
    if _evidence(samples, best, judge) <= max(rival, 0):
        return stated
    found, given = (in_hertz(1 / each, rate, "baud") for each in (best.samples_per_symbol, stated))
    warn(
        f"the symbol clock is at {found}, and not at the stated {given}; the former was taken",
    )
    return best.samples_per_symbol
