"""One block for some hypotheses, and the choice of those that go on.

A block tells so much that few hypotheses outlive it, and costs so much that the loop can be Python's.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import softmax

from ...numerics import Belief, on_host, take
from ..lattice import Edges, StepRecords, Survivors, concatenated
from ..receiver import Unexplained
from ..reports import step_reports
from ..space import Memory, Prepared, Space
from .screening import propagated_updates

_HOPELESS = 25.0  # nats behind the best, beyond which a hypothesis is not worth its rounds
_NEGLIGIBLE = 1e-4  # the weight that is not worth another call
_NEAR = 0.25  # squared standard deviations between two means


def extend(space: Space, prepared: Prepared, old: Survivors, time: Any) -> Any:
    """The updates, the factors and any reports, for every survivor with every enumerated outcome."""

    def arguments(index: jax.Array) -> tuple[Prepared, Memory, jax.Array, Any]:
        parent, choice = jnp.divmod(index, space.num_choices)
        return prepared, take(old.memory, parent), choice, time

    def reports(index: jax.Array, belief: Belief, pmfs: list[jax.Array]) -> Any:
        return step_reports(space, *arguments(index), belief, pmfs) if space.is_whole else {}

    return propagated_updates(
        space,
        lambda index: partial(space.step, *arguments(index)),
        space.alphabets(prepared, time),
        time,
        old.state,
        jnp.repeat(old.log_weight, space.num_choices),
        reports,
    )


def _founders(state: Belief, memory: Memory) -> np.ndarray:
    """For each hypothesis the first that it is near, by the covariance of the first of all."""
    means, covariance = state.mean - state.mean[0], np.asarray(state.covariance[0])
    root = np.linalg.cholesky(covariance + np.diag(1e-3 * np.abs(np.diag(covariance)) + 1e-30))
    white = solve_triangular(root, means.T, lower=True).T if root.size else np.asarray(means)
    is_near = np.sum((white[:, None] - white) ** 2, axis=-1) < _NEAR
    for leaf in jax.tree.leaves(memory):
        is_near &= np.isclose(leaf[:, None], leaf, 0, 1e-9).reshape(*is_near.shape, -1).all(axis=-1)
    first = is_near.argmax(axis=1)
    return np.where(first[first] == first, first, np.arange(len(first)))


def _merged(weight: np.ndarray, state: Belief, memory: Memory) -> tuple[Survivors, np.ndarray]:
    """The nodes, with the moments of their members; and each hypothesis's node."""
    founders, node = np.unique(
        _founders(state, memory) if len(weight) > 1 else [0], return_inverse=True
    )
    total = np.bincount(node, weight)
    shares = (node == np.c_[: len(total)]) * weight / total[:, None]
    mean = shares @ state.mean
    apart = state.mean - mean[node]
    covariance: Any = np.tensordot(shares, state.covariance + apart[..., None] * apart[:, None], 1)
    return Survivors(np.log(total), Belief(mean, covariance), take(memory, founders)), node


def advance(
    extend: Callable[..., Any], summarise: Any, width: int, limit: int, old: Survivors, time: int
) -> tuple[Survivors, StepRecords, Edges]:
    """`extend` takes `width` survivors at a time. It gets more only if they have weight, up to `limit`."""
    order, parts = np.argsort(-old.log_weight, kind="stable"), []
    ahead = np.cumsum(softmax(old.log_weight[order]))
    count = min(max(1 + np.sum(ahead < 1 - _NEGLIGIBLE), width), limit, len(order))
    order = order[:count][old.log_weight[order[:count]] > old.log_weight.max() - _HOPELESS]
    for first in range(0, len(order), width):
        own = order[first : first + width]
        entering = take(old, np.resize(own, width))
        entering.log_weight[len(own) :] = -np.inf
        updates, *rest = on_host(extend(entering, np.int64(time)))
        choices = len(updates.log_weight) // width
        parent, choice = np.divmod(np.arange(len(own) * choices), choices)
        parts.append((own[parent], choice, *take((updates, *rest), slice(len(parent)))))
    parent, choice, updates, factors, reports = concatenated(parts)
    log_weight = old.log_weight[parent] + updates.log_weight
    log_weight[~np.isfinite(log_weight + updates.point.sum(axis=1))] = -np.inf
    if not np.isfinite(log_weight.max()):
        raise Unexplained(time)
    weight = softmax(log_weight)
    kept = np.argsort(-weight, kind="stable")[: min(limit, np.sum(weight > np.exp(-2 * _HOPELESS)))]
    dropped = np.bincount(np.delete(choice, kept), np.delete(weight, kept), 1 + choice.max()) * 1.0
    dropped += (1 - ahead[len(order) - 1]).clip(0) * (1 - dropped.sum()) / len(dropped)
    weight, updates = weight[kept] / weight[kept].sum(), take(updates, kept)
    nodes, node = _merged(weight, updates.state, updates.memory)
    if reports:
        shown = np.pad(weight[:width], (0, max(width - len(kept), 0)))
        reports = on_host(summarise(shown / shown.sum(), take(reports, np.resize(kept, width))))
    increment = np.logaddexp.reduce(log_weight) - np.logaddexp.reduce(old.log_weight[order])
    numbers = len(kept), len(nodes.log_weight), increment, dropped, np.arange(len(dropped)), reports
    edges = Edges(
        parent[kept], node, choice[kept], weight, updates.point, updates.misfit, take(factors, kept)
    )
    return nodes, jax.tree.map(lambda each: np.asarray(each)[None], StepRecords(*numbers)), edges
