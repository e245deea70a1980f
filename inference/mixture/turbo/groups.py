"""The continuous unknowns in groups that share no row and no transition, such as receive antennas.

One JVP then gives a column of every group's Jacobian, and the Kalman algebra is done group by group.
The groups are read off the Jacobians at a draw from the prior. A setting of zero, a missing sample
or a limiter can hide an entry there, so one more JVP checks every Jacobian that is taken later.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ...backend import Compiled
from ..space import Prepared
from .factored import ROUNDING, Factored

_SMALLEST = 16  # unknowns; smaller groups are joined, as each costs its own calls


class Group(NamedTuple):
    """Positions in the start's point, the state, the step's noise, the vector and the rows.

    The vector begins with the state, so `vector` begins with `state`.
    """

    origin: np.ndarray
    state: np.ndarray
    noise: np.ndarray
    vector: np.ndarray
    rows: np.ndarray


class CoupledError(Exception):
    """The groups do not hold at these arguments of `GroupFinder.join`."""


class Blocks:
    """A Jacobian whose blocks have these `inputs` and `outputs`, from few JVPs.

    Attributes:
        seeds: The tangents: one for each column of the widest block, and a random one.
    """

    def __init__(self, inputs: list[np.ndarray], outputs: list[np.ndarray]) -> None:
        self.inputs, self.outputs = inputs, outputs
        seeds = np.zeros((1 + max(map(len, inputs)), sum(map(len, inputs))))
        for each in inputs:
            seeds[np.arange(len(each)), each] = 1
        seeds[-1] = self._trial = np.random.default_rng(0).uniform(1, 2, seeds.shape[1])
        self.seeds = jax.device_put(seeds)

    def slopes(self, products: np.ndarray) -> list[np.ndarray] | None:
        """The transposed blocks, from the JVPs with the seeds; None if there are entries elsewhere."""
        found, left = [], products[-1].copy()
        for inputs, outputs in zip(self.inputs, self.outputs, strict=True):
            found.append(products[: len(inputs)].take(outputs, axis=1))
            left[outputs] -= self._trial[inputs] @ found[-1]
        scale = np.abs(products[-1]).max(initial=0)
        return None if np.any(np.abs(left) > ROUNDING * scale) else found


class GroupFinder:
    """Finds the groups of one program.

    Attributes:
        groups: As of the last `join`.
        blocks: Those of the start, the transition and the rows.
    """

    def __init__(self, model: Factored) -> None:
        self._model, self._sizes = model, (model.space.start_size, model.point_size, model.size)
        self._drawn = Compiled(jax.vmap(partial(_draw, model), (None, 0, 0)))
        rows = model.space.declaration.step.outputs["rows"].residual.aval.size
        # The nodes of a graph. A state and the next one are the same nodes.
        counts = np.cumsum([self._sizes[0], model.space.noise_size, model.size, rows])
        origin, noise, vector, self._rows = np.split(np.arange(counts[-1]), counts[:-1])
        state, self._count = vector[: model.space.size], counts[-1]
        self._inputs = origin, np.append(state, noise), vector
        self._outputs, self._nodes = (state, vector, self._rows), (origin, state, noise, vector)
        self._edges = np.zeros((2, 0), int)
        self.groups: list[Group] = []
        self.blocks: list[Blocks] = []

    def draws(self, prepared: Prepared, scales: Any) -> list[list[np.ndarray]]:
        """Inputs for `Factored.probe`: draws from the prior, with its noise times each of `scales`."""
        model, random, scales = self._model, np.random.default_rng(0), np.c_[scales]
        origin = scales * random.normal(size=(len(scales), self._sizes[0]))
        origin = np.clip(origin, -model.limits, model.limits)
        noise = scales * random.normal(size=(len(scales), model.space.noise_size))
        symbols = random.uniform(-1, 1, (len(scales), 2 * model.num_symbols))
        point, vector = jax.device_get(self._drawn(prepared, origin, noise))
        return list(map(list, zip(origin, point, vector, symbols, strict=True)))

    def join(self, prepared: Prepared, time: int, inputs: Any) -> None:
        """Joins the groups that the Jacobians couple at these `inputs` of `Factored.probe`."""
        identities = [np.eye(max(self._sizes), size, dtype=bool) for size in self._sizes]
        slopes = self._model.probe(prepared, time, inputs, (*identities, 0))[1]
        for slope, sources, targets in zip(slopes, self._inputs, self._outputs, strict=True):
            columns, rows = np.nonzero(slope[: len(sources)])
            self._edges = np.hstack([self._edges, [sources[columns], targets[rows]]])
        graph = coo_array((np.ones(self._edges.shape[1]), self._edges), (self._count,) * 2)
        count, labels = connected_components(graph, directed=False)
        sizes = np.bincount(labels[self._nodes[-1]], minlength=count)
        # A row that nothing moves is in no group. Noise that moves nothing goes into any.
        unknowns, joined = np.unique(labels[np.concatenate(self._nodes)]), np.arange(count)
        first, size = unknowns[0], 0
        for label in unknowns:
            if size >= _SMALLEST and sizes[label]:
                first, size = label, 0
            joined[label], size = first, size + sizes[label]
        labels = joined[labels]
        self.groups = groups = [
            Group(*(np.flatnonzero(labels[nodes] == label) for nodes in (*self._nodes, self._rows)))
            for label in np.unique(joined[unknowns])
        ]
        origins, states, _, vectors, rows = map(list, zip(*groups, strict=True))
        points = [np.append(g.state, self._model.space.size + g.noise) for g in groups]
        self.blocks = [Blocks(origins, states), Blocks(points, vectors), Blocks(vectors, rows)]


def _draw(model: Factored, prepared: Prepared, origin: jax.Array, noise: jax.Array) -> Any:
    point = jnp.append(model.start(prepared, origin), noise)
    return point, model.transition(prepared, 0, point)
