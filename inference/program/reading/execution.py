"""Reading a NumPyro program as two pure functions, a start and a step.

The function that a model gives to `scan` closes over the static sites, so each call of `step` runs
the code before the scan again, with the values of one particle. The compiler drops whatever the
step does not use.
"""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from numpyro import handlers
from numpyro.primitives import Messenger

from ...errors import ProgramError
from .rows import row, row_of_site, whole_shape
from .scans import Scan, is_scan, running_model
from .sites import Site

Values = dict[str, jax.Array]
Chooser = Callable[[str, Any], jax.Array]
"""Gives the value of a latent site, from its name and its distribution."""


class Execution(NamedTuple):
    """One run of the code before the scan, or of one step.

    `values` has the latent and deterministic sites, in a step the static ones too. `carry` has
    the leaves of the carry that leaves this part, and `inputs` those of the scan's `xs`.
    `aliases` has the position in the carry of each site that is carried as it is.
    `returned` is what the step function gave.
    """

    sites: dict[str, Site]
    values: Values
    carry: list[jax.Array]
    inputs: list[jax.Array]
    aliases: dict[str, int]
    returned: Any = None


class _ScanReached(Exception):
    pass


class _Recorder(Messenger):
    """Fills in latent sites with `choose`, and stops the program at its scan."""

    scan: Scan

    def __init__(
        self, choose: Chooser, shifts: Mapping[str, Any], priors: Mapping[str, Any], inside: bool
    ) -> None:
        super().__init__()
        self.choose, self.shifts, self.priors, self.inside = choose, shifts, priors, inside
        self.sites: dict[str, Site] = {}
        self.values: Values = {}

    def process_message(self, msg: Any) -> None:
        msg["stop"] = True
        if msg["type"] == "control_flow":
            self._take_scan(msg)
        elif msg["type"] == "prng_key":
            raise ProgramError(
                "The model calls numpyro.prng_key(), or handlers.block hides its scan or a latent "
                "site; draw with numpyro.sample, and hide only sites that have a value."
            )
        elif msg["type"] == "plate" and msg["args"][1] not in (None, msg["args"][0]):
            raise ProgramError(f"Plate {msg['name']!r} subsamples; remove its subsample_size.")
        elif msg["type"] in ("sample", "deterministic"):
            if msg["name"] in self.sites or msg["name"] in self.values:
                raise ProgramError(f"Two sites are named {msg['name']!r}; rename one.")
            self._take_site(msg)

    def _take_site(self, msg: Any) -> None:
        name, latent = msg["name"], msg["type"] == "sample" and msg["value"] is None
        distribution = msg.get("fn")
        if msg["type"] == "sample" and msg["kwargs"]["sample_shape"]:
            distribution = distribution.expand_by(msg["kwargs"]["sample_shape"])
        distribution = self.priors.get(name, distribution)
        value = jnp.asarray(self.choose(name, distribution) if latent else msg["value"])
        if latent or msg["type"] == "deterministic":
            self.values[name] = value
        msg["value"] = value + self.shifts[name] if name in self.shifts else value
        if msg["type"] == "sample":
            plates = tuple(msg["cond_indep_stack"])
            self.sites[name] = Site(
                name, distribution, value, not latent, msg["scale"], plates, msg["infer"]
            )

    def _take_scan(self, msg: Any) -> None:
        if not is_scan(msg):
            raise ProgramError("The model uses NumPyro's cond; choose with jnp.where instead.")
        if self.inside:
            raise ProgramError(
                "The model has a scan inside its scan; flatten them into one, or use a plate."
            )
        self.scan = Scan.of(msg, self)
        for handler in self.scan.foreign:
            raise ProgramError(
                f"The scan stands inside a {type(handler).__name__} handler; "
                "move the handler into the step function."
            )
        if self.scan.reverse:
            raise ProgramError("The scan has reverse=True; flip its inputs and scan forwards.")
        raise _ScanReached


class _Rest(_Recorder):
    """Goes on as if the scan had `returned`, and records the random sites that follow.

    With `now`, a step's index, the length and `Program.tail`, it records that step's part of them.
    """

    def __init__(
        self,
        choose: Chooser,
        shifts: Any,
        priors: Any,
        static: Values,
        returned: Any,
        now: Any = (),
    ) -> None:
        super().__init__(choose, shifts, priors, inside=False)
        self.static, self.returned, self.now, self.is_past = static, returned, now, False

    def _take_scan(self, msg: Any) -> None:
        if not is_scan(msg):
            super()._take_scan(msg)
        carry, outputs = self.returned
        msg["value"], self.is_past = ((0, None, carry), (SimpleNamespace(trace={}), outputs)), True

    def _take_site(self, msg: Any) -> None:
        if not self.is_past or msg["type"] == "deterministic":
            msg["value"] = self.static[msg["name"]] if msg["value"] is None else msg["value"]
        elif not self.now:
            super()._take_site(msg)
        elif self.now[2][msg["name"]]:
            super()._take_site(own := row_of_site(msg, self.now[0]))
            if msg["value"] is None:
                msg["value"] = jnp.broadcast_to(own["value"], whole_shape(msg))
        else:
            is_last = jnp.asarray(self.now[0] == self.now[1] - 1)
            super()._take_site(msg | {"fn": msg["fn"].mask(is_last)})


