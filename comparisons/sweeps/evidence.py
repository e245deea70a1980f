"""A burst's information density, log p(y | symbols) − log p(y), from two evidences of its model.

An approximate evidence is too low on average, and a filter's own checks are made for its moments.
So algorithms are tried from the quickest on, until one has a small known error or two agree.
"""

import inspect
import warnings
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro import handlers

from ...inference import SMC, FilterError, FilterWarning, Grid, MixtureKalman, ProgramError
from ...inference.program import Plan, Structure, read
from ...inference.receivers import Bursts, Settings, System
from .source import Sent

EVIDENCES = ("best", "exact", "mixture-kalman", "smc")
TOLERANCE = 0.01 * np.log(2)  # nats per symbol

_PARTICLES, _MANY_PARTICLES, _SURVIVORS = 1000, 5000, 128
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


class _Rung(NamedTuple):
    """An algorithm with its particles or survivors. `run` tells two runs of one filter apart."""

    algorithm: str
    size: int = 0
    moves: bool = False
    run: int = 0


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


@lru_cache(maxsize=64)
def _engine(model: Callable[..., Any], algorithm: str, size: int, moves: bool) -> Any:
    if algorithm == "mixture-kalman":
        return MixtureKalman(model, size)
    if not size:
        return Grid(model, fast=True)
    return SMC(model, size) if moves else SMC(model, size, num_moves=0)


def _ladder(structure: Structure, site: str, choice: str, size: int | None) -> list[_Rung]:
    plan = Plan(structure, chains=True, plates=True)
    # With nothing to draw, one particle is the forward algorithm.
    exact = _Rung("exact", int(set(plan.roles.values()) <= {"enumerated", "kalman"}))
    # Moves cost far more than the filter, and do nothing for a site that only starts a state.
    moves = choice == "smc" and any(
        v.name in structure.read_by_step for v in plan.with_role("static")
    )
    survivors = size or _SURVIVORS
    mixture = [_Rung("mixture-kalman", n) for n in sorted({max(survivors // 4, 1), survivors})]
    particles = size or (_PARTICLES if moves else _MANY_PARTICLES)
    thorough = [_Rung("smc", particles, moves, run) for run in (2, 3)]
    if choice != "best":
        return {"exact": [exact], "mixture-kalman": mixture, "smc": thorough}[choice]
    if plan.roles[site] != "enumerated":
        return [exact, *mixture, *thorough]
    return [exact, *(_Rung("smc", _PARTICLES, run=run) for run in (0, 1)), *mixture, *thorough]


class _Estimator:
    """The ladder of one structure, which remembers the algorithms that refuse it."""

    def __init__(self, structure: Structure, site: str, choice: str, size: int | None) -> None:
        if site not in structure.variables:
            raise ValueError(f"The information rate needs the site {site!r} in the declaration.")
        if others := structure.flow["density"][site].sources - {site}:
            raise ProgramError(
                f"The law of site {site!r} depends on the unknown {min(others)!r}, and the "
                "information rate needs one that depends on earlier symbols alone."
            )
        self._models = _given(structure.model, site), structure.model
        self._rungs = _ladder(structure, site, choice, size)
        self._refused: dict[str, ProgramError] = {}

    def _run(self, rung: _Rung, key: jax.Array, values: Any, keywords: Settings) -> list[Any]:
        given, plain = (_engine(model, *rung[:3]) for model in self._models)
        # With one key, much of the two filters' error is common, and cancels.
        keys = [jax.random.fold_in(key, rung.run)] if isinstance(plain, SMC) else []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FilterWarning)
            marginal = plain.run(*keys, **keywords)
            return [given.run(*keys, sent_symbols=values, **keywords), marginal]

    def density(self, key: jax.Array, values: Any, surprisal: float, keywords: Settings) -> Density:
        tolerance = max(TOLERANCE * values.size, _SMALLEST_TOLERANCE)
        attempts: list[_Attempt] = []
        failure = None
        for rung in self._rungs:
            if rung.algorithm in self._refused:
                continue
            try:
                results = self._run(rung, key, values, keywords)
            except ProgramError as error:
                self._refused[rung.algorithm] = error
                continue
            except FilterError as error:
                failure = error
                continue
            attempts.append(new := _judged(rung.algorithm, results, surprisal, tolerance))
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


_estimator = lru_cache(maxsize=32)(_Estimator)


def _judged(algorithm: str, results: list[Any], surprisal: float, tolerance: float) -> _Attempt:
    evidences = np.array([each.log_evidence for each in results], float)
    is_sure, problem = algorithm == "exact", ""
    if algorithm == "smc":
        error = np.max([each.log_evidence_error for each in results])
        is_sure = error <= min(_KNOWN_ERROR, tolerance**0.5)
        # The logarithm of an unbiased estimate is too low by half its variance.
        if not error**2 <= max(tolerance, 1.5):
            problem = "the particles have degenerated"
    elif algorithm == "mixture-kalman" or "grid" in results[1].plan.values():
        problem = next(filter(None, (each.problem for each in results)), "")
    # This is −log p(symbols | y), which no true evidences can make negative.
    equivocation = surprisal - (evidences[0] - evidences[1])
    if not equivocation > -tolerance - _CHANCE * (algorithm == "smc"):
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
    system: System, bursts: Bursts, sent: Sent, simulated: Settings, choice: str, size: int | None
) -> list[Density]:
    """For each burst, under the settings that it was `simulated` with and all that receivers are told.

    Args:
        choice: One of `EVIDENCES`.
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
