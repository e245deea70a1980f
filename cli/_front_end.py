"""From a file and the options that describe its signal to one sample per symbol."""

import dataclasses
import logging
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .. import recordings
from ..models import constellation
from ..recordings import Judge, Recording, RecordingError, checked_rate, found_rate, in_hertz

AUTO = "auto"
OPTIONS = ("samples_per_symbol", "symbol_rate", "roll_off", "center_offset", "keep_lines")

_log = logging.getLogger("carrierzoo")
_SECONDS_PER_SAMPLE, _SECONDS_PER_SYMBOL = 1e-6, 5e-5


@dataclasses.dataclass(frozen=True, eq=False)
class Cleaned(Recording):
    """A whole capture's symbols, without these `lines`, whose frequencies are in cycles per sample."""

    lines: Sequence[recordings.SteadyLine] = ()


@dataclasses.dataclass(frozen=True, eq=False)
class Timed(Cleaned):
    """With the places of its symbols among its samples; `center` is in cycles per sample."""

    symbols: Any = None
    center: float = 0.0
    samples_per_symbol: float = 1.0


def _stated(rate: float | None, is_real: bool, given: dict[str, Any]) -> tuple[Any, Any]:
    """The samples per symbol, and the centre in cycles per sample; each a number, or AUTO."""
    if "samples_per_symbol" in given and "symbol_rate" in given:
        raise ValueError("Give --samples-per-symbol or --symbol-rate, not both.")
    per_symbol = given.get(
        "samples_per_symbol", given.get("symbol_rate", AUTO if is_real else None)
    )
    center, roll_off = (
        given.get("center_offset", AUTO if is_real else 0),
        given.get("roll_off", 0.35),
    )
    if per_symbol is None:
        raise ValueError(
            "--roll-off and --center-offset need --samples-per-symbol or --symbol-rate."
        )
    if "symbol_rate" in given and per_symbol != AUTO:
        if rate is None:
            raise ValueError("--symbol-rate needs the sample rate too; give --sample-rate.")
        if not 0 < per_symbol <= rate / (1 + abs(roll_off)):
            raise ValueError(
                f"--symbol-rate must be above 0, and at most the sample rate of {rate:g} Hz over "
                f"1 + roll-off, not {per_symbol:g}."
            )
        per_symbol = rate / per_symbol
    recordings.check_pulse(2 if per_symbol == AUTO else per_symbol, roll_off)
    if center != AUTO:
        if is_real and center < 0:
            raise ValueError(
                "These samples are real, so --center-offset must give the signal's frequency in "
                "them, such as 1500, or 0 for baseband."
            )
        center = recordings.cycles_per_sample(center, rate)
    return per_symbol, center


def _searched(
    samples: Any, rate: float | None, stated: tuple[Any, Any], roll_off: float, judge: Judge | None
) -> tuple[float, float]:
    """What was `stated`, with the rest found."""
    per_symbol, center = stated
    known = None if center == AUTO else center
    if per_symbol == AUTO:
        per_symbol = found_rate(samples, rate, known, roll_off, judge)
        _log.info(f"Found a symbol rate of {in_hertz(1 / per_symbol, rate, 'baud')}.")
    elif judge:
        per_symbol = checked_rate(samples, rate, per_symbol, known, roll_off, judge)
    if center == AUTO:
        center = recordings.find_center(samples, per_symbol, roll_off)
        center = round(center * rate) / rate if rate and rate > 100 * per_symbol else center
        _log.info(f"Found the centre at {in_hertz(center, rate, 'Hz')}.")
    return per_symbol, center


def _cleaned(capture: Any, per_symbol: Any, keep_lines: bool) -> Any:
    samples = recordings.Unsquelched(capture)
    if keep_lines:
        return samples
    return recordings.WithoutLines(samples, 1 if per_symbol == AUTO else per_symbol)


def _with_own_lines(recording: Cleaned, samples: Any, owns: Callable[..., bool]) -> Cleaned:
    """Puts back each line that the model takes for part of the signal, and lists the others."""
    received, foreign = recording.received, []
    for index, line in enumerate(getattr(samples, "lines", ())):
        if isinstance(recording, Timed):
            symbols, place = recording.symbols, (recording.center, recording.samples_per_symbol)
            tone = symbols.passed(samples.tone(index, symbols.instants), line.frequency, *place)
            tone = tone if np.nan_to_num(np.imag(received)).any() else np.real(tone)
            coarse_cfo = symbols.coarse_cfo
        else:
            tone, coarse_cfo = (
                samples.tone(index, np.arange(len(received))),
                np.zeros(len(received)),
            )
        if tone.any() and owns(tone, received, coarse_cfo):
            received = received + tone
        else:
            foreign.append(line)
    return dataclasses.replace(recording, received=received, lines=foreign)


