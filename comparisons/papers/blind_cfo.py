"""Figures 2 to 4 of Nasir, Durrani and Kennedy, with the optimum drawn in."""

import json
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro import handlers
from scipy.special import log_ndtr, logsumexp, ndtri

from ...inference.numerics import fold
from ...inference.receivers import Arrays, Bursts, draw_sites, estimate, find_system
from ...inference.results import colour_of
from ...models import blind_cfo, noise_variance_from_snr
from ..execution import Executor, save_figure, save_text, simulate_batch
from ..plotting import panels
from ..sweeps import Measurement, Method, Sweep, sweep, unseen_share
from .claims import BELOW_ONE, Claim, Part, reaches, with_claims

SYSTEM = find_system("blind-cfo")

_PAPER = {f"paper, {count} particles": Method("paper", count) for count in (50, 100, 200)}
_FEWEST, _, _MOST = _PAPER
_CAUSAL = _PAPER | {"causal optimum": Method("exact-causal")}
_EXAMPLE_SNR, _EXAMPLE_CFO = 14, 0.45
_SETTLED, _SETTLED_BY = 1e-3, 20
_TARGET, _CLAIMED_DB = 1e-5, 16
_REFERENCE_DB = float(10 * np.log10(ndtri(_TARGET) ** 2 / 2))
_BATCH = 50
# The shares of the importance-sampled bursts: left alone, with the known sample's phase spread
# widely, with that sample pushed to the origin, and with another one pushed there.
_SHARES = {"whole burst": (0.2, 0.0, 0.3, 0.5), "causal": (0.5, 0.4, 0.03, 0.07)}
_WIDE_VARIANCE = 0.2  # of the known sample's noise across the signal


class CfoSize(NamedTuple):
    """The Es/N0 and the bursts of each experiment; the last two are importance-sampled."""

    convergence: int
    curves: tuple[tuple[float, ...], int]
    best: dict[float, int]
    paper: dict[float, int]


QUICK = CfoSize(
    50, ((0, 4, 8, 10, 12, 14), 50), {9: 400, 10.3: 400}, dict.fromkeys((10, 12, 14, 16), 200)
)
FULL = CfoSize(
    600,
    ((0, 4, 8, 10, 12, 14), 600),
    {9: 1500, 10.3: 1500},
    {10: 1000, 12: 4000, 14: 3000, 16: 5000},
)


def _weighted_errors(method: str, task: tuple[jax.Array, float, int]) -> Arrays:
    key, snr_db, chunk = task
    burst_key, receiver_key, push_key = jax.random.split(jax.random.fold_in(key, chunk), 3)
    variance, keys = float(noise_variance_from_snr(snr_db)), jax.random.split(burst_key, _BATCH)
    received, shared, _, truth = simulate_batch(SYSTEM, keys, {"noise_variance": variance})
    signal = simulate_batch(SYSTEM, keys, {"noise_variance": 1e-30})[0]
    noise, length = received / signal - 1, received.shape[1]

    shares = _SHARES["causal" if method == "paper" else "whole burst"]
    chances = np.concatenate([shares[:3], np.full(length - 1, shares[3] / (length - 1))])
    kinds = np.asarray(jax.random.choice(push_key, len(chances), (_BATCH,), p=chances))
    widening = 2 * _WIDE_VARIANCE / variance
    noise.imag[kinds == 1, 0] *= np.sqrt(widening)
    noise -= np.arange(length) == kinds[:, None] - 2
    # Each kind's density over the model's.
    wide = noise.imag[:, 0] ** 2 / variance * (1 - 1 / widening) - np.log(widening) / 2
    log_ratios = np.column_stack([np.zeros(_BATCH), wide, -(1 + 2 * noise.real) / variance])
    weights = np.exp(-np.asarray(logsumexp(log_ratios, axis=1, b=chances)))

    bursts = Bursts(jax.random.split(receiver_key, _BATCH), signal * (1 + noise), shared)
    if method in SYSTEM.genies:
        decided = SYSTEM.genies[method](bursts, truth).arrays["symbols"]
    else:
        decided = SYSTEM.methods[method](bursts).arrays["symbols"]
    return {"ber": weights * np.mean(decided[:, 1:] != truth["symbols"][:, 1:], axis=1)}


