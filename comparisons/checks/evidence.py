"""Which impairments does a recording have? Models, ranked by their evidence."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy import stats
from scipy.special import logsumexp

from ...inference import FilterError, announce, collected_problems
from ...inference.learning import ISLANDS
from ...inference.receivers import Settings, System, Trial, correcting, shared_mixture
from ...inference.results import Engine, aligned, literal
from ...models.blocks import whole_number
from ..display import Displayed
from ..fitting import fit, shareable_sites
from ..plotting import REFERENCE, panels
from ..subjects import Contender, Subject, find_contender, one_burst, subject_system

_DECISIVE_ODDS = 20
_RISK = 0.01


@dataclass(frozen=True)
class Evidence:
    """One model's log p(data), in nats.

    Attributes:
        log_evidence: The logarithm of the mean of the runs' evidences.
        error: Its Monte Carlo standard error; zero for a method with nothing random in it.
        runs: Each run's log-evidence; −inf where the filter failed.
        log_predictive: The best run's, by step; None if all failed, and empty for a `Grid`.
        note: The first warning or failure of the filter, if there was one.
    """

    log_evidence: float
    error: float
    runs: np.ndarray
    log_predictive: np.ndarray | None
    note: str

    @property
    def shortfall(self) -> float:
        """How far too low the estimate may be: for log-normal runs, half their variance."""
        finite = self.runs[np.isfinite(self.runs)]
        return float(finite.var(ddof=1) / 2) if len(finite) > 1 and self.error > 1 else 0.0


def _pooled(runs: np.ndarray) -> tuple[float, float]:
    finite = runs[np.isfinite(runs)]
    if len(finite) < 2:
        return (finite[0] - np.log(len(runs)), np.inf) if len(finite) else (-np.inf, 0.0)
    ratios = np.exp(runs - runs.max())
    error, spread = stats.sem(ratios) / ratios.mean(), finite.std(ddof=1)
    # Where runs differ by over a nat, the best one makes the mean, and averaging gains little.
    return float(logsumexp(runs) - np.log(len(runs))), float(max(error, spread * (spread > 1)))  # pyright: ignore


@dataclass(frozen=True, repr=False)
class Ranking(Displayed):
    """The result of `rank_models`. `evidence` is by name, with the most evident model first."""

    evidence: dict[str, Evidence]

    @property
    def best(self) -> str:
        return next(iter(self.evidence))

    def _doubt(self) -> str | None:
        """Why the lead of the best model settles nothing, if it does not."""
        first, *others = self.evidence.values()
        for name, other in zip(list(self.evidence)[1:], others, strict=True):
            lead = first.log_evidence - other.log_evidence
            error = np.hypot(first.error, other.error)
            noise = stats.t.isf(_RISK, max(len(first.runs), len(other.runs), 2) - 1) * error
            if lead < np.log(_DECISIVE_ODDS) and error < 1:
                return f"its odds against {name} are below {_DECISIVE_ODDS}"
            if lead - noise - other.shortfall < np.log(_DECISIVE_ODDS):
                return f"its lead over {name} is not clear of the Monte Carlo error; use more particles"
        return None

    @property
    def decisive(self) -> bool:
        """Whether the best model leads all others by odds of 20, beyond Monte Carlo error."""
        return self._doubt() is None

    def __repr__(self) -> str:
        top = self.evidence[self.best].log_evidence
        rows = [["model", "log-evidence", "Monte Carlo error", "behind the best"]] + [
            [
                name,
                f"{each.log_evidence:.2f}",
                f"{each.error:.2f}",
                f"{top - each.log_evidence:.2f}",
            ]
            for name, each in self.evidence.items()
        ]
        doubt = self._doubt()
        end = (
            f"{self.best} leads, but {doubt}."
            if doubt
            else f"The evidence is decisive for {self.best}."
        )
        notes = [f"{name}: {each.note}" for name, each in self.evidence.items() if each.note]
        return "\n".join([aligned(rows), end, *notes])

    def plot(self) -> Figure:
        """Each model's evidence against the best one's: in all, and as the data come in."""
        figure, (total, by_step) = panels(2, 2, height=2.8)
        best = self.evidence[self.best]
        assert best.log_predictive is not None
        for index, (name, each) in enumerate(self.evidence.items()):
            if each.log_predictive is None:
                continue
            color, behind = (
                f"C{index}" if index else REFERENCE,
                each.log_evidence - best.log_evidence,
            )
            total.errorbar(behind, index, xerr=2 * each.error, fmt="o", color=color, capsize=3)
            if len(each.log_predictive) == len(best.log_predictive) > 0:
                lead = np.cumsum(each.log_predictive - best.log_predictive)
                by_step.plot(lead, color=color, label=literal(name))
        total.set_yticks(range(len(self.evidence)), map(literal, self.evidence))
        total.set(
            ylim=(len(self.evidence) - 0.5, -0.5),
            xlabel="log-evidence less the best, ± 2 errors (nats)",
        )
        by_step.set(xlabel="step", ylabel="the same, up to the step (nats)")
        if by_step.lines:
            by_step.legend(frameon=False)
        return figure


def _evidence(contender: Contender, keys: jax.Array, arguments: Settings) -> Evidence:
    runs, steps, notes = [], [], []
    for key in keys:
        # A model that does not fit may well collapse; that goes beside its name, as a note.
        with collected_problems() as caught:
            try:
                posterior = correcting(contender.run(key, **arguments), key)
                announce(posterior.algorithm if posterior.approximate else None)
            except FilterError as error:
                posterior = None
                notes.append(str(error))
        notes += caught
        runs.append(posterior.log_evidence if posterior else -np.inf)
        steps.append(getattr(posterior, "log_predictive", np.zeros(0)) if posterior else None)
        if posterior and not posterior.is_random:
            return Evidence(runs[0], 0.0, np.array(runs), steps[0], notes[0] if notes else "")
    pooled = _pooled(np.array(runs))
    return Evidence(*pooled, np.array(runs), steps[np.argmax(runs)], notes[0] if notes else "")


def _guided(system: System, keys: jax.Array, arguments: Settings) -> Evidence | None:
    """None unless the guided filter takes the model, and every run passes its checks."""
    first = Trial.of(shared_mixture(system.model, 32), keys[0], arguments)
    found: list[Any] = []
    for key in keys:
        with collected_problems():
            if first.error or (posterior := correcting(first.posterior, key)).approximate:
                return None
        found.append(posterior)
    runs = np.array([each.log_evidence for each in found])
    return Evidence(*_pooled(runs), runs, found[0].log_predictive, "".join(first.problems[:1]))


def _ranked(found: dict[str, Evidence]) -> Ranking:
    ranking = Ranking(dict(sorted(found.items(), key=lambda item: -item[1].log_evidence)))
    if (best := found[ranking.best]).log_predictive is None:
        raise FilterError(f"No model has an answer. {best.note}")
    return ranking


def _takes_shared(candidates: Mapping[str, Any]) -> bool:
    """Whether the models have a setting of that name, which then keeps its meaning."""
    models = (each[0] if isinstance(each, tuple) else each for each in candidates.values())
    return all("shared" in subject_system(model).defaults for model in models)


def _over_bursts(
    candidates: Mapping[str, Any],
    key: jax.Array,
    bursts: Any,
    shared: Sequence[str],
    settings: Settings,
) -> dict[str, Evidence]:
    """Each model shares those of the sites that it has. None may gain by leaving a burst out."""
    models, found = {}, {}
    for name, candidate in candidates.items():
        model, own = candidate if isinstance(candidate, tuple) else (candidate, {})
        sites = shareable_sites(model, bursts, settings | own)
        models[str(name)] = model, [site for site in shared if site in sites], settings | own
    for site in {*shared}.difference(*(each[1] for each in models.values())):
        raise ValueError(f"No model has the site {site!r} to share.")
    for name in (name for name, each in models.items() if not each[1]):
        raise ValueError(f"The model {name!r} has none of the shared sites; each needs one.")
    for (name, (model, sites, own)), own_key in zip(
        models.items(), jax.random.split(key, len(models)), strict=True
    ):
        with collected_problems():
            result = fit(model, own_key, bursts, sites, keep_misfits=True, **own)
        runs = np.full(ISLANDS, result.log_evidence)
        found[name] = Evidence(
            runs[0], result.log_evidence_error, runs, np.zeros(0), result.problem or ""
        )
    return found


def rank_models(
    candidates: Mapping[str, Subject | tuple[Subject, Settings]],
    key: jax.Array,
    received: Any,
    /,
    *,
    num_particles: int | None = None,
    num_runs: int = 8,
    shared: Sequence[str] | None = None,
    **settings: Any,
) -> Ranking:
    """Ranks models by the probability that each gives to one burst, or to many.

    `received` is (steps, ...), and log-evidences are in nats. A model goes to `GuidedSMC`, or to `SMC` if
    that fails. A `MixtureKalman` is corrected as under `best`; where it cannot be, a note says so, and
    its error of zero leaves out that of its approximation.

    Args:
        candidates: By name, a model or a pair of a model and its own settings. A model is a name
            in the zoo, `file.py:function`, a NumPyro program, or an engine. All must observe the
            same samples.
        num_particles: Insists on `SMC`, with so many.
        num_runs: Independent runs of each filter, whose spread gives the Monte Carlo error.
        shared: With these, `received` is many bursts as for `fit`, and each model shares those of
            the sites that it has.
        settings: The keywords that all the models share.

    >>> rivals = {"image": "direct-conversion", "none": ("direct-conversion", {"imbalance": False})}
    >>> rank_models(rivals, jax.random.key(0), received).best  # doctest: +SKIP
    """
    if not isinstance(candidates, Mapping) or len(candidates) < 2:
        raise ValueError("candidates must map at least two names to their models.")
    if received is None:
        raise ValueError("Models are ranked on samples, and received is None.")
    if shared is not None and _takes_shared(candidates):
        shared, settings = None, settings | {"shared": shared}
    if shared is not None:
        names = [shared] if isinstance(shared, str) else shared
        return _ranked(_over_bursts(candidates, key, received, names, settings))
    keys = jax.random.split(key, (len(candidates), whole_number("num_runs", num_runs, 3)))
    prepared = {}
    for name, candidate in candidates.items():
        model, own = candidate if isinstance(candidate, tuple) else (candidate, {})
        system = subject_system(model)
        arguments = one_burst(system, key, received, settings | own).keywords
        prepared[str(name)] = (
            system,
            arguments,
            num_particles is None and not isinstance(model, Engine),
        )
    found = {}
    for (name, (system, arguments, is_free)), own_keys in zip(prepared.items(), keys, strict=True):
        found[name] = (_guided(system, own_keys, arguments) if is_free else None) or _evidence(
            find_contender(system, None, num_particles), own_keys, arguments
        )
    return _ranked(found)
