"""A model whose data have any name, as one that takes and simulates `received`."""

import inspect
from collections.abc import Callable, Mapping
from functools import lru_cache, wraps
from typing import Any

import jax

from ..errors import ProgramError
from .reading import TRACING_ERRORS, trace_sites

Model = Callable[..., Any]


def data_argument(model: Model) -> str:
    """`received`; or else the first argument whose default is None; or else the first of all."""
    every = inspect.signature(model).parameters.values()
    named = [x for x in every if x.kind in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY)]
    if not named:
        name = getattr(model, "__name__", "The model")
        raise ValueError(f"{name} must take its observations as an argument, such as 'received'.")
    return min(named, key=lambda each: (each.name != "received", each.default is not None)).name


def taking_received(model: Model) -> Model:
    """The same model, with its `data_argument` under the name `received`."""
    name = data_argument(model)
    return model if name == "received" else _renamed(model, name)


@lru_cache(maxsize=32)
def _renamed(model: Model, name: str) -> Model:
    @wraps(model, updated=())
    def renamed(*, received: Any = None, **settings: Any) -> Any:
        return model(**{name: received} | settings)

    every = inspect.signature(model).parameters.values()
    vars(renamed)["__signature__"] = inspect.Signature(
        [
            x.replace(
                name="received" if x.name == name else x.name, kind=max(x.kind, x.KEYWORD_ONLY)
            )
            for x in every
            if x.kind != x.VAR_POSITIONAL
        ]
    )
    return renamed


def observed_sites(model: Model, settings: Mapping[str, Any], received: Any) -> set[str] | None:
    """None if the model does not run on these samples."""
    found = set()

    def run(received: Any) -> None:
        trace = trace_sites(model, 0, {**settings, "received": received}, validates=False)
        found.update(name for name, site in trace.items() if site.get("is_observed"))

    try:
        jax.eval_shape(run, received)
    except (*TRACING_ERRORS, AssertionError, AttributeError):
        return None
    return found


def data_site(model: Model, settings: Mapping[str, Any], trace: Mapping[str, Any]) -> str:
    """The site that `received` makes observed, from the `trace` of a run without it."""
    if "received" in trace:
        return "received"
    drawn = [n for n, site in trace.items() if site["type"] == "sample" and not site["is_observed"]]
    for name in reversed(drawn):
        if (observed_sites(model, settings, trace[name]["value"]) or set()) & {*drawn} == {name}:
            return name
    raise ProgramError(
        f"{getattr(model, '__name__', 'The model')} cannot be simulated, as its argument "
        f"{data_argument(inspect.unwrap(model))!r} is not the obs of one site; name the argument "
        "that holds the data 'received', and give it to one observed site."
    )
