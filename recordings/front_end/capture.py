"""From a whole capture to one sample per symbol, a piece at a time.

The file is read three times: for the carrier's coarse track, for the symbol clock, and for the
symbols. Between the passes only a few numbers are kept for each hundred symbols.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage
from tqdm import tqdm

from ..recording import RecordingError, warn
from .analytic import Samples
from .spectra import (
    BINS_PER_SYMBOL_RATE,
    complex_range,
    fit_roll_off,
    follow_center,
    is_real,
    waterfall,
)
from .symbol_rate import MIN_SYMBOLS, check_pulse, matched_filter, raised_cosine
from .timing import POINTS_PER_SYMBOL, RIPPLE_STEP, follow_clock, ripple_of

_COLUMN_SYMBOLS = 256
# Many satellites send pulses that are nearer to rectangles. The wider filter gains them 0.1 dB.
_USUAL_ROLL_OFF, _WIDE_ROLL_OFF, _CLEARLY_WIDE = 0.35, 0.6, 0.55
_FARTHEST = 10  # symbol rates, for which a running carrier is followed
_PIECE_SAMPLES, _MARGIN_SYMBOLS = 2**18, 48


@dataclass(frozen=True)
class Symbols:
    """A capture at one sample per symbol; the arrays are (symbols,).

    Attributes:
        received: With unit mean power. The carrier's phase, and its offset from the stated centre,
            are still in it. Symbols next to a missing sample are NaN.
        instants: The place of each in the capture, in samples.
        coarse_cfo: That offset in cycles per symbol, to within a few hundredths.
        gain: What followed the filter, whose energy is one.
        roll_off: That of the filter.
    """

    received: np.ndarray
    instants: np.ndarray
    coarse_cfo: np.ndarray
    gain: float
    roll_off: float

    def passed(
        self, tone: np.ndarray, frequency: float, center: float, per_symbol: float
    ) -> np.ndarray:
        """What a `tone` at the `instants` adds to `received`; frequencies are in cycles per sample."""
        apart = ((frequency - center + 0.5) % 1 - 0.5) * per_symbol - self.coarse_cfo
        response = self.gain * np.sqrt(per_symbol * raised_cosine(apart, self.roll_off))
        turns = (center + round(frequency - center)) * self.instants
        return response * tone * np.exp(-2j * np.pi * turns)


class _MatchedFilter:
    """The matched filter, centred on a `track` of frequencies at `times`."""

    def __init__(
        self,
        source: Samples,
        per_symbol: float,
        roll_off: float | None,
        center: float,
        progress_bar: bool,
    ) -> None:
        self.source, self.per_symbol, self.roll_off = (
            source,
            per_symbol,
            roll_off or _USUAL_ROLL_OFF,
        )
        self.center, self.progress_bar = center, progress_bar
        # A real signal at zero, as after an FM discriminator, is its own mirror image.
        self.analytic = is_real(source) and center != 0
        size = int(fft.next_fast_len(math.ceil(BINS_PER_SYMBOL_RATE * per_symbol)) or 0)
        found = waterfall(
            source, size, int(_COLUMN_SYMBOLS * per_symbol), center, _FARTHEST / per_symbol
        )
        if not found.power.any():
            raise RecordingError("every sample is zero or missing, so there is no signal to time")
        if self.analytic:
            found.power[:, (found.frequencies < 0) | (found.frequencies > 0.5)] = 0
        self.is_baseband = is_real(source) and not self.analytic
        track = (
            None if self.is_baseband else follow_center(found, center, per_symbol, self.roll_off)
        )
        is_free = roll_off is None and per_symbol >= 2
        if (
            is_free
            and track is not None
            and fit_roll_off(found, track, per_symbol) >= _CLEARLY_WIDE
        ):
            self.roll_off = _WIDE_ROLL_OFF
        self.times, self.track = (
            found.times,
            np.full(len(found.times), center) if track is None else track,
        )

    def pieces(self, label: str) -> Iterator[tuple[int, int, Callable, np.ndarray]]:
        """A range of nominal symbols, the output at times within it, and the missing samples' times."""
        count = math.ceil(len(self.source) / self.per_symbol)
        step = RIPPLE_STEP * max(int(_PIECE_SAMPLES / self.per_symbol / RIPPLE_STEP), 16)
        starts = range(0, count, step)
        for first in tqdm(starts, label, leave=False) if self.progress_bar else starts:
            last = min(first + step, count)
            yield first, last, *self._piece(first - _MARGIN_SYMBOLS, last + _MARGIN_SYMBOLS)

    def _piece(self, first: int, last: int) -> tuple[Callable, np.ndarray]:
        start, stop = int(first * self.per_symbol), int(last * self.per_symbol)
        samples, places = (
            complex_range(self.source, start, stop, self.analytic),
            np.arange(start, stop),
        )
        gaps = places[np.isnan(samples)] / self.per_symbol
        beyond = np.cumsum(np.interp(places, self.times, self.track - self.center))
        turns = self.center * start % 1 + self.center * (places - start) + beyond
        mixed = np.nan_to_num(samples) * np.exp(-2j * np.pi * turns)
        filtered, density = matched_filter(mixed, self.per_symbol, self.roll_off, centred=True)

        def output_at(times: np.ndarray, order: int) -> np.ndarray:
            at = times * self.per_symbol - start
            points = [at * density / self.per_symbol]
            values = ndimage.map_coordinates(filtered, points, order=order, mode="grid-wrap")
            # The coarse track only places the filter. Its wobbles must not reach the symbols.
            return values * np.exp(2j * np.pi * np.interp(at, places - start, beyond))

        return output_at, gaps


