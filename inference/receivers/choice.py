"""Which algorithm gives a burst's posterior, and why."""

import math
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from numbers import Real
from typing import Any, NamedTuple

import jax
import numpy as np

from ..density import declares_blindness
from ..errors import FilterError, ProgramError, announce, collected_problems
from ..grid import Grid, QuickGrid, TooSlow
from ..guided import GuidedSMC
from ..mixture import MixtureKalman, doubt_of_modes, has_lost_lock, is_misfit
from ..program import Plan, read
from ..results import Engine, Result, solve
from .corrected import Corrected, clause, correcting
from .system import Settings, shared_filter

_TIED = 0.96
_CLEARLY_BETTER = 3.0  # nats of evidence
# Work is counted in steps of one hypothesis or particle, each about a microsecond. Unlike a clock,
# that makes the same choice on every machine.
_SMOOTHING = 30  # the rest of the mixture's work in a step
_LEAST_WORK = 600_000  # without symbols, where particles mend what the mixture cannot
_STEPS_PER_MOVE = 10  # a move goes over the whole past, so its work grows with the burst


@cache
def shared_grid(model: Callable[..., Any], fast: bool, kind: type[Grid] = Grid) -> Grid:
    """One `Grid` for equal arguments, so that it compiles once."""
    return kind(model, fast=fast)


@lru_cache(maxsize=32)
def shared_mixture(model: Callable[..., Any], num_survivors: int) -> MixtureKalman:
    """As `shared_grid`."""
    return MixtureKalman(model, num_survivors)


@lru_cache(maxsize=32)
def shared_guided(model: Callable[..., Any], num_particles: int, num_survivors: int) -> GuidedSMC:
    """As `shared_grid`."""
    return GuidedSMC(model, num_particles, num_survivors=num_survivors)


class Trial(NamedTuple):
    """An engine's result with its problems, which count only if it is kept; or else its error."""

    posterior: Any
    problems: Sequence[str]
    error: ProgramError | FilterError | None = None

    @classmethod
    def of(cls, engine: Engine, key: jax.Array, keywords: Settings) -> "Trial":
        try:
            with collected_problems() as problems:
                return cls(solve(engine, key, **keywords), problems)
        except (ProgramError, FilterError) as error:
            return cls(None, [], error)

    def kept(self, reason: str) -> Result:
        if self.error:
            raise self.error
        announce(*self.problems)
        self.posterior.algorithm += f", since {reason}"
        return self.posterior


class Ladder(NamedTuple):
    """The engines for one model, in the order in which they are tried."""

    exact: Engine
    mixture: Engine
    particles: Engine | None

    @classmethod
    def of(cls, model: Callable[..., Any], survivors: int, smc: Engine | None) -> "Ladder":
        return cls(shared_grid(model, True, QuickGrid), shared_mixture(model, survivors), smc)


def _try_grid(grid: Engine, key: jax.Array, keywords: Settings) -> Trial | str:
    """The exact result, or why there is none to use."""
    structure = read(grid.model, keywords)[0]
    rotated = "the exact posterior does not tell the symbols from their rotated copies"
    if declares_blindness(structure.variables.values()):
        return rotated
    found, _, error = trial = Trial.of(grid, key, keywords)
    if isinstance(error, TooSlow):
        return "a grid would be slow"
    if error:
        is_refused = isinstance(error, ProgramError)
        return "its unknowns do not fit on a grid" if is_refused else clause(error)
    if found.problem:
        return f"on a grid {found.problem}"
    pmfs = [m.probabilities for m in found.smoothed().values() if m.probabilities is not None]
    # Much noise also leaves every symbol in doubt, but not between two that are equally likely.
    pairs = [np.sort(pmf, axis=-1)[..., -2:] for pmf in pmfs if pmf.shape[-1] > 1]
    if any(np.mean(pair[..., 0] > _TIED * pair[..., 1]) > 0.9 for pair in pairs):
        return rotated
    return trial


def _work_ratio(smc: Engine, first: Any, keywords: Settings) -> float:
    """About how many times the work of the mixture's result `first` the particle filter would take."""
    structure = read(smc.model, keywords)[0]
    static = Plan(structure, chains=True, plates=True).with_role("static")
    moves = (
        any(v.name in structure.read_by_step for v in static) * structure.length / _STEPS_PER_MOVE
    )
    work = smc.num_particles * structure.length * (1 + moves)
    least = _LEAST_WORK * ("survivors" not in first.plan.values())
    return work / max(np.sum(first.num_survivors + _SMOOTHING), least)