@dataclass
class Program:
    """A model bound to its arguments, as two pure functions: `start` and `step`.

    Attributes:
        model: Runs the model; it takes no argument.
        carry_types: The shapes and types of the carry's leaves, once they are known.
        fixed_inputs: By position, the leaves of `xs` that depend on no static site. Taking them
            from here keeps their computation out of the loop.
        priors: Distributions that stand in for those of some latent sites.
        tail: The random sites after the scan, which `step` takes in; and whether each has a row for
            every step, or counts in the last step only.
    """

    model: Callable[[], Any]
    carry_types: list[Any] | None = None
    fixed_inputs: Mapping[int, jax.Array] | None = None
    priors: Mapping[str, Any] = field(default_factory=dict)
    tail: Mapping[str, bool] = field(default_factory=dict)

    def _prefix(self, choose: Chooser, shifts: Mapping[str, Any]) -> _Recorder:
        recorder = _Recorder(choose, shifts, self.priors, inside=False)
        with running_model(), contextlib.suppress(_ScanReached), recorder:
            self.model()
            raise ProgramError(
                f"The model has no scan (its sites: {', '.join(recorder.sites) or 'none'}); put "
                "the per-step sites in a function for numpyro.contrib.control_flow.scan."
            )
        return recorder

    def _typed(self, carry: Any) -> list[jax.Array]:
        leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(carry)]
        if self.carry_types is None:
            return leaves
        return [
            jnp.broadcast_to(leaf.astype(like.dtype), like.shape)
            for leaf, like in zip(leaves, self.carry_types, strict=True)
        ]

    def start(self, choose: Chooser, shifts: Mapping[str, Any] | None = None) -> Execution:
        """Runs the code before the scan. `shifts` are added to sites, to probe for periods."""
        prefix = self._prefix(choose, shifts or {})
        inputs = [jnp.asarray(leaf) for leaf in jax.tree.leaves(prefix.scan.inputs)]
        return Execution(prefix.sites, prefix.values, self._typed(prefix.scan.init), inputs, {})

    def length(self, choose: Chooser) -> int:
        return int(self._prefix(choose, {}).scan.length)

    def arguments(self, static: Values, carry: list[jax.Array], time: Any) -> tuple[Any, Any]:
        """The carry and the input of one step, in the form that the model gave them."""
        return self._arguments(self._prefix(lambda name, _: static[name], {}).scan, carry, time)

    def _arguments(self, scan: Scan, carry: list[jax.Array], time: Any) -> tuple[Any, Any]:
        leaves, form = jax.tree.flatten(scan.inputs)
        fixed = self.fixed_inputs or {}
        now = [row(jnp.asarray(fixed.get(index, leaf)), time) for index, leaf in enumerate(leaves)]
        return jax.tree.unflatten(jax.tree.structure(scan.init), carry), form.unflatten(now)

    def step(
        self,
        static: Values,
        carry: list[jax.Array],
        time: Any,
        choose: Chooser,
        shifts: Mapping[str, Any] | None = None,
    ) -> Execution:
        """Runs step `time`, given the static sites and the leaves of the incoming carry."""
        prefix = self._prefix(lambda name, _: static[name], {})
        scan = prefix.scan
        recorder = _Recorder(choose, shifts or {}, self.priors, inside=True)
        with running_model(), recorder:
            carry, output = scan.step(time, *self._arguments(scan, carry, time))
        if jax.tree.structure(carry) != jax.tree.structure(scan.init):
            raise ProgramError("The step function must return a carry of the form that it gets.")
        if self.tail:
            # Row t of these sites reads row t of the outputs alone, so the others may be anything.
            outputs = jax.tree.map(lambda leaf: jax.lax.broadcast(leaf, (scan.length,)), output)
            now = time, scan.length, self.tail
            rest = _Rest(choose, shifts or {}, self.priors, static, (carry, outputs), now)
            with running_model(), rest:
                self.model()
            recorder.sites |= rest.sites
            recorder.values |= rest.values
        aliases = {
            name: position
            for position, leaf in enumerate(jax.tree.leaves(carry))
            for name, value in recorder.values.items()
            if leaf is value
        }
        values = prefix.values | recorder.values
        return Execution(recorder.sites, values, self._typed(carry), [], aliases, (carry, output))

    def rest(self, static: Values, carry: Any, outputs: Any, choose: Chooser) -> dict[str, Site]:
        """The random sites after the scan, whole, if it returns `carry` and `outputs`."""
        recorder = _Rest(choose, {}, {}, static, (carry, outputs))
        with running_model(), recorder:
            self.model()
        return recorder.sites

    def after_the_scan(self, known: set[str]) -> dict[str, Any]:
        """NumPyro's own trace of the sites that are not among those `known`."""
        scans: list[Any] = []

        class Watcher(Messenger):
            def process_message(self, msg: Any) -> None:
                scans.extend([msg] * is_scan(msg))

        with running_model(), Watcher():
            trace = handlers.trace(handlers.seed(self.model, 0)).get_trace()
        kinds = "sample", "deterministic"
        after = {n: x for n, x in trace.items() if n not in known and x["type"] in kinds}
        if len(scans) > 1:
            where = f" (site {[*after][-1]!r} is outside the first)" if after else ""
            raise ProgramError(
                f"The model has two scans{where}; merge them into one step function."
            )
        return after

    def replay(self, key: jax.Array, latent: Values) -> tuple[Values, Values]:
        """Runs the whole model in NumPyro's own way, with the given latent sites, time first.

        Returns the latent and deterministic sites, and the observed ones.
        """
        latent = jax.tree.map(jnp.asarray, latent)
        with running_model(), handlers.block():
            model = handlers.substitute(handlers.seed(self.model, key), data=latent)
            trace = handlers.trace(model).get_trace()
        unobserved, observed = {}, {}
        for name, site in trace.items():
            if (
                site["type"] == "deterministic"
                or site["type"] == "sample"
                and not site["is_observed"]
            ):
                unobserved[name] = latent.get(name, site["value"])
            elif site["type"] == "sample" and not site["infer"].get("is_auxiliary"):
                observed[name] = site["value"]
        return unobserved, observed
