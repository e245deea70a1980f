"""Iterative detection and decoding, the turbo principle (Hagenauer, 1997).

A round gives the detector's extrinsic LLRs to the decoder, and the decoder's back as the detector's priors.
The first round is a single pass, and a codeword that has passed is kept. So the loop loses no codeword
that a single pass gets.

On a blind link the first round decodes each rotation of the symbols. It keeps the one under which the
channel's LLRs L and the decoder's extrinsic ones E agree best: Σ log(1 + tanh(L/2) tanh(E/2)).
"""

from typing import Any

import numpy as np

from ...decoding import Decoding, decode, encode
from ..system import Arrays
from .detector import SoftDetector
from .frames import CERTAIN

MOST_ROUNDS = 20
# It gives up after so many rounds without this gain in `_sureness`. On QPSK with phase noise, where 32 of 80
# frames were lost, that halved the rounds and lost no more; a patience of 2 lost two more.
_PATIENCE, _LEAST_GAIN = 3, 1e-3


def _channel(detector: SoftDetector, code: Any) -> np.ndarray:
    return detector.frame.gathered(detector.decisions()["extrinsic_llr"], code)


def _agreement(channel: np.ndarray, decoded: Decoding) -> float:
    both = channel, decoded.extrinsic_llr
    terms = np.logaddexp(0, sum(both)) - sum(np.logaddexp(0, each) for each in both)
    return float(terms.sum())


def _at_best_turn(detector: SoftDetector, code: Any) -> Decoding:
    trials = []
    for turn in range(len(detector.frame.rotations) if detector.is_ambiguous else 1):
        detector.turn = turn
        decoded = decode(code, channel := _channel(detector, code))
        trials.append((_agreement(channel, decoded), decoded))
    detector.turn = int(np.argmax([agreement for agreement, _ in trials]))
    return trials[detector.turn][1]


def _feedback(decoded: Decoding) -> np.ndarray:
    """A decoder that stops early is less sure of a codeword than its passing warrants."""
    prior = decoded.extrinsic_llr.copy()
    prior[decoded.passed] = CERTAIN * np.sign(decoded.llr[decoded.passed])
    return prior


def _sureness(llr: np.ndarray) -> float:
    """The mean square of the soft bits: 0 without any knowledge, and 1 for certainty."""
    return float(np.mean(np.tanh(llr / 2) ** 2))


def decoded_arrays(decoded: Decoding, rounds: int) -> Arrays:
    return {"message": decoded.message, "passed": decoded.passed, "rounds": np.asarray(rounds)}


def iterate(detector: SoftDetector, code: Any, most_rounds: int) -> Arrays:
    """Runs rounds until all codewords pass, or the detector gains no more. It gives the arrays to add."""
    frame, rounds = detector.frame, 1
    frame.count(code)
    detector.run(np.zeros(frame.shape))
    is_blind, decoded = detector.is_ambiguous, _at_best_turn(detector, code)
    best, idle = _sureness(_channel(detector, code)), 0
    is_stale = detector.give_turn_to_model()
    while rounds < most_rounds and idle < _PATIENCE and not decoded.passed.all():
        detector.run(frame.scattered(_feedback(decoded)))
        channel, left = _channel(detector, code), ~decoded.passed
        decoded = Decoding(*map(np.array, decoded))
        for whole, new in zip(decoded, decode(code, channel[left]), strict=True):
            whole[left] = new
        now = _sureness(channel)
        best, idle = max(best, now), 0 if now > best + _LEAST_GAIN else idle + 1
        rounds, is_stale = rounds + 1, False
    if is_stale:
        detector.run(frame.scattered(_feedback(decoded)))
    arrays = decoded_arrays(decoded, rounds)
    if is_blind:
        passed = decoded.passed
        is_open = not passed.any() or frame.twins(code, encode(code, decoded.message), passed)
        arrays["ambiguous"] = np.asarray(bool(is_open))
    return arrays
