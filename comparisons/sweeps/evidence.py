"""A burst's information density, log p(y | symbols) − log p(y), from two evidences of its model.

An approximate evidence is too low on average, and a filter's own checks are made for its moments.
So the engines of `best` are tried in turn, until one has a small known error or two agree.
"""

import inspect
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro import handlers

from ...inference import ProgramError
from ...inference.program import Plan, Structure, read
from ...inference.receivers import (
    Bursts,
    Settings,
    System,
    Trial,
    shared_filter,
    shared_grid,
    shared_guided,
    shared_mixture,
)
from ...inference.results import Engine, with_model
from .source import Sent

EVIDENCES = ("best", "exact", "mixture-kalman", "guided", "smc")
TOLERANCE = 0.01 * np.log(2)  # nats per symbol

_PARTICLES, _MANY_PARTICLES, _GUIDED, _SURVIVORS = 1000, 5000, 64, 32
# In nats per burst. Up to the first, a particle filter's estimate of its own error holds.
_KNOWN_ERROR, _SMALLEST_TOLERANCE, _CHANCE = 0.7, 0.3, 3.0


class Density(NamedTuple):
    """One burst's information density in nats, and its algorithm.

    If it failed its checks, `problem` says why, and `spread` how far the estimates lay apart.
    """

    nats: float
    algorithm: str
    problem: str = ""
    spread: float = 0.0


class _Attempt(NamedTuple):
    """log p(y | symbols) and log p(y); whether they need no second opinion; what is wrong with them."""

    algorithm: str
    evidences: np.ndarray
    is_sure: bool
    problem: str

    @property
    def nats(self) -> float:
        return float(self.evidences[0] - self.evidences[1])


def _without_symmetry(site: Any) -> dict[str, Any]:
    """A phase that is declared modulo 2π/M has that period only while the symbols are unknown."""
    period = site["infer"].get("period")
    return {"period": None} if period and not np.isclose(period, 2 * np.pi) else {}


@lru_cache(maxsize=32)
def _given(model: Callable[..., Any], site: str) -> Callable[..., Any]:
    """The model with `site` as a constant, so that its evidence is p(y | symbols)."""

    def given(sent_symbols: Any, **keywords: Any) -> None:
        told = handlers.block(handlers.condition(model, data={site: sent_symbols}), hide=[site])
        handlers.infer_config(told, config_fn=_without_symmetry)(**keywords)

    return given


