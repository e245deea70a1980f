"""The symbols in small clusters that are strongly coupled, such as the streams of a subcarrier.

They are read off G = BᵀB, for the rows' Jacobian B in the symbols, a few columns at a time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack
from scipy.sparse.csgraph import connected_components

from .stages import ROUNDING

MOST_COLOURS = 32

_LARGEST = 16  # symbols
_THRESHOLDS = (1e-4, 1e-2, 0.05, 0.2)  # of a squared correlation
_WEAK = 0.05  # likewise, between partners
_BATCH, _NEIGHBOURS = 32, 256


class Clusters(NamedTuple):
    """How the symbols reach the rows.

    Attributes:
        members: The symbols of each cluster, (clusters, largest), filled up with −1.
        places: Where each symbol is in `members`, flattened.
        colours: Clusters of one colour are orthogonal, or nearly, so one product serves them all.
        leakage: The share of a symbol's power that other clusters see, in the mean.
    """

    members: np.ndarray
    places: np.ndarray
    colours: np.ndarray
    leakage: float = 0.0

    def arranged(self, array: np.ndarray) -> np.ndarray:
        """(steps, symbols, ...) as (steps, clusters, largest, ...), filled up with zeros."""
        found = array[:, self.members]
        found[:, self.members < 0] = 0
        return found


def coupling(gram: Callable[[np.ndarray], np.ndarray], count: int) -> Any:
    """The squared correlations of each of `count` symbols with its nearest others, as a sparse matrix.

    Args:
        gram: Multiplies rows (some, 2 × count) by G.
    """
    parts, own = [], []
    for first in range(0, count, _BATCH):
        size = min(_BATCH, count - first)
        products = gram(np.eye(2 * _BATCH, 2 * count, 2 * first))[: 2 * size] ** 2
        power = products[::2] + products[1::2]
        power = power[:, ::2] + power[:, 1::2]
        own.append(power.diagonal(first).copy())
        np.fill_diagonal(power[:, first:], 0)
        power[power < (ROUNDING / 10) ** 2 * own[-1][:, None]] = 0
        if np.count_nonzero(power) > size * _NEIGHBOURS:
            power[power < np.partition(power, -_NEIGHBOURS, axis=1)[:, [-_NEIGHBOURS]]] = 0
        parts.append(csr_array(power))
    scale = np.where((own := np.concatenate(own)) > 0, own, np.inf) ** -0.5
    return csr_array(vstack(parts) * scale * scale[:, None])  # pyright: ignore


def _outside(coupling: Any, labels: np.ndarray) -> float:
    pairs = coupling.tocoo()
    return pairs.data[labels[pairs.row] != labels[pairs.col]].sum() / len(labels)


def _labels(central: Any, generic: Any) -> np.ndarray:
    """Leakage has no partners. Where there are some, joining them leaves little of the coupling."""
    labels = np.arange(central.shape[0])
    for each in (central, central + generic):
        before = _outside(each, labels)
        for threshold in _THRESHOLDS if before > _WEAK else ():
            wider = connected_components(each > threshold, directed=False)[1]
            sizes, after = np.bincount(wider), _outside(each, wider)
            partners = sizes[wider].mean() - np.bincount(labels)[labels].mean()
            if sizes.max() <= _LARGEST and after < min(before / 4, before - _WEAK * partners):
                labels = wider
                break
    return labels


def find_clusters(central: Any, generic: Any) -> Clusters:
    """From the `coupling` near the prior's centre, where offsets and distortion vanish, and at a draw."""
    labels = _labels(central, generic)
    sizes = np.bincount(labels)
    members = np.full((len(sizes), sizes.max()), -1)
    members[np.arange(sizes.max()) < sizes[:, None]] = np.argsort(labels, kind="stable")
    places, colours = np.argsort(members.ravel())[-len(labels) :], np.full(len(members), -1)
    neighbours = np.split(labels[generic.indices], generic.indptr[1:-1])
    for cluster, own in enumerate(members):
        taken = np.concatenate([colours[neighbours[symbol]] for symbol in own[own >= 0]])
        colours[cluster] = np.setdiff1d(np.arange(len(taken) + 1), taken)[0]
    return Clusters(members, places, colours % MOST_COLOURS, _outside(generic, labels))
