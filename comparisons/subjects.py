"""What the checks work on: a method, however it is named, and one burst."""

import inspect
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ..inference import SMC, FilterWarning, Grid, MixtureKalman, Posterior
from ..inference.grid import GridPosterior
from ..inference.mixture import MixturePosterior
from ..inference.program import Structure, Values
from ..inference.receivers import (
    METHODS,
    Bursts,
    DeclaredSystem,
    Model,
    Settings,
    System,
    UserSystem,
    checked_samples,
    find_system,
    split_settings,
)
from ..inference.results import Result, sample_last
from ..inference.smc import draw_with_probabilities, resized

Algorithm = SMC | MixtureKalman | Grid
Subject = Model | Algorithm


def _model_of(algorithm: Any) -> Callable[..., Any]:
    if not hasattr(algorithm, "model"):
        raise ValueError(
            f"This {type(algorithm).__name__} does not tell its model; give the model itself, and "
            "name a method such as 'exact'."
        )
    return algorithm.model


def _uncompiled(algorithm: Any) -> Algorithm:
    if isinstance(algorithm, SMC):
        return resized(algorithm, algorithm.num_particles)
    if isinstance(algorithm, MixtureKalman):
        return type(algorithm)(algorithm.model, algorithm.num_survivors)
    return type(algorithm)(algorithm.model, fast=algorithm.fast)


class _GivenFilter(UserSystem):
    def __init__(self, algorithm: Algorithm) -> None:
        super().__init__(_model_of(algorithm))
        self._algorithm = algorithm

    def filter(self, method: str, num_particles: int | None) -> Any:
        given = self._algorithm
        if isinstance(given, SMC) and num_particles not in (None, given.num_particles):
            self._algorithm = resized(given, num_particles or 0)
        return self._algorithm

    def __reduce__(self) -> Any:
        # Compiled code cannot travel to a worker.
        return _GivenFilter, (_uncompiled(self._algorithm),)


def subject_system(subject: Subject) -> System:
    return _GivenFilter(subject) if isinstance(subject, Algorithm) else find_system(subject)


class Contender:
    """An algorithm that is put to the test.

    Attributes:
        algorithm: An `SMC`, a `MixtureKalman`, a `Grid`, or a system's stand-in for an `SMC`.
        name: The method, as `estimate` calls it.
        num_particles: None where the method has none, or may have none.
        as_estimated: Whether the model gets the keywords of `estimate`, and not `tractable` ones.
    """

    def __init__(self, algorithm: Any, name: str | None = None, as_estimated: bool = False) -> None:
        self.algorithm, self.model, self.as_estimated = (
            algorithm,
            _model_of(algorithm),
            as_estimated,
        )
        self.num_particles: int | None = getattr(algorithm, "num_particles", None)
        self.name, self._note = name or "smc", ""
        if isinstance(algorithm, MixtureKalman):
            self.name, self._note = "mixture-kalman", f"{algorithm.num_survivors} survivors"
        elif isinstance(algorithm, Grid):
            self.name, self._note = "exact", "on a grid"
        elif (count := self.num_particles) is not None:
            self._note = f"{count} particle{'s' * (count != 1)}"

    def given(self, case: "Case") -> Settings:
        """The keywords of `run` for a burst."""
        return case.keywords

    def run(self, key: jax.Array, /, *args: Any, **kwargs: Any) -> tuple[Result, str]:
        """The posterior, and a few words on what gave it."""
        keys = () if isinstance(self.algorithm, MixtureKalman | Grid) else (key,)
        return self.algorithm.run(*keys, *args, **kwargs), self._note


class _Receiver(Contender):
    """A system's method, as `estimate` runs it. It takes `received` and the system's settings."""

    def __init__(self, system: System, method: str, num_particles: int | None) -> None:
        self.algorithm, self.model, self.as_estimated = None, system.model, True
        self._system, self.name, self.num_particles = system, method, num_particles

    def given(self, case: "Case") -> Settings:
        return case.settings | {"received": case.keywords["received"]}

    def run(self, key: jax.Array, /, *args: Any, **kwargs: Any) -> tuple[Result, str]:
        system, method, received = self._system, self.name, kwargs.pop("received")
        if method != "best" and isinstance(system, DeclaredSystem):
            keywords = system.keywords(received, kwargs)
            posterior, note = system.solve(method, key, keywords, self.num_particles)
            return posterior, "" if note == method else note
        # A system's `best` need not be the one that `solve` chooses, so the receiver itself runs.
        found = system.methods[method](
            Bursts(key[None], received[None], kwargs, {}, self.num_particles)
        )
        note = "".join(found.notes)
        # A posterior that comes with a warning of its own only stands in for the receiver's.
        with warnings.catch_warnings(), suppress(FilterWarning):
            warnings.simplefilter("error", FilterWarning)
            for posterior in found.posteriors:
                return posterior, note
        why = f" Here it is {note}." * bool(note)
        raise ValueError(
            f"The method {method!r} of {system.name} has no posterior to compare.{why}"
        )


