"""The system `drifting-carrier`.

Its `best` takes the samples for a capture, in which bursts may come and go. A short frame that
turns out to be one steady burst goes on to `drifting_carrier`, which learns its phase noise too.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import jax
import numpy as np

from ....models import bursty_carrier, constellation, drifting_carrier
from ...errors import announce, collected_problems, in_burst
from ...numerics import take
from ...receivers import Arrays, Bursts, DeclaredSystem, Received, Settings, shared_filter
from ...results import Engine, Result, described_call
from ...smc import SMC
from ..captures import (
    are_soft,
    belongs,
    evidence_per_symbol,
    is_psk,
    receive_capture,
    steady_bursts,
)

_SHORTEST = 512
_BY_SYMBOL = ("symbols", "llr", "equalized", "phase", "phase_sd", "phase_mcse")
_FOR_CAPTURES = ("constellation", "noise_variance", "phase_step_variance", "drift_sd")
# In symbols: the longest frame, and the longest in which a weak carrier may show no line.
_FRAME, _LINELESS = 4096, 512
_BRIEF, _LEVEL_BLOCK = 64, 16
_NEAR = 0.1  # cycles per symbol, within which a frame of QAM tells its offset
_CALM = 2e-3  # rad²; a steady model would need more phase noise than this to follow a retune


class _OnDemand(list[Result]):
    """Posteriors that are computed when they are gone through, as `to_arviz` does."""

    def __init__(self, makers: list[Callable[[], Result]]) -> None:
        self._makers = makers

    def __iter__(self) -> Iterator[Result]:
        return (make() for make in self._makers)


def _declared(settings: Settings) -> Settings:
    """Without `always_on`, which is a setting of a capture. A frame's carrier is on in any case."""
    return {name: value for name, value in settings.items() if name != "always_on"}


