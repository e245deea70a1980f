"""A method's repeated runs, and what is kept of them."""

import copy
import time
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from ...inference import Progress, collected_problems
from ...inference.backend import in_threads
from ...inference.numerics import host_key, host_random
from ...inference.program import Structure, Values, unedited
from ...inference.results import Result, sample_last
from ..subjects import Contender, draws_of
from .equivalence import Quantity
from .symbols import SymbolPosterior

_DRAWS = 1000
_ALONE = 2  # runs: the first compiles, and the second is timed


@dataclass
class FilterRuns:
    """What the runs left behind.

    Attributes:
        note: What ran, in a few words.
        count: Of the runs; or, if the method is not `random`, of the sets of draws from its one run.
        seconds: (filtering, smoothing), for each run that had no other beside it.
        problems: The `problem` of each run that has one. It need not have been among the `warnings`.
    """

    note: str = ""
    count: int = 0
    random: bool = True
    plan: dict[str, str] = field(default_factory=dict)
    seconds: list[tuple[float, float]] = field(default_factory=list)
    log_evidences: list[float] = field(default_factory=list)
    ess: list[np.ndarray] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    summaries: dict[str, list[np.ndarray]] = field(default_factory=dict)
    first_draws: dict[str, np.ndarray] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)

    @property
    def doubt(self) -> str:
        """What the method itself holds against its result, to follow its name; empty if nothing."""
        if not (said := self.problems or self.warnings):
            return ""
        share = f" in {len(self.problems)} of {self.count} runs" * (
            self.random and bool(self.problems)
        )
        return f"warned{share}: {said[0].rstrip('.')}."


class Targets(NamedTuple):
    """What is compared. Without `smooths`, the last filtering distribution has all that is needed."""

    quantities: list[Quantity]
    symbols: list[SymbolPosterior]
    structure: Structure
    smooths: bool


class _RunSummary(NamedTuple):
    log_evidence: float
    ess: np.ndarray | None
    seconds: tuple[float, float]
    summaries: dict[str, np.ndarray]
    problem: str | None


class Runner:
    """Runs a method on one burst, as often as asked.

    Args:
        together: Whether the runs of a particle filter may share the cores.
    """

    def __init__(
        self, contender: Contender, key: jax.Array, args: Any, kwargs: Any, together: bool = True
    ) -> None:
        self.contender, self.runs = contender, FilterRuns()
        self._seed, self._args, self._kwargs = int(host_random(key).integers(2**63)), args, kwargs
        self._together = together and contender.algorithm is not None and contender.name == "smc"
        self._first: tuple[Result, float] | None = None
        self._early: tuple[tuple[Values, Values, Values], float] | None = None

    def afresh(self) -> "Runner":
        """The same, for another reference: it keeps its first run, and nothing that was summarised."""
        other, runs = copy.copy(self), self.runs
        other.runs = FilterRuns(runs.note, 0, runs.random, runs.plan, warnings=list(runs.warnings))
        return other

    def _keys(self, index: int) -> list[jax.Array]:
        random = np.random.default_rng([self._seed, index])
        return [host_key(random) for _ in range(3)]

    def _solve(self, index: int) -> tuple[Result, float]:
        start = time.perf_counter()
        posterior = self.contender.run(self._keys(index)[0], *self._args, **self._kwargs)
        if index == 0:
            self.runs.note, self.runs.plan = posterior.algorithm, posterior.plan
            self.runs.random = posterior.is_random
        return posterior, time.perf_counter() - start

    def _noting_warnings(self, work: Any) -> None:
        with collected_problems() as caught:
            try:
                work()
            finally:
                self.runs.warnings += caught

    def _draw(self, posterior: Result, index: int, structure: Structure) -> tuple[Any, float]:
        start = time.perf_counter()
        drawn = draws_of(posterior, *self._keys(index)[1:], count=_DRAWS, structure=structure)
        return drawn, time.perf_counter() - start

    def start(self, structure: Structure | None = None) -> None:
        """Makes the first run, which shows whether the method has a posterior at all.

        With the burst's `structure` it is smoothed too, so that nothing is left to compile.
        """

        def work() -> None:
            self._first = self._first or self._solve(0)
            if structure is not None:
                self._early = self._draw(self._first[0], 0, structure)

        self._noting_warnings(work)

    def _run(self, index: int, targets: Targets) -> _RunSummary:
        assert self._first is not None
        posterior, seconds = self._solve(index) if index and self.runs.random else self._first
        sites, smoothing = {quantity.site for quantity in targets.quantities}, 0.0
        smoothed = last = pmfs = {}
        if not targets.smooths:
            smoothed = last = jax.device_get(sample_last(posterior, self._keys(index)[2], _DRAWS))
        if targets.smooths or sites - last.keys():
            early = None if index else self._early
            (smoothed, last, pmfs), smoothing = early or self._draw(
                posterior, index, targets.structure
            )
        times = seconds, smoothing
        if lacking := sorted(sites - smoothed.keys()):
            raise ValueError(f"The filter's model lacks the reference's site {lacking[0]!r}.")
        found = {each.label: each.summarise(smoothed, pmfs) for each in targets.symbols}
        for quantity in targets.quantities:
            if (draws := (last if quantity.last else smoothed).get(quantity.site)) is not None:
                found[quantity.label] = quantity.summarise(np.asarray(draws))
                if index == 0:
                    self.runs.first_draws[quantity.label] = quantity.columns(np.asarray(draws))
        summaries = {label: each for label, each in found.items() if each is not None}
        ess = getattr(posterior, "ess", None)
        return _RunSummary(posterior.log_evidence, ess, times, summaries, posterior.problem)

    def _keep(self, run: _RunSummary) -> None:
        self.runs.count += 1
        self.runs.problems += [run.problem] if run.problem else []
        self.runs.log_evidences.append(run.log_evidence)
        self.runs.ess += [] if run.ess is None else [run.ess]
        for label, summary in run.summaries.items():
            self.runs.summaries.setdefault(label, []).append(summary)

    def extend(self, count: int, targets: Targets, progress_bar: bool) -> None:
        """Brings the runs up to `count`. Their results do not depend on how the cores are shared."""
        wanted = range(self.runs.count, count)
        # One run goes first in any case, so that the model is confirmed before the threads start.
        alone = max(_ALONE - wanted.start, 1) if self._together else len(wanted)
        name = f"{self.contender.name} runs"

        def counted(index: int) -> _RunSummary:
            run = self._run(index, targets)
            bar.update()
            return run

        def work() -> None:
            for index in wanted[:alone]:
                self._keep(run := counted(index))
                self.runs.seconds.append(run.seconds)
            if rest := wanted[alone:]:
                for run in in_threads(counted, [(index,) for index in rest]):
                    self._keep(run)

        with (
            unedited(),
            Progress(name, len(wanted), progress_bar) as bar,
        ):
            self.start()
            self._noting_warnings(work)
