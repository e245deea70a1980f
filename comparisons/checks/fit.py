"""Does a model fit at all? Tests on the one-step predictive residuals."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from ...inference import SMC, FilterError
from ...inference.receivers import Settings, System
from ...inference.results import Engine, aligned, literal
from ...inference.smc import check_memory, check_steps, configure
from ..display import Displayed
from ..outcomes import INCONCLUSIVE
from ..plotting import FILTER, NEUTRAL, REFERENCE, panels
from ..subjects import Contender, Subject, find_contender, one_burst, subject_system
from .predictive import predictive_pass, predictive_reruns
from .ranks import uniform_ranks

FITS, MISFIT = "fits", "misfit"

_RISK = 0.005
_FEWEST_STEPS = 20
_MOST_LAGS = 20
_MEANINGS = {
    ("surprise", "mean"): (
        "less noise than the model has",
        "more noise than the model has, or an impairment that it lacks",
    ),
    ("amplitude", "mean"): ("a lower gain than the model has", "a higher gain than the model has"),
    ("phase", "mean"): (
        "a phase that falls behind the model's",
        "a phase that runs ahead of the model's",
    ),
}


def _correlations(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The autocorrelation from lag 1, and its standard error if the scores are independent."""
    seen = ~np.isnan(scores)
    centred = np.where(seen, scores - np.nanmean(scores), 0) / np.nanstd(scores)
    lags = range(1, min(_MOST_LAGS, seen.sum() // 5) + 1)
    pairs = np.array([max(np.sum(seen[lag:] & seen[:-lag]), 1) for lag in lags])
    return np.array([centred[lag:] @ centred[:-lag] for lag in lags]) / pairs, pairs**-0.5


def _tests(scores: np.ndarray) -> dict[str, tuple[float, float]]:
    """By name, a statistic and its p-value for independent standard normal scores."""
    seen = scores[~np.isnan(scores)]
    count, correlations, errors = len(seen), *_correlations(scores)
    power = stats.chi2(count - 1, scale=1 / count)
    tests = {
        "mean": (seen.mean(), 2 * stats.norm.sf(abs(seen.mean()) * count**0.5)),
        "spread": (seen.std(), 2 * min(power.cdf(seen.var()), power.sf(seen.var()))),
    }
    if len(correlations):
        # The largest one, as a sum of squares is far from χ² in the tail that matters here.
        worst = np.abs(correlations / errors).argmax()
        chance = 2 * stats.norm.sf(abs(correlations / errors)[worst]) * len(correlations)
        tests["correlation"] = correlations[worst], min(chance, 1)
    return {name: (float(value), float(chance)) for name, (value, chance) in tests.items()}


@dataclass(frozen=True, repr=False)
class Fit(Displayed):
    """The result of `check_fit`.

    Attributes:
        verdict: "misfit"; "fits" if no test finds one; or "inconclusive" if the steps are too few
            for that to mean anything. A right model is called a misfit about once in 200 bursts.
        reason: One sentence on why.
        residuals: By feature, normal scores (steps,): independent and standard normal if the model
            is right, and NaN where the observation is missing.
        tests: By feature and then "mean", "spread" or "correlation", the statistic and its p-value.
        subject: The model, the method that predicted, and any setting that was shrunk.
    """

    verdict: str
    reason: str
    residuals: dict[str, np.ndarray]
    tests: dict[str, dict[str, tuple[float, float]]]
    subject: str = ""

    def __repr__(self) -> str:
        rows = [["residual", "mean (0)", "spread (1)", "largest correlation (0)"]]
        for name, tests in self.tests.items():
            cells = [f"{value:.2f}, p = {chance:.1g}" for value, chance in tests.values()]
            rows.append([name, *cells, "none"][:4])
        parts = self.subject, aligned(rows) * bool(self.tests)
        return "\n".join([*filter(None, parts), f"Verdict: {self.verdict}. {self.reason}"])

    def plot(self) -> Figure:
        """For each feature, the residuals by step with a running mean, their histogram and correlation."""
        figure, axes = panels(3 * max(len(self.tests), 1), 3, height=1.7)
        for row, name in enumerate(self.tests):
            scores, (series, histogram, lags) = self.residuals[name], axes[3 * row : 3 * row + 3]
            window = np.ones(max(len(scores) // 15, 1))
            seen = np.maximum(np.convolve(~np.isnan(scores), window, "same"), 1)
            series.plot(scores, ".", color=REFERENCE, markersize=2)
            series.plot(np.convolve(np.nan_to_num(scores), window, "same") / seen, color=FILTER)
            series.axhline(0, color=NEUTRAL, linewidth=0.8)
            series.set(ylabel=f"{literal(name)} (sd)", ylim=(-4, 4))
            grid = np.linspace(-4, 4, 101)
            histogram.hist(scores[~np.isnan(scores)], grid[::5], density=True, color=REFERENCE)
            histogram.plot(grid, stats.norm.pdf(grid), color=NEUTRAL)
            correlations, errors = _correlations(scores)
            places = np.arange(1, len(errors) + 1)
            lags.fill_between(
                places, -2 * errors, 2 * errors, color=NEUTRAL, alpha=0.2, linewidth=0
            )
            lags.vlines(places, 0, correlations, color=REFERENCE)
            lags.locator_params(axis="x", integer=True)
            histogram.set_ylabel("density")
            lags.set_ylabel("correlation")
        for each, label in zip(axes[-3:], ("step", "residual (sd)", "lag (steps)"), strict=True):
            each.set_xlabel(label)
        figure.suptitle(f"One-step predictive residuals: {self.verdict}")
        return figure


def _conclude(tests: dict[str, dict[str, tuple[float, float]]], steps: int) -> tuple[str, str]:
    found = [
        (chance, name, test, value)
        for name in tests
        for test, (value, chance) in tests[name].items()
    ]
    if found and min(found)[0] < _RISK / len(found):
        chance, name, test, value = min(found)
        meaning = _MEANINGS.get((name.rpartition(": ")[2], test))
        hint = f", which suggests {meaning[value > 0]}" if meaning else ""
        return (
            MISFIT,
            f"The {name} residuals have a {test} of {value:.2f} (p = {chance:.1g}){hint}.",
        )
    if steps < _FEWEST_STEPS:
        return INCONCLUSIVE, f"No misfit shows, but {steps} observed steps are too few to tell."
    return FITS, f"No test finds the residuals of {steps} steps unlike those of the model."


def check_fit(
    model: Subject,
    key: jax.Array,
    received: Any,
    /,
    *,
    method: str | Engine | None = None,
    num_particles: int | None = None,
    **settings: Any,
) -> Fit:
    """Checks each step of one burst against what the model predicted from the steps before.

    `received` is (steps, ...). Each sample's rank among 199 predictions becomes a normal score, and
    correlation is tested up to 20 steps apart.

    Args:
        model: A name in the zoo, `file.py:function`, a NumPyro program, an `SMC`, a
            `MixtureKalman` or a `Grid`.
        method: The receiver that predicts; None takes the particle filter. Any other runs as
            under `estimate`, and again for each step, so its time grows with the square of the
            burst. The filter stands in for a `best` that cannot predict, and the result says so.
        num_particles: None takes the system's default. Too few can look like a misfit.
        settings: The model's keywords.

    >>> check_fit("direct-conversion", jax.random.key(0), received).reason  # doctest: +SKIP
    """
    system = subject_system(model)
    contender = find_contender(system, method, num_particles)
    if received is None:
        raise ValueError("A fit is checked on samples, and received is None.")
    try:
        return _check(system, contender, key, received, settings)
    except ValueError as error:
        if method != "best":
            raise
        fit = _check(system, find_contender(system, None, num_particles), key, received, settings)
        return replace(fit, subject=f"{fit.subject} It stands in for best: {error}")


def _check(
    system: System, contender: Contender, key: jax.Array, received: Any, settings: Settings
) -> Fit:
    case = one_burst(system, key, received, settings, contender.as_estimated)
    subject = f"{system.name}, method {contender.name}. {case.note}".rstrip()
    pass_key, tie_key = jax.random.split(key)
    if isinstance(contender.algorithm, SMC):
        config, data = configure(contender.algorithm, case.keywords)
        check_memory(config, history=config.moves)
        sites, steps = jax.device_get(predictive_pass(config, pass_key, data))
        try:
            check_steps(config, steps)
        except FilterError as error:
            if np.isneginf(steps.log_predictive[~np.isfinite(steps.log_predictive)][0]):
                return Fit(MISFIT, str(error), {}, {}, subject)
            raise
    elif contender.algorithm is None or not contender.algorithm.is_random:
        sites = predictive_reruns(contender, pass_key, case)
    else:
        raise ValueError(
            f"The method {contender.name!r} of {system.name} makes no predictions to check."
        )
    if not sites:
        raise ValueError(f"{system.name} observes nothing in its scan, so it predicts nothing.")
    random, residuals = (
        np.random.default_rng(np.asarray(jax.random.bits(tie_key, (4,), "uint32"))),
        {},
    )
    for site, features in sites.items():
        for name in sorted(features, key=lambda name: name in ("in-phase", "quadrature")):
            values = features[name].T
            scores = stats.norm.ppf(uniform_ranks(values[0], values[1:], random))
            label = f"{site}: {name}" if len(sites) > 1 else name
            residuals[label] = np.where(np.isnan(values[0]), np.nan, scores)
    counts = {name: int(np.sum(~np.isnan(scores))) for name, scores in residuals.items()}
    tests = {name: _tests(scores) for name, scores in residuals.items() if counts[name] > 1}
    return Fit(*_conclude(tests, max(counts.values())), residuals, tests, subject)
