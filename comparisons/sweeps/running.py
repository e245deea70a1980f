"""Error rates, mean squared errors and information rates against a setting, on the same bursts.

What a sweep asks of a model, such as which symbols count, is declared on `System`.
"""

import os
import warnings
import zlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from ...inference import FilterError, FilterWarning
from ...inference.receivers import (
    Arrays,
    Bursts,
    Model,
    Settings,
    System,
    find_system,
    nearest_name,
    split_settings,
)
from ...models import noise_variance_from_snr
from ...models.blocks import whole_number
from ..execution import Executor, describe, execution, fingerprint, model_identity, simulate_batch
from ..plotting import squared
from .evidence import EVIDENCES, information_densities
from .gmi import gmi_by_scale
from .rates import GMI, PER, gmi_label, link_scores, pooled_rates, unreliable_rates
from .result import Sweep, tabulate
from .schedule import Schedule, Task
from .scoring import error_counts, site_variables, squared_errors
from .source import sent_symbols
from .theory import awgn_error_rates

_RATIOS = ("snr_db", "ebn0_db")
_BATCH_SIZE = 50

Measures = Callable[[Arrays, Arrays, Bursts], Mapping[str, Any]]


@dataclass(frozen=True)
class Method:
    """A receiver or genie of the system, with its own particles, and settings that only it is given.

    >>> methods = {"few": Method("smc", 50), "misled": Method("best", settings={"linewidth": 1e-3})}
    """

    name: str
    num_particles: int | None = None
    settings: Settings = field(default_factory=dict)


@dataclass(frozen=True)
class _Point:
    identity: int
    settings: Settings
    num_particles: int | None
    periods: dict[str, float]


def _settings_at(system: System, given: Settings) -> Settings:
    """The model's keywords, with a ratio in decibels turned into its noise variance."""
    ratios = [name for name in _RATIOS if name in given and name not in system.defaults]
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
    variance = noise_variance_from_snr(decibels, bits_per_symbol=bits, data_fraction=fraction)
    return settings | {"noise_variance": float(variance)}


def _point(system: System, over: str, value: Any, given: Settings, particles: Any) -> _Point:
    if over == "num_particles":
        particles = whole_number(over, value, 1)
    else:
        given = given | {over: value}
    settings = _settings_at(system, given)
    periods = system.periods(system.defaults | settings)
    # From the value and not its place, so that adding a point changes no other.
    text = value if isinstance(value, str) else repr(float(value) + 0.0)
    identity = 0 if over == "num_particles" else zlib.crc32(text.encode())
    return _Point(identity, settings, particles, periods)


@jax.jit
def _burst_keys(key: jax.Array, identity: Any, indices: Any) -> tuple[jax.Array, jax.Array]:
    point_key = jax.random.fold_in(key, identity)
    keys = jax.vmap(lambda index: jax.random.split(jax.random.fold_in(point_key, index)))(indices)
    return keys[:, 0], keys[:, 1]


def _score_chunk(
    system: System,
    methods: list[Method],
    measures: Measures | None,
    evidence: Method | None,
    key: jax.Array,
    points: list[_Point],
    task: Task,
) -> Arrays:
    """The scores of bursts `start` to `stop`, each named "method's index/kind/measure"."""
    point, start, stop = points[task[0]], task[1], task[2]
    burst_keys, receiver_keys = _burst_keys(
        key, np.uint32(point.identity), np.arange(start, stop, dtype=np.uint32)
    )
    received, shared, own, truth = simulate_batch(system, burst_keys, point.settings)
    simulated, scores = Bursts(receiver_keys, received, shared, own, point.num_particles), {}
    variables = site_variables(system, simulated)
    periods = {name: v.period for name, v in variables.items() if v.period} | point.periods
    sent = sent_symbols(system, simulated, truth)
    if evidence is not None:
        if sent is None:
            raise ValueError(
                f"{system.name} sends no data, and so has no information rate; that needs a "
                "data_symbol, or a discrete site named 'symbol'."
            )
        options = point.settings, evidence.name, evidence.num_particles
        scores |= link_scores(sent, information_densities(system, simulated, sent, *options))
    for index, method in enumerate(methods):
        bursts = replace(
            simulated,
            shared=shared | method.settings,
            own={name: values for name, values in own.items() if name not in method.settings},
            num_particles=method.num_particles or point.num_particles,
        )
        try:
            if method.name in system.methods:
                arrays = system.methods[method.name](bursts).arrays
            else:
                arrays = system.genies[method.name](bursts, truth).arrays
        except FilterError as error:
            raise FilterError(
                f"{method.name} failed on one of the bursts {start} to {stop - 1}: {error}"
            ) from error
        means = squared_errors(arrays, truth, periods)
        for more in (system.measures, measures):
            means |= more(arrays, truth, bursts) if more else {}
        rates = error_counts(system, arrays, truth, simulated, periods, variables)
        for kind, found in (("rate", rates), ("mean", means)):
            scores |= {f"{index}/{kind}/{name}": value for name, value in found.items()}
        # A measure of the user's keeps its name.
        if sent and GMI not in means and (nats := gmi_by_scale(arrays, sent, periods)) is not None:
            scores[gmi_label(index)] = sent.record(nats)
    if not scores:
        raise ValueError(f"{system.name} has no latent site to score.")
    return scores


