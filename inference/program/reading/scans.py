"""NumPyro's `scan`, and the handlers that stand around it.

`scan` sends one `control_flow` message that holds the step function. NumPyro takes only
`condition` and `substitute` into the steps. Any other handler sees the sites when the loop is
over, which is too late to infer a renamed or a reparameterised one. Here those act in each step.
"""

import copy
import threading
from collections.abc import Callable, Generator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial, wraps
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.core import eval_jaxpr
from numpyro import handlers
from numpyro.primitives import _PYRO_STACK, Messenger, apply_stack

from ...errors import ProgramError


class InEachStep(Messenger):
    """A handler around the scan, of which a copy acts in each step and is told that step's `time`."""

    time: Any = None


_HANDLERS = threading.RLock()
_TAKEN_IN = (
    handlers.scope,
    handlers.block,
    handlers.reparam,
    handlers.infer_config,
    handlers.do,
    InEachStep,
)
_LEFT_OUTSIDE = (handlers.condition, handlers.substitute, handlers.seed, handlers.trace)


def is_scan(message: Mapping[str, Any]) -> bool:
    return message["type"] == "control_flow" and message["fn"].__name__ == "scan_wrapper"


def _conditioned_value(source: Any, time: Any, length: int, site: Any) -> Any:
    """What an outer `condition` or `substitute` gives to a site at one step."""
    if site["type"] != "sample":
        return None
    value: Any = source(site) if callable(source) else source.get(site["name"])
    rank = len(site["kwargs"]["sample_shape"] + site["fn"].shape())
    if value is None or jnp.ndim(value) == rank:
        return value
    if jnp.ndim(value) != rank + 1 or len(value) > length:
        raise ProgramError(
            f"Site {site['name']!r} is conditioned on the shape {jnp.shape(value)}; it needs at "
            f"most {length} steps of the shape {site['fn'].shape()}."
        )
    value = jnp.asarray(value)
    # Steps beyond the data are a forecast: their observations are missing.
    return (
        value[time] if len(value) == length else jnp.where(time < len(value), value[time], jnp.nan)
    )


def _on_device(leaf: Any) -> Any:
    return jnp.asarray(leaf) if isinstance(leaf, np.ndarray) else leaf


def _in_a_step(handler: Messenger, time: Any) -> Messenger:
    if not isinstance(handler, handlers.do):
        own = copy.copy(handler)
        if isinstance(own, InEachStep):
            own.time = time
        return own

    def refuse(site: Any) -> dict[str, Any]:
        if site["name"] in (handler.data or {}):
            raise ProgramError(
                f"handlers.do stands around the scan, where NumPyro gives it no effect on site "
                f"{site['name']!r}; move the handler into the step function."
            )
        return {}

    return handlers.infer_config(config_fn=refuse)


class Scan(NamedTuple):
    """A call of `scan`. `around` has the model's handlers that it stands in, the innermost first."""

    function: Callable[..., Any]
    init: Any
    inputs: Any
    length: int
    reverse: bool
    substitutions: list[tuple[str, Any]]
    around: list[Messenger]

    @classmethod
    def of(cls, message: Mapping[str, Any], reader: Messenger) -> "Scan":
        """From the message as it reaches `reader`, a handler outside the model."""
        function, init, inputs, length, reverse = message["args"]
        lengths = {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves(inputs)}
        lengths |= set() if length is None else {(length,)}
        if len(lengths) != 1 or lengths & {(), (0,)}:
            raise ProgramError(
                f"The scan needs one length above zero, but its inputs give {sorted(lengths)}."
            )
        around = _PYRO_STACK[: _PYRO_STACK.index(reader) : -1]
        substitutions = [
            (kind, {n: site["value"] for n, site in source.items()} if kind == "replay" else source)
            for kind, source in message["kwargs"]["substitute_stack"]
        ]
        return cls(function, init, inputs, lengths.pop()[0], reverse, substitutions, around)

    @property
    def foreign(self) -> list[Messenger]:
        """The handlers around it that `step` does not follow."""
        known = (*_TAKEN_IN, *_LEFT_OUTSIDE, HandlersInSteps, ThrowawayScan)
        return [handler for handler in self.around if not isinstance(handler, known)]

    def _conditions(self, time: Any) -> list[Messenger]:
        return [
            (handlers.condition if kind == "condition" else handlers.substitute)(
                None, None, partial(_conditioned_value, source, time, self.length)
            )
            for kind, source in self.substitutions
        ]

    def step(self, time: Any, carry: Any, inputs: Any) -> tuple[Any, Any]:
        """The step function, under the handlers around the scan."""
        taken = [_in_a_step(each, time) for each in self.around if isinstance(each, _TAKEN_IN)]
        # A site may be conditioned under the name that it has in the step, or that it has outside.
        inner_first = self._conditions(time) + (taken and taken + self._conditions(time))
        with ExitStack() as stack:
            for handler in reversed(inner_first):
                stack.enter_context(handler)
            return self.function(carry, inputs)


