"""From a radio's capture to one sample per symbol: matched filter, timing and gain."""

import dataclasses
import math
from typing import cast

import numpy as np
import scipy  # Its `signal` takes a second to import, and loads itself at the first use.
from scipy import fft, ndimage

from ..recording import Recording, RecordingError, as_sample_rate, as_samples, warn
from .timing import POINTS_PER_SYMBOL, symbol_instants

MIN_SYMBOLS = 16
MAX_SAMPLES = 2**24  # The working arrays take some ten times the room of the samples.
MAX_CARRIER_OFFSET = 0.25  # Cycles per symbol.

# Silence added around a burst, so that the filter's tails do not wrap around in the FFT.
_PADDING_SYMBOLS = 64


def to_symbol_rate(
    recording: Recording,
    *,
    samples_per_symbol: float,
    roll_off: float = 0.35,
    center_offset: float = 0.0,
) -> Recording:
    """Bring a single-carrier capture with root-raised-cosine pulses to one sample per symbol.

    The carrier's phase, and whatever offset is left after `center_offset`, stay in the result.

    The matched filter is centred on the signal, up to 0.25 of the symbol rate from `center_offset`.
    The timing follows changes that are slow against 1000/`roll_off` symbols. Bursts are not
    detected. It warns of long quiet stretches, a signal far off centre, and a symbol clock that
    does not stand out, as in a short, weak burst or at a wrong rate.

    Args:
        recording: `received` is (samples,), or (bursts, samples) with each burst timed alone.
        samples_per_symbol: Nominal, at least 1 + `roll_off`, and not always whole. The true clock
            may be 1 % off.
        roll_off: Of the pulse, above 0 and up to 1.
        center_offset: Where the signal lies in the capture, in hertz. Needs a sample rate.

    Returns:
        A recording whose `received` is (symbols,) with unit mean power, noise included, or
        (bursts, symbols) padded with NaN. Symbols next to a missing sample are NaN. `sample_rate`
        is the nominal symbol rate, and a `noise_variance` setting is rescaled to match.

    >>> bits = np.random.default_rng(0).choice([-1, 1 + 0j], 500)
    >>> capture = Recording(np.repeat(bits, 8), sample_rate=9600.0)
    >>> burst = to_symbol_rate(capture, samples_per_symbol=8)
    >>> burst.received.shape, burst.sample_rate
    ((500,), 1200.0)
    """
    received = as_samples(recording.received)
    _check_arguments(received, samples_per_symbol, roll_off)
    rate = as_sample_rate(recording.sample_rate)
    shift = cycles_per_sample(center_offset, rate)
    results = [
        _convert_burst(burst, samples_per_symbol, roll_off, shift)
        for burst in np.atleast_2d(received)
    ]
    symbols = np.full((len(results), max(len(burst) for burst, _ in results)), np.nan, complex)
    for row, (burst, _) in zip(symbols, results, strict=True):
        row[: len(burst)] = burst
    settings = dict(recording.settings)
    if np.asarray(settings.get("noise_variance")).dtype.kind in "iuf":
        gains = [gain for _, gain in results]
        gain = np.array(gains) if received.ndim == 2 else gains[0]
        if np.shape(settings["noise_variance"]) not in ((), np.shape(gain)):
            raise RecordingError("noise_variance must be one number, or one for each burst")
        settings["noise_variance"] = settings["noise_variance"] * gain * gain
    return dataclasses.replace(
        recording,
        received=symbols if received.ndim == 2 else symbols[0],
        settings=settings,
        sample_rate=None if rate is None else rate / samples_per_symbol,
    )


def check_pulse(samples_per_symbol: float, roll_off: float) -> None:
    if not 0 < roll_off <= 1:
        raise RecordingError(f"--roll-off must be above 0 and at most 1, not {roll_off}")
    if not 1 + roll_off <= samples_per_symbol < math.inf:
        raise RecordingError(
            f"--samples-per-symbol must be at least 1 + roll-off = {1 + roll_off:g}, not "
            f"{samples_per_symbol}; leave it out for a recording that is already at symbol rate"
        )


def _check_arguments(received: np.ndarray, samples_per_symbol: float, roll_off: float) -> None:
    check_pulse(samples_per_symbol, roll_off)
    if not np.iscomplexobj(received):
        raise RecordingError("--samples-per-symbol needs I and Q, and these samples are real")
    if received.ndim > 2:
        raise RecordingError(
            f"--samples-per-symbol is for single-carrier bursts, not the shape {received.shape}"
        )
    if received.shape[-1] > MAX_SAMPLES:
        raise RecordingError(
            f"{received.shape[-1]:,} samples are more than the {MAX_SAMPLES:,} that are brought "
            "to symbol rate at once; pick a range with --samples START:STOP"
        )


def cycles_per_sample(center_offset: float, rate: float | None) -> float:
    if center_offset == 0:
        return 0.0
    if rate is None:
        raise RecordingError(
            "--center-offset is in hertz, and the recording states no sample rate; "
            "give --sample-rate"
        )
    if not abs(center_offset) <= rate / 2:
        raise RecordingError(
            f"--center-offset {center_offset:g} Hz is outside the capture's ±{rate / 2:g} Hz"
        )
    return center_offset / rate


