"""Figures 4 to 11 of Septier and others, with `best` and a pilot receiver drawn in."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import stats

from ...inference.numerics import fold
from ...inference.receivers import Arrays, Bursts, find_system
from ...inference.results import colour_of
from ...models import constellation
from ...models.blocks import checked_layout
from ..execution import Executor, save_figure, save_text
from ..plotting import NEUTRAL, panels
from ..sweeps import Measurement, Method, PairedSweep, Sweep, on_same_bursts, symbol_errors
from .claims import ABOVE_ONE, BELOW_ONE, Claim, Part, with_claims

SYSTEM = find_system("ofdm")

_NARROW, _WIDE = _LINEWIDTHS = 1e-3, 1e-2
_KALMAN, _ONE_TAP, _COMMON = (
    "time domain, no distortion",
    "one tap, no distortion",
    "ideal common phase",
)
_METHODS = {
    "paper": Method("paper"),
    _KALMAN: Method("kalman"),
    _ONE_TAP: Method("mmse"),
    _COMMON: Method("common-phase"),
}
# The claims are tested at these Eb/N0, which are SNRs of 17.5 and 29.5 dB.
_LOW, _HIGH = _TESTED = 12, 24
_INNER = 0.4  # subcarrier spacings
_CONSTELLATIONS = ("bpsk", "qpsk", "16qam", "64qam")
_SIZES = (8, 16, 32, 64, 128, 256)

Links = dict[float, PairedSweep]
"""By linewidth."""


class OfdmSize(NamedTuple):
    """The bursts at each Eb/N0, for `best` and for the other methods; and the samples of figure 11."""

    bursts: dict[float, int]
    best: dict[float, int]
    samples: int


QUICK = OfdmSize({6: 40, 12: 80, 18: 40, 24: 80}, dict.fromkeys((12, 18, 24), 12), 2**18)
FULL = OfdmSize({6: 80, 12: 280, 18: 80, 24: 280}, {6: 80, 12: 80, 18: 80, 24: 120}, 2**21)


def scores(arrays: Arrays, truth: Arrays, bursts: Bursts) -> Arrays:
    """Of all OFDM symbols but a burst's first, which alone has no estimate of its predecessor.

    `inner_ber` counts only the errors of those whose CFO is within ±0.4.
    """
    alphabet, found = constellation(bursts.shared["constellation"]), {}
    decided, sent = arrays["symbols"][:, 1:], truth["symbols"][:, 1:]
    errors, bits = symbol_errors(decided, sent, True, alphabet, 1)["ber"].T
    inner = np.abs(truth["cfo"][:, 1:, None]) < _INNER
    found["ber"] = errors / bits
    found["inner_ber"] = symbol_errors(decided, sent, inner, alphabet, 1)["ber"][:, 0] / bits
    for name, period in (("signal", None), ("phase", 2 * np.pi)):
        if name in arrays:
            error = fold(arrays[name] - truth[name], np.zeros(()), period)[:, 1:]
            found[f"mse_{name}"] = np.mean(np.abs(error) ** 2, axis=(1, 2))
    return found | SYSTEM.measures(arrays, truth, bursts)


def link(key: jax.Array, executor: Executor, **settings: Any) -> PairedSweep:
    """The paper's link, in bursts of four OFDM symbols that share a channel."""
    settings |= {"num_symbols": 4, "restart_phase": True}
    return PairedSweep(SYSTEM, key, settings, scores, executor, "ebn0_db", batch_size=40)


def _links(
    key: jax.Array,
    executor: Executor,
    counts: dict[float, int],
    methods: dict[str, Method],
    **settings: Any,
) -> Links:
    links = {width: link(key, executor, linewidth=width, **settings) for width in _LINEWIDTHS}
    for each in links.values():
        each.run(methods, counts)
    return links


def _against_snr(trials: PairedSweep, result: Sweep) -> Sweep:
    """The same points, by the signal-to-noise ratio of a sample."""
    noise = [
        trials.point(place).settings["noise_variance"] for place in result.dataset["ebn0_db"].values
    ]
    data = result.dataset.assign_coords(ebn0_db=-10 * np.log10(noise)).rename(ebn0_db="snr_db")
    return Sweep(data.assign_attrs(over="snr_db"))


