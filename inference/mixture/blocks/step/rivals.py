"""Where the detector starts on a step that its pilots leave in doubt.

A common phase or gain blurs each symbol's points, yet all symbols together show it sharply. Factors
that are refitted one by one find that slowly, or not at all. So the few errors that the symbols most
have in common are tried on a grid, one after another. Each other peak along one of them is a rival,
such as a user whose few symbols fit as well when turned by a quarter.
"""

import numpy as np

from ....numerics import take
from .detector import Soft
from .solution import Round
from .solvers import through

_SHIFTS = np.linspace(-3, 3, 21)  # in standard deviations
_AXES, _ITERATIONS = 4, 4
# The square by which one standard deviation moves a typical symbol, in its own. At 0.5, twice as many CFOs
# of the default mimo-ofdma were over four deviations off.
_FELT = 0.1
_BEHIND = 6.0  # nats


def _axes(start: Round) -> list[tuple[np.ndarray, np.ndarray]]:
    """The moves of the vector and of the symbols, for a standard deviation of each common error."""
    found = []
    for g, belief, spread in zip(start.found.groups, start.beliefs, start.spreads, strict=True):
        if len(spread) < len(start.symbols) or not spread.size:
            continue
        scaled = spread / np.sqrt(start.own.variances)[:, None]
        if np.sum(scaled**2, axis=1).max() < _FELT:
            continue
        axes = np.random.default_rng(0).normal(size=(spread.shape[1], _AXES))
        for _ in range(_ITERATIONS):
            axes = np.linalg.qr(scaled.T @ (scaled @ axes))[0]
        for axis in np.linalg.svd(scaled @ axes, full_matrices=False)[2] @ axes.T:
            powers, move = (scaled @ axis) ** 2, np.zeros(len(start.vector))
            move[g.vector] = belief.root @ axis
            if powers @ powers > _FELT * powers.sum():
                found.append((powers.sum(), move, spread @ axis))
    found.sort(key=lambda each: -each[0])
    # A much smaller one is the first's to mend.
    return [each[1:] for each in found[:_AXES] if each[0] > found[0][0] / 4]


def candidates(start: Round) -> list[tuple[np.ndarray, Soft]]:
    """Vectors, each with what the detector says there; the best first."""
    burst, own, vector, covariances = start.burst, start.own, start.vector, start.covariances
    rivals = []

    def scanned(vectors: np.ndarray) -> Soft:
        # The rows themselves are asked, as a phase takes the symbols round a circle.
        vectors = np.vstack([start.vector, burst.within(vectors, False)])
        matched = burst.stages.kernel("matched")(start.where, vectors, start.symbols)
        means = start.symbols + through(own.inverse, matched[0] - matched[1:]) / own.blur
        return burst.detected(start.where, own.factors, means, covariances)

    if not (axes := _axes(start)):
        return [(vector, start.soft)]  # pyright: ignore
    for move, part in axes:
        part = part.reshape(-1, burst.width, 1)
        covariances = covariances - (1 - (_SHIFTS[1] - _SHIFTS[0]) ** 2 / 4) * part * part.mT
        softs = scanned(vector + np.outer(_SHIFTS, move))
        scores = np.pad(softs.log_ratio.sum(axis=1) - _SHIFTS**2 / 2, 1, constant_values=-np.inf)
        is_peak = (scores[1:-1] > scores[:-2]) & (scores[1:-1] > scores[2:])
        behind, best = scores[1:-1] - scores.max(), scores.argmax() - 1
        peaks = np.flatnonzero(is_peak & (behind > -_BEHIND))
        rivals += [(behind[i], (_SHIFTS[i] - _SHIFTS[best]) * move) for i in peaks if i != best]
        vector, soft = vector + _SHIFTS[best] * move, take(softs, best)
    if not rivals:
        return [(vector, soft)]  # pyright: ignore
    moves = [0 * vector] + [move for _, move in sorted(rivals, key=lambda each: -each[0])[:_AXES]]
    softs = scanned(vector + np.resize(moves, (len(_SHIFTS), len(vector))))
    return [(vector + move, take(softs, index)) for index, move in enumerate(moves)]
