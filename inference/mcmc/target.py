"""A program as NUTS sees it: the compiled pieces that one plan needs."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..density import shifting_support, symmetric_variables
from ..numerics import MAX_SIZE, Staged, host_key, take
from ..program import Plan, Variable
from ..results import Draws
from .burst import Burst
from .chains import Sampler
from .forward import SummedBurst
from .search import Search

# Draws are completed in batches of one size, so that one compiled program serves every count.
_BATCH = 50


class Target:
    """The compiled reference for one plan.

    Args:
        full: The same plan without a Kalman part.
        kind: `Burst`, or one of its subclasses.
        like: Data of the form that `kind` takes, if they are not the program's own.
    """

    def __init__(self, plan: Plan, full: Plan, kind: Any = Burst, like: Any = None) -> None:
        self.plan, self.full, self.method = plan, full, kind.method
        self._summed = issubclass(kind, SummedBurst)
        burst: Callable[[Any], Any] = lambda data: kind(plan, data)  # noqa: E731
        layouts = []
        jax.eval_shape(
            lambda data: layouts.append(burst(data).layout()), like or plan.structure.arguments.data
        )
        self.layout = layouts[0]
        self.search, self.sampler = Search(burst, self.layout), Sampler(burst)
        self.values = Staged(lambda points, data: jax.vmap(burst(data).values)(points))
        self._complete = Staged(lambda data, *rest: burst(data).complete(full, *rest))
        self._holds = Staged(lambda data, points: jax.lax.map(burst(data).holds, points).all())
        self.observed = Staged(
            lambda data, draw: burst(data).kernel.program.replay(jax.random.key(0), draw)[1]
        )

    def trace(self, data: Any) -> None:
        """As `Staged.trace`, for all that a search and the chains of its first mode call."""
        points = self.search.blank()
        self.search.trace(data)
        self.sampler.trace(data, points[0], self.layout.size)
        self.values.trace(points, data)
        self._complete.trace(data, host_key(np.random.default_rng(0)), points[:_BATCH])

    def obstacle(self) -> str | None:
        if self.layout.unread:
            return (
                f"discrete site {self.layout.unread[0].name!r} cannot be summed out or given Gibbs "
                "updates, as its outcomes are not a fixed, finite set"
            )
        if name := shifting_support(self.plan):
            return f"the support of site {name!r} depends on a discrete site"
        if (count := self.layout.size if self._summed else len(self.layout.steps)) > MAX_SIZE:
            return f"{count} unknowns exceed its limit of {MAX_SIZE}; compare a shorter range"
        return None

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
        """All sites for (chains, draws, size), and each chain's probabilities of discrete ones."""
        chains, count = [], points.shape[1]
        for chain in points:
            parts = np.split(chain, range(_BATCH, count, _BATCH))
            results = self._complete.each([self._batch(host_key(random), data, p) for p in parts])
            sites, laws = jax.tree.map(lambda *each: np.concatenate(each)[:count], *results)
            chains.append((sites, {name: x.mean(axis=0, dtype=float) for name, x in laws.items()}))
        return jax.tree.map(lambda *parts: np.stack(parts), *chains)

    def symmetry(
        self, random: np.random.Generator, data: Any, point: np.ndarray
    ) -> tuple[dict[str, Variable], list[str]]:
        """The sites with the periods that the posterior has, and the discrete ones that turn too."""
        blank, turning = self.search.blank(), set()

        def simulate(shifts: np.ndarray, kept: int) -> tuple[Draws, np.ndarray]:
            # As many points as in the search, so that nothing compiles again.
            points = (point + np.resize(shifts, blank.shape)).astype(blank.dtype)
            points, likelihood = self.search.renew(random, points, data, kept, alike=True)
            completed = self._complete(*self._batch(host_key(random), data, points[: len(shifts)]))
            sites, laws = take(completed, slice(len(shifts)))
            alike = np.isclose(likelihood[: len(shifts)], likelihood[0], 1e-4, 1e-4, True).all(
                axis=1
            )
            turning.update(
                name
                for name, law in laws.items()
                if np.ptp(law[alike], axis=0).max(initial=0) > 1e-3
            )
            return sites, likelihood

        variables = symmetric_variables(self.plan, self.layout.steps, self.layout.columns, simulate)
        cut = any(
            site.period != self.plan.variables[name].period for name, site in variables.items()
        )
        return variables, sorted(turning) if cut else []