def _figure(
    path: Path, title: str, links: Links, measure: str, pilots: Links | None = None
) -> list[Path]:
    figure, axes = panels(len(links), len(links), width=10, height=3.7)
    paths = []
    for each, (linewidth, trials) in zip(axes, links.items(), strict=True):
        shown = (lambda result: result) if measure == "ber" else partial(_against_snr, trials)
        result, name = shown(trials.sweep()), f"{path.name}-linewidth-{linewidth:g}"
        result.draw(each, measure, theory=False)
        for end, group in trials.groups():
            paths += shown(group).save(path.parent, name + end, plot=False)
        if measure == "mse_signal":
            bound = result.dataset["signal_bound"].sel(receiver=_KALMAN)
            each.plot(
                bound["snr_db"], bound, "--", color=NEUTRAL, label="posterior Cramér-Rao bound"
            )
            each.set_ylabel("MSE of the signal (power 1)")
        if measure == "mse_phase":
            each.set_ylabel("MSE of the phase (rad²)")
        if pilots:
            rates = pilots[linewidth].sweep().dataset["ber"][0]
            label = "prefix and 4 pilots"
            each.plot(rates["ebn0_db"], rates, ":x", color=colour_of("pilot"), label=label)
            paths += pilots[linewidth].save(path.parent, f"{name}-pilots")
        each.set_title(f"βT = {linewidth:g}")
    limits = np.array([each.get_ylim() for each in axes])
    for each in axes:
        each.set_ylim(limits.min(), limits.max())
    figure.legend(*axes[-1].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.suptitle(title)
    return [*paths, save_figure(figure, path.with_suffix(".png"), dpi=90)]


def gaussian_gaps(task: tuple[jax.Array, str, int, int]) -> Arrays:
    """max |F − G| of the real and the imaginary part, for (key, constellation, N, samples)."""
    key, name, size, samples = task
    random = np.random.default_rng(np.asarray(jax.random.bits(key, (4,))))
    symbols = random.choice(constellation(name).points, (samples // size, size))
    signal = np.asarray(checked_layout(size, 0, None, None, None).modulate(symbols)).ravel()
    # Rounding keeps equal values equal, which the transform's own rounding would part.
    parts = np.round([np.real(signal), np.imag(signal)], 5) * np.sqrt(2)
    return {"gaps": np.array([stats.kstest(part, "norm", method="asymp")[0] for part in parts])}


def _gaussian_figure(key: jax.Array, out: Path, samples: int, executor: Executor) -> Part:
    cases = [(name, size) for name in _CONSTELLATIONS for size in _SIZES]
    tasks = [(jax.random.fold_in(key, index), *case, samples) for index, case in enumerate(cases)]
    gaps = np.array([chunk["gaps"] for chunk in executor.map(gaussian_gaps, tasks)])
    figure, axes = panels(2, 2, width=10, height=3.7)
    for each, title, table in zip(axes, ("real part", "imaginary part"), gaps.T, strict=True):
        for name, row in zip(_CONSTELLATIONS, table.reshape(-1, len(_SIZES)), strict=True):
            each.loglog(_SIZES, row, "o-", markersize=4, label=name.upper())
        floor = stats.kstwobign.isf(0.05) / np.sqrt(samples)
        each.axhline(floor, linestyle="--", color=NEUTRAL, label="sampling noise (95 %)")
        each.set(title=title, xlabel="subcarriers", ylabel="largest gap to the Gaussian CDF")
        each.set_ylim(gaps.min() / 1.5, gaps.max() * 1.5)
        each.set_xticks(_SIZES, map(str, _SIZES))
        each.set_xticks([], minor=True)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    rows = [
        f"{name},{size},{a:.4g},{b:.4g}\n" for (name, size), (a, b) in zip(cases, gaps, strict=True)
    ]
    head = "constellation,subcarriers,real,imaginary\n"
    paths = [
        save_text(head + "".join(rows), out / "figure-11.csv"),
        save_figure(figure, out / "figure-11.png", dpi=90),
    ]

    def gap(name: str, size: int) -> Measurement:
        value, margin = gaps[cases.index((name, size)), 0], stats.kstwobign.isf(0.05) / samples**0.5
        return Measurement(value, max(value - margin, 0), value + margin, samples // size)

    found = {
        "QPSK, N = 64 over N = 8": gap("qpsk", 64).over(gap("qpsk", 8)),
        "N = 8, 16-QAM over QPSK": gap("16qam", 8).over(gap("qpsk", 8)),
    }
    text = "The signal is more Gaussian with more subcarriers or points"
    return paths, [Claim(text, "ratio of the largest gaps to the Gaussian CDF", found, BELOW_ONE)]


def _cases(
    links: Links, measure: Callable[[PairedSweep, float], Measurement], *widths: float
) -> dict[str, Measurement]:
    return {
        f"βT = {width:g}, {place} dB": measure(links[width], place)
        for width in widths or _LINEWIDTHS
        for place in _TESTED
    }


def _over(second: str, measure: str = "ber", to: str | None = None, first: str = "paper") -> Any:
    return lambda trials, place: trials.ratio(first, second, place, measure, to)


def _near_the_bound(text: str, links: Links) -> Claim:
    found = _cases(links, _over(_KALMAN, "mse_signal", "signal_bound"), _NARROW)
    return Claim(text, "the signal's MSE over the bound; 1.26 is 1 dB", found, (0, 1.26))


def _beats(text: str, links: Links, other: str, *widths: float) -> Claim:
    found = _cases(links, _over(other), *widths)
    return Claim(text, f"BER of paper over that of {other}", found, BELOW_ONE)


def _inner(name: str, links: Links) -> Claim:
    measure = f"{name}: BER of paper over that of {_ONE_TAP}, if abs(ε) < {_INNER}"
    return Claim("", measure, _cases(links, _over(_ONE_TAP, "inner_ber"), _NARROW))


def _without_cfo(out: Path, links: Links) -> Part:
    paths = _figure(out / "figure-4", "Signal, no CFO", links, "mse_signal")
    paths += _figure(out / "figure-5", "OFDM, no CFO", links, "ber")
    prefix = _cases(links, _over(_ONE_TAP, first=_KALMAN), _NARROW)
    return paths, [
        Claim("Using the prefix helps", f"BER of {_KALMAN} over {_ONE_TAP}", prefix, BELOW_ONE),
        _near_the_bound("Without a CFO, the filter nears the bound at a small βT", links),
        _beats("Without a CFO, it beats the undistorted equaliser there", links, _ONE_TAP, _NARROW),
        _beats("Without a CFO, it beats the variational scheme", links, "variational"),
        _beats("Without a CFO, it beats ideal common-phase correction", links, _COMMON),
    ]


def _with_cfo(out: Path, links: Links, pilots: Links) -> Part:
    paths = _figure(out / "figure-6", "Phase, ε in ±0.5", links, "mse_phase")
    paths += _figure(out / "figure-7", "Signal, ε in ±0.5", links, "mse_signal")
    paths += _figure(out / "figure-8", "OFDM, ε in ±0.5", links, "ber", pilots)
    floors = (links[width].scores("paper", _HIGH, "mse_phase") for width in (_WIDE, _NARROW))
    rates = {label: links[_WIDE].mean(label, _HIGH) for label in ("paper", "best", _ONE_TAP)}
    return paths, [
        Claim(
            "With a CFO, the phase's MSE has a floor that grows with βT",
            f"that MSE at βT = {_WIDE:g} over that at {_NARROW:g}",
            {f"{_HIGH} dB": on_same_bursts(np.divide, *floors)},
            ABOVE_ONE,
        ),
        _near_the_bound("With a CFO, the filter stays near the bound at a small βT", links),
        _beats("With a CFO, it still beats the undistorted equaliser", links, _ONE_TAP, _NARROW),
        _beats("With a CFO, it beats ideal common-phase correction", links, _COMMON),
        _inner("OFDM", links),
        Claim(
            "", f"BER of best over that of {_ONE_TAP}", _cases(links, _over(_ONE_TAP, first="best"))
        ),
        Claim("", f"BER with a CFO at βT = {_WIDE:g} and {_HIGH} dB", rates),
    ]


def _spread(path: Path, load: str, links: Links) -> Part:
    text = f"In MC-CDMA at {load} load, it slightly beats the undistorted equaliser"
    claims = [_beats(text, links, _ONE_TAP), _inner(f"MC-CDMA at {load} load", links)]
    return _figure(path, f"MC-CDMA at {load} load, ε in ±0.5", links, "ber"), claims


def reproduce(key: jax.Array, out: Path, *, full: bool, executor: Executor) -> list[Path]:
    """Writes the eight figures, their numbers and the claims, and returns the paths."""
    size = FULL if full else QUICK
    run = partial(_links, key, executor, size.bursts)
    steady = run(_METHODS | {"variational": Method("variational")}, max_cfo=0.0)
    loads = {"full": run(_METHODS, num_users=64), "half": run(_METHODS, num_users=32)}
    pilots = run({"pilot": Method("pilot")}, pilot_subcarriers=np.arange(8, 64, 16))
    offset, gaussian = run(_METHODS), _gaussian_figure(key, out, size.samples, executor)
    for each in offset.values():
        each.run({"best": Method("best")}, size.best)
    parts = [_without_cfo(out, steady), _with_cfo(out, offset, pilots)]
    parts += [_spread(out / f"figure-{n}", *each) for n, each in enumerate(loads.items(), 9)]
    return with_claims([*parts, gaussian], out)
