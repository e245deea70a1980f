"""How many particles are enough? Error against the reference, and time, by their number."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ...inference import collected_problems
from ...inference.receivers import Settings, System
from ...inference.results import Engine, Reference, aligned, literal
from ...models.blocks import whole_number
from ..display import Displayed
from ..plotting import NEUTRAL, panels
from ..subjects import Subject, find_contender, one_burst, subject_system
from .comparison import Judge
from .equivalence import AGREES
from .report import Report
from .runs import Runner


@dataclass(frozen=True, repr=False)
class ParticleStudy(Displayed):
    """The result of `particle_study`.

    Attributes:
        dataset: Over `particles`: the `error` of one run's posterior mean for each `quantity`, as a
            root mean square in the reference's standard deviations; `log_evidence_sd` between
            runs; the median `seconds` of filtering and smoothing, without compilation; `verdict`.
        reports: The whole comparison, by number of particles.
        subject: The model, the method, and any setting that was shrunk.
    """

    dataset: xr.Dataset
    reports: dict[int, Report]
    subject: str = ""

    @property
    def enough(self) -> int | None:
        """The least count from which on all agree with the reference; None if the largest does not."""
        short = [count for count, report in self.reports.items() if report.verdict != AGREES]
        return min((count for count in self.reports if count > max(short, default=0)), default=None)

    def __repr__(self) -> str:
        rows = [["particles", "largest error (sd)", "sd of log-evidence", "seconds", "verdict"]]
        for count, report in self.reports.items():
            row = self.dataset.sel(particles=count)
            error = np.fmax.reduce(row["error"].values, initial=np.nan)
            numbers = (error, row["log_evidence_sd"], row["seconds"])
            rows.append([str(count), *(f"{float(each):.2g}" for each in numbers), report.verdict])
        table = f"{self.subject}\n{aligned(rows)}".lstrip()
        if self.enough is None:
            largest = max(self.reports)
            return f"{table}\n{largest} are not shown to be enough. {self.reports[largest].reason}"
        return f"{table}\n{self.enough} particles are enough for this burst."

    def plot(self) -> Figure:
        figure, (errors, times) = panels(2, 2, height=3)
        counts = list(self.reports)
        for quantity, error in zip(
            self.dataset["quantity"].values, self.dataset["error"].values.T, strict=True
        ):
            errors.loglog(counts, error, "o-", markersize=4, label=literal(str(quantity)))
        times.loglog(counts, self.dataset["seconds"], "o-", markersize=4, color=NEUTRAL)
        errors.set(xlabel="particles", ylabel="error of the mean (reference's sd)")
        times.set(xlabel="particles", ylabel="time of one run (s)")
        for each in (errors, times):
            each.set_xticks(counts, map(str, counts))
            each.set_xticks([], minor=True)
        if errors.lines:
            figure.legend(loc="outside right center", frameon=False, fontsize=9)
        return figure


def _row(report: Report) -> tuple[dict[str, float], float, float]:
    errors = {}
    for quantity, checks in report._rows().items():
        # One run is off by the bias of all runs, and by its own noise. A discrete site's bias is
        # a probability, and an indicator's standard deviation is at most a half.
        bias = checks["mean"].value if "mean" in checks else 2 * checks["distribution"].value
        errors[quantity] = float(np.hypot(bias, checks["noise"].value))
    runs = report._runs
    if len(runs.seconds) < 2:
        return errors, np.nan, np.nan
    seconds = np.median(np.sum(runs.seconds[1:], axis=1))
    return errors, float(np.std(runs.log_evidences, ddof=1)), float(seconds)


def _has_particles(
    system: System,
    method: str | Engine | None,
    count: int,
    key: jax.Array,
    burst: tuple[Any, Settings],
) -> bool:
    """A receiver chooses its algorithm for each burst, so only a run can tell."""
    contender = find_contender(system, method, count)
    if contender.algorithm is not None:
        return contender.num_particles is not None
    case = one_burst(system, key, *burst, as_estimated=True)
    try:
        with collected_problems():
            return contender.run(key, **contender.given(case)).is_random
    except ValueError:
        return False


def particle_study(
    model: Subject,
    key: jax.Array,
    received: Any = None,
    /,
    *,
    counts: Sequence[int] = (30, 100, 300, 1000),
    method: str | Engine | None = None,
    reference: Any = None,
    num_runs: int = 8,
    progress_bar: bool = False,
    **settings: Any,
) -> ParticleStudy:
    """Compares a filter with one reference on one burst, at each number of particles.

    Args:
        model: A name in the zoo, `file.py:function`, a NumPyro program, or an `SMC`.
        received: The samples, (steps, ...). None simulates a burst.
        counts: The numbers of particles.
        method: The receiver whose particles are counted, which runs as under `estimate`. None
            takes the particle filter; so does `best` if it uses no particles, and the result says so.
        reference: As for `Comparison`; by default the system's.
        num_runs: As for `Comparison`.
        settings: The model's keywords.

    >>> particle_study("blind-cfo", jax.random.key(0), counts=[100, 1000]).enough  # doctest: +SKIP
    """
    system = subject_system(model)
    if np.ndim(counts) != 1 or not len(counts):
        raise ValueError("counts must be a list of numbers of particles, with at least one.")
    counts = sorted({whole_number("Each of counts", count, 1) for count in counts})
    num_runs = whole_number("num_runs", num_runs, 3)
    burst_key, reference_key, filter_key = jax.random.split(key, 3)
    remark = ""
    if not _has_particles(system, method, counts[-1], burst_key, (received, settings)):
        if method != "best" or not _has_particles(system, None, 1, burst_key, (received, settings)):
            raise ValueError(f"The method {method or 'given'} has no particles to count.")
        method, remark = None, " The method best has no particles to count here."
    filters = {count: find_contender(system, method, count) for count in counts}
    case = one_burst(system, burst_key, received, settings, filters[counts[0]].as_estimated)
    subject = f"{system.name}, method {filters[counts[0]].name}.{remark} {case.note}".rstrip()
    arguments = case.keywords
    reference = reference or system.reference(progress_bar)
    if not isinstance(reference, Reference):
        reference = reference.run(reference_key, **arguments)
    judge, reports = Judge(reference, filters[counts[0]].model, (), arguments), {}
    for count, contender in filters.items():
        own_key = jax.random.split(jax.random.fold_in(filter_key, count))[1]
        # One after the other, as they are timed.
        runner = Runner(contender, own_key, (), contender.given(case), together=False)
        reports[count] = judge.report(runner, num_runs, progress_bar)
    errors, spreads, seconds = zip(*map(_row, reports.values()), strict=True)
    quantities = list(dict.fromkeys(name for row in errors for name in row))
    table = [[row.get(name, np.nan) for name in quantities] for row in errors]
    arrays = {
        "error": (["particles", "quantity"], np.array(table)),
        "log_evidence_sd": ("particles", list(spreads)),
        "seconds": ("particles", list(seconds)),
        "verdict": ("particles", [report.verdict for report in reports.values()]),
    }
    dataset = xr.Dataset(arrays, {"particles": counts, "quantity": quantities})
    return ParticleStudy(dataset, reports, subject)
