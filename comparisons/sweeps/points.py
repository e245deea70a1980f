"""One point of a sweep: its settings, its bursts, and their scores."""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from ...inference import FilterError, announce, collected_problems
from ...inference.receivers import (
    SINGLE_PASS,
    Arrays,
    Bursts,
    Frame,
    Settings,
    System,
    coded_genie,
    coded_receiver,
    find_receiver,
    split_settings,
)
from ...models import noise_variance_from_snr
from ...models.blocks import whole_number
from ..execution import simulate_batch, simulate_coded_batch
from .energy import symbol_energy
from .evidence import information_densities
from .gmi import gmi_by_scale
from .rates import GMI, gmi_label, link_scores
from .schedule import Task
from .scoring import error_counts, message_errors, site_variables, squared_errors
from .source import sent_symbols

RATIOS = ("snr_db", "ebn0_db")

Measures = Callable[[Arrays, Arrays, Bursts], Mapping[str, Any]]


@dataclass(frozen=True)
class Method:
    """A receiver, genie or engine, with its own particles, and settings that only it is given.

    >>> methods = {"few": Method("smc", 50), "misled": Method("best", settings={"linewidth": 1e-3})}
    """

    name: Any
    num_particles: int | None = None
    settings: Settings = field(default_factory=dict)


@dataclass(frozen=True)
class Point:
    """`identity` picks its bursts. Points with None are paired: they have the same ones."""

    identity: int | None
    settings: Settings
    num_particles: int | None
    periods: dict[str, float]
    label: str = ""


# A class apart, as a point's fields are part of the name under which its chunks are stored.
@dataclass(frozen=True, kw_only=True)
class CodedPoint(Point):
    """A point whose bursts carry codewords."""

    code: Any
    frame: Frame


def _frame(system: System, settings: Settings) -> Frame:
    burst = system.simulate(jax.random.key(0), settings)
    return Frame.of(system, burst.received, burst.settings)


def settings_at(system: System, given: Settings, code: Any = None) -> Settings:
    """The model's keywords, with a ratio in decibels turned into its noise variance."""
    ratios = [name for name in RATIOS if name in given and name not in system.defaults]
    settings = {name: value for name, value in given.items() if name not in ratios}
    if not ratios:
        return split_settings(system, settings, None)[0]
    if "noise_variance" not in system.defaults:
        raise ValueError(
            f"{system.name} has no setting noise_variance for {ratios[0]} to set; "
            "name one of its settings with --over."
        )
    if len(ratios) > 1 or "noise_variance" in settings:
        raise ValueError("Give only one of snr_db, ebn0_db and noise_variance.")
    decibels = given[ratios[0]]
    if isinstance(decibels, str) or np.ndim(decibels) or not abs(decibels) < 300:
        raise ValueError(f"{ratios[0]} must be a number of decibels, not {decibels!r}.")
    settings = split_settings(system, settings | {"noise_variance": 1.0}, None)[0]
    full, bits, fraction = system.defaults | settings, 1, 1.0
    if ratios == ["ebn0_db"]:
        if (alphabet := system.alphabet(full)) is None:
            raise ValueError(
                f"Eb/N0 needs a data_symbol or a setting constellation, which {system.name} lacks."
            )
        bits = alphabet.bits_per_symbol
        fraction = system.data_fraction(full)
        if code is not None:
            bits *= code.dimension / code.length
            if type(system).data_fraction is System.data_fraction:
                fraction = _frame(system, settings).data_fraction
    variance = noise_variance_from_snr(decibels, bits_per_symbol=bits, data_fraction=fraction)
    return settings | {"noise_variance": float(variance) * symbol_energy(system, settings)}


def point_at(
    system: System, over: str, value: Any, given: Settings, particles: Any, code: Any
) -> Point:
    if over == "num_particles":
        particles = whole_number(over, value, 1)
    else:
        given = given | {over: value}
    settings = settings_at(system, given, code)
    periods = system.periods(system.defaults | settings)
    # From the value and not its place, so that adding a point changes no other.
    text = value if isinstance(value, str) else repr(float(value) + 0.0)
    identity = 0 if over == "num_particles" else zlib.crc32(text.encode())
    fields = identity, settings, particles, periods, f"{over} = {value}"
    if code is None:
        return Point(*fields)
    frame = _frame(system, settings)
    frame.count(code)
    return CodedPoint(*fields, code=code, frame=frame)


@jax.jit
def _burst_keys(key: jax.Array, identity: Any, numbers: Any) -> tuple[jax.Array, jax.Array]:
    point_key = key if identity is None else jax.random.fold_in(key, identity)
    keys = jax.vmap(lambda number: jax.random.split(jax.random.fold_in(point_key, number)))(numbers)
    return keys[:, 0], keys[:, 1]


