"""Which algorithm gives a burst's posterior, and why."""

import warnings
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np

from ..errors import FilterError, FilterWarning, ProgramError
from ..grid import Grid
from ..mixture import MixtureKalman, has_lost_lock, is_crowded
from ..results import Result
from ..smc import SMC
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


class _Trial(NamedTuple):
    """A result with its warnings, which count only if it is the one that is kept."""

    posterior: Any
    caught: list[warnings.WarningMessage]

    @classmethod
    def of(cls, run: Callable[[], Result]) -> "_Trial":
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FilterWarning)
            return cls(run(), caught)

    def kept(self, reason: str) -> tuple[Result, str]:
        for each in self.caught:
            warnings.warn(each.message, stacklevel=2)
        return self.posterior, reason


def _clause(error: Exception) -> str:
    text = str(error).partition(";")[0].rstrip(".")
    return text if text.startswith("MixtureKalman") else text[0].lower() + text[1:]


def _try_grid(model: Callable[..., Any], keywords: Settings, cost: int) -> _Trial | str:
    """The exact result, or why there is none to use."""
    if cost > _QUICK_GRID:
        return "a grid would be slow"
    try:
        trial = _Trial.of(lambda: shared_grid(model, True).run(**keywords))
    except ProgramError:
        return "its unknowns do not fit on a grid"
    except FilterError as error:
        return _clause(error)
    if trial.posterior.problem:
        return f"on a grid {trial.posterior.problem}"
    laws = [
        m.probabilities for m in trial.posterior.smoothed().values() if m.probabilities is not None
    ]
    # Much noise also leaves every symbol in doubt, but not between two that are equally likely.
    pairs = [np.sort(law, axis=-1)[..., -2:] for law in laws if law.shape[-1] > 1]
    if any(np.mean(pair[..., 0] > _TIED * pair[..., 1]) > 0.9 for pair in pairs):
        return "the exact posterior does not tell the symbols from their rotated copies"
    return trial


def _try_mixture(
    model: Callable[..., Any], keywords: Settings, survivors: int
) -> tuple[_Trial, int]:
    """The result with as many survivors as it needs, from `survivors` up, and their number."""

    def trial(count: int) -> tuple[_Trial, int]:
        return _Trial.of(lambda: shared_mixture(model, count).run(**keywords)), count

    kept = trial(survivors)
    while "survivors" in (found := kept[0].posterior).plan.values() and kept[1] < _WIDE_ENOUGH:
        if not (has_lost_lock(found) or is_crowded(found)):
            break
        wider = trial(_WIDENING * kept[1])
        if wider[0].posterior.log_evidence < found.log_evidence - _CLEARLY_WORSE:
            break
        kept = wider
    return kept


def best_posterior(
    model: Callable[..., Any],
    key: jax.Array,
    keywords: Settings,
    grid_cost: int,
    num_survivors: int,
    smc: SMC | None,
) -> tuple[Result, str]:
    """The grid where that is exact and quick, else the mixture, else `smc`; and a sentence on why.

    Args:
        grid_cost: The steps times the joint outcomes of one.
        smc: None keeps the mixture's result, with its warning, where it fails its check.
    """
    exact = _try_grid(model, keywords, grid_cost)
    if isinstance(exact, _Trial):
        return exact.kept("exact, since one real unknown fits on a grid")
    try:
        mixture, survivors = _try_mixture(model, keywords, num_survivors)
    except (ProgramError, FilterError) as error:
        if smc is None:
            raise
        return smc.run(key, **keywords), f"smc, since {_clause(error)}"

    found, chosen = mixture.posterior, f"mixture-kalman with {survivors} survivors, since {exact}"
    roles = set(found.plan.values())
    # Particles cannot list a block either; and symbols survive a posterior that is merely curved.
    # Where the noise leaves too many rivals to keep, particles would be as crowded, and take minutes.
    fails = has_lost_lock(found) or found.problem and "survivors" not in roles
    if smc is None or not fails or "propagated" in roles:
        return mixture.kept(chosen)
    try:
        particles = _Trial.of(lambda: smc.run(key, **keywords))
    except (ProgramError, FilterError) as error:
        return mixture.kept(f"{chosen}; it fails its check, but so does smc: {_clause(error)}")
    if (
        has_lost_lock(found)
        and particles.posterior.log_evidence < found.log_evidence - _CLEARLY_WORSE
    ):
        return mixture.kept(f"{chosen}; it fails its check, but smc explains the samples worse")
    return particles.kept(f"smc, since mixture-kalman fails its check: {found.problem}")
