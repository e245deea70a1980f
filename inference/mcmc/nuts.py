"""The NUTS reference: a search for modes, then chains in each, checked and weighed."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from ...models.blocks import whole_number
from ..backend import to_numpy
from ..density import Surveyor, comparable_sites, steers, unsummed
from ..numerics import MAX_SIZE, host_random, take
from ..program import Cache, Data, Plan, Structure
from ..results import Mode, Reference, ReferenceEngine
from .burst import BurstDensity
from .checked import CHAINS, CheckedChains
from .explorer import Explorer
from .extending import extend_modes
from .forward import PathBurst, SummedBurst
from .gibbs import GibbsBurst
from .search import SearchError
from .target import Target
from .wide import WideBurst

# In a step of a trellis. With more, NUTS first tries to do without their gradient.
_FEW_BRANCHES = 32


class _Way(NamedTuple):
    """A target with the data that it takes; and the same for its head, if the burst is long."""

    target: Target
    data: Any
    head: "_Way | None" = None


class _Samplers:
    """The ways in which one program can be sampled."""

    def __init__(self, structure: Structure, marginalize: bool | None) -> None:
        full = self._full = Plan(structure, kalman=False)
        marginal, plans = Plan(structure), [full]
        if marginal.linear and not marginal.entangled and marginalize is not False:
            plans = [marginal] if marginalize else [full, marginal]
        self._plain = [] if unsummed(full) else plans
        self._surveyor = Surveyor(full)
        self._built: dict[tuple[Plan, type, bool], Target] = {}
        self._pinned = to_numpy(lambda data: SummedBurst(full, data).pinned(jax.random.key(0)))

    def _way(self, kind: type, data: Any, plan: Plan | None = None, head: bool = False) -> _Way:
        if (key := (plan or self._full, kind, head)) not in self._built:
            self._built[key] = Target(key[0], self._full, kind, data, head)
        target = self._built[key]
        return _Way(target, data, target.follower and self._way(kind, data, plan, head=True))

    def ways(self, data: Data) -> Iterator[_Way]:
        """In the order in which to try them."""
        for way in self._ways(data):
            yield way
            if way.head and way.target.unknowns <= MAX_SIZE:
                # Slow, but it can weigh modes that the head does not show.
                yield way._replace(head=None)

    def _ways(self, data: Data) -> Iterator[_Way]:
        if self._plain:
            yield from (self._way(BurstDensity, data, plan) for plan in self._plain)
            return
        if (trellis := self._surveyor.find(data)) is None:
            yield self._way(GibbsBurst, data)
            return
        both, steered = (data, trellis), steers(self._full)
        summed = self._way(SummedBurst, both)
        pinned = steered and not summed.target.obstacle() and self._pinned(both)
        if pinned:
            yield self._way(GibbsBurst, data)
        elif summed.target.layout.size and trellis.successors[0].size > _FEW_BRANCHES:
            if not steered and (gibbs := self._way(GibbsBurst, data)).head:
                yield gibbs._replace(head=self._way(WideBurst, data, head=True))
                return
            yield self._way(PathBurst, both)
        yield summed
        # Otherwise Gibbs updates could only mix worse, and might hide what the sum has shown.
        if not pinned and (steered or trellis.memories is None):
            yield self._way(GibbsBurst, data)


class NUTSReference(ReferenceEngine):
    """The posterior of a program by NUTS. Discrete sites are summed out, or get Gibbs updates.

    Where only neighbouring steps meet, its cost is about linear in the length of the burst.

    Args:
        model: The program, as for `SMC`.
        num_draws: For each of the four chains in a mode.
        marginalize: Whether to integrate the linear-Gaussian sites out, which is quicker but
            shares the Kalman algebra with the filter. None does so only if NUTS fails without.
            It has no effect beside discrete sites that need a trellis or Gibbs updates.
        search: False starts the chains from the prior, as plain NUTS does, to show what that misses.
        progress_bar: Whether `run` shows progress.

    >>> import jax
    >>> from carrierzoo.inference.receivers import simulate
    >>> from carrierzoo.models import blind_cfo
    >>> received = simulate("blind-cfo", jax.random.key(0), num_symbols=20).received
    >>> reference = NUTSReference(blind_cfo).run(jax.random.key(1), received)  # doctest: +SKIP
    >>> reference.problem, reference.to_arviz()  # doctest: +SKIP
    """

    name = "nuts"

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        num_draws: int = 1000,
        marginalize: bool | None = None,
        search: bool = True,
        progress_bar: bool = False,
    ) -> None:
        num_draws = whole_number("num_draws", num_draws, 4)
        self._num_draws, self._search, self._progress_bar = num_draws, search, progress_bar
        self.model, self._marginalize = model, marginalize
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._cache = Cache(self.model, partial(_Samplers, marginalize=self._marginalize))

    def obstacle(self, /, *args: Any, **kwargs: Any) -> str | None:
        """Why `run` could give no reference for the model's arguments, or None. It samples nothing."""
        options, data = self._cache.find(args, kwargs)
        obstacle = None
        for way in options.ways(data):
            if not (obstacle := way.target.obstacle(way.data)):
                break
        return obstacle

    def _reference(self, key: jax.Array, args: Any, kwargs: Any) -> Reference:
        reference = None
        options, data = self._cache.find(args, kwargs)
        for way in options.ways(data):
            if reference is None or not way.target.obstacle(way.data):
                reference = self._run(way, key)
            if reference.problem is None:
                break
        assert reference is not None
        return reference

    def _sampled(self, way: _Way, random: np.random.Generator) -> dict[str, Any]:
        """The fields of a reference that come from the search and the chains."""
        first = way.head if way.head and self._search else way
        search, shown = first.target.search, self._progress_bar
        found = (
            search.run(random, first.data, shown)
            if self._search
            else search.from_prior(random, first.data)
        )
        # Only the start of this point counts, so a head's will do.
        point = way.target.search.blank(1)[0]
        point[way.target.layout.steps < first.target.layout.entries] = found.points[0, 0]
        symmetry = way.target.symmetry(random, way.data, point)

        def chains(own: _Way) -> CheckedChains:
            return CheckedChains(own.target, random, own.data, symmetry, self._num_draws, shown)

        if not self._search:
            mode = chains(way).sample(found.points[0, :CHAINS])
            problem = mode.problem or "no search for other modes was made"
            return symmetry._asdict() | {"modes": [mode.chains], "problem": problem}
        explorer = Explorer(chains(first), found)
        modes, problem = explorer.explore()
        # A search with a lookahead takes minutes, and so is not repeated.
        refine = problem is None and not first.target.layout.lookahead
        weights, covariance = explorer.weigh(modes, refine)
        if first is not way:
            if problem:
                raise SearchError(
                    f"in the first {first.target.layout.entries - 1} steps, {problem}"
                )
            modes, weights, covariance, problem = extend_modes(
                chains(way), modes, weights, covariance, found.stride
            )
        order = np.argsort(-weights)
        return symmetry._asdict() | {
            "modes": [modes[index].chains for index in order],
            "weights": weights[order],
            "weight_covariance": covariance[np.ix_(order, order)],
            "problem": problem,
        }

    def _run(self, way: _Way, key: jax.Array) -> Reference:
        target, data, plan = way.target, way.data, way.target.plan
        detail = "the Kalman part integrated out" if plan.linear else target.method
        reference = Reference(f"NUTS, with {detail}" if detail else "NUTS", plan.variables)
        if obstacle := target.obstacle(data):
            return replace(reference, problem=obstacle)
        random = host_random(key)
        if len(target.layout.steps) == 0:
            draws, pmfs = target.sites(random, data, np.zeros((CHAINS, self._num_draws, 0)))
            reference = replace(
                reference,
                method="exact draws, as nothing is left for NUTS",
                modes=[Mode(draws, {}, pmfs)],
            )
        else:
            try:
                reference = replace(reference, **self._sampled(way, random))
            except SearchError as error:
                return replace(reference, problem=str(error))
        observed = target.observed(data, take(reference.modes[0].draws, (0, 0)))
        compared = comparable_sites(target.full, reference.variables)
        return replace(
            reference,
            compared=[name for name in compared if name not in reference.ambiguous],
            observed=observed,
        )


def longer(reference: NUTSReference, factor: int) -> NUTSReference:
    """The same with `factor` times the draws. It shares the compiled code."""
    other = copy.copy(reference)
    other._num_draws, other._cache = factor * reference._num_draws, reference._cache
    return other
