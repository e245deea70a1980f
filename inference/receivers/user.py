"""A user's own program as a system: it has the receivers of any declaration, and outputs every site."""

import importlib.util
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..program import TRACING_ERRORS, data_argument, observed_sites, taking_received, trace_sites
from .declared import DeclaredSystem
from .system import Settings, declared_periods, nearest_name, split_settings


class UserSystem(DeclaredSystem):
    burst_rank = None
    num_particles = 2000
    cfo_in_cycles_per_sample = False
    keeps_labels = True

    def __init__(
        self, model: Callable[..., Any], name: str | None = None, path: Path | None = None
    ) -> None:
        self.model, self.path = taking_received(model), path
        self.name = name or getattr(model, "__name__", "the model")
        self._argument = data_argument(model)

    def _guess(self) -> str:
        return (
            f"The samples go to the argument {self._argument!r} of {self.name}; to choose another, "
            "name that one 'received'."
        )

    def check_settings(self, settings: Settings) -> None:
        try:
            super().check_settings(settings)
        except ValueError as error:
            if self._argument == "received":
                raise
            raise ValueError(f"{error} {self._guess()}") from None

    def check_values(self, received: np.ndarray, settings: Settings) -> None:
        super().check_values(received, settings)
        if self._argument != "received":
            without, given = (observed_sites(self.model, settings, x) for x in (None, received))
            if given is not None and (not given or without == given):
                raise ValueError(f"No site observes the samples. {self._guess()}")

    @property
    def units(self) -> dict[str, str]:
        return {"phase": "rad"}

    def periods(self, settings: Settings) -> dict[str, float]:
        return declared_periods(self.model, settings)

    def is_batch(self, received: np.ndarray, settings: Settings) -> bool:
        """It is one if the model describes each row of the samples, and not all of them at once."""
        if received.ndim < 2:
            return False
        self.check_settings(settings)
        if self._describes(received, settings):
            return False
        first = {
            name: np.asarray(value)[0]
            for name, value in split_settings(self, settings, len(received))[1].items()
        }
        return self._describes(received[0], settings | first)

    def _describes(self, received: np.ndarray, settings: Settings) -> bool:
        """Whether the model runs, with a distribution of its own for each observation."""
        distributions = []

        def run() -> None:
            trace = trace_sites(self.model, 0, settings | {"received": received})
            distributions.extend(
                math.prod(site["fn"].shape()) >= np.size(site["value"])
                for site in trace.values()
                if site["type"] == "sample" and site["is_observed"]
            )

        try:
            jax.eval_shape(run)
        except (*TRACING_ERRORS, AssertionError):
            return False
        return all(distributions)


def defined_in(file: str, name: str, kind: str, is_one: Callable[[Any], bool]) -> Any:
    """What a user's file calls `name`. The file is run, as an import would run it."""
    path = Path(file)
    spec = importlib.util.spec_from_file_location(f"carrierzoo_user_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise ValueError(f"There is no Python file {file}.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    # As for a script, its neighbours can be imported; but last, so that they shadow nothing.
    if str(path.resolve().parent) not in sys.path:
        sys.path.append(str(path.resolve().parent))
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        raise ValueError(f"{file} could not be run: {type(error).__name__}: {error}") from error
    if not is_one(getattr(module, name, None)):
        own = [
            each
            for each, value in vars(module).items()
            if is_one(value)
            and (getattr(value, "__module__", "") == spec.name or not callable(value))
            if not each.startswith("__")
        ]
        raise ValueError(f"{file} has no {kind} {name!r}; {nearest_name(name, own)}")
    return getattr(module, name)


def load(specification: str) -> UserSystem:
    """The system that `file.py:function` names."""
    file, _, function = specification.rpartition(":")
    return UserSystem(defined_in(file, function, "function", callable), specification, Path(file))
