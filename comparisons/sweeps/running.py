"""Error rates, mean squared errors and information rates against a setting, on the same bursts.

What a sweep asks of a model, such as which symbols count, is declared on `System`.
"""

import json
import os
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from functools import cache, partial
from typing import Any

import jax
import numpy as np

from ...inference import Progress, announce, collected_problems
from ...inference.receivers import (
    SINGLE_PASS,
    Model,
    Settings,
    System,
    find_system,
    nearest_name,
    taken_code,
)
from ...inference.results import Engine
from ...models.blocks import whole_number
from ..execution import Executor, describe, execution, fingerprint, model_identity
from ..plotting import squared
from .evidence import EVIDENCES
from .points import RATIOS, Measures, Method, Point, is_genie, point_at, score_chunk
from .rates import PER, pooled_rates, unreliable_rates
from .result import Sweep, tabulate
from .schedule import Schedule
from .theory import awgn_error_rates

_BATCH_SIZE = 50


def _chosen_methods(system: System, methods: Any, is_coded: bool) -> dict[str, Method]:
    known = [*system.methods, *[SINGLE_PASS] * is_coded, *system.genies]
    if isinstance(methods, str | Engine):
        usual = [name for name in known if name not in system.only_by_name]
        methods = usual if methods == "all" else [methods]
    labelled = methods
    if not isinstance(methods, Mapping):
        labelled = {each.name if isinstance(each, Engine) else each: each for each in methods}
        if len(labelled) < len(set(methods)):
            raise ValueError("Two methods have one name; give a mapping from labels to them.")
    chosen = {
        str(label): each if isinstance(each, Method) else Method(each)
        for label, each in labelled.items()
    }
    for method in chosen.values():
        if isinstance(method.name, Engine):
            system.check_method(method.name)
        elif method.name not in known:
            raise ValueError(
                f"{system.name} has no method {method.name!r}; {nearest_name(method.name, known)}"
            )
    return chosen


def _chosen_evidence(system: System, choice: bool | str | Engine | Method) -> Method | None:
    if isinstance(choice, Engine):
        system.check_method(choice)
        return Method(choice)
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
        if method.name not in ("smc", "guided", "mixture-kalman"):
            raise ValueError(
                "Only the evidences smc, guided and mixture-kalman take a size; name one."
            )
    return method


def _identity(system: System, points: list[Point], methods: list[Method]) -> str:
    """Of the system, and of its model under all the settings that it will be given."""
    defaults = system.defaults
    beliefs = [{k: v for k, v in each.settings.items() if k in defaults} for each in methods]
    traces = [
        model_identity(system.model, point.settings | belief)
        for point in points
        for belief in [{}, *filter(None, beliefs)]
    ]
    return fingerprint((type(system), defaults, traces), system.model)


def _curves(system: System, point: Point) -> Mapping[str, Mapping[str, float]]:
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
    methods: str | Engine | Sequence[str | Engine] | Mapping[str, str | Engine | Method] = "best",
    target_errors: int | None = 200,
    max_bursts: int = 200,
    batch_size: int = _BATCH_SIZE,
    num_particles: int | None = None,
    measures: Measures | None = None,
    information_rate: bool | str | Engine | Method = False,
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
        methods: Engines, or names of receivers and genies; "all"; or a mapping from labels to
            those or to `Method`s.
        target_errors: A point stops once every method has this many bit errors, spread over at
            least 20 bursts. None spends the whole budget.
        max_bursts: The budget of a point.
        batch_size: The bursts in one chunk of work. It changes no result.
        measures: From (a method's arrays, the truth, the `Bursts`) to more scores by name, each
            (bursts, ...), to be averaged.
        information_rate: Also gives the link's own rate, (log p(y | symbols) − log p(y)) / n.
            True finds the quickest evidence that passes its checks. "exact", "guided", "smc" or
            "mixture-kalman", or an engine, insists on one; a `Method` also sets its size.
            With it, `methods` may be empty.
        rates_per: What n counts, in that rate and in each method's `gmi`. "symbol" is every symbol
            sent, pilots too, on each antenna and subcarrier. "step" is the steps of the scan,
            such as the uses of a MIMO channel.
        out: A folder for the results, and for the finished chunks from which a run resumes.
        scheduler: The address of a Dask scheduler, or a `distributed.Client`.
        num_processes: Without a scheduler, how many share a long run on this machine.
        executor: That of a larger run, in place of `out` and `scheduler`.
        settings: The model's keywords, and `snr_db` or `ebn0_db` if another thing is swept.
            `code`, unless the model has a setting of that name, sends codewords. It adds `fer`,
            `decoded_ber`, `rounds` and the method "single-pass"; `target_errors` then counts frames.

    >>> curves = sweep("blind-cfo", jax.random.key(0), values=[0, 6], max_bursts=5, num_symbols=20)
    >>> curves.dataset["ber"].dims
    ('receiver', 'snr_db')
    """
    system = find_system(model)
    code = taken_code(system, settings)
    chosen = _chosen_methods(system, methods, code is not None)
    values = _checked_values(over, values, settings)
    evidence = _chosen_evidence(system, information_rate)
    if evidence and code is not None:
        raise ValueError(
            "The information rate is that of independent symbols; sweep it without a code."
        )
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
    with collected_problems() as problems:
        points = [point_at(system, over, value, settings, num_particles, code) for value in values]
    problem = announce(*dict.fromkeys(problems))
    run = {"command": "sweep", "key": key, "over": over, "values": values, "settings": settings}
    run |= {"methods": {label: vars(method) for label, method in chosen.items()}}
    run |= {"num_particles": num_particles}
    run |= {"information_rate": vars(evidence)} if evidence else {}
    run |= {} if code is None else {"code": (code.length, code.dimension, code)}

    @cache
    def identity() -> str:
        return _identity(system, points, list(chosen.values()))

    def described() -> dict[str, Any]:
        return run | {"model": identity(), "measures": measures}

    work = partial(score_chunk, system, list(chosen.values()), measures, evidence, key, points)
    with (
        nullcontext(executor)
        if executor
        else execution(described, out, scheduler, num_processes, progress_bar)
    ) as runner:
        name = None if runner.folder is None else fingerprint((identity(), work), system.model)
        with Progress("sweep", at_once=runner.progress_bar) as bar:
            schedule = Schedule(
                len(points), target_errors, max_bursts, batch_size, runner.width, bar
            )
            runner.run(work, schedule, name)

    noise = {"noise_variance"} if {over, *settings} & set(RATIOS) else set()
    fixed = {k: v for k, v in (system.defaults | settings).items() if k not in {over, *noise}}
    record = run | {"settings": fixed, "model": system.name}
    record |= {"target_errors": target_errors, "max_bursts": max_bursts}
    scores = schedule.scores()
    genies = [label for label, method in chosen.items() if is_genie(system, method)]
    result = tabulate(
        describe(record) | {"values": values},
        list(chosen),
        scores,
        [_curves(system, point) for point in points],
        pooled_rates(scores, list(chosen), genies, over, rates_per),
    )
    result.dataset.attrs.update(genies=json.dumps(genies), problem=str(problem or ""))
    for name, unit in system.units.items():
        if f"mse_{name}" in result.dataset:
            result.dataset[f"mse_{name}"].attrs["units"] = squared(unit)
    if out is not None:
        result.save(out)
    if doubts := unreliable_rates(result.dataset):
        announce(doubts)
    return result
