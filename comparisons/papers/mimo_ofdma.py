"""Figures 1 to 9 of Kim, Pun and Iltis, with well-started Kalman filters and `best` drawn in."""

import json
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from ...inference.receivers import Arrays, Bursts, Settings, find_system
from ...inference.results import colour_of
from ...models import constellation
from ..execution import Executor, save_figure, save_text
from ..plotting import panels
from ..sweeps import Method, PairedSweep, Sweep, on_same_bursts, symbol_errors
from .claims import ABOVE_ONE, BELOW_ONE, Claim, Part, with_claims

SYSTEM = find_system("mimo-ofdma")

EXAMPLE_1: dict[str, Any] = {
    "num_subcarriers": 128,
    "num_blocks": 50,
    "num_users": 5,
    "subcarriers_per_user": 12,
    "num_transmit_antennas": 4,
    "num_receive_antennas": 4,
    "delay_profile": (0.6, 0.4),
}
EXAMPLE_2 = EXAMPLE_1 | {"user_powers": (5.0, 1.0, 1.0, 1.0, 1.0)}
EXAMPLE_3 = EXAMPLE_1 | {
    "num_blocks": 20,
    "num_users": 2,
    "subcarriers_per_user": 32,
    "num_transmit_antennas": 2,
    "num_receive_antennas": 2,
    "delay_profile": (0.5610, 0.2520, 0.1132, 0.0509, 0.0229),
    "training_blocks": 1,
    "scattered_pilots": 8,
}
EXAMPLE_4 = EXAMPLE_3 | {"num_transmit_antennas": 4, "num_receive_antennas": 4}

_AXES = {
    "cfo_error": "mean |CFO error| (subcarrier spacings)",
    "tap_error": "MSE of a tap, in (linear gain)²",
}
_SETTLED = 10
_LOST = 0.02  # subcarrier spacings: some seven standard deviations
_TRACKING_DB = 20
_FEW, _SOME, _USUAL, _MANY = (f"paper, {count} particles" for count in (4, 12, 40, 80))
_REACHES = "Es/N0 for a BER of {} in {}, in dB"
_PAPER_EKF, _GOOD_EKF = "schmidt-ekf-paper-start", "schmidt-ekf"


class Frames(NamedTuple):
    """How many frames `ideal` screens, and on how many of those `paper` and `best` then run."""

    screened: int
    paper: int
    best: int


class UplinkSize(NamedTuple):
    """The runs of Examples 1 and 2, and the frames of the others.

    Attributes:
        variants: Whether the semi-blind examples also run with other numbers of pilots and particles.
    """

    runs: int
    example_3: Frames
    two_users: Frames
    four_users: Frames
    variants: bool


QUICK = UplinkSize(12, Frames(100, 12, 12), Frames(40, 4, 4), Frames(20, 2, 2), False)
FULL = UplinkSize(40, Frames(1000, 80, 80), Frames(600, 40, 16), Frames(1000, 48, 12), True)


def tracking_errors(arrays: Arrays, truth: Arrays, bursts: Bursts) -> Arrays:
    """The weakest users' errors by block, (bursts, blocks); and that of the offset once settled."""
    if "cfo" not in arrays:
        return {}
    powers = np.asarray(bursts.shared["user_powers"])
    weak = powers == powers.min()
    offsets = np.abs(arrays["cfo"] - truth["cfo"])[:, :, :, weak].mean(axis=(2, 3))
    taps = np.abs(arrays["channel"] - truth["channel"])[:, :, :, weak] ** 2
    return {
        "cfo_error": offsets,
        "tap_error": taps.mean(axis=(2, 3, 4, 5)),
        "lost_lock": np.abs(arrays["cfo"] - truth["cfo"])[:, -1].max(axis=(1, 2)) > _LOST,
        "first_cfo_error": offsets[:, :_SETTLED].mean(axis=1),
        "last_cfo_error": offsets[:, -1],
        "settled_tap_error": taps[:, _SETTLED:].mean(axis=(1, 2, 3, 4, 5)),
        "settled_cfo_error": offsets[:, _SETTLED:].mean(axis=1),
    }


