"""Many simulated bursts at once."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpyro import handlers

from ...inference.program import TRACING_ERRORS, HandlersInSteps, identify
from ...inference.receivers import (
    Arrays,
    Batch,
    Burst,
    Frame,
    Settings,
    System,
    draw_sites,
    simulate_coded,
)
from .identity import fingerprint

_KEPT = 256
_simulators: dict[Any, Any] = {}


def _kept(name: Any, build: Callable[[], Any]) -> Any:
    if name not in _simulators:
        _simulators[name] = build()
        if len(_simulators) > _KEPT:
            del _simulators[next(iter(_simulators))]
    return _simulators[name]


def _name(model: Callable[..., Any], keys: jax.Array, fixed: Settings, inputs: Settings) -> Any:
    """With the shape of the keys, so that a kept function never reads the model a second time."""
    traces_to = identify(model, fixed | inputs | {"received": None}, traced=inputs)
    return id(model), keys.shape, traces_to, fingerprint(fixed) if traces_to is None else None


def _simulator(model: Callable[..., Any], keys: jax.Array, settings: Settings) -> tuple[Any, Any]:
    """The compiled function, and the numbers that it takes as input so that it compiles once."""
    key = keys[0]
    # A model checks only those of its settings that are concrete.
    jax.eval_shape(lambda key: draw_sites(HandlersInSteps(model), key, settings), key)
    numbers = [name for name, value in settings.items() if isinstance(value, float)]
    for traced in (numbers, [name for name in numbers if name == "noise_variance"], []):
        inputs = {name: settings[name] for name in traced}
        fixed = {name: value for name, value in settings.items() if name not in traced}

        def draw(key: jax.Array, inputs: Settings, given: Any, fixed: Settings = fixed) -> Any:
            running = handlers.substitute(model, given) if given else model
            return draw_sites(HandlersInSteps(running), key, fixed | inputs)

        try:
            jax.eval_shape(draw, key, inputs, {})
        except TRACING_ERRORS:
            continue
        name = (_name(model, keys, fixed, inputs), tuple(traced))
        return _kept(name, lambda: jax.jit(jax.vmap(draw, (0, None, 0)))), inputs  # noqa: B023
    raise AssertionError("with nothing traced, the model ran a moment ago")


def draw_batch(
    model: Callable[..., Any], keys: jax.Array, settings: Settings, given: Arrays | None = None
) -> Arrays:
    """`draw_sites` for each key, compiled: every site, with the bursts first. Some may be `given`."""
    draw, inputs = _kept(
        _name(model, keys, settings, {}), lambda: _simulator(model, keys, settings)
    )
    return {name: np.array(value) for name, value in draw(keys, inputs, given or {}).items()}


def _stacked(parts: list[Arrays]) -> Arrays:
    return {name: np.stack([part[name] for part in parts]) for name in parts[0]}


def _joined(bursts: list[Burst]) -> Batch:
    shared, own = {}, {}
    for name, value in bursts[0].settings.items():
        values = [burst.settings[name] for burst in bursts]
        if all(each is value or fingerprint(each) == fingerprint(value) for each in values):
            shared[name] = value
        else:
            own[name] = np.stack(values)
    received = np.stack([burst.received for burst in bursts])
    return received, shared, own, _stacked([burst.truth for burst in bursts])


def simulate_batch(system: System, keys: jax.Array, settings: Settings) -> Batch:
    """One burst for each key: the one that `system.simulate` gives for it."""
    if (batch := system.simulate_batch(keys, settings)) is not None:
        return batch
    if type(system).simulate is not System.simulate:
        return _joined([system.simulate(key, settings) for key in keys])
    return _from_sites(system, draw_batch(system.model, keys, settings), settings)


def simulate_coded_batch(
    system: System, keys: jax.Array, settings: Settings, code: Any, frame: Frame
) -> Batch:
    """As `simulate_batch`, for bursts with this `frame` that carry codewords."""
    if type(system).simulate is not System.simulate:
        return _joined([simulate_coded(system, key, settings, code) for key in keys])
    messages, labels = map(np.stack, zip(*(frame.draw(key, code) for key in keys), strict=True))
    sites = draw_batch(system.model, keys, settings, {frame.site: labels})
    received, shared, own, truth = _from_sites(system, sites, settings)
    return received, shared, own, truth | {"message": messages}


def _from_sites(system: System, sites: Arrays, settings: Settings) -> Batch:
    received, full = sites.pop("received"), system.defaults | settings
    truths = [
        system.truth({name: values[index] for name, values in sites.items()}, full)
        for index in range(len(received))
    ]
    known = {name: value for name, value in full.items() if value is not None}
    return received, known, {}, _stacked(truths)
