"""The NUTS reference: a search for modes, then chains in each, checked and weighed."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from ...models.blocks import whole_number
from ..backend import to_numpy
from ..density import Surveyor, comparable_sites, steers, unsummed
from ..numerics import host_random, take
from ..program import Cache, Data, Plan, Structure
from ..results import Mode, Reference, ReferenceEngine, failed_check
from .explorer import CHAINS, Explorer
from .forward import PathBurst, SummedBurst
from .gibbs import GibbsBurst
from .search import SearchError
from .target import Target

# In a step of a trellis. With more, NUTS first tries to do without their gradient.
_FEW_BRANCHES = 32


class _Samplers:
    """The ways in which one program can be sampled."""

    def __init__(self, structure: Structure, marginalize: bool | None) -> None:
        full = self._full = Plan(structure, kalman=False)
        marginal, plans = Plan(structure), [full]
        if marginal.linear and not marginal.entangled and marginalize is not False:
            plans = [marginal] if marginalize else [full, marginal]
        self._plain = [] if unsummed(full) else [Target(plan, full) for plan in plans]
        self._surveyor = Surveyor(full)
        self._built: dict[type, Target] = {}
        self._pinned = to_numpy(lambda data: SummedBurst(full, data).pinned(jax.random.key(0)))

    def _target(self, kind: type, data: Any) -> tuple[Target, Any]:
        if kind not in self._built:
            self._built[kind] = Target(self._full, self._full, kind, data)
        return self._built[kind], data

    def targets(self, data: Data) -> Iterator[tuple[Target, Any]]:
        """Each with the data that it takes, in the order in which to try them."""
        if self._plain:
            yield from ((target, data) for target in self._plain)
            return
        if (trellis := self._surveyor.find(data)) is None:
            yield self._target(GibbsBurst, data)
            return
        both, steered = (data, trellis), steers(self._full)
        summed = self._target(SummedBurst, both)
        pinned = steered and not summed[0].obstacle() and self._pinned(both)
        if pinned:
            yield self._target(GibbsBurst, data)
        elif summed[0].layout.size and trellis.successors[0].size > _FEW_BRANCHES:
            yield self._target(PathBurst, both)
        yield summed
        # Otherwise Gibbs updates could only mix worse, and might hide what the sum has shown.
        if not pinned and (steered or trellis.memories is None):
            yield self._target(GibbsBurst, data)


class NUTSReference(ReferenceEngine):
    """The posterior of a program by NUTS. Discrete sites are summed out, or get Gibbs updates.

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
        for target, _ in options.targets(data):
            if not (obstacle := target.obstacle()):
                break
        return obstacle

    def _reference(self, key: jax.Array, args: Any, kwargs: Any) -> Reference:
        reference = None
        options, data = self._cache.find(args, kwargs)
        for target, own in options.targets(data):
            if reference is None or not target.obstacle():
                reference = self._run(target, key, own)
            if reference.problem is None:
                break
        assert reference is not None
        return reference

    def _run(self, target: Target, key: jax.Array, data: Any) -> Reference:
        plan = target.plan
        detail = "the Kalman part integrated out" if plan.linear else target.method
        reference = Reference(f"NUTS, with {detail}" if detail else "NUTS", plan.variables)
        if obstacle := target.obstacle():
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
            search = partial(target.search.run, progress=self._progress_bar)
            try:
                found = (search if self._search else target.search.from_prior)(random, data)
            except SearchError as error:
                return replace(reference, problem=str(error))
            explorer = Explorer(target, random, data, found, self._num_draws, self._progress_bar)
            reference = replace(reference, **explorer.symmetry._asdict())
            if self._search:
                modes, problem = explorer.explore()
                weights, covariance = explorer.weigh(modes, refine=problem is None)
                order = np.argsort(-weights)
                modes, covariance = [modes[i] for i in order], covariance[np.ix_(order, order)]
                reference = replace(reference, weights=weights[order], weight_covariance=covariance)
            else:
                modes = [explorer.sample(explorer.points[:CHAINS])]
                problem = failed_check(modes[0].diagnostics) or "no search for other modes was made"
            reference = replace(reference, modes=modes, problem=problem)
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
