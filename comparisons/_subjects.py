"""What the checks of a model work on: a system for any way of naming a filter, and one burst."""

import copy
from typing import Any

import jax
import numpy as np

from ..inference import SMC
from ..inference._cache import Cache
from ..inference.receivers._catalogue import Model, find_system
from ..inference.receivers._estimate import checked_samples, split_settings
from ..inference.receivers._system import Settings, System
from ..inference.receivers._user import UserSystem

Subject = Model | SMC


def _resized(smc: SMC, num_particles: int) -> SMC:
    """The same filter with `num_particles`, and with nothing compiled."""
    other = copy.copy(smc)
    other._num_particles, other._cache = num_particles, Cache(smc.model, other._build)
    return other


class _GivenFilter(UserSystem):
    def __init__(self, smc: SMC) -> None:
        super().__init__(smc.model)
        self._smc = smc

    def filter(self, method: str, num_particles: int | None) -> SMC:
        if num_particles not in (None, self._smc.num_particles):
            self._smc = _resized(self._smc, num_particles or 0)
        return self._smc

    def __reduce__(self) -> Any:
        # Compiled code cannot travel to a worker.
        return _GivenFilter, (_resized(self._smc, self._smc.num_particles),)


def subject_system(subject: Subject) -> System:
    return _GivenFilter(subject) if isinstance(subject, SMC) else find_system(subject)


def one_burst(system: System, key: jax.Array, received: Any, settings: Settings) -> Settings:
    """The model's keywords, `received` among them. Without samples, a burst is simulated."""
    settings = split_settings(system, settings, None)[0]
    if received is None:
        burst = system.simulate(key, {**system.small_settings, **settings})
        received, settings = burst.received, burst.settings
    bursts = checked_samples(system, received)[0]
    if len(bursts) > 1:
        raise ValueError(
            f"This takes one burst, and the samples of shape {np.shape(received)} are a batch."
        )
    system.check_values(bursts[0], settings)
    return system.prepare(bursts[0], settings) | {"received": bursts[0]}
