"""Figures 1 to 3 of Bhatti and Moeneclaey, with the optimum drawn in."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib import colormaps
from scipy import stats
from scipy.special import expit, ndtr

from ...inference.receivers import Arrays, Bursts
from ...inference.results import colour_of
from ...inference.systems.single_carrier import PHASE_NOISE as SYSTEM, dct_estimator
from ...models import noise_variance_from_snr
from ...models.systems import dct_basis
from ..execution import Executor, save_figure, save_text, simulate_batch
from ..plotting import NEUTRAL, panels
from ..sweeps import Measurement, Method, Sweep, crossing, on_same_bursts, sweep
from .claims import ABOVE_ONE, BELOW_ONE, Claim, Part, reaches, with_claims

_SHORT_BURST: dict[str, Any] = {"num_symbols": 220, "pilot_fraction": 1 / 11}
_TERMS = (1, 4, 10)
_SMOOTHERS = {"best": Method("best"), "optimum": Method("exact")}
_METHODS = {f"paper, N = {n}": Method("paper", settings={"dct_terms": n}) for n in _TERMS}
_TARGET = 1e-4
# The Eb/N0 at which QPSK reaches the target with perfect synchronisation and no pilots.
REFERENCE_DB = float(10 * np.log10(stats.norm.isf(_TARGET) ** 2 / 2))
_LOSSES = np.array([1.5, 2, 2.5, 3, 4, 5, 6, 8])
_TERMS_BY_LENGTH = {
    50: (1, 2, 3, 4, 5),
    100: (2, 3, 4, 5, 6, 8, 10),
    200: (4, 5, 6, 7, 9, 12, 16, 20),
    400: (1, 7, 9, 11, 13, 16, 20, 25, 30),
    800: (16, 20, 26, 32, 40),
}
_BATCH = 250
# In half of the bursts, this many of the phase's slowest DCT terms are made this much larger.
_SLOW_TERMS, _STRETCH = 2, 2.2


class PhaseNoiseSize(NamedTuple):
    """The bursts of each figure, for the DCT estimator and for the smoothers."""

    squared_errors: tuple[int, int]
    error_rates: tuple[int, int]
    losses: tuple[int, int]
    target_errors: int


QUICK = PhaseNoiseSize((300, 10), (300, 50), (2000, 150), 3000)
FULL = PhaseNoiseSize((1000, 50), (2000, 1000), (8000, 3000), 10_000)


def stretched(phase: np.ndarray, step_variance: float) -> tuple[np.ndarray, np.ndarray]:
    """Wiener phases, (bursts, symbols), of which every second wanders further; and their weights.

    A long burst's BER comes from the rare phase that strays by π from its mean. The DCT's terms of
    a Wiener process are independent, so the slowest can be drawn wider and weighted back.
    """
    length = phase.shape[1]
    basis = dct_basis(length, _SLOW_TERMS + 1)[:, 1:]
    sds = np.sqrt(step_variance) / (2 * np.sin(np.pi * np.arange(1, _SLOW_TERMS + 1) / 2 / length))
    terms = phase @ basis
    wider = terms * np.where(np.arange(len(phase)) % 2, _STRETCH, 1)[:, None]
    log_ratios = stats.norm.logpdf(wider, 0, _STRETCH * sds) - stats.norm.logpdf(wider, 0, sds)
    return phase + (wider - terms) @ basis.T, 2 * expit(-log_ratios.sum(axis=1))


def _dct_error_rates(task: tuple[jax.Array, int, tuple[int, ...], int]) -> Arrays:
    key, length, terms, block_length = task
    given = {"num_symbols": length, "dct_block_length": block_length}
    settings, keys = SYSTEM.defaults | given, jax.random.split(key, _BATCH)
    positions, pilots = SYSTEM.known_symbols(length, settings)
    rates = np.empty((_BATCH, len(terms), len(_LOSSES)))
    signal, _, _, truth = simulate_batch(SYSTEM, keys, given | {"noise_variance": 1e-30})
    noise = simulate_batch(SYSTEM, keys, given | {"noise_variance": 1.0})[0] - signal
    phase, weights = stretched(truth["phase"], settings["phase_step_variance"])
    signal = signal * np.exp(1j * (phase - truth["phase"]))
    variances = noise_variance_from_snr(
        REFERENCE_DB + _LOSSES, bits_per_symbol=2, data_fraction=SYSTEM.data_fraction(settings)
    )
    for row, count in enumerate(terms):
        estimator = dct_estimator(length, positions, pilots, settings | {"dct_terms": count})
        for column, variance in enumerate(variances):
            error = np.delete(estimator(signal + np.sqrt(variance) * noise) - phase, positions, 1)
            # The estimate rests on the pilots alone, so a data symbol's noise is independent of it.
            margins = np.cos(np.pi / 4 + np.array([error, -error], np.float32))
            rates[:, row, column] = ndtr(-margins / np.sqrt(variance / 2)).mean(axis=(0, 2))
    return {"weighted_ber": weights[:, None, None] * rates}


def dct_error_rates(
    key: jax.Array,
    length: int,
    terms: tuple[int, ...],
    num_bursts: int,
    executor: Executor,
    block_length: int | None = None,
) -> np.ndarray:
    """Each burst's weighted BER, (bursts, terms, losses), with its data's noise integrated out."""
    keys = jax.random.split(key, -(-num_bursts // _BATCH))
    tasks = [(each, length, terms, block_length or length) for each in keys]
    return np.concatenate([each["weighted_ber"] for each in executor.map(_dct_error_rates, tasks)])


def _loss(rates: np.ndarray) -> np.ndarray:
    return crossing(_LOSSES, rates, _TARGET)


def dct_losses(rates: np.ndarray) -> list[Measurement]:
    """The loss in dB at a BER of 10⁻⁴ for each number of terms; infinite beyond 8 dB."""
    return [on_same_bursts(_loss, each) for each in rates.swapaxes(0, 1)]


def expected_errors(arrays: Arrays, truth: Arrays, bursts: Bursts) -> Arrays:
    """The BER that the LLRs predict. If they are calibrated it is the BER, with less noise."""
    ratios = arrays["llr"][:, SYSTEM.data_mask(bursts, truth)]
    return {"expected_ber": expit(-np.abs(ratios)).mean(axis=(1, 2))}


def _draw_smoothers(axes: Any, result: Sweep, measure: str) -> None:
    """The two coincide, so one is a line and the other rings."""
    places = result.dataset[result.dataset.attrs["over"]].values
    best, low, high = (result.dataset[measure + end].loc["best"] for end in ("", "_low", "_high"))
    axes.plot(places, best.where(best > 0), color=colour_of("best"), linewidth=1.2, label="best")
    axes.vlines(places, low, high.where(best > 0), color=colour_of("best"), linewidth=0.8)
    optimum = result.dataset[measure].loc["optimum"]
    style = {"color": colour_of("optimum"), "markerfacecolor": "none", "markersize": 7}
    axes.plot(places, optimum.where(optimum > 0), "o", label="optimum", **style)


def _finish(figure: Any, out: Path, name: str, paper: Sweep, smoothers: Sweep) -> list[Path]:
    figure.legend(loc="outside right center", frameon=False)
    return [
        *paper.save(out, f"{name}-paper", plot=False),
        *smoothers.save(out, f"{name}-smoothers", plot=False),
        save_figure(figure, out / f"{name}.png"),
    ]


def _steps(measure: Callable[[str, float], Measurement], place: float) -> dict[str, Measurement]:
    """What each step to more terms multiplies a measure by."""
    found = [measure(method, place) for method in _METHODS]
    return {
        f"N = {_TERMS[i + 1]} over N = {_TERMS[i]}": found[i + 1].over(found[i]) for i in (0, 1)
    }


def _squared_errors(key: jax.Array, out: Path, size: PhaseNoiseSize, executor: Executor) -> Part:
    run = partial(sweep, SYSTEM, key, target_errors=None, executor=executor, **_SHORT_BURST)
    values = np.arange(0, 31, 6)
    paper = run(values=values, methods=_METHODS, max_bursts=size.squared_errors[0])
    smoothers = run(values=values[:-1], methods=_SMOOTHERS, max_bursts=size.squared_errors[1])
    figure, (axes,) = panels(1, 1, width=8, height=4.2)
    paper.draw(axes, "mse_phase", theory=False)
    layout = SYSTEM.known_symbols(220, SYSTEM.defaults | _SHORT_BURST)
    ratios, mse, excess = np.arange(31), partial(Measurement.at, paper.dataset, "mse_phase"), {}
    for terms, method in zip(_TERMS, _METHODS, strict=True):
        settings = SYSTEM.defaults | {"noise_variance": 1, "dct_terms": terms}
        unit = dct_estimator(220, *layout, settings)
        closed = unit.noise_term.mean() * noise_variance_from_snr(ratios) + unit.floor.mean()
        axes.plot(ratios, closed, ":", color=colour_of(method), label=f"closed form, N = {terms}")
        for at in (0, 12):
            excess[f"N = {terms}, {at} dB"] = mse(method, at).map(
                partial(np.multiply, 1 / closed[at])
            )
    _draw_smoothers(axes, smoothers, "mse_phase")
    label = "Bayesian Cramér-Rao bound"
    axes.plot(
        values, paper.dataset["mse_phase_theory"].loc[label], "--", color=NEUTRAL, label=label
    )
    return _finish(figure, out, "figure-1", paper, smoothers), [
        Claim(
            "The MSE is the Cramér-Rao bound plus a floor",
            "simulated MSE over the closed form, by Es/N0",
            excess,
            (0.9, 1.1),
        ),
        Claim("More terms lower that floor", "ratio of MSEs at 30 dB", _steps(mse, 30), BELOW_ONE),
    ]


def _error_rates(key: jax.Array, out: Path, size: PhaseNoiseSize, executor: Executor) -> Part:
    run = partial(sweep, SYSTEM, key, over="ebn0_db", executor=executor, **_SHORT_BURST)
    values, (many, few) = np.arange(-6, 13, 3), size.error_rates
    paper = run(values=values, methods=_METHODS, max_bursts=many, target_errors=size.target_errors)
    smoothers = run(values=values[2:-1], methods=_SMOOTHERS, max_bursts=few, target_errors=1000)
    figure, (axes,) = panels(1, 1, width=8, height=4.2)
    paper.draw(axes, "ber", theory=False)
    _draw_smoothers(axes, smoothers, "ber")
    ratios = np.linspace(values[0], values[-1], 61)
    reference = ndtr(-np.sqrt(2 / noise_variance_from_snr(ratios)))
    axes.plot(ratios, reference, "--", color=NEUTRAL, label="known phase, no pilots")
    axes.set_ylim(1e-6, 0.5)
    ber = partial(Measurement.at, paper.dataset, "ber")
    one, four, _ = _METHODS
    return _finish(figure, out, "figure-2", paper, smoothers), [
        Claim(
            "At a very low SNR one term is enough",
            "BER with one term over that with four, by Eb/N0",
            {"−6 dB": ber(one, -6).over(ber(four, -6))},
            (0, 1.1),
        ),
        Claim(
            "More terms lower the BER floor", "ratio of BERs at 12 dB", _steps(ber, 12), BELOW_ONE
        ),
    ]


def _loss_claims(rates: dict[tuple[int, int], np.ndarray]) -> list[Claim]:
    whole = {length: rates[length, length] for length in _TERMS_BY_LENGTH}
    least = {k: on_same_bursts(lambda each: _loss(each).min(axis=1), x) for k, x in whole.items()}
    chosen = {
        f"K = {k}": on_same_bursts(partial(_best_terms, _TERMS_BY_LENGTH[k]), whole[k])
        for k in whole
    }
    terms = _TERMS_BY_LENGTH[400]
    published = on_same_bursts(_loss, whole[400][:, terms.index(13)])
    split = on_same_bursts(_loss, rates[800, 400][:, _TERMS_BY_LENGTH[800].index(26)])
    return [
        Claim("13 terms lose about 2.3 dB at K = 400", "loss in dB", {"": published}, (2.1, 2.5)),
        Claim(
            "That is the least loss",
            "least loss at another K, less that one, in dB",
            {f"K = {k}": each.minus(published) for k, each in least.items() if k != 400},
            (0, np.inf),
        ),
        Claim(
            "The best number of terms grows with K",
            "the best N at K = 400 over that at K = 100",
            {"": chosen["K = 400"].over(chosen["K = 100"])},
            ABOVE_ONE,
        ),
        Claim(
            "One term is far worse in a long burst",
            "BER with one term at K = 400, where a loss of 8 dB would give 1e-4",
            {"": Measurement.mean(whole[400][:, terms.index(1), -1])},
            (_TARGET, 1),
        ),
        Claim(
            "Sub-blocks limit a longer burst's loss",
            "loss in dB at K = 800, in two sub-blocks of 13 terms",
            {"": split},
            (0, 2.5),
        ),
        Claim("", "the best N of those tried", chosen),
        Claim("", "least loss in dB", {f"K = {k}": each for k, each in least.items()}),
    ]


def _best_terms(terms: tuple[int, ...], rates: np.ndarray) -> np.ndarray:
    losses = _loss(rates)
    return np.where(np.isfinite(losses.min(axis=1)), np.take(terms, losses.argmin(axis=1)), np.nan)


def _losses(key: jax.Array, out: Path, size: PhaseNoiseSize, executor: Executor) -> Part:
    figure, (axes,) = panels(1, 1, width=8, height=4.2)
    table, rates = [], {}
    cases = [(length, length) for length in _TERMS_BY_LENGTH] + [(800, 400)]
    # One method at several lengths, which the shade tells.
    shades = colormaps["copper_r"](np.linspace(0, 1, len(cases)))
    for (length, block), color in zip(cases, shades, strict=True):
        terms, own = _TERMS_BY_LENGTH[length], jax.random.fold_in(key, length)
        rates[length, block] = dct_error_rates(own, length, terms, size.losses[0], executor, block)
        losses = np.array(dct_losses(rates[length, block]))[:, :3]
        label = f"paper, K = {length}" + (" in two sub-blocks" if block < length else "")
        label += "" if np.isfinite(losses[:, 0]).any() else " (off the scale)"
        axes.plot(terms, losses[:, 0], "o-", color=color, markersize=4, linewidth=1.2, label=label)
        axes.vlines(terms, *np.clip(losses[:, 1:].T, 0, 99), color=color, linewidth=0.8)
        table += [
            {"symbols": length, "block_length": block, "terms": n} | _row(*loss)
            for n, loss in zip(terms, losses.tolist(), strict=True)
            if np.isfinite(loss[0])
        ]
    places = [8.8, 9.7]
    smoothers = sweep(
        SYSTEM,
        key,
        over="ebn0_db",
        values=places,
        target_errors=None,
        max_bursts=size.losses[1],
        measures=expected_errors,
        executor=executor,
    )
    best = {
        name: reaches(
            np.subtract(places, REFERENCE_DB),
            [Measurement.at(smoothers.dataset, measure, "best", at) for at in places],
            _TARGET,
        )
        for name, measure in (("errors counted", "ber"), ("from its LLRs", "expected_ber"))
    }
    # The quick size may see too few errors to count.
    for loss in [each for each in best.values() if np.isfinite(each.value)][:1]:
        axes.axhline(loss.value, color=colour_of("best"), linewidth=1.2, label="best, K = 400")
        if np.isfinite(loss.high - loss.low):
            axes.axhspan(loss.low, loss.high, color=colour_of("best"), alpha=0.15, linewidth=0)
        table.append({"symbols": 400, "method": "best"} | _row(*loss[:3]))
    axes.plot(13, 2.3, "*", color="black", markersize=9, label="the paper's claim, K = 400")
    axes.axhline(-10 * np.log10(0.9), color=NEUTRAL, linestyle=":", label="the pilots' energy")
    axes.set(xlabel="DCT terms N", ylabel="loss in Eb/N0 at a BER of 10⁻⁴ (dB)", ylim=(0, 6))
    axes.grid(alpha=0.25)
    figure.legend(loc="outside right center", frameon=False)
    paths = [
        *smoothers.save(out, "figure-3-smoothers", plot=False),
        save_text(json.dumps(table, indent=1), out / "figure-3.json"),
        save_figure(figure, out / "figure-3.png"),
    ]
    return paths, [*_loss_claims(rates), Claim("", "loss of best at K = 400, in dB", best)]


def _row(*loss: float) -> dict[str, float | None]:
    """A loss and its interval for JSON, which has no infinity."""
    values = [each if np.isfinite(each) else None for each in loss]
    return dict(zip(("loss_db", "low", "high"), values, strict=True))


def reproduce(key: jax.Array, out: Path, *, full: bool, executor: Executor) -> list[Path]:
    """Writes the three figures, their numbers and the claims, and returns the paths."""
    parts = zip((_squared_errors, _error_rates, _losses), jax.random.split(key, 3), strict=True)
    return with_claims(
        [part(own, out, FULL if full else QUICK, executor) for part, own in parts], out
    )