def _chosen_methods(system: System, methods: Any) -> dict[str, Method]:
    known = [*system.methods, *system.genies]
    if isinstance(methods, str):
        usual = [name for name in known if name not in system.only_by_name]
        methods = usual if methods == "all" else [methods]
    labelled = methods if isinstance(methods, Mapping) else {name: name for name in methods}
    chosen = {
        str(label): each if isinstance(each, Method) else Method(each)
        for label, each in labelled.items()
    }
    for method in chosen.values():
        if method.name not in known:
            raise ValueError(
                f"{system.name} has no method {method.name!r}; {nearest_name(method.name, known)}"
            )
    return chosen


def _chosen_evidence(choice: bool | str | Method) -> Method | None:
    if not isinstance(choice, str | Method):
        if choice not in (None, False, True):
            raise ValueError(f"information_rate must be True, a name or a Method, not {choice!r}.")
        return Method("best") if choice else None
    method = Method(choice) if isinstance(choice, str) else choice
    if method.name not in EVIDENCES:
        raise ValueError(
            f"There is no evidence {method.name!r}; {nearest_name(method.name, EVIDENCES)}"
        )
    if method.settings:
        raise ValueError(
            "The information rate is that of the simulated link, and takes no settings."
        )
    if method.num_particles is not None:
        whole_number("The evidence's particles or survivors", method.num_particles, 2)
        if method.name not in ("smc", "mixture-kalman"):
            raise ValueError("Only the evidences smc and mixture-kalman take a size; name one.")
    return method


def _identity(system: System, points: list[_Point], methods: list[Method]) -> str:
    """Of the system, and of its model under all the settings that it will be given."""
    defaults = system.defaults
    beliefs = [{k: v for k, v in each.settings.items() if k in defaults} for each in methods]
    traces = [
        model_identity(system.model, point.settings | belief)
        for point in points
        for belief in [{}, *filter(None, beliefs)]
    ]
    return fingerprint((type(system), defaults, traces), system.model)


def _curves(system: System, point: _Point) -> Mapping[str, Mapping[str, float]]:
    settings, curves = system.defaults | point.settings, {}
    name, variance = settings.get("constellation"), settings.get("noise_variance")
    if isinstance(name, str) and isinstance(variance, int | float) and variance > 0:
        curves["AWGN theory"] = awgn_error_rates(name, variance)
    return curves | system.bounds(settings)


def _checked_values(over: str, values: Any, settings: Settings) -> list[Any]:
    array = np.asarray(values)
    if array.ndim != 1 or not len(array) or array.dtype.kind not in "biufU":
        raise ValueError("values must be a list of numbers or of names, with at least one.")
    if len(set(array.tolist())) < len(array):
        raise ValueError("values must all differ.")
    if over in ("receiver", "curve", "bursts"):
        raise ValueError(f"A sweep's result keeps the name {over} for itself; rename the setting.")
    if over in settings:
        raise ValueError(f"{over} is swept, so it cannot be set too.")
    return array.tolist()