def scores(arrays: Arrays, truth: Arrays, bursts: Bursts) -> Arrays:
    """`tracking_errors`, and each frame's BER if it holds data."""
    found, data = tracking_errors(arrays, truth, bursts), SYSTEM.data_mask(bursts, truth)
    if data.any():
        alphabet = constellation(bursts.shared["constellation"])
        errors, bits = symbol_errors(arrays["symbols"], truth["symbols"], data, alphabet, 1)[
            "ber"
        ].T
        found["ber"] = errors / bits
    return found


def _particles(*counts: int) -> dict[str, Method]:
    return {f"paper, {count} particles": Method("paper", count) for count in counts}


def _named(*names: str) -> dict[str, Method]:
    return {name: Method(name) for name in names}


def _finish(figure: Any, axes: Any, path: Path) -> Path:
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
    return save_figure(figure, path)


def _by_block(trials: PairedSweep, measure: str, title: str, path: Path) -> Path:
    figure, (axes,) = panels(1, 1, width=7.5, height=3.8)
    errors = trials.sweep().dataset[measure].sel(snr_db=_TRACKING_DB)
    for label, values in zip(errors["receiver"].values.tolist(), errors.values, strict=True):
        if np.isfinite(values).any():
            axes.semilogy(1 + np.arange(len(values)), values, color=colour_of(label), label=label)
    axes.set(xlabel="block", ylabel=_AXES[measure], title=f"{title}, Es/N0 = {_TRACKING_DB} dB")
    axes.locator_params(axis="x", integer=True)
    axes.grid(alpha=0.25, which="both")
    return _finish(figure, axes, path)


def _error_rates(results: dict[int, PairedSweep], title: str, path: Path) -> Path:
    """One panel for each number of scattered pilots."""
    figure, axes = panels(len(results), 2 if len(results) > 1 else 1, 3.5 + 3.3 * len(results), 3.8)
    for each, (pilots, result) in zip(axes, results.items(), strict=True):
        result.sweep().draw(each, "ber", theory=False)
        each.set_title(f"{pilots} scattered pilots")
    limits = np.array([each.get_ylim() for each in axes])
    for each in axes:
        each.set_ylim(limits.min(), limits.max())
    figure.suptitle(title)
    return _finish(figure, axes[0], path)


def known_symbols(key: jax.Array, out: Path, size: UplinkSize, executor: Executor) -> Part:
    """Examples 1 and 2. Their receive antennas are independent, so one stands for all four."""
    paths, examples = [], []
    for number, settings in ((1, EXAMPLE_1), (2, EXAMPLE_2)):
        trials = PairedSweep(SYSTEM, key, settings | {"num_receive_antennas": 1}, scores, executor)
        methods = _named("best") | _particles(12) | _named(_PAPER_EKF)
        if number == 1:
            methods |= _named(_GOOD_EKF) | _particles(4)
        trials.run(methods, {_TRACKING_DB: size.runs})
        examples.append(trials)
        title = f"Example {number}" + ", weaker users" * (number == 2)
        paths += trials.save(out, f"example-{number}")
        paths.append(_by_block(trials, "tap_error", title, out / f"figure-{2 * number - 1}.png"))
        paths.append(_by_block(trials, "cfo_error", title, out / f"figure-{2 * number}.png"))

    equal = examples[0]
    spans = {"blocks 1 to 10": "first_cfo_error", "blocks 11 to 50": "settled_cfo_error"}
    return paths, [
        Claim(
            "The particle filter's CFO error is well below the Schmidt EKF's",
            "CFO error with 12 particles over the EKF's",
            {
                f"{ekf}, {span}": equal.ratio(_SOME, ekf, _TRACKING_DB, measure)
                for ekf in (_PAPER_EKF, _GOOD_EKF)
                for span, measure in spans.items()
            },
            (0, 0.9),
        ),
        Claim(
            "Their channel errors are alike",
            "the same for the taps' MSE, in blocks 11 to 50",
            {_PAPER_EKF: equal.ratio(_SOME, _PAPER_EKF, _TRACKING_DB, "settled_tap_error")},
            (0.5, 2),
        ),
        Claim(
            "12 particles find the CFO better than 4",
            "ratio of CFO errors, in blocks 11 to 50",
            {"": equal.ratio(_SOME, _FEW, _TRACKING_DB, "settled_cfo_error")},
            BELOW_ONE,
        ),
        Claim(
            "The near-far effect is marginal",
            "the weak users' CFO error over that with equal powers, in blocks 11 to 50",
            {
                label: on_same_bursts(
                    np.divide,
                    *(
                        each.scores(label, _TRACKING_DB, "settled_cfo_error")
                        for each in examples[::-1]
                    ),
                )
                for label in (_SOME, _PAPER_EKF)
            },
            (0.9, 1.1),
        ),
        Claim(
            "",
            "CFO error in blocks 11 to 50, in subcarrier spacings",
            {
                label: equal.mean(label, _TRACKING_DB, "settled_cfo_error")
                for label in ("best", _SOME, _GOOD_EKF)
            },
        ),
    ]


