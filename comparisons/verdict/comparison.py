"""Runs a method repeatedly, and judges it by a reference."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import jax

from ...inference import PMMH, FilterError, NUTSReference
from ...inference.backend import in_background
from ...inference.mcmc import longer
from ...inference.program import Cache, Data, Structure
from ...inference.receivers import units_of
from ...inference.results import Engine, Reference
from ...models.blocks import whole_number
from ..subjects import Contender
from .equivalence import (
    AGREES,
    DISAGREES,
    INCONCLUSIVE,
    Check,
    Quantity,
    conclude,
    deciding,
    settled,
)
from .report import Report
from .runs import Runner, Targets
from .symbols import symbols_of

_DOUBLINGS = 2
_MORE_DRAWS = 4
# Numbers in one mode's draws. More draws of a larger reference would take gigabytes, and minutes.
_LARGEST_APPEAL = 2_000_000
NUM_RUNS = 8


def _read(model: Any, args: Any, kwargs: Any) -> tuple[Structure, Data]:
    return Cache(model, lambda structure: structure).find(args, kwargs)


class Judge:
    """A reference's result on one burst, by which any number of methods can be judged.

    Args:
        args, kwargs: The model's.
    """

    def __init__(self, reference: Reference, model: Any, args: Any, kwargs: Any) -> None:
        self._reference, self._model, self._notes = reference, model, list[str]()
        self._appeal: Callable[[], Judge] | None = None
        structure, data = _read(model, args, kwargs)
        self._targets = Targets([], [], structure, False)
        if not reference.modes:
            self._has_pmmh = "PMMH" not in reference.method and not (
                PMMH(model).obstacle(*args, **kwargs)
            )
            return
        drawn = reference.modes[0].draws
        # A reference for long series has the static sites only, and these need no smoothing.
        smooths = all(
            name in drawn for name, site in reference.variables.items() if site.kind == "latent"
        ) or not all(reference.variables[name].static for name in reference.compared)
        symbols, self._notes = symbols_of(reference, structure, data)
        # Counting the draws of these too would add nothing, at great cost.
        by_probability = {each.site for each in symbols}
        quantities = [
            Quantity(reference, site, last)
            for last in ((False, True) if smooths else (True,))
            for site in reference.compared
            if last or site not in by_probability
        ]
        self._targets = Targets(quantities, symbols, structure, smooths)

    @classmethod
    def by(
        cls, source: Any, key: jax.Array, runners: list[Runner], args: Any, kwargs: Any
    ) -> "Judge":
        """Runs the reference `source`, and starts the methods that it is to judge.

        Raises:
            ValueError: If the first method has no posterior, without waiting for the reference.
        """
        model = runners[0].contender.model

        def start(count: int, structure: Structure | None) -> None:
            # A method that fails will fail again, and get its verdict or its note then.
            for index, runner in enumerate(runners[:count]):
                with suppress(ValueError if index else FilterError):
                    runner.start(structure)

        if isinstance(source, Reference):
            found = source
        elif hasattr(source, "obstacle") and source.obstacle(*args, **kwargs):
            found = source.run(key, *args, **kwargs)
        elif isinstance(source, NUTSReference):
            structure = _read(model, args, kwargs)[0]
            start(1, None)
            others = in_background(lambda: start(len(runners), structure))
            found = source.run(key, *args, **kwargs)
            others.result()
        else:
            start(1, None)
            found = source.run(key, *args, **kwargs)
        judge = cls(found, model, args, kwargs)
        sizes = [sum(x.size for x in mode.draws.values()) for mode in found.modes]
        if isinstance(source, NUTSReference) and max(sizes, default=0) <= _LARGEST_APPEAL:
            judge._appeal = cache(
                lambda: cls(
                    longer(source, _MORE_DRAWS).run(key, *args, **kwargs), model, args, kwargs
                )
            )
        return judge

    def _parts(self, checks: list[Check]) -> dict[str, Check]:
        """The deciding check of the data symbols, and that of all else."""
        sites = {each.site for each in self._targets.symbols if each.alphabet}
        every = (*self._targets.quantities, *self._targets.symbols)
        labels = {each.label for each in every if each.site in sites}
        groups = {
            "symbols": [check for check in checks if check.quantity in labels],
            "other unknowns" if sites else "unknowns": [
                c for c in checks if c.quantity not in labels
            ],
        }
        return {name: deciding(own) for name, own in groups.items() if own}

    def _decide(
        self, runner: Runner, num_runs: int, progress_bar: bool
    ) -> tuple[str, str, list[Check]]:
        targets, runs = self._targets, runner.runs
        verdict, reason, checks = INCONCLUSIVE, "The model has no latent site to compare.", []
        subject = f"The method {runner.contender.name}"
        try:
            for doubling in range(_DOUBLINGS + 1):
                runner.extend(num_runs * 2**doubling, targets, progress_bar)
                checks = [
                    check
                    for each in (*targets.quantities, *targets.symbols)
                    if each.label in runs.summaries
                    for check in each.checks(runs.summaries[each.label])
                ]
                if checks:
                    checks = settled(checks) if doubling == _DOUBLINGS else checks
                    cure = "more particles" if runs.random else "a reference with more draws"
                    verdict, reason = conclude(checks, subject, cure)
                is_open = any(each.verdict == INCONCLUSIVE for each in self._parts(checks).values())
                if not is_open or self._reference.problem:
                    break
        except FilterError as error:
            verdict, reason, checks = DISAGREES, f"{subject} failed. {error}", []
        if verdict == AGREES and runs.doubt:
            reason += " But it warned of its own result, so do not count on that for another burst."
        if problem := self._reference.problem:
            verdict, reason = (
                INCONCLUSIVE,
                f"{subject} is not judged, as the reference cannot be trusted: {problem}.",
            )
        return verdict, reason, checks

    def report(self, runner: Runner, num_runs: int, progress_bar: bool) -> Report:
        """Runs the method until the verdict is in. Without a reference it runs nothing."""
        reference, targets, runs = self._reference, self._targets, runner.runs
        if reference.modes:
            verdict, reason, checks = self._decide(runner, num_runs, progress_bar)
            # With nothing random in the method, it is the reference's error that leaves this open.
            is_open = (
                verdict == INCONCLUSIVE and checks and not runs.random and not reference.problem
            )
            if is_open and self._appeal and not (higher := self._appeal())._reference.problem:
                return higher.report(runner.afresh(), num_runs, progress_bar)
        else:
            verdict, checks = INCONCLUSIVE, []
            reason = (
                f"There can be no reference for {runner.contender.name}: {reference.problem}. "
                "Use calibrate, which needs none"
                f"{', or try PMMH as the reference of the static sites' * self._has_pmmh}."
            )
        errors = {
            each.site: each.bit_errors(runs.summaries[each.label])
            for each in targets.symbols
            if each.label in runs.summaries
        }
        return Report(
            verdict,
            reason,
            checks,
            getattr(self._model, "__name__", "model"),
            reference,
            targets.quantities,
            runs,
            list(self._notes),
            _units=units_of(self._model),
            method=runner.contender.name,
            bit_errors={site: each for site, each in errors.items() if each},
            _parts={} if reference.problem else self._parts(checks),
        )


class Comparison:
    """Says whether a method can be trusted on one burst.

    Args:
        smc: The method under test: an `SMC`, a `MixtureKalman` or a `Grid`.
        reference: What to judge it by: by default a `NUTSReference` of the method's own model.
            The result of a reference's `run` on the same burst will do too, and saves repeating it.
        num_runs: Independent runs of a particle filter; or sets of draws from the one run of a
            method with nothing random in it. They are doubled, at most twice, while the verdict
            is open.
        progress_bar: Whether `run` shows progress.

    >>> import jax
    >>> from carrierzoo.inference import Grid, GridReference
    >>> from carrierzoo.inference.receivers import simulate
    >>> from carrierzoo.models import blind_cfo
    >>> received = simulate("blind-cfo", jax.random.key(0), num_symbols=20).received
    >>> comparison = Comparison(Grid(blind_cfo), reference=GridReference(blind_cfo))
    >>> comparison.run(jax.random.key(1), received).verdict
    'agrees'
    """

    def __init__(
        self,
        smc: Engine,
        *,
        reference: Any = None,
        num_runs: int = NUM_RUNS,
        progress_bar: bool = False,
    ) -> None:
        num_runs = whole_number("num_runs", num_runs, 3)
        self._contender, self._num_runs, self._progress_bar = Contender(smc), num_runs, progress_bar
        self._reference = reference or NUTSReference(
            self._contender.model, progress_bar=progress_bar
        )

    def run(self, key: jax.Array, /, *args: Any, **kwargs: Any) -> Report:
        """Compares the two on the burst that `args` and `kwargs` give to the model."""
        reference_key, filter_key = jax.random.split(key)
        runner = Runner(self._contender, filter_key, args, kwargs)
        judge = Judge.by(self._reference, reference_key, [runner], args, kwargs)
        return judge.report(runner, self._num_runs, self._progress_bar)