def _convert_burst(
    burst: np.ndarray, samples_per_symbol: float, roll_off: float, shift: float
) -> tuple[np.ndarray, float]:
    """The (symbols,) of one burst, and the gain that followed the unit-energy filter."""
    present = np.flatnonzero(~np.isnan(burst))
    if len(present) < MIN_SYMBOLS * samples_per_symbol:
        raise RecordingError(
            f"timing recovery needs {MIN_SYMBOLS} symbols, and {len(present)} samples at "
            f"--samples-per-symbol {samples_per_symbol:g} are fewer"
        )
    burst = burst[: present[-1] + 1]  # In a batch, the shorter bursts end in NaN.
    missing = np.isnan(burst)
    burst = np.where(missing, 0, burst)
    peak = float(np.abs(burst.view(np.float64)).max())
    if peak < np.finfo(float).tiny:
        raise RecordingError("every sample is zero, so there is no signal to time")
    # Dividing by the peak keeps fourth powers in range, whatever the recording's units.
    burst = burst / peak * np.exp(-2j * np.pi * shift * np.arange(len(burst)))

    duration = len(burst) / samples_per_symbol
    filtered, density = matched_filter(burst, samples_per_symbol, roll_off)

    def output_at(times: np.ndarray) -> np.ndarray:
        return ndimage.map_coordinates(filtered, [times * density], order=5, mode="grid-wrap")

    grid = np.arange(int(duration) * POINTS_PER_SYMBOL) / POINTS_PER_SYMBOL
    power = np.abs(output_at(grid).reshape(-1, POINTS_PER_SYMBOL)) ** 2
    instants = symbol_instants(power, roll_off, duration)
    symbols = output_at(instants)

    gaps = np.flatnonzero(missing) / samples_per_symbol
    spoilt = np.searchsorted(gaps, instants + 1) > np.searchsorted(gaps, instants - 1)
    if spoilt.all():
        raise RecordingError("so many samples are missing (NaN) that no symbol is whole")
    level = float(np.sqrt(np.mean(np.abs(symbols[~spoilt]) ** 2)))
    if level == 0:
        raise RecordingError("there is no signal in the band; check --center-offset")
    _warn_of_silence(symbols[~spoilt])
    return np.where(spoilt, np.nan, symbols / level), 1 / (level * peak)


def matched_filter(
    burst: np.ndarray, samples_per_symbol: float, roll_off: float, centred: bool = False
) -> tuple[np.ndarray, float]:
    """The output of a unit-energy filter, and its number of points per symbol, about four.

    Working on the spectrum makes the pulse exact at any rate, and resamples for free. Unless the
    signal is `centred` already, the filter moves to it.
    """
    size = _fast_size(len(burst) + math.ceil(_PADDING_SYMBOLS * samples_per_symbol))
    new_size = _fast_size(math.ceil(size * POINTS_PER_SYMBOL / samples_per_symbol))
    bin_width = samples_per_symbol / size  # Cycles per symbol.
    reach = math.ceil(((1 + roll_off) / 2 + MAX_CARRIER_OFFSET) / bin_width)
    bins = np.arange(-reach, reach + 1)
    spectrum = np.fft.fft(burst, size)[bins % size]
    frequencies = bins * bin_width
    carrier = 0.0 if centred else _coarse_carrier(np.abs(spectrum) ** 2, frequencies, roll_off)
    response = np.sqrt(samples_per_symbol * raised_cosine(frequencies - carrier, roll_off))
    resampled = np.zeros(new_size, np.complex128)
    resampled[bins] = spectrum * response * (new_size / size)
    return np.fft.ifft(resampled), samples_per_symbol * new_size / size


def _fast_size(least: int) -> int:
    return cast(int, fft.next_fast_len(least))


def _coarse_carrier(power: np.ndarray, frequencies: np.ndarray, roll_off: float) -> float:
    """Where the filter passes the most power, in cycles per symbol.

    The filter is centred there. Beside the signal, it would smear each symbol into the next.
    """
    passed = scipy.signal.fftconvolve(power, raised_cosine(frequencies, roll_off), mode="same")
    allowed = np.abs(frequencies) <= MAX_CARRIER_OFFSET
    best = int(np.argmax(passed[allowed]))
    if best in (0, allowed.sum() - 1):
        warn(
            f"the signal seems to lie over {MAX_CARRIER_OFFSET} of the symbol rate from the "
            "centre; give its place with --center-offset, and check --samples-per-symbol"
        )
    return float(frequencies[allowed][best])


def raised_cosine(frequencies: np.ndarray, roll_off: float) -> np.ndarray:
    """The pulse's power spectrum, one at its centre, at frequencies in cycles per symbol."""
    into_edge = np.clip((np.abs(frequencies) - (1 - roll_off) / 2) / roll_off, 0, 1)
    return (1 + np.cos(np.pi * into_edge)) / 2


def _warn_of_silence(symbols: np.ndarray, block: int = 32) -> None:
    blocks = symbols[: len(symbols) // block * block].reshape(-1, block)
    power = np.mean(np.abs(blocks) ** 2, axis=1)
    quiet = power < power.max(initial=0) / 8
    if quiet.any():
        warn(
            f"{quiet.mean():.0%} of the capture is far weaker than the rest, and counts towards "
            "the gain; cut out the burst with --samples START:STOP or --annotation"
        )
