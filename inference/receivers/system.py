"""What the commands need to know of a model beyond its declaration."""

import difflib
import inspect
import reprlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache
from typing import Any

import jax
import numpy as np
from jax.core import Tracer

from ...models import Constellation, constellation
from ..mcmc import NUTSReference
from ..program import ThrowawayScan, data_site, taking_received, trace_sites
from ..progress import counted
from ..results import Card, Carded, Engine, Result, first_values
from ..smc import SMC

Settings = dict[str, Any]
Arrays = dict[str, np.ndarray]
Batch = tuple[np.ndarray, Settings, Settings, Arrays]
"""The samples, the settings that bursts share, those that differ, and the truth; bursts first."""


def nearest_name(name: Any, known: Any) -> str:
    """The end of a sentence that refuses `name`."""
    close = difflib.get_close_matches(str(name), list(known), n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(known) or 'none'}."


@dataclass(frozen=True)
class Bursts:
    """What a receiver is given: never the truth.

    Attributes:
        keys: One for each burst, so that its result does not depend on the rest of the batch.
        received: (bursts, *the shape of one).
        shared: The settings that all bursts have in common.
        own: Those that differ, each with the bursts along its first axis.
        num_particles: None leaves the choice to the receiver.
    """

    keys: jax.Array
    received: np.ndarray
    shared: Settings
    own: Settings = field(default_factory=dict)
    num_particles: int | None = None
    progress_bar: bool = False

    def __iter__(self) -> Iterator[tuple[jax.Array, np.ndarray, Settings]]:
        every = range(len(self.received))
        for index in counted(every, "bursts", self.progress_bar) if len(every) > 1 else every:
            own = {name: values[index] for name, values in self.own.items()}
            yield self.keys[index], self.received[index], self.shared | own


@dataclass(frozen=True)
class Received:
    """A receiver's arrays, with the bursts first; and each burst's posterior, if a filter ran.

    If the filter ran on padded samples, `steps` is the number of the real ones. `notes` say
    for each burst which algorithm ran, and in a second line on which model and settings.

    `correction` is for `best`: the names of the arrays that its guided filter changes, and what gives
    this result with those changed. It is called only when one of them is read.
    """

    arrays: Arrays
    posteriors: list[Result] = field(default_factory=list)
    steps: int | None = None
    notes: list[str] = field(default_factory=list)
    correction: "tuple[Collection[str], Callable[[], Received]] | None" = None

    @classmethod
    def stack(
        cls, results: list[tuple[Arrays, Result | None]], notes: Sequence[str] = ()
    ) -> "Received":
        """From each burst's arrays and posterior. Only arrays that all bursts have are kept."""
        names = [name for name in results[0][0] if all(name in each for each, _ in results)]
        arrays = {name: np.stack([each[name] for each, _ in results]) for name in names}
        posteriors = [posterior for _, posterior in results if posterior is not None]
        return cls(arrays, posteriors, notes=list(notes))

    def corrected(self, name: str | None = None) -> "Received":
        """After any `correction`; unless that leaves the array `name` as it is."""
        if self.correction is None or name is not None and name not in self.correction[0]:
            return self
        return self.correction[1]()

    def mapped(self, function: Callable[[Arrays], Arrays], **changes: Any) -> "Received":
        """With `function` applied to the arrays, now and after any correction."""
        later = cache(lambda: self.corrected().mapped(function, **changes))
        correction = self.correction and (self.correction[0], later)
        return replace(self, arrays=function(self.arrays), correction=correction, **changes)


Receiver = Callable[[Bursts], Received]


@dataclass(frozen=True, repr=False)
class Burst(Carded):
    """A simulated burst: what a receiver may see, and apart from that the `truth`.

    Attributes:
        received: The samples, (steps, ...).
        settings: The model's keywords, for `estimate`.
        truth: The sent `symbols`, and each site's value; steps first for those in the scan.
    """

    received: np.ndarray
    settings: Settings
    truth: Arrays

    def _card(self) -> Card:
        parts = {"received": self.received}
        for label, each in (("truth", self.truth), ("settings", self.settings)):
            parts |= {f"{label}[{name!r}]": value for name, value in each.items()}
        rows = [
            [name, str(np.shape(x)), first_values(x)]
            if isinstance(x, np.ndarray | jax.Array | np.generic | float)
            else [name, "", getattr(x, "__name__", None) or reprlib.repr(x)]
            for name, x in parts.items()
        ]
        return Card(["Burst"], [["", "shape", "first values"], *rows])


@lru_cache(maxsize=32)
def shared_filter(
    model: Callable[..., Any], num_particles: int, marginalize: Any = True, **options: Any
) -> SMC:
    """One `SMC` for equal arguments, so that it compiles once. A mapping is given as its items."""
    chosen = marginalize if isinstance(marginalize, bool) else dict(marginalize)
    return SMC(model, num_particles, marginalize=chosen, **options)