def importance_sampled_ber(
    key: jax.Array, snr_db: float, num_bursts: int, executor: Executor, method: str = "best"
) -> Measurement:
    """A receiver's BER on the paper's BPSK bursts, however low it is.

    Errors come when noise carries a sample across the origin, and in `paper` also when it turns
    the known sample so far that the particles start in the wrong place. Many bursts are given such
    noise, and each is weighted by its density under the model over that under this mixture. The
    estimate is unbiased for any receiver. But a failure of another kind is met no more often than
    in a plain simulation, so the interval does not cover one that is rarer than 1 in `num_bursts`.
    """
    tasks = [(key, float(snr_db), chunk) for chunk in range(-(-num_bursts // _BATCH))]
    chunks = executor.map(partial(_weighted_errors, method), tasks)
    return Measurement.mean(np.concatenate([chunk["ber"] for chunk in chunks]))


def _settled(arrays: Arrays, truth: Arrays, _: Bursts) -> Arrays:
    """Whether the offset's estimate is close at a step and at all later ones."""
    error = fold(arrays["cfo_filtered"] - truth["cfo"][:, None], np.zeros(()), 1.0)
    settled = np.minimum.accumulate(np.abs(error[:, ::-1]) < _SETTLED, axis=1)[:, ::-1]
    edge = np.abs(truth["cfo"]) > 0.4
    return {"settled": settled, "at_edge": edge, "settled_at_edge": edge & settled[:, -1]}


def _convergence_claims(result: Sweep) -> list[Claim]:
    data = result.dataset.isel(snr_db=0)
    bursts = int(data["bursts"])
    counts = {
        label: bursts * data.sel(receiver=label)[["settled", "at_edge", "settled_at_edge"]]
        for label in _CAUSAL
    }
    early = {
        label: Measurement.share(float(each["settled"][_SETTLED_BY + 1]), bursts)
        for label, each in counts.items()
    }
    edges = {
        label: Measurement.share(float(each["settled_at_edge"]), float(each["at_edge"]))
        for label, each in counts.items()
    }
    close = f"share of bursts at {_EXAMPLE_SNR} dB with a CFO error under {_SETTLED}"
    return [
        Claim("The CFO converges in 15 to 20 symbols", f"{close} from k = 20 on", early, (0.5, 1)),
        Claim(
            "It does so over the full range",
            f"{close} at the end, if abs(f) > 0.4",
            edges,
            (0.9, 1),
        ),
    ]


def _convergence(key: jax.Array, out: Path, size: CfoSize, executor: Executor) -> Part:
    burst_key, receiver_key, sweep_key = jax.random.split(key, 3)
    settings: Any = {"noise_variance": float(noise_variance_from_snr(_EXAMPLE_SNR))}
    model = handlers.substitute(blind_cfo, {"cfo": jax.numpy.asarray(_EXAMPLE_CFO)})
    received = np.asarray(draw_sites(model, burst_key, settings)["received"])
    result = sweep(
        SYSTEM,
        sweep_key,
        values=[_EXAMPLE_SNR],
        methods=_CAUSAL,
        target_errors=None,
        max_bursts=size.convergence,
        measures=_settled,
        executor=executor,
    )

    figure, (one, many) = panels(2, 2, width=9, height=3.8)
    times = np.arange(len(received)) - 1
    for label, method in _CAUSAL.items():
        color = colour_of(label)
        choice: Any = {"method": method.name, "num_particles": method.num_particles}
        path = estimate(SYSTEM, receiver_key, received, **choice, **settings)["cfo_filtered"]
        one.plot(times, path % 1, color=color, linewidth=1.2, label=label)
        many.plot(times, result.dataset["settled"].loc[label][0], color=color)
    best = estimate(SYSTEM, receiver_key, received, **settings)["cfo"]
    one.axhline(best % 1, color=colour_of("best"), ls="--", linewidth=1, label="best, whole burst")
    one.set(xlim=(-1, 40), ylabel="estimate of f, modulo 1 (cycles per symbol)", xlabel="symbol k")
    one.set_title(f"One burst: f = {_EXAMPLE_CFO}, {_EXAMPLE_SNR} dB", fontsize="medium")
    many.set(ylim=(0, 1.02), xlabel="symbol k", ylabel=f"share within {_SETTLED} from k on")
    many.set_title(f"{int(result.dataset['bursts'][0])} bursts, any f", fontsize="medium")
    many.grid(alpha=0.25)
    figure.legend(loc="outside lower center", ncols=5, frameon=False, fontsize="small")
    paths = [*result.save(out, "figure-2", plot=False), save_figure(figure, out / "figure-2.png")]
    return paths, _convergence_claims(result)


def _error_claims(result: Sweep, rare: dict[str, dict[float, Measurement]]) -> list[Claim]:
    mse = partial(Measurement.at, result.dataset, "mse_cfo")
    needs = {name: reaches([*each], [*each.values()], _TARGET) for name, each in rare.items()}
    ber, claimed = rare["paper"], rare["paper"][_CLAIMED_DB]
    # At worst such a failure costs half a burst.
    unmet = Measurement(0.0, 0.0, unseen_share(claimed.bursts) / 2, claimed.bursts)
    # The logarithm of the reference's BER at 14 dB over that at 16.
    fall = -np.diff(log_ndtr(-np.sqrt(2 / noise_variance_from_snr(np.array([14, 16])))))[0]
    return [
        Claim(
            "The MSE falls steeply beyond 10 dB",
            "MSE of f at 14 dB over that at 10 dB; noise alone gives 0.4",
            {label: mse(label, 14).over(mse(label, 10)) for label in _PAPER},
            (0, 0.4),
        ),
        Claim(
            "More particles lower the MSE",
            "MSE of f with 200 particles over that with 50",
            {f"{at} dB": mse(_MOST, at).over(mse(_FEWEST, at)) for at in (10, 14)},
            BELOW_ONE,
        ),
        Claim(
            "200 particles reach a BER of 1e-5 at 16 dB",
            "BER at 16 dB",
            {"importance-sampled": claimed, "from a failure that it never met": unmet},
            (0, _TARGET),
        ),
        Claim(
            "That is about 6 dB from a known offset",
            f"Es/N0 for a BER of 1e-5, less the reference's {_REFERENCE_DB:.2f} dB",
            {_MOST: needs["paper"].map(lambda at: at - _REFERENCE_DB)},
            (-np.inf, _CLAIMED_DB - _REFERENCE_DB),
        ),
        Claim(
            "At a high SNR the BER's slope approaches the reference's",
            "fall of log BER from 14 to 16 dB, over the reference's",
            {_MOST: ber[14].over(ber[16]).map(lambda ratio: np.log(ratio) / fall)},
            (0.5, 2),
        ),
        Claim("", "importance-sampled BER of paper", {f"{at} dB": x for at, x in ber.items()}),
        Claim("", "Es/N0 for a BER of 1e-5, in dB", needs),
    ]


def _against_snr(key: jax.Array, out: Path, size: CfoSize, executor: Executor) -> Part:
    sweep_key, rare_key = jax.random.split(key)
    result = sweep(
        SYSTEM,
        sweep_key,
        values=size.curves[0],
        methods=_PAPER | {"best": "best", "M-th power": "mth-power"},
        target_errors=None,
        max_bursts=size.curves[1],
        executor=executor,
    )
    paths, rare = result.save(out, "figures-3-4", plot=False), {}
    for name, points in (("best", size.best), ("paper", size.paper)):
        rare[name] = {
            at: importance_sampled_ber(
                jax.random.fold_in(rare_key, round(10 * at)), at, bursts, executor, name
            )
            for at, bursts in points.items()
        }
        columns = "snr_db", "ber", "low", "high", "bursts"
        table = [dict(zip(columns, (at, *each), strict=True)) for at, each in rare[name].items()]
        paths.append(
            save_text(json.dumps(table, indent=1), out / f"{name}-importance-sampled.json")
        )

    for name, measure in (("figure-3", "mse_cfo"), ("figure-4", "ber")):
        figure, (axes,) = panels(1, 1, width=8, height=4.2)
        result.draw(axes, measure)
        if measure == "ber":
            for method, points in rare.items():
                mean, low, high, _ = np.array([*points.values()]).T
                color = colour_of(_MOST if method == "paper" else method)
                style = {"color": color, "marker": "x", "linewidth": 1, "linestyle": ":"}
                label = f"{method}, importance-sampled"
                axes.errorbar([*points], mean, [mean - low, high - mean], label=label, **style)
            star = {"color": "black", "markersize": 9, "label": "the paper's claim, 200 particles"}
            axes.plot(_CLAIMED_DB, _TARGET, "*", **star)
            axes.set_ylim(1e-10, 1)
        else:
            axes.set_ylabel("MSE of f (cycles per symbol)²")
        figure.legend(loc="outside right center", frameon=False)
        paths.append(save_figure(figure, out / f"{name}.png"))
    return paths, _error_claims(result, rare)


def reproduce(key: jax.Array, out: Path, *, full: bool, executor: Executor) -> list[Path]:
    """Writes the three figures, their numbers and the claims, and returns the paths."""
    parts = zip((_convergence, _against_snr), jax.random.split(key), strict=True)
    return with_claims(
        [part(own, out, FULL if full else QUICK, executor) for part, own in parts], out
    )
