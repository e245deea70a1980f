"""What the checks work on: a method, however it is named, and one burst."""

import inspect
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ..inference import collected_problems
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
from ..inference.results import (
    Engine,
    Result,
    draws_with_probabilities,
    for_received,
    sample_last,
    solve,
    with_particles,
)

Subject = Model | Engine


class _GivenFilter(UserSystem):
    def __init__(self, algorithm: Engine) -> None:
        super().__init__(algorithm.model)
        self._algorithm = for_received(algorithm)

    def filter(self, method: str, num_particles: int | None) -> Any:
        self._algorithm = with_particles(self._algorithm, num_particles)
        return self._algorithm


def subject_system(subject: Subject) -> System:
    return _GivenFilter(subject) if isinstance(subject, Engine) else find_system(subject)


class Contender:
    """An engine that is put to the test.

    Attributes:
        algorithm: The engine; None where a system's receiver chooses one for each burst.
        name: The method, as `estimate` calls it.
        num_particles: None where the method has none, or may have none.
        as_estimated: Whether the model gets the keywords of `estimate`, and not `tractable` ones.
    """

    def __init__(self, algorithm: Any, name: str | None = None, as_estimated: bool = False) -> None:
        if not isinstance(algorithm, Engine):
            raise ValueError(f"{algorithm!r} is no engine; give one such as SMC(model).")
        self.algorithm: Any = algorithm
        self.model, self.num_particles = algorithm.model, algorithm.num_particles
        self.name, self.as_estimated = name or algorithm.name, as_estimated

    def given(self, case: "Case") -> Settings:
        """The keywords of `run` for a burst."""
        return case.keywords

    def run(self, key: jax.Array, /, *args: Any, **kwargs: Any) -> Result:
        return solve(self.algorithm, key, *args, **kwargs)


class _NamedMethod(Contender):
    """A system's method, as `estimate` runs it. It takes `received` and the system's settings."""

    def __init__(self, system: System, method: str, num_particles: int | None) -> None:
        self.algorithm, self.model, self.as_estimated = None, system.model, True
        self._system, self.name, self.num_particles = system, method, num_particles

    def given(self, case: "Case") -> Settings:
        return case.settings | {"received": case.keywords["received"]}

    def run(self, key: jax.Array, /, *args: Any, **kwargs: Any) -> Result:
        system, method, received = self._system, self.name, kwargs.pop("received")
        if method != "best" and isinstance(system, DeclaredSystem):
            engine = system.engine(method, self.num_particles)
            return solve(engine, key, **system.keywords(received, kwargs))
        # A system's `best` need not be its engine of that name, so the receiver itself runs.
        found = system.methods[method](
            Bursts(key[None], received[None], kwargs, {}, self.num_particles)
        )
        with collected_problems() as problems:
            posterior = next(iter(found.posteriors), None)
        # One that comes with a warning of its own only stands in for the receiver's.
        if posterior is not None and not problems:
            return posterior
        why = "".join(f" Here it is {' '.join(note.splitlines())}." for note in found.notes)
        raise ValueError(
            f"The method {method!r} of {system.name} has no posterior to compare.{why}"
        )


def find_contender(
    system: System, method: str | Engine | None, num_particles: int | None
) -> Contender:
    """The method of that name; for None, the system's particle filter.

    Raises:
        ValueError: If the method gives no posterior. For `best`, only its `run` can tell.
    """
    if method is not None:
        system.check_method(method)
    if isinstance(method, Engine):
        return Contender(with_particles(for_received(method), num_particles), None, True)
    if method is None or isinstance(system, _GivenFilter):
        return Contender(system.filter("best", num_particles))
    is_declared = isinstance(system, DeclaredSystem) and method in METHODS
    if method == "best" or is_declared and method != "smc":
        return _NamedMethod(system, method, num_particles)
    return Contender(system.filter(method, num_particles), method, is_declared)


def draws_of(
    posterior: Result, smooth_key: jax.Array, last_key: jax.Array, count: int, structure: Structure
) -> tuple[Values, Values, Values]:
    """Joint draws, draws from the last filtering distribution, and the probabilities of discrete sites.

    All are cut to the steps of `structure`, as a receiver may have padded the burst with missing samples.
    """
    (draws, pmfs), steps = draws_with_probabilities(posterior, smooth_key, count), structure.length
    # Particles have a last filtering distribution of their own, unless their burst was padded.
    if len(getattr(posterior, "ess", ())) == steps:
        return draws, jax.device_get(sample_last(posterior, last_key, count)), pmfs
    timed = {name for name, site in structure.variables.items() if not site.static}
    draws = {name: x[:, :steps] if name in timed else x for name, x in draws.items()}
    last = {name: x[:, -1] if name in timed else x for name, x in draws.items()}
    return draws, last, {name: x[:steps] if name in timed else x for name, x in pmfs.items()}


@dataclass(frozen=True)
class Case:
    """One burst, ready for a method.

    Attributes:
        keywords: The model's, `received` among them.
        settings: As `estimate` would be given them.
        shrunk: The settings that were replaced to make the check feasible.
        truth: Of a simulated burst, for the report alone.
    """

    keywords: Settings
    settings: Settings
    shrunk: Settings
    truth: Settings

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
    settings, shrunk, truth = split_settings(system, settings, None)[0], {}, {}
    if received is None:
        shrunk = {name: x for name, x in system.small_settings.items() if name not in settings}
        burst = system.simulate(key, shrunk | settings)
        received, settings, truth = burst.received, burst.settings, burst.truth
    bursts = checked_samples(system, received)[0]
    if len(bursts) > 1:
        raise ValueError(
            f"This takes one burst, and the samples of shape {np.shape(received)} are a batch."
        )
    system.check_values(bursts[0], settings)
    if as_estimated:
        return Case(estimated_keywords(system, bursts[0], settings), settings, shrunk, truth)
    filled = system.fill_in(bursts[0], settings)
    keywords = system.tractable(bursts[0], filled)
    shrunk |= differences(system.defaults | filled, keywords)
    return Case(keywords | {"received": bursts[0]}, settings, shrunk, truth)