def capture_to_symbols(
    source: Samples,
    *,
    samples_per_symbol: float,
    center: float = 0.0,
    roll_off: float | None = None,
    progress_bar: bool = False,
) -> Symbols:
    """Filters and times a capture in which bursts come and go, and the carrier runs.

    Args:
        source: One row of samples, real or complex.
        samples_per_symbol: Nominal. Each burst's clock may be 1 % off.
        center: In cycles per sample, within a symbol rate of the carrier at some time.
        roll_off: Of the root-raised-cosine filter. None takes 0.35, or 0.6 for a wide spectrum.
    """
    check_pulse(samples_per_symbol, _USUAL_ROLL_OFF if roll_off is None else roll_off)
    duration = len(source) / samples_per_symbol
    if duration < MIN_SYMBOLS:
        raise RecordingError(
            f"timing recovery needs {MIN_SYMBOLS} symbols, and {len(source)} samples at "
            f"--samples-per-symbol {samples_per_symbol:g} are fewer"
        )
    filter_, ripple = _MatchedFilter(source, samples_per_symbol, roll_off, center, progress_bar), []
    for first, last, output_at, _ in filter_.pieces("timing"):
        grid = np.arange(first * POINTS_PER_SYMBOL, last * POINTS_PER_SYMBOL) / POINTS_PER_SYMBOL
        ripple.append(ripple_of(np.abs(output_at(grid, 3).reshape(-1, POINTS_PER_SYMBOL)) ** 2))
    instants, has_clock = follow_clock(np.concatenate(ripple), filter_.roll_off, duration)
    if not has_clock:
        warn(
            "no symbol clock stands out within 1% of the stated rate, so the timing may be wrong: "
            "check the rate and --center-offset, or the bursts are too short or too weak"
        )

    received, power, count = np.zeros(len(instants), complex), 0.0, 0
    for first, last, output_at, gaps in filter_.pieces("filtering"):
        own = slice(*np.searchsorted(instants, [first or -1, last]))
        times = instants[own]
        spoilt = np.searchsorted(gaps, times + 1) > np.searchsorted(gaps, times - 1)
        values = output_at(times, 5)
        received[own] = np.where(spoilt, np.nan, np.real(values) if filter_.is_baseband else values)
        power, count = power + np.nansum(np.abs(received[own]) ** 2), count + np.sum(~spoilt)
    if not power > 0:
        raise RecordingError("no whole symbol has any power; check --center-offset")
    gain = math.sqrt(count / power)
    received *= gain
    instants *= samples_per_symbol
    coarse = np.interp(instants, filter_.times, (filter_.track - center) * samples_per_symbol)
    return Symbols(received, instants, coarse.astype(np.float32), gain, filter_.roll_off)