class HandlersInSteps(Messenger):
    """Around a model, it makes NumPyro's own run of the scan take its steps as `Scan.step` does."""

    def process_message(self, msg: Any) -> None:
        if not is_scan(msg):
            return
        scan, run, given = Scan.of(msg, self), msg["fn"], msg["kwargs"]["substitute_stack"]
        # NumPyro indexes these by the traced step, which an array of NumPy's does not allow.
        given[:] = [
            (kind, jax.tree.map(_on_device, source) if kind != "replay" else source)
            for kind, source in given
        ]
        if scan.foreign or not any(isinstance(each, _TAKEN_IN) for each in scan.around):
            return

        @wraps(run)
        def with_handlers(*_: Any, **options: Any) -> Any:
            timed = jnp.arange(scan.length), scan.inputs
            last, (trace, outputs) = run(
                lambda carry, now: scan.step(now[0], carry, now[1]),
                *(scan.init, timed, scan.length, scan.reverse),
                **options,
            )
            self._send_out([site for site in trace.trace.values() if site["type"] != "plate"])
            trace.trace.clear()
            return last, (trace, outputs)

        msg["fn"] = with_handlers

    def _send_out(self, sites: list[Any]) -> None:
        """Past the model's own handlers, which have acted on them already."""
        position = _PYRO_STACK.index(self)
        inner = _PYRO_STACK[position:]
        del _PYRO_STACK[position:]
        try:
            for site in sites:
                apply_stack(site)
        finally:
            _PYRO_STACK.extend(inner)


class ThrowawayScan(Messenger):
    """Around a model that runs uncompiled, it frees the code that is compiled for the scan.

    JAX would keep that of every run, and a few hundred use up the memory maps of a process.
    """

    def process_message(self, msg: Any) -> None:
        if not is_scan(msg):
            return

        @wraps(run := msg["fn"])
        def once(*args: Any, **options: Any) -> Any:
            traced, form = jax.make_jaxpr(lambda: run(*args, **options), return_shape=True)()
            leaves = jax.jit(lambda known: eval_jaxpr(traced.jaxpr, known))(traced.consts)
            return jax.tree.unflatten(jax.tree.structure(form), leaves)

        msg["fn"] = once


@contextmanager
def running_model(validates: bool = False) -> Generator[None]:
    """For every run of a model. All threads share NumPyro's handlers, so they take turns."""
    with _HANDLERS, nullcontext() if validates else numpyro.validation_enabled(False):
        try:
            yield
        except NotImplementedError as error:
            if "under a `plate`" not in str(error):
                raise
            raise ProgramError(
                "The scan stands inside a plate, which NumPyro does not allow; move the plate into "
                "the step function, with time as the data's first axis. For independent bursts, "
                "write the model for one, and give estimate or fit a batch."
            ) from None


def trace_sites(
    model: Callable[..., Any], key: Any, keywords: Mapping[str, Any], validates: bool = True
) -> dict[str, Any]:
    """NumPyro's own trace of one run."""
    with running_model(validates):
        return handlers.trace(handlers.seed(HandlersInSteps(model), key)).get_trace(**keywords)