def semi_blind(
    key: jax.Array, settings: Settings, frames: Frames, screened_db: float, executor: Executor
) -> PairedSweep:
    """PairedSweep that spend their frames where the ideal receiver errs at `screened_db`."""
    trials = PairedSweep(SYSTEM, key, settings, scores, executor)
    trials.screen(Method("ideal"), screened_db, frames.screened)
    return trials


def _example_3(key: jax.Array, out: Path, size: UplinkSize, executor: Executor) -> Part:
    frames, results, places = size.example_3, {}, (17, _TRACKING_DB, 23)
    for pilots in (8, 4) if size.variants else (8,):
        settings = EXAMPLE_3 | {"scattered_pilots": pilots}
        trials = results[pilots] = semi_blind(key, settings, frames, 17, executor)
        methods = _named("ideal") | _particles(*(40, 10) if size.variants else (40,))
        trials.run(methods, dict.fromkeys(places, frames.paper))
    trials = results[8]
    trials.run(_named("best"), dict.fromkeys(places, frames.best))
    paths = [p for n, each in results.items() for p in each.save(out, f"example-3-pilots-{n}")]
    paths.append(_error_rates(results, "Example 3", out / "figure-5.png"))
    paths.append(_by_block(trials, "cfo_error", "Example 3", out / "figure-6.png"))
    paths.append(_by_block(trials, "tap_error", "Example 3", out / "figure-7.png"))

    gaps = {pilots: each.reaches(_USUAL, 1e-3, less="ideal") for pilots, each in results.items()}
    by_block = trials.scores(_USUAL, _TRACKING_DB, "cfo_error")
    peak = on_same_bursts(lambda errors: errors[:, 1] / errors[:, 0], by_block)
    claims = [
        Claim(
            "Example 3 is about 1.5 dB from the ideal receiver",
            "that gap at a BER of 1e-3, in dB",
            {"8 pilots, 40 particles": gaps[8]},
            (-np.inf, 1.5),
        ),
        Claim(
            "The CFO error peaks in the second block",
            "CFO error in block 2 over that in block 1",
            {_USUAL: peak._replace(bursts=frames.paper)},
            ABOVE_ONE,
        ),
        Claim(
            "",
            _REACHES.format("1e-3", "Example 3"),
            {label: trials.reaches(label, 1e-3) for label in ("ideal", _USUAL, "best")},
        ),
        Claim(
            "",
            "gap to the ideal receiver in Example 3, in dB",
            {"best": trials.reaches("best", 1e-3, less="ideal")},
        ),
    ]
    if size.variants:
        more = partial(trials.ratio, _USUAL, "paper, 10 particles", _TRACKING_DB)
        errors = {"CFO": more("settled_cfo_error"), "taps": more("settled_tap_error")}
        claims += [
            Claim(
                "40 particles give a lower BER than 10", "ratio at 20 dB", {"": more()}, BELOW_ONE
            ),
            Claim(
                "They estimate much better", "ratio of errors, blocks 11 to 20", errors, (0, 0.9)
            ),
            Claim(
                "More pilots help only marginally",
                "the gap with 4 pilots less that with 8, in dB",
                {"": gaps[4].minus(gaps[8])},
                (-0.5, 0.5),
            ),
        ]
    return paths, claims