def simulated_bursts(
    system: System, key: jax.Array, point: Point, numbers: Any
) -> tuple[Bursts, Arrays]:
    """The bursts of a point that have these numbers, and their truth."""
    identity = None if point.identity is None else np.uint32(point.identity)
    burst_keys, receiver_keys = _burst_keys(key, identity, np.asarray(numbers, np.uint32))
    if isinstance(point, CodedPoint):
        batch = simulate_coded_batch(system, burst_keys, point.settings, point.code, point.frame)
    else:
        batch = simulate_batch(system, burst_keys, point.settings)
    received, shared, own, truth = batch
    return Bursts(receiver_keys, received, shared, own, point.num_particles), truth


def is_genie(system: System, method: Method) -> bool:
    return isinstance(method.name, str) and method.name not in (*system.methods, SINGLE_PASS)


def _received(system: System, method: Method, bursts: Bursts, truth: Arrays, point: Point) -> Any:
    if not isinstance(point, CodedPoint):
        if is_genie(system, method):
            return system.genies[method.name](bursts, truth)
        return find_receiver(system, method.name)(bursts)
    if is_genie(system, method):
        return coded_genie(system, method.name, point.code, bursts, truth)
    return coded_receiver(system, method.name, point.code, bursts)


def run_method(
    system: System, method: Method, simulated: Bursts, truth: Arrays, point: Point, numbers: Any
) -> tuple[Arrays, Bursts, np.ndarray]:
    """A method's arrays, the bursts as it was given them, and each one's first warning or "".

    Only a genie sees the truth. A warning or an error names the `point`, and the burst by its place
    in `numbers`.
    """
    bursts = replace(
        simulated,
        shared=simulated.shared | method.settings,
        own={name: x for name, x in simulated.own.items() if name not in method.settings},
        num_particles=method.num_particles or simulated.num_particles,
    )
    where = f"{getattr(method.name, 'name', method.name)} at {point.label}"
    among = f"bursts {numbers[0]} to {numbers[-1]}"
    try:
        with collected_problems() as problems:
            found = _received(system, method, bursts, truth, point)
    except FilterError as error:
        raise FilterError(f"{where} failed on one of the {among}: {error}") from error
    for problem in problems:
        burst = among if problem.burst is None else f"burst {numbers[problem.burst]}"
        announce(f"{where}, {burst}: {problem}")
    doubts = [
        next((str(each) for each in problems if each.burst in (None, index)), "")
        for index in range(len(numbers))
    ]
    return found.arrays, bursts, np.array(doubts)


def score_chunk(
    system: System,
    methods: list[Method],
    measures: Measures | None,
    evidence: Method | None,
    key: jax.Array,
    points: list[Point],
    task: Task,
) -> Arrays:
    """The scores of bursts `start` to `stop`, each named "method's index/kind/measure"."""
    point, start, stop = points[task[0]], task[1], task[2]
    (simulated, truth), scores = simulated_bursts(system, key, point, range(start, stop)), {}
    variables = site_variables(system, simulated)
    periods = {name: v.period for name, v in variables.items() if v.period} | point.periods
    # LLRs that include a decoder's priors have no information rate.
    sent = None if isinstance(point, CodedPoint) else sent_symbols(system, simulated, truth)
    if evidence is not None:
        if sent is None:
            raise ValueError(
                f"{system.name} sends no data, and so has no information rate; that needs a "
                "data_symbol, or a discrete site named 'symbol'."
            )
        options = point.settings, evidence.name, evidence.num_particles
        scores |= link_scores(sent, information_densities(system, simulated, sent, *options))
    for index, method in enumerate(methods):
        arrays, bursts, doubts = run_method(
            system, method, simulated, truth, point, range(start, stop)
        )
        scores[f"{index}/problem/"] = doubts
        means, rates = squared_errors(arrays, truth, periods), {}
        if isinstance(point, CodedPoint):
            means.pop("mse_message", None)
            means["rounds"] = arrays["rounds"]
            rates = message_errors(arrays, truth["message"], point.code, point.frame)
        for more in (system.measures, measures):
            means |= more(arrays, truth, bursts) if more else {}
        rates |= error_counts(system, arrays, truth, simulated, periods, variables)
        for kind, found in (("rate", rates), ("mean", means)):
            scores |= {f"{index}/{kind}/{name}": value for name, value in found.items()}
        # A measure of the user's keeps its name.
        if sent and GMI not in means and (nats := gmi_by_scale(arrays, sent, periods)) is not None:
            scores[gmi_label(index)] = sent.record(nats)
    if all(name.endswith("/problem/") for name in scores):
        raise ValueError(f"{system.name} has no latent site to score.")
    return scores