def find_contender(system: System, method: str | None, num_particles: int | None) -> Contender:
    """The method of that name; for None, the system's particle filter.

    Raises:
        ValueError: If the method gives no posterior. For `best`, only its `run` can tell.
    """
    if method is not None:
        system.check_method(method)
    if method is None or isinstance(system, _GivenFilter):
        return Contender(system.filter("best", num_particles))
    is_declared = isinstance(system, DeclaredSystem) and method in METHODS
    if method == "best" or is_declared and method != "smc":
        return _Receiver(system, method, num_particles)
    return Contender(system.filter(method, num_particles), method, is_declared)


def is_random(posterior: Result) -> bool:
    """Whether another key would give another posterior."""
    return not isinstance(posterior, MixturePosterior | GridPosterior)


def draws_of(
    posterior: Result, smooth_key: jax.Array, last_key: jax.Array, count: int, structure: Structure
) -> tuple[Values, Values, Values]:
    """Joint draws, draws from the last filtering law, and the probabilities of discrete sites.

    All are cut to the steps of `structure`, as a receiver may have padded the burst with missing samples.
    """
    laws, steps = {}, structure.length
    if isinstance(posterior, Posterior):
        draws, each = jax.device_get(draw_with_probabilities(posterior, smooth_key, count))
        laws = {name: law.mean(axis=0) for name, law in each.items()}
    else:
        draws = jax.device_get(posterior.sample(smooth_key, count))
    if not is_random(posterior):
        found = posterior.smoothed(smooth_key).items()
        laws = {name: each.probabilities for name, each in found if each.probabilities is not None}
    elif not isinstance(posterior, Posterior) or len(posterior.ess) == steps:
        return draws, jax.device_get(sample_last(posterior, last_key, count)), laws
    timed = {name for name, site in structure.variables.items() if not site.static}
    draws = {name: x[:, :steps] if name in timed else x for name, x in draws.items()}
    last = {name: x[:, -1] if name in timed else x for name, x in draws.items()}
    return draws, last, {name: x[:steps] if name in timed else x for name, x in laws.items()}


@dataclass(frozen=True)
class Case:
    """One burst, ready for a method.

    Attributes:
        keywords: The model's, `received` among them.
        settings: As `estimate` would be given them.
        shrunk: The settings that were replaced to make the check feasible.
    """

    keywords: Settings
    settings: Settings
    shrunk: Settings

    @property
    def note(self) -> str:
        """A sentence on what was shrunk; empty if nothing was."""
        parts = [
            f"{name}={value}" if np.size(value) <= 4 else f"{name} (replaced)"
            for name, value in self.shrunk.items()
        ]
        return f"Shrunk for this check: {', '.join(parts)}." * bool(parts)


def differences(before: Settings, after: Settings) -> Settings:
    """The entries of `after` that `before` does not have."""

    def is_same(first: Any, second: Any) -> bool:
        pair = np.asarray(first), np.asarray(second)
        are_numbers = all(each.dtype.kind in "biufc" for each in pair)
        return first is second or np.array_equal(*pair, equal_nan=are_numbers)

    return {
        name: value
        for name, value in after.items()
        if name not in before or not is_same(before[name], value)
    }


def estimated_keywords(system: System, received: np.ndarray, settings: Settings) -> Settings:
    """What the system's receivers give to the model, without any padding."""
    prepare = system.keywords if isinstance(system, DeclaredSystem) else system.fill_in
    # Some settings are the receiver's or the simulator's alone.
    foreign = system.defaults.keys() - inspect.signature(system.model).parameters.keys()
    keywords = prepare(received, settings) | {"received": received}
    return {name: value for name, value in keywords.items() if name not in foreign}


def one_burst(
    system: System, key: jax.Array, received: Any, settings: Settings, as_estimated: bool = False
) -> Case:
    """Checks the samples and the settings. Without samples, a burst is simulated."""
    settings, shrunk = split_settings(system, settings, None)[0], {}
    if received is None:
        shrunk = {name: x for name, x in system.small_settings.items() if name not in settings}
        burst = system.simulate(key, shrunk | settings)
        received, settings = burst.received, burst.settings
    bursts = checked_samples(system, received)[0]
    if len(bursts) > 1:
        raise ValueError(
            f"This takes one burst, and the samples of shape {np.shape(received)} are a batch."
        )
    system.check_values(bursts[0], settings)
    if as_estimated:
        return Case(estimated_keywords(system, bursts[0], settings), settings, shrunk)
    filled = system.fill_in(bursts[0], settings)
    keywords = system.tractable(bursts[0], filled)
    shrunk |= differences(system.defaults | filled, keywords)
    return Case(keywords | {"received": bursts[0]}, settings, shrunk)
