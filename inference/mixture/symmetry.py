"""Keeps one of the copies that a constellation's symmetry gives to a blind link's posterior.

The copies are told apart at one step, by the outcomes that led to each node there. Before and after
that step the lattice is left free, so a cycle slip keeps its probability, and the LLRs allow for it.
"""

from collections.abc import Iterator

import numpy as np

from .lattice import Lattice

_WINDOW, _SHORTEST = 128, 16  # steps; fewer may be a relabelling of each other by chance
_ALIKE = 0.75  # the share of their steps in which two histories agree, if they are of one copy
_MOST_TRIED = 64


def _recent_choices(
    lattice: Lattice, time: int, is_seen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The steps with samples up to `time`, and there the likeliest outcomes of each node of that step."""
    steps, edges = np.arange(max(time + 1 - _WINDOW, 0), time + 1), lattice.edges
    backwards = np.arange(*lattice.edge_bounds[[steps[0], time + 1]])[::-1]
    heaviest = np.zeros(lattice.node_bounds[time + 2], int)
    heaviest[edges.node[backwards]] = backwards
    nodes, choices = np.r_[lattice.nodes_after(time)], []
    for _ in steps:
        choices.append(edges.choice[heaviest[nodes]])
        nodes = edges.parent[heaviest[nodes]]
    return steps[is_seen[steps]], np.transpose(choices[::-1])[:, is_seen[steps]]


def _is_relabelling(first: np.ndarray, second: np.ndarray, kind: np.ndarray) -> bool:
    """Whether one history follows from the other, by one fixed map for the steps of each `kind`."""
    pairs = np.zeros((1 + kind.max(), 1 + first.max(), 1 + second.max()))
    np.add.at(pairs, (kind, first, second), 1)
    return min(pairs.max(axis=1).sum(), pairs.max(axis=2).sum()) > 0.8 * len(first)


def copies_at(lattice: Lattice, is_seen: np.ndarray, order: int) -> Iterator[Lattice]:
    """The lattice with the most probable copy alone, as told at each of a few steps that shows others.

    Args:
        is_seen: By step, whether it has samples.
        order: M, if the model declares a phase modulo 2π/M; else 1. It then has the copies whose
            frequencies are 1/M apart too.
    """
    seen = np.flatnonzero(is_seen)
    if len(seen) < (_SHORTEST if order == 1 else 1):
        return
    # Not the first steps, which have too short a past. In a fade no copy can be told from another.
    places = np.maximum(len(seen) * np.array([2, 3, 1]) // 4, min(2 * _SHORTEST, len(seen) - 1))
    for time in dict.fromkeys(seen[places]):
        weights, (steps, choices) = (
            lattice.weights[lattice.nodes_after(time)],
            _recent_choices(lattice, time, is_seen),
        )
        outcomes = 1 + choices.max()
        kinds = steps % (order if len(steps) >= 2 * order * outcomes else 1)
        is_left, agreements = weights > 0, []
        best = choices[weights.argmax()]
        for _ in range(_MOST_TRIED):
            if not is_left.any():
                break
            other = choices[np.argmax(weights * is_left)]
            agreement = np.mean(choices == other, axis=1)
            is_left &= agreement < _ALIKE
            if _is_relabelling(best, other, kinds):
                agreements.append(agreement)
        if len(agreements) > 1:
            is_nearest = agreements == np.max(agreements, axis=0)
            yield lattice.given(time, is_nearest[0] / is_nearest.sum(axis=0))