def _one_burst(
    recording: Recording, per_symbol: float, center: float, roll_off: float
) -> Recording:
    """A real signal is made analytic, unless it lies at zero, as after an FM discriminator."""
    if center == 0:
        recording = dataclasses.replace(recording, received=recording.received.astype(complex))
    rate = recording.sample_rate
    result = recordings.to_symbol_rate(
        dataclasses.replace(recordings.to_analytic(recording), sample_rate=1.0),
        samples_per_symbol=per_symbol,
        roll_off=roll_off,
        center_offset=center,
    )
    return dataclasses.replace(result, sample_rate=rate and rate / per_symbol)


def _whole(
    capture: Any,
    samples: Any,
    per_symbol: float,
    center: float,
    roll_off: float | None,
    progress: bool,
) -> Timed:
    seconds = len(capture) * (_SECONDS_PER_SAMPLE + _SECONDS_PER_SYMBOL / per_symbol)
    if seconds > 40:
        _log.info(f"{len(capture):,} samples may take some {max(round(seconds / 60), 1)} min.")
    symbols = recordings.capture_to_symbols(
        samples,
        samples_per_symbol=per_symbol,
        center=center,
        roll_off=roll_off,
        progress_bar=progress,
    )
    settings, rate = dict(capture.settings), capture.sample_rate
    if np.asarray(settings.get("noise_variance")).dtype.kind in "iuf":
        analytic = 4 if capture.is_real and center else 1
        settings["noise_variance"] = settings["noise_variance"] * analytic * symbols.gain**2
    rate = rate and rate / per_symbol
    return Timed(symbols.received, settings, rate, capture.sources, (), symbols, center, per_symbol)


def _as_symbols(capture: Any, samples: Any, settings: dict[str, Any]) -> Cleaned:
    """A capture that has one sample per symbol. If it is real, these are soft symbols."""
    points = constellation(settings.get("constellation", "bpsk")).points
    if capture.is_real and not np.allclose(np.imag(points), 0):
        raise ValueError(
            "These samples are real, and the constellation is not; give them as I and Q, or give "
            "--samples-per-symbol for audio."
        )
    if capture.is_real:
        _log.info("These real samples are taken as soft symbols, one for each symbol.")
    received = samples[:].astype(complex)
    return Cleaned(received, capture.settings, capture.sample_rate, capture.sources)


def read_symbols(
    system: Any, path: Path, options: dict[str, Any], settings: dict[str, Any], progress: bool
) -> Recording:
    """The recording, brought to symbol rate if the options ask for that or it is real audio."""
    given = {name: options[name] for name in OPTIONS if options.get(name) is not None}
    keep_lines, roll_off = given.pop("keep_lines", False), given.get("roll_off", 0.35)
    reading = {name: value for name, value in options.items() if name not in OPTIONS}
    is_wanted = bool(given) and given != {"samples_per_symbol": 1}
    with ExitStack() as files:
        try:
            is_row = is_wanted or system.burst_rank == 1
            capture = (
                files.enter_context(recordings.open_capture(path, **reading)) if is_row else None
            )
        except RecordingError:
            capture = None  # It is a batch, or `read` will say what is wrong with it.
        if capture is None:
            recording = recordings.read(path, **reading)
            if not is_wanted:
                return recording
            stated = _stated(recording.sample_rate, np.isrealobj(recording.received), given)
            if AUTO in stated:
                raise ValueError("For a batch of bursts, give the symbol rate and --center-offset.")
            return _one_burst(recording, *stated, roll_off)

        def loaded() -> Recording:
            return Recording(capture[:], capture.settings, capture.sample_rate, capture.sources)

        rate, is_whole = capture.sample_rate, hasattr(system, "for_capture")
        settings = capture.settings | settings
        is_audio = capture.is_real and rate and not given
        is_timed = (is_wanted or is_audio) and given != {"symbol_rate": rate}
        stated = _stated(rate, capture.is_real, given) if is_timed else (1, 0)
        if not is_whole:
            # Another model may have the DC in it, so the lines are only kept from the search.
            if AUTO in stated:
                samples = _cleaned(capture, stated[0], keep_lines)
                stated = _searched(samples, rate, stated, roll_off, None)
            return _one_burst(loaded(), *stated, roll_off) if is_timed else loaded()
        # The bias of real soft symbols is that of their bits.
        samples = _cleaned(capture, stated[0], keep_lines or capture.is_real and not is_timed)
        if is_timed:
            judge = partial(system.evidence, settings=settings)
            found = _searched(samples, rate, stated, roll_off, judge)
            recording = _whole(capture, samples, *found, given.get("roll_off"), progress)
        else:
            recording = _as_symbols(capture, samples, settings)
        return _with_own_lines(recording, samples, partial(system.owns, settings=settings))
