"""The compiled parts of one filter."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property

from ..program import Data, Gaps, Plan
from .driver import Driver
from .filter import FilterConfig
from .smoothing import Smoother


class FilterParts:
    """All that one signature of arguments needs. New data of the same shape reuse it.

    Args:
        replan: From a structure, and `joint` for the general one, to this filter's plan.
        owner: As for `Driver`.
    """

    def __init__(
        self, settings: FilterConfig, replan: Callable[..., Plan], owner: Hashable
    ) -> None:
        self.settings, self.plan, self.driver = settings, settings.plan, Driver(settings, owner)
        self._replan, self._owner = replan, owner
        self._filling: dict[tuple[str, ...], FilterParts] = {}

    def _with(self, plan: Plan) -> "FilterParts":
        return FilterParts(replace(self.settings, plan=plan), self._replan, self._owner)

    @cached_property
    def smoother(self) -> Smoother:
        smoother = Smoother(self.driver)
        # Paths that are too long to move can still be spliced, if the chain is sampled with them.
        spliced = self.plan.trellis and smoother.stale and not self.plan.cell_shape
        return self.joint.smoother if spliced and self.joint.plan.markov else smoother

    @cached_property
    def unmoved(self) -> Driver:
        """For a stream, which has no past to reread."""
        return Driver(replace(self.settings, num_moves=0), self._owner)

    @cached_property
    def joint(self) -> "FilterParts":
        """The filter under the general plan, which samples the whole carry under one weight."""
        plan = self._replan(self.plan.structure, joint=True)
        same = plan.summary == self.plan.summary and not self.plan.apart
        return self if same else self._with(plan)

    @cached_property
    def _gaps(self) -> Gaps:
        return Gaps(self.plan.structure)

    def filling(self, data: Data) -> "FilterParts":
        """The filter that draws those missing observations of `data` that the model computes with."""
        if not (names := self._gaps.find(data)):
            return self
        if names not in self._filling:
            self._filling[names] = self._with(self._replan(self._gaps.filled(names)))
        return self._filling[names]
