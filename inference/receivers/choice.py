"""Which algorithm gives a burst's posterior, and why."""

from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np

from ..errors import FilterError, ProgramError, announce, collected_problems
from ..grid import Grid
from ..mixture import MixtureKalman, has_lost_lock
from ..program import count_configurations, read
from ..results import Engine, Result, solve
from .system import Settings

_WIDENING, _WIDE_ENOUGH = 4, 64
# A grid's cost is its points times the outcomes times the steps, and it keeps them all.
_QUICK_GRID = 20_000
_TIED = 0.96
_CLEARLY_WORSE = 3.0  # nats of evidence


@cache
def shared_grid(model: Callable[..., Any], fast: bool) -> Grid:
    """One `Grid` for equal arguments, so that it compiles once."""
    return Grid(model, fast=fast)


@lru_cache(maxsize=32)
def shared_mixture(model: Callable[..., Any], num_survivors: int) -> MixtureKalman:
    """As `shared_grid`."""
    return MixtureKalman(model, num_survivors)


class Trial(NamedTuple):
    """An engine's result with its problems, which count only if it is kept; or else its error."""

    posterior: Any
    problems: list[str]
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
    mixtures: list[Engine]
    particles: Engine | None

    @classmethod
    def of(cls, model: Callable[..., Any], survivors: int, smc: Engine | None) -> "Ladder":
        widths = [survivors]
        while widths[-1] < _WIDE_ENOUGH:
            widths.append(_WIDENING * widths[-1])
        return cls(shared_grid(model, True), [shared_mixture(model, n) for n in widths], smc)


def _clause(error: Exception) -> str:
    text = str(error).partition(";")[0].rstrip(".")
    return text if text.startswith("MixtureKalman") else text[0].lower() + text[1:]


def _try_grid(grid: Engine, key: jax.Array, keywords: Settings) -> Trial | str:
    """The exact result, or why there is none to use."""
    structure = read(grid.model, keywords)[0]
    symbols = [v for v in structure.latent(static=False) if v.outcomes is not None]
    if structure.length * count_configurations(symbols, jointly=True) > _QUICK_GRID:
        return "a grid would be slow"
    found, _, error = trial = Trial.of(grid, key, keywords)
    if error:
        is_refused = isinstance(error, ProgramError)
        return "its unknowns do not fit on a grid" if is_refused else _clause(error)
    if found.problem:
        return f"on a grid {found.problem}"
    pmfs = [m.probabilities for m in found.smoothed().values() if m.probabilities is not None]
    # Much noise also leaves every symbol in doubt, but not between two that are equally likely.
    pairs = [np.sort(pmf, axis=-1)[..., -2:] for pmf in pmfs if pmf.shape[-1] > 1]
    if any(np.mean(pair[..., 0] > _TIED * pair[..., 1]) > 0.9 for pair in pairs):
        return "the exact posterior does not tell the symbols from their rotated copies"
    return trial


def _is_worse(trial: Trial, than: Result) -> bool:
    return trial.posterior.log_evidence < than.log_evidence - _CLEARLY_WORSE


def _try_mixtures(mixtures: list[Engine], key: jax.Array, keywords: Settings) -> Trial:
    """The result with as many survivors as it needs."""
    kept = Trial.of(mixtures[0], key, keywords)
    for engine in mixtures[1:]:
        if kept.error or "survivors" not in (found := kept.posterior).plan.values():
            break
        if not False:
            break
        if (wider := Trial.of(engine, key, keywords)).error or _is_worse(wider, found):
            break
        kept = wider
    return kept


class Best(Engine):
    """The grid where that is exact and quick, else the mixture, else the particle filter.

    Without particles in its ladder it keeps the mixture's result, with its warning, where that fails.
    """

    name = "best"

    def __init__(self, ladder: Ladder) -> None:
        self.model, self._ladder = ladder.exact.model, ladder

    def run(self, key: jax.Array, /, **keywords: Any) -> Result:  # pyright: ignore[reportIncompatibleVariableOverride]
        grid, mixtures, smc = self._ladder
        if isinstance(exact := _try_grid(grid, key, keywords), Trial):
            return exact.kept("one real unknown fits there")
        found, _, error = mixture = _try_mixtures(mixtures, key, keywords)
        if smc is None:
            return mixture.kept(exact)
        if error:
            return Trial.of(smc, key, keywords).kept(_clause(error))
        roles = set(found.plan.values())
        # Particles cannot list a block either; and symbols survive a posterior that is merely curved.
        # Where the noise leaves too many rivals to keep, particles would be as crowded, and take minutes.
        fails = has_lost_lock(found) or found.problem and "survivors" not in roles
        if not fails or "propagated" in roles:
            return mixture.kept(exact)
        if error := (particles := Trial.of(smc, key, keywords)).error:
            return mixture.kept(f"{exact}; it fails its check, but so does smc: {_clause(error)}")
        if has_lost_lock(found) and _is_worse(particles, found):
            return mixture.kept(f"{exact}; it fails its check, but smc explains the samples worse")
        return particles.kept(f"mixture-kalman fails its check: {found.problem}")