@lru_cache(maxsize=32)
def shared_reference(model: Callable[..., Any], **options: Any) -> NUTSReference:
    """As `shared_filter`."""
    return NUTSReference(model, **options)


def draw_sites(
    model: Callable[..., Any], key: jax.Array, settings: Settings, received: Any = None
) -> dict[str, Any]:
    """Every site of one run of `model`, by default without data; the simulated data are `received`."""
    running = model if isinstance(key, Tracer) else ThrowawayScan(model)
    trace = trace_sites(running, key, settings | {"received": received})
    data = data_site(model, settings, trace) if received is None else None
    return {
        "received" if name == data else name: site["value"]
        for name, site in trace.items()
        if site["type"] in ("sample", "deterministic")
        and not site.get("infer", {}).get("is_auxiliary")
    }


def declared_periods(model: Callable[..., Any], settings: Settings) -> dict[str, float]:
    """The periods that the model's sites state."""
    periods = {}

    def run(key: jax.Array) -> None:
        trace = trace_sites(model, key, settings | {"received": None})
        for name, site in trace.items():
            if period := site.get("infer", {}).get("period"):
                periods[name] = float(period)

    jax.eval_shape(run, jax.random.key(0))
    return periods


class System:
    """A model with its receivers, and what a sweep needs to know to score them.

    A subclass sets `name`, `model` and `methods`, and overrides what is special about its model.
    An instance goes wherever a model's name does. In the methods that sweeps call, `settings`
    have the defaults filled in, and `truth` and `arrays` have the bursts first.

    Attributes:
        name: For messages and reports.
        model: The NumPyro program. It takes its observations as `received`.
        methods: The receivers by name; `best` is the default.
        genies: Ideal receivers that are told part of the truth, as baselines in sweeps.
        only_by_name: The methods and genies that a sweep of "all" leaves out.
        burst_rank: The number of axes of one burst; None if the model itself must tell.
        setting_ranks: The number of axes of each setting that is not a scalar.
        small_settings: Those that replace the defaults in a burst that is simulated to check a filter.
        cfo_in_cycles_per_sample: Whether `cfo` times the sample rate is in hertz.

    >>> from carrierzoo.inference.receivers import estimate
    >>> from carrierzoo.models import blind_cfo
    >>> class Slicer(System):
    ...     name, model = "slicer", staticmethod(blind_cfo)
    ...     methods = {"best": lambda bursts: Received({"symbols": np.sign(bursts.received.real)})}
    >>> estimate(Slicer(), jax.random.key(0), [0.9 + 0j, -1.2])["symbols"].tolist()
    [1.0, -1.0]
    """

    name: str
    model: Callable[..., Any]
    methods: Mapping[str, Receiver]
    genies: Mapping[str, Callable[[Bursts, Arrays], Received]] = {}
    only_by_name: tuple[str, ...] = ()
    burst_rank: int | None = 1
    setting_ranks: Mapping[str, int] = {}
    small_settings: Mapping[str, Any] = {}
    num_particles = 1000
    cfo_in_cycles_per_sample = True

    @property
    def defaults(self) -> Settings:
        """The model's settings, with their default values."""
        parameters = inspect.signature(self.model).parameters.values()
        named = (
            each for each in parameters if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
        )
        return {
            each.name: each.default for each in named if each.name not in ("received", "first_step")
        }

    @property
    def units(self) -> dict[str, str]:
        """Of the sites and outputs that have one, for the axes of plots."""
        offset = "cycles/symbol" if self.cfo_in_cycles_per_sample else "subcarrier spacings"
        units = {"phase": "rad", "drift": "cycles/symbol²"}
        units |= dict.fromkeys(("cfo", "initial_cfo", "cfo_step"), offset)
        return units | dict.fromkeys(
            ("channel", "initial_channel", "fading", "gain"), "linear gain"
        )

    def takes_real(self, settings: Settings) -> bool:
        """Whether real samples are soft symbols to it, and not I and Q with one of them left out."""
        return False

    def check_settings(self, settings: Settings) -> None:
        defaults = self.defaults
        for name, value in settings.items():
            if name not in defaults:
                raise ValueError(
                    f"{self.name} has no setting {name!r}; {nearest_name(name, defaults)}"
                )
            if isinstance(value, str) and isinstance(defaults[name], int | float | complex):
                raise ValueError(f"The setting {name} must be a number, not {value!r}.")
        for name, default in defaults.items():
            if default is inspect.Parameter.empty and name not in settings:
                raise ValueError(
                    f"{self.name} needs the setting {name}; give it with --set {name}=VALUE."
                )

    def check_values(self, received: np.ndarray, settings: Settings) -> None:
        """Lets the declaration refuse bad settings, which it cannot once they are traced."""
        try:
            keywords = self.tractable(received, self.fill_in(received, settings))
            jax.eval_shape(lambda: draw_sites(self.model, jax.random.key(0), keywords, received))
        except (TypeError, IndexError, NameError, AttributeError) as error:
            detail = str(error).partition("\n")[0]
            raise ValueError(
                f"{self.name} fails on these settings and samples: {detail}"
            ) from error

    def check_method(self, method: str | Engine) -> None:
        if isinstance(method, Engine):
            if taking_received(method.model) != self.model:
                raise ValueError(
                    f"The {type(method).__name__} was made for another model than {self.name}."
                )
        elif method not in self.methods:
            raise ValueError(
                f"{self.name} has no method {method!r}; {nearest_name(method, self.methods)}"
            )

    def fill_in(self, received: np.ndarray, settings: Settings) -> Settings:
        """The model's keywords for one burst, with what can be read off the samples filled in."""
        return settings

    def tractable(self, received: np.ndarray, settings: Settings) -> Settings:
        """The keywords under which a particle filter and NUTS can take this burst at all."""
        return settings

    def filter(self, method: str, num_particles: int | None) -> SMC:
        """The filter that `compare` puts to the test."""
        if method != "best":
            raise ValueError(f"The method {method!r} of {self.name} has no posterior to compare.")
        return shared_filter(self.model, num_particles or self.num_particles)

    def reference(self, progress_bar: bool) -> Any:
        """What `compare` judges by."""
        return shared_reference(self.model, progress_bar=progress_bar)

    def truth(self, sites: Arrays, settings: Settings) -> Arrays:
        """The simulated sites under the names that the receivers' outputs have."""
        return sites

    def simulate(self, key: jax.Array, settings: Settings) -> Burst:
        sites = jax.device_get(draw_sites(self.model, key, settings))
        known = {
            name: value for name, value in (self.defaults | settings).items() if value is not None
        }
        received = np.asarray(sites.pop("received"))
        truth = self.truth(sites, self.defaults | settings)
        return Burst(received, self.fill_in(received, known), truth)

    def simulate_batch(self, keys: jax.Array, settings: Settings) -> Batch | None:
        """The bursts that `simulate` gives for `keys`, if there is a quicker way than the sweep's own.

        Here `settings` are only those that were given.
        """
        return None

    def is_batch(self, received: np.ndarray, settings: Settings) -> bool:
        """Whether the samples have a first axis of bursts."""
        return self.burst_rank is not None and received.ndim > self.burst_rank

    def alphabet(self, settings: Settings) -> Constellation | None:
        """That of `symbols`."""
        name = settings.get("constellation")
        return None if name is None else constellation(name)

    def data_mask(self, bursts: Bursts, truth: Arrays) -> np.ndarray:
        """True for the symbols that count; it is broadcast to `truth["symbols"]`."""
        return np.array(True)

    def data_fraction(self, settings: Settings) -> float:
        """The share of the sent energy that is neither pilot nor prefix, for Eb/N0."""
        return 1.0

    def periods(self, settings: Settings) -> dict[str, float]:
        """By name, the period of each quantity whose error is circular.

        If that of `phase` is 2π/M the receiver is blind, and each burst's symbols are scored under
        the best of the M rotations.
        """
        return {"phase": 2 * np.pi} | declared_periods(self.model, settings)

    def measures(self, arrays: Arrays, truth: Arrays, bursts: Bursts) -> Arrays:
        """More scores to be averaged, each (bursts, ...). They add to, or replace, the `mse_<name>`."""
        return {}

    def bounds(self, settings: Settings) -> dict[str, dict[str, float]]:
        """Curves to draw in, as `{label: {measure: value}}`. "AWGN theory" is there already."""
        return {}


def split_settings(
    system: System, settings: Settings, count: int | None
) -> tuple[Settings, Settings]:
    """The settings that `count` bursts share, and those with one value for each. None is no batch."""
    system.check_settings(settings)
    shared, own = {}, {}
    for name, value in settings.items():
        rank = system.setting_ranks.get(name, 0)
        if isinstance(value, list | tuple):
            value = np.asarray(value)
        if system.burst_rank is None:
            # Nothing states the rank of a user's setting but its default.
            default = system.defaults[name]
            is_number = isinstance(default, int | float | complex | np.ndarray | jax.Array)
            differs = is_number and np.shape(value) == (count, *np.shape(default))
            (own if differs else shared)[name] = value
        elif value is None or np.ndim(value) == rank:
            shared[name] = value
        elif np.ndim(value) == rank + 1 and len(value) == count:
            own[name] = value
        else:
            wanted = f"have {rank} axes" if rank else "be a single value"
            batch = f", or have a first axis for the {count} bursts" if count else ""
            raise ValueError(
                f"The setting {name} must {wanted}{batch}, but has the shape {np.shape(value)}."
            )
    return shared, own
