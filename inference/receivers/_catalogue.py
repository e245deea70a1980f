"""The zoo's systems by name."""

from collections.abc import Callable
from typing import Any

from ._blind_cfo import BLIND_CFO
from ._drifting_carrier import DRIFTING_CARRIER
from ._system import System, nearest_name
from ._user import UserSystem, load

SYSTEMS: dict[str, System] = {
    system.name: system
    for system in (
        BLIND_CFO,
        DRIFTING_CARRIER,
    )
}

Model = str | Callable[..., Any] | System


def find_system(model: Model) -> System:
    """The system for a name in the zoo, for `file.py:function`, or for a NumPyro program."""
    if isinstance(model, System):
        return model
    if callable(model):
        return next((each for each in SYSTEMS.values() if each.model is model), None) or UserSystem(
            model
        )
    if ":" in model:
        return load(model)
    if model.endswith(".py"):
        raise ValueError(f"Name the function too, as in {model}:function.")
    if model not in SYSTEMS:
        raise ValueError(f"There is no model {model!r}; {nearest_name(model, SYSTEMS)}")
    return SYSTEMS[model]
