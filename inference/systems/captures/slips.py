"""Cycle slips: how likely the mixture finds them, and what they do to a burst's LLRs.

A slip turns all later symbols by one of the constellation's M symmetries. The mixture allows for it, so
that within a window even the surest symbol beyond a slip of probability s is wrong with that probability.
The coherence ρ = 1 − s M/(M − 1) multiplies along a burst, so the hazard −log ρ adds up over its windows.
A burst's rotation is that at the median of the summed hazard, and from there

    tanh(llr / 2) = ρ tanh(llr without slips / 2).

The turn from one symbol to the next needs no rotation, and a slip spoils only one of those.
"""

import numpy as np

from ....models import Constellation
from ...receivers import Arrays, decisions
from .survey import is_psk

_LEAST_COHERENCE = 1e-3  # An LLR keeps its sign, and a decoder that ignores scale its input.
_BATCH = 2**16


def symbol_errors(mixture: np.ndarray, on_track: np.ndarray, alphabet: Constellation) -> np.ndarray:
    """By step, the `mixture`'s probability that the decision `on_track` is wrong.

    Both are (steps, points). The mixture's is taken in the rotation in which they agree best at some step.
    """
    turns = np.exp(2j * np.pi * np.arange(alphabet.symmetry) / alphabet.symmetry)
    turned = alphabet.nearest(alphabet.points[:, None] * turns)[on_track.argmax(axis=1)]
    errors = 1 - np.take_along_axis(mixture, turned, axis=1)
    return errors[:, errors.min(axis=0).argmin()]


def slip_hazard(errors: np.ndarray, on_track: np.ndarray, order: int) -> np.ndarray:
    """By step of one burst, the hazard of a slip since the step before. `errors` are `symbol_errors`."""
    anchor, own = errors.argmin(), 1 - on_track.max(axis=1)

    def outwards(errors: np.ndarray, own: np.ndarray) -> np.ndarray:
        least = np.minimum.accumulate(errors[::-1])[::-1]
        records = np.flatnonzero(errors == least)
        surest = records[np.searchsorted(records, np.arange(len(errors)))]
        # Noise gives a symbol errors of its own, on which the two agree only roughly.
        slipped = np.maximum.accumulate(np.maximum(least - 2 * own[surest], 0))
        coherence = np.maximum(1 - slipped * order / (order - 1), _LEAST_COHERENCE)
        return np.diff(-np.log(coherence), prepend=0)

    before, after = (outwards(errors[x], own[x]) for x in (np.s_[anchor::-1], np.s_[anchor:]))
    return np.r_[0, before[:0:-1], after[1:]] + (np.arange(len(errors)) == anchor) * after[0] * 2


def allow_for_slips(llr: np.ndarray, hazard: np.ndarray) -> np.ndarray:
    """Shrinks one burst's `llr`, (symbols, bits), in place. Returns each symbol's coherence."""
    summed = np.cumsum(hazard, dtype=float)
    coherence = np.maximum(np.exp(-np.abs(summed - summed[len(summed) // 2])), _LEAST_COHERENCE)
    doubtful = np.flatnonzero(coherence < 1)
    for own in np.array_split(doubtful, 1 + len(doubtful) // _BATCH):
        odds = np.log((1 - coherence[own, None]) / (1 + coherence[own, None]))
        llr[own] = np.logaddexp(llr[own], odds) - np.logaddexp(0, llr[own] + odds)
    return coherence


def differential(pmf: np.ndarray, alphabet: Constellation) -> Arrays:
    """For PSK, the `differential_llr` of each row of `pmf`, (symbols, points), after the first.

    They are of the bits of the point that the first point becomes when it is turned as far.
    """
    if not (is_psk(alphabet) and alphabet.has_bits):
        return {}
    points = alphabet.points
    following = alphabet.nearest(points[:, None] * points / points[0])
    turned = np.einsum("ka,kad->kd", pmf[:-1], pmf[1:][:, following])
    return {"differential_llr": decisions(turned, alphabet)["llr"]}