def sweep(
    model: Model,
    key: jax.Array,
    /,
    *,
    values: Sequence[Any] | np.ndarray,
    over: str = "snr_db",
    methods: str | Sequence[str] | Mapping[str, str | Method] = "best",
    target_errors: int | None = 200,
    max_bursts: int = 200,
    batch_size: int = _BATCH_SIZE,
    num_particles: int | None = None,
    measures: Measures | None = None,
    information_rate: bool | str | Method = False,
    rates_per: str = "symbol",
    out: str | os.PathLike[str] | None = None,
    scheduler: Any = None,
    num_processes: int = 1,
    executor: Executor | None = None,
    progress_bar: bool = False,
    **settings: Any,
) -> Sweep:
    """Simulates bursts at each of `values`, and scores every method on the same ones.

    A burst depends on the key, the point's value and its own number, and on nothing else.

    Args:
        model: A name in the zoo, `file.py:function`, or a NumPyro program.
        over: A setting; `snr_db` (Es/N0) or `ebn0_db`, which set `noise_variance`; or
            `num_particles`, whose points all get the same bursts.
        methods: Names of receivers and genies, "all", or a mapping from labels to either names
            or `Method`s.
        target_errors: A point stops once every method has this many bit errors, spread over at
            least 20 bursts. None spends the whole budget.
        max_bursts: The budget of a point.
        batch_size: The bursts in one chunk of work. It changes no result.
        measures: From (a method's arrays, the truth, the `Bursts`) to more scores by name, each
            (bursts, ...), to be averaged.
        information_rate: Also gives the link's own rate, (log p(y | symbols) − log p(y)) / n.
            True finds the quickest evidence that passes its checks. "exact", "smc" or
            "mixture-kalman" insists on one, and a `Method` also sets its particles or survivors.
            With it, `methods` may be empty.
        rates_per: What n counts, in that rate and in each method's `gmi`. "symbol" is every symbol
            sent, pilots too, on each antenna and subcarrier. "step" is the steps of the scan,
            such as the uses of a MIMO channel.
        out: A folder for the results, and for the finished chunks from which a run resumes.
        scheduler: The address of a Dask scheduler, or a `distributed.Client`.
        num_processes: Without a scheduler, how many share a long run on this machine.
        executor: That of a larger run, in place of `out` and `scheduler`.
        settings: The model's keywords, and `snr_db` or `ebn0_db` if another thing is swept.

    >>> curves = sweep("blind-cfo", jax.random.key(0), values=[0, 6], max_bursts=5, num_symbols=20)
    >>> curves.dataset["ber"].dims
    ('receiver', 'snr_db')
    """
    system = find_system(model)
    chosen, values = _chosen_methods(system, methods), _checked_values(over, values, settings)
    evidence = _chosen_evidence(information_rate)
    if not (chosen or evidence):
        raise ValueError("A sweep needs at least one method, or the information rate.")
    if rates_per not in PER:
        raise ValueError(f"rates_per must be 'symbol' or 'step', not {rates_per!r}.")
    max_bursts = whole_number("max_bursts", max_bursts, 1)
    batch_size = whole_number("batch_size", batch_size, 1)
    if target_errors is not None:
        target_errors = whole_number("target_errors", target_errors)
    if num_particles is not None:
        num_particles = whole_number("num_particles", num_particles)
    points = [_point(system, over, value, settings, num_particles) for value in values]
    run = {"command": "sweep", "key": key, "over": over, "values": values, "settings": settings}
    run |= {"methods": {label: vars(method) for label, method in chosen.items()}}
    run |= {"num_particles": num_particles}
    run |= {"information_rate": vars(evidence)} if evidence else {}

    @cache
    def identity() -> str:
        return _identity(system, points, list(chosen.values()))

    def described() -> dict[str, Any]:
        return run | {"model": identity(), "measures": measures}

    work = partial(_score_chunk, system, list(chosen.values()), measures, evidence, key, points)
    with (
        nullcontext(executor)
        if executor
        else execution(described, out, scheduler, num_processes, progress_bar)
    ) as runner:
        name = None if runner.folder is None else fingerprint((identity(), work), system.model)
        with tqdm(desc="sweep", unit="chunk", leave=False, disable=not runner.progress_bar) as bar:
            schedule = Schedule(
                len(points), target_errors, max_bursts, batch_size, runner.width, bar
            )
            runner.run(work, schedule, name)

    noise = {"noise_variance"} if {over, *settings} & set(_RATIOS) else set()
    fixed = {k: v for k, v in (system.defaults | settings).items() if k not in {over, *noise}}
    record = run | {"settings": fixed, "model": system.name}
    record |= {"target_errors": target_errors, "max_bursts": max_bursts}
    scores = schedule.scores()
    genies = [label for label, method in chosen.items() if method.name not in system.methods]
    result = tabulate(
        describe(record) | {"values": values},
        list(chosen),
        scores,
        [_curves(system, point) for point in points],
        pooled_rates(scores, list(chosen), genies, over, rates_per),
    )
    for name, unit in system.units.items():
        if f"mse_{name}" in result.dataset:
            result.dataset[f"mse_{name}"].attrs["units"] = squared(unit)
    if out is not None:
        result.save(out)
    if doubts := unreliable_rates(result.dataset):
        warnings.warn(doubts, FilterWarning, stacklevel=2)
    return result
