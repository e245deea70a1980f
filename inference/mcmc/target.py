"""A program as NUTS sees it: the compiled pieces that one plan needs."""

from functools import partial
from typing import Any

import jax
import numpy as np

from ..backend import in_threads, to_numpy
from ..density import Excerpt, Symmetry, find_symmetry, shifting_support
from ..numerics import MAX_SIZE, host_key
from ..program import Plan
from ..results import Draws
from .burst import BurstDensity
from .chains import Sampler
from .follower import WALKERS, WINDOW, Follower
from .forward import SummedBurst
from .search import Search

# Draws are completed in batches of one size, so that one compiled program serves every count.
_BATCH = 50
# Up to so many unknowns the populations of the search go through the whole burst. Their cost grows
# with the square of the length.
_SHORT = 512


class Target:
    """The compiled reference for one plan.

    Args:
        full: The same plan without a Kalman part.
        kind: `BurstDensity`, or one of its subclasses.
        like: Data of the form that `kind` takes, if they are not the program's own.
        head: Whether to take only the burst's first `WINDOW` steps.

    Attributes:
        unknowns: The number of those that are sampled, and not summed.
        follower: None unless the burst is long, so that only its head is searched.
    """

    def __init__(
        self, plan: Plan, full: Plan, kind: Any = BurstDensity, like: Any = None, head: bool = False
    ) -> None:
        self.plan, self.full, self.method, self.is_head = plan, full, kind.method, head
        self._summed = issubclass(kind, SummedBurst)
        burst = partial(kind, plan, excerpt=Excerpt(WINDOW) if head else None)
        layouts = []
        jax.eval_shape(
            lambda data: layouts.append(burst(data).layout()), like or plan.structure.arguments.data
        )
        self.layout = layout = layouts[0]
        self.unknowns = layout.size if self._summed else len(layout.steps)
        path = self.unknowns - np.sum(layout.steps[: layout.size] == 0)
        is_long = layout.local and int(path) > _SHORT and layout.entries > 2 * WINDOW
        self.search, self.sampler = Search(burst, layout), Sampler(burst, is_long)
        self.follower = Follower(partial(kind, plan), self.search) if is_long else None
        self.terms = to_numpy(lambda points, data: jax.lax.map(burst(data).conditional, points))
        self.values = to_numpy(lambda points, data: jax.vmap(burst(data).values)(points))
        self._complete = to_numpy(lambda data, *rest: burst(data).complete(full, *rest))
        self._holds = to_numpy(lambda data, points: jax.lax.map(burst(data).holds, points).all())
        self.observed = to_numpy(
            lambda data, draw: burst(data).kernel.program.replay(jax.random.key(0), draw)[1]
        )

    def obstacle(self, data: Any = None) -> str | None:
        """Why it cannot be sampled. Only `data` show whether a long burst's metric would be dense."""
        if self.layout.unread:
            return (
                f"discrete site {self.layout.unread[0].name!r} cannot be summed out or given Gibbs "
                "updates, as its outcomes are not a fixed, finite set"
            )
        if name := shifting_support(self.plan):
            return f"the support of site {name!r} depends on a discrete site"
        if self.unknowns <= MAX_SIZE or self.follower and (data is None or self._is_banded(data)):
            return None
        return (
            f"{self.unknowns} unknowns exceed its limit of {MAX_SIZE} for a model whose unknowns "
            "are tied together over the whole burst; compare a shorter range"
        )

    def _is_banded(self, data: Any) -> bool:
        point = self.search.renew(np.random.default_rng(0), self.search.blank(WALKERS), data, 0)[0][
            0
        ]
        vector, own = np.split(point, [self.layout.size])
        common = data, float(self.layout.entries)
        return len(vector) <= MAX_SIZE or bool(self.search.hamiltonian.band(vector, own, common))

    def doubt(self, data: Any, points: np.ndarray) -> str | None:
        """Why the density is wrong at the chains' `points`, if it is."""
        if not self._summed or data[1].memories is not None:
            return None
        points = points.reshape(-1, points.shape[-1])
        if self._holds(data, points[np.arange(_BATCH) * len(points) // _BATCH]):
            return None
        return (
            "the states of the carry change with the continuous sites, so no one trellis has them"
        )

    def _batch(self, key: jax.Array, data: Any, points: np.ndarray) -> tuple[Any, ...]:
        """The arguments that complete `points`, filled up with repeats."""
        return data, key, points[np.arange(_BATCH) % len(points)]

    def sites(
        self, random: np.random.Generator, data: Any, points: np.ndarray
    ) -> tuple[Draws, Draws]:
        """All sites for (chains, draws, size), and each chain's probabilities of discrete ones.

        A head has only the sites that its points hold.
        """
        chains, count = [], points.shape[1]
        if self.is_head:
            chains = [self.values(chain, data) for chain in points]
            return jax.tree.map(lambda *parts: np.stack(parts), *chains), {}
        for chain in points:
            parts = np.split(chain, range(_BATCH, count, _BATCH))
            results = in_threads(
                self._complete, [self._batch(host_key(random), data, p) for p in parts]
            )
            sites, pmfs = jax.tree.map(lambda *each: np.concatenate(each)[:count], *results)
            chains.append((sites, {name: x.mean(axis=0, dtype=float) for name, x in pmfs.items()}))
        return jax.tree.map(lambda *parts: np.stack(parts), *chains)

    def symmetry(self, random: np.random.Generator, data: Any, point: np.ndarray) -> Symmetry:
        def simulate(shifts: np.ndarray, kept: int) -> tuple[Draws, Draws, np.ndarray]:
            # As many points as are moved elsewhere, so that nothing compiles again.
            blank = self.search.blank(WALKERS if self.follower else None)
            points = point + np.resize(shifts, blank.shape)
            points, likelihood = self.search.renew(
                random, points.astype(blank.dtype), data, kept, True
            )
            completed = self._complete(*self._batch(host_key(random), data, points[: len(shifts)]))
            return *completed, likelihood

        return find_symmetry(self.plan, self.layout.steps, self.layout.columns, simulate)