def _engines(
    structure: Structure, site: str, choice: str | Engine, size: int | None
) -> list[Engine]:
    """Those of the ladder that `choice` names. A particle filter stands twice, for two runs."""
    if isinstance(choice, Engine):
        return [choice] * (1 + choice.is_random)
    model, plan = structure.model, Plan(structure, chains=True, plates=True)
    # Moves cost far more than the filter, and do nothing for a site that only starts a state.
    moves = choice == "smc" and any(
        v.name in structure.read_by_step for v in plan.with_role("static")
    )
    unmoved = partial(shared_filter, model, num_moves=0)
    smc = shared_filter(model, size or _PARTICLES) if moves else unmoved(size or _MANY_PARTICLES)
    exact = shared_grid(model, True)
    most = size if choice == "mixture-kalman" and size else 4 * _SURVIVORS
    mixtures = [shared_mixture(model, n) for n in sorted({max(most // 4, 1), most})]
    # With nothing to draw, one particle is the forward algorithm.
    if set(plan.roles.values()) <= {"enumerated", "kalman"}:
        exact = unmoved(1)
    # Where symbols are summed, a few particles come before the mixture, as their error is known.
    quick = [unmoved(_PARTICLES)] * 2 * (plan.roles[site] == "enumerated")
    guided = shared_guided(model, size if choice == "guided" and size else _GUIDED, _SURVIVORS)
    named = {"exact": [exact], "mixture-kalman": mixtures, "guided": [guided], "smc": [smc, smc]}
    return named.get(choice, [exact, *quick, guided, *mixtures, smc, smc])


_for_model = lru_cache(maxsize=64)(with_model)


class _DensityEstimator:
    """The engines of one structure. It remembers those that refuse it."""

    def __init__(self, structure: Structure, site: str, choice: Any, size: int | None) -> None:
        if site not in structure.variables:
            raise ValueError(f"The information rate needs the site {site!r} in the declaration.")
        if others := structure.flow["density"][site].sources - {site}:
            raise ProgramError(
                f"The distribution of site {site!r} depends on the unknown {min(others)!r}, and the "
                "information rate needs one that depends on earlier symbols alone."
            )
        given, engines = _given(structure.model, site), _engines(structure, site, choice, size)
        self._pairs = [(_for_model(engine, given), engine) for engine in engines]
        self._refused: dict[str, Exception] = {}

    def density(self, key: jax.Array, values: Any, surprisal: float, keywords: Settings) -> Density:
        tolerance = max(TOLERANCE * values.size, _SMALLEST_TOLERANCE)
        attempts: list[_Attempt] = []
        failure = None
        for index, (given, plain) in enumerate(self._pairs):
            name = "exact" if plain.num_particles == 1 else plain.name
            if name in self._refused:
                continue
            # With one key, much of the two filters' error is common, and cancels.
            own_key = jax.random.fold_in(
                key, sum(each.is_random for _, each in self._pairs[:index])
            )
            trial = marginal = Trial.of(plain, own_key, keywords)
            if not marginal.error:
                trial = Trial.of(given, own_key, keywords | {"sent_symbols": values})
            if isinstance(trial.error, ProgramError):
                self._refused[name] = trial.error
                continue
            if trial.error:
                failure = trial.error
                continue
            results = [trial.posterior, marginal.posterior]
            attempts.append(new := _judged(name, results, surprisal, tolerance))
            if not new.problem and _is_settled(attempts, tolerance):
                return Density(min(new.nats, surprisal), new.algorithm)
            if "propagated" in results[1].plan.values():
                break  # Neither survivors nor particles can list a block's symbols.
        if not attempts:
            raise failure or [*self._refused.values()][-1]
        # Each evidence errs downwards, so the highest is the nearest.
        table = np.array([each.evidences for each in attempts])
        (given, marginal), best = table.max(axis=0), attempts[table[:, 1].argmax()]
        problem = best.problem or "no second estimate agrees with it"
        spread = float(np.ptp(table, axis=0).sum()) if len(table) > 1 else np.inf
        return Density(min(given - marginal, surprisal), best.algorithm, problem, spread)


_estimator = lru_cache(maxsize=32)(_DensityEstimator)


def _judged(algorithm: str, results: list[Any], surprisal: float, tolerance: float) -> _Attempt:
    evidences = np.array([each.log_evidence for each in results], float)
    is_sure, problem = algorithm == "exact", ""
    if algorithm == "smc":
        error = np.max([each.log_evidence_error for each in results])
        is_sure = error <= min(_KNOWN_ERROR, tolerance**0.5)
        # The logarithm of an unbiased estimate is too low by half its variance.
        if not error**2 <= max(tolerance, 1.5):
            problem = "the particles have degenerated"
    elif algorithm in ("mixture-kalman", "guided") or "grid" in results[1].plan.values():
        problem = next(filter(None, (each.problem for each in results)), "")
        is_sure |= algorithm == "guided"
    # This is −log p(symbols | y), which no true evidences can make negative.
    equivocation = surprisal - (evidences[0] - evidences[1])
    if not equivocation > -tolerance - _CHANCE * (algorithm in ("smc", "guided")):
        problem = problem or "p(y) has missed the symbols that were sent"
    if "propagated" in results[1].plan.values():
        is_sure = equivocation < tolerance
        if not is_sure:
            problem = (
                problem
                or "a step has too many symbols to list, and nothing can check the approximate p(y)"
            )
    return _Attempt(algorithm, evidences, bool(is_sure), problem)


def _is_settled(attempts: list[_Attempt], tolerance: float) -> bool:
    """Whether the last attempt stands by itself or agrees with another, and none is clearly higher."""
    *earlier, new = attempts
    gaps = [each.evidences - new.evidences for each in earlier]
    if any(gap.max() > tolerance + _CHANCE for gap in gaps):
        return False
    return new.is_sure or any(
        abs(gap[0] - gap[1]) < tolerance and gap.min() > -tolerance - _CHANCE for gap in gaps
    )


def information_densities(
    system: System, bursts: Bursts, sent: Sent, simulated: Settings, choice: Any, size: int | None
) -> list[Density]:
    """For each burst, under the settings that it was `simulated` with and all that receivers are told.

    Args:
        choice: One of `EVIDENCES`, or an engine.
        size: The particles or the survivors; None takes the default.
    """
    declared, found = inspect.signature(system.model).parameters, []
    for index, (key, received, told) in enumerate(bursts):
        keywords = {name: x for name, x in (simulated | told).items() if name in declared}
        keywords["received"] = received
        # A model that looks for data among its pilots would compile again for every burst.
        keywords |= {"assume_data": True} if "assume_data" in declared else {}
        estimator = _estimator(read(system.model, keywords)[0], sent.site, choice, size)
        found.append(estimator.density(key, sent.values[index], sent.surprisal[index], keywords))
    return found