def _is_level(received: np.ndarray) -> bool:
    """Whether no stretch is far weaker than the others."""
    blocks = received[: len(received) // _LEVEL_BLOCK * _LEVEL_BLOCK].reshape(-1, _LEVEL_BLOCK)
    power = np.mean(np.abs(blocks) ** 2, axis=1)
    power = power[~np.isnan(power)]
    return not len(power) or power.min() > power.max() / 6


def _wanders_freely(frame: Arrays) -> bool:
    """Whether what the drift leaves of the phase is a random walk, by the KPSS test at 5 %.

    A retune that is too small to be seen as one fails it, and would make the offset overconfident.
    """
    steps, times = np.diff(frame["phase"]), np.arange(len(frame["phase"]) - 1)
    left = np.cumsum(steps - np.polyval(np.polyfit(times, steps, 1), times))
    return bool(np.mean(left**2) < 0.146 * len(steps) * frame["phase_step_variance"])


def _agree(frame: Arrays, capture: Arrays) -> bool:
    apart = abs(frame["cfo"] - capture["cfo"]) / np.hypot(frame["cfo_sd"], capture["cfo_sd"])
    return bool(apart < 3) and _wanders_freely(frame)


def _stacked(results: list[Arrays]) -> Arrays:
    """Lists of bursts and of retunes differ in length, and are padded with NaN or −1."""
    if len(results) == 1:
        return {name: values[None] for name, values in results[0].items()}  # No copy.
    stacked = {}
    for name in [name for name in results[0] if all(name in each for each in results)]:
        rows = [each[name] for each in results]
        if name.startswith(("burst_", "retunes")):
            most, filler = max(map(len, rows)), -1 if rows[0].dtype.kind == "i" else np.nan
            rows = [np.append(row, np.full(most - len(row), filler)) for row in rows]
        stacked[name] = np.stack(rows)
    return stacked


class _DriftingCarrier(DeclaredSystem):
    name = "drifting-carrier"
    model = staticmethod(drifting_carrier)
    num_survivors = 16
    # Its particle filter linearises the phase too, and so would fail where the mixture does.
    smc_takes_over = False

    def __init__(self, coarse_cfo: np.ndarray | None = None, more: Arrays | None = None) -> None:
        self._coarse_cfo, self._more = coarse_cfo, more or {}

    def for_capture(
        self, coarse_cfo: np.ndarray | None, more: dict[str, Any]
    ) -> "_DriftingCarrier":
        """The system for one capture, with its front end's offset by symbol and `more` outputs."""
        return type(self)(coarse_cfo, {name: np.asarray(each)[None] for name, each in more.items()})

    def evidence(self, received: np.ndarray, coarse_cfo: np.ndarray, settings: Settings) -> float:
        """In nats a symbol, by which a short stretch is more like a carrier than like noise."""
        return evidence_per_symbol(received, coarse_cfo, self._constellation(settings))

    def owns(
        self, tone: np.ndarray, received: np.ndarray, coarse_cfo: np.ndarray, settings: Settings
    ) -> bool:
        """Whether a `tone` that was taken out of the samples is part of the signal."""
        return belongs(tone, received, coarse_cfo, self._constellation(settings))

    def _constellation(self, settings: Settings) -> Settings:
        return {"constellation": settings.get("constellation", self.defaults["constellation"])}

    def takes_real(self, settings: Settings) -> bool:
        return are_soft(np.zeros(0), constellation(self._constellation(settings)["constellation"]))

    def check_settings(self, settings: Settings) -> None:
        if np.asarray(settings.get("always_on", False)).tolist() not in (False, True):
            raise ValueError(f"always_on must be true or false, not {settings['always_on']!r}.")
        super().check_settings(_declared(settings))

    def fill_in(self, received: np.ndarray, settings: Settings) -> Settings:
        amplitude = float(np.sqrt(np.nanmean(np.abs(received) ** 2)))
        return {"amplitude": amplitude} | _declared(settings)

    def keywords(self, received: np.ndarray, settings: Settings) -> Settings:
        # Compiling takes far longer than filtering, so frames are padded to a few lengths.
        padding = max(_SHORTEST, 2 ** (len(received) - 1).bit_length()) - len(received)
        padded = np.append(received, np.full(padding, np.nan))
        return {"phase_step_variance": None} | super().keywords(padded, settings)

    def arrays(self, posterior: Result, key: jax.Array, keywords: Settings) -> Arrays:
        given = {"phase_step_variance": np.asarray(keywords["phase_step_variance"])}
        return given | super().arrays(posterior, key, keywords)

    def receive(self, method: str | Engine, bursts: Bursts) -> Received:
        result = self._best(bursts) if method == "best" else self._frames(method, bursts)
        return result.mapped(lambda arrays: arrays | self._more, steps=bursts.received.shape[1])

    def _frames(self, method: str | Engine, bursts: Bursts) -> Received:
        """Each as one steady burst."""
        length, name = bursts.received.shape[1], self._constellation(bursts.shared)["constellation"]
        result = super().receive(method, bursts)
        if are_soft(bursts.received, constellation(name)):
            announce(
                "These samples are real, and this method takes them for I and Q with no noise on Q, so "
                "it is too sure; the arrays of the method best allow for that."
            )

        def cut(arrays: Arrays) -> Arrays:
            return arrays | {
                name: arrays[name][:, :length] for name in _BY_SYMBOL if name in arrays
            }

        return result.mapped(cut)

    def _best(self, bursts: Bursts) -> Received:
        shown = bursts.progress_bar and len(bursts.received) == 1
        found = []
        for index, (key, received, settings) in enumerate(bursts):
            with in_burst(index):
                one = Bursts(key[None], received[None], settings, {}, bursts.num_particles, shown)
                found.append(self._one(one))
        makers = [maker for _, maker in found]
        posteriors = _OnDemand(makers if all(makers) else [])

        def joined(results: list[Received]) -> Received:
            arrays = _stacked([take(each.arrays, 0) for each in results])
            return Received(arrays, posteriors, notes=[each.notes[0] for each in results])

        results = [result for result, _ in found]
        names = set().union(*(each.correction[0] for each in results if each.correction))
        later = cache(lambda: joined([each.corrected() for each in results]))
        return replace(joined(results), correction=(names, later))

    def _one(self, burst: Bursts) -> tuple[Received, Callable[[], Result] | None]:
        """The result for one frame or capture, and what gives its posterior."""
        received, length = burst.received[0], burst.received.shape[1]
        settings = self._constellation(burst.shared) | burst.shared
        alphabet = constellation(settings["constellation"])
        has_line, is_soft = is_psk(alphabet), are_soft(received, alphabet)

        @cache
        def trial() -> tuple[Received, Arrays, Sequence[str]]:
            with collected_problems() as caught:
                result = self._frames("best", burst)
            return result, {name: values[0] for name, values in result.arrays.items()}, caught

        def as_frame(rival: Arrays | None = None) -> tuple[Received, Callable[[], Result]]:
            result, quick, caught = trial()
            announce(*caught)
            noise = {"noise_variance": np.asarray(settings.get("noise_variance"))}
            more = take(steady_bursts(noise | quick, length, alphabet), None)

            def finished(arrays: Arrays) -> Arrays:
                # A retune of a hertz shows only in how far the two models differ.
                for name in ("cfo", "drift") if rival else ():
                    apart = arrays[name] - rival[name]  # pyright: ignore[reportOptionalSubscript]
                    arrays = arrays | {f"{name}_sd": np.hypot(arrays[f"{name}_sd"], apart)}
                return arrays | more

            return result.mapped(finished), partial(result.posteriors.__getitem__, 0)

        if settings.get("front_end") is not None or length < _BRIEF and not is_soft:
            return as_frame()
        # The lines of QAM are weak, and a frame's bank of starts acquires it better.
        is_near = self._coarse_cfo is None or np.abs(self._coarse_cfo).max() < _NEAR
        if not has_line and length <= _FRAME and is_near and _is_level(received) and not is_soft:
            _, arrays, caught = trial()
            if not caught and arrays["phase_step_variance"] < _CALM and _wanders_freely(arrays):
                return as_frame()

        chosen = {name: settings[name] for name in _FOR_CAPTURES if settings.get(name) is not None}
        always_on = bool(settings.get("always_on"))
        decoded = receive_capture(received, chosen, self._coarse_cfo, burst.progress_bar, always_on)
        count = len(decoded.arrays["burst_start"])
        if not count and not is_soft and length <= (_LINELESS if has_line else _FRAME):
            return as_frame()
        if length <= _FRAME and decoded.is_steady and _agree(trial()[1], decoded.arrays):
            return as_frame(decoded.arrays)
        decoded.warn()

        def posterior() -> Result:
            announce(
                "The posterior groups are those of drifting_carrier, and these samples are not one "
                "steady burst; trust the group `estimate` only."
            )
            return trial()[0].posteriors[0]

        note = "mixture-kalman in windows, since this is no short, steady frame\n"
        note += described_call(bursty_carrier, {"received": received} | chosen)
        arrays = take(decoded.arrays | {"approximate": np.array(True)}, None)
        return Received(arrays, notes=[note]), posterior if length <= 4 * _FRAME else None

    def data_mask(self, bursts: Bursts, truth: Arrays) -> np.ndarray:
        return np.array(True)

    def filter(self, method: str, num_particles: int | None) -> SMC:
        if method not in ("best", "smc"):
            return super().filter(method, num_particles)
        second_order = (("phase", "second-order"),)
        return shared_filter(self.model, num_particles or 500, second_order, num_moves=2)


SYSTEM = _DriftingCarrier()
