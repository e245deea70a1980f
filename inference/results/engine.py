"""What all algorithms have in common."""

import copy
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any

import jax

from ..program import Cache, taking_received
from ..progress import Progress
from .face import Result


def _as_a_stage(run: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(run)
    def staged(self: "Engine", /, *args: Any, **kwargs: Any) -> Any:
        work = f"{self.name} on {getattr(self.model, '__name__', 'the model')}"
        with Progress(work, notice=f"Still running {work}; a first burst includes compiling."):
            return run(self, *args, **kwargs)

    return staged


class Engine:
    """An algorithm that is bound to a model. An instance goes wherever a method's name does.

    A subclass gives `run`, and builds in `_start_afresh` all that holds compiled code. The methods
    with an underscore are for the functions below, through which the rest of carrierzoo reaches them.

    Attributes:
        name: That of the method.
        is_random: Whether `run` takes a key before the model's arguments.
        num_particles: None where there are none.
    """

    name: str
    is_random = True
    num_particles: Any = None
    model: Any
    run: Callable[..., Any]

    def __init_subclass__(cls) -> None:
        if run := vars(cls).get("run"):
            cls.run = _as_a_stage(run)

    def _start_afresh(self) -> None:
        pass

    def __getstate__(self) -> dict[str, Any]:
        """Compiled code cannot be pickled, so a copy compiles for itself."""
        return {name: value for name, value in vars(self).items() if not isinstance(value, Cache)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._start_afresh()

    def _solve(self, key: jax.Array, args: Any, kwargs: Any) -> Result:
        return self.run(*[key] * self.is_random, *args, **kwargs)


def solve(engine: Engine, key: jax.Array, /, *args: Any, **kwargs: Any) -> Result:
    """The posterior of one burst, with a warning of any problem. Not every engine uses the key."""
    return engine._solve(key, args, kwargs)


def with_particles(engine: Engine, count: int | None) -> Any:
    """The same engine with `count` particles, if it has any. None changes nothing."""
    if count in (None, engine.num_particles) or "_num_particles" not in vars(engine):
        return engine
    vars(other := copy.copy(engine))["_num_particles"] = count
    return other


@lru_cache(maxsize=32)
def for_received(engine: Engine) -> Engine:
    """The same engine, if need be for the form of its model that takes the data as `received`."""
    model = taking_received(engine.model)
    return engine if model is engine.model else with_model(engine, model)


def with_model(engine: Engine, model: Callable[..., Any]) -> Engine:
    """The same engine for another model."""
    other, state = copy.copy(engine), engine.__getstate__()
    other.__setstate__({name: model if x is engine.model else x for name, x in state.items()})
    return other