class Best(Engine):
    """The method `best`: the grid where that is exact and quick, else the mixture, else particles.

    `GuidedSMC` corrects the mixture's continuous sites and evidence, when they are first asked for. Where
    it cannot, the result's `approximate` is true, and its `algorithm` says why.

    If the mixture loses lock, or finds a model without symbols far from Gaussian and beyond correction,
    `SMC` gets a try. If the model does not fit throughout, no other algorithm would help.

    Args:
        model: The program. It takes its arguments as keywords.
        fallback_budget: The most work that this try may need, as a multiple of the mixture's. Without
            symbols that counts as half a second at least. Beyond it, you get the mixture's result.

    >>> from carrierzoo.inference.receivers import simulate
    >>> from carrierzoo.models import blind_cfo
    >>> received = simulate("blind-cfo", jax.random.key(0), num_symbols=20).received
    >>> Best(blind_cfo, fallback_budget=100).run(jax.random.key(1), received=received).algorithm
    'exact, on a grid, since one real unknown fits there'
    """

    name, fallback_budget = "best", 4.0

    def __init__(self, model: Callable[..., Any], *, fallback_budget: float = 4.0) -> None:
        if not isinstance(fallback_budget, Real) or not fallback_budget >= 0:
            raise ValueError(
                f"fallback_budget must be a number, 0 or more, not {fallback_budget!r}."
            )
        self.model, self.fallback_budget = model, fallback_budget

    def _ladder(self) -> Ladder:
        return Ladder.of(self.model, 32, shared_filter(self.model, 2000))

    def run(self, key: jax.Array, /, **keywords: Any) -> Result:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The posterior of one burst. Its `algorithm` says which it chose, and why."""
        return correcting(self._chosen(key, keywords))

    def _chosen(self, key: jax.Array, keywords: Settings) -> Result:
        grid, first, smc = self._ladder()
        if isinstance(exact := _try_grid(grid, key, keywords), Trial):
            return exact.kept("one real unknown fits there")
        found, _, error = mixture = Trial.of(first, key, keywords)
        # A posterior that is merely curved is what the guided filter mends.
        is_curved = not error and found.problem and not doubt_of_modes(found)
        if is_curved and not (mended := Corrected(found)).approximate:
            mixture._replace(problems=()).kept(exact)
            return mended
        if smc is None:
            return mixture.kept(exact)
        if error:
            return Trial.of(smc, key, keywords).kept(clause(error))
        roles = set(found.plan.values())
        # Symbols survive a posterior that is merely curved; and particles cannot enumerate a block either.
        fails = has_lost_lock(found) or found.problem and "survivors" not in roles
        if not fails or is_misfit(found) or "propagated" in roles:
            return mixture.kept(exact)
        failed = f"{exact}; it fails its check, but"
        if (ratio := _work_ratio(smc, found, keywords)) > self.fallback_budget:
            return mixture.kept(f"{failed} smc would need a fallback_budget of {math.ceil(ratio)}")
        if error := (particles := Trial.of(smc, key, keywords)).error:
            return mixture.kept(f"{failed} so does smc: {clause(error)}")
        # If the samples fit the particles no better, the model is at fault, and the warning must stay.
        gain = particles.posterior.log_evidence - found.log_evidence
        if has_lost_lock(found) and not gain > _CLEARLY_BETTER:
            return mixture.kept(f"{failed} smc explains the samples no better")
        return particles.kept(f"mixture-kalman fails its check: {found.problem}")


class BestOf(Best):
    """`Best` with a system's own engines. Without particles it keeps the mixture's result."""

    def __init__(self, ladder: Ladder) -> None:
        self.model, self._engines = ladder.exact.model, ladder

    def _ladder(self) -> Ladder:
        return self._engines


def with_engines(best: Best, change: Callable[[Engine], Engine]) -> Best:
    """The same choice, among the engines that `change` makes of its own."""
    exact, mixture, particles = best._ladder()
    other = BestOf(Ladder(change(exact), change(mixture), particles and change(particles)))
    other.fallback_budget = best.fallback_budget
    return other
