"""The density of a whole burst, as the search and the chains see it.

A point is one real vector: the continuous unknowns without bounds, and then the indices of any
discrete ones that are sampled. The subclasses deal with discrete sites that do not sum out step by step.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..backend import with_quick_phasors
from ..density import Excerpt, Joint, Terms, complete
from ..program import Data, Plan, Values, Variable


class Swept(NamedTuple):
    """A point whose discrete part has been drawn anew.

    Attributes:
        pmfs: For each sampled site, the probabilities that it was drawn with.
        excess: The log of the tempered `terms` over the tempered `conditional`, with the discrete
            part summed out of both.
    """

    point: jax.Array
    pmfs: Values
    excess: Any = 0.0


class PointLayout(NamedTuple):
    """The form of a burst's points.

    Attributes:
        steps: For each coordinate, the index of its entry in `Terms`.
        entries: The number of those.
        size: The number of continuous coordinates.
        columns: For each continuous site, the coordinates that hold its first value.
        sampled: The discrete sites that get Gibbs updates.
        unread: The discrete sites that are neither sampled nor summed. With any, nothing works.
        local: Whether any stretch of steps can be moved alone, at a cost in proportion to it.
        lookahead: The most steps that the search may take in at once; 0 for any number.
    """

    steps: np.ndarray
    entries: int
    size: int
    columns: dict[str, np.ndarray]
    sampled: list[Variable]
    unread: list[Variable]
    local: bool
    lookahead: int

    @property
    def sweeps(self) -> bool:
        return len(self.steps) > self.size

    @property
    def has_path(self) -> bool:
        """Whether the discrete part is a path, which `terms` sums out and `conditional` does not."""
        return self.sweeps and not self.sampled


class BurstDensity:
    """A plan bound to data. `method` says in a few words what is done about the discrete sites."""

    method = ""
    lookahead = 0

    def __init__(
        self, plan: Plan, data: Data, excerpt: Excerpt | None = None, sum_chain: bool = True
    ) -> None:
        self.plan, self.data = plan, data
        self.joint = Joint(plan, data, sum_chain=sum_chain, unbounded=True, excerpt=excerpt)
        self.kernel, self.times = self.joint.kernel, self.joint.times
        self.steps, self.size = self.joint.steps, len(self.joint.steps)
        self.sampled: list[Variable] = []
        self.unread = [v for v in self.joint.held if sum_chain or v.outcomes is None]
        self.local = not plan.linear

    def layout(self) -> PointLayout:
        entries, columns = 1 + len(self.times), self.joint.first_columns()
        return PointLayout(
            self.steps,
            entries,
            self.size,
            columns,
            self.sampled,
            self.unread,
            self.local,
            self.lookahead,
        )

    def flatten(self, values: Values) -> jax.Array:
        return self.joint.flatten(values)

    def values(self, point: jax.Array) -> Values:
        """The sites that `point` stands for."""
        return self.joint.constrain(point[: self.size], {})[0]

    def terms(self, point: jax.Array) -> Terms:
        return with_quick_phasors(lambda: self.joint.terms(point, {}))

    def likelihood(self, point: jax.Array, kept: Any) -> jax.Array:
        """What the search weighs by, by entry. It need only hold from the last of the first `kept`."""
        return self.terms(point).likelihood

    def conditional(self, point: jax.Array) -> Terms:
        """What gradient moves follow: the terms given all that the point holds."""
        return self.terms(point)

    def extend(self, key: jax.Array, point: jax.Array, kept: Any) -> jax.Array:
        """A point whose entries after the first `kept` are drawn from the prior, given those."""
        return self.flatten(self.joint.extend(key, self.values(point), kept))

    def sweep(self, key: jax.Array, point: jax.Array, powers: jax.Array) -> Swept:
        """Redraws the point's discrete part, with the likelihood of each entry to its power."""
        return Swept(point, {})

    def complete(
        self, full: Plan | None, key: jax.Array, points: jax.Array
    ) -> tuple[Values, Values]:
        """All sites for each of `points`, and the discrete sites' probabilities given the rest."""
        draws = jax.vmap(self.values)(points)
        return complete(self.plan, full, key, self.data, draws, len(points))
