"""A comparison for a system by name, on a recording or on a simulated burst."""

from typing import Any

import jax
import numpy as np

from ...inference import PMMH, GridReference
from ...inference.receivers import (
    Model,
    Settings,
    System,
    checked_samples,
    find_system,
    split_settings,
)
from ...inference.results import Engine, Reference
from ..subjects import Case, differences, estimated_keywords, find_contender, one_burst
from .comparison import NUM_RUNS, Judge
from .report import Report
from .runs import Runner

_NOT_JUDGED = "The method best is not judged."
_REFERENCES = {
    "nuts": lambda system, model, shown: system.reference(shown),
    "grid": lambda system, model, shown: GridReference(model),
    "pmmh": lambda system, model, shown: PMMH(model, progress_bar=shown),
}


def _pick(
    system: System, received: Any, settings: Settings, burst: int | None
) -> tuple[np.ndarray, Settings]:
    """One burst of what may be a batch, with its own settings."""
    bursts, batched = checked_samples(system, received)
    if burst not in range(len(bursts)) and (len(bursts) > 1 or burst is not None):
        raise ValueError(
            f"A comparison takes one burst; pick one from 0 to {len(bursts) - 1} with --burst."
        )
    shared, own = split_settings(system, settings, len(bursts) if batched else None)
    return bursts[burst or 0], shared | {name: values[burst or 0] for name, values in own.items()}


def _has_observed(reference: Reference, received: np.ndarray) -> bool:
    """False if it is known to have other samples. A model may reshape them, and fill in gaps."""
    own, received = np.ravel(reference.observed.get("received", [])), np.ravel(received)
    return own.size != received.size or np.allclose(
        own[(seen := ~np.isnan(received))], received[seen]
    )


def _best(system: System, case: Case, key: jax.Array, num_particles: int | None) -> Runner:
    """The method `best` on the particle filter's burst.

    Raises:
        ValueError: If the filter's reference is not that of `best`.
    """
    contender = find_contender(system, "best", num_particles)
    own = estimated_keywords(system, case.keywords["received"], case.settings)
    if other := differences(system.defaults | case.keywords, system.defaults | own):
        raise ValueError(
            f"It differs from the filter in {', '.join(other)}, and so needs a reference of its "
            "own; ask for it with --method best."
        )
    return Runner(contender, key, (), contender.given(case))


def compare(
    model: Model,
    key: jax.Array,
    received: Any = None,
    /,
    *,
    method: str | Engine | None = None,
    num_particles: int | None = None,
    reference: str | Reference = "nuts",
    burst: int | None = None,
    sample_rate: float | None = None,
    progress_bar: bool = False,
    **settings: Any,
) -> Report:
    """Judges one of a system's methods by its reference.

    Args:
        model: A name in the zoo, `file.py:function`, or a NumPyro program.
        received: The samples, (steps, ...). None simulates a burst.
        method: The receiver, which runs as under `estimate`. None judges the particle filter, and
            puts `best` beside it.
        num_particles: None takes the system's default.
        reference: "nuts"; "grid" for a model with one real unknown; or "pmmh" for the static sites
            of a long series. Another report's `reference` on the same burst saves repeating it.
        burst: Which one of a batch, from zero.
        sample_rate: In hertz; the report then gives the offset in hertz too.
        settings: The model's keywords.

    >>> key = jax.random.key(0)
    >>> compare("blind-cfo", key, method="exact", reference="grid", num_symbols=20).verdict
    'agrees'
    """
    if not isinstance(reference, Reference) and reference not in _REFERENCES:
        raise ValueError(f"reference must be 'nuts', 'grid' or 'pmmh', not {reference!r}.")
    system = find_system(model)
    contender = find_contender(system, method, num_particles)
    burst_key, comparison_key = jax.random.split(key)
    reference_key, filter_key = jax.random.split(comparison_key)
    if received is not None:
        received, settings = _pick(system, received, settings, burst)
    case = one_burst(system, burst_key, received, settings, contender.as_estimated)

    runners, notes = [Runner(contender, filter_key, (), contender.given(case))], []
    if method is None:
        try:
            runners.append(_best(system, case, filter_key, num_particles))
        except ValueError as error:
            notes.append(f"{_NOT_JUDGED} {error}")
    source = reference
    if isinstance(reference, str):
        source = _REFERENCES[reference](system, contender.model, progress_bar)
    elif not _has_observed(reference, case.keywords["received"]):
        raise ValueError("The given reference is that of other samples.")
    judge = Judge.by(source, reference_key, runners, (), case.keywords)
    report = judge.report(runners[0], NUM_RUNS, progress_bar)
    report.title, report.shrunk, report.truth = system.name, case.shrunk, case.truth
    report.notes += [case.note] * bool(case.shrunk) + notes
    if runners[1:] and not report.reference.problem:
        try:
            report.beside = judge.report(runners[1], NUM_RUNS, progress_bar)
            report.beside.title, report.beside.shrunk = system.name, case.shrunk
        except ValueError as error:
            report.notes.append(f"{_NOT_JUDGED} {error}")
    offsets = [each.pooled for each in report._quantities if each.site == "cfo" and each.last]
    if sample_rate and offsets and system.cfo_in_cycles_per_sample:
        hertz = offsets[0] * sample_rate
        report.notes.append(
            f"The reference puts the offset at {np.mean(hertz):.4g} ± {np.std(hertz):.2g} Hz."
        )
    return report