def _example_4(key: jax.Array, out: Path, size: UplinkSize, executor: Executor) -> Part:
    paths, results = [], {}
    for users, frames, places in (
        (4, size.four_users, (19, 22, 25)),
        (2, size.two_users, (16, 18, 21)),
    ):
        settings = EXAMPLE_4 | {"num_users": users, "scattered_pilots": 4}
        trials = results[users] = semi_blind(key, settings, frames, places[0], executor)
        trials.run(_named("ideal") | _particles(40), dict.fromkeys(places, frames.paper))
        if users == 4 and size.variants:
            trials.run(_particles(80), {places[0]: frames.paper})
        trials.run(_named("best"), dict.fromkeys((16, 19), frames.best))
        paths += trials.save(out, f"example-4-users-{users}-pilots-4")
        title = f"Example 4, {users} users"
        paths.append(_error_rates({4: trials}, title, out / f"figure-{7 + users // 2}.png"))

    needs = {
        f"{label}, {users} users": each.reaches(label, 1e-4)
        for users, each in results.items()
        for label in ("ideal", _USUAL, "best")
    }
    gaps = {users: each.reaches(_USUAL, 1e-4, less="ideal") for users, each in results.items()}
    claims = [
        Claim(
            "Example 4 is 3.5 dB from the ideal receiver",
            "that gap at a BER of 1e-4, in dB",
            {"4 users": gaps[4]},
            (-np.inf, 3.5),
        ),
        Claim(
            "Four users do worse than two",
            "the further Es/N0 that they need for 1e-4, in dB",
            {_USUAL: needs[f"{_USUAL}, 4 users"].minus(needs[f"{_USUAL}, 2 users"])},
            (0, np.inf),
        ),
        Claim("", "gap to the ideal receiver in Example 4, in dB", {"2 users": gaps[2]}),
        Claim("", _REACHES.format("1e-4", "Example 4"), needs),
    ]
    if size.variants:
        more = {"4 users": results[4].ratio(_MANY, _USUAL, 19)}
        text = "More than 40 particles help only marginally"
        claims.append(Claim(text, "BER with 80 over that with 40, at 19 dB", more, (0.8, np.inf)))
    return paths, claims


def _crossings(parts: list[Part], out: Path) -> Path:
    """The Es/N0 at the paper's error rates, by the name of each example's sweep."""
    found = {}
    for path in (path for paths, _ in parts for path in paths if path.suffix == ".nc"):
        result, level = Sweep.load(path), 1e-3 if "example-3" in path.name else 1e-4
        if "ber" in result.dataset:
            labels = map(str, result.dataset["receiver"].values)
            places = {label: round(result.crossing(label, level), 2) for label in labels}
            places = {label: None if np.isnan(at) else at for label, at in places.items()}
            found[path.stem] = {"ber": level, "snr_db": places}
    return save_text(json.dumps(found, indent=1) + "\n", out / "crossings.json")


def reproduce(key: jax.Array, out: Path, *, full: bool, executor: Executor) -> list[Path]:
    """Writes the nine figures, their numbers and the claims, and returns the paths."""
    examples = known_symbols, _example_3, _example_4
    parts = [example(key, out, FULL if full else QUICK, executor) for example in examples]
    return [_crossings(parts, out), *with_claims(parts, out)]
