"""The zoo's systems by name."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ... import models
from ..results import Engine, for_received
from ..systems import NAMES, zoo_system
from .declared import DeclaredSystem
from .system import Receiver, System, nearest_name
from .user import UserSystem, load

Model = str | Callable[..., Any] | System


def find_system(model: Model) -> System:
    """The system for a name in the zoo, for `file.py:function`, or for a NumPyro program."""
    if isinstance(model, System):
        return model
    if callable(model):
        name = getattr(model, "__name__", "").replace("_", "-")
        own = name in NAMES and find_system(name).model is model
        return find_system(name) if own else UserSystem(model)
    if ":" in model:
        return load(model)
    if model.endswith(".py"):
        raise ValueError(f"Name the function too, as in {model}:function.")
    if model not in NAMES:
        raise ValueError(f"There is no model {model!r}; {nearest_name(model, NAMES)}")
    return zoo_system(model)


def units_of(model: Callable[..., Any]) -> dict[str, str]:
    """The units of a program's sites. Those of a user's own program are unknown."""
    own = [name for name in NAMES if getattr(models, name.replace("-", "_")) is model]
    return find_system(own[0]).units if own else {}


def find_receiver(system: System, method: str | Engine) -> Receiver:
    """The system's receiver of that name, or the one that runs an engine."""
    if not isinstance(method, Engine):
        return system.methods[method]
    declared = system if isinstance(system, DeclaredSystem) else UserSystem(system.model)
    return partial(declared.receive, for_received(method))
